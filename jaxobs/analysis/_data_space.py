"""The Diva analysis of a large volume, by iterating among the observations.

The same analysis on a coarse grid, where it can be factorised, is the preconditioner.
So the number of steps grows only slowly with the fine grid. What it misses most is the
large variance in small pits of the sea floor.
"""

import functools
import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray

from jaxobs._jit import jit
from jaxobs._linalg import Convergence, Rows, conjugate_residuals, implicit_root
from jaxobs.analysis._diva import Direct, direct_solver
from jaxobs.analysis._observer import Points
from jaxobs.analysis._problem import Problem
from jaxobs.analysis._variational import Iterative, Stopping
from jaxobs.covariance import Covariance, Diagonal, Diva, MultigridDiva
from jaxobs.covariance._observed import Observed
from jaxobs.geometry import Grid
from jaxobs.geometry._coarse import coarse_frame, thinned
from jaxobs.geometry._frame import Frame

# The coarse grid has at most so many sea nodes and so many levels.
_COARSE_NODES = 30_000
_COARSE_LEVELS = 20
_UNRESOLVED = 0.02  # The share of the variance that the coarse grid is taken to miss.
_INNER_RATIO = 0.1  # The multigrid solves' first tolerance, over the analysis's.
_ROUGHEST = 1e-3  # That tolerance loosens as the residual falls, as far as this.


class DataSpace(Iterative):
    """The solver for a `MultigridDiva`. It solves (H B H' + R) w = d for B H' w."""

    coarse: Direct

    @jit
    def solve(self, departures: Array) -> tuple[Array, Convergence]:
        """Iterate on w, with products that grow rougher as the residual falls."""
        B, H, R = self.problem.B, self.problem.H, self.problem.R

        def matrix(weights: Array, B: Covariance = B) -> Array:
            return R._zero_if_unused(
                H.apply(H.spread(B, R._zero_if_unused(weights)))
            ) + R.apply(weights)

        def rough_product(weights: Array, fallen: Array) -> Array:
            tolerance = jnp.minimum(_inner_tolerance(self.stopping) * fallen, _ROUGHEST)
            return matrix(weights, _with_tolerance(B, tolerance))

        method = self._conjugate_gradients(self.coarse.solve_departures)
        weights, convergence = implicit_root(
            lambda weights: matrix(weights) - departures,
            jnp.zeros_like(departures),
            lambda: conjugate_residuals(rough_product, departures, method),
            method,
        )
        return H.spread(B, weights), convergence


def data_space_solver(problem: Problem, stopping: Stopping) -> DataSpace:
    """Factorise the problem on a coarse grid, and return the solver that it guides."""
    B = _with_tolerance(problem.B, jnp.asarray(_inner_tolerance(stopping)))
    coarse = direct_solver(_coarse_problem(lax.stop_gradient(problem)))
    return DataSpace(problem.replace(B=B), stopping, jnp.array(True), coarse)


def _inner_tolerance(stopping: Stopping) -> float:
    return max(_INNER_RATIO * stopping.tolerance, 1e-13)


def _with_tolerance(B: Covariance, tolerance: Array) -> Covariance:
    return eqx.tree_at(lambda B: B.tolerance, B, tolerance)


class _CoarseGrid(NamedTuple):
    """A coarse grid, and how its axes map to the fine grid's. They run as (z, y, x)."""

    frame: Frame
    kept: list[NDArray]  # The fine index of each coarse node.
    nearest: list[NDArray]  # The coarse index that is nearest to each fine node.


