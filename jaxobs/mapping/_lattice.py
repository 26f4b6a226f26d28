"""Smooth fields on a grid, interpolated from a coarse lattice of control points."""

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

_MOST_IN_DEPTH = 6
# The controls' correlation falls by e over this share of the lattice's extent.
_RANGE, _RANGE_IN_DEPTH = 0.25, 1.0


class Lattice(eqx.Module):
    """Quadratic B-splines along each axis, and the prior correlation of the controls.

    Attributes:
        splines: For each axis of a field, in its order, a matrix on (node, control).
    """

    splines: tuple[Float[Array, "node control"], ...]
    correlation: Float[Array, "control control"]
    precision: Float[Array, "control control"]

    @property
    def size(self) -> int:
        return len(self.correlation)

    def field(self, controls: Float[Array, " control"]) -> Float[Array, "*grid"]:
        shape = [matrix.shape[1] for matrix in self.splines]
        return along_axes(self.splines, controls.reshape(shape))

    def gather(self, field: Float[Array, "*grid"]) -> Float[Array, " control"]:
        """Return the transpose of `field`, applied to a field."""
        return along_axes([matrix.T for matrix in self.splines], field).ravel()

    def overlap(
        self, density: Float[Array, "*grid"]
    ) -> Float[Array, "control control"]:
        """Return the sum over the nodes of `density` times each pair of splines."""
        pairs = [
            (matrix[:, :, None] * matrix[:, None, :]).reshape(len(matrix), -1).T
            for matrix in self.splines
        ]
        shape = [size for matrix in self.splines for size in matrix.shape[1:] * 2]
        sums = along_axes(pairs, density).reshape(shape)
        order = [*range(0, len(shape), 2), *range(1, len(shape), 2)]
        return sums.transpose(order).reshape(self.size, self.size)


def along_axes(matrices: Sequence[Array | NDArray], array: Array) -> Array:
    """Multiply an array by one matrix along each of its axes."""
    for axis, matrix in enumerate(matrices):
        product = jnp.tensordot(matrix, array, (1, axis), precision="highest")
        array = jnp.moveaxis(product, 0, axis)
    return array


def make_lattice(frame: Frame, count: int) -> Lattice:
    """Spread about `count` controls over a grid, or in a volume over its depth."""
    axes, periods = list(frame.axes), frame.periods
    if len(axes) == 3:
        axes[2] = np.arange(axes[2].size, dtype=float)
        sizes = [1, 1, min(count, (axes[2].size + 1) // 2, _MOST_IN_DEPTH)]
    else:
        spans = np.array(
            [np.median(frame.widths(k)) * x.size for k, x in enumerate(axes)]
        )
        sizes = np.round(spans * (count / spans.prod()) ** (1 / len(axes)))
        sizes = np.clip(sizes, min(count, 3), [min(count, x.size) for x in axes])
        sizes = sizes.astype(int).tolist()
    splines, centres = zip(*map(_splines, axes, sizes, periods), strict=True)
    points = np.meshgrid(*centres[::-1], indexing="ij")[::-1]
    if frame.curved and len(axes) == 2:
        nodes = [np.interp(points[k], axes[k], np.arange(axes[k].size)) for k in (1, 0)]
        parts = np.moveaxis(frame.curved.points(), -1, 0)
        points = [map_coordinates(x, nodes, order=1, mode="nearest") for x in parts]
    elif frame.spherical and len(axes) == 2:
        points = np.moveaxis(up_east_north(*points)[0], -1, 0)
    points = np.reshape(points, (len(points), -1))
    apart = np.linalg.norm(points[:, :, None] - points[:, None, :], axis=0)
    reach = _RANGE_IN_DEPTH if len(axes) == 3 else _RANGE
    correlation = np.exp(-apart / (reach * (apart.max() or 1)))
    correlation += 1e-3 * np.eye(len(apart))  # Controls may coincide, as at a pole.
    matrices = correlation, np.linalg.inv(correlation)
    return Lattice(tuple(map(as_array, splines[::-1])), *map(as_array, matrices))


def broad_modes(frame: Frame, count: int) -> NDArray:
    """Return the broadest shapes of a smooth field of unit variance, less its mean."""
    lattice = jax.device_get(make_lattice(frame, max(64, 3 * count)))
    centring = np.eye(lattice.size) - 1 / lattice.size
    variances, modes = np.linalg.eigh(centring @ lattice.correlation @ centring)
    modes = (modes * variances.clip(0) ** 0.5).T[::-1][:count]
    modes /= np.sqrt((modes**2).sum() / lattice.size)
    fields = modes.reshape(len(modes), *(matrix.shape[1] for matrix in lattice.splines))
    for matrix in lattice.splines:
        fields = np.tensordot(fields, matrix, (1, 1))
    return fields


def _splines(axis: NDArray, size: int, period: float | None) -> tuple[NDArray, NDArray]:
    """Return `size` splines along an axis, which sum to 1, and their centres."""
    if size == 1:
        return np.ones((axis.size, 1)), np.zeros(1)
    if period:
        centres = axis.min() + np.arange(size) * period / size
        apart = np.abs((axis[:, None] - centres + period / 2) % period - period / 2)
    else:
        centres = np.linspace(axis.min(), axis.max(), size)
        apart = np.abs(axis[:, None] - centres)
    apart = apart / (centres[1] - centres[0])
    values = np.where(apart < 0.5, 0.75 - apart**2, np.maximum(1.5 - apart, 0) ** 2 / 2)
    return values / values.sum(axis=1, keepdims=True), centres
