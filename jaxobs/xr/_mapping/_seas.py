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
    """The sea of each level. A map with no `levels` has one level, at 0 m.

    Attributes:
        grid: The grid of the shallowest level.
        masks: Which nodes are sea, on (level, y, x).
        levels: The depth of each level, in metres.
        bottom: The depth of the sea floor, or infinity if that is not known.
    """

    grid: Grid
    masks: NDArray
    levels: NDArray
    bottom: NDArray


def make_seas(
    levels: NDArray | None, domain: Domain, user_grid: Field | None
) -> tuple[Seas, list[str]]:
    """Return the sea of each level, and notes on where its depth came from."""
    surface = np.asarray(domain.grid.mask)
    if levels is None:
        return Seas(domain.grid, surface[None], np.zeros(1), np.array(np.inf)), []
    if surface.ndim != 2:
        raise ValueError("`levels` needs two horizontal axes.")
    frame = domain.grid.frame
    notes = []
    bottom = None if user_grid is None else _load_bathymetry(user_grid, surface.shape)
    if bottom is None and frame.spherical:
        bottom = _data.sea_depth_at(*frame.positions())
        if user_grid is not None:
            notes.append(
                "The grid is only a mask, so the depth of the sea is ETOPO5's."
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
    # A stride of 1 keeps every node, so only the frame's footprint changes.
    top_frame = coarse_frame(frame, thinned(frame, (1, 1)), masks[0].copy())
    return Seas(Grid._from(top_frame), masks, levels, bottom), notes


def _load_bathymetry(user_grid: Field, shape: tuple[int, ...]) -> NDArray | None:
    """Return the depths of the user's grid in metres, or None if it is only a mask."""
    depths = load_field(user_grid, "grid", (*DEPTH_NAMES, *MASK_NAMES))
    if depths.shape != shape or np.isin(depths.fillna(0), (0, 1)).all():
        return None
    metres_per_unit = metres(depths.attrs) or 1
    return np.where(sea_of(depths), metres_per_unit * np.abs(depths.values), 0)
