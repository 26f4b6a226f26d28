"""JEDI's IODA files, versions 1 to 3.

Each *group*, such as ObsValue or hofx, has a variable for each observed quantity. The
group MetaData describes the locations and the channels.
"""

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
from jaxobs.io._datasets import Columns, repeated, stack_blocks
from jaxobs.io._files import (
    attribute_of,
    labels,
    opened_netcdf,
    read_numbers,
    read_variable,
    value_dimensions,
)
from jaxobs.io._formats._format import Format
from jaxobs.io._formats._rows import empty_cycle, mark_as_carried, raw_columns
from jaxobs.io._standard import (
    ReadingOptions,
    cf_times,
    listed,
    parse_time,
    times_after,
)

Groups = dict[str, dict[str, netCDF4.Variable]]  # Variables by group and by name.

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
# Any other value of `EffectiveQC` means that the row was rejected.
_STATUS_OF_QC = {
    0: Status.USED,
    1: Status.PASSIVE,
    10: Status.MISSING,
    19: Status.OUTLIER,
}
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
    """Read every quantity that has departures, one after another."""
    with opened_netcdf(file, name) as root:
        location = next(key for key in _LOCATIONS if key in root.dimensions)
        if not len(root.dimensions[location]):
            return empty_cycle(name, "IODA")
        groups = _groups(root)
        sources = ("ombg", "hofx0_1", "hofx0", "hofx", "GsiHofXBc")
        source = next((key for key in sources if groups.get(key)), None)
        if source is None:
            raise ValueError(
                f"{name}: an IODA file with no departures, such as a run's input: it "
                f"has none of {listed(sources)}, only {listed(groups)}."
            )
        notes: list[str] = []
        metadata = _metadata(root, groups.get("MetaData", {}), location, name, notes)
        blocks = []
        for label, variable in groups[source].items():
            dimensions = variable.dimensions
            if dimensions[:1] != (location,) or len(dimensions) > 2:
                raise ValueError(
                    f"{name}: '{source}/{label}' lies along {listed(dimensions)}, "
                    f"where {location!r} and perhaps a channel are expected."
                )
            block = _read_quantity(_Quantity(groups, label, source, name), notes)
            blocks.append(block | _metadata_of_values(label, variable, metadata))
        if len({len(block["members"]) for block in blocks if "members" in block}) > 1:
            raise ValueError(
                f"{name}: its variables differ in their number of members."
            )
        attributes: dict[str, Any] = {"metadata_names": _vertical_names(groups)}
        if source == "ombg" and _is_perturbed(groups, name):
            attributes["perturbed_observations"] = 1
    rows = stack_blocks(blocks)
    return raw_columns(name, "IODA", rows, notes=[*dict.fromkeys(notes)], **attributes)


def _vertical_names(groups: Groups) -> str:
    """Return, as JSON, the file's name of each vertical coordinate, and its unit there.

    A filter that selects by layer must name them so.
    """
    names = {}
    variables = groups.get("MetaData", {})
    for key in ("pressure", "height", "depth"):
        if label := next((x for x in _COORDINATES[key] if x in variables), None):
            is_pascals = (
                key == "pressure" and attribute_of(variables[label], "units") != "hPa"
            )
            names[key] = (label, 100 if is_pascals else 1)
    return json.dumps(names)


def _is_perturbed(groups: Groups, name: Path) -> bool:
    """Say whether the departures are from perturbed values, which OOPS then saves."""
    observed = groups.get("ObsValue", {}) | groups.get("DerivedObsValue", {})
    for label, variable in groups.get("EffectiveObsValue", {}).items():
        if label not in observed:
            return True
        used = read_numbers(variable, variable.shape, name)
        original = read_numbers(observed[label], variable.shape, name)
        if (np.abs(used - original) > 0).any():
            return True
    return False


def _groups(root: netCDF4.Dataset) -> Groups:
    """Return the variables by group. Version 1 has no groups, and writes name@group."""
    groups = defaultdict(dict, {k: dict(g.variables) for k, g in root.groups.items()})
    for label, variable in root.variables.items():
        if "@" in label:
            quantity, group = label.rsplit("@", 1)
            groups[group][quantity] = variable
    return dict(groups)


