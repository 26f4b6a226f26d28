"""The cycled filter, against the Kalman filter and known truths."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from experiments import lorenz96
from jaxobs import ensemble, xr
from jaxobs.geometry import Status

KEY = jax.random.key(0)
M, H, Q, R = np.array([[0.9, 0.3], [-0.2, 0.8]]), np.array([[1.0, 0], [1, 1]]), 0.2, 0.5


def same(state, _now):
    return state


def linear(state, now):
    return M @ state + now.inputs + Q**0.5 * jax.random.normal(now.key, (2,))


def test_a_large_ensemble_is_the_kalman_filter():
    rng, size = np.random.default_rng(0), 20_000
    observed, pushes = rng.normal(size=(2, 8, 2))
    observed[2] = observed[4, 0] = np.nan
    withheld = np.arange(16).reshape(8, 2) == 13
    run = ensemble.cycle(
        *(linear, lambda x, _: H @ x, rng.normal(size=(size, 2)), observed, R, KEY),
        inputs=pushes,
        withheld=withheld,
        record=lambda members: members,
    )
    mean, P, recorded = np.zeros(2), np.eye(2), np.asarray(run.recorded)
    for y, push, held, members in zip(
        observed, pushes, withheld, recorded, strict=True
    ):
        mean = M @ mean + push
        P = M @ P @ M.T + Q * np.eye(2)
        used = ~np.isnan(y) & ~held
        K = P @ H[used].T @ np.linalg.inv((H @ P @ H.T + R * np.eye(2))[used][:, used])
        mean = mean + K @ (y - H @ mean)[used]
        P = P - K @ H[used] @ P
        assert_allclose(members.mean(axis=0), mean, atol=0.03)
        assert_allclose(np.cov(members.T), P, atol=0.02)
    assert_allclose(run.analysis[-1], H @ mean, atol=0.03)
    expected = np.select(
        [np.isnan(observed), withheld], [Status.MISSING, Status.PASSIVE]
    )
    assert_array_equal(run.status, expected)


def test_the_lorenz_model():
    state = jax.lax.fori_loop(0, 20, lambda _, x: lorenz96.step(x), np.eye(40)[0])
    expected = [4.392542749365, 5.893166491534, 6.702055668281, 3.848752658400]
    assert_allclose(np.asarray(state)[[0, 1, 2, 39]], expected, atol=1e-10)


@pytest.mark.parametrize("number", [0, 2, 5, 6, 8, 9])
@pytest.mark.usefixtures("optimised")
def test_lorenz_scores(number):
    case = lorenz96.CASES[number]
    # The model is chaotic, so each machine's rounding gives it other runs. One run's
    # error varies by up to 0.007.
    error = lorenz96.scores(case, cycles=2001, runs=6)[0].mean()
    assert abs(error - case.reference) < (0.015 if case.reference < 1 else 0.4)


@pytest.mark.usefixtures("optimised")
def test_diagnose_recovers_the_noise_of_a_run():
    pytest.importorskip("netCDF4")  # The core's tests also run where it is missing.
    observed = lorenz96.simulate(KEY, 2001)[1]
    run = lorenz96.assimilate(lorenz96.CASES[0], observed, jax.random.key(1))
    departures = xr.run_departures(run, type="x")
    with pytest.warns(UserWarning, match="Hollingsworth"):
        diagnosis = xr.diagnose(departures.isel(obs=slice(40 * 400, 40 * 900)))
    assert_allclose(diagnosis["desroziers_variance"], 1, atol=0.04)
    assert_allclose(diagnosis["karspeck_variance"], 1, atol=0.04)
    counts = np.bincount(np.asarray(run.ranks(KEY))[400:].ravel())
    assert_allclose(counts / counts.mean(), 1, atol=0.1)


def test_the_gradient_tunes_inflation_localisation_and_noise():
    observed = np.array(lorenz96.simulate(KEY, 2001)[1])[:60]
    observed[::3, ::7] = np.nan

    @jax.jit
    @jax.value_and_grad
    def loss(parameters):
        case = lorenz96.Case(10, parameters[0], parameters[1], "perturbed", 0)
        run = lorenz96.assimilate(case, observed, KEY, parameters[2])
        return run.misfit(skip=5) - run.log_likelihood()

    start = np.array([1.05, 5.0, 3.0])
    slope = loss(start)[1]
    steps = [loss(start + x)[0] - loss(start - x)[0] for x in 1e-6 * np.eye(3)]
    assert_allclose(slope, np.array(steps) / 2e-6, rtol=1e-5, atol=1e-8)
    assert slope[2] > 0  # The true variance is 1.


def test_forcing_is_carried_across_cycles_and_runs():
    forcing = ensemble.Forcing([[1.0]], [8.0])

    def step(_state, now):
        return forcing.fields(now.coefficients)[-1]

    def run(key, **options):
        arguments = step, same, np.zeros((5000, 1)), np.zeros((2, 1)), 1.0, key
        options |= {"forcing": forcing, "forcing_steps": 4, "control": np.ones(1)}
        return ensemble.cycle(*arguments, withheld=True, **options)

    first = run(KEY)
    second = run(jax.random.key(1), coefficients=first.coefficients)
    series = np.r_[first.predicted, second.predicted][..., 0]
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    assert_allclose(np.cov(series), np.exp(-lags / 2), atol=0.06)
    assert_array_equal(second.control, 0)


def test_bias_terms_and_moving_observations():
    # One type reads 2 too high. The other is right, and is far away in the first cycle.
    rng, cycles = np.random.default_rng(0), 200
    where = np.zeros((cycles, 2, 1))
    where[0, 0] = 9
    near = ensemble.Localisation([0.0], where, half_width=1, type=["right", "high"])
    observed = np.tile([0.0, 2.0], (cycles, 1))
    observed[0] = 50, np.nan

    def step(state, now):
        return state + 0.3 * jax.random.normal(now.key, (1,))

    def twice(state, _now):
        return state.repeat(2)

    def run(rate):
        return ensemble.cycle(
            *(step, twice, rng.normal(size=(100, 1)), observed, 1, KEY),
            localisation=near,
            bias_rate={"high": rate},
            squared_bias=[0.0, 4.0],
            bias_weight=np.arange(cycles) < 10,
        )

    blind, aware = jax.tree.map(np.asarray, (run(0.0), run(0.3)))
    assert_allclose(blind.assigned_variance[9:11], [[1, 5], [1, 1]])
    assert abs(blind.recorded[0, 0]) < 0.4
    assert_allclose(blind.recorded[-50:].mean(), 1, atol=0.05)
    assert_allclose(
        [aware.recorded[-50:].mean(), *aware.state_bias], [0, -2], atol=0.06
    )


def test_a_model_that_blows_up_is_flagged():
    pytest.importorskip("netCDF4")  # The core's tests also run where it is missing.

    def step(state, now):
        return state / (now.cycle < 2)

    arguments = step, same, [[1.0], [2.0]], np.ones((4, 1)), 1, KEY
    run = ensemble.cycle(*arguments, deterministic=True)
    assert run.valid.tolist() == [True, True, False, False]
    assert np.isnan(jax.jit(type(run).misfit)(run))
    with pytest.raises(ValueError, match="failed in cycle 2"):
        xr.run_departures(run)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": np.ones(3)}, "4 cycles first"),
        ({"noise": np.ones(4)}, "`noise` must be one value"),
        ({"noise": -1}, "`noise` must be positive"),
        ({"bias_rate": {"a": 0.1}}, "needs a `localisation`"),
        ({"bias_rate": 2}, "from 0 to 1"),
        ({"observe": lambda x, _: x[:1]}, r"`observe\(state, now\)` needs shape"),
    ],
)
def test_bad_input(options, message):
    usual = {
        "step": same,
        "observe": same,
        "members": np.eye(2),
        "noise": 1,
        "key": KEY,
    }
    with pytest.raises(ValueError, match=message):
        ensemble.cycle(observed=np.ones((4, 2)), **usual | options)


def test_traced_bias_options_out_of_range_are_flagged():
    def run(options):
        rate, squared, weight = options
        return ensemble.cycle(
            *(same, same, np.array([[-1.0], [1]]), np.ones((2, 1)), 1.0, KEY),
            bias_rate=rate,
            squared_bias=squared,
            bias_weight=weight,
        )

    cases = [(0.3, 1, 1), (-3, 1, 1), (2, 1, 1), (0.3, -0.5, 1), (0.3, 1, np.nan)]
    runs = jax.jit(jax.vmap(run))(np.array(cases))
    assert_array_equal(runs.valid.any(axis=1), [True, False, False, False, False])
    assert np.isfinite(runs.members[0]).all()
    assert np.isnan(runs.members[1:]).all()


def test_departures_tell_of_lost_data_and_swapped_positions():
    pytest.importorskip("netCDF4")  # The core's tests also run where it is missing.
    members = np.array([[-1.0, np.nan], [1, np.nan]])  # H spreads the land: 0 * NaN.
    lost = ensemble.cycle(same, lambda x, _: H @ x, members, np.ones((2, 2)), 1.0, KEY)
    with pytest.warns(UserWarning, match="4 of 4 data were not used"):
        xr.run_departures(lost)
    with pytest.warns(UserWarning, match="no data"):
        xr.run_departures(lost._replace(observed=np.full((2, 2), np.nan)))
    with pytest.raises(ValueError, match="swapped"):
        xr.run_departures(lost._replace(status=0 * lost.status), lon=0.0, lat=170.0)
