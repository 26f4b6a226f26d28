"""What cannot be computed is NaN, with a NaN gradient, and the result says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

from jaxobs import analysis, covariance, ensemble, geometry, matching
from jaxobs.estimate import Flag

TIME, DATA = 10.0 * np.arange(6), np.sin(np.arange(6.0))


def failures(result):
    return [message for message, holds in result.checks.items() if not holds]


@pytest.mark.parametrize("kind", ["Diva", "Kernel"])
def test_an_analysis_names_a_bad_parameter_and_has_no_gradient(kind):
    grid = geometry.Grid.cartesian(TIME)

    def run(p):
        B = getattr(covariance, kind)(grid, length=p["length"], variance=p["variance"])
        return analysis.analyse(B, grid.interpolation(TIME), DATA, p["noise"])

    def losses(p):
        result = run(p)
        fields = result.increment, result.error_variance(), result.log_likelihood()
        return jnp.stack(list(map(jnp.nansum, fields))), result.checks

    slopes_of = jax.jit(jax.jacrev(losses, has_aux=True))
    good = {"length": 20.0, "variance": 1.0, "noise": 0.5}
    slopes, checks = slopes_of(good)
    assert np.isfinite(list(slopes.values())).all()
    assert all(checks.values())
    for name in good:
        slopes, checks = slopes_of(good | {name: -1.0})
        assert np.isnan(list(slopes.values())).all()
        failed = [
            text.removeprefix("B: ") for text, holds in checks.items() if not holds
        ]
        assert [
            x for x in good if any(text.startswith(f"`{x}`") for text in failed)
        ] == [name]


def test_a_filter_names_a_bad_parameter_and_has_no_gradient():
    def run(p):
        model = matching.ErrorModel(p[0].reshape(1, 1), [[1.0]], [[1.0]], [[1.0]])
        states = model.smooth(p[1:], DATA[:, None])
        return jnp.nansum(states.mean) + states.log_likelihood, states

    slopes_of = jax.jit(jax.grad(run, has_aux=True))
    for place, value, words in (
        (0, 1.1, "not stable"),
        (1, -0.01, "a Q"),
        (2, -0.01, "an R"),
    ):
        slopes, states = slopes_of(jnp.array([0.5, 1, 1]).at[place].set(value))
        assert np.isnan(slopes).all()
        assert np.isnan(states.mean).all()
        (message,) = failures(states)
        assert words in message


def test_times_that_float32_has_already_rounded_are_refused():
    rounded = (1.7e9 + TIME).astype("float32")

    def serial(time):
        return covariance.Serial(time, variance=1.0, timescale=30.0, share=0.8)

    for build in (
        serial,
        lambda time: covariance.Kernel(time, length=30.0),
        lambda time: ensemble.Localisation(time, time, half_width=30.0),
    ):
        with pytest.raises(ValueError, match="precision is too low"):
            build(rounded)

    def run(time):
        result = analysis.analyse(
            np.ones(6), np.arange(6), DATA, serial(time), solver="oi"
        )
        return result.increment, result.checks

    with jax.enable_x64(False):  # `jit` rounds its arguments.
        increment, checks = jax.jit(run)(1.7e9 + TIME)
    assert np.isnan(increment).all()
    assert any(
        "precision" in message and not holds for message, holds in checks.items()
    )


@pytest.mark.slow
def test_matching_slow_errors_in_float32_is_right_or_blames_the_precision():
    @jax.jit
    def fit(damping, record):
        model = matching.ErrorModel(damping.reshape(1, 1), [[1.0]], [[1.0]], [[1.0]])
        return matching.fit(model, record)

    rng, refused = np.random.default_rng(0), []
    for damping in 0.9, 0.99, 0.995, 0.998, 0.9985, 0.999, 0.9999:
        signal = scipy.signal.lfilter([1], [1, -damping], rng.normal(size=24000))
        record = (signal[-4000:] + rng.normal(size=4000))[:, None]
        double = fit(damping, record)
        with jax.enable_x64(False):
            single = jax.device_get(fit(damping, record))
        assert double.valid
        if single.valid:
            assert_allclose(single.standard_error, double.standard_error, rtol=0.01)
            assert_allclose(single.parameters, double.parameters, rtol=0.01)
        else:
            refused.append(damping)
            assert (single.flags == Flag.LOW_PRECISION).all()
            assert np.isnan(single.parameters).all()
            assert "precision" in failures(single)[0]
    assert 0.99 < min(refused) <= 0.998


def test_a_masked_value_is_missing_in_a_list_and_in_a_netcdf_variable():
    netcdf = pytest.importorskip("netCDF4")
    masked = np.ma.masked_values([-999, 1, 2], -999)
    with netcdf.Dataset("unwritten.nc", "w", diskless=True) as file:
        file.createDimension("obs", 3)
        variable = file.createVariable("observed", "f4", "obs", fill_value=-999)
        variable[:] = masked
        for departures in masked, list(masked), variable:
            result = analysis.analyse(np.ones(3), np.arange(3), departures, 1.0)
            assert_allclose(result.increment, [0, 0.5, 1], atol=1e-6)
    with pytest.raises(ValueError, match="missing for 1 observations"):
        covariance.SharedOffset(masked, variance=1.0, offset_variance=1.0)
