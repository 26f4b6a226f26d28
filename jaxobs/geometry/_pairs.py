"""Pairs of observations, binned by distance, without ever listing them.

The points are sorted so that neighbours come together, and are cut into *tiles* of 16
slots. Only the pairs of tiles that are in range of each other are listed. A sum over
pairs of points then visits every pair of slots in those tiles.

A point's *columns* are its label, its time, and its coordinates in a space where
distances are straight lines.
"""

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
from jaxobs._devices import size_for_device
from jaxobs._jit import jit
from jaxobs.geometry._distance import on_sphere
from jaxobs.geometry._frame import EARTH_RADIUS_KM
from jaxobs.geometry._labels import group_numbers

_TILE_SIZE = 16
_TILE_PAIRS_PER_BATCH = 128  # On a CPU. An accelerator takes more.
_TILES_PER_SEARCH = 128
# The columns, of which the first coordinate is x.
_LABEL, _TIME, _X = range(3)


class Pairs(eqx.Module):
    """The distinct pairs of points whose distance falls in one of some bins.

    The estimators that need covariances against distance or lag take one of these.
    Build it outside `jit`. Points are packed into small tiles, and only the pairs of
    tiles that are in range are kept, so memory stays near that of the points.

    Args:
        positions: The points, of shape (point,) or (point, axis). For lags, give the
            times as numbers. A point with a NaN is in no pair.
        edges: The edges of the bins, ascending. Each bin holds its lower edge, and the
            last holds both of its edges.
        spherical: Whether the positions are (lon, lat) in degrees, and the edges are km
            along a great circle.
        period: The period of the first axis, if it is Cartesian and wraps round.
        within: A label for each point, such as its cycle. Only points with the same
            label are paired. By default, any two may be.
        time: The time of each point, as a number. It goes with `max_lag`.
        max_lag: The most by which the times of a pair may differ.

    Attributes:
        edges: The edges of the bins.

    Examples:
        Three points lie 1, 2 and 3 apart, so the second bin holds two pairs.

        >>> from jaxobs import geometry
        >>> geometry.Pairs([0.0, 1.0, 3.0], edges=[0, 1.5, 3]).count().tolist()
        [1, 2]
    """

    tiles: Float[Array, "column tile slot"] = eqx.field(repr=False)
    order: Int[Array, "tile slot"] = eqx.field(repr=False)  # The point in each slot.
    tile_pairs: Int[Array, "batch pair 2"] = eqx.field(repr=False)  # Padded with -1.
    batches_in_use: Int[Array, ""] = eqx.field(repr=False)  # The rest are all padding.
    edges: Float[Array, " edge"]
    squared_edges: Float[Array, " edge"] = eqx.field(repr=False)  # As straight lines.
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
        positions, edges = _checked_geometry(positions, edges, spherical)
        self.size, self.dimensions = positions.shape
        self.spherical = spherical
        self.period = None if spherical else period
        if (time is None) != (max_lag is None):
            raise ValueError("Give both `time` and `max_lag`, or neither.")
        zeros = np.zeros(self.size)
        labels = zeros if within is None else group_numbers("within", within)
        times = zeros if time is None else _as_numbers("time", time)
        if labels.shape != zeros.shape or times.shape != zeros.shape:
            raise ValueError(f"`within` and `time` need shape {zeros.shape}.")

        known = np.flatnonzero(np.isfinite(positions).all(axis=1) & np.isfinite(times))
        coordinates, straight_edges = _straightened(
            positions[known], edges, spherical, self.period
        )
        times = times[known] - times[known].min(initial=np.inf)
        columns = np.c_[labels[known], times, coordinates]
        order = _compact_order(positions[known], labels[known])
        tiles = _cut_into_tiles(columns[order], fill=np.nan, size=self.size)
        point_in_slot = _cut_into_tiles(known[order], fill=self.size, size=self.size)
        tile_pairs = _tile_pairs_in_range(
            tiles, max_lag or 0.0, straight_edges[-1], self.period
        )
        batches, batches_in_use = _cut_into_batches(tile_pairs)

        self.tiles = jnp.asarray(np.moveaxis(tiles, 2, 0))
        self.order = jnp.asarray(point_in_slot.astype(np.int32))
        self.tile_pairs = jnp.asarray(batches)
        self.batches_in_use = jnp.asarray(np.int32(batches_in_use))
        self.edges = jnp.asarray(edges)
        self.squared_edges = jnp.asarray(straight_edges**2)
        self.max_lag = jnp.asarray(np.float64(max_lag or 0))
        self.width = jnp.asarray(
            np.ptp(coordinates, axis=0).max() if known.size else 0.0
        )

    def count(self) -> Int[Array, " bin"]:
        """Count the pairs.

        Returns:
            The number of pairs in each bin.
        """
        ones = jnp.ones((self.size, 1), self.tiles.dtype)
        return neighbour_sums(self, ones)[:, :, 0].astype(int).sum(axis=0)


