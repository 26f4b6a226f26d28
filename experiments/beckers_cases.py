"""The four test cases of Beckers et al. (2014).

The paper gives neither its domain nor its length for the three schematic ones. Here
they are a closed square 10 lengths wide, with a signal-to-noise ratio of 1.
"""

from typing import NamedTuple

import numpy as np

from experiments.benchmarks import diva
from jaxobs import analysis, covariance, geometry, io


class Case(NamedTuple):
    """The arguments of an analysis, in the order that `analyse` takes them."""

    B: covariance.Diva
    H: geometry.Interpolation
    departures: np.ndarray
    noise: float


def scattered(first, count):
    """Return points in the unit square, from the R2 low-discrepancy sequence."""
    index = np.arange(first, first + count)[:, None]
    return (0.5 + index * [0.7548776662466927, 0.5698402909980532]) % 1


POSITIONS = {
    "single": np.zeros((1, 2)),
    "line": np.c_[0.5 * np.arange(10), np.zeros(10)],
    "quadrant": 5 * scattered(1, 150),
}


def schematic(name, side=101):
    """Return the case of that name in `POSITIONS`, on a grid of `side` by `side`."""
    axis = np.linspace(-5, 5, side)
    grid = geometry.Grid.cartesian(axis, axis)
    positions = POSITIONS[name]
    B = covariance.Diva(grid, length=1.0, edge="closed")
    return Case(B, grid.interpolation(*positions.T), np.ones(len(positions)), 1.0)


def mediterranean(table):
    """Return the case of real salinities at 30 m, and the mean taken from them.

    Its parameters are the likeliest ones.
    """
    data = io.read_observations(table)
    grid = diva.mediterranean()
    B = covariance.Diva(grid, length=288.0, variance=0.132)
    H = grid.interpolation(data.lon.values, data.lat.values)
    salinity = data.salinity.values
    return Case(B, H, salinity - salinity.mean(), 0.0306), salinity.mean()


def open_plane_scores(name, noise=1.0, alphas=(0.3, 1, 3)):
    """Score each approximate method with no boundary and no interpolation.

    The scores are those of `error_scores`, against exact optimal interpolation.
    """
    axis = np.linspace(-5, 5, 101)
    data = POSITIONS[name]
    nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    counts = [round(100 * alpha**2) for alpha in alphas]
    points = np.concatenate([nodes, data, 10 * scattered(1001, max(counts)) - 5])
    B, shortened_B = (
        covariance.Kernel(points, length=1 / factor)
        for factor in (1, covariance.shortening_factor("diva"))
    )
    problem = B, len(nodes) + np.arange(len(data)), np.ones(len(data)), noise
    exact = analysis.analyse(*problem).error_variance()[: len(nodes)]
    methods = {"poor": {"method": "poor"}, "clever": {"method": "clever"}} | {
        f"alpha = {alpha}": {
            "method": "almost-exact",
            "points": len(nodes) + len(data) + np.arange(count),
            "gridding_noise": 1e-6,
        }
        for alpha, count in zip(alphas, counts, strict=True)
    }
    fields = (
        analysis.error_field(*problem, shortened=shortened_B, **o)
        for o in methods.values()
    )
    return {
        name: analysis.error_scores(field.variance[: len(nodes)], exact)
        for name, field in zip(methods, fields, strict=True)
    }
