"""The Diva analysis of a large volume, by iterating among the observations.

The same analysis on a coarse grid, where it can be factorised, is the preconditioner.
So the number of steps grows only slowly with the fine grid. What it misses most is the
large variance in small pits of the sea floor.
"""

import functools
import itertools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray

from jaxobs._jit import jit
from jaxobs._linalg import Convergence, Rows, conjugate_residuals, implicit_root
from jaxobs.analysis._diva import Direct, direct
from jaxobs.analysis._observer import Points
from jaxobs.analysis._problem import Problem
from jaxobs.analysis._variational import Iterative, Stopping
from jaxobs.covariance import Covariance, Diagonal, Diva, MultigridDiva
from jaxobs.covariance._observed import Observed
from jaxobs.geometry import Grid
from jaxobs.geometry._coarse import coarse_frame, thinned
from jaxobs.geometry._frame import Frame

_COARSE_NODES, _COARSE_LEVELS = 30_000, 20
_UNRESOLVED = 0.02  # The share of the variance that the coarse grid is taken to miss.
_INNER = 0.1  # The multigrid solves' first tolerance, over that of the analysis.
_ROUGHEST = 1e-3


class DataSpace(Iterative):
    """Solves (H B H' + R) w = d, and gives B H' w."""

    coarse: Direct

    @jit
    def solve(self, departures: Array) -> tuple[Array, Convergence]:
        B, H, R = self.problem.B, self.problem.H, self.problem.R

        def matrix(weights: Array, B: Covariance = B) -> Array:
            return R._kept(H.apply(H.spread(B, R._kept(weights)))) + R.apply(weights)

        def rough(weights: Array, fallen: Array) -> Array:
            tolerance = jnp.minimum(_inner(self.stopping) * fallen, _ROUGHEST)
            return matrix(weights, _with_tolerance(B, tolerance))

        method = self._method(self.coarse.divided)
        weights, ended = implicit_root(
            lambda weights: matrix(weights) - departures,
            jnp.zeros_like(departures),
            lambda: conjugate_residuals(rough, departures, method),
            method,
        )
        return H.spread(B, weights), ended


def in_data_space(problem: Problem, stopping: Stopping) -> DataSpace:
    B = _with_tolerance(problem.B, jnp.asarray(_inner(stopping)))
    coarse = direct(_coarsened(lax.stop_gradient(problem)))
    return DataSpace(problem.replace(B=B), stopping, jnp.array(True), coarse)


def _inner(stopping: Stopping) -> float:
    return max(_INNER * stopping.tolerance, 1e-13)


def _with_tolerance(B: Covariance, tolerance: Array) -> Covariance:
    return eqx.tree_at(lambda B: B.tolerance, B, tolerance)


@functools.lru_cache(maxsize=2)
def _coarse_grid(frame: Frame) -> tuple[Frame, list[NDArray], list[NDArray]]:
    """With the fine nodes that it keeps, and the coarse one nearest to each fine one.

    A coarse node is sea if a fine one nearest to it is.
    """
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
            return coarse_frame(frame, kept, sea), kept[::-1], nearest
        stride += 1


@jit
def _coarsened(problem: Problem) -> Problem:
    B, H, R = problem.B, problem.H, problem.R
    assert isinstance(B, MultigridDiva)
    assert isinstance(H, Points)
    frame, kept, nearest = _coarse_grid(B.grid.frame)

    def total(field: Array) -> Array:
        sums = jnp.zeros(frame.footprint.shape, problem.departures.dtype)
        return sums.at[jnp.ix_(*nearest)].add(B._taken_or(field, 0))

    count = total(jnp.ones(()))
    *lengths, variance = (
        total(each) / jnp.maximum(count, 1) for each in (*B.length, B.variance)
    )
    lengths = [jnp.maximum(x, 0.1 * frame.widths(k)) for k, x in enumerate(lengths)]
    grid = Grid(count > 0, frame)
    rows = _through_fine_nodes(H.rows, B.grid.frame, kept, grid.mask)
    noise = R.whole.diagonal() + _UNRESOLVED * H.apply(B._taken_or(B.variance, 0))
    return problem.replace(
        B=Diva(grid, length=lengths, variance=variance, edge="closed"),
        H=Points(H.status, grid.shape, rows, frame),
        R=Observed(Diagonal(jnp.where(R.used, noise, 1)), R.used),
    )


def _through_fine_nodes(H: Rows, frame: Frame, kept: list[NDArray], sea: Array) -> Rows:
    """H, after interpolation from the coarse grid to the fine.

    Interpolating straight to the observations would not do: near the bottom it would
    use levels that the fine grid lacks there.
    """
    shape, offsets = frame.footprint.shape, np.array(H.offsets)
    corners = tuple(itertools.product((0, 1), repeat=3))
    first = jnp.unravel_index(H.nodes[:, 0], shape)
    sites, weights = 0, 1  # On (obs, corner), and on (obs, fine node, corner).
    for k, (size, period) in enumerate(zip(shape, frame.periods[::-1], strict=True)):
        ends = jnp.asarray(np.append(kept[k], size) if period else kept[k])
        cell = (jnp.searchsorted(ends, first[k], side="right") - 1).clip(
            max=ends.size - 2
        )
        along = (first[k] - ends[cell])[:, None] + offsets[None, :, k]
        share = (along / jnp.diff(ends)[cell][:, None])[..., None]
        far = np.array(corners)[None, :, k]
        sites = sites * kept[k].size + (cell[:, None] + far) % kept[k].size
        weights *= jnp.where(far[None], share, 1 - share)
    weights = jnp.where(sea.ravel()[sites][:, None], weights, 0)
    total = weights.sum(axis=2)
    shares = H.coefficients / jnp.where(total > 0, total, 1)
    coefficients = (shares[..., None] * weights).sum(axis=1)
    return Rows(jnp.asarray(sites, H.nodes.dtype), coefficients, corners)
