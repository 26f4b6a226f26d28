"""Units as UDUNITS reads them, with the spellings that only oceanographers use."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import cf_units

# UDUNITS takes db and mb for areas, fm for a femtometre and C for a charge. It has no
# practical salinity.
_ALIASES = {
    r"db|dbars?|decibars?": "dbar",
    r"mb|mbars?|millibars?": "mbar",
    r"fms?": "fathom",
    r"hpa": "hPa",
    r"kpa": "kPa",
    r"pa": "Pa",
    r"p\.?s\.?u\.?|pss(-?78)?": "1",
    r"(ip?ts-?(90|68),? *)?((deg(rees?)?\.?|[°º])[ _]*)?c(elsius|entigrade)?"
    r"|ip?ts-?(90|68)": "degC",
    r"(deg(rees?)?\.?|[°º])?[ _]*k(elvins?)?": "K",
    r"[µμu]mol/kg": "umol/kg",
}


def cf_spelling(units: str) -> str:
    """Return the units as the CF conventions spell them.

    >>> cf_spelling("PSU"), cf_spelling("ITS-90, deg C"), cf_spelling("m/s")
    ('1', 'degC', 'm/s')
    """
    for pattern, spelling in _ALIASES.items():
        if re.fullmatch(pattern, units.strip(), re.IGNORECASE):
            with suppress(ValueError), cf_units.suppress_errors():
                if cf_units.Unit(units) == spelling:
                    return units
            return spelling
    return units


def are_units(units: str, *names: str) -> bool:
    """Say whether some units are one of those named, however they are spelled."""
    return any(parsed_units(units) == cf_units.Unit(name) for name in names)


def parsed_units(units: object) -> cf_units.Unit | None:
    """Return the units that some text names, or None if UDUNITS does not know them."""
    text = cf_spelling(str(units or "").strip(" -")[:200])
    for spelling in (text, text.lower()):  # As in METERS.
        with suppress(ValueError), cf_units.suppress_errors():
            unit = cf_units.Unit(spelling)
            return None if unit.is_unknown() or unit.is_no_unit() else unit
    return None


def size_in(target: str, units: object) -> float | None:
    """Return one of the `units` in the `target` units, or None if they do not convert.

    The units may stand among other words.

    >>> size_in("m", "salt water, ft"), size_in("dbar", "DB"), size_in("m", "dbar")
    (0.3048, 1.0, None)
    """
    text = str(units or "")
    words = [word for word in re.split(r"[\s,;]+", text) if word != "in"]
    for spelling in (text, text.lower(), *words, *map(str.lower, words)):
        unit = parsed_units(spelling)
        # UDUNITS would also convert a unit into its reciprocal.
        if unit and unit.is_convertible(target) and (unit / target).is_dimensionless():
            return float(f"{unit.convert(1.0, target):.12g}")
    return None


def metres(attributes: Mapping[Any, Any]) -> float | None:
    """Return a variable's unit in metres, if it is a length."""
    return size_in("m", attributes.get("units"))


def unit_in_decibars(attributes: Mapping[Any, Any]) -> float | None:
    """Return a variable's unit in decibars, if it is a pressure."""
    return size_in("dbar", attributes.get("units"))
