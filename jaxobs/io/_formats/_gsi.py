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
    stacked,
)
from jaxobs.io._files import (
    attribute,
    head_of,
    is_netcdf,
    labels,
    numbers,
    opened,
    others_along,
    read,
    required,
    unzipped,
)
from jaxobs.io._formats._format import Format
from jaxobs.io._formats._rows import carried, no_rows, raw_columns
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
_IDENTITY = ("type", "platform", "channel", "lon", "lat", "time", "pressure", "station")
_SENTINEL = 9.9e8  # GSI declares no fill, and writes values such as 1e9 and -9.99e9.
_NO_WEIGHT = 1e-7
_GROSS_CHECK = 3
_MONITORED = 100  # A larger usage means that the datum was bad when it was read.


def _is_gsi(root: netCDF4.Dataset) -> bool:
    if "nobs" not in root.dimensions:
        return False
    empty = not len(root.dimensions["nobs"]) and "date_time" in root.ncattrs()
    return empty or any(stem + _DEPARTURE in root.variables for stem in ("", "u_"))


def _is_binary_gsi(head: bytes) -> bool:
    """Whether the first Fortran record is a date, or starts with a sensor's names."""
    for order in ("big", "little"):
        size = int.from_bytes(head[:4], order)
        if size and head[4 + size : 8 + size] == head[:4]:
            if size == 4:
                return 1900_00_00_00 < int.from_bytes(head[4:8], order) < 2200_00_00_00
            return size > 40 and re.match(rb"[\w .-]{40}", head[4:]) is not None
    return False


def _read(file: Path, name: Path, options: ReadingOptions) -> xarray.Dataset:
    if ANALYSIS_NAME.search(name.name):
        raise ValueError(
            f"{name}: a GSI anl file holds O-A, which would pass for O-B. Give its ges "
            "file, with this one as the analysis."
        )
    with opened(file, name) as root:
        if not len(root.dimensions["nobs"]):
            return no_rows(name, "GSI")
        rows = _read_rows(root, name, name, with_others=True)
        channels = root.variables.get("sensor_chan")
        attributes: dict[str, Any] = (
            {} if channels is None else {"total_channels": int(channels.size)}
        )
    notes = []
    if options.analysis:
        with unzipped(options.analysis) as partner:
            if _is_binary_gsi(head_of(partner)):
                _refuse_binary(partner, options.analysis, options)
            notes = _add_analysis(rows, name, partner, options.analysis)
    rows.pop("station", None)
    return raw_columns(name, "GSI", rows, notes=notes, **attributes)


def _read_rows(
    root: netCDF4.Dataset, name: Path, pair_name: Path, *, with_others: bool
) -> Columns:
    count = len(root.dimensions["nobs"])
    taken = {"Observation_Class", *(k for k in root.variables if k.endswith("_scaled"))}

    def get(label: str, *, keep: bool = False) -> NDArray:
        if not keep:
            taken.add(label)
        return numbers(required(root, label, name), (count,), name, _SENTINEL)

    rows = {
        k: get(label) for k, label in _COORDINATES.items() if label in root.variables
    }
    if (cycle := parse_time(attribute(root, "date_time"))) is not None:
        rows["cycle"] = np.full(count, cycle)
        if label := next(
            (k for k in ("Obs_Time", "Time") if k in root.variables), None
        ):
            rows["time"] = times_after(cycle, 3600 * get(label))

    if "Channel_Index" in root.variables:
        inverse = get("Inverse_Observation_Error")
        flag = get("QC_Flag", keep=True)
        rows |= _radiances(root, get("Channel_Index"), flag, inverse, name)
        rows |= _sensor(root, pair_name, count)
        types = {"": repeated("brightness_temperature", count)}
    elif "Reference_Pressure" in root.variables:
        inverse = get("Inverse_Observation_Error")
        rows["status"] = _status(root, inverse, name)
        # It tells a profile's layers apart, but its unit differs between versions.
        rows["station"] = get("Reference_Pressure", keep=True)
        rows |= _sensor(root, pair_name, count) | reports_by_place(rows)
        types = {"": repeated("ozone", count)}
    else:
        inverse = get("Errinv_Final")
        rows["status"] = _status(root, inverse, name)
        if "Observation_Type" in root.variables:
            rows["platform"] = labels(get("Observation_Type", keep=True))
        if "Station_ID" in root.variables:
            station = read(root["Station_ID"])
            rows |= {"station": station} if station.shape == (count,) else {}
        if _DEPARTURE in root.variables:
            types = {"": _quantities(root, count, name, pair_name)}
        else:
            types = {stem: repeated(wind, count) for stem, wind in _WINDS.items()}
    if "report" not in rows:
        rows |= reports_by_place(
            rows, *([rows["station"]] if "station" in rows else [])
        )
    rows["assigned_std"] = 1 / np.where(inverse > _NO_WEIGHT, inverse, np.nan)

    blocks = []
    for stem, quantity in types.items():
        block = {"type": quantity, "background_departure": get(stem + _DEPARTURE)}
        if stem + "Observation" in root.variables:
            block["observed"] = get(stem + "Observation")
        blocks.append(rows | block)
    if with_others:
        others = carried(others_along(root, "nobs", taken, _SENTINEL))
        blocks = [block | others for block in blocks]
    return stacked(blocks)


