"""Argo profile files, as a table with a row for each level."""

from pathlib import Path

import netCDF4
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._standard._dates import times_after
from jaxobs.io._standard._quality import GOOD_FLAGS, GOOD_FLAGS_ATTRIBUTE

_FILL, _NO_FLAG = 99999, 9
_QUANTITIES = {
    "TEMP": ("temperature", "sea_water_temperature", "degC"),
    "PSAL": ("salinity", "sea_water_practical_salinity", "1"),
}
# From the best: good, probably good, changed, estimated, unchecked, and the bad ones.
_BADNESS = np.argsort([1, 2, 5, 8, 0, 3, 4, 6, 7, 9])


def is_argo(root: netCDF4.Dataset) -> bool:
    return "N_PROF" in root.dimensions and "DATA_MODE" in root.variables


def read_argo(root: netCDF4.Dataset, path: Path) -> xarray.Dataset:
    """Adjusted values where the data mode is A or D, and raw ones where it is R.

    A value's `_qc` is the worst of its own flag and its pressure's, place's and time's.
    """
    try:
        columns = _columns(root)
    except IndexError as error:
        raise ValueError(f"{path}: not a whole Argo file: {error}.") from None
    known = [
        columns[name][0] for name in ("pressure", "temperature") if name in columns
    ]
    levels = np.isfinite(known).any(axis=0)  # The rest is padding.
    table = xarray.Dataset(
        {
            name: ("obs", np.broadcast_to(values, levels.shape)[levels], attributes)
            for name, (values, attributes) in columns.items()
        },
        attrs={"system": "Argo"},
    )
    table.encoding["source"] = str(path)
    return table


def _columns(root: netCDF4.Dataset) -> dict[str, tuple[NDArray, dict]]:
    def by_profile(name: str) -> NDArray:
        return root[name][:][:, None]

    def in_mode(name: str, suffix: str = "") -> NDArray:
        raw = root[name + suffix][:]
        if not adjusted.any():
            return raw
        return np.where(adjusted, root[f"{name}_ADJUSTED{suffix}"][:], raw)

    mode = by_profile("DATA_MODE")
    adjusted = np.isin(mode, (b"A", b"D"))
    days = _numbers(by_profile("JULD"))
    floats = netCDF4.chartostring(root["PLATFORM_NUMBER"][:], encoding="latin-1")
    columns = {
        "lon": (_numbers(by_profile("LONGITUDE")), {}),
        "lat": (_numbers(by_profile("LATITUDE")), {}),
        "time": (times_after(np.datetime64("1950-01-01", "s"), days * 86400), {}),
        "pressure": (_numbers(in_mode("PRES")), {"units": "dbar"}),
        "station": (np.char.strip(floats).astype(object)[:, None], {}),
        "cycle_number": (by_profile("CYCLE_NUMBER"), {}),
        "data_mode": (np.char.decode(mode, "latin-1").astype(object), {}),
    }
    shared = in_mode("PRES", "_QC"), by_profile("POSITION_QC"), by_profile("JULD_QC")
    good = {GOOD_FLAGS_ATTRIBUTE: " ".join(map(str, GOOD_FLAGS))}
    for theirs, (name, standard_name, units) in _QUANTITIES.items():
        if theirs in root.variables:
            attributes = {"standard_name": standard_name, "units": units}
            columns[name] = _numbers(in_mode(theirs)), attributes
            columns[f"{name}_qc"] = _worst(in_mode(theirs, "_QC"), *shared), good
    return columns


def _numbers(values: NDArray) -> NDArray:
    return np.where(np.abs(values) < _FILL, values.astype(np.float64), np.nan)


def _worst(*flags: NDArray) -> NDArray:
    digits = np.array(np.broadcast_arrays(*flags), "S1").view(np.uint8) - ord("0")
    digits = np.minimum(digits, _NO_FLAG).astype(np.int8)
    return np.take_along_axis(digits, _BADNESS[digits].argmax(axis=0)[None], axis=0)[0]
