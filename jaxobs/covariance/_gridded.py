"""What the covariances with a length and a variance on a grid have in common."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs._checks import as_floats, number_or_shaped
from jaxobs._linalg import Rows, root_or_zero
from jaxobs.covariance._operator import Checks, Covariance, is_positive, is_variance
from jaxobs.geometry import Grid

PerAxis = ArrayLike | Sequence[ArrayLike]  # One value for all axes, or one for each.


class Gridded(Covariance):
    """A covariance of fields on `grid`, with a `length` for each axis as (x, y)."""

    grid: Grid
    length: tuple[Array, ...]
    variance: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape

    def diagonal(self) -> Float[Array, "*grid"]:
        return self._nan_on_land(self.variance)

    def _sea_mask(self) -> Bool[Array, "*grid"]:
        return self.grid.mask

    def _std(self) -> Float[Array, "*grid"]:
        """Return the field of standard deviations, with zero on land."""
        if (
            not self.variance.ndim
        ):  # This spares a root at every node, in every product.
            return self._filled_on_land(root_or_zero(self.variance), 0)
        return root_or_zero(self._filled_on_land(self.variance, 0))

    def _checks(self) -> Checks:
        return scale_checks(self.length, self._filled_on_land(self.variance, 0))

    def _set_scales(self, grid: Grid, length: PerAxis, variance: ArrayLike) -> None:
        """Check and store a 1-D or 2-D grid, constant lengths and a variance."""
        if not isinstance(grid, Grid):
            raise TypeError(
                f"`grid` must be a `geometry.Grid`, got {type(grid).__name__}."
            )
        if len(grid.shape) > 2:
            raise ValueError(
                f"A {type(self).__name__} covariance needs a 1-D or 2-D grid. For a "
                "volume, use `Diva`, or put it in a `Layered`."
            )
        self.grid = grid
        self.length = constant_lengths(length, len(grid.shape))
        self.variance = number_or_shaped("variance", variance, grid.shape)


def constant_lengths(length: Any, axes: int) -> tuple[Array, ...]:
    """Return one number for each of the `axes`, given one for all or one for each."""
    lengths = as_floats(length)
    if lengths.shape not in ((), (axes,)):
        raise ValueError(
            f"`length` must be a number, or one for each of {axes} axes, got shape "
            f"{lengths.shape}. Only `Diva` takes a length that varies in space."
        )
    return tuple(lengths) if lengths.ndim else (lengths,) * axes


def check_one_length(length: Any) -> None:
    """Raise unless `length` is a single number, as a chord on a sphere needs."""
    if np.ndim(length):
        raise ValueError(
            "On a sphere `length` must be one number. `Diva` and `RecursiveFilter` "
            "take one for each axis."
        )


def scale_checks(length: Sequence[Array], variance: Array) -> Checks:
    """Return the conditions that constant lengths and a variance must meet."""
    return {
        "`length` must be positive and finite.": is_positive(jnp.stack(length)),
        "`variance` must be finite, and not negative.": is_variance(variance),
    }


def variance_from_correlations(
    rows: Rows, std: Array, correlations: Array
) -> Float[Array, " row"]:
    """Return the diagonal of D C D', from the `correlations` among each row's nodes."""
    weights = rows.coefficients * rows.gather(std.ravel())
    return (weights[:, :, None] * correlations * weights[:, None]).sum(axis=(1, 2))
