"""Reading a model at the observations, one field at a time."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.xr._collocation._archive import Archive, Piece
from jaxobs.xr._collocation._stencil import Stencil
from jaxobs.xr._common._chunks import in_batches

_FIELD_VALUES, _ROWS = 2**23, 2**14  # At a time.
_HUGE = 1e19  # A fill value, declared or not.


class _Points(NamedTuple):
    """The part of a stencil that one time needs."""

    nodes: NDArray
    weights: NDArray
    levels: NDArray
    share: NDArray


def sample(
    archive: Archive, found: Stencil, land: float | None, progress: Callable
) -> NDArray:
    """Values on (member, obs): NaN on land, and for what is not in the model."""
    rows = np.flatnonzero(found.status == Status.USED)
    values = np.full((len(archive.members or [0]), found.status.size), np.nan)
    values[:, rows] = 0
    first, second, share = (each[rows] for each in found.when)
    two = first != second
    steps = np.r_[first, second[two]]
    order = np.argsort(steps, kind="stable")
    steps, rows = steps[order], np.r_[rows, rows[two]][order]
    weights = np.r_[np.where(two, 1 - share, 1), share[two]][order]

    def tasks(piece: Piece, field: xarray.Variable) -> Iterator[tuple]:
        size = max(
            1, _FIELD_VALUES * piece.members.size * piece.steps.size // field.size
        )
        for index, step in enumerate(piece.steps):
            span = slice(*np.searchsorted(steps, [step, step + 1]))
            if not (own := rows[span]).size:
                continue
            levels = np.array([found.down.first[own], found.down.second[own]])
            depths = slice(levels.min(), levels.max() + 1)
            nodes, shares = (each[:, own] for each in found.across)
            points = _Points(
                nodes, shares, levels - depths.start, found.down.share[own]
            )
            for start in range(0, piece.members.size, size):
                members = slice(start, start + size)
                fields = _read(piece, field, members, index, depths)
                yield (piece.members[members], span), (fields, points, land)

    for done, piece in enumerate(archive.pieces):
        progress(done, len(archive.pieces))
        with piece.field() as field:
            lazy = field.chunks is not None
            for (members, span), part in in_batches(
                _at, tasks(piece, field), lazy=lazy
            ):
                values[np.ix_(members, rows[span])] += weights[span] * part
    return values


def first_field(archive: Archive) -> NDArray:
    """Of the first member and time, on (level, node)."""
    piece = next(x for x in archive.pieces if 0 in x.members and 0 in x.steps)
    member = int(piece.members.argmin())
    with piece.field() as field:
        members, step = slice(member, member + 1), int(piece.steps.argmin())
        values = np.asarray(_read(piece, field, members, step, slice(None))[0])
    return values.reshape(len(values), -1)


def is_sea(values: NDArray, land: float | None) -> NDArray:
    sea = np.abs(values) < _HUGE
    return sea if land is None else sea & (values != values.dtype.type(land))


def _read(
    piece: Piece, field: xarray.Variable, members: slice, step: int, depths: slice
) -> Any:
    """On (member, level, y, x). A Dask array stays one."""
    dims = piece.layout.dims
    chosen = zip(dims[:3], (members, step, depths), strict=True)
    part = field.isel({dim: index for dim, index in chosen if dim})
    part = part if part.chunks else part.load()
    return part.set_dims([dims[0] or "/member", dims[2] or "/level", *dims[3:]]).data


def _at(fields: NDArray, points: _Points, land: float | None) -> NDArray:
    """Bilinear on each of two levels, over the corners that are sea.

    A point whose nearest node is land is on land, and so is one below the last sea
    level there.
    """
    nodes = fields.shape[2] * fields.shape[3]
    flat = fields.reshape(len(fields), -1)
    values = np.empty((len(fields), points.share.size))
    for start in range(0, points.share.size, _ROWS):
        own = _Points(*(each[..., start : start + _ROWS] for each in points))
        layers = []
        for level in own.levels[: 1 + (fields.shape[1] > 1)]:
            corner = flat[:, level * nodes + own.nodes]
            sea = is_sea(corner, land)
            sea[:, 3] &= sea[:, 1] | sea[:, 2]  # Or it lies across land.
            weights = sea * own.weights
            total = np.where(sea[:, 0], weights.sum(axis=1), np.nan)
            layers.append((np.where(sea, corner, 0) * weights).sum(axis=1) / total)
        values[:, start : start + _ROWS] = layers[0] + own.share * (
            layers[-1] - layers[0]
        )
    return values
