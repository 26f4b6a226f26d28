"""What a variable measures, and putting a model and observations on a par."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import gsw
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._files import by_count
from jaxobs.io._standard import (
    SYNONYMS,
    are_units,
    as_codes,
    declared_scheme,
    parsed_units,
)

TEMPERATURES = ("in-situ", "potential", "conservative")

_SALINITY_UNITS = r"psu|pss(-?78)?|1|1e-0?3|0\.001|ppt|g/kg|g kg-1|gram/kilogram"
_FREEZING = 273.15  # K.
_USUAL_SALINITY = 35.0
_SHALLOW = 200  # Metres, above which the kinds of temperature differ by under 0.05 K.


def _units(attributes: Mapping[str, Any]) -> str:
    return str(attributes.get("units", "")).strip(" -").lower()


def _comparable_units(attributes: Mapping[str, Any]) -> str | None:
    """Return a variable's units, with one word for all those of a salinity."""
    is_salinity = re.fullmatch(_SALINITY_UNITS, _units(attributes))
    return "salinity" if is_salinity else _units(attributes) or None


def convert_to_observed_units(
    values: NDArray, model: Mapping[str, Any], observed: Mapping[str, Any]
) -> list[str]:
    """Convert the model's `values` to the observations' units in place; return notes.

    `model` and `observed` are the attributes of the two variables.
    """
    spellings = {_comparable_units(model), _comparable_units(observed)}
    if None in spellings or len(spellings) == 1:
        return []
    model_units = parsed_units(model["units"])
    observed_units = parsed_units(observed["units"])
    if model_units and observed_units and _are_of_one_kind(model_units, observed_units):
        values[...] = model_units.convert(values, observed_units)
        return []
    return [
        f"The model is in {model['units']!r} and the observations in "
        f"{observed['units']!r}. Neither was converted."
    ]


def _are_of_one_kind(first: Any, second: Any) -> bool:
    """Say whether two units measure the same thing, so that one converts to the other.

    A ratio such as ml/l or percent does not say what is measured, so it does not.
    """
    is_alike = first.is_convertible(second) and (first / second).is_dimensionless()
    return is_alike and (first == second or not first.is_dimensionless())


def doubts_on_offset(observed: NDArray, background: NDArray) -> list[str]:
    """Return a note if the two differ so much that their units may differ."""
    offset = float(np.median(observed - background))
    if abs(abs(offset) - _FREEZING) < 40:
        high, low = (
            ("observations", "model") if offset > 0 else ("model", "observations")
        )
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


def _description(name: str, attributes: Mapping[str, Any]) -> str:
    """Return all that a variable's names say of it, in lower case."""
    described = (attributes.get(key, "") for key in ("standard_name", "long_name"))
    return " ".join([name, *map(str, described)]).lower()


def temperature_kind(name: str, attributes: Mapping[str, Any]) -> str | None:
    """Return which of the `TEMPERATURES` a variable is.

    It is "unknown" for a temperature that does not say, and None for anything else.
    """
    words = _description(name, attributes)
    name = name.lower()
    has_usual_name = re.fullmatch(SYNONYMS["temperature"], name)
    is_named = has_usual_name or re.search("temp(?!or)", words)
    if not is_named and not are_units(str(attributes.get("units", "")), "K", "degC"):
        return None
    if "conservative" in words or name == "bigthetao":
        return "conservative"
    if "pot" in words or re.fullmatch(r"thetao?|votemper|ptemp", name):
        return "potential"
    stated = attributes.get("standard_name") == "sea_water_temperature"
    return "in-situ" if stated or "situ" in words else "unknown"


class _Places(NamedTuple):
    """Where the observations are, in the terms that TEOS-10 takes."""

    lon: NDArray
    lat: NDArray
    depth: NDArray  # It is 0 if the observations have none.
    pressure: NDArray  # The sea's, in dbar.

    @classmethod
    def of(cls, rows: xarray.Dataset) -> "_Places":
        lat = rows["latitude"].values.clip(-90, 90)
        if "depth" in rows:
            depth = rows["depth"].values.clip(0, 12_000)
        else:
            depth = np.zeros_like(lat)
        return cls(rows["longitude"].values, lat, depth, gsw.p_from_z(-depth, lat))


