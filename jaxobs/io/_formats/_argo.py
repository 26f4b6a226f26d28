"""Argo's core, biogeochemical and synthetic profiles, with a row for each level."""

from pathlib import Path

import netCDF4
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._files import attribute_of, opened_netcdf
from jaxobs.io._formats._format import Format
from jaxobs.io._standard import ReadingOptions, times_after

_FILL = 99999
_NO_FLAG = 9
_LEVEL_DIMENSIONS = ("N_PROF", "N_LEVELS")
# Other parameters keep Argo's names and attributes.
_QUANTITIES = {
    "TEMP": ("temperature", "sea_water_temperature", "degC"),
    "PSAL": ("salinity", "sea_water_practical_salinity", "1"),
}
# From the best: good, probably good, changed, estimated, unchecked, and the bad ones.
_BADNESS = np.argsort([1, 2, 5, 8, 0, 3, 4, 6, 7, 9])


def _is_argo(root: netCDF4.Dataset) -> bool:
    has_modes = {"DATA_MODE", "PARAMETER_DATA_MODE"} & set(root.variables)
    return set(_LEVEL_DIMENSIONS) <= set(root.dimensions) and bool(has_modes)


def _read(file: Path, name: Path, _: ReadingOptions) -> xarray.Dataset:
    """Take adjusted values where the data mode is A or D, and raw ones where it is R.

    A value's `_qc` is the worst of its own flag and its pressure's, place's and time's.
    """
    with opened_netcdf(file, name) as root:
        try:
            columns = _columns(root)
        except IndexError as error:
            raise ValueError(f"{name}: not a whole Argo file: {error}.") from None
    measured = [
        x for x, _ in columns.values() if x.dtype.kind == "f" and x.shape[1] > 1
    ]
    # The padding below a short profile has no values, and gives no rows.
    is_a_row = np.isfinite(measured or [columns["pressure"][0]]).any(axis=0)
    table = xarray.Dataset(
        {
            label: (
                "obs",
                np.broadcast_to(values, is_a_row.shape)[is_a_row],
                attributes,
            )
            for label, (values, attributes) in columns.items()
        },
        attrs={"system": "Argo"},
    )
    table.encoding = {"source": str(name), "is_archive": True}
    return table


def _columns(root: netCDF4.Dataset) -> dict[str, tuple[NDArray, dict]]:
    """Return each column with its attributes, on (profile, level) or (profile, 1)."""

    def by_profile(label: str) -> NDArray:
        return root[label][:][:, None]

    def in_mode(parameter: str, suffix: str = "") -> NDArray:
        """Return the adjusted or the raw values, as each profile's data mode says."""
        raw = root[parameter + suffix][:]
        is_adjusted = np.isin(_data_modes(root, parameter), (b"A", b"D"))
        # A biogeochemical file's pressure and intermediate values are never adjusted.
        is_final = (
            "PARAMETER_DATA_MODE" in root.variables
            and f"{parameter}_ADJUSTED" not in root.variables
        )
        if is_final or not is_adjusted.any():
            return raw
        return np.where(is_adjusted, root[f"{parameter}_ADJUSTED{suffix}"][:], raw)

    days = _without_fills(by_profile("JULD"), fill=999_999)
    columns = {
        "lon": (_without_fills(by_profile("LONGITUDE")), {}),
        "lat": (_without_fills(by_profile("LATITUDE")), {}),
        "time": (times_after(np.datetime64("1950-01-01", "s"), days * 86400), {}),
        "pressure": (_without_fills(in_mode("PRES")), {"units": "dbar"}),
        "station": (_as_text(root["PLATFORM_NUMBER"]).astype(object)[:, None], {}),
        "cycle_number": (by_profile("CYCLE_NUMBER"), {}),
        "data_mode": (
            np.char.decode(_data_modes(root, None), "latin-1").astype(object),
            {},
        ),
    }
    shared_flags = [by_profile("POSITION_QC"), by_profile("JULD_QC")]
    if "PRES_QC" in root.variables or "PARAMETER_DATA_MODE" not in root.variables:
        shared_flags.append(in_mode("PRES", "_QC"))
    for parameter, variable in root.variables.items():
        is_measured = (
            variable.dimensions == _LEVEL_DIMENSIONS
            and f"{parameter}_QC" in root.variables
        )
        if not is_measured or parameter == "PRES" or parameter.endswith("_ADJUSTED"):
            continue
        label = parameter
        keys = ("long_name", "standard_name", "units")
        attributes = {key: x for key in keys if (x := attribute_of(variable, key))}
        if parameter in _QUANTITIES:
            label, standard_name, units = _QUANTITIES[parameter]
            attributes = {"standard_name": standard_name, "units": units}
        columns[label] = _without_fills(in_mode(parameter)), attributes
        flags = _worst_flags(in_mode(parameter, "_QC"), *shared_flags)
        columns[f"{label}_qc"] = flags, {"good_flags": "1 2"}
    return columns


def _data_modes(root: netCDF4.Dataset, parameter: str | None) -> NDArray:
    """Return a parameter's data mode in each profile, or else the profile's own."""
    has_one_mode = "PARAMETER_DATA_MODE" not in root.variables
    if has_one_mode or (parameter is None and "DATA_MODE" in root.variables):
        return root["DATA_MODE"][:][:, None]
    is_parameter = _as_text(root["STATION_PARAMETERS"]) == (parameter or "PRES")
    modes = np.take_along_axis(
        root["PARAMETER_DATA_MODE"][:], is_parameter.argmax(1)[:, None], 1
    )
    return np.where(is_parameter.any(1)[:, None], modes, b" ")


def _as_text(variable: netCDF4.Variable) -> NDArray:
    return np.char.strip(netCDF4.chartostring(variable[:], encoding="latin-1"))


def _without_fills(values: NDArray, fill: float = _FILL) -> NDArray:
    return np.where(np.abs(values) < fill, values.astype(np.float64), np.nan)


def _worst_flags(*flags: NDArray) -> NDArray:
    """Return the worst of several flags, as a number. One that is no digit is 9."""
    digits = np.array(np.broadcast_arrays(*flags), "S1").view(np.uint8) - ord("0")
    digits = np.minimum(digits, _NO_FLAG).astype(np.int8)
    return np.take_along_axis(digits, _BADNESS[digits].argmax(axis=0)[None], axis=0)[0]


ARGO_PROFILES = Format("Argo profiles", _read, by_root=_is_argo)
