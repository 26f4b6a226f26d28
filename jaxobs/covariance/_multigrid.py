"""Diva's covariance in three dimensions, applied without a factorisation."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray
from scipy.sparse import csr_array

from jaxobs._checks import shaped
from jaxobs._jit import jit
from jaxobs._linalg import (
    Columns,
    Helmholtz,
    coarsenings,
    multigrid,
    root_or_zero,
)
from jaxobs.covariance._correlation import Correlation, shortening_factor
from jaxobs.covariance._diva import in_odd_dimensions, lengths_on, number_or_field
from jaxobs.covariance._gridded import Gridded, PerAxis
from jaxobs.covariance._norms import scales
from jaxobs.covariance._operator import Checks, Covariance, is_positive
from jaxobs.geometry import Grid
from jaxobs.geometry._frame import Frame


class MultigridDiva(Gridded):
    """`Diva(grid, length=, variance=, edge="closed")`, for a volume of any size.

    Applying it takes three multigrid solves, in memory that follows the number of
    nodes. It has no `diagonal`, so give `error_field` a `background_variance`.

    Args:
        grid: A 3-D grid.
        length, variance: As for `Diva`.
        tolerance: Of each solve. `analyse` sets its own.
    """

    grids: list[Columns] = eqx.field(repr=False)
    widths: tuple[Array, ...] = eqx.field(repr=False)  # On (level, column).
    tolerance: Array = eqx.field(repr=False)

    def __init__(
        self,
        grid: Grid,
        *,
        length: PerAxis,
        variance: ArrayLike = 1.0,
        tolerance: float = 1e-11,
    ) -> None:
        if len(grid.shape) != 3 or grid.frame.periods[2] is not None:
            raise ValueError(
                "`MultigridDiva` needs a 3-D grid, whose last axis is not periodic. "
                "Use `Diva`."
            )
        self.grid, self.length = grid, lengths_on(grid, length)
        self.variance = number_or_field("variance", variance, grid)
        self.grids, self.widths = _structure(grid.frame)
        self.tolerance = jnp.asarray(tolerance)

    diagonal = Covariance.diagonal

    @jit
    def apply(self, x: Float[ArrayLike, "*grid"]) -> Float[Array, "*grid"]:
        operator, scale = self._operator()
        solve = self._solver(operator)

        def step(values: Array, factor: Array) -> tuple[Array, None]:
            return solve(factor * values), None

        factors = jnp.stack([jnp.ones_like(scale), scale, scale])
        return self._field(lax.scan(step, self._columns(self._taken(x)), factors)[0])

    @jit
    def solve(self, x: Float[ArrayLike, "*grid"]) -> Float[Array, "*grid"]:
        (operator, scale), values = self._operator(), self._columns(self._taken(x))
        for _ in range(2):
            values = operator.apply(self.grids[0], values) / jnp.where(scale, scale, 1)
        return self._field(operator.apply(self.grids[0], values))

    @property
    def control_shape(self) -> tuple[int, ...]:
        return (4, *self.widths[0].shape)

    @jit
    def sqrt(self, control: Float[ArrayLike, "*control"]) -> Float[Array, "*grid"]:
        # White noise on the nodes and the faces gives a field whose covariance is A.
        control = shaped("control", control, self.control_shape)
        (operator, scale), (east, _, north, _) = (
            self._operator(),
            self.grids[0].neighbours,
        )
        weights = operator.mass, *operator.across[::2], operator.down
        own, x, y, z = (
            root_or_zero(w) * c for w, c in zip(weights, control, strict=True)
        )
        forcing = (own - x - y - z + jnp.roll(z, 1, 0)).at[:, east].add(x)
        solve = self._solver(operator)
        return self._field(solve(scale * solve(forcing.at[:, north].add(y))))

    def shortened(self) -> "MultigridDiva":
        factor = shortening_factor(in_odd_dimensions, 3)
        return eqx.tree_at(
            lambda B: B.length, self, tuple(x / factor for x in self.length)
        )

    def _sparse_operator(self) -> tuple[csr_array, NDArray]:
        """Return `_operator`'s A and S on the host, with a row for each sea node."""
        sea, columns = np.asarray(self.grid.mask), jax.device_get(self.grids[0])
        operator, scale = jax.device_get(self._operator())
        # Each node's row, on (level, column). Land has no conductance, so any will do.
        numbers = (sea.cumsum() - 1).clip(0).reshape(len(sea), -1)[:, columns.sites]
        beside = [numbers[:, neighbour] for neighbour in columns.neighbours]
        beside += [np.roll(numbers, -1, axis=0), np.roll(numbers, 1, axis=0)]
        faces = np.array(
            [*operator.across, operator.down, np.roll(operator.down, 1, 0)]
        )
        values = np.concatenate([-faces, [operator.mass + faces.sum(axis=0)]])
        cells = np.broadcast_to(numbers, values.shape), np.array([*beside, numbers])
        size = int(sea.sum())
        matrix = csr_array((values.ravel(), [x.ravel() for x in cells]), (size, size))
        matrix.eliminate_zeros()
        return matrix, np.bincount(numbers.ravel(), np.ravel(scale), size)

    def _checks(self) -> Checks:
        lengths = [is_positive(self._taken_or(each, 1)) for each in self.length]
        return {
            "`length` must be positive and finite at every sea node.": (
                jnp.stack(lengths).all()
            ),
            "`variance` must be positive and finite at every sea node.": is_positive(
                self._taken_or(self.variance, 1)
            ),
        }

    def _open_water_variance(self) -> Array:
        return self.variance

    def _open_water_correlation(self) -> Correlation:
        return in_odd_dimensions

    def _columns(self, field: Array) -> Array:
        field = jnp.broadcast_to(field, self.shape)
        return field.reshape(len(field), -1)[:, self.grids[0].sites]

    def _field(self, values: Array) -> Array:
        flat = jnp.zeros((len(values), math.prod(self.shape[1:])), values.dtype)
        field = flat.at[:, self.grids[0].sites].set(values).reshape(self.shape)
        return self._given(field * jnp.where(self.is_valid(), 1, jnp.nan))

    @jit
    def _operator(self) -> tuple[Helmholtz, Array]:
        """A and S, where B = A^-1 S A^-1 S A^-1. Faces are as in `Norm.laplacian`."""
        sea = self._columns(self.grid.mask)
        *given, variance = (
            jnp.where(sea, self._columns(each), 1)
            for each in (*self.length, self.variance)
        )
        lengths, density = scales(given, variance)

        def conductance(
            axis: int, beside: Callable[[Array], Array], real: Array
        ) -> Array:
            metric = [(1 / w + beside(1 / w)) / 2 for w in self.widths]
            diffusivity = (lengths[axis] ** 2 + beside(lengths[axis] ** 2)) / 2
            flux = diffusivity * metric[axis] ** 2 / math.prod(metric)
            return jnp.where(sea & beside(sea) & real, flux, 0)

        own = jnp.arange(sea.shape[1])
        across = tuple(
            conductance(k // 2, lambda x, at=at: x[:, at], (at != own)[None])
            for k, at in enumerate(self.grids[0].neighbours)
        )
        above_last = jnp.arange(len(sea))[:, None] < len(sea) - 1
        down = conductance(2, lambda x: jnp.roll(x, -1, 0), above_last)
        mass = sea * math.prod(self.widths)
        return Helmholtz(mass, across, down), mass * lax.rsqrt(density)

    def _solver(self, operator: Helmholtz) -> Callable[[Array], Array]:
        return multigrid(self.grids, operator, lax.stop_gradient(self.tolerance))


@functools.lru_cache(maxsize=2)
def _structure(frame: Frame) -> tuple[list[Columns], tuple[Array, ...]]:
    columns = np.asarray(frame.footprint.any(axis=0))
    grids = coarsenings(columns, [period is not None for period in frame.periods[:2]])
    row, column = np.unravel_index(np.asarray(grids[0].sites), columns.shape)
    widths = tuple(frame.widths(axis)[:, row, column] for axis in range(3))
    with jax.ensure_compile_time_eval():
        return grids, jax.device_put(widths)
