"""Quality flags that come with observations."""

import re
from collections.abc import Collection

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._standard._names import find_variable, listed, plain
from jaxobs.io._tables._cells import labels

FLAG_NAME = r"(\w+_)?(qc|flag)(_\w+)?"
GOOD_FLAGS = (1, 2)
# What a format's reader says of its flags: which are good, and which rows are bad.
GOOD_FLAGS_ATTRIBUTE, REJECTED_ROW = "good_flags", "sample_flag_is_bad"


def is_flag(name: str) -> bool:
    return re.fullmatch(FLAG_NAME, plain(name)) is not None


def rejected_by_flag(
    rows: xarray.Dataset,
    variable: str,
    source: str,
    flag: str | None,
    accept: Collection[int] | None,
) -> tuple[NDArray | bool, list[str]]:
    """Which rows of `variable` are flagged as bad, and a note if flags go unused."""
    rejected = rows[REJECTED_ROW].values == 1 if REJECTED_ROW in rows else False
    own = re.sub(r"[][()]", "", variable) + "_qc"
    if flag is None and own in rows and GOOD_FLAGS_ATTRIBUTE in rows[own].attrs:
        flag = own
    if flag is not None:
        column = rows[find_variable(rows, flag, source)]
        known = column.attrs.get(GOOD_FLAGS_ATTRIBUTE)
        # In ODV a blank is no objection, and SeaDataNet has letters too.
        good = GOOD_FLAGS if known is None else [*str(known).split(), ""]
        good = list(map(str, good if accept is None else accept))
        return rejected | ~np.isin(labels(column.values), good), []
    if accept is not None:
        raise ValueError("`accept` needs `flag`, the column that holds the flags.")
    likely = [
        str(name)
        for name, column in rows.variables.items()
        if is_flag(str(name))
        and name != REJECTED_ROW
        and GOOD_FLAGS_ATTRIBUTE not in column.attrs
    ]
    note = f"{listed(likely)} is not taken into account. To use it, give it as `flag`."
    return rejected, [note] * bool(likely)