@functools.lru_cache(maxsize=2)
def _coarse_grid(frame: Frame) -> _CoarseGrid:
    """Thin a grid until it is small enough to factorise.

    A coarse node is sea if any of the fine nodes nearest to it is.
    """
    vertical_stride = math.ceil(frame.axes[2].size / _COARSE_LEVELS)
    excess = frame.footprint.sum() / vertical_stride / _COARSE_NODES
    stride = max(2, math.floor(excess**0.5))
    fine_sea = np.nonzero(frame.footprint)
    while True:
        kept = thinned(frame, (stride, stride, vertical_stride))[::-1]
        nearest = [
            np.abs(np.arange(size)[:, None] - indices).argmin(axis=1)
            for size, indices in zip(frame.footprint.shape, kept, strict=True)
        ]
        coarse_sea = tuple(
            to_coarse[fine] for to_coarse, fine in zip(nearest, fine_sea, strict=True)
        )
        sea = np.zeros([indices.size for indices in kept], bool)
        sea[coarse_sea] = True
        if sea.sum() <= _COARSE_NODES:
            return _CoarseGrid(coarse_frame(frame, kept[::-1], sea), kept, nearest)
        stride += 1


@jit
def _coarse_problem(problem: Problem) -> Problem:
    """Return the problem on the coarse grid, with a `Diva` and independent noise."""
    B, H, R = problem.B, problem.H, problem.R
    assert isinstance(B, MultigridDiva)
    assert isinstance(H, Points)
    frame, kept, nearest = _coarse_grid(B.grid.frame)

    def total(field: Array) -> Array:
        sums = jnp.zeros(frame.footprint.shape, problem.departures.dtype)
        return sums.at[jnp.ix_(*nearest)].add(B._filled_on_land(field, 0))

    count = total(jnp.ones(()))

    def mean(field: Array) -> Array:
        return total(field) / jnp.maximum(count, 1)

    # `Diva` refuses a length that is far below the size of a cell.
    lengths = [
        jnp.maximum(mean(length), 0.1 * frame.widths(axis))
        for axis, length in enumerate(B.length)
    ]
    variance = mean(B.variance)
    grid = Grid(count > 0, frame)
    rows = _through_fine_nodes(H.rows, B.grid.frame, kept, grid.mask)
    noise = R.whole.diagonal() + _UNRESOLVED * H.apply(B._filled_on_land(B.variance, 0))
    return problem.replace(
        B=Diva(grid, length=lengths, variance=variance, edge="closed"),
        H=Points(H.status, grid.shape, rows, frame),
        R=Observed(Diagonal(jnp.where(R.used, noise, 1)), R.used),
    )


def _through_fine_nodes(H: Rows, frame: Frame, kept: list[NDArray], sea: Array) -> Rows:
    """Return the operator that interpolates to the fine grid, and then applies H.

    Interpolating straight to the observations would not do: near the bottom it would
    use levels that the fine grid lacks there. `frame` is the fine grid's, and `sea` is
    the coarse grid's mask.
    """
    shape = frame.footprint.shape
    offsets = np.array(H.offsets)
    corners = tuple(itertools.product((0, 1), repeat=3))
    first_corner = jnp.unravel_index(H.nodes[:, 0], shape)
    # The coarse sites, on (obs, corner), and their weights, on (obs, fine node,
    # corner), are built up axis by axis.
    sites, weights = 0, 1
    for axis, period in enumerate(reversed(frame.periods)):
        size = kept[axis].size
        ends = jnp.asarray(np.append(kept[axis], shape[axis]) if period else kept[axis])
        cell = jnp.searchsorted(ends, first_corner[axis], side="right") - 1
        cell = cell.clip(max=ends.size - 2)
        into_cell = (first_corner[axis] - ends[cell])[:, None] + offsets[None, :, axis]
        fraction = (into_cell / jnp.diff(ends)[cell][:, None])[..., None]
        is_far = np.array(corners)[None, :, axis]
        sites = sites * size + (cell[:, None] + is_far) % size
        weights *= jnp.where(is_far[None], fraction, 1 - fraction)
    weights = jnp.where(sea.ravel()[sites][:, None], weights, 0)
    total = weights.sum(axis=2)
    shares = H.coefficients / jnp.where(total > 0, total, 1)
    coefficients = (shares[..., None] * weights).sum(axis=1)
    return Rows(jnp.asarray(sites, H.nodes.dtype), coefficients, corners)
