"""The names of a file's columns and variables, however they are spelled."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import pandas
import xarray
from numpy.typing import NDArray

# The usual names of the quantities for which one name may stand for another.
SYNONYMS = {
    "temperature": r"temp|temperature|thetao?|bigthetao|votemper|ptemp|ctdtmp"
    r"|t0(90|68)c?|(tv2|t49)(90|68)c|temppr01|its_90_water_temperature",
    "salinity": r"salt?|salinity|psal|so|vosaline|salnty|sal00|psalst01"
    r"|water_body_salinity",
    "oxygen": r"oxygen|doxy|o2|oxy",
    "chlorophyll": r"chlorophyll|chla?",
}


def plain(label: str) -> str:
    """Return a name in lower case, with underscores between its words and no units.

    The table that follows a name in ODB is dropped too.

    >>> plain("Sample Depth (m)"), plain("fg_depar@body")
    ('sample_depth', 'fg_depar')
    """
    stem = re.sub(r"\s*[\[(].*[\])]$|@\w+$", "", label.strip()[:500])
    return re.sub(r"\W+", "_", stem.lower()).strip("_")


@lru_cache(4096)
def words_of(label: str) -> tuple[str, ...]:
    """Return the words of a name in lower case, without its units.

    >>> words_of("decimalLatitude"), words_of("Lon_W [deg]")
    (('decimal', 'latitude'), ('lon', 'w'))
    """
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", label[:500])
    return tuple(word for word in plain(parted).split("_") if word)


def find_variable(dataset: xarray.Dataset, name: str, source: str) -> str:
    """Return the variable called `name`, whatever its case, punctuation or units."""
    names = [str(label) for label in dataset.variables]
    for respell in (str, str.lower, plain):
        matches = [label for label in names if respell(label) == respell(name)]
        if len(matches) == 1:
            return matches[0]
    raise ValueError(f"{source}: no variable {name!r}. It has {listed(names, 100)}.")


def find_quantity(dataset: xarray.Dataset, name: str, source: str) -> str:
    """Return the variable of that name, or else the only one with a usual synonym."""
    names = [str(label) for label in dataset.variables]
    if name.lower() not in map(str.lower, names):
        for synonyms in SYNONYMS.values():
            matches = [label for label in names if re.fullmatch(synonyms, plain(label))]
            if re.fullmatch(synonyms, name.lower()) and len(matches) == 1:
                return matches[0]
    return find_variable(dataset, name, source)


def family(name: str) -> str:
    """Return the quantity that a name stands for, or else the name in lower case.

    >>> family("PSAL"), family("CTDTMP"), family("Nitrate")
    ('salinity', 'temperature', 'nitrate')
    """
    spaced = name.lower().replace("_", " ")
    for quantity, synonyms in SYNONYMS.items():
        if re.search(rf"\b({synonyms})\b", spaced):
            return quantity
    return name.lower()


def listed(names: Iterable[object], most: int = 30) -> str:
    """Quote some names for a message, and cut the list short after `most` of them."""
    quoted = [repr(str(name)[:60]) for name in names]
    if len(quoted) > most:
        quoted[most:] = ["..."]
    return ", ".join(quoted) or "none"


def on_near_twins(column: NDArray, name: str) -> list[str]:
    """Return a note if two labels differ only as a slip of typing makes them."""
    seen: dict[str, str] = {}
    for label in map(str, pandas.unique(column)):
        folded = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        if (other := seen.setdefault(folded, label)) != label:
            return [f"{name!r} has both {other!r} and {label!r}, which are kept apart."]
    return []
