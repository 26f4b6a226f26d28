"""A DIVA case: a folder of the Fortran DIVA's input files, as a map's data and options.

The names `lc`, `icoordchange`, `ireg`, `snr` and `varbak` are those of its param.par.
"""

import dataclasses
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray

from jaxobs.geometry._curved import EARTH_RADIUS_KM, fill_from_nearest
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

_KM_PER_DEGREE = np.pi * EARTH_RADIUS_KM / 180
_BACKGROUNDS = ("zero", "mean", "plane")  # By `ireg`.


class Case(NamedTuple):
    """A DIVA case, as `map_observations` takes it.

    Attributes:
        data: The observations.
        options: The user's options, completed by the case's.
        is_relative: Whether the variance only scales the errors, and is not
            the data's.
        notes: What the user should know about the case.
    """

    data: xarray.Dataset
    options: MapOptions
    is_relative: bool
    notes: list[str]


def is_case(source: Any) -> bool:
    """Say whether a source of observations is a folder, and not a Zarr store."""
    return (
        isinstance(source, str | os.PathLike)
        and os.path.isdir(source)
        and not is_zarr(Path(source))
    )


def read_case(folder: Path, user_options: MapOptions) -> Case:
    """Read a case, and take each option from its param.par unless the user gave it."""
    files = case_files(folder)
    if "data.dat" not in files:
        raise ValueError(f"{folder}: a DIVA case needs data.dat.")
    parameters = read_parameters(files["param.par"])
    data = read_data(files["data.dat"], parameters)
    data.encoding["format"] = "DIVA case"
    if "sources.dat" in files:
        raise ValueError(
            f"{files['sources.dat']}: jaxobs has no sources. Move it away to map "
            "without them."
        )

    settings: dict[str, Any] = {
        "length": _length_of(parameters),
        "variance": parameters.varbak or 1.0,
        "background": _BACKGROUNDS[int(parameters.ireg)],
        "grid": None if user_options.resolution or user_options.box else folder,
    }
    for name in settings:
        if (user_value := getattr(user_options, name)) is not None:
            settings[name] = user_value
    axes = parameters.axis_names
    if "constraint.dat" in files and user_options.velocity is None:
        settings["velocity"] = _read_advection(files, axes, settings["length"])
    if "RL.dat" in files:
        settings["length"] = _read_length_field(files, axes, settings["length"])
    if "valatxy.coord" in files and user_options.at is None:
        points = read_points(files["valatxy.coord"], parameters)
        settings["at"] = points if points.sizes["obs"] else None

    noise = user_options.noise
    if noise is None:
        noise = float(np.nanmean(settings["variance"])) / parameters.snr
    data, settings["noise"] = _apply_weights(data, noise)

    uses_varbak = user_options.variance is None and user_options.noise is None
    if user_options.error_method == "auto" and uses_varbak and not parameters.varbak:
        settings["error_method"] = "none"
    is_relative = uses_varbak and parameters.varbak in (0, 1)
    if is_relative and user_options.drop_outliers:
        raise ValueError(
            f"{folder}: `drop_outliers` needs the data's variance, which `varbak` is "
            "not. Give `variance`."
        )
    notes = []
    if "contour.depth" in files:
        notes.append("The case is one level, so its contour.depth is not used.")
    options = dataclasses.replace(user_options, **settings)
    return Case(data, options, is_relative, notes)


def _length_of(parameters: Any) -> float | tuple[float, float]:
    """Return param.par's length, in kilometres on the sphere."""
    if parameters.icoordchange > 0:
        return parameters.lc * _KM_PER_DEGREE
    if parameters.icoordchange < 0:  # DIVA multiplies x by that much.
        return parameters.lc / -parameters.icoordchange, parameters.lc
    return parameters.lc


def _apply_weights(data: xarray.Dataset, noise: Any) -> tuple[xarray.Dataset, Any]:
    """Divide the noise by the rows' weights. It becomes a column if they differ."""
    if isinstance(noise, str):
        return data, noise
    weight = data["weight"].values
    if weight[0] and not np.ptp(weight):
        return data, noise / weight[0]
    column = noise / np.where(weight > 0, weight, np.nan)
    return data.assign(noise=("obs", column)), "noise"


def _read_length_field(
    files: dict[str, Path], axes: tuple[str, str], length: Any
) -> Any:
    """Return the length times RL.dat, which is the relative length at each node."""
    relative = _read_field(files, "RL.dat", "RLinfo.dat", axes)
    relative.values = fill_from_nearest(relative.values, relative.values > 0)
    lengths = _multiply_by_lengths([relative, relative], length, "RL.dat")
    return lengths if isinstance(length, tuple) else lengths[0]


def _read_advection(
    files: dict[str, Path], axes: tuple[str, str], length: Any
) -> tuple | None:
    """Return the case's advection constraint as a `velocity`, if it has any weight.

    DIVA weighs the squared slope along the flow, in units of the length and of the
    flow's root-mean-square speed.
    """
    weight = read_constraint(files["constraint.dat"])
    if not weight:
        return None
    u = _read_field(files, "Uvel.dat", "UVinfo.dat", axes)
    v = _read_field(files, "Vvel.dat", "UVinfo.dat", axes)
    speed = np.sqrt(np.nanmean(u.values**2 + v.values**2))
    if not speed > 0:
        raise ValueError(
            f"{files['Uvel.dat']}: the flow is zero or missing everywhere."
        )
    for component in (u, v):
        component.values = component.values * weight**0.5 / speed
    return _multiply_by_lengths([u, v], length, "constraint.dat")


def _multiply_by_lengths(
    fields: list[xarray.DataArray], length: Any, file_name: str
) -> tuple:
    """Return two fields, each times the length along its axis."""
    lengths = length if isinstance(length, tuple) else (length, length)
    if not all(isinstance(factor, int | float) for factor in lengths):
        raise ValueError(
            f"The case's {file_name} is relative to a `length` that is a number."
        )
    return tuple(
        field.copy(data=field.values * factor)
        for field, factor in zip(fields, lengths, strict=True)
    )


def _read_field(
    files: dict[str, Path], name: str, info_name: str, axes: tuple[str, str]
) -> xarray.DataArray:
    """Read a gridded file, whose grid the file `info_name` describes."""
    for needed in (name, info_name):
        if needed not in files:
            raise ValueError(
                f"{files['param.par'].parent}: the case also needs {needed}."
            )
    field = read_gridded(files[name], files[info_name]).astype(float).rename(name)
    field = field.rename(dict(zip("xy", axes, strict=True)))
    field.encoding["source"] = str(files[name])
    return field


def notes_on_relative_errors(obs: xarray.Dataset, root: xarray.Dataset) -> list[str]:
    """Say that a case's errors are relative, and what the residuals suggest."""
    scores = obs["outlier_score"].dropna("obs").values
    if "error_std" not in root or not scores.size:
        return []
    return [
        "`varbak` is not the data's variance, so the errors are relative. For errors "
        "in the data's units, give `variance`: the residuals suggest "
        f"{np.mean(scores**2):.3g}."
    ]
