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
    """Return a case's files by their usual names, whatever their case.

    They are in the folder itself or in its `input`, where DIVA keeps them.
    """
    for directory in (folder, folder / "input"):
        present = {x.name.lower(): x for x in directory.glob("*") if x.is_file()}
        if "param.par" in present:
            return {
                name: present[name.lower()]
                for name in _FILES
                if name.lower() in present
            }
    raise ValueError(
        f"{folder}: is a folder with no param.par, so not a DIVA case. Name a file, or "
        f"several as '{folder / '*.nc'}'."
    )


def case_grid(folder: Path) -> xarray.Dataset:
    """Return coast.cont's `mask`, or else topo.grd's `depth`, on the case's grid."""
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
        name = "mask"
        values = _inside_contours(read_contours(source), x, y)
        attributes = {}
    elif (source := files.get("topo.grd")) and "TopoInfo.dat" in files:
        depth = read_gridded(source, files["TopoInfo.dat"])
        for axis, nodes in {"x": x, "y": y}.items():
            step = np.diff(depth[axis]).max(initial=0)
            depth = depth.reindex({axis: nodes}, method="nearest", tolerance=step)
        name = "depth"
        values = depth.values
        attributes = {"positive": "down"}
    else:
        raise ValueError(
            f"{folder}: a DIVA case needs coast.cont, or topo.grd with TopoInfo.dat. "
            "Or give a `grid` or a `resolution`."
        )
    if not (values > 0).any():
        raise ValueError(f"{source}: leaves no sea on the grid of param.par.")
    x_name, y_name = parameters.axis_names
    field = (y_name, x_name), values, attributes
    return xarray.Dataset({name: field}, {x_name: x, y_name: y})


def _inside_contours(contours: list[NDArray], x: NDArray, y: NDArray) -> NDArray:
    """Mark the nodes with an odd number of edges to their west, so islands are land."""
    x0, y0 = np.concatenate(contours).T
    x1, y1 = np.concatenate([np.roll(contour, -1, axis=0) for contour in contours]).T
    inside = np.zeros((y.size, x.size), bool)
    for row, level in zip(inside, y, strict=True):
        is_crossed = (y0 > level) != (y1 > level)
        share = (level - y0[is_crossed]) / (y1[is_crossed] - y0[is_crossed])
        crossings = np.sort(x0[is_crossed] + share * (x1[is_crossed] - x0[is_crossed]))
        row[:] = np.searchsorted(crossings, x, "right") % 2
    return inside
