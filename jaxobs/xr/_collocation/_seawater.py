"""What a variable measures, and putting a model and observations on a par."""

import re
from collections.abc import Mapping
from typing import Any

import gsw
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._standard import (
    SYNONYMS,
    are_units,
    as_codes,
    declared_scheme,
    parsed_units,
)

TEMPERATURES = ("in-situ", "potential", "conservative")

_SALINITY = r"psu|pss(-?78)?|1|1e-0?3|0\.001|ppt|g/kg|g kg-1|gram/kilogram"
_FREEZING, _USUAL_SALINITY = 273.15, 35.0
_SHALLOW = 200  # Metres, above which the kinds of temperature differ by under 0.05 K.


def _units(attributes: Mapping[str, Any]) -> str:
    return str(attributes.get("units", "")).strip(" -").lower()


def _scale(attributes: Mapping[str, Any]) -> str | None:
    """Return one word for all the spellings of a salinity's units."""
    is_salinity = re.fullmatch(_SALINITY, _units(attributes))
    return "salinity" if is_salinity else _units(attributes) or None


def into_units(
    values: NDArray, own: Mapping[str, Any], wanted: Mapping[str, Any]
) -> list[str]:
    """Convert the model's `values` in place, and return notes."""
    old, new = _scale(own), _scale(wanted)
    if old is None or new is None or old == new:
        return []
    first, second = parsed_units(own["units"]), parsed_units(wanted["units"])
    if first and second and _are_of_one_kind(first, second):
        values[...] = first.convert(values, second)
        return []
    return [
        f"The model is in {own['units']!r} and the observations in "
        f"{wanted['units']!r}. Neither was converted."
    ]


def _are_of_one_kind(first: Any, second: Any) -> bool:
    """A ratio such as ml/l or percent does not say what is measured, so it stays."""
    is_alike = first.is_convertible(second) and (first / second).is_dimensionless()
    return is_alike and (first == second or not first.is_dimensionless())


def doubts_on_offset(observed: NDArray, background: NDArray) -> list[str]:
    offset = float(np.median(observed - background))
    if abs(abs(offset) - _FREEZING) < 40:
        high, low = ("observations", "model")[:: 1 if offset > 0 else -1]
        return [
            f"The values look like kelvin in the {high} and Celsius in the {low}, but "
            "the units do not say so, and neither was converted. Set their `units`."
        ]
    if observed.size > 10 and abs(offset) > 5 * max(observed.std(), background.std()):
        return [
            f"Observed minus modelled is typically {offset:.3g}, far beyond the spread "
            "of either. Check their units, and whether one is an anomaly."
        ]
    low, high = sorted([observed.std(), background.std()])
    if observed.size > 10 and high > 20 * low > 1e-9 * np.abs(observed).max():
        return [
            f"The observations' standard deviation is {observed.std():.3g}, and the "
            f"model's {background.std():.3g}. Check their units."
        ]
    return []


def _words(name: str, attributes: Mapping[str, Any]) -> str:
    described = (attributes.get(each, "") for each in ("standard_name", "long_name"))
    return " ".join([name, *map(str, described)]).lower()


def kind_of(name: str, attributes: Mapping[str, Any]) -> str | None:
    """Which temperature it is: "unknown" if it does not say, and None if it is none."""
    words, name = _words(name, attributes), name.lower()
    named = re.search("temp(?!or)", words) or re.fullmatch(
        SYNONYMS["temperature"], name
    )
    if not named and not are_units(str(attributes.get("units", "")), "K", "degC"):
        return None
    if "conservative" in words or name == "bigthetao":
        return "conservative"
    if "pot" in words or re.fullmatch(r"thetao?|votemper|ptemp", name):
        return "potential"
    stated = attributes.get("standard_name") == "sea_water_temperature"
    return "in-situ" if stated or "situ" in words else "unknown"


def as_modelled(
    rows: xarray.Dataset, model: tuple[str, Mapping[str, Any]], kind: str | None
) -> Any:
    """The observed values as the model's `kind` of temperature or salinity; notes."""
    observed, attributes = rows["observed"].values, rows["observed"].attrs
    lon, lat = rows["longitude"].values, rows["latitude"].values.clip(-90, 90)
    depth = rows["depth"].values.clip(0, 12_000) if "depth" in rows else 0 * lat
    pressure = gsw.p_from_z(-depth, lat)

    def absolute(practical: NDArray) -> NDArray:
        found = gsw.SA_from_SP(practical, pressure, lon, lat)  # NaN south of 86 S.
        return np.where(np.isnan(found), gsw.SR_from_SP(practical), found)

    theirs, ours = (
        bool(re.search("absolute.sal", _words(*each)))
        for each in (model, (rows.attrs["variable"], attributes))
    )
    if theirs and not ours:
        return absolute(observed), ["Practical salinity was converted to absolute."]
    if ours and not theirs:
        practical = gsw.SP_from_SA(observed, pressure, lon, lat)
        return practical, ["Absolute salinity was converted to practical."]
    own = kind_of(rows.attrs["variable"], attributes)
    own = "in-situ" if own in (None, "unknown") else own
    if kind == "unknown" and (depth > _SHALLOW).any():
        return observed, [
            "The model does not say whether its temperature is potential, and none was "
            "converted. At 1,000 m the difference is about 0.1 K. Give `temperature`."
        ]
    if kind in (None, "unknown", own) or ("depth" not in rows and kind == "potential"):
        return observed, []

    salinity = _salinity(rows)
    guessed = np.isnan(salinity) & np.isfinite(observed)
    salinity = absolute(np.where(np.isnan(salinity), _USUAL_SALINITY, salinity))
    known = observed[np.isfinite(observed)]
    zero = _FREEZING * (known.size > 0 and np.median(known) > 200)
    with np.errstate(all="ignore"):  # Rejected values may be anything.
        converted = _temperature(observed - zero, own, str(kind), salinity, pressure)
    assumed = f", at a salinity of 35 for {guessed.sum():,} that have none"
    note = f"Observed {own} temperatures were converted to {kind}"
    return converted + zero, [f"{note}{assumed * bool(guessed.any())}."]


def _salinity(rows: xarray.Dataset) -> NDArray:
    for name, column in rows.variables.items():
        named = re.fullmatch(SYNONYMS["salinity"], str(name).lower())
        if named and column.dtype.kind == "f":
            sound = (column.values >= 0) & (column.values < 45)
            flags = rows.get(f"{name}_qc")
            if flags is not None and (scheme := declared_scheme("", flags.attrs)):
                sound &= np.isin(as_codes(flags.values), [*scheme.good, ""])
            return np.where(sound, column.values, np.nan)
    return np.full(rows.sizes["obs"], np.nan)


def _temperature(t: NDArray, own: str, kind: str, SA: NDArray, p: NDArray) -> NDArray:
    if own != "conservative":
        t = gsw.CT_from_pt(SA, t) if own == "potential" else gsw.CT_from_t(SA, t, p)
    if kind == "conservative":
        return t
    return gsw.pt_from_CT(SA, t) if kind == "potential" else gsw.t_from_CT(SA, t, p)
