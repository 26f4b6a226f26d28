"""Diva's covariance in three dimensions, applied without a factorisation.

In a volume, B = A⁻¹ S A⁻¹ S A⁻¹, where A is Helmholtz's operator and S is diagonal.
Multigrid solves with A. It holds fields on (level, column), for the columns that have
any sea.
"""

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
    """Diva's covariance for a volume that is too large to factorise.

    It is the same as `Diva(grid, length=, variance=, edge="closed")`. Applying it takes
    three multigrid solves, in memory that follows the number of nodes. It has no
    `diagonal`, so give `analysis.error_field` a `background_variance`.

    Args:
        grid: A 3-D grid whose last axis is not periodic.
        length: The correlation length, as for `Diva`: a number or a field, or one of
            either for each axis as (x, y, z). On a sphere it needs all three, with x
            and y in km and z in the units of the depths.
        variance: The variance in open water: a number or a field.
        tolerance: The factor by which each solve lowers its residual.
            `analysis.analyse` sets its own.

    Attributes:
        grid: The grid.
        length: A tuple with a number or a field for each axis, x first.
        variance: The variance in open water.

    Examples:
        `solve` needs no iteration, and `apply` undoes it.

        >>> import numpy as np
        >>> from jaxobs import covariance, geometry
        >>> grid = geometry.Grid.cartesian(range(5), range(4), range(3))
        >>> B = covariance.MultigridDiva(grid, length=(2.0, 2.0, 1.0))
        >>> field = np.ones(grid.shape)
        >>> np.allclose(B.apply(B.solve(field)), field)
        True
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
        self.grid = grid
        self.length = lengths_on(grid, length)
        self.variance = number_or_field("variance", variance, grid)
        self.grids, self.widths = _columns_and_widths(grid.frame)
        self.tolerance = jnp.asarray(tolerance)

    diagonal = Covariance.diagonal  # It offers none, unlike other gridded operators.

    @jit
    def apply(self, x: Float[ArrayLike, "*grid"]) -> Float[Array, "*grid"]:
        """Multiply by the covariance, with three multigrid solves.

        Args:
            x: An array of the operator's `shape`.

        Returns:
            The product, of the same shape.
        """
        operator, scale = self._operator()
        solve = self._solver(operator)

        def step(values: Array, factor: Array) -> tuple[Array, None]:
            return solve(factor * values), None

        factors = jnp.stack([jnp.ones_like(scale), scale, scale])
        # A loop compiles the solver once for the three solves.
        values, _ = lax.scan(step, self._in_columns(self._zero_on_land(x)), factors)
        return self._as_field(values)

    @jit
    def solve(self, x: Float[ArrayLike, "*grid"]) -> Float[Array, "*grid"]:
        """Multiply by the inverse, which is sparse and needs no iteration.

        Args:
            x: An array of the operator's `shape`.

        Returns:
            The solution, of the same shape.
        """
        operator, scale = self._operator()
        divisor = jnp.where(scale == 0, 1, scale)
        values = self._in_columns(self._zero_on_land(x))
        for _ in range(2):
            values = operator.apply(self.grids[0], values) / divisor
        return self._as_field(operator.apply(self.grids[0], values))

    @property
    def control_shape(self) -> tuple[int, ...]:
        return (4, *self.widths[0].shape)

    @jit
    def sqrt(self, control: Float[ArrayLike, "*control"]) -> Float[Array, "*grid"]:
        """Multiply by a square root, with two multigrid solves.

        Args:
            control: An array of shape `control_shape`.

        Returns:
            The product, of the operator's `shape`.
        """
        control = shaped("control", control, self.control_shape)
        operator, scale = self._operator()
        east, _, north, _ = self.grids[0].neighbours
        to_east, _, to_north, _ = operator.across
        # White noise in the cells and through their faces gives a forcing of covariance
        # A.
        in_cell = root_or_zero(operator.mass) * control[0]
        eastward = root_or_zero(to_east) * control[1]
        northward = root_or_zero(to_north) * control[2]
        downward = root_or_zero(operator.down) * control[3]
        forcing = in_cell - eastward - northward - downward + jnp.roll(downward, 1, 0)
        forcing = forcing.at[:, east].add(eastward).at[:, north].add(northward)
        solve = self._solver(operator)
        return self._as_field(solve(scale * solve(forcing)))

    def shortened(self) -> "MultigridDiva":
        factor = shortening_factor(in_odd_dimensions, 3)
        return eqx.tree_at(
            lambda B: B.length, self, tuple(x / factor for x in self.length)
        )

    def _sparse_operator(self) -> tuple[csr_array, NDArray]:
        """Return A as a SciPy matrix with a row for each sea node, and S's diagonal."""
        sea = np.asarray(self.grid.mask)
        columns = jax.device_get(self.grids[0])
        operator, scale = jax.device_get(self._operator())
        # Each node's row, on (level, column). Land has no conductance, so any will do.
        numbers = (sea.cumsum() - 1).clip(0).reshape(len(sea), -1)[:, columns.sites]
        beside = [numbers[:, neighbour] for neighbour in columns.neighbours]
        beside += [np.roll(numbers, -1, axis=0), np.roll(numbers, 1, axis=0)]
        faces = np.array(
            [*operator.across, operator.down, np.roll(operator.down, 1, 0)]
        )
        values = np.concatenate([-faces, [operator.mass + faces.sum(axis=0)]])
        row_indices = np.broadcast_to(numbers, values.shape).ravel()
        column_indices = np.ravel([*beside, numbers])
        size = int(sea.sum())
        matrix = csr_array(
            (values.ravel(), (row_indices, column_indices)), (size, size)
        )
        matrix.eliminate_zeros()
        return matrix, np.bincount(numbers.ravel(), np.ravel(scale), size)

    def _checks(self) -> Checks:
        lengths = [
            is_positive(self._filled_on_land(length, 1)) for length in self.length
        ]
        return {
            "`length` must be positive and finite at every sea node.": (
                jnp.stack(lengths).all()
            ),
            "`variance` must be positive and finite at every sea node.": is_positive(
                self._filled_on_land(self.variance, 1)
            ),
        }

    def _open_water_variance(self) -> Array:
        return self.variance

    def _open_water_correlation(self) -> Correlation:
        return in_odd_dimensions

    def _in_columns(self, field: Array) -> Array:
        """Return a number or a field on (level, column)."""
        field = jnp.broadcast_to(field, self.shape)
        return field.reshape(len(field), -1)[:, self.grids[0].sites]

    def _as_field(self, values: Array) -> Array:
        """Return values on (level, column) as a field, which is NaN if B is invalid."""
        flat = jnp.zeros((len(values), math.prod(self.shape[1:])), values.dtype)
        field = flat.at[:, self.grids[0].sites].set(values).reshape(self.shape)
        return self._nan_on_land(field * jnp.where(self.is_valid(), 1, jnp.nan))

    @jit
    def _operator(self) -> tuple[Helmholtz, Array]:
        """Return A and the diagonal of S. The faces are as in `Norm.laplacian`."""
        sea = self._in_columns(self.grid.mask)

        def at_sea(parameter: Array) -> Array:
            return jnp.where(sea, self._in_columns(parameter), 1)

        lengths, density = scales(
            [at_sea(length) for length in self.length], at_sea(self.variance)
        )

        def conductance(
            axis: int, beside: Callable[[Array], Array], has_face: Array
        ) -> Array:
            """Return the conductance towards the neighbours that `beside` reads."""
            metric = [(1 / width + beside(1 / width)) / 2 for width in self.widths]
            diffusivity = (lengths[axis] ** 2 + beside(lengths[axis] ** 2)) / 2
            flux = diffusivity * metric[axis] ** 2 / math.prod(metric)
            return jnp.where(sea & beside(sea) & has_face, flux, 0)

        column = jnp.arange(sea.shape[1])
        across = []
        for axis, neighbour in zip((0, 0, 1, 1), self.grids[0].neighbours, strict=True):
            beside = functools.partial(_read_columns, neighbour)
            across.append(conductance(axis, beside, (neighbour != column)[None]))
        above_last = jnp.arange(len(sea))[:, None] < len(sea) - 1
        down = conductance(2, lambda x: jnp.roll(x, -1, 0), above_last)
        mass = sea * math.prod(self.widths)
        return Helmholtz(mass, tuple(across), down), mass * lax.rsqrt(density)

    def _solver(self, operator: Helmholtz) -> Callable[[Array], Array]:
        return multigrid(self.grids, operator, lax.stop_gradient(self.tolerance))


@functools.lru_cache(maxsize=2)
def _columns_and_widths(frame: Frame) -> tuple[list[Columns], tuple[Array, ...]]:
    """Return the columns of every grid, and the finest one's widths along each axis."""
    columns = np.asarray(frame.footprint.any(axis=0))
    grids = coarsenings(columns, [period is not None for period in frame.periods[:2]])
    row, column = np.unravel_index(np.asarray(grids[0].sites), columns.shape)
    widths = tuple(frame.widths(axis)[:, row, column] for axis in range(3))
    with jax.ensure_compile_time_eval():
        return grids, jax.device_put(widths)


def _read_columns(columns: Array, values: Array) -> Array:
    return values[:, columns]
