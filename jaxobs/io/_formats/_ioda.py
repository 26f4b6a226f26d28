"""JEDI's IODA files, versions 1 to 3."""

import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.io._datasets import Columns, repeated, stacked
from jaxobs.io._files import attribute, axes, labels, numbers, opened, read
from jaxobs.io._formats._format import Format
from jaxobs.io._formats._rows import carried, no_rows, raw_columns
from jaxobs.io._standard import (
    ReadingOptions,
    cf_times,
    listed,
    parse_time,
    times_after,
)

Groups = dict[str, dict[str, netCDF4.Variable]]

_LOCATIONS = ("Location", "nlocs")
_CHANNELS = ("Channel", "nchans")
_COORDINATES = {
    "lon": ("longitude",),
    "lat": ("latitude",),
    "pressure": ("pressure", "air_pressure"),
    "height": ("height",),
    "depth": ("depth", "depthBelowWaterSurface"),
}
_SATELLITES = ("satelliteIdentifier", "satellite_identifier", "satellite_id")
_KEPT_GROUPS = ("ObsType", "ObsSubType", "PreQC", "ObsBias", "ObsBias0", "GsiBc")
_STATUS = {0: Status.USED, 1: Status.PASSIVE, 10: Status.MISSING, 19: Status.OUTLIER}
# Version 1 has a variable for each channel.
_ONE_CHANNEL = re.compile(
    r"(\w*(?:brightness_temperature|radiance|optical_depth))_(\d+)"
)
_GSI_NO_WEIGHT = 1e8
_GSI_GROSS_CHECK = 3


def _is_ioda(root: netCDF4.Dataset) -> bool:
    located = [root.dimensions[key] for key in _LOCATIONS if key in root.dimensions]
    return bool(located) and bool(_groups(root) or not len(located[0]))


def _read(file: Path, name: Path, _: ReadingOptions) -> xarray.Dataset:
    with opened(file, name) as root:
        location = next(key for key in _LOCATIONS if key in root.dimensions)
        if not len(root.dimensions[location]):
            return no_rows(name, "IODA")
        groups = _groups(root)
        sources = ("ombg", "hofx0_1", "hofx0", "hofx", "GsiHofXBc")
        source = next((key for key in sources if groups.get(key)), None)
        if source is None:
            raise ValueError(
                f"{name}: an IODA file with no departures, such as a run's input: it "
                f"has none of {listed(sources)}, only {listed(groups)}."
            )
        notes: list[str] = []
        along = _metadata(root, groups.get("MetaData", {}), location, name, notes)
        blocks = []
        for label, variable in groups[source].items():
            dimensions = variable.dimensions
            if dimensions[:1] != (location,) or len(dimensions) > 2:
                raise ValueError(
                    f"{name}: '{source}/{label}' lies along {listed(dimensions)}, "
                    f"where {location!r} and perhaps a channel are expected."
                )
            quantity = {
                key: each[label] for key, each in groups.items() if label in each
            }
            block = _values(quantity, source, name, notes)
            blocks.append(block | _described(label, variable, along))
        if len({len(block["members"]) for block in blocks if "members" in block}) > 1:
            raise ValueError(
                f"{name}: its variables differ in their number of members."
            )
        attributes: dict[str, Any] = {"metadata_names": _vertical_names(groups)}
        if source == "ombg" and _is_perturbed(groups, name):
            attributes["perturbed_observations"] = 1
    rows = stacked(blocks)
    return raw_columns(name, "IODA", rows, notes=[*dict.fromkeys(notes)], **attributes)


def _vertical_names(groups: Groups) -> str:
    """Return, as JSON, the file's name of each vertical coordinate, and its unit there.

    A filter that selects by layer must name them so.
    """
    names, variables = {}, groups.get("MetaData", {})
    for key in ("pressure", "height", "depth"):
        if label := next((x for x in _COORDINATES[key] if x in variables), None):
            is_pascals = (
                key == "pressure" and attribute(variables[label], "units") != "hPa"
            )
            names[key] = label, 100 if is_pascals else 1
    return json.dumps(names)


def _is_perturbed(groups: Groups, name: Path) -> bool:
    """Say whether the departures are from perturbed values, which OOPS then saves."""
    observed = groups.get("ObsValue", {}) | groups.get("DerivedObsValue", {})
    for label, variable in groups.get("EffectiveObsValue", {}).items():
        if label not in observed:
            return True
        used, given = (
            numbers(x, variable.shape, name) for x in (variable, observed[label])
        )
        if (np.abs(used - given) > 0).any():
            return True
    return False


def _groups(root: netCDF4.Dataset) -> Groups:
    groups = defaultdict(dict, {k: dict(g.variables) for k, g in root.groups.items()})
    for label, variable in root.variables.items():
        if "@" in label:
            quantity, group = label.rsplit("@", 1)
            groups[group][quantity] = variable
    return dict(groups)


