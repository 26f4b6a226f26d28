"""What a variable measures, and putting a model and observations on a par."""

import re
from collections.abc import Mapping
from typing import Any

import gsw
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._standard._names import find_variable, plain

TEMPERATURES = ("in-situ", "potential", "conservative")

_SYNONYMS = {
    "temperature": r"temp|temperature|thetao?|bigthetao|votemper|ptemp"
    "|its_90_water_temperature",
    "salinity": r"salt?|salinity|psal|so|vosaline|water_body_salinity",
}
_KELVIN = r"k|kelvins?|deg(ree)?s?[_ ]?k(elvin)?"
_CELSIUS = r"°?c|celsius|deg(ree)?s?[_ ]?c(elsius|entigrade)?"
_SALINITY = r"psu|pss(-?78)?|1|1e-0?3|0\.001|ppt|g/kg|g kg-1|gram/kilogram"
_METRES = {"m": 1, "cm": 0.01, "mm": 0.001, "km": 1000}
_DECIBARS = {"dbar": 1, "decibar": 1, "db": 1, "bar": 10, "pa": 1e-4, "hpa": 0.01}
_FREEZING, _USUAL_SALINITY = 273.15, 35.0
_SHALLOW = 200  # Metres, above which the kinds of temperature differ by under 0.05 K.


def find_quantity(dataset: xarray.Dataset, name: str, source: str) -> str:
    """The variable of that name, or else the only one with a usual synonym."""
    names = [str(each) for each in dataset.variables]
    if name.lower() not in map(str.lower, names):
        for words in _SYNONYMS.values():
            found = [each for each in names if re.fullmatch(words, plain(each))]
            if re.fullmatch(words, name.lower()) and len(found) == 1:
                return found[0]
    return find_variable(dataset, name, source)


def _units(attributes: Mapping[str, Any]) -> str:
    return str(attributes.get("units", "")).strip(" -").lower()


def metres(attributes: Mapping[str, Any]) -> float | None:
    """What one of its units is, if they are a length."""
    short = re.sub(r"met(er|re)s?", "m", _units(attributes))
    for prefix in ("centi", "milli", "kilo"):
        short = short.replace(prefix, prefix[0])
    return _METRES.get(short)


def decibars(attributes: Mapping[str, Any]) -> float | None:
    return _DECIBARS.get(_units(attributes).removesuffix("s"))


def depth_of(pressure: NDArray, lat: NDArray | float) -> NDArray:
    sound = (pressure > -5) & (pressure < 12_000)
    return -gsw.z_from_p(np.where(sound, np.maximum(pressure, 0), np.nan), lat)


def _scale(attributes: Mapping[str, Any]) -> str | None:
    for name, words in (("K", _KELVIN), ("°C", _CELSIUS), ("salinity", _SALINITY)):
        if re.fullmatch(words, _units(attributes)):
            return name
    return _units(attributes) or None


def into_units(
    values: NDArray, own: Mapping[str, Any], wanted: Mapping[str, Any]
) -> list[str]:
    """Convert the model's `values` in place, and return notes."""
    old, new = _scale(own), _scale(wanted)
    if old is None or new is None or old == new:
        return []
    if {old, new} == {"K", "°C"}:
        values += _FREEZING if new == "K" else -_FREEZING
    elif (first := metres(own)) and (second := metres(wanted)):
        values *= first / second
    else:
        return [
            f"The model is in {own['units']!r} and the observations in "
            f"{wanted['units']!r}. Neither was converted."
        ]
    return []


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


def family(name: str) -> str:
    """The same word for all the usual names of a quantity."""
    found = (
        k
        for k, words in _SYNONYMS.items()
        if re.search(rf"\b({words})\b", name.lower().replace("_", " "))
    )
    return next(found, name.lower())


def kind_of(name: str, attributes: Mapping[str, Any]) -> str | None:
    """Which temperature it is: "unknown" if it does not say, and None if it is none."""
    words, name = _words(name, attributes), name.lower()
    named = re.search("temp(?!or)", words) or re.fullmatch(
        _SYNONYMS["temperature"], name
    )
    if not named and _scale(attributes) not in ("K", "°C"):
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
        named = re.fullmatch(_SYNONYMS["salinity"], str(name).lower())
        if named and column.dtype.kind == "f":
            sound = (column.values >= 0) & (column.values < 45)
            if f"{name}_qc" in rows and rows.attrs.get("system") == "Argo":
                sound &= rows[f"{name}_qc"].values <= 2
            return np.where(sound, column.values, np.nan)
    return np.full(rows.sizes["obs"], np.nan)


def _temperature(t: NDArray, own: str, kind: str, SA: NDArray, p: NDArray) -> NDArray:
    if own != "conservative":
        t = gsw.CT_from_pt(SA, t) if own == "potential" else gsw.CT_from_t(SA, t, p)
    if kind == "conservative":
        return t
    return gsw.pt_from_CT(SA, t) if kind == "potential" else gsw.t_from_CT(SA, t, p)