class _Quantity:
    """One observed quantity, which has a variable in each of several groups.

    Attributes:
        variables: Its variable in each group that has one.
        source: The group from which its O-B comes.
        name: What messages call the file.
        shape: Its size along the locations, and along any channels.
    """

    def __init__(self, groups: Groups, label: str, source: str, name: Path) -> None:
        self.variables = {key: x[label] for key, x in groups.items() if label in x}
        self.source = source
        self.name = name
        self.shape = self.variables[source].shape

    def values(self, group: str) -> NDArray:
        """Return its values in one group, with the channel varying fastest."""
        return read_numbers(self.variables[group], self.shape, self.name).ravel()

    def numbered_groups(self, stem: str) -> list[str]:
        """Return its groups such as hofx0 and hofx1, in the order of their numbers."""
        groups = [key for key in self.variables if re.fullmatch(rf"{stem}\d+", key)]
        return sorted(groups, key=lambda key: int(key.removeprefix(stem)))

    def column(self, key: str, *groups: str) -> Columns:
        """Return the column `key` from the first of the `groups` it has, if any."""
        for group in groups:
            if group in self.variables:
                return {key: self.values(group)}
        return {}


def _read_quantity(quantity: _Quantity, notes: list[str]) -> Columns:
    """Return a quantity's values, errors, status and flags, and add to the `notes`."""
    block = _observed_and_modelled(quantity)
    variables = quantity.variables
    is_from_gsi = quantity.source == "GsiHofXBc"
    if is_from_gsi:
        flags = [key for key in variables if key == "GsiEffectiveQC"]
        block |= quantity.column("assigned_std", "GsiFinalObsError")
        block["background"][np.isnan(block["observed"])] = np.nan  # Written as 0.
    else:
        flags = quantity.numbered_groups("EffectiveQC")
        flags = flags or [key for key in variables if key == "EffectiveQC"]
        errors = [
            *quantity.numbered_groups("EffectiveError"),
            "EffectiveError",
            "ObsError",
        ]
        if "members" in block:  # Local ensemble solvers leave the error they used here.
            errors.insert(0, "ObsError")
        block |= quantity.column("assigned_std", *errors)

    if not flags:
        notes.append("It has no quality flags, so every row is taken as used.")
        status = np.full(np.prod(quantity.shape), Status.USED, np.int8)
    elif is_from_gsi:
        status = _gsi_status(quantity)
        if (std := block.get("assigned_std")) is not None:
            std[std >= _GSI_NO_WEIGHT] = np.nan
    else:
        status = _jedi_status(quantity.values(flags[0]), quantity.values(flags[-1]))
    others = {
        key: read_variable(variables[key]).ravel()
        for key in (*flags[:1], *_KEPT_GROUPS)
        if key in variables and variables[key].shape == quantity.shape
    }
    return block | {"status": status} | mark_as_carried(others)


def _observed_and_modelled(quantity: _Quantity) -> Columns:
    """Return the observed values, and the background and analysis in any form."""
    source = quantity.source
    block = quantity.column("observed", "DerivedObsValue", "ObsValue")
    if not block and source != "ombg":
        label = quantity.variables[source].name
        raise ValueError(f"{quantity.name}: 'ObsValue' lacks {label!r}.")
    for key, stem in (("members", "hofx0_"), ("analysis_members", "hofx1_")):
        if "observed" in block and (members := quantity.numbered_groups(stem)):
            block[key] = np.stack([quantity.values(member) for member in members])
    if source == "ombg":
        block["background_departure"] = quantity.values(source)
    elif source != "hofx0_1":
        block["background"] = quantity.values(source)
    if "oman" in quantity.variables:
        block["analysis_departure"] = quantity.values("oman")
    elif "observed" in block and "analysis_members" not in block:
        outer_loops = quantity.numbered_groups("hofx")
        if outer_loops and outer_loops[-1] != "hofx0":
            block["analysis"] = quantity.values(outer_loops[-1])
    return block


def _gsi_status(quantity: _Quantity) -> NDArray:
    """Return the status of rows that were converted from GSI's output."""
    is_used = quantity.values("GsiEffectiveQC") == 0
    status = np.where(is_used, Status.USED, Status.REJECTED).astype(np.int8)
    # A radiance also keeps GSI's own flag.
    if len(quantity.shape) == 2 and "PreQC" in quantity.variables:
        is_gross = np.abs(quantity.values("PreQC")) == _GSI_GROSS_CHECK
        status[is_gross & ~is_used] = Status.OUTLIER
    return status


def _jedi_status(first_flag: NDArray, last_flag: NDArray) -> NDArray:
    """Return the status of rows, which must pass in the first and the last loop."""
    flag = np.where(first_flag == 0, last_flag, first_flag)
    status = np.full(flag.size, Status.REJECTED, np.int8)
    for code, meaning in _STATUS_OF_QC.items():
        status[flag == code] = meaning
    return status


