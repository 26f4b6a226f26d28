"""A folder of the Fortran DIVA's input files, and the grid that they describe."""

from pathlib import Path

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._files import MOST_NODES
from jaxobs.io._formats._diva import read_contours, read_gridded, read_parameters

_FILES = (
    *("data.dat", "param.par", "coast.cont", "topo.grd", "TopoInfo.dat"),
    *("constraint.dat", "Uvel.dat", "Vvel.dat", "UVinfo.dat", "sources.dat"),
    *("RL.dat", "RLinfo.dat", "valatxy.coord", "contour.depth"),
)


def case_files(folder: Path) -> dict[str, Path]:
    """Those that are there, or in `input`, where DIVA keeps them."""
    for place in (folder, folder / "input"):
        there = {x.name.lower(): x for x in place.glob("*") if x.is_file()}
        if "param.par" in there:
            return {
                name: there[name.lower()] for name in _FILES if name.lower() in there
            }
    raise ValueError(
        f"{folder}: is a folder with no param.par, so not a DIVA case. Name a file, or "
        f"several as '{folder / '*.nc'}'."
    )


def case_grid(folder: Path) -> xarray.Dataset:
    """On param.par's grid, the `mask` of coast.cont, or else topo.grd's `depth`."""
    files = case_files(folder)
    parameters = read_parameters(files["param.par"])
    if parameters.nx * parameters.ny > MOST_NODES:
        raise ValueError(
            f"{files['param.par']}: the grid has "
            f"{parameters.nx * parameters.ny:,.0f} nodes, and may "
            f"have {MOST_NODES:,}. Use a coarser grid."
        )
    # Rounded, so that 27 + 3 * 0.1 can be selected as 27.3.
    x = np.round(parameters.xori + parameters.dx * np.arange(parameters.nx), 12)
    y = np.round(parameters.yori + parameters.dy * np.arange(parameters.ny), 12)
    if source := files.get("coast.cont"):
        name, values, attributes = "mask", _inside(read_contours(source), x, y), {}
    elif (source := files.get("topo.grd")) and "TopoInfo.dat" in files:
        depth = read_gridded(source, files["TopoInfo.dat"])
        for axis, nodes in {"x": x, "y": y}.items():
            step = np.diff(depth[axis]).max(initial=0)
            depth = depth.reindex({axis: nodes}, method="nearest", tolerance=step)
        name, values, attributes = "depth", depth.values, {"positive": "down"}
    else:
        raise ValueError(
            f"{folder}: a DIVA case needs coast.cont, or topo.grd with TopoInfo.dat. "
            "Or give a `grid` or a `resolution`."
        )
    if not (values > 0).any():
        raise ValueError(f"{source}: leaves no sea on the grid of param.par.")
    first, second = parameters.axis_names
    field = (second, first), values, attributes
    return xarray.Dataset({name: field}, {first: x, second: y})


def _inside(contours: list[NDArray], x: NDArray, y: NDArray) -> NDArray:
    """Nodes with an odd number of edges to their west, so that islands are land."""
    x0, y0 = np.concatenate(contours).T
    x1, y1 = np.concatenate([np.roll(contour, -1, axis=0) for contour in contours]).T
    inside = np.zeros((y.size, x.size), bool)
    for row, level in zip(inside, y, strict=True):
        cut = (y0 > level) != (y1 > level)
        share = (level - y0[cut]) / (y1[cut] - y0[cut])
        crossings = np.sort(x0[cut] + share * (x1[cut] - x0[cut]))
        row[:] = np.searchsorted(crossings, x, "right") % 2
    return inside
