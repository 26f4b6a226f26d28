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
from jaxobs.geometry._curved import EARTH_RADIUS_KM
from jaxobs.geometry._frame import Frame


def node_positions(frame: Frame) -> Float[NDArray, "node axis"]:
    """The coordinates of the flattened grid, as (x, y)."""
    if len(frame.axes) > 2:
        raise ValueError(
            "This works with distances on a 1-D or 2-D grid, and the grid has 3 axes."
        )
    return np.stack([axis.ravel() for axis in frame.positions()], axis=1)


def on_sphere(positions: Any) -> Any:
    """Degrees of (lon, lat), as km from the Earth's centre. NumPy stays NumPy."""
    xp = np if isinstance(positions, np.ndarray) else jnp
    lon, lat = xp.radians(positions).T
    unit = [xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)]
    return EARTH_RADIUS_KM * xp.stack(unit, axis=1)


def in_lengths(
    positions: Float[Array, "point axis"],
    lengths: Float[Array, " axis"],
    periods: Sequence[float | None],
    *,
    spherical: bool,
) -> Float[Array, "point dimension"]:
    """Points in a flat space whose unit is the length. A sphere takes the first."""
    if spherical:
        return on_sphere(positions) / lengths[0]
    columns = []
    for along, length, period in zip(positions.T, lengths, periods, strict=True):
        if period is None:
            columns.append(along / length)
        else:
            radius = period / (2 * math.pi)
            turns = jnp.cos(along / radius), jnp.sin(along / radius)
            columns += [radius / length * turn for turn in turns]
    return jnp.stack(columns, axis=1)


def separation(
    frame: Frame, a: Float[Array, "*point axis"], b: Float[Array, "*point axis"]
) -> list[Array]:
    """The chord between positions that broadcast, split into its parts along (x, y)."""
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
    """Between points that broadcast. Its gradient is zero where they coincide."""
    a, b = jnp.broadcast_arrays(a, b)
    squares = [(a[..., axis] - b[..., axis]) ** 2 for axis in range(a.shape[-1])]
    return root_or_zero(sum(squares[1:], squares[0]))
