"""The three-dimensional analysis of the Mediterranean, on ETOPO5's bathymetry.

The 15,000 bottles are simulated, in 1,500 casts. The direct solver gives the exact
error. With multigrid it is estimated from overlapping tiles and a few draws.
"""

from functools import partial

import jax
import numpy as np

from experiments.benchmarks import direct
from experiments.benchmarks.timing import Row, checked, peak_bytes, timed
from jaxobs import analysis, covariance, geometry
from jaxobs._data import sea_depth, sea_depth_at
from jaxobs._linalg import Helmholtz
from jaxobs.analysis import _tiles

NOISE, TOLERANCE = 0.1, 1e-6


def problem(nodes):
    """Return a grid, its lengths, H and the data, for about that many sea nodes.

    The grid is refined alike along all three axes.
    """
    scale = (nodes / 1.05e6) ** (1 / 3)
    lon = np.linspace(-5.5, 36.5, round(500 * scale))
    lat = np.linspace(30, 46, round(250 * scale))
    depth = 2500 * np.linspace(0, 1, round(32 * scale)) ** 2
    sea = sea_depth(lon, lat) > depth[:, None, None]
    grid = geometry.Grid.spherical(lon, lat, depth, mask=sea)
    rng = np.random.default_rng(0)
    x, y = rng.uniform([-5, 31], [36, 45], (20_000, 2)).T
    x, y = (position[sea_depth_at(x, y) > 100][:1500].repeat(10) for position in (x, y))
    z = np.minimum(sea_depth_at(x, y), 2500) * rng.random(x.size) ** 2
    length = 100.0, 100.0, np.broadcast_to(50 + depth[:, None, None] / 4, sea.shape)
    values = np.sin(x / 2 + y / 3 + z / 300) + rng.normal(0, NOISE**0.5, x.size)
    return grid, length, grid.interpolation(x, y, z), values


def factorised(nodes, repeats):
    grid, length, H, values = problem(nodes)

    def build():
        return covariance.Diva(grid, length=length, edge="closed"), H

    return direct.beside_peer("Diva in 3-D", build, values, NOISE, repeats)


def iterated(nodes, compared):
    """Time the multigrid solver.

    If `compared`, it is checked against the direct solver, and otherwise by its
    residual.
    """
    grid, length, H, values = problem(nodes)
    B = covariance.MultigridDiva(grid, length=length)
    steps = []
    plain = Helmholtz.apply
    sea = np.asarray(grid.mask)

    def counted(self, columns, x):
        jax.debug.callback(lambda _: steps.append(1), x[0, 0])
        return plain(self, columns, x)

    Helmholtz.apply = counted
    tool = partial(analysis.analyse, tolerance=TOLERANCE)
    first, result = timed(lambda: tool(B, H, values, NOISE), 1)
    # An inner step applies the stencil once, and its cycle applies four halves.
    stencils = 3 * len(steps)
    convergence = result.convergence
    increment = np.asarray(result.increment)[sea]
    result = None
    Helmholtz.apply = plain
    row = Row(
        f"Diva in 3-D, {sea.sum():,} sea nodes, by multigrid",
        first,
        None,
        peak_bytes(),
        # A stencil reads x and four coefficients, and writes one; two in three are f32.
        traffic=stencils * sea.sum() * 6 * 16 / 3,
        note=f"{convergence.iterations} steps and {stencils:,} stencils leave "
        f"{convergence.residual:.0e}",
    )
    if not compared:
        return row
    estimate = partial(_tiles.error_variance, B, H, values, NOISE, jax.random.key(0))
    seconds, sampled = timed(partial(estimate, lambda _: None), 1)
    peak = peak_bytes()
    B = covariance.Diva(grid, length=length, edge="closed")
    theirs, (expected, exact) = timed(
        partial(direct.with_error, B, H, values, NOISE), 1
    )
    misses = np.abs(np.sqrt(sampled.variance / exact)[sea] - 1)
    if (share := np.mean(misses < 0.15)) < 0.95:
        raise RuntimeError(f"The error is within 15% at only {share:.1%} of the nodes.")
    peer = {"peer": "our direct solver, with exact error", "theirs": theirs}
    difference = checked(increment, np.asarray(expected)[sea], 1e-3)
    note = (
        f"{sampled.draws} draws; within 15% at {share:.2%} of the nodes, and within "
        f"{np.quantile(misses, 0.95):.1%} at 95%; the peer takes "
        f"{peak_bytes() / 1e9:.1f} GB"
    )
    return [
        row._replace(difference=difference, **peer),
        Row("its error's standard deviation", seconds, None, peak, note=note, **peer),
    ]


def cases(small):
    if small:
        return [partial(factorised, 2000, 1), partial(iterated, 2000, True)]
    return [
        partial(factorised, 46_000, 3),
        partial(iterated, 2e5, True),
        partial(iterated, 1e6, False),
    ]
