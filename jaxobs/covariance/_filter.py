"""A covariance made by recursive filters."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxobs._linalg import sum_over, unit_vector
from jaxobs.covariance._correlation import (
    MAX_ORDER,
    Correlation,
    correlation,
    shortening_factor,
)
from jaxobs.covariance._gridded import Gridded, PerAxis
from jaxobs.covariance._operator import FromRoot
from jaxobs.geometry import Grid

_MAX_PASSES = (2 * MAX_ORDER + 1) // 4


class RecursiveFilter(Gridded, FromRoot):
    """A near-Gaussian covariance, at a cost that does not depend on its length.

    The square root smooths along each axis in turn with a first-order filter, forwards
    and backwards, and is rescaled so that the variance is exact. Correlations cross
    land, and lengthen within a length or two of an edge.

    Along an axis the correlation is the Matérn function of order 2 `passes` - 1/2,
    which tends to the Gaussian. `shortened` divides the length by that function's
    `shortening_factor`.

    Args:
        grid: Any grid of one or two straight axes.
        length: The correlation's root mean square width along an axis, which is L in
            exp(-r² / 2L²). It is one number, or one for each axis as (x, y), in the
            grid's units (km on a sphere).
        variance: A number or a field.
        passes: The number of filters along each axis, from 1 to 7.

    Attributes:
        grid: The grid.
        length: A tuple with a number for each axis, x first.
        variance: The variance.

    Examples:
        At one length the correlation is a little below the Gaussian's 0.61.

        >>> import numpy as np
        >>> from jaxobs import covariance, geometry
        >>> grid = geometry.Grid.cartesian(range(100))
        >>> B = covariance.RecursiveFilter(grid, length=5.0)
        >>> print(f"{B.apply(np.eye(100)[50])[55]:.2f}")
        0.53
    """

    scale: Float[Array, "*grid"] = eqx.field(repr=False)
    passes: int = eqx.field(static=True)

    def __init__(
        self, grid: Grid, *, length: PerAxis, variance: ArrayLike = 1.0, passes: int = 3
    ) -> None:
        if passes not in range(1, _MAX_PASSES + 1):
            raise ValueError(f"`passes` must be from 1 to {_MAX_PASSES}, got {passes}.")
        self._set_scales(grid, length, variance)
        self.passes = passes
        self.scale = _normalisation(grid, self.length, passes)

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.shape

    def shortened(self) -> "RecursiveFilter":
        factor = shortening_factor(self._matern_along_axis(), 1)
        length = [length / factor for length in self.length]
        return RecursiveFilter(
            self.grid, length=length, variance=self.variance, passes=self.passes
        )

    def _matern_along_axis(self) -> Correlation:
        return correlation("matern", order=2 * self.passes - 0.5)

    def _open_water_correlation(self) -> Correlation:
        return lambda r: self._matern_along_axis()(
            2 * math.sqrt(self.passes) * jnp.asarray(r)
        )

    def _root(self, control: Array) -> Array:
        # With y first, rows may differ in their metric and the variance still factors.
        for axis in reversed(range(control.ndim)):
            line = _LineFilter(self.grid, axis, self.length[axis], self.passes)
            lines = jnp.moveaxis(control, -1 - axis, 0)
            smooth = line.smooth(lines.reshape(len(lines), -1)).reshape(lines.shape)
            control = jnp.moveaxis(smooth, 0, -1 - axis)
        return self._std() * self.scale * control


class _LineFilter(eqx.Module):
    """The filter along one axis.

    Its coefficients are for one line if all the lines are alike, and otherwise for each
    line, as for the parallels of a sphere.
    """

    decay: Float[Array, "node line"]  # The factor from each node to the next.
    weight: Float[Array, "node line"]  # Each cell's width, over the line's mean.
    periodic: bool = eqx.field(static=True)
    passes: int = eqx.field(static=True)

    def __init__(self, grid: Grid, axis: int, length: Array, passes: int) -> None:
        frame = grid.frame
        if frame.curved:
            raise ValueError("A recursive filter needs a grid with straight axes.")

        def by_line(values: np.ndarray) -> np.ndarray:
            lines = np.moveaxis(values, -1 - axis, 0).reshape(frame.axes[axis].size, -1)
            return lines if frame.spherical and axis == 0 else lines[:, :1]

        # This decay gives the right second moment however coarse the cells.
        cells = by_line(frame.steps(axis)) * math.sqrt(passes) / length
        self.periodic = frame.periods[axis] is not None
        self.decay = jnp.exp(-2 * jnp.arcsinh(jnp.maximum(cells, 1e-4)))
        widths = by_line(frame.widths(axis))
        self.weight = jnp.asarray(widths / widths.mean(axis=0), self.decay.dtype)
        self.passes = passes

    def smooth(self, x: Float[Array, "node line"]) -> Float[Array, "node line"]:
        """Filter every line forwards and backwards, `passes` times over."""
        gain = ((1 - self.decay) / (1 + self.decay)).mean(axis=0, keepdims=True)

        def one_pass(_: int, x: Array) -> Array:
            x *= gain * self.weight
            forwards = self._sweep(jnp.roll(self.decay, 1, axis=0), x, reverse=False)
            return forwards + self._sweep(self.decay, x, reverse=True) - x

        return lax.fori_loop(0, self.passes, one_pass, x / jnp.sqrt(self.weight))

    def variances(self) -> Float[Array, "node line"]:
        """Return the variances that `smooth` gives to white noise."""
        size = len(self.decay)
        dtype = self.decay.dtype

        def variances_of_line(line: _LineFilter) -> Array:
            def squares(node: Array) -> Array:
                return line.smooth(unit_vector(node, (size, 1), dtype))[:, 0] ** 2

            return sum_over(squares, size, size=size)

        single_lines = jax.tree.map(lambda x: x.T[:, :, None], self)
        return lax.map(variances_of_line, single_lines).T

    def _sweep(self, decay: Array, x: Array, *, reverse: bool) -> Array:
        """Run the recursion y[i] = decay[i] y[i - 1] + x[i], or that in reverse."""

        def step(previous: Array, node: tuple) -> tuple:
            node_decay, node_x = node
            value = node_decay * previous + node_x
            return value, value

        end, y = lax.scan(step, jnp.zeros_like(x[0]), (decay, x), reverse=reverse)
        if not self.periodic:
            return y
        # What leaves one end comes in at the other, again and again.
        reach = lax.cumprod(decay, reverse=reverse)
        return y + reach * (end / (1 - decay.prod(axis=0)))[None]


@eqx.filter_jit
def _normalisation(grid: Grid, lengths: tuple[Array, ...], passes: int) -> Array:
    """Return the field of factors that gives the filtered noise a variance of one."""
    variances = [
        _LineFilter(grid, axis, length, passes).variances()
        for axis, length in enumerate(lengths)
    ]
    if len(variances) == 1:
        return lax.rsqrt(variances[0][:, 0])
    along_x, along_y = variances
    return lax.rsqrt(along_x.T * along_y)
