"""Observations grouped by a label."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxobs._checks import is_traced, unmasked


def group_numbers(name: str, labels: Any) -> NDArray[np.int32]:
    """Return each observation's group, counted from 0 in the labels' sorted order.

    The labels may be of any kind. `name` is what error messages call them.
    """
    if is_traced(labels):
        raise TypeError(
            f"`{name}` is traced, and sets the operator's structure. Close over it, or "
            "build the operator outside `jit`."
        )
    labels = np.asarray(unmasked(labels))
    if labels.ndim != 1 or not labels.size:
        raise ValueError(
            f"`{name}` needs one label for each observation, got shape {labels.shape}."
        )
    if labels.dtype == object:
        absent = [label is None or str(label) in ("nan", "<NA>") for label in labels]
        labels = labels.astype(str)
    else:
        absent = labels != labels  # This is true for NaN and NaT.
    if np.any(absent):
        raise ValueError(
            f"`{name}` is missing for {np.sum(absent)} observations. Give each a label "
            "of its own if it belongs to no group."
        )
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def members_by_group(groups: NDArray) -> NDArray[np.int32]:
    """Return a table with a row for each group, which lists its observations.

    Short rows are padded with the number of observations, an index past the end.
    """
    counts = np.bincount(groups)
    table = np.full((counts.size, counts.max()), groups.size, np.int32)
    is_occupied = np.arange(counts.max())[None] < counts[:, None]
    table[is_occupied] = np.argsort(groups, kind="stable")
    return table
