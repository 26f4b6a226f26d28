import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import xarray
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from jaxobs import _memory, estimate
from jaxobs.covariance import Diva
from jaxobs.covariance._diva import with_parameters
from jaxobs.estimate import Flag
from jaxobs.estimate._diva_scores import likelihood_scores
from jaxobs.geometry import Grid
from tests import dense

RNG = np.random.default_rng(0)
MASK = np.hypot(*np.ogrid[-8:10, -9:11]) > 2
GRID = Grid.cartesian(np.arange(20.0), np.arange(18.0), mask=MASK)
X, Y = RNG.uniform(0, 19, 200), RNG.uniform(0, 17, 200)
H, DENSE_H = GRID.interpolation(X, Y), dense.bilinear(MASK, 1, 1, X, Y)
USED = DENSE_H.any(axis=1)
ROOT = np.linalg.cholesky(dense.hessian_covariance(MASK, 1, 1, 3.0, 2.0))
VALUES = DENSE_H @ ROOT @ RNG.normal(size=len(ROOT)) + 0.4 * RNG.normal(size=200)
NAMES = ("length", "noise", "variance")


def data_covariance(logs):
    length, noise, variance = jnp.exp(logs)
    B = dense.hessian_covariance(MASK, 1, 1, length, variance)
    return DENSE_H[USED] @ B @ DENSE_H[USED].T + noise * np.eye(USED.sum())


def likelihood_loss(logs):
    C, d = data_covariance(logs), VALUES[USED]
    return (d @ jnp.linalg.solve(C, d) + jnp.linalg.slogdet(2 * np.pi * C)[1]) / 2


def cross_validation_loss(logs):
    inverse = jnp.linalg.inv(data_covariance(logs))
    precision = jnp.diag(inverse)
    squares = (inverse @ VALUES[USED]) ** 2 / precision
    return (squares + jnp.log(2 * np.pi / precision)).sum() / 2


def fit_diva(values=VALUES, **options):
    return estimate.diva(GRID, H, values, edge="closed", **options)


def logs_of(fitted):
    return np.log([getattr(fitted, name).value for name in NAMES])


@pytest.mark.parametrize(
    ("method", "loss"),
    [("likelihood", likelihood_loss), ("cross-validation", cross_validation_loss)],
)
def test_minimum_and_hessian_match_dense_algebra(method, loss):
    fitted = fit_diva(method=method)
    best = minimize(jax.jit(jax.value_and_grad(loss)), np.log([3, 0.16, 2]), jac=True)
    assert fitted.converged
    assert_allclose(fitted.loss, best.fun, atol=1e-3)
    assert_allclose(logs_of(fitted), best.x, atol=0.03)
    hessian = jax.jit(jax.hessian(loss))(logs_of(fitted))
    # Forward differences err in proportion to the steepest direction, to either side.
    assert_allclose(fitted.hessian, hessian, rtol=0, atol=1e-3 * np.abs(hessian).max())
    if method == "likelihood":
        assert fitted.evaluations <= 7
        margin = 1.96 * np.sqrt(np.linalg.inv(hessian)[0, 0])
        assert_allclose(
            fitted.length.high, fitted.length.value * np.exp(margin), rtol=1e-3
        )
        assert fitted.length.low < 3 < fitted.length.high
        assert fitted.noise.count == USED.sum()
    else:
        assert np.isnan(fitted.length.high)


@pytest.mark.parametrize("fixed", [{"length": 4.0}, {"variance": 1.0, "noise": 0.2}])
def test_fixed_parameters_stay_while_the_rest_reach_a_minimum(fixed):
    fitted = fit_diva(**fixed)
    gradient = jax.jit(jax.grad(likelihood_loss))(logs_of(fitted))
    for name, slope in zip(NAMES, gradient, strict=True):
        if name in fixed:
            assert getattr(fitted, name).value == fixed[name]
        else:
            assert abs(slope) < 0.1


