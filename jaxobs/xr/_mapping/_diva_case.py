"""A folder of the Fortran DIVA's input files, as a map's data, grid and parameters."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry._frame import EARTH_RADIUS_KM
from jaxobs.io._formats._diva import (
    read_contours,
    read_data,
    read_parameters,
    read_topography,
)
from jaxobs.io._standard._names import listed

MOST_NODES = 50_000_000  # Of any gridded input.

_KM_A_DEGREE = np.pi * EARTH_RADIUS_KM / 180
_FILES = ("data.dat", "param.par", "coast.cont", "topo.grd", "TopoInfo.dat")
_UNUSED = ("constraint.dat", "RL.dat", "valatxy.coord", "contour.depth")


class Settings(NamedTuple):
    """Arguments of `map_observations`."""

    grid: Any
    length: Any
    variance: Any
    noise: Any
    background: Any
    error_method: Any


class Case(NamedTuple):
    data: xarray.Dataset
    settings: Settings
    is_relative: bool  # The variance only scales the errors, and is not the data's.
    notes: list[str]


def is_case(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and os.path.isdir(source)


def case_files(folder: Path) -> dict[str, Path]:
    """Those that are there, or in `input`, where DIVA keeps them."""
    for place in (folder, folder / "input"):
        there = {x.name.lower(): x for x in place.glob("*") if x.is_file()}
        if "param.par" in there:
            names = (*_FILES, *_UNUSED)
            return {
                name: there[name.lower()] for name in names if name.lower() in there
            }
    raise ValueError(
        f"{folder}: is a folder with no param.par, so not a DIVA case. Name a file, or "
        f"several as '{folder / '*.nc'}'."
    )


def read_case(folder: Path, **given: Any) -> Case:
    """With each setting from param.par, unless it is `given`."""
    files = case_files(folder)
    if "data.dat" not in files:
        raise ValueError(f"{folder}: a DIVA case needs data.dat.")
    own = read_parameters(files["param.par"])
    data = read_data(files["data.dat"], own)
    length: Any = own.lc * _KM_A_DEGREE if own.icoordchange > 0 else own.lc
    if own.icoordchange < 0:  # DIVA multiplies x by that much.
        length = own.lc / -own.icoordchange, own.lc
    settings = {
        "length": length,
        "variance": own.varbak or 1.0,
        "background": ("zero", "mean", "plane")[int(own.ireg)],
        "grid": None if given["resolution"] else folder,
    }
    settings |= {name: x for name in settings if (x := given[name]) is not None}
    noise = given["noise"]
    if noise is None:
        noise = float(np.nanmean(settings["variance"])) / own.snr
    if not isinstance(noise, str):
        weight = data["weight"].values
        if np.ptp(weight) or not weight[0]:
            data["noise"] = "obs", noise / np.where(weight > 0, weight, np.nan)
            noise = "noise"
        else:
            noise /= weight[0]
    unscaled = given["variance"] is None and given["noise"] is None
    method = given["error_method"]
    if method == "auto" and unscaled and not own.varbak:
        method = "none"
    unused = [name for name in _UNUSED if name in files]
    notes = [f"Of DIVA's files, {listed(unused)} is not used."] * bool(unused)
    chosen = Settings(**settings, noise=noise, error_method=method)
    return Case(data, chosen, unscaled and own.varbak in (0, 1), notes)


def notes_on_relative_errors(obs: xarray.Dataset, root: xarray.Dataset) -> list[str]:
    scores = obs["outlier_score"].dropna("obs").values
    if "error_std" not in root or not scores.size:
        return []
    return [
        "`varbak` is not the data's variance, so the errors are relative. For errors "
        "in the data's units, give `variance`: the residuals suggest "
        f"{np.mean(scores**2):.3g}."
    ]


def case_grid(folder: Path) -> xarray.Dataset:
    """On param.par's grid, the `mask` of coast.cont, or else topo.grd's `depth`."""
    files = case_files(folder)
    own = read_parameters(files["param.par"])
    if own.nx * own.ny > MOST_NODES:
        raise ValueError(
            f"{files['param.par']}: the grid has {own.nx * own.ny:,.0f} nodes, and may "
            f"have {MOST_NODES:,}. Use a coarser grid."
        )
    # Rounded, so that 27 + 3 * 0.1 can be selected as 27.3.
    x = np.round(own.xori + own.dx * np.arange(own.nx), 12)
    y = np.round(own.yori + own.dy * np.arange(own.ny), 12)
    if source := files.get("coast.cont"):
        name, values, attributes = "mask", _inside(read_contours(source), x, y), {}
    elif (source := files.get("topo.grd")) and "TopoInfo.dat" in files:
        depth = read_topography(source, files["TopoInfo.dat"])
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
    first, second = own.axis_names
    field = (second, first), values, attributes
    return xarray.Dataset({name: field}, {first: x, second: y})


def _inside(contours: list[NDArray], x: NDArray, y: NDArray) -> NDArray:
    """Nodes with an odd number of edges to their west, so that islands are land."""
    x0, y0 = np.concatenate(contours).T
    x1, y1 = np.concatenate([np.roll(each, -1, axis=0) for each in contours]).T
    inside = np.zeros((y.size, x.size), bool)
    for row, level in zip(inside, y, strict=True):
        cut = (y0 > level) != (y1 > level)
        share = (level - y0[cut]) / (y1[cut] - y0[cut])
        crossings = np.sort(x0[cut] + share * (x1[cut] - x0[cut]))
        row[:] = np.searchsorted(crossings, x, "right") % 2
    return inside
