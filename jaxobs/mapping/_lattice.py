"""Smooth fields on a grid, interpolated from a coarse lattice of control points.

A fit uses them to let a parameter vary in space, and a model for its background's
trend. A *control* is the coefficient of one spline.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from jaxobs._checks import as_array
from jaxobs.geometry._curved import up_east_north
from jaxobs.geometry._frame import Frame

_MOST_CONTROLS_IN_DEPTH = 6
# The controls' correlation falls by a factor of e over this share of the lattice.
_RANGE, _RANGE_IN_DEPTH = 0.25, 1.0


class Lattice(eqx.Module):
    """Quadratic B-splines along each axis, and the prior correlation of the controls.

    Attributes:
        splines: For each axis of a field's array, the splines' values at its nodes.
        correlation: The prior correlation between the controls.
        precision: The inverse of that matrix.
    """

    splines: tuple[Float[Array, "node control"], ...]
    correlation: Float[Array, "control control"]
    precision: Float[Array, "control control"]

    @property
    def size(self) -> int:
        """The number of controls."""
        return len(self.correlation)

    @property
    def shape(self) -> list[int]:
        """The number of controls along each axis."""
        return [matrix.shape[1] for matrix in self.splines]

    def field(self, controls: Float[Array, " control"]) -> Float[Array, "*grid"]:
        """Return the smooth field that some controls give."""
        return multiply_along_axes(self.splines, controls.reshape(self.shape))

    def gather(self, field: Float[Array, "*grid"]) -> Float[Array, " control"]:
        """Sum a field under each spline. This is the transpose of `Lattice.field`."""
        return multiply_along_axes([matrix.T for matrix in self.splines], field).ravel()

    def overlap(
        self, density: Float[Array, "*grid"]
    ) -> Float[Array, "control control"]:
        """Return the sum over the nodes of `density` times each pair of splines."""
        pairs = [
            (matrix[:, :, None] * matrix[:, None, :]).reshape(len(matrix), -1).T
            for matrix in self.splines
        ]
        # The sums come on axes such as (y, y', x, x'), and are wanted on (y x, y' x').
        shape = np.repeat(self.shape, 2).tolist()
        sums = multiply_along_axes(pairs, density).reshape(shape)
        order = [*range(0, len(shape), 2), *range(1, len(shape), 2)]
        return sums.transpose(order).reshape(self.size, self.size)


def multiply_along_axes(matrices: Sequence[Array | NDArray], array: Array) -> Array:
    """Multiply an array by one matrix along each of its axes."""
    for axis, matrix in enumerate(matrices):
        product = jnp.tensordot(matrix, array, (1, axis), precision="highest")
        array = jnp.moveaxis(product, 0, axis)
    return array


def make_lattice(frame: Frame, count: int) -> Lattice:
    """Spread about `count` controls over a grid, or in a volume over its depth."""
    axes = list(frame.axes)
    if len(axes) == 3:
        levels = axes[2].size
        axes[2] = np.arange(levels, dtype=float)  # Close levels get close controls.
        sizes = [1, 1, min(count, (levels + 1) // 2, _MOST_CONTROLS_IN_DEPTH)]
        reach = _RANGE_IN_DEPTH
    else:
        sizes = _controls_per_axis(frame, count)
        reach = _RANGE
    splines, centres = zip(*map(_splines, axes, sizes, frame.periods), strict=True)
    points = _control_points(frame, centres)
    distances = np.linalg.norm(points[:, :, None] - points[:, None, :], axis=0)
    correlation = np.exp(-distances / (reach * (distances.max() or 1)))
    correlation += 1e-3 * np.eye(len(distances))  # Controls may coincide, as at a pole.
    return Lattice(
        # A field's array has the grid's axes in reverse.
        splines=tuple(map(as_array, splines[::-1])),
        correlation=as_array(correlation),
        precision=as_array(np.linalg.inv(correlation)),
    )


def broad_modes(frame: Frame, count: int) -> NDArray:
    """Return the broadest shapes of a smooth field of unit variance, less its mean.

    They are the field's leading principal components, on (mode, *grid).
    """
    lattice = jax.device_get(make_lattice(frame, max(64, 3 * count)))
    centring = np.eye(lattice.size) - 1 / lattice.size
    variances, vectors = np.linalg.eigh(centring @ lattice.correlation @ centring)
    modes = (vectors * variances.clip(0) ** 0.5).T[::-1][:count]
    modes /= np.sqrt((modes**2).sum() / lattice.size)
    fields = modes.reshape(len(modes), *lattice.shape)
    for matrix in lattice.splines:
        fields = np.tensordot(fields, matrix, (1, 1))
    return fields


def _controls_per_axis(frame: Frame, count: int) -> list[int]:
    """Share out about `count` controls, so that they are equally far apart."""
    axes = frame.axes
    extents = np.array(
        [np.median(frame.widths(k)) * axis.size for k, axis in enumerate(axes)]
    )
    density = (count / extents.prod()) ** (1 / len(axes))
    most = [min(count, axis.size) for axis in axes]
    sizes = np.clip(np.round(extents * density), min(count, 3), most)
    return sizes.astype(int).tolist()


def _control_points(frame: Frame, centres: Sequence[NDArray]) -> NDArray:
    """Return the controls' positions in a flat space, on (coordinate, control).

    `centres` has the splines' centres along each axis. On a sphere, the result is in
    three dimensions.
    """
    axes = frame.axes
    points = np.meshgrid(*centres[::-1], indexing="ij")[::-1]
    if frame.curved and len(axes) == 2:
        nodes = [np.interp(points[k], axes[k], np.arange(axes[k].size)) for k in (1, 0)]
        points = [
            map_coordinates(coordinate, nodes, order=1, mode="nearest")
            for coordinate in np.moveaxis(frame.curved.points(), -1, 0)
        ]
    elif frame.spherical and len(axes) == 2:
        up = up_east_north(*points)[0]
        points = np.moveaxis(up, -1, 0)
    return np.reshape(points, (len(points), -1))


def _splines(axis: NDArray, size: int, period: float | None) -> tuple[NDArray, NDArray]:
    """Return `size` splines along an axis, which sum to 1, and their centres."""
    if size == 1:
        return np.ones((axis.size, 1)), np.zeros(1)
    if period:
        centres = axis.min() + np.arange(size) * period / size
        distances = np.abs((axis[:, None] - centres + period / 2) % period - period / 2)
    else:
        centres = np.linspace(axis.min(), axis.max(), size)
        distances = np.abs(axis[:, None] - centres)
    steps = distances / (centres[1] - centres[0])
    values = np.where(steps < 0.5, 0.75 - steps**2, np.maximum(1.5 - steps, 0) ** 2 / 2)
    return values / values.sum(axis=1, keepdims=True), centres