@pytest.mark.parametrize(
    ("length", "options"),
    [(3.0, {"edge": "open"}), ([4.0, 2.0], {"uniform": True, "velocity": (2.0, 1.0)})],
)
def test_scores_match_the_gradient_and_the_dense_information(length, options):
    B = Diva(GRID, length=length, **{"edge": "closed"} | options)
    values = np.where(np.arange(200) % 9, VALUES, np.nan)
    free = {
        "length": jnp.array(length),
        "noise": jnp.array(0.2),
        "variance": jnp.array(1.5),
    }
    scores = jax.jit(likelihood_scores)(free, {}, B, H, values)
    used = USED & np.isfinite(values)

    @jax.jit
    def covariance(B, logs):
        parameters = ravel_pytree(free)[1](jnp.exp(logs))
        B = with_parameters(
            B, parameters["length"], parameters["variance"]
        ).factorised()
        seen = jax.vmap(lambda unit: H.apply(B.apply(H.transpose(unit))))(jnp.eye(200))
        return seen[used][:, used] + parameters["noise"] * np.eye(used.sum())

    logs = np.log(ravel_pytree(free)[0])
    steps, inverse = 1e-4 * np.eye(logs.size), np.linalg.inv(covariance(B, logs))
    rates = (
        np.array([covariance(B, logs + h) - covariance(B, logs - h) for h in steps])
        / 2e-4
    )
    weights = inverse @ values[used]
    changes = rates @ weights
    gradient = (np.einsum("ab,iab->i", inverse, rates) - changes @ weights) / 2
    assert_allclose(scores.gradient, gradient, rtol=1e-5, atol=1e-5)
    assert_allclose(scores.information, changes @ inverse @ changes.T / 2, rtol=1e-5)


def test_nothing_left_to_fit():
    fitted = fit_diva(length=3.0, variance=2.0, noise=np.full(200, 0.16))
    assert_allclose(fitted.loss, likelihood_loss(np.log([3, 0.16, 2])))
    assert fitted.converged


def test_one_length_for_each_axis():
    truth = Diva(GRID, length=(8.0, 2.0), edge="closed").sample(jax.random.key(0))
    noise = 0.1 * np.random.default_rng(1).normal(size=200)
    length = fit_diva(H.apply(truth) + noise, anisotropic=True).length
    assert length.value[0] > 2 * length.value[1]
    assert (abs(length.value - np.array([8, 2])) < 3 * length.standard_error).all()


def test_white_noise_leaves_the_length_unidentified():
    fitted = fit_diva(np.random.default_rng(2).normal(size=200))
    assert fitted.length.flags & Flag.NOT_IDENTIFIABLE
    assert fitted.length.high == np.inf


def test_length_below_the_grid_is_flagged():
    truth = Diva(GRID, length=0.8, edge="closed").sample(jax.random.key(1))
    noise = 0.1 * np.random.default_rng(3).normal(size=200)
    assert fit_diva(H.apply(truth) + noise).length.flags & Flag.BELOW_RESOLUTION


def test_the_fit_follows_the_units_of_the_data():
    shift = logs_of(fit_diva(1e-6 * VALUES)) - logs_of(fit_diva())
    assert_allclose(shift, np.log([1, 1e-12, 1e-12]), atol=1e-3)


def test_under_jit_and_vmap():
    batch = np.stack([VALUES, np.where(X < 3, np.nan, 3 * VALUES)])
    noises = jax.jit(jax.vmap(lambda values: fit_diva(values).noise.value))(batch)
    assert_allclose(
        noises, [fit_diva(values).noise.value for values in batch], rtol=1e-4
    )


def test_constant_data_are_refused():
    with pytest.raises(ValueError, match="nothing to fit"):
        fit_diva(np.zeros(200))


@pytest.mark.parametrize(
    ("norm", "expected", "loss"),
    [
        ("hessian", (288, 0.0306, 0.132), -260.9),
        ("laplacian", (247, 0.0303, 0.151), -252.3),
    ],
)
@pytest.mark.slow
def test_mediterranean_fit_matches_one_made_with_cholmod(shared, norm, expected, loss):
    mask = xarray.load_dataset(shared / "data/diva/med_grid_500x250.nc")["mask"][
        ::2, ::2
    ]
    table = pandas.read_csv(shared / "data/diva/med_salinity_30m.csv")
    grid = Grid.spherical(mask.lon, mask.lat, mask=mask)
    H = grid.interpolation(table.lon, table.lat)
    departures = table.salinity - table.salinity.mean()
    fitted = estimate.diva(grid, H, departures, norm=norm, edge="closed")
    assert_allclose(np.exp(logs_of(fitted)), expected, rtol=0.01)
    assert_allclose(fitted.loss, loss, atol=0.1)


def test_noise_is_still_fitted_when_an_offset_drives_the_length_to_its_limit():
    fitted = fit_diva(38 + 1e-3 * X + 0.02 * np.random.default_rng(4).normal(size=200))
    assert fitted.noise.low < 4e-4 < fitted.noise.high < 6e-4
    assert fitted.length.flags & Flag.NOT_IDENTIFIABLE


def test_fit_beyond_memory_is_refused(monkeypatch):
    fit_diva(length=3.0, variance=1.0, noise=1.0)  # The plan itself fits.
    monkeypatch.setattr(_memory, "available_bytes", lambda *_: 1e4)
    with pytest.raises(MemoryError, match="coarser grid"):
        fit_diva()
