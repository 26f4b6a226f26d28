"""ROMS 4D-Var: departures from a `*_mod.nc` file, and new variances for its input."""

import re
import shutil
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

import netCDF4
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.io._datasets import Columns, reports_by_place
from jaxobs.io._files import (
    attribute_of,
    check_outputs,
    count_of,
    is_netcdf,
    labels,
    opened_netcdf,
    read_numbers,
    read_others_along,
    read_variable,
    required_variable,
    unzipped,
    written_whole,
)
from jaxobs.io._formats._format import Format
from jaxobs.io._formats._rows import (
    empty_cycle,
    mark_as_carried,
    raw_columns,
    template_rows,
)
from jaxobs.io._standard import ReadingOptions, cf_times

_TYPES = {
    1: "sea_level",
    2: "depth_mean_u",
    3: "depth_mean_v",
    4: "u",
    5: "v",
    6: "temperature",
    7: "salinity",
}
_COLUMNS = {"assigned_variance": "obs_error", "lon": "obs_lon", "lat": "obs_lat"}
_ANALYSES = ("NLmodel_final", "NLmodel_value")


def _is_roms(root: netCDF4.Dataset) -> bool:
    marks = {"obs_value", "NLmodel_initial", *_ANALYSES}
    return "datum" in root.dimensions and not marks.isdisjoint(root.variables)


def _read(file: Path, name: Path, _: ReadingOptions) -> xarray.Dataset:
    """Read a run's departures. Its observations may be in a file beside this one."""
    with opened_netcdf(file, name) as root:
        if not (count := len(root.dimensions["datum"])):
            return empty_cycle(name, "ROMS")
        if "NLmodel_initial" not in root.variables:
            raise ValueError(
                f"{name}: a ROMS file with no departures: it lacks 'NLmodel_initial'. "
                "Give the *_mod.nc file of a 4D-Var run."
            )
        rows = {"background": read_numbers(root["NLmodel_initial"], (count,), name)}
        if (analysis := _last_analysis(root, count, name)) is not None:
            rows["analysis"] = analysis
        rows["status"] = _status(root, count, name)
        notes: list[str] = []
        if "obs_value" in root.variables:
            rows |= _observations(root, name, notes)
        else:
            rows |= _observations_beside(
                name, attribute_of(root, "obs_file"), count, notes
            )
        costs = _costs(root)
    return raw_columns(name, "ROMS", rows, notes=notes, **costs)


def _last_analysis(root: netCDF4.Dataset, count: int, name: Path) -> NDArray | None:
    """Return the model's values after the last outer loop that was written, if any."""
    for label in _ANALYSES:
        if label in root.variables:
            loop_shape = root[label].shape[:1] if root[label].ndim > 1 else ()
            loops = read_numbers(root[label], (*loop_shape, count), name).reshape(
                -1, count
            )
            if written := [loop for loop in loops if np.isfinite(loop).any()]:
                return written[-1]
    return None


def _status(root: netCDF4.Dataset, count: int, name: Path) -> NDArray:
    """Return each row's status. ROMS gives a row that it rejects a scale of 0."""
    is_used = np.ones(count, bool)
    if "obs_scale" in root.variables:
        is_used = read_numbers(root["obs_scale"], (count,), name) > 0
    status = np.where(is_used, Status.USED, Status.REJECTED)
    if {"BgThresh_value", "BgError_value"} <= set(root.variables):
        # The run had a background check. A row outside the grid got no error.
        is_inside = read_numbers(root["BgError_value"], (count,), name) > 0
        status[~is_used & is_inside] = Status.OUTLIER
    return status


def _observations(root: netCDF4.Dataset, name: Path, notes: list[str]) -> Columns:
    """Return what a file says of the observations themselves, and add to `notes`."""

    def read_column(label: str) -> NDArray:
        return read_numbers(
            required_variable(root, label, name), (len(root.dimensions["datum"]),), name
        )

    rows = {
        k: read_column(label)
        for k, label in _COLUMNS.items()
        if label in root.variables
    }
    rows["observed"] = read_column("obs_value")
    codes = read_column("obs_type")
    rows["type"] = labels(codes, _flag_meanings(root["obs_type"]) | _TYPES, "obs_type_")
    taken = {*_COLUMNS.values(), "obs_value", "obs_depth"}
    if "obs_provenance" in root.variables:
        table = re.findall(
            r"(?m)^\s*(-?\d+): *(.*\S)", str(attribute_of(root, "obs_provenance"))
        )
        names = {int(code): text for code, text in table}
        names |= _flag_meanings(root["obs_provenance"])
        rows["platform"] = labels(read_column("obs_provenance"), names)
    if "obs_depth" in root.variables:
        vertical = read_column("obs_depth")  # It is a level's number if it is positive.
        rows["depth"] = np.where(vertical <= 0, np.abs(vertical), np.nan)
        rows["level"] = np.where(vertical > 0, vertical, np.nan)
    if "obs_time" in root.variables:
        times = cf_times(
            read_column("obs_time"), attribute_of(root["obs_time"], "units")
        )
        if times is None:
            notes.append("The units of 'obs_time' name no date, so it has no times.")
        else:
            rows["time"] = times
            taken.add("obs_time")
    taken |= {label for label in root.variables if not label.startswith("obs_")}
    return (
        rows
        | reports_by_place(rows)
        | mark_as_carried(read_others_along(root, "datum", taken))
    )


