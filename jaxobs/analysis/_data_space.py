"""The Diva analysis of a large volume, by conjugate gradients among the observations.

The same analysis on a coarse grid, where it can be factorised, is the preconditioner.
So the number of steps hardly depends on the fine grid.
"""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray

from jaxobs._jit import jit
from jaxobs._linalg import Convergence
from jaxobs.analysis._diva import Direct, direct
from jaxobs.analysis._observer import Points
from jaxobs.analysis._problem import Problem
from jaxobs.analysis._variational import Iterative, Stopping
from jaxobs.covariance import Diagonal, Diva, MultigridDiva
from jaxobs.covariance._observed import Observed
from jaxobs.geometry import Grid
from jaxobs.geometry._coarse import coarse_frame, thinned
from jaxobs.geometry._frame import Frame

_COARSE_NODES, _COARSE_LEVELS = 30_000, 20
_UNRESOLVED = 0.003  # The share of the variance that the coarse grid is taken to miss.
_INNER = 0.01  # The multigrid solves' tolerance, over that of the analysis.


class DataSpace(Iterative):
    """Solves (H B H' + R) w = d, and gives B H' w."""

    coarse: Direct

    @jit
    def solve(self, departures: Array) -> tuple[Array, Convergence]:
        B, H, R = self.problem.B, self.problem.H, self.problem.R

        def matrix(weights: Array) -> Array:
            return R._kept(H.apply(H.spread(B, R._kept(weights)))) + R.apply(weights)

        method = self._method(self.coarse.divided)
        weights, ended = method.solve_and_report(matrix, departures)
        return H.spread(B, weights), ended


def in_data_space(problem: Problem, stopping: Stopping) -> DataSpace:
    inner = jnp.asarray(max(_INNER * stopping.tolerance, 1e-13))
    B = eqx.tree_at(lambda B: B.tolerance, problem.B, inner)
    coarse = direct(_coarsened(lax.stop_gradient(problem)))
    return DataSpace(problem.replace(B=B), stopping, jnp.array(True), coarse)


@functools.lru_cache(maxsize=2)
def _coarse_grid(frame: Frame) -> tuple[Frame, list[NDArray]]:
    """A coarse node is sea if a fine one nearest to it is. Also gives those nearest."""
    vertical = math.ceil(frame.axes[2].size / _COARSE_LEVELS)
    stride = max(
        2, math.floor((frame.footprint.sum() / vertical / _COARSE_NODES) ** 0.5)
    )
    while True:
        kept = thinned(frame, (stride, stride, vertical))
        nearest = [
            np.abs(np.arange(axis.size)[:, None] - own).argmin(axis=1)
            for axis, own in zip(frame.axes, kept, strict=True)
        ][::-1]
        sea = np.zeros([own.size for own in reversed(kept)], bool)
        sites = np.nonzero(frame.footprint)
        sea[*(own[at] for own, at in zip(nearest, sites, strict=True))] = True
        if sea.sum() <= _COARSE_NODES:
            return coarse_frame(frame, kept, sea), nearest
        stride += 1


@jit
def _coarsened(problem: Problem) -> Problem:
    B, H, R = problem.B, problem.H, problem.R
    assert isinstance(B, MultigridDiva)
    assert isinstance(H, Points)
    frame, nearest = _coarse_grid(B.grid.frame)

    def total(field: Array) -> Array:
        sums = jnp.zeros(frame.footprint.shape, problem.departures.dtype)
        return sums.at[jnp.ix_(*nearest)].add(B._taken_or(field, 0))

    count = total(jnp.ones(()))
    *lengths, variance = (
        total(each) / jnp.maximum(count, 1) for each in (*B.length, B.variance)
    )
    lengths = [jnp.maximum(x, 0.1 * frame.widths(k)) for k, x in enumerate(lengths)]
    grid = Grid(count > 0, frame)
    seen = grid.interpolation(*_positions(H, B.grid.frame))
    noise = R.whole.diagonal() + _UNRESOLVED * H.apply(B._taken_or(B.variance, 0))
    return problem.replace(
        B=Diva(grid, length=lengths, variance=variance, edge="closed"),
        H=Points(H.status, grid.shape, seen.rows, frame),
        R=Observed(Diagonal(jnp.where(R.used, noise, 1)), R.used),
    )


def _positions(H: Points, frame: Frame) -> list[Array]:
    """The centre of each row's weights."""
    corner = jnp.unravel_index(H.rows.nodes[:, 0], frame.footprint.shape)[::-1]
    offsets, positions = np.array(H.rows.offsets)[:, ::-1], []
    for k, (axis, period) in enumerate(zip(frame.axes, frame.periods, strict=True)):
        gaps = np.diff(axis, append=axis[0] + frame.direction(k) * (period or 0))
        share = (H.rows.coefficients * offsets[None, :, k]).sum(axis=1)
        positions.append(
            jnp.asarray(axis)[corner[k]] + share * jnp.asarray(gaps)[corner[k]]
        )
    return positions