@jit
def neighbour_sums(
    pairs: Pairs, features: Float[Array, "point feature"]
) -> Float[Array, "point bin sum"]:
    """Sum the `features` of each point's partners, in each bin of distance.

    Each pair counts for only one of its two points. After the features comes one more
    sum: the straight distance times the partner's last feature.
    """
    bins = pairs.edges.size - 1
    dtype = features.dtype
    tiled_features = features.at[pairs.order].get(mode="fill", fill_value=0)
    slots = jnp.arange(_TILE_SIZE, dtype=jnp.int32)

    def add_batch(sums: Array, tile_pairs: Array) -> Array:
        """Add a batch's pairs of points, which lie on (pair of tiles, slot, slot)."""
        first, second = tile_pairs.T
        differences = pairs.tiles[:, first, :, None] - pairs.tiles[:, second, None]
        label_gap, lag, *gaps = jnp.abs(differences)
        if pairs.period:
            gaps[0] = jnp.minimum(gaps[0], pairs.period - gaps[0])
        square = sum((gap**2 for gap in gaps[1:]), gaps[0] ** 2)
        first_slot = _TILE_SIZE * first[:, None] + slots[None]
        second_slot = _TILE_SIZE * second[:, None] + slots[None]

        is_pair = (
            (label_gap == 0) & (lag <= pairs.max_lag) & (first >= 0)[:, None, None]
        )
        is_pair &= (square >= pairs.squared_edges[0]) & (
            square <= pairs.squared_edges[-1]
        )
        # A tile that is paired with itself would otherwise count each pair twice.
        is_pair &= first_slot[:, :, None] < second_slot[:, None]
        # The sums have a row for each slot and bin.
        row = bins * first_slot[:, :, None] + jnp.zeros_like(is_pair, jnp.int32)
        for squared_edge in pairs.squared_edges[1:-1]:
            row += square >= squared_edge

        values = jnp.broadcast_to(
            tiled_features[second, None], (*is_pair.shape, features.shape[1])
        )
        distance = jnp.sqrt(jnp.where(is_pair, square, 0)).astype(dtype)
        values = jnp.concatenate([values, values[..., -1:] * distance[..., None]], 3)
        return sums.at[jnp.where(is_pair, row, len(sums))].add(values, mode="drop")

    def add_unless_padding(sums: Array, batch: tuple) -> tuple[Array, None]:
        index, tile_pairs = batch
        is_in_use = index < pairs.batches_in_use
        sums = lax.cond(is_in_use, add_batch, lambda sums, _: sums, sums, tile_pairs)
        return sums, None

    zeros = jnp.zeros((pairs.order.size * bins, features.shape[1] + 1), dtype)
    batches = jnp.arange(len(pairs.tile_pairs)), pairs.tile_pairs
    sums, _ = lax.scan(jax.checkpoint(add_unless_padding), zeros, batches)  # pyright: ignore[reportPrivateImportUsage]
    by_slot = sums.reshape(pairs.order.size, bins, -1)
    by_point = jnp.zeros((pairs.size, *by_slot.shape[1:]), dtype)
    return by_point.at[pairs.order.ravel()].add(by_slot, mode="drop")


def _as_numbers(name: str, values: Any) -> NDArray:
    """Return the values as floats, with NaN where masked. Dates are refused."""
    if np.asarray(values).dtype.kind in "mM":
        raise TypeError(
            f"`{name}` must hold numbers. For dates, pass "
            '`(time - time[0]) / np.timedelta64(1, "h")`.'
        )
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


def _checked_geometry(
    positions: ArrayLike, edges: ArrayLike, spherical: bool
) -> tuple[NDArray, NDArray]:
    """Return the positions on (point, axis) and the edges, or raise if they are bad."""
    positions = _as_numbers("positions", positions)
    edges = _as_numbers("edges", edges)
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


def _straightened(
    positions: NDArray, edges: NDArray, spherical: bool, period: float | None
) -> tuple[NDArray, NDArray]:
    """Return coordinates in which distances are straight, and the edges to match.

    On a sphere they are km from the Earth's centre, and the edges become chords.
    """
    if not spherical:
        coordinates = positions - positions.min(axis=0, initial=np.inf)
        if period:
            coordinates[:, 0] %= period
        return coordinates, edges
    angles = np.minimum(edges / EARTH_RADIUS_KM, np.pi)
    return on_sphere(positions), 2 * EARTH_RADIUS_KM * np.sin(angles / 2)


