"""Fill values that a file does not declare, which must not pass for data.

A *fill* is a number, such as -999, that stands for a missing value. A value is a
*suspect* if it equals a customary fill, and an *outcast* if it also stands apart from
the other values.
"""

from collections.abc import Callable, Iterable
from typing import NoReturn

import numpy as np
import pandas
from numpy.typing import NDArray

_HUGE = 1e10  # Anything larger is suspect too.
_MACHINE_FILLS = (32767, 32768, 65535, 1e9, 2**31 - 1, 2**31, 9.99e9, _HUGE)
_SEA_BIRD_FILL = 9.99e-29
# Rows of nines from 99 up with the point anywhere, and rows of sevens and eights.
_LARGE_FILLS = np.array(
    [
        *(10.0**whole - 10.0**-part for whole in range(2, 9) for part in range(5)),
        *(int(digit * count) for digit in "78" for count in range(3, 8)),
        *(888.8, 888.88, 888.888, 8888.8, 8888.88, 8888.888),
        *_MACHINE_FILLS,
    ]
)
# These are common in real data, so they are suspect only as negative outcasts.
_SMALL_FILLS = np.array([9, 9.9, 9.99, 9.999, 9.9999, 88, 77])
# A value is compared with its partner, another value of the same quantity and place.
_COMPARED_WITH = {
    "observed": "background",
    "background": "observed",
    "analysis": "observed",
}


def is_declared_missing(values: NDArray, missing: Iterable[float]) -> NDArray:
    """Return where the values are among those that the user declared missing."""
    declared = np.zeros(values.shape, bool)
    for fill in missing:
        declared |= np.isclose(values, fill, rtol=1e-6, atol=0)
    return declared


def is_usual_fill(values: NDArray) -> NDArray:
    """Return where the values are customary fills of a size of 99 or more."""
    fills = (values > 98) | (values < -98)
    sizes = np.abs(values[fills])
    is_customary = _is_among(np.minimum(sizes, _HUGE), _LARGE_FILLS)
    fills[fills] = is_customary & np.isfinite(sizes)
    return fills


def looks_like_a_fill(values: NDArray) -> NDArray:
    """Return where the values are customary fills, the small ones like -9 included."""
    fills = is_usual_fill(values) | np.isinf(values)
    is_negative = values < 0
    small_fills = np.r_[1, _SMALL_FILLS, _SEA_BIRD_FILL]
    fills[is_negative] |= _is_among(-values[is_negative], small_fills)
    return fills


def _is_among(values: NDArray, fills: NDArray) -> NDArray:
    """Return where the values equal one of the `fills`, to within single precision."""
    fills = np.sort(fills)
    index = np.searchsorted(fills, values * (1 - 1e-7))
    nearest = fills[index.clip(max=fills.size - 1)]
    return np.abs(values - nearest) <= 1e-7 * nearest


def far_from_the_rest(values: NDArray, suspect: NDArray) -> NDArray:
    """Return the suspects that lie beyond the other values by more than their range."""
    if not suspect.any():
        return np.zeros_like(suspect)
    rest = values[~suspect & np.isfinite(values)]
    if rest.size < 2:
        return np.zeros_like(suspect)
    span = np.ptp(rest)
    return suspect & ((values < rest.min() - span) | (values > rest.max() + span))


def refuse_fill(value: float, where: str) -> NoReturn:
    """Raise the error for an undeclared fill in the cell that `where` names."""
    raise ValueError(
        f"{where}: {value:.8g} looks like a fill value. Declare it with `missing` "
        f"(--missing={value:.8g}), or give --missing=nan if it is real."
    )


def without_fills(
    values: dict[str, NDArray],
    counted: NDArray,
    types: NDArray | None,
    locate: Callable[[str, int], str],
) -> dict[str, NDArray]:
    """Refuse an undeclared fill in a row that is `counted`, and put NaN for the others.

    Args:
        values: The observed values and their companions, with the rows last.
        counted: The rows that would be used.
        types: What each row measures. A value is compared with those of its type.
        locate: Names the cell of a key and a row, for a message.
    """
    cleaned = {}
    for key, column in values.items():
        fills = _undeclared_fills(column, types, _partner(values, key))
        if (culprits := np.argwhere(fills & counted)).size:
            first = culprits[0]  # An ensemble's index is (member, row).
            refuse_fill(column[*first].item(), locate(key, first[-1]))
        cleaned[key] = np.where(fills, np.nan, column) if fills.any() else column
    return cleaned


def _partner(values: dict[str, NDArray], key: str) -> NDArray | None:
    """Return another value of the same quantity at the same place."""
    if key == "observed" and "background_departure" in values:
        return values[key] - values["background_departure"]
    return values.get(_COMPARED_WITH.get(key, ""))


def _undeclared_fills(
    column: NDArray, types: NDArray | None, partner: NDArray | None
) -> NDArray:
    """Return where a column holds fills, judging each type of observation apart."""
    suspect = looks_like_a_fill(column)
    if partner is not None and suspect.any():
        # 999.9 hPa beside a background of 1001 is real, whatever the other rows hold.
        is_close = (np.abs(column - partner) < 0.1 * np.abs(column)) & (column < 1e6)
        suspect &= ~is_close | (column == partner)
    if not suspect.any():
        return suspect
    sizes = np.abs(column)
    fills = suspect & ((sizes >= 1e30) | (sizes < 1e-20))
    codes = np.zeros(column.shape[-1]) if types is None else pandas.factorize(types)[0]
    for code in np.unique(codes[np.atleast_2d(suspect).any(0)]):
        rows = codes == code
        fills[..., rows] |= _outcasts(column[..., rows], suspect[..., rows])
    return fills


def _outcasts(values: NDArray, suspect: NDArray) -> NDArray:
    """Return the suspects that do not belong among the other values of one type."""
    rest = values[~suspect & np.isfinite(values)]
    is_large_fill = is_usual_fill(values)
    if rest.size < 2:
        # There is nothing to compare with. Huge values that all differ are real.
        is_huge = np.abs(values) >= _HUGE
        are_varied = len(np.unique(values[is_huge])) > 2
        return (
            suspect & is_large_fill & ~(is_huge & are_varied) & (np.abs(values) > 100)
        )
    is_far = far_from_the_rest(values, suspect)
    # A negative fill gives itself away by its sign, however wide the others' range.
    is_far_below = values < 4 * min(rest.min(), 0)
    is_measured = (rest % 1 != 0).any()  # Whole numbers may be codes or counts.
    outcasts = (is_far & is_large_fill) | (
        is_far_below & (values < -1) & (is_large_fill | is_measured)
    )
    if rest.min() >= 0 and is_measured and rest.size > 2:
        is_minus_one = values == -1
        gap = rest.min() + 1
        outcasts |= is_minus_one & ((gap > 3 * np.ptp(rest)) | (is_minus_one.sum() > 2))
    return suspect & outcasts
