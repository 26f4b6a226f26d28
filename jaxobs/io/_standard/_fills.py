"""Keeping fill values out of the departures."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.io._tables._cells import (
    far_from_the_rest,
    is_declared,
    is_usual_fill,
    likely_fills,
    refuse_fill,
)

_COMPARED_WITH = {
    "observed": "background",
    "background": "observed",
    "analysis": "observed",
}
_POSITIONS = ("lon", "lat", "x", "y")
_DEGREES = {"lon": 720, "lat": 90.001}


def clean_values(
    values: dict[str, NDArray],
    status: NDArray,
    types: NDArray,
    missing: Sequence[float],
    locate: Callable[[str, int], str],
) -> list[str]:
    """Put NaN for fills and return notes. Refuse an undeclared one that would count."""
    counts = np.isin(status, (Status.USED, Status.PASSIVE))
    for key, column in values.items():
        if (absent := is_declared(column, missing) | np.isinf(column)).any():
            values[key] = np.where(absent, np.nan, column)
    notes = []
    for key, column in values.items():
        if not np.isnan(missing).any():
            fills = _undeclared(column, types, _partner(values, key))
            if (index := _first(fills, counts)) is not None:
                refuse_fill(column[index], locate(key, index[-1]))
            if fills.any():
                column = values[key] = np.where(fills, np.nan, column)
        if key.endswith(("variance", "std", "spread")):
            if (index := _first(column < 0, counts)) is not None:
                raise ValueError(
                    f"{locate(key, index[-1])}: a variance or deviation cannot "
                    f"be {column[index]:.8g}. If that is a fill value, declare it with "
                    "`missing` (--missing)."
                )
            is_noise = key in ("assigned_variance", "assigned_std")
            unusable = column <= 0 if is_noise else column < 0
            values[key] = np.where(unusable, np.nan, column)
            if zeros := np.count_nonzero(unusable & counts):
                notes.append(
                    f"An assigned error of 0 counts as none ({zeros:,} in all)."
                )
    return notes


def _first(bad: NDArray, counts: NDArray) -> tuple[int, ...] | None:
    found = np.argwhere(bad & counts)
    return tuple(map(int, found[0])) if len(found) else None


def _partner(values: dict[str, NDArray], key: str) -> NDArray | None:
    """Another value of the same quantity at the same place."""
    if key == "observed" and "background_departure" in values:
        return values[key] - values["background_departure"]
    return values.get(_COMPARED_WITH.get(key, ""))


def _undeclared(column: NDArray, types: NDArray, partner: NDArray | None) -> NDArray:
    suspect = is_usual_fill(column)
    if partner is not None and suspect.any():
        # 999.9 hPa beside a background of 1001 is real, whatever the other rows hold.
        close = (np.abs(column - partner) < 0.1 * column) & (column < 1e6)
        suspect &= ~close | (column == partner)
    if not suspect.any():
        return suspect
    fills = suspect & (np.abs(column) >= 1e30)
    codes = pandas.factorize(types)[0]
    for code in np.unique(codes[np.atleast_2d(suspect).any(0)]):
        rows = codes == code
        part, doubtful = column[..., rows], suspect[..., rows]
        if np.count_nonzero(np.isfinite(part) & ~doubtful) < 2:
            # Nothing to compare with. Large values that all differ are measurements.
            large = np.abs(part) >= 1e10
            varied = len(np.unique(part[large])) > 2
            fills[..., rows] |= doubtful & ~(large & varied)
        else:
            fills[..., rows] |= likely_fills(part, doubtful)
    return fills


def clean_coordinates(rows: dict[str, NDArray], missing: Sequence[float]) -> list[str]:
    """Put NaN for fills among positions and levels, and return notes."""
    notes = []
    for key in (*_POSITIONS, "pressure", "height", "depth", "level", "channel"):
        if key not in rows:
            continue
        column = np.asarray(rows[key], np.float64)
        declared = is_declared(column, missing)
        if key in _POSITIONS:  # There, -99 or 0 may be a real place.
            declared = far_from_the_rest(column, declared)
        if key in _DEGREES:
            impossible = np.abs(column) > _DEGREES[key]
        elif key in ("pressure", "level", "channel"):
            impossible = (column < 0) & is_usual_fill(column) | (column >= 1e9)
        else:
            suspect = is_usual_fill(column) & ((column <= -999) | (column >= 9999))
            impossible = far_from_the_rest(column, suspect) | (np.abs(column) >= 1e30)
        if count := np.count_nonzero(impossible & ~declared):
            notes.append(
                f"`{key}` is taken as missing where it is a value such as "
                f"{column[impossible & ~declared][0]:g} ({count:,} in all)."
            )
        rows[key] = np.where(declared | impossible, np.nan, column)
    return notes
