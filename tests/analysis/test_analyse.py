"""The analysis against dense algebra, under each JAX transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs.analysis import analyse
from jaxobs.covariance import Diagonal, Diva
from jaxobs.geometry import Grid, Status
from tests import dense

DX, DY, SHAPE, COUNT = 1.0, 1.5, (11, 13), 25
GRID = Grid.cartesian(DX * np.arange(SHAPE[1]), DY * np.arange(SHAPE[0]))
RNG = np.random.default_rng(0)
X, Y = RNG.uniform(0, 12, COUNT), RNG.uniform(0, 15, COUNT)
VALUES, NOISE = RNG.normal(size=COUNT), RNG.uniform(0.1, 1, COUNT)
MASK = RNG.random(SHAPE) < 0.85


def ours(mask=MASK, values=VALUES, noise=NOISE, length=3.0, variance=2.0, **options):
    grid = GRID.restrict(mask)
    B = Diva(grid, length=length, variance=variance, edge="closed", **options)
    return analyse(B, grid.interpolation(X, Y), values, noise)


def theirs(mask=MASK, values=VALUES, noise=NOISE, length=3.0, variance=2.0, **options):
    B = dense.hessian_covariance(mask, DX, DY, length, variance, **options)
    H = dense.bilinear(mask, DX, DY, X, Y)
    used = H.any(axis=1)
    if isinstance(values, np.ndarray):
        used &= np.isfinite(values)
    return dense.posterior(B, H[used], values[used], noise[used])


def summary(result):
    return result.increment, result.error_variance(), result.log_likelihood()


def assert_matches(actual, expected, mask=MASK):
    increment, error_variance, log_likelihood = map(np.asarray, actual)
    assert_allclose(increment[mask], expected.increment, atol=1e-9)
    assert_allclose(error_variance[mask], np.diag(expected.covariance), rtol=1e-8)
    assert_allclose(log_likelihood, expected.log_likelihood, rtol=1e-9)
    assert np.isnan(increment[~mask]).all()
    assert np.isnan(error_variance[~mask]).all()


def test_random_masks_in_one_compilation():
    rng = np.random.default_rng(1)
    masks = rng.random((16, *SHAPE)) < np.linspace(0.1, 1, 16)[:, None, None]
    masks[0] = False
    masks[0, round(Y[0] / DY), round(X[0] / DX)] = True
    masks[-1, :, 6] = False
    traces = []

    @jax.jit
    @jax.vmap
    def run(mask):
        traces.append(None)
        return summary(ours(mask))

    for half in (masks[:8], masks[8:]):
        for mask, *actual in zip(half, *run(half), strict=True):
            assert_matches(actual, theirs(mask), mask)
    assert len(traces) == 1


@pytest.mark.parametrize("sea", [0.005, 0.5])
def test_a_plan_of_the_masks_own(sea):
    mask = np.random.default_rng(2).random(SHAPE) < sea
    mask[round(Y[0] / DY), round(X[0] / DX)] = True
    grid = Grid.cartesian(*GRID.axes, mask=mask)
    B = Diva(grid, length=3.0, variance=2.0, edge="closed")
    result = analyse(B, grid.interpolation(X, Y), VALUES, Diagonal(NOISE))
    assert_matches(summary(result), theirs(mask), mask)


def test_vmap_over_parameters():
    lengths = np.array([[2.0, 2.0], [6.0, 3.0], [1.0, 9.0]])
    actual = jax.jit(jax.vmap(lambda length: summary(ours(length=length))))(lengths)
    for length, *member in zip(lengths, *actual, strict=True):
        assert_matches(member, theirs(length=length))


def test_vmap_over_data_factorises_once():
    def factor(values):
        return ours(values=values).covariance.factor.blocks

    batch = np.stack([VALUES, -VALUES])
    # `out_axes=None` raises if the factor has a batch axis.
    blocks = jax.vmap(factor, out_axes=None)(batch)
    assert_allclose(blocks.log_det, factor(VALUES).log_det)


def test_vmap_over_data_with_and_without_gaps():
    run = jax.jit(jax.vmap(lambda values: summary(ours(values=values))))
    whole = np.random.default_rng(3).normal(size=(3, COUNT))
    common, differing = whole.copy(), whole.copy()
    common[:, 4] = differing[1, :9] = differing[2, 20] = np.nan
    for batch in (whole, common, differing):
        for values, *actual in zip(batch, *run(batch), strict=True):
            assert_matches(actual, theirs(values=values))


def test_gradient_through_vmap_over_data_with_gaps():
    batch = np.stack([VALUES, np.where(X > 6, np.nan, 2 * VALUES)])

    def total(length):
        likelihoods = jax.vmap(
            lambda v: ours(values=v, length=length).log_likelihood()
        )(batch)
        return likelihoods.sum()

    def expected(length):
        return sum(theirs(values=v, length=length).log_likelihood for v in batch)

    assert_allclose(jax.jit(jax.grad(total))(3.0), jax.jit(jax.grad(expected))(3.0))


def test_gradients_of_analysis_error_and_likelihood():
    weights = np.random.default_rng(4).normal(size=MASK.sum())
    inputs = {
        "values": VALUES,
        "noise": NOISE,
        "length": np.array([3.0, 4.0]),
        "variance": 2.0,
        "velocity": np.array([2.0, -1.0]),
    }

    def sparse(inputs):
        increment, variance, log_likelihood = summary(ours(**inputs))
        return increment[MASK] @ weights, variance[MASK] @ weights, log_likelihood

    def exact(inputs):
        increment, covariance, log_likelihood = theirs(**inputs)
        return increment @ weights, jnp.diag(covariance) @ weights, log_likelihood

    actual, expected = (jax.jit(jax.jacrev(f))(inputs) for f in (sparse, exact))
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=1e-7, atol=1e-9)


def test_gradient_for_fields_with_nan_on_land():
    rng = np.random.default_rng(5)
    field = np.where(MASK, rng.uniform(2, 4, SHAPE), np.nan)
    direction = rng.normal(size=SHAPE)

    @jax.jit
    @jax.value_and_grad
    def score(field):
        result = ours(length=field, variance=field, velocity=(field, 1.0))
        return jnp.nansum(result.relative_error_variance()) + result.area_mean().value

    gradient = score(field)[1]
    ahead, behind = (score(field + step * direction)[0] for step in (1e-5, -1e-5))
    assert_allclose((gradient * direction).sum(), (ahead - behind) / 2e-5, rtol=1e-6)
    assert (gradient[~MASK] == 0).all()


def test_hessian_of_the_likelihood():
    def hessian(log_likelihood):
        def at(p):
            return log_likelihood(length=p[0], variance=p[1], noise=p[2] * NOISE)

        return jax.jit(jax.hessian(at))(np.array([3.0, 2.0, 1.0]))

    actual = hessian(lambda **inputs: ours(**inputs).log_likelihood())
    assert_allclose(actual, hessian(lambda **inputs: theirs(**inputs).log_likelihood))


def test_leave_one_out_equals_leaving_one_out():
    left_out = ours().cross_validation()
    H = dense.bilinear(MASK, DX, DY, X, Y)
    for k in range(0, COUNT, 6):
        without = theirs(values=np.where(np.arange(COUNT) == k, np.nan, VALUES))
        residual = VALUES[k] - H[k] @ without.increment
        variance = NOISE[k] + H[k] @ without.covariance @ H[k]
        assert_allclose(left_out.residual[k], residual)
        assert_allclose(left_out.variance[k], variance)
        assert_allclose(left_out.outlier_score[k], residual / np.sqrt(variance))


def test_points_means_mask_and_samples():
    result, expected = ours(), theirs()
    x, y = np.array([0.3, 7.7, 20.0]), np.array([14.0, 2.2, 1.0])
    H = dense.bilinear(MASK, DX, DY, x[:2], y[:2])
    points = result.at(GRID.restrict(MASK).interpolation(x, y))
    assert_allclose(points.increment, [*H @ expected.increment, np.nan])
    assert_allclose(
        points.error_variance, [*np.diag(H @ expected.covariance @ H.T), np.nan]
    )

    west = np.broadcast_to(GRID.axes[0] < 5, SHAPE)
    weights, mean = west[MASK] / west[MASK].sum(), result.area_mean(west)
    assert_allclose(mean.value, weights @ expected.increment)
    assert_allclose(mean.standard_error**2, weights @ expected.covariance @ weights)
    assert_allclose(mean.high - mean.low, 3.92 * mean.standard_error, rtol=1e-4)

    B = dense.hessian_covariance(MASK, DX, DY, 3.0, 2.0)
    relative = np.diag(expected.covariance) / np.diag(B)
    assert_allclose(result.relative_error_variance()[MASK], relative)
    assert_array_equal(np.isnan(result.masked(0.2)[MASK]), relative > 0.2)

    draws = np.asarray(result.sample(jax.random.key(0), (4000,)))[:, MASK]
    std = np.sqrt(np.diag(expected.covariance))
    assert (abs(draws.mean(0) - expected.increment) < 0.07 * std).all()
    assert (abs(np.cov(draws.T) - expected.covariance) < 0.1 * np.outer(std, std)).all()


def test_missing_values_and_noise_get_a_status():
    values, noise = VALUES.copy(), NOISE.copy()
    values[:2], noise[2] = (np.nan, np.inf), np.nan
    result = ours(values=values, noise=noise)
    assert (result.status[:3] == Status.MISSING).all()
    assert result.count == ours().count - 3
    values[2] = np.nan
    assert_matches(summary(result), theirs(values=values))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"values": VALUES * np.nan}, "No usable observation: 25 missing"),
        ({"values": VALUES[:3]}, r"needs shape \(25,\)"),
        ({"noise": 0.0}, "must be positive"),
        ({"noise": np.nan}, "must be positive"),
        ({"noise": -NOISE}, "must be positive"),
        ({"noise": np.eye(COUNT)}, "must be a number or have shape"),
    ],
)
def test_bad_input_raises(inputs, message):
    with pytest.raises(ValueError, match=message):
        ours(**inputs)


def test_operators_from_different_masks_are_refused():
    B = Diva(GRID.restrict(MASK), length=3.0, edge="closed")
    with pytest.raises(ValueError, match="another grid or mask"):
        analyse(B, GRID.interpolation(X, Y), VALUES, 1.0)


def test_bad_values_are_flagged_under_vmap_and_spare_their_neighbours():
    def run(length, variance, noise):
        result = ours(length=length, variance=variance, noise=noise * NOISE)
        return result.valid, result.increment[MASK], result.error_variance()[MASK]

    cases = [(3, 2, 1), (-3, 2, 1), (1e5, 2, 1), (3, 0, 1), (3, np.nan, 1), (3, 2, -1)]
    valid, increment, variance = jax.jit(jax.vmap(run))(*np.array(cases).T)
    assert valid.tolist() == [True] + [False] * 5
    assert_allclose(increment[0], theirs().increment, atol=1e-9)
    assert np.isnan(increment[1:]).all()
    assert np.isnan(variance[1:]).all()


def test_member_with_borrowed_factor_is_not_valid_on_its_own():
    batch = np.stack([VALUES, np.where(X > 6, np.nan, VALUES)])
    results = jax.jit(jax.vmap(lambda values: ours(values=values)))(batch)
    assert results.valid.all()
    members = [jax.tree.map(lambda leaf, k=k: leaf[k], results) for k in (0, 1)]
    assert [member.valid for member in members] == [True, False]


def test_gradient_of_samples_and_errors_in_the_positions():
    grid = GRID.restrict(MASK)
    B = Diva(grid, length=3.0, edge="closed")

    @jax.jit
    @jax.value_and_grad
    def score(shift):
        result = analyse(B, grid.interpolation(X + shift, Y), VALUES, NOISE)
        return jnp.nansum(result.sample(jax.random.key(0)) + result.error_variance())

    ahead, behind = score(1e-6)[0], score(-1e-6)[0]
    assert_allclose(score(0.0)[1], (ahead - behind) / 2e-6, rtol=1e-5)