def _flag_meanings(variable: netCDF4.Variable) -> dict[int, str]:
    """Return the word for each of a variable's codes, if CF's attributes give them."""
    codes = np.ravel(attribute_of(variable, "flag_values", [])).tolist()
    words = str(attribute_of(variable, "flag_meanings", "")).split()
    return dict(zip(codes, words, strict=True)) if len(codes) == len(words) else {}


def _observations_beside(
    name: Path, recorded: object, count: int, notes: list[str]
) -> Columns:
    """Read the observations from the run's input, where older versions leave them.

    That file is looked for beside this one: with "obs" for "mod" in its name, then by
    the name that the run `recorded`, and then as the only `*_obs.nc`.
    """
    stems = ["obs".join(name.name.removesuffix(".gz").rsplit("mod", 1))]
    if recorded:
        stems.append(PurePosixPath(str(recorded).strip()).name)
    named = [name.parent / (stem + end) for stem in stems for end in ("", ".gz")]
    candidates = [path for path in named if path != name and path.is_file()]
    if not candidates:
        candidates = [*name.parent.glob("*_obs.nc"), *name.parent.glob("*_obs.nc.gz")]
        if len(candidates) != 1:
            suggestion = f", as {stems[-1]}" if stems[-1] != name.name else ""
            raise ValueError(
                f"{name}: it lacks 'obs_value'. Put the run's observation file "
                f"(*_obs.nc) beside it{suggestion}."
            )
    partner = candidates[0]
    notes.append(f"Its observations were read from {partner}.")
    with unzipped(partner) as file, opened_netcdf(file, partner) as root:
        size = len(root.dimensions.get("datum", ()))
        if size != count:
            raise ValueError(
                f"{name}: has {count_of(count, 'observation')}, but {partner} has "
                f"{size:,}."
            )
        return _observations(root, partner, notes)


def _costs(root: netCDF4.Dataset) -> dict[str, Any]:
    """Return the last value that was written of each cost.

    A run may stop before its arrays end.
    """
    costs = {}
    for key, label in (
        ("cost_per_observation", "Jmin"),
        ("linear_cost", "TLcost_function"),
        ("nonlinear_cost", "NLcost_function"),
    ):
        if label in root.variables and root[label].size:
            values = np.atleast_1d(read_variable(root[label]))
            # Along a second axis the total comes first, then each variable's share.
            totals = values.reshape(len(values), -1)[:, 0]
            if totals.dtype.kind == "f" and (totals > 0).any():
                costs[key] = float(totals[totals > 0][-1])
    return costs


def rewrite_roms(
    template: Path, out: Path, new_variance: Callable[[xarray.Dataset], NDArray]
) -> int:
    """Copy a ROMS observation or mod file with only `obs_error` changed.

    Args:
        template: The file to copy. It may be gzipped; the copy is not.
        out: The file to write.
        new_variance: Given the observations as the departures dataset names them,
            with no background or status, returns each one's variance, or NaN to keep.
            Their attribute `top_level` is the number of the surface's level.

    Returns:
        How many variances changed.
    """
    check_outputs([out], [template])
    with unzipped(template) as file:
        observations, stored = _read_template(file, template)
        variance = np.asarray(new_variance(observations), np.float64)
        if variance.shape != stored.shape:
            raise ValueError(
                f"{template}: has {count_of(len(stored), 'observation')}, but the new "
                f"variances have the shape {variance.shape}."
            )
        is_new = ~np.isnan(variance)
        with np.errstate(over="ignore"):
            rounded = variance.astype(stored.dtype)
        if (bad := is_new & ~((rounded > 0) & np.isfinite(rounded))).any():
            raise ValueError(
                f"{template}, index {bad.argmax()}: a variance must be positive and "
                f"finite in {stored.dtype}, got {variance[bad][0]:g}."
            )
        changed = is_new & (rounded != stored)
        with written_whole(out) as scratch:
            shutil.copyfile(file, scratch)
            with netCDF4.Dataset(scratch, "r+") as root:
                root.set_auto_maskandscale(False)
                root["obs_error"][:] = np.where(changed, rounded, stored)
    return int(changed.sum())


def _read_template(file: Path, name: Path) -> tuple[xarray.Dataset, NDArray]:
    """Return a file's observations, and their variances as they are stored."""
    refusal = ValueError(f"{name}: not a ROMS file with 'obs_value' and 'obs_error'.")
    if not is_netcdf(file):
        raise refusal
    with opened_netcdf(file, name) as root:
        if not _is_roms(root) or not {"obs_value", "obs_error"} <= set(root.variables):
            raise refusal
        rows = _observations(root, name, [])
        stored = np.asarray(root["obs_error"][:])
        if stored.dtype.kind != "f" or "scale_factor" in root["obs_error"].ncattrs():
            raise ValueError(f"{name}: 'obs_error' is not stored as plain reals.")
        top_level = _top_level(root, rows)
    raw = raw_columns(name, "ROMS", rows, top_level=top_level)
    return template_rows(raw, ReadingOptions()), stored


def _top_level(root: netCDF4.Dataset, rows: Columns) -> float:
    """Return the surface's level: the grid's top one, or else the highest used."""
    sizes = re.findall(r"\d+", str(attribute_of(root, "grid_Lm_Mm_N", "")))
    if len(sizes) == 3:
        return float(sizes[-1])
    return float(np.ceil(np.fmax.reduce(rows.get("level", np.zeros(1)))))


ROMS = Format("ROMS", _read, by_root=_is_roms, of_departures=True)
