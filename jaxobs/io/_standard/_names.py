"""The names of a file's columns and variables, however they are spelled."""

import re
from collections.abc import Iterable

import xarray


def plain(label: str) -> str:
    """A name without its case, punctuation, units or ODB table."""
    stem = re.sub(r"\s*[\[(].*[\])]$|@\w+$", "", label.strip()[:500])
    return re.sub(r"\W+", "_", stem.lower()).strip("_")


def find_variable(dataset: xarray.Dataset, name: str, source: str) -> str:
    """The variable called `name`, whatever its case, punctuation or units."""
    names = [str(each) for each in dataset.variables]
    for spelled in (str, str.lower, plain):
        matches = [each for each in names if spelled(each) == spelled(name)]
        if len(matches) == 1:
            return matches[0]
    raise ValueError(f"{source}: no variable {name!r}. It has {listed(names, 100)}.")


def listed(names: Iterable[object], most: int = 30) -> str:
    quoted = [repr(str(name)[:60]) for name in names]
    return ", ".join(quoted[:most]) + ", ..." * (len(quoted) > most) or "none"
