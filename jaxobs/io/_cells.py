"""A column's cells as numbers or times, and the fill values among them."""

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.io._table import BLANKS, is_number_or_blank

_HUGE_FILL = 1e10  # And anything larger.
_USUAL_FILLS = (
    *(99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9),
    *(999999, 9999999, 888888, 32767, 32768, 1e9, 2**31 - 1, 2**31, 9.99e9, _HUGE_FILL),
)


def place(where: str, index: int, lines: list[int] | None) -> str:
    return f"{where}, line {lines[index]}" if lines else f"{where}, index {index}"


def to_numbers(column: NDArray, where: str, lines: list[int] | None) -> NDArray:
    if column.dtype.kind in "fiub":
        values = column.astype(np.float64)
    else:
        text = pandas.Series(column).astype(str).fillna("").str.strip()
        blank = (text.str.lower().isin(BLANKS) | pandas.isna(column)).to_numpy()
        values = np.array(pandas.to_numeric(text, errors="coerce"), np.float64)
        if (bad := np.flatnonzero(np.isnan(values) & ~blank)).size:
            # With decimal commas, every cell is "bad" and only one is the slip.
            slips = [i for i in bad if not is_number_or_blank(text[i])]
            index = int((slips or bad)[0])
            raise ValueError(
                f"{place(where, index, lines)}: {text[index][:40]!r} is not a number."
                + (
                    " Use one decimal mark, and no thousands separator."
                    * ("," in text[index])
                )
            )
    return values


def is_declared(values: NDArray, missing: Sequence[float]) -> NDArray:
    declared = np.zeros(values.shape, bool)
    for fill in missing:
        declared |= np.isclose(values, fill, rtol=1e-6, atol=0)
    return declared


def is_usual_fill(values: NDArray) -> NDArray:
    size = np.minimum(np.where(np.isfinite(values), np.abs(values), 0), _HUGE_FILL)
    return np.isin(size.round(2), _USUAL_FILLS)


def far_from_the_rest(values: NDArray, suspect: NDArray) -> NDArray:
    rest = values[~suspect & np.isfinite(values)]
    if rest.size < 2:
        return np.zeros_like(suspect)
    span = np.ptp(rest)
    return suspect & ((values < rest.min() - span) | (values > rest.max() + span))


def refuse_fill(value: float, where: str) -> NoReturn:
    raise ValueError(
        f"{where}: {value:.8g} looks like a fill value. Declare it with `missing` "
        f"(--missing={value:.8g}), or give --missing=nan if it is real."
    )


def iso_times(text: pandas.Series) -> NDArray | None:
    given = ~text.str.lower().isin(BLANKS)
    if not given.any() or not all(re.match(r"\d{4}-\d\d-\d\d", t) for t in text[given]):
        return None
    times = pandas.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    return (
        None if (times.isna() & given).any() else times.dt.tz_localize(None).to_numpy()
    )