def _sensor(root: netCDF4.Dataset, pair_name: Path, count: int) -> Columns:
    in_name = re.search(r"diag_(.+?)_(ges|anl|\d\d)\b", pair_name.name)
    platform = attribute(root, "Satellite_Sensor", in_name and in_name[1])
    return {"platform": repeated(str(platform).strip(), count)} if platform else {}


def _status(root: netCDF4.Dataset, inverse: NDArray, name: Path) -> NDArray:
    """Return the status of rows that are not radiances, by their `inverse` error."""

    def optional(label: str) -> NDArray:
        if label not in root.variables:
            return np.zeros(inverse.size)
        return numbers(root[label], inverse.shape, name, _SENTINEL)

    flag = numbers(required(root, "Analysis_Use_Flag", name), inverse.shape, name)
    has_weight, usage = inverse > _NO_WEIGHT, optional("Prep_Use_Flag")
    # The gross check takes away a weight that the row had until then.
    is_gross = (optional("Errinv_Adjust") > _NO_WEIGHT) & (usage < _MONITORED)
    return np.select(
        [
            has_weight & (flag > 0),
            has_weight & (usage <= _MONITORED),
            ~has_weight & is_gross,
        ],
        [Status.USED, Status.PASSIVE, Status.OUTLIER],
        Status.REJECTED,
    )


def _quantities(
    root: netCDF4.Dataset, count: int, name: Path, pair_name: Path
) -> NDArray:
    stem = re.search(r"conv_([a-z]+)_", pair_name.name)
    classes = repeated(stem[1] if stem else "conventional", count)
    if "Observation_Class" in root.variables:
        stored = read(root["Observation_Class"])
        classes = stored if stored.shape == (count,) else classes
    types = labels(classes, _QUANTITIES)
    if "Setup_QC_Mark" in root.variables:
        mark = numbers(root["Setup_QC_Mark"], (count,), name)
        types[(classes == "t") & (mark == 0)] = "virtual_temperature"
    return types


def _radiances(
    root: netCDF4.Dataset,
    position: NDArray,
    flag: NDArray,
    inverse: NDArray,
    name: Path,
) -> Columns:
    shape = (int(required(root, "sensor_chan", name).size),)
    channels = numbers(root["sensor_chan"], shape, name)
    active = numbers(required(root, "use_flag", name), shape, name) >= 1
    if (bad := ~((position >= 1) & (position <= len(channels)))).any():
        raise ValueError(
            f"{name}, 'Channel_Index', index {bad.argmax()}: {position[bad][0]:g} is "
            f"not a position among its {len(channels)} channels."
        )
    index = position.astype(int) - 1
    passed = (flag == 0) & (inverse > _NO_WEIGHT)
    status = np.select(
        [passed & active[index], passed, np.abs(flag) == _GROSS_CHECK],
        [Status.USED, Status.PASSIVE, Status.OUTLIER],
        Status.REJECTED,
    )
    rows = {"channel": channels[index], "status": status}
    report, expected = np.divmod(np.arange(len(index)), len(channels))
    return rows | ({"report": report} if np.array_equal(index, expected) else {})


