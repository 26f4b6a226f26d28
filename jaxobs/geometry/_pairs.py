"""Pairs of observations, binned by distance, without ever listing them."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike, NDArray

from jaxobs._checks import is_traced
from jaxobs._devices import widened
from jaxobs._jit import jit
from jaxobs.geometry._distance import on_sphere
from jaxobs.geometry._frame import EARTH_RADIUS_KM
from jaxobs.geometry._labels import group_numbers

_TILE, _BATCH, _CHUNK = 16, 128, 128


class Pairs(eqx.Module):
    """The distinct pairs of points whose distance falls in one of some bins.

    Build it outside `jit`. Points are packed into small tiles, and only pairs of tiles
    in range are kept, so memory stays near that of the points.

    Args:
        positions: Of shape (point,) or (point, axis). For lags, times as numbers. A
            point with a NaN is in no pair.
        edges: Of the bins, ascending. Each holds its lower edge, and the last both.
        spherical: Whether positions are (lon, lat) in degrees, and edges km of arc.
        period: Of the first axis, if it is Cartesian and wraps round.
        within: A label for each point, such as its cycle. Both of a pair have the same.
        time, max_lag: A number for each point, and how far a pair's may differ.

    >>> Pairs([0.0, 1.0, 3.0], edges=[0, 1.5, 3]).count().tolist()
    [1, 2]
    """

    tiles: Float[Array, "column tile slot"] = eqx.field(repr=False)
    order: Int[Array, "tile slot"] = eqx.field(repr=False)  # The point in each slot.
    meetings: Int[Array, "batch meeting 2"] = eqx.field(repr=False)
    batches: Int[Array, ""] = eqx.field(repr=False)  # Those that are not all padding.
    edges: Float[Array, " edge"]
    squares: Float[Array, " edge"] = eqx.field(repr=False)  # Of the edges, as chords.
    max_lag: Float[Array, ""]
    width: Float[Array, ""]  # The points' greatest extent along an axis.
    size: int = eqx.field(static=True)
    dimensions: int = eqx.field(static=True)
    spherical: bool = eqx.field(static=True)
    period: float | None = eqx.field(static=True)

    def __init__(
        self,
        positions: ArrayLike,
        edges: ArrayLike,
        *,
        spherical: bool = False,
        period: float | None = None,
        within: Any = None,
        time: ArrayLike | None = None,
        max_lag: float | None = None,
    ) -> None:
        if is_traced(positions, edges, time):
            raise TypeError("Positions are traced. Build the `Pairs` outside `jit`.")
        positions, edges = _checked(positions, edges, spherical)
        self.size, self.dimensions = positions.shape
        self.spherical, self.period = spherical, None if spherical else period
        if (time is None) != (max_lag is None):
            raise ValueError("Give both `time` and `max_lag`, or neither.")
        zero = np.zeros(self.size)
        labels = zero if within is None else group_numbers("within", within)
        times = zero if time is None else _numbers("time", time)
        if labels.shape != zero.shape or times.shape != zero.shape:
            raise ValueError(f"`within` and `time` need shape {zero.shape}.")

        known = np.flatnonzero(np.isfinite(positions).all(axis=1) & np.isfinite(times))
        flat, chords = _embedded(positions[known], edges, spherical, self.period)
        times = times[known] - times[known].min(initial=np.inf)
        columns = np.c_[labels[known], times, flat]
        packed = _packed(positions[known], labels[known])
        tiles = _padded(columns[packed], np.nan, self.size)
        meetings = _meetings(tiles, max_lag or 0.0, chords[-1], self.period)

        width = widened(_BATCH, 32)
        batches = math.ceil(len(meetings) / width)
        # Few distinct shapes, so that one compilation serves many files.
        padded = np.full((4 ** math.ceil(math.log(max(batches, 16), 4)) * width, 2), -1)
        padded[: len(meetings)] = meetings
        self.meetings = jnp.asarray(padded.reshape(-1, width, 2).astype(np.int32))
        self.batches = jnp.asarray(np.int32(batches))
        self.tiles = jnp.asarray(np.moveaxis(tiles, 2, 0))
        self.order = jnp.asarray(
            _padded(known[packed], self.size, self.size).astype("i4")
        )
        self.edges, self.squares = jnp.asarray(edges), jnp.asarray(chords**2)
        self.max_lag = jnp.asarray(np.float64(max_lag or 0))
        self.width = jnp.asarray(np.ptp(flat, axis=0).max() if known.size else 0.0)

    def count(self) -> Int[Array, " bin"]:
        """The number of pairs in each bin."""
        ones = jnp.ones((self.size, 1), self.tiles.dtype)
        return neighbour_sums(self, ones)[:, :, 0].astype(int).sum(axis=0)


@jit
def neighbour_sums(
    pairs: Pairs, features: Float[Array, "point feature"]
) -> Float[Array, "point bin sum"]:
    """For each point and bin, the sums of its partners' `features`.

    A pair counts for one of its two points. One more sum, the last, is of the straight
    distance times the partner's last feature.
    """
    bins, dtype = pairs.edges.size - 1, features.dtype
    tiled = features.at[pairs.order].get(mode="fill", fill_value=0)
    slots = jnp.arange(_TILE, dtype=jnp.int32)

    def add(sums: Array, meetings: Array) -> Array:
        first, second = meetings.T
        one, other = pairs.tiles[:, first, :, None], pairs.tiles[:, second, None]
        label, lag, *apart = jnp.abs(one - other)
        if pairs.period:
            apart[0] = jnp.minimum(apart[0], pairs.period - apart[0])
        square = sum((x**2 for x in apart[1:]), apart[0] ** 2)
        mine, theirs = (_TILE * x[:, None] + slots[None] for x in (first, second))
        kept = (label == 0) & (lag <= pairs.max_lag) & (first >= 0)[:, None, None]
        kept &= (square >= pairs.squares[0]) & (square <= pairs.squares[-1])
        kept &= mine[:, :, None] < theirs[:, None]
        row = bins * mine[:, :, None] + jnp.zeros_like(kept, jnp.int32)
        for edge in pairs.squares[1:-1]:
            row += square >= edge
        values = jnp.broadcast_to(tiled[second, None], (*kept.shape, tiled.shape[2]))
        distance = jnp.sqrt(jnp.where(kept, square, 0)).astype(dtype)
        values = jnp.concatenate([values, values[..., -1:] * distance[..., None]], 3)
        return sums.at[jnp.where(kept, row, len(sums))].add(values, mode="drop")

    def add_unless_padding(sums: Array, batch: tuple) -> tuple[Array, None]:
        index, meetings = batch
        return lax.cond(
            index < pairs.batches, add, lambda s, _: s, sums, meetings
        ), None

    empty = jnp.zeros((pairs.order.size * bins, tiled.shape[2] + 1), dtype)
    batches = jnp.arange(len(pairs.meetings)), pairs.meetings
    sums = lax.scan(jax.checkpoint(add_unless_padding), empty, batches)[0]  # pyright: ignore[reportPrivateImportUsage]
    sums = sums.reshape(pairs.order.size, bins, -1)
    by_point = jnp.zeros((pairs.size, *sums.shape[1:]), dtype)
    return by_point.at[pairs.order.ravel()].add(sums, mode="drop")


def _numbers(name: str, values: Any) -> NDArray:
    if np.asarray(values).dtype.kind in "mM":
        raise TypeError(
            f"`{name}` must hold numbers. For dates, pass "
            '`(time - time[0]) / np.timedelta64(1, "h")`.'
        )
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


def _checked(
    positions: ArrayLike, edges: ArrayLike, spherical: bool
) -> tuple[NDArray, NDArray]:
    positions, edges = _numbers("positions", positions), _numbers("edges", edges)
    positions = positions[:, None] if positions.ndim == 1 else positions
    if positions.ndim != 2 or not positions.size or positions.shape[1] > 3:
        raise ValueError(
            f"`positions` needs shape (point,) or (point, axis), got {positions.shape}."
        )
    if spherical and (
        positions.shape[1] != 2 or (np.abs(positions[:, 1]) > 90.001).any()
    ):
        raise ValueError(
            "Spherical `positions` are (lon, lat), with lat from -90 to 90."
        )
    ascends = edges.ndim == 1 and edges.size > 1 and (np.diff(edges) > 0).all()
    if not (ascends and edges[0] >= 0 and np.isfinite(edges[-1])):
        raise ValueError("`edges` must be two or more finite distances that ascend.")
    return positions, edges


def _embedded(
    positions: NDArray, edges: NDArray, spherical: bool, period: float | None
) -> tuple[NDArray, NDArray]:
    """Coordinates in which distances are straight, and the edges as such distances."""
    if not spherical:
        flat = positions - positions.min(axis=0, initial=np.inf)
        if period:
            flat[:, 0] %= period
        return flat, edges
    angles = np.minimum(edges / EARTH_RADIUS_KM, np.pi)
    return on_sphere(positions), 2 * EARTH_RADIUS_KM * np.sin(angles / 2)


def _packed(positions: NDArray, labels: NDArray) -> NDArray:
    """An order in which runs of points are compact: strips in y, each sorted by x."""
    if positions.shape[1] == 1:
        return np.lexsort((positions[:, 0], labels))
    order = np.lexsort((positions[:, 1], labels))
    labels = labels[order]
    first, end = (np.searchsorted(labels, labels, side) for side in ("left", "right"))
    length = _TILE * np.ceil(np.sqrt((end - first) / _TILE))
    strip = (np.arange(order.size) - first // _TILE * _TILE) // length
    # Every other strip runs backwards, so that a tile across two stays compact.
    along = positions[order, 0] * (1 - 2 * (strip % 2))
    return order[np.lexsort((along, strip, labels))]


def _padded(values: NDArray, fill: float, size: int) -> NDArray:
    tiles = np.full((math.ceil(size / _TILE) * _TILE, *values.shape[1:]), fill)
    tiles[: len(values)] = values
    return tiles.reshape(-1, _TILE, *values.shape[1:])


def _meetings(
    tiles: NDArray, max_lag: float, reach: float, period: float | None
) -> Int[NDArray, "meeting 2"]:
    """The pairs of tiles whose bounding boxes are in range of each other."""
    low, high = np.fmin.reduce(tiles, axis=1).T, np.fmax.reduce(tiles, axis=1).T

    def in_range(lows: NDArray, highs: NDArray, others: NDArray) -> NDArray:
        below, above = low[:, None, others], high[:, None, others]
        gaps = np.maximum(np.maximum(below - highs, lows - above), 0)
        if period:
            span = np.maximum(above[2] - lows[2], highs[2] - below[2])
            gaps[2] = np.minimum(gaps[2], period - span)
        near = (gaps[2:] ** 2).sum(axis=0) <= (1 + 1e-5) * reach**2
        return near & (gaps[0] == 0) & (gaps[1] <= max_lag)

    found, count = [np.zeros((0, 2), int)], np.isfinite(low[0]).sum()
    for start in range(0, count, _CHUNK):
        stop = min(start + _CHUNK, count)
        lows, highs = low[:, start:stop, None], high[:, start:stop, None]
        box = lows.min(axis=1, keepdims=True), highs.max(axis=1, keepdims=True)
        others = np.arange(
            start, np.searchsorted(low[0, :count], box[1][0, 0, 0], "right")
        )
        others = others[in_range(*box, others)[0]]
        first, second = np.nonzero(in_range(lows, highs, others))
        pairs = np.c_[start + first, others[second]]
        found.append(pairs[pairs[:, 0] <= pairs[:, 1]].astype(np.int32))
    return np.concatenate(found)
