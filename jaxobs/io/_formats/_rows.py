"""From a reader's columns to the departures dataset: what every format shares."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.io._datasets._assimilated import assimilated
from jaxobs.io._datasets._departures import POSITION_NAMES
from jaxobs.io._standard._fills import clean_coordinates, clean_values
from jaxobs.io._tables._cells import place

Columns = dict[str, NDArray]  # The last axis of each is the observation.

VALUES = (
    *("observed", "background", "analysis", "truth"),
    *("assigned_variance", "assigned_background_variance"),
    *("spread", "members", "analysis_spread", "analysis_members"),
)
# Other ways in which a file may give them.
SUBSTITUTES = (
    *("background_departure", "analysis_departure"),
    *("assigned_std", "assigned_background_std"),
)
METADATA = (
    *("type", "platform", "channel", "report", "time", "cycle"),
    *("pressure", "height", "depth", "level"),
)
_RESERVED = {*VALUES, *METADATA, *POSITION_NAMES, *POSITION_NAMES.values(), "member"}


def from_rows(
    name: Path,
    system: str,
    rows: Columns,
    *,
    missing: Sequence[float] = (),
    notes: Sequence[str] = (),
    locate: Callable[[str, int], str] | None = None,
    **attributes: Any,
) -> xarray.Dataset:
    """The departures dataset of `rows`, which it may change.

    Args:
        name: The file, as the user named it.
        system: The name of its format.
        rows: `status`, `type`, other columns by their standard names or substitutes,
            and the file's other columns as marked by `own`.
        missing: Further fill values. With NaN among them, no value is suspected.
        notes: What the user should be told about this file.
        locate: Names a column's cell in a message.
        **attributes: Of the dataset.
    """
    notes = list(notes)
    locate = locate or (lambda key, index: place(f"{name}, {key}", index, None))
    values = {
        key: np.asarray(rows.pop(key), np.float64)
        for key in (*VALUES, *SUBSTITUTES)
        if key in rows
    }
    status = rows.pop("status")
    for key in ("analysis", "analysis_departure", "analysis_members"):
        if key in values:
            values[key] = np.where(status == Status.USED, values[key], np.nan)
    notes += clean_values(values, status, rows["type"], missing, locate)
    notes += clean_coordinates(rows, missing)
    if "observed" not in values and "background" not in values:
        attributes["departures_only"] = 1
    elif "observed" in values:
        status = np.where(np.isnan(values["observed"]), Status.MISSING, status)
    _substitute(values)
    if "analysis" in values:
        values["analysis"][np.isnan(values["observed"] - values["background"])] = np.nan
    if "members" in values:
        attributes.setdefault("ensemble_size", len(values["members"]))

    positions = {axis: rows.pop(axis) for axis in POSITION_NAMES if axis in rows}
    metadata = {key: rows.pop(key) for key in METADATA if key in rows}
    for key in ("channel", "pressure", "height", "depth", "level"):
        if key in metadata and np.isnan(metadata[key]).all():
            del metadata[key]
    for key, column in rows.items():
        label = key.removeprefix("/")
        metadata[f"input_{label}" if label in _RESERVED else label] = column
    ordered = {key: values[key] for key in VALUES if key in values}
    return assimilated(
        name, system, ordered, status, positions, metadata, notes=notes, **attributes
    )


def _substitute(values: Columns) -> None:
    if (departure := values.get("background_departure")) is not None:
        if "observed" in values:
            values["background"] = values["observed"] - departure
        else:
            background = values.setdefault("background", np.zeros_like(departure))
            values["observed"] = background + departure
    elif "background" not in values:
        values["background"] = values["members"].mean(0)
    if "analysis_departure" in values:
        values["analysis"] = values["observed"] - values["analysis_departure"]
    elif "analysis" not in values and "analysis_members" in values:
        values["analysis"] = values["analysis_members"].mean(0)
    for stem in ("assigned", "assigned_background"):
        if f"{stem}_std" in values:
            with np.errstate(over="ignore"):
                values[f"{stem}_variance"] = values[f"{stem}_std"] ** 2


def no_rows(name: Path, system: str) -> xarray.Dataset:
    values = {"observed": [], "background": []}
    return assimilated(name, system, values, [], {}, {"type": np.array([], object)})


def own(columns: Mapping[str, NDArray]) -> Columns:
    """Mark a file's other columns, so that none is taken for a standard one."""
    return {f"/{label}": column for label, column in columns.items()}


def stacked(blocks: Sequence[Columns]) -> Columns:
    """One block of rows after another, with gaps where a block lacks a column."""
    if len(blocks) == 1:
        return blocks[0]
    rows = {}
    for key, first in {k: v for block in blocks for k, v in block.items()}.items():
        gap = {"O": "", "M": np.datetime64("NaT", "s")}.get(first.dtype.kind, np.nan)
        dtype = first.dtype if first.dtype.kind in "OMf" else float
        parts = [
            block[key]
            if key in block
            else np.full((*first.shape[:-1], _length(block)), gap, dtype)
            for block in blocks
        ]
        rows[key] = np.concatenate(parts, axis=-1)
    return rows


def _length(block: Columns) -> int:
    return next(iter(block.values())).shape[-1]


def repeated(text: str, count: int) -> NDArray:
    return np.array([text], object).repeat(count)


def group_numbers(keys: Iterable[NDArray]) -> NDArray:
    """One integer for each combination of the keys, in order of appearance."""
    numbers = np.zeros((), np.int64)
    for key in keys:
        codes, distinct = pandas.factorize(key, use_na_sentinel=False)
        numbers = pandas.factorize(numbers * len(distinct) + codes)[0]
    return numbers.astype(np.int64)


def reports_by_place(rows: Columns, *more: NDArray) -> Columns:
    """`report`, for a file that has positions and does not number its reports."""
    if not (known := [rows[axis] for axis in POSITION_NAMES if axis in rows]):
        return {}
    known += [rows[key] for key in ("time", "cycle", "platform") if key in rows]
    numbers = group_numbers([*known, *more])
    nowhere = np.isnan(known[0])
    numbers[nowhere] = len(numbers) + np.arange(nowhere.sum())
    return {"report": numbers}