def _values(
    quantity: dict[str, netCDF4.Variable], source: str, name: Path, notes: list[str]
) -> Columns:
    """Values and status from the groups that hold one quantity."""
    shape = quantity[source].shape

    def get(group: str) -> NDArray:
        return numbers(quantity[group], shape, name).ravel()

    def numbered(stem: str) -> list[str]:
        found = [key for key in quantity if re.fullmatch(rf"{stem}\d+", key)]
        return sorted(found, key=lambda key: int(key.removeprefix(stem)))

    def take(key: str, *groups: str) -> None:
        if group := next((each for each in groups if each in quantity), None):
            block[key] = get(group)

    block: Columns = {}
    take("observed", "DerivedObsValue", "ObsValue")
    if not block and source != "ombg":
        raise ValueError(f"{name}: 'ObsValue' lacks {quantity[source].name!r}.")
    for key, stem in (("members", "hofx0_"), ("analysis_members", "hofx1_")):
        if "observed" in block and (members := numbered(stem)):
            block[key] = np.stack([get(member) for member in members])
    if source != "hofx0_1":
        block["background_departure" if source == "ombg" else "background"] = get(
            source
        )
    if "oman" in quantity:
        take("analysis_departure", "oman")
    elif "observed" in block and "analysis_members" not in block:
        take("analysis", *[key for key in numbered("hofx")[-1:] if key != "hofx0"])

    if source == "GsiHofXBc":
        flags = [key for key in ("GsiEffectiveQC",) if key in quantity]
        take("assigned_std", "GsiFinalObsError")
        block["background"][np.isnan(block["observed"])] = np.nan  # Written as 0.
    else:
        flags = numbered("EffectiveQC") or [k for k in quantity if k == "EffectiveQC"]
        errors = [*numbered("EffectiveError"), "EffectiveError", "ObsError"]
        # Local ensemble solvers leave the error they used in ObsError.
        take("assigned_std", *["ObsError"] * ("members" in block), *errors)

    status = np.full(np.prod(shape), Status.USED, np.int8)
    if not flags:
        notes.append("It has no quality flags, so every row is taken as used.")
    elif source == "GsiHofXBc":
        status[get(flags[0]) != 0] = Status.REJECTED
        if len(shape) == 2 and "PreQC" in quantity:  # GSI's own flag for radiances.
            gross = np.abs(get("PreQC")) == _GSI_GROSS_CHECK
            status[gross & (status != Status.USED)] = Status.OUTLIER
        if (std := block.get("assigned_std")) is not None:
            std[std >= _GSI_NO_WEIGHT] = np.nan
    else:
        first, last = get(flags[0]), get(flags[-1])
        flag = np.where(first == 0, last, first)
        status[:] = Status.REJECTED
        for code, meaning in _STATUS.items():
            status[flag == code] = meaning
    kept = {
        key: read(quantity[key]).ravel()
        for key in (*flags[:1], *_KEPT_GROUPS)
        if key in quantity and quantity[key].shape == shape
    }
    return block | {"status": status} | carried(kept)


def _described(
    label: str, variable: netCDF4.Variable, along: dict[str, Columns]
) -> Columns:
    """Metadata for each of a variable's values, with the channel varying fastest."""
    count, width = (*variable.shape, 1)[:2]
    location, *channel = variable.dimensions
    block = {key: column.repeat(width) for key, column in along[location].items()}
    if channel:
        numbered = {"level": np.arange(1.0, width + 1)}
        columns = along.get(channel[0], numbered)
        block |= {key: np.tile(column, count) for key, column in columns.items()}
    elif "@" in variable.name and (
        match := _ONE_CHANNEL.fullmatch(label.split("@")[0])
    ):
        label, block["channel"] = match[1], np.full(count, float(match[2]))
    return block | {"type": repeated(label, count * width)}


def _metadata(
    root: netCDF4.Dataset,
    variables: dict[str, netCDF4.Variable],
    location: str,
    name: Path,
    notes: list[str],
) -> dict[str, Columns]:
    """The columns along each dimension."""

    def columns_along(dimension: str) -> Columns:
        return {k: read(v) for k, v in variables.items() if axes(v) == (dimension,)}

    count = len(root.dimensions[location])
    others = columns_along(location)
    rows: Columns = {"report": np.arange(count)}
    for key, aliases in _COORDINATES.items():
        if label := next((alias for alias in aliases if alias in others), None):
            del others[label]
            rows[key] = numbers(variables[label], (count,), name)
            if key == "pressure" and attribute(variables[label], "units") != "hPa":
                rows[key] /= 100

    cycle = parse_time(attribute(root, "date_time"))
    if cycle is not None:
        rows["cycle"] = np.full(count, cycle)
    if label := next((k for k in ("dateTime", "datetime") if k in others), None):
        if (times := _times(others[label], variables[label])) is None:
            notes.append(f"'MetaData/{label}' could not be read as times.")
        else:
            rows["time"] = times
            del others[label]
    elif cycle is not None and "time" in others:
        del others["time"]
        rows["time"] = times_after(
            cycle, 3600 * numbers(variables["time"], (count,), name)
        )

    said = [str(attribute(root, key, "")).strip() for key in ("sensor", "platform")]
    satellite = next((others[key] for key in _SATELLITES if key in others), None)
    if satellite is not None and not said[1]:
        rows["platform"] = labels(satellite, prefix=said[0] and f"{said[0]}_")
    elif any(said):
        rows["platform"] = repeated("_".join(filter(None, said)), count)

    along = {location: rows | carried(others)}
    for dimension in set(_CHANNELS) & set(root.dimensions):
        others = columns_along(dimension)
        candidates = [root.variables.get(dimension)]
        candidates += map(variables.get, ("sensorChannelNumber", "sensor_channel"))
        shape = (len(root.dimensions[dimension]),)
        for candidate in candidates:
            if candidate is not None:
                channels = numbers(candidate, shape, name)
                if np.isfinite(channels).all() and len(set(channels)) == len(channels):
                    along[dimension] = {"channel": channels} | carried(others)
                    break
        else:
            raise ValueError(f"{name}: {dimension!r} lacks distinct channel numbers.")
    return along


def _times(column: NDArray, variable: netCDF4.Variable) -> NDArray | None:
    if column.dtype.kind != "O":
        return cf_times(column, attribute(variable, "units"))
    times = pandas.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
    if times.isna().all():
        return None
    return times.tz_localize(None).to_numpy().astype("datetime64[s]")


IODA = Format("IODA", _read, by_root=_is_ioda, of_departures=True)