def as_modelled(
    rows: xarray.Dataset,
    model_name: str,
    model_attributes: Mapping[str, Any],
    kind: str | None,
) -> tuple[NDArray, list[str]]:
    """Return the observed values as the model's kind of the quantity, and notes.

    A salinity may be practical or absolute. `kind` is the model's kind of temperature,
    as `temperature_kind` gives it.
    """
    observed = rows["observed"].values
    places = _Places.of(rows)
    model_is_absolute = _is_absolute_salinity(model_name, model_attributes)
    observed_is_absolute = _is_absolute_salinity(
        rows.attrs["variable"], rows["observed"].attrs
    )
    if model_is_absolute and not observed_is_absolute:
        absolute = _absolute_salinity(observed, places)
        return absolute, ["Practical salinity was converted to absolute."]
    if observed_is_absolute and not model_is_absolute:
        practical = gsw.SP_from_SA(observed, places.pressure, places.lon, places.lat)
        return practical, ["Absolute salinity was converted to practical."]
    return _as_modelled_temperature(rows, places, kind)


def _is_absolute_salinity(name: str, attributes: Mapping[str, Any]) -> bool:
    return re.search("absolute.sal", _description(name, attributes)) is not None


def _absolute_salinity(practical: NDArray, places: _Places) -> NDArray:
    """Return absolute salinity, or reference salinity south of TEOS-10's atlas."""
    absolute = gsw.SA_from_SP(practical, places.pressure, places.lon, places.lat)
    return np.where(np.isnan(absolute), gsw.SR_from_SP(practical), absolute)


def _as_modelled_temperature(
    rows: xarray.Dataset, places: _Places, kind: str | None
) -> tuple[NDArray, list[str]]:
    """Return the observed values as that `kind` of temperature, if any, and notes."""
    observed = rows["observed"].values
    observed_kind = temperature_kind(rows.attrs["variable"], rows["observed"].attrs)
    if observed_kind is None or observed_kind == "unknown":
        observed_kind = "in-situ"
    if kind == "unknown" and (places.depth > _SHALLOW).any():
        return observed, [
            "The model does not say whether its temperature is potential, and none was "
            "converted. At 1,000 m the difference is about 0.1 K. Give `temperature`."
        ]
    if kind is None or kind in ("unknown", observed_kind):
        return observed, []
    if kind == "potential" and "depth" not in rows:
        return observed, []

    practical = _observed_salinity(rows)
    assumed_count = np.count_nonzero(np.isnan(practical) & np.isfinite(observed))
    practical = np.where(np.isnan(practical), _USUAL_SALINITY, practical)
    salinity = _absolute_salinity(practical, places)
    known = observed[np.isfinite(observed)]
    is_kelvin = known.size > 0 and np.median(known) > 200
    zero = _FREEZING if is_kelvin else 0.0
    with np.errstate(all="ignore"):  # Rejected values may be anything.
        converted = _convert_temperature(
            observed - zero, observed_kind, kind, salinity, places.pressure
        )
    note = f"Observed {observed_kind} temperatures were converted to {kind}"
    if assumed_count:
        verb = by_count(assumed_count, "has", "have")
        note += f", at a salinity of 35 for {assumed_count:,} that {verb} none"
    return converted + zero, [f"{note}."]


def _observed_salinity(rows: xarray.Dataset) -> NDArray:
    """Return the salinity beside the observations, or NaN if it is absent or bad."""
    for name, column in rows.variables.items():
        is_named = re.fullmatch(SYNONYMS["salinity"], str(name).lower())
        if is_named and column.dtype.kind == "f":
            is_sound = (column.values >= 0) & (column.values < 45)
            flags = rows.get(f"{name}_qc")
            if flags is not None and (scheme := declared_scheme("", flags.attrs)):
                is_sound &= np.isin(as_codes(flags.values), [*scheme.good, ""])
            return np.where(is_sound, column.values, np.nan)
    return np.full(rows.sizes["obs"], np.nan)


def _convert_temperature(
    t: NDArray, from_kind: str, to_kind: str, SA: NDArray, p: NDArray
) -> NDArray:
    """Convert Celsius temperatures between kinds, by way of conservative temperature.

    `SA` is the absolute salinity in g/kg, and `p` is the sea pressure in dbar.
    """
    if from_kind != "conservative":
        t = (
            gsw.CT_from_pt(SA, t)
            if from_kind == "potential"
            else gsw.CT_from_t(SA, t, p)
        )
    if to_kind == "conservative":
        return t
    return gsw.pt_from_CT(SA, t) if to_kind == "potential" else gsw.t_from_CT(SA, t, p)
