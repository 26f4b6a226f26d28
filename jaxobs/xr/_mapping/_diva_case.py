"""A folder of the Fortran DIVA's input files, as a map's data, grid and parameters."""

import dataclasses
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray

from jaxobs.geometry._frame import EARTH_RADIUS_KM
from jaxobs.io._files import is_zarr
from jaxobs.io._formats import UNUSED_FILES, case_files, read_data, read_parameters
from jaxobs.io._standard import listed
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
    unused = [name for name in UNUSED_FILES if name in files]
    notes = [f"Of DIVA's files, {listed(unused)} is not used."] if unused else []
    data.encoding["format"] = "DIVA case"
    options = dataclasses.replace(given, noise=noise, **settings)
    return Case(data, options, is_relative, notes)


def notes_on_relative_errors(obs: xarray.Dataset, root: xarray.Dataset) -> list[str]:
    scores = obs["outlier_score"].dropna("obs").values
    if "error_std" not in root or not scores.size:
        return []
    return [
        "`varbak` is not the data's variance, so the errors are relative. For errors "
        "in the data's units, give `variance`: the residuals suggest "
        f"{np.mean(scores**2):.3g}."
    ]