def _add_analysis(rows: Columns, name: Path, file: Path, partner: Path) -> list[str]:
    """Give `rows` their O-A and return notes. A row is used if it is in both files."""
    if BACKGROUND_NAME.search(partner.name) or partner.resolve() == name.resolve():
        raise ValueError(f"{partner}: is a ges file, and cannot be the analysis.")
    with opened(file, partner) as root:
        if not _is_gsi(root) or not len(root.dimensions["nobs"]):
            raise ValueError(f"{partner}: has no GSI departures to go with {name}.")
        final = _read_rows(root, partner, name, with_others=False)
    if "cycle" in rows and "cycle" in final and rows["cycle"][0] != final["cycle"][0]:
        raise ValueError(
            f"{partner}: is of the cycle {final['cycle'][0]}, but {name} is of "
            f"{rows['cycle'][0]}."
        )
    match, repeats = _matching_rows(rows, final)
    found = match >= 0
    if not found.any():
        raise ValueError(
            f"{partner}: none of its rows matches one of {name} in position, time, "
            "type, channel and pressure."
        )
    last = np.where(found, final["status"][match], Status.MISSING)
    rows["status"] = np.where(rows["status"] == Status.USED, last, rows["status"])
    rows["analysis_departure"] = final["background_departure"][match]
    here, there = (len(each["status"]) - int(found.sum()) for each in (rows, final))
    if not here and not there:
        return []
    return [
        f"{here:,} of its rows ({repeats:,} of them duplicates) and {there:,} of "
        f"{partner} have no partner in the other file, and are not used."
    ]


def _matching_rows(first: Columns, final: Columns) -> tuple[NDArray, int]:
    """For each row of `first` its row in `final` or -1, and how many are ambiguous."""
    count = len(first["status"])
    keys = [key for key in _IDENTITY if key in first and key in final]
    if all(
        np.array_equal(first[key], final[key], equal_nan=first[key].dtype.kind != "O")
        for key in keys
    ):
        return np.arange(count), 0
    identity = group_numbers(np.concatenate([first[key], final[key]]) for key in keys)
    here, there = identity[:count], identity[count:]
    tallies = [np.bincount(each, minlength=len(identity)) for each in (here, there)]
    row = np.full(len(identity), -1)
    row[there] = np.arange(len(there))
    ambiguous = np.maximum(*tallies)[here] > 1
    return np.where(ambiguous, -1, row[here]), int(ambiguous.sum())


def paired(paths: Iterable[str | os.PathLike[str]]) -> list[tuple[Path, Path | None]]:
    """Pair each GSI `ges` file with its `anl` file, and any other file with None.

    Partners have the same name but for `_ges` and `_anl`, and perhaps `.gz`. They are
    in one folder, or in any two if no other file has that name.
    """
    files = [Path(path) for path in paths]
    finals = dict.fromkeys(filter(_is_gsi_analysis, files))
    firsts = [path for path in files if path not in finals]
    by_name: dict[str, list[Path]] = {}
    for path in dict.fromkeys(firsts):
        by_name.setdefault(path.name.removesuffix(".gz"), []).append(path)
    partners: dict[Path, Path] = {}
    for final in finals:
        wanted = ANALYSIS_NAME.sub("_ges", final.name.removesuffix(".gz"))
        namesakes = by_name.get(wanted, [])
        folder = final.parent.resolve()
        namesakes = [
            path for path in namesakes if path.parent.resolve() == folder
        ] or namesakes
        if not namesakes:
            raise ValueError(
                f"{final}: a GSI anl file holds O-A, which alone would pass for O-B. "
                f"Give its ges file too, {wanted}."
            )
        if len(namesakes) > 1 or namesakes[0] in partners:
            raise ValueError(
                f"{final}: cannot tell which {wanted} it goes with. Put each pair in "
                "one folder, and give each file once."
            )
        partners[namesakes[0]] = final
    return [(path, partners.get(path)) for path in firsts]


def _is_gsi_analysis(path: Path) -> bool:
    if not ANALYSIS_NAME.search(path.name):
        return False
    if path.name.startswith("diag_") or not path.is_file():
        return True
    with unzipped(path) as file:  # Another system's file may have _anl in its name.
        if not is_netcdf(file):
            return False
        with opened(file, path) as root:
            return _is_gsi(root)


def _refuse_binary(_: Path, name: Path, __: ReadingOptions) -> NoReturn:
    raise ValueError(
        f"{name}: GSI's older binary diag format is not read. Run GSI with "
        "netcdf_diag=.true., or convert the file to netCDF."
    )


BINARY_GSI = Format("binary GSI", _refuse_binary, by_head=_is_binary_gsi)
GSI = Format("GSI", _read, by_root=_is_gsi, of_departures=True)
