"""The layout of a diagnosis: its estimators, and its groups' keys.

A *group* is a set of observations that are diagnosed together. Its *key* has its value
of each thing that they were grouped by, such as a type and a layer.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas
import xarray

from jaxobs.io._datasets._group_keys import GroupKeys

# The estimators of the observation error variance, with the title of each.
ESTIMATORS = {
    "recommended": "recommended",
    "desroziers": "Desroziers",
    "desroziers_ivanov": "Desroziers-Ivanov",
    "karspeck": "Karspeck",
    "hollingsworth_lonnberg": "Hollingsworth-Lönnberg",
    "fu": "Fu",
    "box_scatter": "box scatter",
    "triple_collocation": "triple collocation",
}
FREE_RUN_ONLY = ("fu", "box_scatter")
# What the recommended estimate may rest on. Files store each one's place in this list.
BASES = {
    "none": "",
    "desroziers": "Desroziers' estimate, which takes the system's B as right",
    "iterated": "Desroziers' estimate carried to where iterating it would end, since "
    "2J/n is not 1. That takes B as right, and the interval allows for B being off by "
    "a factor of two",
    "karspeck": "Karspeck's estimate, which takes the ensemble's variance as right. "
    "Unless something confirms that, the interval allows for a factor of two in it",
    "hollingsworth_lonnberg": "Hollingsworth-Lönnberg's fit, which takes observation "
    "errors as uncorrelated in space",
    "fu": "Fu's split, for one observation, which takes the model as a free run that "
    "follows the signal at its full amplitude",
    "triple_collocation": "triple collocation, which takes the three errors as "
    "uncorrelated with each other and with the signal",
}
_MOST_NAMED = 2  # A sentence counts any more groups than this.


def describe_bases(groups: xarray.Dataset) -> list[str]:
    """Return a sentence for each thing that the groups' recommended errors rest on."""
    if "recommended_basis" not in groups:
        return []
    basis_numbers = groups["recommended_basis"].values.ravel()
    groups_by_basis = {
        words: np.flatnonzero(basis_numbers == number)
        for number, words in enumerate(BASES.values())
        if words and number in basis_numbers
    }
    if len(groups_by_basis) == 1:
        return [f"The recommended error is {words}." for words in groups_by_basis]
    sentences = []
    for words, indices in groups_by_basis.items():
        if "group" in groups.dims and indices.size <= _MOST_NAMED:
            keys = [key_at(groups, index) for index in indices.tolist()]
            subject = " and ".join(map(label, keys))
        else:
            subject = f"{indices.size:,} of the groups"
        sentences.append(f"For {subject}, the recommended error is {words}.")
    return sentences


def key_at(result: xarray.Dataset, index: int) -> dict[str, Any]:
    """Return the key of one group, with None for any value that it lacks."""
    return {name: as_key(result[name].values[index]) for name in key_names(result)}


def keys_in(result: xarray.Dataset) -> list[tuple]:
    """Return each group's key as a tuple of values, in the order of `key_names`."""
    columns = [map(as_key, result[name].values) for name in key_names(result)]
    return list(zip(*columns, strict=True)) or [()] * result.sizes["group"]


def key_names(result: xarray.Dataset) -> list[str]:
    """Return the names of the things that a diagnosis is grouped by."""
    return list(GroupKeys.of(result))


def label(key: Mapping[str, Any]) -> str:
    """Return the words that name a group in a message or a figure.

    >>> label({"type": "temperature", "depth": 50, "channel": None}), label({})
    ('temperature depth 50', 'all')
    """
    words = [
        str(value) if name in ("type", "platform") else f"{name} {value}"
        for name, value in key.items()
        if value is not None
    ]
    return " ".join(words) or "all"


def as_key(value: Any) -> Any:
    """Return a key's value as text, a number or None.

    It is then the same whichever file or array it came from.
    """
    if isinstance(value, np.datetime64 | pandas.Timestamp):
        return pandas.Timestamp(value).isoformat(timespec="seconds")
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float):
        if value.is_integer():
            return int(value)
        return value if np.isfinite(value) else None
    if isinstance(value, bool):
        return int(value)
    return None if value == "" else value
