"""Three dimensions, offsets by cruise, and groups left out, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

from jaxobs.analysis import analyse, error_field
from jaxobs.covariance import Diva, MultigridDiva, SharedOffset, Spectral
from jaxobs.geometry import Grid, Status

RNG = np.random.default_rng(0)
DEPTH = np.array([0.0, 10, 30, 60, 100])
BOTTOM = RNG.uniform(-20, 200, (9, 18))
GRID = Grid.spherical(
    np.arange(0, 360, 20),
    np.linspace(60, -20, 9),
    DEPTH,
    mask=DEPTH[:, None, None] < BOTTOM,
)
LENGTH = 4000.0, 2500.0, np.broadcast_to(20 + DEPTH[:, None, None], GRID.shape)
VARIANCE = RNG.uniform(1, 2, GRID.shape)
H = GRID.interpolation(*RNG.uniform([0, -20, 0], [360, 60, 100], (60, 3)).T)
DEPARTURES = np.r_[np.nan, RNG.normal(size=59)]
CRUISE = np.arange(60) % 7
B = Diva(GRID, length=LENGTH, variance=VARIANCE, edge="closed")
ITERATED = MultigridDiva(GRID, length=LENGTH, variance=VARIANCE)


def test_divand_in_three_dimensions(shared):
    case = xarray.load_dataset(shared / "reference/divand/three_d.nc")
    axes = ("lon", "lat", "depth")
    grid = Grid.spherical(*(case[axis] for axis in axes), mask=case["mask"])
    lengths = [case[f"len_{axis}"].values for axis in axes]
    # DIVAnd normalises by the mean lengths, land included, and we by the local ones.
    variance = np.prod([length.mean() / length for length in lengths], axis=0)
    B = Diva(grid, length=lengths, variance=variance, edge="closed")
    H = grid.interpolation(*(case[f"obs_{axis}"] for axis in axes))
    result = analyse(B, H, case.obs_value.values, case.epsilon2.values)
    at_sea, used = case.drop_dims("obs").where(case["mask"]), case.obs_dropped == 0
    assert (np.asarray(result.status == Status.USED) == used).all()
    for ours, theirs in [
        (result.increment, at_sea.analysis),
        (result.error_variance(), at_sea.error_variance),
        (result.background_variance(), at_sea.background_variance),
        (result.cross_validation().influence[used.values], case.diagHK[used]),
    ]:
        assert_allclose(ours, theirs, rtol=0, atol=1e-7 * float(abs(theirs).max()))


def test_open_water_has_the_stated_variance_and_correlation():
    grid = Grid.cartesian(*[np.arange(31.0)] * 3)
    spike = np.zeros(grid.shape)
    spike[15, 15, 15] = 1
    column = MultigridDiva(grid, length=(4.0, 4.0, 4.0), variance=2.0).apply(spike)
    assert_allclose(column[15, 15, 15], 2, rtol=0.05)
    assert_allclose([column[19, 15, 15], column[15, 15, 19]], 2 * 0.602, rtol=0.03)


def test_the_two_operators_agree():
    x, sea = RNG.normal(size=GRID.shape), np.asarray(GRID.mask)
    expected = B.apply(x)
    assert_allclose(ITERATED.apply(x), expected, atol=1e-8 * np.nanmax(abs(expected)))
    assert_allclose(ITERATED.solve(expected)[sea], x[sea], atol=1e-7)
    root, control = (
        jax.vjp(ITERATED.sqrt, jnp.zeros(ITERATED.control_shape))[1],
        sea * x,
    )
    assert_allclose(ITERATED.sqrt(*root(control)), expected, atol=1e-6)


def test_the_direct_and_iterative_solvers_agree():
    R = SharedOffset(CRUISE, variance=0.1, offset_variance=0.3)
    direct, iterated = (analyse(prior, H, DEPARTURES, R) for prior in (B, ITERATED))
    assert iterated.convergence.iterations > 1
    assert_allclose(iterated.increment, direct.increment, atol=1e-7)
    options = {"method": "clever", "background_variance": VARIANCE}
    fields = (
        error_field(x, H, DEPARTURES, R, **options).variance for x in (B, ITERATED)
    )
    assert_allclose(*fields, atol=1e-6)


def test_offsets_and_withheld_groups():
    R = SharedOffset(CRUISE, variance=0.1, offset_variance=0.3)
    result = analyse(B, H, DEPARTURES, R)
    used, factorised = np.asarray(result.status == Status.USED), B.factorised()
    BH = np.array([factorised.apply(H.transpose(row)) for row in np.eye(60)[used]])
    HBH = np.array([H.apply(column)[used] for column in BH])
    cruise, d = CRUISE[used], DEPARTURES[used]
    D = HBH + 0.1 * np.eye(used.sum()) + 0.3 * (cruise[:, None] == cruise)
    inverse = np.linalg.inv(D)
    assert_allclose(result.increment, np.tensordot(inverse @ d, BH, 1), atol=1e-9)
    reduction = np.einsum("ab,a...,b...->...", inverse, BH, BH)
    assert_allclose(
        result.error_variance(), factorised.diagonal() - reduction, atol=1e-7
    )
    assert_allclose(
        result.at(H).error_variance[used], np.diag(HBH - HBH @ inverse @ HBH)
    )
    expected = np.linalg.slogdet(2 * np.pi * D)[1] + d @ inverse @ d
    assert_allclose(result.log_likelihood(), -expected / 2)
    alone = result.cross_validation()
    assert_allclose(alone.residual[used], inverse @ d / np.diag(inverse))
    assert_allclose(alone.influence[used], np.diag(HBH @ inverse))

    together = result.cross_validation(CRUISE)
    left_out = cruise == 3
    gain = np.linalg.solve(D[~left_out][:, ~left_out], D[~left_out][:, left_out]).T
    assert_allclose(
        together.residual[used][left_out], d[left_out] - gain @ d[~left_out]
    )
    assert_allclose(
        together.variance[used][left_out],
        np.diag(D[left_out][:, left_out] - gain @ D[~left_out][:, left_out]),
    )


def test_the_gradient_through_multigrid():
    x = RNG.normal(size=GRID.shape) * GRID.mask

    def energy(scale, kind, **options):
        prior = kind(GRID, length=(scale * 4000, *LENGTH[1:]), **options)
        return jnp.where(GRID.mask, prior.apply(x), 0).sum()

    slope = jax.jit(jax.grad(lambda s: energy(s, MultigridDiva)))(1.0)
    ends = [energy(1 + step, Diva, edge="closed") for step in (-1e-4, 1e-4)]
    assert_allclose(slope, np.diff(ends).item() / 2e-4, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Diva(GRID, length=LENGTH, norm="hessian"), "one of 'laplacian'"),
        (lambda: Diva(GRID, length=4000.0 * np.ones(2)), "for each of|shape"),
        (lambda: Diva(GRID, length=4000.0), "km across"),
        (lambda: error_field(B, H, DEPARTURES, 1.0, method="hybrid"), "has 3 axes"),
        (lambda: Spectral(GRID, length=1.0), "1-D or 2-D grid"),
        (lambda: MultigridDiva(Grid.cartesian([0, 1]), length=1.0), "3-D grid"),
        (lambda: MultigridDiva(GRID, length=(1.0, 1.0, -1.0)), "must be positive"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