def _compact_order(positions: NDArray, labels: NDArray) -> NDArray:
    """Return an order of the points in which those of each tile lie close together.

    The points of each label are cut into strips in y, and each strip is sorted by x.
    """
    if positions.shape[1] == 1:
        return np.lexsort((positions[:, 0], labels))
    by_y = np.lexsort((positions[:, 1], labels))
    labels = labels[by_y]
    label_start = np.searchsorted(labels, labels, "left")
    label_end = np.searchsorted(labels, labels, "right")
    # There are about as many tiles in a strip as there are strips.
    strip_size = _TILE_SIZE * np.ceil(np.sqrt((label_end - label_start) / _TILE_SIZE))
    first_tile_start = label_start // _TILE_SIZE * _TILE_SIZE
    strip = (np.arange(by_y.size) - first_tile_start) // strip_size
    # Every other strip runs backwards, so that a tile across two stays compact.
    x = positions[by_y, 0]
    along_strip = np.where(strip % 2 == 0, x, -x)
    return by_y[np.lexsort((along_strip, strip, labels))]


def _cut_into_tiles(values: NDArray, *, fill: float, size: int) -> NDArray:
    """Return the values on (tile, slot), padded with `fill` to hold `size` points."""
    slot_count = math.ceil(size / _TILE_SIZE) * _TILE_SIZE
    tiles = np.full((slot_count, *values.shape[1:]), fill)
    tiles[: len(values)] = values
    return tiles.reshape(-1, _TILE_SIZE, *values.shape[1:])


def _cut_into_batches(tile_pairs: NDArray) -> tuple[NDArray, int]:
    """Return the pairs of tiles in padded batches, and how many batches hold any."""
    batch_size = size_for_device(_TILE_PAIRS_PER_BATCH, 32)
    batches_in_use = math.ceil(len(tile_pairs) / batch_size)
    # Powers of four give few distinct shapes, so one compilation serves many files.
    batch_count = 4 ** math.ceil(math.log(max(batches_in_use, 16), 4))
    padded = np.full((batch_count * batch_size, 2), -1, np.int32)
    padded[: len(tile_pairs)] = tile_pairs
    return padded.reshape(batch_count, batch_size, 2), batches_in_use


def _tile_pairs_in_range(
    tiles: NDArray, max_lag: float, reach: float, period: float | None
) -> Int[NDArray, "pair 2"]:
    """Return the pairs of tiles whose bounding boxes are in range of each other.

    `tiles` is on (tile, slot, column). A tile is also paired with itself.
    """
    # These are the bounding boxes, on (column, tile). An empty tile's is NaN.
    low = np.fmin.reduce(tiles, axis=1).T
    high = np.fmax.reduce(tiles, axis=1).T

    def is_in_range(box_low: NDArray, box_high: NDArray, others: NDArray) -> NDArray:
        """Compare boxes on (column, box, 1) with other tiles, giving (box, other)."""
        other_low, other_high = low[:, None, others], high[:, None, others]
        gaps = np.maximum(np.maximum(other_low - box_high, box_low - other_high), 0)
        if period:
            span = np.maximum(
                other_high[_X] - box_low[_X], box_high[_X] - other_low[_X]
            )
            gaps[_X] = np.minimum(gaps[_X], period - span)
        is_near = (gaps[_X:] ** 2).sum(axis=0) <= (1 + 1e-5) * reach**2
        return is_near & (gaps[_LABEL] == 0) & (gaps[_TIME] <= max_lag)

    tile_count = np.isfinite(low[_LABEL]).sum()
    tile_pairs = [np.zeros((0, 2), int)]
    for start in range(0, tile_count, _TILES_PER_SEARCH):
        stop = min(start + _TILES_PER_SEARCH, tile_count)
        lows, highs = low[:, start:stop, None], high[:, start:stop, None]
        # One box round all of these tiles rules out most others at little cost.
        joint_low = lows.min(axis=1, keepdims=True)
        joint_high = highs.max(axis=1, keepdims=True)
        last_label = joint_high[_LABEL, 0, 0]
        end = np.searchsorted(low[_LABEL, :tile_count], last_label, "right")
        others = np.arange(start, end)
        others = others[is_in_range(joint_low, joint_high, others)[0]]
        first, second = np.nonzero(is_in_range(lows, highs, others))
        pairs = np.c_[start + first, others[second]]
        tile_pairs.append(pairs[pairs[:, 0] <= pairs[:, 1]].astype(np.int32))
    return np.concatenate(tile_pairs)
