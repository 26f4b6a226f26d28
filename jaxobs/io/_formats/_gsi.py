"""GSI's netCDF diagnostic files: O-B in a `ges` file, O-A in its `anl` partner."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

import netCDF4
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.io._datasets import (
    Columns,
    group_numbers,
    repeated,
    reports_by_place,
    stack_blocks,
)
from jaxobs.io._files import (
    attribute_of,
    by_count,
    count_of,
    head_of,
    is_netcdf,
    labels,
    opened_netcdf,
    read_numbers,
    read_others_along,
    read_variable,
    required_variable,
    unzipped,
)
from jaxobs.io._formats._format import Format
from jaxobs.io._formats._rows import empty_cycle, mark_as_carried, raw_columns
from jaxobs.io._standard import ReadingOptions, parse_time, times_after

ANALYSIS_NAME = re.compile(r"_anl(?![a-zA-Z])")
BACKGROUND_NAME = re.compile(r"_ges(?![a-zA-Z])")

_DEPARTURE = "Obs_Minus_Forecast_adjusted"
_QUANTITIES = {
    "t": "temperature",
    "q": "specific_humidity",
    "ps": "surface_pressure",
    "pw": "precipitable_water",
    "spd": "wind_speed",
    "sst": "sea_surface_temperature",
}
_WINDS = {"u_": "eastward_wind", "v_": "northward_wind"}
_COORDINATES = {
    "lon": "Longitude",
    "lat": "Latitude",
    "pressure": "Pressure",
    "height": "Height",
}
# These columns together identify a row in both files of a pair.
_IDENTITY = ("type", "platform", "channel", "lon", "lat", "time", "pressure", "station")
_SENTINEL = 9.9e8  # GSI declares no fill, and writes values such as 1e9 and -9.99e9.
_NO_WEIGHT = 1e-7  # A row whose inverse error is no larger has no weight.
_GROSS_CHECK = 3  # The `QC_Flag` of a radiance whose departure was too large.
_MONITORED = 100  # A larger usage means that the datum was bad when it was read.


def _is_gsi(root: netCDF4.Dataset) -> bool:
    if "nobs" not in root.dimensions:
        return False
    empty = not len(root.dimensions["nobs"]) and "date_time" in root.ncattrs()
    return empty or any(stem + _DEPARTURE in root.variables for stem in ("", "u_"))


def _is_binary_gsi(head: bytes) -> bool:
    """Say whether the first Fortran record is a date, or starts with a sensor."""
    for order in ("big", "little"):
        size = int.from_bytes(head[:4], order)
        if size and head[4 + size : 8 + size] == head[:4]:
            if size == 4:
                return 1900_00_00_00 < int.from_bytes(head[4:8], order) < 2200_00_00_00
            return size > 40 and re.match(rb"[\w .-]{40}", head[4:]) is not None
    return False


def _read(file: Path, name: Path, options: ReadingOptions) -> xarray.Dataset:
    """Read a `ges` file, and add O-A from any `anl` file in `options.analysis`."""
    if ANALYSIS_NAME.search(name.name):
        raise ValueError(
            f"{name}: a GSI anl file holds O-A, which would pass for O-B. Give its ges "
            "file, with this one as the analysis."
        )
    with opened_netcdf(file, name) as root:
        if not len(root.dimensions["nobs"]):
            return empty_cycle(name, "GSI")
        rows = _read_rows(root, name, name, with_others=True)
        attributes: dict[str, Any] = {}
        if "sensor_chan" in root.variables:
            attributes["total_channels"] = int(root["sensor_chan"].size)
    notes = []
    if options.analysis:
        with unzipped(options.analysis) as partner:
            if _is_binary_gsi(head_of(partner)):
                _refuse_binary(partner, options.analysis, options)
            notes = _add_analysis(rows, name, partner, options.analysis)
    rows.pop("station", None)
    return raw_columns(name, "GSI", rows, notes=notes, **attributes)


def _read_rows(
    root: netCDF4.Dataset, name: Path, ges_name: Path, *, with_others: bool
) -> Columns:
    """Read a file of radiances, ozone or conventional data by the standard names.

    A wind gives two rows. `ges_name` is the pair's `ges` file, whose name may say what
    was observed. The file's other variables are read only `with_others`.
    """
    count = len(root.dimensions["nobs"])
    taken = {"Observation_Class", *(k for k in root.variables if k.endswith("_scaled"))}

    def read_column(label: str, *, keep: bool = False) -> NDArray:
        """Read a variable. Unless it is to `keep`, it is not among the others too."""
        if not keep:
            taken.add(label)
        return read_numbers(
            required_variable(root, label, name), (count,), name, _SENTINEL
        )

    rows = {
        k: read_column(label)
        for k, label in _COORDINATES.items()
        if label in root.variables
    }
    if (cycle := parse_time(attribute_of(root, "date_time"))) is not None:
        rows["cycle"] = np.full(count, cycle)
        time_labels = [x for x in ("Obs_Time", "Time") if x in root.variables]
        if time_labels:  # They count hours from the cycle.
            rows["time"] = times_after(cycle, 3600 * read_column(time_labels[0]))

    # `types` has the types of the rows for each prefix of the variables' names.
    if "Channel_Index" in root.variables:
        inverse_error = read_column("Inverse_Observation_Error")
        flag = read_column("QC_Flag", keep=True)
        rows |= _radiance_columns(
            root, read_column("Channel_Index"), flag, inverse_error, name
        )
        rows |= _sensor_column(root, ges_name, count)
        types = {"": repeated("brightness_temperature", count)}
    elif "Reference_Pressure" in root.variables:
        inverse_error = read_column("Inverse_Observation_Error")
        rows["status"] = _status(root, inverse_error, name)
        # It tells a profile's layers apart, but its unit differs between versions.
        rows["station"] = read_column("Reference_Pressure", keep=True)
        rows |= _sensor_column(root, ges_name, count) | reports_by_place(rows)
        types = {"": repeated("ozone", count)}
    else:
        inverse_error = read_column("Errinv_Final")
        rows["status"] = _status(root, inverse_error, name)
        if "Observation_Type" in root.variables:
            rows["platform"] = labels(read_column("Observation_Type", keep=True))
        if "Station_ID" in root.variables:
            station = read_variable(root["Station_ID"])
            if station.shape == (count,):
                rows["station"] = station
        if _DEPARTURE in root.variables:
            types = {"": _conventional_types(root, count, name, ges_name)}
        else:
            types = {prefix: repeated(wind, count) for prefix, wind in _WINDS.items()}
    if "report" not in rows:
        stations = [rows["station"]] if "station" in rows else []
        rows |= reports_by_place(rows, *stations)
    rows["assigned_std"] = 1 / np.where(
        inverse_error > _NO_WEIGHT, inverse_error, np.nan
    )

    blocks = []
    for prefix, quantity in types.items():
        block = {
            "type": quantity,
            "background_departure": read_column(prefix + _DEPARTURE),
        }
        if prefix + "Observation" in root.variables:
            block["observed"] = read_column(prefix + "Observation")
        blocks.append(rows | block)
    if with_others:
        others = mark_as_carried(read_others_along(root, "nobs", taken, _SENTINEL))
        blocks = [block | others for block in blocks]
    return stack_blocks(blocks)


def _sensor_column(root: netCDF4.Dataset, ges_name: Path, count: int) -> Columns:
    """Return `platform`, from the file's attribute or its name, if either has it."""
    in_name = re.search(r"diag_(.+?)_(ges|anl|\d\d)\b", ges_name.name)
    platform = attribute_of(root, "Satellite_Sensor", in_name and in_name[1])
    return {"platform": repeated(str(platform).strip(), count)} if platform else {}


