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

# This many of the model's values are read, and rows interpolated, at a time.
_FIELD_VALUES = 2**23
_ROWS = 2**14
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


def sample_model(
    archive: Archive, stencil: Stencil, land: float | None, progress: Callable
) -> NDArray:
    """Return the model's values on (member, obs). They are NaN on land, and outside."""
    rows = np.flatnonzero(stencil.status == Status.USED)
    values = np.full((len(archive.members or [0]), stencil.status.size), np.nan)
    values[:, rows] = 0
    steps, rows, weights = _rows_by_step(stencil.when, rows)
    mask, terrain = archive.grid.mask, archive.grid.terrain

    def tasks(piece: Piece, field: xarray.Variable, surface: Any) -> Iterator[tuple]:
        """Yield a task for each of a piece's times, and each batch of its members.

        Its tag says which members and which entries of `rows` the result is for.
        """
        field_count = piece.members.size * piece.steps.size
        members_at_once = max(_FIELD_VALUES * field_count // field.size, 1)
        for index, step in enumerate(piece.steps):
            span = slice(*np.searchsorted(steps, [step, step + 1]))
            if not (step_rows := rows[span]).size:
                continue
            levels = np.array(
                [stencil.down.first[step_rows], stencil.down.second[step_rows]]
            )
            # Only the levels that are needed are read, if their depths are fixed.
            depths = (
                slice(0, None) if terrain else slice(levels.min(), levels.max() + 1)
            )
            points = _Points(
                stencil.across.nodes[:, step_rows],
                stencil.across.weights[:, step_rows],
                levels - depths.start,
                stencil.down.share[step_rows],
                stencil.depth[step_rows],
            )
            mask_read = mask if mask is None or len(mask) == 1 else mask[depths]
            sea = _Sea(land, mask_read, terrain)
            for start in range(0, piece.members.size, members_at_once):
                members = slice(start, start + members_at_once)
                fields = _read_field(piece, field, members, index, depths)
                heights = _read_surface(piece, field, surface, members, index)
                yield (piece.members[members], span), (fields, heights, points, sea)

    for done, piece in enumerate(archive.pieces):
        progress(done, len(archive.pieces))
        with piece.fields(terrain and terrain.surface) as (field, surface):
            calls = tasks(piece, field, surface)
            lazy = field.chunks is not None
            for (members, span), part in in_batches(_interpolate, calls, lazy=lazy):
                values[np.ix_(members, rows[span])] += weights[span] * part
    return values


def _rows_by_step(when: Bracket, rows: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """List the model's steps that the rows need, with the row and its weight for each.

    A row between two times comes twice. The list is in order of step.
    """
    first, second, share = (part[rows] for part in when)
    is_between = first != second
    steps = np.r_[first, second[is_between]]
    rows = np.r_[rows, rows[is_between]]
    weights = np.r_[np.where(is_between, 1 - share, 1), share[is_between]]
    order = np.argsort(steps, kind="stable")
    return steps[order], rows[order], weights[order]


def first_field(archive: Archive) -> NDArray:
    """Return the first member's first field on (level, node), with NaN where masked."""
    piece = next(x for x in archive.pieces if 0 in x.members and 0 in x.steps)
    member = int(piece.members.argmin())
    with piece.fields() as (field,):
        members = slice(member, member + 1)
        step = int(piece.steps.argmin())
        values = np.asarray(_read_field(piece, field, members, step, slice(None))[0])
    values = values.reshape(len(values), -1)
    mask = archive.grid.mask
    return values if mask is None else np.where(mask, values, np.nan)


def is_sea(values: NDArray, land: float | None) -> NDArray:
    """Mark the values that are not missing, huge fills, or the `land` value."""
    sea = np.abs(values) < _HUGE
    return sea if land is None else sea & (values != values.dtype.type(land))


def _read_field(
    piece: Piece, field: xarray.Variable, members: slice, step: int, depths: slice
) -> Any:
    """Return a field on (member, level, y, x). A Dask array stays one."""
    dims = piece.layout.dims
    chosen = {dims.member: members, dims.time: step, dims.level: depths}
    part = field.isel({dim: index for dim, index in chosen.items() if dim})
    part = part if part.chunks else part.load()
    # A dimension that the field lacks is added, under a name that no file has.
    all_dims = [dims.member or "/member", dims.level or "/level", dims.y, dims.x]
    return part.set_dims(all_dims).data


def _read_surface(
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


def _interpolate(
    fields: NDArray, heights: NDArray | None, points: _Points, sea: _Sea
) -> NDArray:
    """Interpolate fields on (member, level, y, x) to the points, as (member, point).

    `heights` is the free surface on (member, node), for levels that follow the floor.
    """
    flat = fields.reshape(*fields.shape[:2], -1)
    values = np.empty((len(fields), points.share.size))
    for start in range(0, points.share.size, _ROWS):
        rows = slice(start, start + _ROWS)
        batch = _Points(*(part[..., rows] for part in points))
        if sea.terrain is None:
            levels = batch.levels if fields.shape[1] > 1 else batch.levels[:1]
            layers = [
                _interpolate_across(*_corner_values(flat, x, batch, sea), batch)
                for x in levels
            ]
            above, below = layers[0], layers[-1]
            values[:, rows] = above + batch.share * (below - above)
        else:
            for k, member in enumerate(flat):
                height = (
                    0.0 if heights is None else heights[k % len(heights), batch.nodes]
                )
                down = sea.terrain.bracket(batch.nodes, batch.depth, height)
                values[k, rows] = _down_then_across(member[None], down, batch, sea)[0]
    return values


def _corner_values(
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
    """Interpolate in depth at each corner, which has levels of its own, then across."""
    above, is_wet = _corner_values(flat, down.first, points, sea)
    below, is_wet_below = _corner_values(flat, down.second, points, sea)
    is_wet &= is_wet_below & np.isfinite(down.share)
    return _interpolate_across(
        above + np.nan_to_num(down.share) * (below - above), is_wet, points
    )


def _interpolate_across(values: NDArray, is_wet: NDArray, points: _Points) -> NDArray:
    """Interpolate bilinearly over the corners that are at sea.

    Corner 0 is the nearest, and corner 3 lies opposite it. A point whose nearest node
    is land is on land, and so is one below the last sea level there.
    """
    is_wet[:, 3] &= is_wet[:, 1] | is_wet[:, 2]  # Or it lies across land.
    weights = is_wet * points.weights
    total = np.where(is_wet[:, 0], weights.sum(axis=1), np.nan)
    return (values * weights).sum(axis=1) / total
