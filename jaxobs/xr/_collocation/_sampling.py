"""Reading a model at the observations, one field at a time."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.geometry._locate import Bracket
from jaxobs.xr._collocation._archive import Archive, Piece
from jaxobs.xr._collocation._stencil import Stencil
from jaxobs.xr._collocation._terrain import Terrain, at_nodes
from jaxobs.xr._common import in_batches

_FIELD_VALUES, _ROWS = 2**23, 2**14  # At a time.
_HUGE = 1e19  # A fill value, declared or not.


class _Points(NamedTuple):
    """The part of a stencil that one time needs. The points are along the last axis."""

    nodes: NDArray
    weights: NDArray
    levels: NDArray  # The one above and the one below, where depths are fixed.
    share: NDArray
    depth: NDArray


class _Sea(NamedTuple):
    """What says where a field has values, and at which depths they lie."""

    land: float | None
    mask: NDArray | None  # On the levels that were read, or on one for them all.
    terrain: Terrain | None


def sample(
    archive: Archive, stencil: Stencil, land: float | None, progress: Callable
) -> NDArray:
    """Return the model's values on (member, obs). They are NaN on land, and outside."""
    rows = np.flatnonzero(stencil.status == Status.USED)
    values = np.full((len(archive.members or [0]), stencil.status.size), np.nan)
    values[:, rows] = 0
    first, second, share = (part[rows] for part in stencil.when)
    two = first != second
    steps = np.r_[first, second[two]]
    order = np.argsort(steps, kind="stable")
    steps, rows = steps[order], np.r_[rows, rows[two]][order]
    weights = np.r_[np.where(two, 1 - share, 1), share[two]][order]
    mask, terrain = archive.grid.mask, archive.grid.terrain

    def tasks(piece: Piece, field: xarray.Variable, surface: Any) -> Iterator[tuple]:
        at_once = _FIELD_VALUES * piece.members.size * piece.steps.size // field.size
        for index, step in enumerate(piece.steps):
            span = slice(*np.searchsorted(steps, [step, step + 1]))
            if not (now := rows[span]).size:
                continue
            levels = np.array([stencil.down.first[now], stencil.down.second[now]])
            depths = (
                slice(0, None) if terrain else slice(levels.min(), levels.max() + 1)
            )
            points = _Points(
                stencil.across.nodes[:, now],
                stencil.across.weights[:, now],
                levels - depths.start,
                stencil.down.share[now],
                stencil.depth[now],
            )
            sea = _Sea(
                land, mask if mask is None or len(mask) == 1 else mask[depths], terrain
            )
            for start in range(0, piece.members.size, max(at_once, 1)):
                members = slice(start, start + max(at_once, 1))
                fields = _read(piece, field, members, index, depths)
                heights = _surface(piece, field, surface, members, index)
                yield (piece.members[members], span), (fields, heights, points, sea)

    for done, piece in enumerate(archive.pieces):
        progress(done, len(archive.pieces))
        with piece.fields(terrain and terrain.surface) as (field, surface):
            calls, lazy = tasks(piece, field, surface), field.chunks is not None
            for (members, span), part in in_batches(_at, calls, lazy=lazy):
                values[np.ix_(members, rows[span])] += weights[span] * part
    return values


def first_field(archive: Archive) -> NDArray:
    """Return the first member's first field on (level, node), with NaN where masked."""
    piece = next(x for x in archive.pieces if 0 in x.members and 0 in x.steps)
    member = int(piece.members.argmin())
    with piece.fields() as (field,):
        members, step = slice(member, member + 1), int(piece.steps.argmin())
        values = np.asarray(_read(piece, field, members, step, slice(None))[0])
    values = values.reshape(len(values), -1)
    mask = archive.grid.mask
    return values if mask is None else np.where(mask, values, np.nan)


def is_sea(values: NDArray, land: float | None) -> NDArray:
    sea = np.abs(values) < _HUGE
    return sea if land is None else sea & (values != values.dtype.type(land))


def _read(
    piece: Piece, field: xarray.Variable, members: slice, step: int, depths: slice
) -> Any:
    """Return a field on (member, level, y, x). A Dask array stays one."""
    dims = piece.layout.dims
    chosen = zip(dims[:3], (members, step, depths), strict=True)
    part = field.isel({dim: index for dim, index in chosen if dim})
    part = part if part.chunks else part.load()
    return part.set_dims([dims[0] or "/member", dims[2] or "/level", *dims[3:]]).data


def _surface(
    piece: Piece, field: xarray.Variable, surface: Any, members: slice, step: int
) -> NDArray | None:
    """Return the height of the free surface on (member, node), if the piece has it."""
    if surface is None:
        return None
    member_dim, time_dim, _, *horizontal = piece.layout.dims
    part = surface.isel({member_dim: members, time_dim: step}, missing_dims="ignore")
    by_member = part.transpose(member_dim, ...) if member_dim in part.dims else [part]
    shape = {str(dim): field.sizes[dim] for dim in horizontal}
    heights = np.array(
        [at_nodes(x, shape, str(piece.source)[:200]).ravel() for x in by_member]
    )
    return np.where(is_sea(heights, None), heights, 0)


def _at(
    fields: NDArray, heights: NDArray | None, points: _Points, sea: _Sea
) -> NDArray:
    """Interpolate fields on (member, level, y, x) to the points, in batches."""
    flat = fields.reshape(*fields.shape[:2], -1)
    values = np.empty((len(fields), points.share.size))
    for start in range(0, points.share.size, _ROWS):
        rows = slice(start, start + _ROWS)
        some = _Points(*(part[..., rows] for part in points))
        if sea.terrain is None:
            levels = some.levels[: 1 + (fields.shape[1] > 1)]
            layers = [_across(*_corners(flat, x, some, sea), some) for x in levels]
            values[:, rows] = layers[0] + some.share * (layers[-1] - layers[0])
        else:
            for k, member in enumerate(flat):
                height = (
                    0.0 if heights is None else heights[k % len(heights), some.nodes]
                )
                down = sea.terrain.bracket(some.nodes, some.depth, height)
                values[k, rows] = _down_then_across(member[None], down, some, sea)[0]
    return values


def _corners(
    flat: NDArray, level: NDArray, points: _Points, sea: _Sea
) -> tuple[NDArray, NDArray]:
    """Return the values on (member, corner, point), and whether each is at sea."""
    values = flat[:, level, points.nodes]
    is_wet = is_sea(values, sea.land)
    if sea.mask is not None:
        is_wet &= sea.mask[level if len(sea.mask) > 1 else 0, points.nodes]
    return np.where(is_wet, values, 0), is_wet


def _down_then_across(
    flat: NDArray, down: Bracket, points: _Points, sea: _Sea
) -> NDArray:
    """Each corner has levels of its own, and is brought to the point's depth first."""
    above, is_wet = _corners(flat, down.first, points, sea)
    below, is_wet_below = _corners(flat, down.second, points, sea)
    is_wet &= is_wet_below & np.isfinite(down.share)
    return _across(above + np.nan_to_num(down.share) * (below - above), is_wet, points)


def _across(values: NDArray, is_wet: NDArray, points: _Points) -> NDArray:
    """Interpolate bilinearly over the corners that are at sea.

    A point whose nearest node is land is on land, and so is one below the last sea
    level there.
    """
    is_wet[:, 3] &= is_wet[:, 1] | is_wet[:, 2]  # Or it lies across land.
    weights = is_wet * points.weights
    total = np.where(is_wet[:, 0], weights.sum(axis=1), np.nan)
    return (values * weights).sum(axis=1) / total
