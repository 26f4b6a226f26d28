"""Which rows of a dataset belong to one cycle: one analysis, or a free run's month.

Times here are whole seconds since the year 1, so that they can serve as codes.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.io._datasets import COLLOCATED
from jaxobs.xr._diagnosis._inputs import Columns, reduce_chunks

_HOUR = 3600
_DAY = 86_400
_EPOCH = np.datetime64("0001", "s")
# Each file that these systems write holds one cycle.
_SYSTEMS_OF_ONE_CYCLE = ("DART", "GSI", "IODA", "NEMO", "ROMS")
_MOST_TIMES = 2**16  # With more distinct times, they are not those of analyses.
_NO_TIME = np.iinfo(np.int64).max
# With no times, a dataset's codes start at its number times this, and count its labels.
_CODES_PER_DATASET = 2**24


@dataclass(frozen=True)
class Cycles:
    """A rule that gives each row a code for its cycle. The codes ascend with time.

    Attributes:
        by: What tells the cycles apart. With "file", all the rows are of one.
        first: The code of that one cycle, and the time of rows that have none.
        length: The seconds in a "window".
        labels: The code of each "label" in the column `cycle`.
        guess: What was assumed, if the dataset left the cycles open.
    """

    by: Literal["file", "label", "time", "window", "month"]
    first: int
    length: int = _DAY
    labels: pandas.Series | None = None
    guess: str | None = None

    def codes(self, columns: Columns, size: int) -> NDArray:
        """Return the code of each of `size` rows, from their `columns`."""
        if self.by == "file":
            return np.full(size, self.first)
        if self.labels is not None:
            place = self.labels.index.get_indexer(pandas.Index(columns["cycle"]))
            # A missing label has the place -1, and so gets the code `first`.
            return np.append(self.labels.to_numpy(), self.first)[place]
        times = columns["time"]
        seconds = _seconds(times.astype("M8[M]") if self.by == "month" else times)
        seconds[seconds == _NO_TIME] = self.first
        if self.by != "window":
            return seconds
        # Windows under a day are centred on their hours.
        shift = self.length // 2 if self.length < _DAY else 0
        return (seconds + shift) // self.length * self.length


class _TimeSummary(NamedTuple):
    """What some rows' times show, leaving out the rows that were rejected.

    Attributes:
        rows: The number of rows.
        first: The earliest time, or `_NO_TIME` if none has one.
        last: The latest time.
        distinct: The distinct times, up to just over `_MOST_TIMES` of them.
        label_starts: The earliest time of each label in the column `cycle`.
    """

    rows: int
    first: int
    last: int
    distinct: NDArray
    label_starts: pandas.Series


def cycles_of(
    dataset: xarray.Dataset, number: int, length: np.timedelta64 | None
) -> Cycles:
    """Return the rule for the `number`th dataset, given any `length` of a cycle."""
    has_times = "time" in dataset.variables and dataset["time"].dtype.kind == "M"
    seconds = None if length is None else int(length / np.timedelta64(1, "s"))
    untimed = Cycles("file", number * _CODES_PER_DATASET)
    if dataset.attrs.get("system") == COLLOCATED:
        if not has_times:
            return untimed
        return Cycles("window", 0, seconds) if seconds else Cycles("month", 0)
    if not has_times and "cycle" not in dataset.variables and not seconds:
        return untimed

    # With no times, `observed` is read only so that the rows can be counted.
    names = ["status", "cycle", "time" if has_times else "observed"]
    times = reduce_chunks(dataset, names, _summarise_times, _merge_summaries, None)
    if times.first == _NO_TIME:
        if seconds and times.rows:
            raise ValueError(f"{dataset.attrs['source']}: `cycle` needs times.")
        labels = times.label_starts.index
        if not labels.size:
            return untimed
        codes = pandas.Series(untimed.first + 1 + np.arange(labels.size), labels)
        return Cycles("label", untimed.first, labels=codes)
    if seconds:
        return Cycles("window", times.first, seconds)
    if times.label_starts.size:
        starts = times.label_starts.replace(_NO_TIME, times.first)
        return Cycles("label", times.first, labels=starts)
    return _infer_from_times(
        times, dataset.attrs.get("system") in _SYSTEMS_OF_ONE_CYCLE
    )


def _infer_from_times(times: _TimeSummary, is_from_system: bool) -> Cycles:
    """Choose a rule from the times alone. A system's file is likely one cycle."""
    span = times.last - times.first
    if span <= 13 * _HOUR:
        return Cycles("file", times.first)
    if not is_from_system and times.distinct.size <= min(times.rows / 20, _MOST_TIMES):
        return Cycles("time", times.first)  # Many rows at each of the analyses' times.
    if span > 10 * _DAY:
        return Cycles("window", times.first, guess="each day is taken as a cycle")
    guess = None if is_from_system else "it is taken as one cycle"
    return Cycles("file", times.first, guess=guess)


def _seconds(times: NDArray) -> NDArray:
    seconds = np.asarray(times.astype("M8[s]") - _EPOCH).astype(np.int64)
    return np.where(np.isnat(times), _NO_TIME, seconds)


def _summarise_times(columns: Columns, _first_row: int, _setting: None) -> _TimeSummary:
    """Summarise the times and the cycle labels of one chunk."""
    if "status" in columns:  # A rejected row may have any time.
        is_kept = np.isin(columns["status"], (Status.USED, Status.PASSIVE))
        columns = {name: column[is_kept] for name, column in columns.items()}
    size = len(next(iter(columns.values())))
    seconds = (
        _seconds(columns["time"]) if "time" in columns else np.full(size, _NO_TIME)
    )
    label_starts = pandas.Series(seconds[:0])
    if "cycle" in columns:
        label_starts = pandas.Series(seconds).groupby(columns["cycle"]).min()
    known = seconds[seconds != _NO_TIME]
    return _TimeSummary(
        rows=size,
        first=int(known.min(initial=_NO_TIME)),
        last=int(known.max(initial=0)),
        distinct=pandas.unique(known)[: _MOST_TIMES + 1],  # pyright: ignore
        label_starts=label_starts,  # pyright: ignore
    )


def _merge_summaries(parts: Iterable[_TimeSummary]) -> _TimeSummary:
    """Merge the summaries of one chunk or more."""
    total, *rest = parts
    for part in rest:
        # pandas warns of an empty series among others, so those are left out.
        starts = [x for x in (total.label_starts, part.label_starts) if x.size]
        all_starts = pandas.concat(starts or [part.label_starts])
        total = _TimeSummary(
            rows=total.rows + part.rows,
            first=min(total.first, part.first),
            last=max(total.last, part.last),
            distinct=np.union1d(total.distinct, part.distinct)[: _MOST_TIMES + 1],
            label_starts=all_starts.groupby(level=0).min(),  # pyright: ignore
        )
    return total