def _status(root: netCDF4.Dataset, inverse_error: NDArray, name: Path) -> NDArray:
    """Return the status of rows that are not radiances."""

    def read_or_zeros(label: str) -> NDArray:
        if label not in root.variables:
            return np.zeros(inverse_error.size)
        return read_numbers(root[label], inverse_error.shape, name, _SENTINEL)

    flag = read_numbers(
        required_variable(root, "Analysis_Use_Flag", name), inverse_error.shape, name
    )
    has_weight = inverse_error > _NO_WEIGHT
    usage = read_or_zeros("Prep_Use_Flag")
    # The gross check takes away a weight that the row had until then.
    is_gross = (read_or_zeros("Errinv_Adjust") > _NO_WEIGHT) & (usage < _MONITORED)
    return np.select(
        [
            has_weight & (flag > 0),
            has_weight & (usage <= _MONITORED),
            ~has_weight & is_gross,
        ],
        [Status.USED, Status.PASSIVE, Status.OUTLIER],
        Status.REJECTED,
    )


def _conventional_types(
    root: netCDF4.Dataset, count: int, name: Path, ges_name: Path
) -> NDArray:
    """Return what each conventional row measures, from its class or the file's name."""
    stem = re.search(r"conv_([a-z]+)_", ges_name.name)
    classes = repeated(stem[1] if stem else "conventional", count)
    if "Observation_Class" in root.variables:
        stored = read_variable(root["Observation_Class"])
        classes = stored if stored.shape == (count,) else classes
    types = labels(classes, _QUANTITIES)
    if "Setup_QC_Mark" in root.variables:
        mark = read_numbers(root["Setup_QC_Mark"], (count,), name)
        types[(classes == "t") & (mark == 0)] = "virtual_temperature"
    return types


