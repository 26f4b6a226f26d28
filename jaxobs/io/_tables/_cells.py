"""A column's cells as numbers or times, and the fill values among them."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.io._tables._text import BLANKS, is_number_or_blank

Lines = Sequence[int] | None  # Of each row, in a table.

_HUGE_FILL = 1e10  # And anything larger.
_USUAL_FILLS = (
    *(99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9),
    *(999999, 9999999, 888888, 32767, 32768, 1e9, 2**31 - 1, 2**31, 9.99e9, _HUGE_FILL),
)


def place(where: str, index: int, lines: Lines) -> str:
    return f"{where}, line {lines[index]}" if lines else f"{where}, index {index}"


def to_numbers(column: NDArray, where: str, lines: Lines) -> NDArray:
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
            cell, hint = text[index], ""
            if cell.startswith("="):
                hint = " Open the file in a spreadsheet and save it, to compute that."
            elif "," in cell:
                hint = " Use one decimal mark, and no thousands separator."
            raise ValueError(
                f"{place(where, index, lines)}: {cell[:40]!r} is not a number.{hint}"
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


def likely_fills(values: NDArray, suspect: NDArray) -> NDArray:
    """Those far from the rest; and -999 where nothing else is negative, however wide
    the rest's range."""
    rest = values[~suspect & np.isfinite(values)]
    alone = bool(rest.size and rest.min() >= 0)
    return far_from_the_rest(values, suspect) | (suspect & (values <= -999) & alone)


def refuse_fill(value: float, where: str) -> NoReturn:
    raise ValueError(
        f"{where}: {value:.8g} looks like a fill value. Declare it with `missing` "
        f"(--missing={value:.8g}), or give --missing=nan if it is real."
    )


def labels(
    column: NDArray, names: Mapping[Any, str] | None = None, prefix: str = ""
) -> NDArray:
    """Codes or padded words as text, by `names` where it has them. Missing is ""."""

    def label(value: Any) -> str:
        if isinstance(value, bytes):
            value = value.split(b"\0")[0].decode(errors="replace")
        elif isinstance(value, float) and value.is_integer():
            value = int(value)
        return (names or {}).get(value) or prefix + str(value).strip()

    codes, distinct = pandas.factorize(column)
    return np.array([*map(label, distinct.tolist()), ""], object)[codes]


def on_near_twins(column: NDArray, name: str) -> list[str]:
    """A note if two labels differ only as a slip of typing makes them."""
    seen: dict[str, str] = {}
    for label in map(str, pandas.unique(column)):
        loose = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        if (other := seen.setdefault(loose, label)) != label:
            return [f"{name!r} has both {other!r} and {label!r}, which are kept apart."]
    return []
