"""The sparse solver alone, at sizes where a peer on the CPU would take too long.

This is the benchmark for a GPU. The check is that the selected inverse, which gives the
error variance, agrees with solves for single columns of the inverse.
"""

from functools import partial

import jax
import numpy as np

from experiments.benchmarks import direct, diva, volume
from experiments.benchmarks.timing import Row, checked, peak_bytes, timed
from jaxobs import analysis, covariance

_MILLION = 21.5  # Times the nodes of the 500 x 250 grid.


@jax.jit
def by_solves(B, H, departures, noise, sites):
    P = analysis.analyse(B, H, departures, noise).covariance

    def variance(site):
        unit = jax.numpy.zeros(B.grid.mask.size).at[site].set(1)
        return P.apply(unit.reshape(B.shape)).ravel()[site]

    return jax.vmap(variance)(sites)


def measured(work, build, *data):
    first, (_, variance) = timed(lambda: direct.with_error(build(), *data), 1)
    B, peak = build(), peak_bytes()
    warm = timed(partial(direct.with_error, B, *data), 3)[0]
    sea = np.flatnonzero(B.grid.mask)
    sites = sea[np.linspace(0, sea.size - 1, 5).astype(int)]
    difference = checked(np.ravel(variance)[sites], by_solves(B, *data, sites), 1e-6)
    work = f"{work}, {sea.size:,} sea nodes, with exact error"
    flops = direct.arithmetic(B.mesh.plan)
    return Row(work, first, warm, peak, difference=difference, flops=flops)


def surface(scale):
    grid = diva.mediterranean(scale)
    x, y, departures = diva.simulated(grid)
    build = partial(covariance.Diva, grid, length=diva.LENGTH, variance=diva.VARIANCE)
    return measured("Diva", build, grid.interpolation(x, y), departures, diva.NOISE)


def deep(nodes):
    grid, length, H, values = volume.problem(nodes)
    build = partial(covariance.Diva, grid, length=length, edge="closed")
    return measured("Diva in 3-D", build, H, values, volume.NOISE)


def cases(small):
    if small:
        return [partial(surface, 0.02)]
    return [partial(surface, _MILLION), partial(surface, 1), partial(deep, 46_000)]
