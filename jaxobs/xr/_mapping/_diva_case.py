"""A folder of the Fortran DIVA's input files, as a map's data, grid and parameters."""

import dataclasses
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray

from jaxobs.geometry._curved import EARTH_RADIUS_KM, filled
from jaxobs.io._files import is_zarr
from jaxobs.io._formats import (
    case_files,
    read_constraint,
    read_data,
    read_gridded,
    read_parameters,
    read_points,
)
from jaxobs.xr._mapping._options import MapOptions

_KM_A_DEGREE = np.pi * EARTH_RADIUS_KM / 180


class Case(NamedTuple):
    data: xarray.Dataset
    options: MapOptions
    is_relative: bool  # The variance only scales the errors, and is not the data's.
    notes: list[str]


def is_case(source: Any) -> bool:
    return (
        isinstance(source, str | os.PathLike)
        and os.path.isdir(source)
        and not is_zarr(Path(source))
    )


def read_case(folder: Path, given: MapOptions) -> Case:
    """Read a case, and take each option from its param.par unless the user gave it."""
    files = case_files(folder)
    if "data.dat" not in files:
        raise ValueError(f"{folder}: a DIVA case needs data.dat.")
    parameters = read_parameters(files["param.par"])
    data = read_data(files["data.dat"], parameters)
    length: Any = parameters.lc * (_KM_A_DEGREE if parameters.icoordchange > 0 else 1)
    if parameters.icoordchange < 0:  # DIVA multiplies x by that much.
        length = parameters.lc / -parameters.icoordchange, parameters.lc
    settings = {
        "length": length,
        "variance": parameters.varbak or 1.0,
        "background": ("zero", "mean", "plane")[int(parameters.ireg)],
        "grid": None if given.resolution or given.box else folder,
    }
    settings |= {k: x for k in settings if (x := getattr(given, k)) is not None}
    if "sources.dat" in files:
        raise ValueError(
            f"{files['sources.dat']}: jaxobs has no sources. Move it away to map "
            "without them."
        )
    if "constraint.dat" in files and given.velocity is None:
        settings["velocity"] = _advection(
            files, parameters.axis_names, settings["length"]
        )
    if "RL.dat" in files:
        relative = _field(files, "RL.dat", "RLinfo.dat", parameters.axis_names)
        relative.values = filled(relative.values, relative.values > 0)
        lengths = _scaled([relative] * 2, settings["length"], "RL.dat")
        settings["length"] = (
            lengths if isinstance(settings["length"], tuple) else lengths[0]
        )
    if "valatxy.coord" in files and given.at is None:
        points = read_points(files["valatxy.coord"], parameters)
        settings["at"] = points if points.sizes["obs"] else None
    noise = given.noise
    if noise is None:
        noise = float(np.nanmean(settings["variance"])) / parameters.snr
    if not isinstance(noise, str):
        weight = data["weight"].values
        if np.ptp(weight) or not weight[0]:
            data["noise"] = "obs", noise / np.where(weight > 0, weight, np.nan)
            noise = "noise"
        else:
            noise /= weight[0]
    is_unscaled = given.variance is None and given.noise is None
    if given.error_method == "auto" and is_unscaled and not parameters.varbak:
        settings["error_method"] = "none"
    is_relative = is_unscaled and parameters.varbak in (0, 1)
    if is_relative and given.drop_outliers:
        raise ValueError(
            f"{folder}: `drop_outliers` needs the data's variance, which `varbak` is "
            "not. Give `variance`."
        )
    notes = ["The case is one level, so its contour.depth is not used."]
    notes *= "contour.depth" in files
    data.encoding["format"] = "DIVA case"
    options = dataclasses.replace(given, noise=noise, **settings)
    return Case(data, options, is_relative, notes)


def _advection(
    files: dict[str, Path], axes: tuple[str, str], length: Any
) -> tuple | None:
    """DIVA weighs the squared slope along the flow, in units of L and its speed."""
    if not (weight := read_constraint(files["constraint.dat"])):
        return None
    flow = [
        _field(files, name, "UVinfo.dat", axes) for name in ("Uvel.dat", "Vvel.dat")
    ]
    speed = np.sqrt(np.nanmean(flow[0].values ** 2 + flow[1].values ** 2))
    if not speed > 0:
        raise ValueError(
            f"{files['Uvel.dat']}: the flow is zero or missing everywhere."
        )
    for part in flow:
        part.values = part.values * weight**0.5 / speed
    return _scaled(flow, length, "constraint.dat")


def _scaled(fields: list[xarray.DataArray], length: Any, name: str) -> tuple:
    """Return two fields, each times the length along its axis."""
    lengths = length if isinstance(length, tuple) else (length, length)
    if not all(isinstance(x, int | float) for x in lengths):
        raise ValueError(
            f"The case's {name} is relative to a `length` that is a number."
        )
    return tuple(
        x.copy(data=x.values * size) for x, size in zip(fields, lengths, strict=True)
    )


def _field(
    files: dict[str, Path], name: str, info: str, axes: tuple[str, str]
) -> xarray.DataArray:
    for needed in {name, info} - files.keys():
        raise ValueError(f"{files['param.par'].parent}: the case also needs {needed}.")
    field = read_gridded(files[name], files[info]).astype(float).rename(name)
    field = field.rename(dict(zip("xy", axes, strict=True)))
    field.encoding["source"] = str(files[name])
    return field


def notes_on_relative_errors(obs: xarray.Dataset, root: xarray.Dataset) -> list[str]:
    scores = obs["outlier_score"].dropna("obs").values
    if "error_std" not in root or not scores.size:
        return []
    return [
        "`varbak` is not the data's variance, so the errors are relative. For errors "
        "in the data's units, give `variance`: the residuals suggest "
        f"{np.mean(scores**2):.3g}."
    ]
