"""Straight-line distances, with which every correlation function stays valid.

On a sphere, or round a periodic axis, these are chords. With arcs the Gaussian and
the smoother Matérn functions would give matrices that are not positive definite.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxobs._linalg import root_or_zero
from jaxobs.geometry._curved import EARTH_RADIUS_KM, unit_vectors
from jaxobs.geometry._frame import Frame


def node_positions(frame: Frame) -> Float[NDArray, "node axis"]:
    """Return the coordinates (x, y) of every node of a flattened 1-D or 2-D grid."""
    if len(frame.axes) > 2:
        raise ValueError(
            "This works with distances on a 1-D or 2-D grid, and the grid has 3 axes."
        )
    return np.stack([axis.ravel() for axis in frame.positions()], axis=1)


def on_sphere(positions: Any) -> Any:
    """Return rows of (lon, lat) in degrees as vectors in km from the Earth's centre.

    NumPy input gives a NumPy result.
    """
    lon, lat = positions.T
    return EARTH_RADIUS_KM * unit_vectors(lon, lat)


def in_lengths(
    positions: Float[Array, "point axis"],
    lengths: Float[Array, " axis"],
    periods: Sequence[float | None],
    *,
    spherical: bool,
) -> Float[Array, "point dimension"]:
    """Return the points in a flat space where distance is counted in lengths.

    Each axis is divided by its own length, and a periodic axis is rolled into a circle,
    which takes two dimensions. A sphere takes three, and uses only the first length.
    """
    if spherical:
        return on_sphere(positions) / lengths[0]
    columns = []
    for coordinate, length, period in zip(positions.T, lengths, periods, strict=True):
        if period is None:
            columns.append(coordinate / length)
        else:
            radius = period / (2 * math.pi)
            angle = coordinate / radius
            columns.append(radius / length * jnp.cos(angle))
            columns.append(radius / length * jnp.sin(angle))
    return jnp.stack(columns, axis=1)


def separation(
    frame: Frame, a: Float[Array, "*point axis"], b: Float[Array, "*point axis"]
) -> list[Array]:
    """Return the chord between positions `a` and `b`, as its parts along x and y.

    The squares of the parts add up to that of the chord. `a` and `b` are broadcast
    against each other.
    """
    a, b = jnp.broadcast_arrays(a, b)
    parts = [a[..., axis] - b[..., axis] for axis in range(len(frame.axes))]
    if frame.spherical:
        cosines = jnp.cos(jnp.radians(a[..., 1])) * jnp.cos(jnp.radians(b[..., 1]))
        east, north = (2 * EARTH_RADIUS_KM * jnp.sin(jnp.radians(x) / 2) for x in parts)
        return [east * root_or_zero(cosines), north]
    return [
        x if period is None else period / math.pi * jnp.sin(math.pi * x / period)
        for x, period in zip(parts, frame.periods, strict=True)
    ]


def distance(a: Float[Array, "*point axis"], b: Float[Array, "*point axis"]) -> Array:
    """Return the distance between points `a` and `b`, which are broadcast together.

    Its gradient is zero, and not NaN, where they coincide.
    """
    a, b = jnp.broadcast_arrays(a, b)
    squares = [(a[..., axis] - b[..., axis]) ** 2 for axis in range(a.shape[-1])]
    return root_or_zero(sum(squares[1:], squares[0]))