def _radiance_columns(
    root: netCDF4.Dataset,
    position: NDArray,
    flag: NDArray,
    inverse_error: NDArray,
    name: Path,
) -> Columns:
    """Return the radiances' `channel` and `status`, and their `report` if it is clear.

    `position` is each row's place among the file's channels, counting from 1.
    """
    shape = (int(required_variable(root, "sensor_chan", name).size),)
    channels = read_numbers(root["sensor_chan"], shape, name)
    is_active = (
        read_numbers(required_variable(root, "use_flag", name), shape, name) >= 1
    )
    if (bad := ~((position >= 1) & (position <= len(channels)))).any():
        raise ValueError(
            f"{name}, 'Channel_Index', index {bad.argmax()}: {position[bad][0]:g} is "
            f"not a position among its {count_of(len(channels), 'channel')}."
        )
    index = position.astype(int) - 1
    passed = (flag == 0) & (inverse_error > _NO_WEIGHT)
    status = np.select(
        [passed & is_active[index], passed, np.abs(flag) == _GROSS_CHECK],
        [Status.USED, Status.PASSIVE, Status.OUTLIER],
        Status.REJECTED,
    )
    rows = {"channel": channels[index], "status": status}
    # The reports are known only if each has all the channels, in their order.
    report, expected = np.divmod(np.arange(len(index)), len(channels))
    if np.array_equal(index, expected):
        rows["report"] = report
    return rows


def _add_analysis(rows: Columns, name: Path, file: Path, partner: Path) -> list[str]:
    """Give `rows` their O-A and return notes. A row is used if it is in both files."""
    if BACKGROUND_NAME.search(partner.name) or partner.resolve() == name.resolve():
        raise ValueError(f"{partner}: is a ges file, and cannot be the analysis.")
    with opened_netcdf(file, partner) as root:
        if not _is_gsi(root) or not len(root.dimensions["nobs"]):
            raise ValueError(f"{partner}: has no GSI departures to go with {name}.")
        final_rows = _read_rows(root, partner, name, with_others=False)
    both_have_cycles = "cycle" in rows and "cycle" in final_rows
    if both_have_cycles and rows["cycle"][0] != final_rows["cycle"][0]:
        raise ValueError(
            f"{partner}: is of the cycle {final_rows['cycle'][0]}, but {name} is of "
            f"{rows['cycle'][0]}."
        )
    match, duplicate_count = _matching_rows(rows, final_rows)
    has_partner = match >= 0
    if not has_partner.any():
        raise ValueError(
            f"{partner}: none of its rows matches one of {name} in position, time, "
            "type, channel and pressure."
        )
    final_status = np.where(has_partner, final_rows["status"][match], Status.MISSING)
    rows["status"] = np.where(
        rows["status"] == Status.USED, final_status, rows["status"]
    )
    rows["analysis_departure"] = final_rows["background_departure"][match]
    unmatched_here = len(rows["status"]) - int(has_partner.sum())
    unmatched_there = len(final_rows["status"]) - int(has_partner.sum())
    if not unmatched_here and not unmatched_there:
        return []
    duplicates = by_count(duplicate_count, "a duplicate", "duplicates")
    return [
        f"{unmatched_here:,} of its rows ({duplicate_count:,} of them {duplicates}) "
        f"and {unmatched_there:,} of {partner} have no partner in the other file, and "
        "are not used."
    ]