def _metadata_of_values(
    label: str, variable: netCDF4.Variable, metadata: dict[str, Columns]
) -> Columns:
    """Return the metadata of a variable's values, with the channel varying fastest."""
    count = variable.shape[0]
    channel_count = variable.shape[1] if variable.ndim > 1 else 1
    location, *channel = variable.dimensions
    block = {
        key: column.repeat(channel_count) for key, column in metadata[location].items()
    }
    if channel:
        numbered = {"level": np.arange(1.0, channel_count + 1)}
        columns = metadata.get(channel[0], numbered)
        block |= {key: np.tile(column, count) for key, column in columns.items()}
    elif "@" in variable.name and (
        match := _ONE_CHANNEL.fullmatch(label.split("@")[0])
    ):
        label = match[1]
        block["channel"] = np.full(count, float(match[2]))
    return block | {"type": repeated(label, count * channel_count)}


def _metadata(
    root: netCDF4.Dataset,
    variables: dict[str, netCDF4.Variable],
    location: str,
    name: Path,
    notes: list[str],
) -> dict[str, Columns]:
    """Return the columns of MetaData along the locations, and along the channels."""

    def columns_along(dimension: str) -> Columns:
        return {
            k: read_variable(v)
            for k, v in variables.items()
            if value_dimensions(v) == (dimension,)
        }

    count = len(root.dimensions[location])
    others = columns_along(location)
    rows: Columns = {"report": np.arange(count)}
    for key, aliases in _COORDINATES.items():
        if label := next((alias for alias in aliases if alias in others), None):
            del others[label]
            rows[key] = read_numbers(variables[label], (count,), name)
            if key == "pressure" and attribute_of(variables[label], "units") != "hPa":
                rows[key] /= 100

    rows |= _time_columns(root, variables, others, count, name, notes)
    rows |= _platform_column(root, others, count)

    metadata = {location: rows | mark_as_carried(others)}
    for dimension in set(_CHANNELS) & set(root.dimensions):
        others = columns_along(dimension)
        channels = _channel_numbers(root, variables, dimension, name)
        metadata[dimension] = {"channel": channels} | mark_as_carried(others)
    return metadata


def _time_columns(
    root: netCDF4.Dataset,
    variables: dict[str, netCDF4.Variable],
    others: Columns,
    count: int,
    name: Path,
    notes: list[str],
) -> Columns:
    """Return any `cycle` and `time`, and remove the time's source from `others`."""
    rows: Columns = {}
    cycle = parse_time(attribute_of(root, "date_time"))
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
        hours = read_numbers(variables["time"], (count,), name)
        rows["time"] = times_after(cycle, 3600 * hours)
    return rows


def _platform_column(root: netCDF4.Dataset, others: Columns, count: int) -> Columns:
    """Return any `platform`: the sensor, with the file's or each row's satellite."""
    sensor = str(attribute_of(root, "sensor", "")).strip()
    platform = str(attribute_of(root, "platform", "")).strip()
    satellite = next((others[key] for key in _SATELLITES if key in others), None)
    if satellite is not None and not platform:
        return {"platform": labels(satellite, prefix=f"{sensor}_" if sensor else "")}
    if sensor or platform:
        return {"platform": repeated("_".join(filter(None, (sensor, platform))), count)}
    return {}


def _channel_numbers(
    root: netCDF4.Dataset,
    variables: dict[str, netCDF4.Variable],
    dimension: str,
    name: Path,
) -> NDArray:
    """Return the first of the usual variables that tells all the channels apart."""
    candidates = [root.variables.get(dimension)]
    candidates += map(variables.get, ("sensorChannelNumber", "sensor_channel"))
    shape = (len(root.dimensions[dimension]),)
    for candidate in candidates:
        if candidate is not None:
            channels = read_numbers(candidate, shape, name)
            if np.isfinite(channels).all() and len(set(channels)) == len(channels):
                return channels
    raise ValueError(f"{name}: {dimension!r} lacks distinct channel numbers.")


def _times(column: NDArray, variable: netCDF4.Variable) -> NDArray | None:
    """Return the times in ISO text or in numbers since an epoch, or None if neither."""
    if column.dtype.kind != "O":
        return cf_times(column, attribute_of(variable, "units"))
    times = pandas.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
    if times.isna().all():
        return None
    return times.tz_localize(None).to_numpy().astype("datetime64[s]")


IODA = Format("IODA", _read, by_root=_is_ioda, of_departures=True)
