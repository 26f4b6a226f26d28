"""Where there is sea at each level."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs import _data
from jaxobs.geometry import Grid
from jaxobs.geometry._coarse import coarse_frame, thinned
from jaxobs.io._standard import metres
from jaxobs.xr._common import DEPTH_NAMES, MASK_NAMES, Field, load_field, sea_of
from jaxobs.xr._mapping._domain import Domain


class Seas(NamedTuple):
    grid: Grid  # Of the shallowest level.
    masks: NDArray  # On (level, y, x).
    levels: NDArray
    bottom: NDArray  # The sea's depth, or infinity if that is not known.


def seas_at(
    levels: NDArray | None, domain: Domain, field: Field | None
) -> tuple[Seas, list[str]]:
    surface, notes = np.asarray(domain.grid.mask), []
    if levels is None:
        return Seas(domain.grid, surface[None], np.zeros(1), np.array(np.inf)), notes
    if surface.ndim != 2:
        raise ValueError("`levels` needs two horizontal axes.")
    bottom = None if field is None else _bathymetry(field, surface.shape)
    if bottom is None and domain.grid.frame.spherical:
        bottom = _data.sea_depth_at(*domain.grid.frame.positions())
        notes += ["The grid is only a mask, so the depth of the sea is ETOPO5's."] * (
            field is not None
        )
    elif bottom is None:
        bottom = np.full(surface.shape, np.inf)
        notes.append("With no bathymetry as `grid`, every level has the same sea.")
    masks = surface & (bottom >= levels[:, None, None])
    if not masks[-1].any():
        raise ValueError(
            f"The level {levels[~masks.any(axis=(1, 2))][0]:g} m lies below the "
            f"deepest sea on the grid, at {bottom[surface].max():g} m."
        )
    frame = coarse_frame(
        domain.grid.frame, thinned(domain.grid.frame, (1, 1)), masks[0].copy()
    )
    return Seas(Grid._from(frame), masks, levels, bottom), notes


def _bathymetry(field: Field, shape: tuple[int, ...]) -> NDArray | None:
    """Depths in metres, unless the field is only a mask."""
    depths = load_field(field, "grid", (*DEPTH_NAMES, *MASK_NAMES))
    if depths.shape != shape or np.isin(depths.fillna(0), (0, 1)).all():
        return None
    scale = metres(depths.attrs) or 1
    return np.where(sea_of(depths), scale * np.abs(depths.values), 0)