def _matching_rows(first: Columns, final: Columns) -> tuple[NDArray, int]:
    """Return each row's partner in `final`, or -1, and how many rows are ambiguous.

    A row is ambiguous, and has no partner, if either file has two with its identity.
    """
    count = len(first["status"])
    keys = [key for key in _IDENTITY if key in first and key in final]
    if all(
        np.array_equal(first[key], final[key], equal_nan=first[key].dtype.kind != "O")
        for key in keys
    ):
        return np.arange(count), 0
    identity = group_numbers(np.concatenate([first[key], final[key]]) for key in keys)
    first_ids, final_ids = identity[:count], identity[count:]
    tallies = [
        np.bincount(ids, minlength=len(identity)) for ids in (first_ids, final_ids)
    ]
    row = np.full(len(identity), -1)
    row[final_ids] = np.arange(len(final_ids))
    is_ambiguous = np.maximum(*tallies)[first_ids] > 1
    return np.where(is_ambiguous, -1, row[first_ids]), int(is_ambiguous.sum())


def paired(paths: Iterable[str | os.PathLike[str]]) -> list[tuple[Path, Path | None]]:
    """Pair each GSI `ges` file with its `anl` file, and any other file with None.

    Partners have the same name but for `_ges` and `_anl`, and perhaps `.gz`. They are
    in one folder, or in any two if no other file has that name.
    """
    files = [Path(path) for path in paths]
    anl_files = dict.fromkeys(filter(_is_gsi_analysis, files))
    other_files = [path for path in files if path not in anl_files]
    by_name: dict[str, list[Path]] = {}
    for path in dict.fromkeys(other_files):
        by_name.setdefault(path.name.removesuffix(".gz"), []).append(path)
    partners: dict[Path, Path] = {}
    for anl_file in anl_files:
        ges_name = ANALYSIS_NAME.sub("_ges", anl_file.name.removesuffix(".gz"))
        namesakes = by_name.get(ges_name, [])
        folder = anl_file.parent.resolve()
        in_folder = [path for path in namesakes if path.parent.resolve() == folder]
        namesakes = in_folder or namesakes
        if not namesakes:
            raise ValueError(
                f"{anl_file}: a GSI anl file holds O-A, which alone would pass for "
                f"O-B. Give its ges file too, {ges_name}."
            )
        if len(namesakes) > 1 or namesakes[0] in partners:
            raise ValueError(
                f"{anl_file}: cannot tell which {ges_name} it goes with. Put each pair "
                "in one folder, and give each file once."
            )
        partners[namesakes[0]] = anl_file
    return [(path, partners.get(path)) for path in other_files]


def _is_gsi_analysis(path: Path) -> bool:
    """Say whether a file is GSI's `anl`, by its name and if need be its content."""
    if not ANALYSIS_NAME.search(path.name):
        return False
    if path.name.startswith("diag_") or not path.is_file():
        return True
    with unzipped(path) as file:  # Another system's file may have _anl in its name.
        if not is_netcdf(file):
            return False
        with opened_netcdf(file, path) as root:
            return _is_gsi(root)


def _refuse_binary(_: Path, name: Path, __: ReadingOptions) -> NoReturn:
    raise ValueError(
        f"{name}: GSI's older binary diag format is not read. Run GSI with "
        "netcdf_diag=.true., or convert the file to netCDF."
    )


BINARY_GSI = Format("binary GSI", _refuse_binary, by_head=_is_binary_gsi)
GSI = Format("GSI", _read, by_root=_is_gsi, of_departures=True)
