"""Diva, optimal interpolation and 3D-Var against dense algebra, with any R and H."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from jaxobs import covariance as cov
from jaxobs.analysis import analyse, error_field
from jaxobs.geometry import Grid, Status
from tests import dense

RNG, COUNT = np.random.default_rng(0), 14
MASK = RNG.random((7, 8)) < 0.85
GRID = Grid.cartesian(np.arange(8.0), np.arange(7.0), mask=MASK)
Y, X = (np.argwhere(MASK)[::3][:COUNT] + RNG.uniform(0, 0.4, (COUNT, 2))).clip(0, 6).T
X[0] = 50
VALUES, NOISE = RNG.normal(size=COUNT), RNG.uniform(0.1, 1, COUNT)
VALUES[5] = np.nan
USED, CRUISE = ~np.isin(np.arange(COUNT), [0, 5]), np.arange(COUNT) % 3
DENSE_H = dense.bilinear(MASK, 1, 1, X, Y)[USED]
SOLVERS = ["diva", "oi", "3dvar"]


def arguments(length=2.0, offset=0.5, values=VALUES):
    B = cov.Diva(GRID, length=length, edge="closed")
    R = cov.SharedOffset(CRUISE, variance=NOISE, offset_variance=offset)
    return B, GRID.interpolation(X, Y), values, R


def matrices(length=2.0, offset=0.5):
    R = np.diag(NOISE[USED]) + offset * (CRUISE[USED, None] == CRUISE[USED])
    return dense.hessian_covariance(MASK, 1, 1, length, 1.0), DENSE_H, VALUES[USED], R


@pytest.mark.parametrize("solver", SOLVERS)
def test_solvers_agree_with_correlated_errors_and_gaps(solver, monkeypatch):
    # As with very many groups, so that Diva iterates.
    monkeypatch.setattr("jaxobs.analysis._offsets._MOST_VALUES", 0)

    def tool(*four):
        return analyse(*four, solver=solver)

    @jax.jit
    def run(*four):
        result = tool(*four)
        return {
            "increment": result.increment,
            "error": result.error_variance(),
            "error by solves": error_field(*four, method="exact", tool=tool).variance,
            "likelihood": result.log_likelihood(),
            "at": result.at(four[1]),
            "left out": result.cross_validation(),
            "mean": result.area_mean(),
            "status": result.status,
            "convergence": result.convergence,
        }

    actual = jax.tree.map(np.asarray, run(*arguments()))
    B, H, values, R = matrices()
    increment, P, log_likelihood = dense.posterior(B, H, values, R)
    assert_allclose(actual["increment"][MASK], increment, atol=1e-8)
    for name in ("error", "error by solves"):
        assert_allclose(actual[name][MASK], np.diag(P), rtol=1e-6)
        assert np.isnan(actual[name][~MASK]).all()
    assert_allclose(actual["likelihood"], log_likelihood)
    assert_allclose(actual["at"].error_variance[USED], np.diag(H @ P @ H.T), rtol=1e-6)
    assert_allclose(actual["mean"].standard_error ** 2, P.mean(), rtol=1e-6)
    assert actual["status"][[0, 5]].tolist() == [Status.OUTSIDE, Status.MISSING]
    assert actual["convergence"].converged
    assert (actual["convergence"].iterations > 0) == (solver != "oi")

    D, left_out = H @ B @ H.T + R, actual["left out"]
    weights = np.linalg.solve(D[1:, 1:], D[1:, 0])
    assert_allclose(left_out.residual[1], values[0] - weights @ values[1:])
    assert_allclose(left_out.variance[1], D[0, 0] - weights @ D[1:, 0])
    assert_allclose(left_out.influence[USED], np.diag((D - R) @ np.linalg.inv(D)))


@pytest.mark.parametrize("solver", SOLVERS)
def test_gradients_under_vmap(solver):
    def ours(x):
        four = arguments(x[0], x[1], x[2] * np.nan_to_num(VALUES) + 0 * VALUES)
        return (analyse(*four, solver=solver).increment[MASK] ** 2).sum()

    def theirs(x):
        return x[2] ** 2 * (dense.posterior(*matrices(*x[:2])).increment ** 2).sum()

    batch = np.array([[2.0, 0.5, 1.0], [3.0, 2.0, -2.0]])
    for x, actual in zip(batch, jax.jit(jax.vmap(jax.grad(ours)))(batch), strict=True):
        steps = [(theirs(x + h) - theirs(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
        assert_allclose(actual, steps, rtol=1e-6)


POINTS = np.array([[0, 0], [1, 0], [0, 2], [0.5, 0.5]])
CORRELATED = np.array([[1, 0.4, 0], [0.4, 0.5, 0], [0, 0, 0.25]])
KERNEL = dense.bessel(dense.distances(POINTS))


@pytest.mark.parametrize(
    ("noise", "influence", "error"),
    [
        (
            np.diag(CORRELATED),
            [0.421829582, 0.615739924, 0.790736926],
            [0.421829582, 0.307869962, 0.197684232, 0.488750138],
        ),
        (
            cov.Matrix(CORRELATED),
            [0.439050582, 0.693565109, 0.792136779],
            [0.475577516, 0.324323697, 0.198034195, 0.544278822],
        ),
    ],
)
def test_three_data_on_the_open_plane(noise, influence, error):
    result = analyse(cov.Kernel(POINTS, length=1.0), [0, 1, 2], [1, 2, -1], noise)
    assert_allclose(result.error_variance(), error, atol=1e-9)
    assert_allclose(result.cross_validation().influence, influence, atol=1e-9)


@pytest.mark.parametrize(
    "H",
    [[0, 1, 2], np.eye(4)[:3], lambda x: x[:3] + 7],
    ids=["indices", "matrix", "function"],
)
@pytest.mark.parametrize("solver", ["oi", "3dvar"])
def test_every_form_of_observation_operator(H, solver):
    B, R = cov.Matrix(KERNEL), cov.Matrix(CORRELATED)
    result = analyse(B, H, [1, np.nan, -1], R, solver=solver)
    expected = dense.posterior(KERNEL, np.eye(4)[[0, 2]], np.array([1, -1]), [1, 0.25])
    assert_allclose(result.increment, expected.increment)
    assert_allclose(result.gain([2, 5, -2]), 2 * expected.increment)
    assert result.convergence.outer_loops == 1


def test_true_error_of_a_wrong_gain_and_its_samples():
    B = cov.Matrix([[2, 1, 0.5], [1, 2, 1], [0.5, 1, 2]])
    R = cov.Matrix([[1, 0.6, 0], [0.6, 2, 0.3], [0, 0.3, 0.5]])
    expected = [0.726782007, 1.051903114, 0.490311419]
    for solver in ("oi", "3dvar"):
        A = analyse(B, [0, 1, 2], np.zeros(3), 1.0, solver=solver).true_covariance(B, R)
        assert_allclose(A.diagonal(), expected)
    assert_allclose(A.sample(jax.random.key(0), (20000,)).var(0), expected, rtol=0.04)
    assert_allclose(
        cov.Propagated(A, 2 * np.eye(3), 1.0).diagonal(), 4 * np.array(expected) + 1
    )
    best = analyse(B, [0, 1, 2], [1, -2, 0.5], R)
    assert_allclose(best.log_likelihood(), -5.7580939613)
    assert_allclose(best.true_covariance(B, R).diagonal(), best.error_variance())


BACKGROUND, OBSERVED = np.array([0.5, -1, 0.2, 0]), np.array([12, 0.3, 2.0])


def bent(x, gain=1.0, xp=jnp):
    return xp.stack([xp.exp(2 * gain * x[0]), xp.sin(x[1]) * x[3], (x[2] + 1) ** 2])


def retrieve(gain, **options):
    def H(x):
        return bent(x, gain)

    B, R = cov.Matrix(KERNEL), cov.Matrix(0.1 * CORRELATED)
    return analyse(B, H, OBSERVED - H(BACKGROUND), R, background=BACKGROUND, **options)


def least_squares_fit(gain):
    prior, data = (
        np.linalg.inv(np.linalg.cholesky(C)) for C in (KERNEL, 0.1 * CORRELATED)
    )

    def residuals(x):
        return np.r_[prior @ x, data @ (bent(BACKGROUND + x, gain, np) - OBSERVED)]

    tight = {"xtol": 1e-15, "ftol": None, "gtol": None}
    return least_squares(residuals, np.zeros(4), jac="cs", **tight)


def test_outer_loops_find_the_minimum_and_its_error():
    result, expected = retrieve(1.0), least_squares_fit(1.0)
    assert result.convergence.outer_loops > 3
    assert_allclose(result.increment, expected.x, atol=1e-6)
    covariance = np.linalg.inv(expected.jac.T @ expected.jac)
    assert_allclose(result.error_variance(), np.diag(covariance), rtol=1e-5)


def test_implicit_gradient_through_outer_loops():
    gains = np.array([1.0, 0.7])
    actual = jax.jit(jax.vmap(jax.jacrev(lambda gain: retrieve(gain).increment)))(gains)
    for gain, slope in zip(gains, actual, strict=True):
        ahead, behind = (least_squares_fit(gain + h).x for h in (1e-3, -1e-3))
        assert_allclose(slope, (ahead - behind) / 2e-3, atol=1e-4)


@pytest.mark.parametrize("H", [[0, 3], lambda x: x[::3]], ids=["indices", "function"])
def test_a_very_precise_datum_does_not_hide_the_others(H):
    four = cov.Matrix(KERNEL), H, [1.0, -1.0], [1e-11, 0.1]
    expected = analyse(*four, solver="oi").increment
    assert_allclose(analyse(*four, solver="3dvar").increment, expected, atol=1e-4)
    with pytest.raises(ValueError, match="rounding stops it"):
        analyse(*four[:3], [1e-17, 0.1], solver="3dvar")


def test_second_derivatives_at_repeated_eigenvalues_and_a_zero_offset():
    grid = Grid.cartesian(range(3), range(3))

    def size(x, solver):
        B = cov.Kernel(grid, length=(x[0], 2.0))
        R = cov.SharedOffset([0, 0, 1], variance=0.1, offset_variance=x[1])
        return (
            analyse(B, [0, 4, 5], [1, 2, -1], R, solver=solver).increment ** 2
        ).sum()

    at = np.array([2.0, 0.0])
    iterated, direct = (
        jax.jit(jax.hessian(size), static_argnums=1)(at, s) for s in ("3dvar", "oi")
    )
    assert_allclose(iterated, direct, rtol=1e-6)
    assert (direct != 0).all()


def test_float32_retrievals_in_kelvin():
    with jax.enable_x64(False):
        B, background = (
            cov.Kernel(np.arange(10.0), length=2.0, variance=0.1),
            np.full(10, 288.0),
        )

        def valid(departures):
            return analyse(
                B,
                lambda x: x.reshape(5, 2).mean(1),
                departures,
                0.01,
                background=background,
            ).valid

        assert jax.jit(jax.vmap(valid))(RNG.normal(0, 0.3, (50, 5))).all()


def test_backgrounds_that_are_not_what_they_seem():
    with pytest.raises(ValueError, match="Say which it is"):
        analyse(KERNEL, [0], [1.0], 1.0)
    B = cov.Kernel(np.arange(30.0), length=4.0, correlation=lambda r: 1.0 * (r < 1))
    for solver in ("oi", "3dvar"):
        with pytest.raises(ValueError, match="B is not positive definite"):
            analyse(
                B, np.arange(0, 30, 6), np.ones(5), 0.1, solver=solver
            ).error_variance()


def test_a_function_sees_the_present_values_of_what_it_closes_over():
    weights = np.ones(2)

    def H(x):
        return weights * x

    first = analyse([1.0, 1.0], H, [1.0, 1.0], 1.0).increment
    weights = np.full(2, 2.0)
    assert_allclose(
        [first, analyse([1.0, 1.0], H, [1, 1], 1.0).increment], [[0.5] * 2, [0.4] * 2]
    )


def test_a_preconditioner_saves_iterations():
    variance = np.geomspace(1, 1e4, 30)
    four = variance, np.arange(30), np.ones(30), 1.0
    plain, helped = (
        analyse(*four),
        analyse(*four, preconditioner=lambda v: v / (1 + variance)),
    )
    assert helped.convergence.iterations == 1 < plain.convergence.iterations
    assert_allclose(helped.increment, variance / (1 + variance))


def test_solve_that_does_not_converge():
    def run(noise, **options):
        four = cov.Matrix(KERNEL), [0, 1, 2], [1, 2, -1], noise
        return analyse(*four, solver="3dvar", max_iterations=2, **options)

    with pytest.raises(ValueError, match="did not converge: 2 iterations left"):
        run(1.0)
    with pytest.raises(ValueError, match="Raise `outer_loops`"):
        retrieve(1.0, outer_loops=2)
    early = run(1.0, require_convergence=False)
    assert early.valid
    assert not early.convergence.converged
    assert 1e-9 < early.convergence.residual < 1

    def flagged(noise):
        result = run(noise)
        return result.increment.sum(), result.valid

    (total, valid), slope = jax.jit(
        jax.vmap(jax.value_and_grad(flagged, has_aux=True))
    )(np.array([1.0, 1e9]))
    assert valid.tolist() == [False, True]
    assert np.isnan([total, slope]).tolist() == [[True, False]] * 2


class OnlyApplies(cov.Covariance):
    matrix: jax.Array

    @property
    def shape(self):
        return self.matrix.shape[:1]

    def apply(self, x):
        return self.matrix @ x


def test_operators_of_ones_own_need_only_apply():
    B, R = OnlyApplies(jnp.array(KERNEL)), OnlyApplies(jnp.array(CORRELATED))
    values = np.array([1.0, 2, -1])
    expected = dense.posterior(KERNEL, np.eye(4)[:3], values, CORRELATED).increment
    assert_allclose(analyse(B, [0, 1, 2], values, R).increment, expected)
    iterated = analyse(cov.Matrix(KERNEL), [0, 1, 2], values, R, solver="3dvar")
    assert_allclose(iterated.increment, expected)
    with pytest.raises(TypeError, match="3D-Var needs B's square root"):
        analyse(B, [0, 1, 2], values, R, solver="3dvar")


@pytest.mark.parametrize("solver", ["oi", "3dvar"])
def test_noise_that_is_not_positive_definite(solver):
    def run(correlation, kind):
        R = kind(jnp.array([[1, correlation], [correlation, 1]]) / 100)
        return analyse(cov.Matrix(KERNEL), [0, 2], [1, 2], R, solver=solver)

    with pytest.raises(ValueError, match="positive definite"):
        run(1.1, OnlyApplies)
    results = jax.jit(jax.vmap(lambda c: run(c, cov.Matrix)))(np.array([0.5, 1, 1.1]))
    assert results.valid.tolist() == [True, solver == "oi", False]
    assert np.isnan(results.increment[2]).all()


@pytest.mark.parametrize(
    ("H", "options", "error", "message"),
    [
        ([0.5, 1.5], {}, TypeError, "`H` must come from"),
        (np.eye(2), {}, TypeError, r"matrix of shape \(obs, 4\)"),
        (GRID.interpolation(X[:2], Y[:2]), {}, ValueError, "acts on shape"),
        (lambda x: x.reshape(2, 2), {}, ValueError, "must return a vector"),
        (lambda x: jnp.exp(x[:2]), {"solver": "oi"}, ValueError, "not linear"),
        ([0, 1], {"background": np.ones(4)}, ValueError, "only for an `H` that is a"),
        (lambda x: x[:2] * np.array([1, np.nan]), {}, ValueError, "derivative of `H`"),
        ([0, 1], {"solver": "diva"}, TypeError, "needs a `covariance.Diva`"),
        ([4, -1], {}, ValueError, "No usable observation: 2 outside"),
    ],
)
def test_bad_input(H, options, error, message):
    with pytest.raises(error, match=message):
        analyse(cov.Matrix(KERNEL), H, [1.0, 2.0], 1.0, **options)


def test_too_many_data_for_a_dense_matrix():
    with pytest.raises(MemoryError, match="3dvar"):
        analyse(cov.Matrix(KERNEL), np.zeros(10**6, int), np.ones(10**6), 1.0)


def spectral_increment(length, solver):
    grid = Grid.cartesian(*GRID.axes, periodic=True)
    B = cov.Spectral(grid, length=length, correlation="gaussian")
    # Copies, because JAX remembers the precision that it first gave an array.
    x, y, values, noise = np.array([X, Y, VALUES, NOISE])
    R = cov.Serial(x, station=CRUISE, variance=noise, timescale=2.0, share=0.5)
    return analyse(B, grid.interpolation(x, y), values, R, solver=solver).increment


@pytest.mark.parametrize("solver", ["oi", "3dvar"])
def test_float32(solver):
    run = jax.jit(spectral_increment, static_argnums=1)
    expected = np.asarray(run(1.0, "oi"))
    with jax.enable_x64(False):
        actual = run(1.0, solver)
    assert actual.dtype == "float32"
    assert_allclose(actual, expected, atol=1e-4)
