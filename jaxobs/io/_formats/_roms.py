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
    attribute,
    check_outputs,
    is_netcdf,
    labels,
    numbers,
    opened,
    others_along,
    read,
    required,
    unzipped,
    written_whole,
)
from jaxobs.io._formats._format import Format
from jaxobs.io._formats._rows import carried, no_rows, raw_columns, template_rows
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
    with opened(file, name) as root:
        if not (count := len(root.dimensions["datum"])):
            return no_rows(name, "ROMS")
        if "NLmodel_initial" not in root.variables:
            raise ValueError(
                f"{name}: a ROMS file with no departures: it lacks 'NLmodel_initial'. "
                "Give the *_mod.nc file of a 4D-Var run."
            )
        rows = {"background": numbers(root["NLmodel_initial"], (count,), name)}
        for label in filter(root.variables.__contains__, _ANALYSES):
            loops = root[label].shape[:-1][:1]
            outer = numbers(root[label], (*loops, count), name).reshape(-1, count)
            if written := [loop for loop in outer if np.isfinite(loop).any()]:
                rows["analysis"] = written[-1]
                break
        used = np.ones(count, bool)
        if "obs_scale" in root.variables:
            used = numbers(root["obs_scale"], (count,), name) > 0
        rows["status"] = np.where(used, Status.USED, Status.REJECTED)
        if {"BgThresh_value", "BgError_value"} <= set(root.variables):
            # The run had a background check. A row outside the grid got no error.
            is_inside = numbers(root["BgError_value"], (count,), name) > 0
            rows["status"][~used & is_inside] = Status.OUTLIER
        notes: list[str] = []
        if "obs_value" in root.variables:
            rows |= _observations(root, name, notes)
        else:
            rows |= _observations_beside(
                name, attribute(root, "obs_file"), count, notes
            )
        costs = _costs(root)
    return raw_columns(name, "ROMS", rows, notes=notes, **costs)


def _observations(root: netCDF4.Dataset, name: Path, notes: list[str]) -> Columns:
    def get(label: str) -> NDArray:
        return numbers(
            required(root, label, name), (len(root.dimensions["datum"]),), name
        )

    rows = {k: get(label) for k, label in _COLUMNS.items() if label in root.variables}
    rows["observed"] = get("obs_value")
    codes = get("obs_type")
    rows["type"] = labels(codes, _meanings(root["obs_type"]) | _TYPES, "obs_type_")
    taken = {*_COLUMNS.values(), "obs_value", "obs_depth"}
    if "obs_provenance" in root.variables:
        table = re.findall(
            r"(?m)^\s*(-?\d+): *(.*\S)", str(attribute(root, "obs_provenance"))
        )
        names = {int(code): text for code, text in table}
        names |= _meanings(root["obs_provenance"])
        rows["platform"] = labels(get("obs_provenance"), names)
    if "obs_depth" in root.variables:
        vertical = get("obs_depth")
        rows["depth"] = np.where(vertical <= 0, np.abs(vertical), np.nan)
        rows["level"] = np.where(vertical > 0, vertical, np.nan)
    if "obs_time" in root.variables:
        times = cf_times(get("obs_time"), attribute(root["obs_time"], "units"))
        if times is None:
            notes.append("The units of 'obs_time' name no date, so it has no times.")
        else:
            rows["time"] = times
            taken.add("obs_time")
    taken |= {label for label in root.variables if not label.startswith("obs_")}
    return rows | reports_by_place(rows) | carried(others_along(root, "datum", taken))


def _meanings(variable: netCDF4.Variable) -> dict[int, str]:
    codes = np.ravel(attribute(variable, "flag_values", [])).tolist()
    words = str(attribute(variable, "flag_meanings", "")).split()
    return dict(zip(codes, words, strict=True)) if len(codes) == len(words) else {}


def _observations_beside(
    name: Path, recorded: object, count: int, notes: list[str]
) -> Columns:
    """Older versions leave the observations in the file that the run was given."""
    stems = ["obs".join(name.name.removesuffix(".gz").rsplit("mod", 1))]
    stems += [PurePosixPath(str(recorded).strip()).name] if recorded else []
    named = [name.parent / (stem + end) for stem in stems for end in ("", ".gz")]
    found = [path for path in named if path != name and path.is_file()]
    if not found:
        found = [p for end in ("", ".gz") for p in name.parent.glob(f"*_obs.nc{end}")]
        if len(found) != 1:
            raise ValueError(
                f"{name}: it lacks 'obs_value'. Put the run's observation file "
                f"(*_obs.nc) beside it{f', as {stems[-1]}' * (stems[-1] != name.name)}."
            )
    notes.append(f"Its observations were read from {found[0]}.")
    with unzipped(found[0]) as file, opened(file, found[0]) as root:
        size = len(root.dimensions.get("datum", ()))
        if size != count:
            raise ValueError(
                f"{name}: has {count:,} observations, but {found[0]} has {size:,}."
            )
        return _observations(root, found[0], notes)


def _costs(root: netCDF4.Dataset) -> dict[str, Any]:
    """The last value of each that was written; a run may stop before its arrays end."""
    costs = {}
    for key, label in (
        ("cost_per_observation", "Jmin"),
        ("linear_cost", "TLcost_function"),
        ("nonlinear_cost", "NLcost_function"),
    ):
        if label in root.variables and root[label].size:
            values = np.atleast_1d(read(root[label]))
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
        observations, stored = _template(file, template)
        variance = np.asarray(new_variance(observations), np.float64)
        if variance.shape != stored.shape:
            raise ValueError(
                f"{template}: has {len(stored):,} observations, but the new variances "
                f"have the shape {variance.shape}."
            )
        given = ~np.isnan(variance)
        with np.errstate(over="ignore"):
            rounded = variance.astype(stored.dtype)
        if (bad := given & ~((rounded > 0) & np.isfinite(rounded))).any():
            raise ValueError(
                f"{template}, index {bad.argmax()}: a variance must be positive and "
                f"finite in {stored.dtype}, got {variance[bad][0]:g}."
            )
        changed = given & (rounded != stored)
        with written_whole(out) as scratch:
            shutil.copyfile(file, scratch)
            with netCDF4.Dataset(scratch, "r+") as root:
                root.set_auto_maskandscale(False)
                root["obs_error"][:] = np.where(changed, rounded, stored)
    return int(changed.sum())


def _template(file: Path, name: Path) -> tuple[xarray.Dataset, NDArray]:
    """The observations, and their variances as stored."""
    refusal = ValueError(f"{name}: not a ROMS file with 'obs_value' and 'obs_error'.")
    if not is_netcdf(file):
        raise refusal
    with opened(file, name) as root:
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
    sizes = re.findall(r"\d+", str(attribute(root, "grid_Lm_Mm_N", "")))
    if len(sizes) == 3:
        return float(sizes[-1])
    return float(np.ceil(np.fmax.reduce(rows.get("level", np.zeros(1)))))


ROMS = Format("ROMS", _read, by_root=_is_roms, of_departures=True)
