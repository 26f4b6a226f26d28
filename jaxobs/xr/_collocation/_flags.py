"""Quality flags that come with observations."""

import re
from collections.abc import Collection

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._argo import GOOD_FLAGS
from jaxobs.io._cells import to_numbers
from jaxobs.io._column_map import plain
from jaxobs.xr._names import find_variable, listed


def rejected_by_flag(
    rows: xarray.Dataset, flag: str | None, accept: Collection[int] | None
) -> tuple[NDArray, list[str]]:
    """Which rows are flagged as bad, and a note if flags seem to go unused."""
    source = rows.attrs["source"]
    if flag is None and rows.attrs["system"] == "Argo":
        flag = f"{rows.attrs['variable']}_qc"
    if flag is not None:
        name = find_variable(rows, flag, source)
        values = to_numbers(rows[name].values, f"{source}, {name!r}", None)
        return ~np.isin(values, list(GOOD_FLAGS if accept is None else accept)), []
    if accept is not None:
        raise ValueError("`accept` needs `flag`, the column that holds the flags.")
    names = map(str, rows.variables)
    likely = [x for x in names if re.fullmatch(r"(\w+_)?(qc|flag)(_\w+)?", plain(x))]
    note = f"{listed(likely)} is not taken into account. To use it, give it as `flag`."
    return np.zeros(rows.sizes["obs"], bool), [note] * bool(likely)
