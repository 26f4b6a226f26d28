"""Which rows of a dataset belong to one cycle: one analysis, or a free run's month."""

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

_HOUR, _DAY = 3600, 86_400
_EPOCH = np.datetime64("0001", "s")
_ONE_CYCLE = ("DART", "GSI", "IODA", "NEMO", "ROMS")  # A file of theirs is one.
_MOST_TIMES = 2**16  # With more distinct times, they are not those of analyses.
_NO_TIME = np.iinfo(np.int64).max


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
        if self.by == "file":
            return np.full(size, self.first)
        if self.labels is not None:
            place = self.labels.index.get_indexer(pandas.Index(columns["cycle"]))
            return np.append(self.labels.to_numpy(), self.first)[place]
        times = columns["time"]
        seconds = _seconds(times.astype("M8[M]") if self.by == "month" else times)
        seconds[seconds == _NO_TIME] = self.first
        if self.by != "window":
            return seconds
        # Windows under a day are centred on their hours.
        shift = self.length // 2 if self.length < _DAY else 0
        return (seconds + shift) // self.length * self.length


class _Times(NamedTuple):
    """A summary of some rows' times, in seconds."""

    rows: int
    first: int
    last: int
    distinct: NDArray  # Up to just over `_MOST_TIMES` of them.
    label_starts: pandas.Series


def cycles_of(
    dataset: xarray.Dataset, number: int, length: np.timedelta64 | None
) -> Cycles:
    """Return the rule for the `number`th dataset, given any `length` of a cycle."""
    has_times = "time" in dataset.variables and dataset["time"].dtype.kind == "M"
    seconds = None if length is None else int(length / np.timedelta64(1, "s"))
    untimed = Cycles("file", number << 24)
    if dataset.attrs.get("system") == COLLOCATED:
        rule = Cycles("window", 0, seconds) if seconds else Cycles("month", 0)
        return rule if has_times else untimed
    if not has_times and "cycle" not in dataset.variables and not seconds:
        return untimed

    names = ["status", "cycle", "time" if has_times else "observed"]
    times = reduce_chunks(dataset, names, _summarised, _merged, None)
    if times.first == _NO_TIME:
        if seconds and times.rows:
            raise ValueError(f"{dataset.attrs['source']}: `cycle` needs times.")
        labels = times.label_starts.index
        ranks = pandas.Series(untimed.first + 1 + np.arange(labels.size), labels)
        return Cycles("label", untimed.first, labels=ranks) if labels.size else untimed
    if seconds:
        return Cycles("window", times.first, seconds)
    if times.label_starts.size:
        starts = times.label_starts.replace(_NO_TIME, times.first)
        return Cycles("label", times.first, labels=starts)
    return _from_times(times, dataset.attrs.get("system") in _ONE_CYCLE)


def _from_times(times: _Times, is_one_window: bool) -> Cycles:
    span = times.last - times.first
    if span <= 13 * _HOUR:
        return Cycles("file", times.first)
    if not is_one_window and times.distinct.size <= min(times.rows / 20, _MOST_TIMES):
        return Cycles("time", times.first)  # Many rows at each of the analyses' times.
    if span > 10 * _DAY:
        return Cycles("window", times.first, guess="each day is taken as a cycle")
    guess = None if is_one_window else "it is taken as one cycle"
    return Cycles("file", times.first, guess=guess)


def _seconds(times: NDArray) -> NDArray:
    seconds = np.asarray(times.astype("M8[s]") - _EPOCH).astype(np.int64)
    return np.where(np.isnat(times), _NO_TIME, seconds)


def _summarised(columns: Columns, _first_row: int, _setting: None) -> _Times:
    if "status" in columns:  # A rejected row may have any time.
        is_kept = np.isin(columns["status"], (Status.USED, Status.PASSIVE))
        columns = {name: column[is_kept] for name, column in columns.items()}
    size = len(next(iter(columns.values())))
    seconds = (
        _seconds(columns["time"]) if "time" in columns else np.full(size, _NO_TIME)
    )
    starts = pandas.Series(seconds[:0])
    if "cycle" in columns:
        starts = pandas.Series(seconds).groupby(columns["cycle"]).min()
    known = seconds[seconds != _NO_TIME]
    ends = int(known.min(initial=_NO_TIME)), int(known.max(initial=0))
    return _Times(size, *ends, pandas.unique(known)[: _MOST_TIMES + 1], starts)  # pyright: ignore


def _merged(parts: Iterable[_Times]) -> _Times:
    total, *rest = parts
    for part in rest:
        starts = [x for x in (total.label_starts, part.label_starts) if x.size]
        total = _Times(
            total.rows + part.rows,
            min(total.first, part.first),
            max(total.last, part.last),
            np.union1d(total.distinct, part.distinct)[: _MOST_TIMES + 1],
            pandas.concat(starts or [part.label_starts]).groupby(level=0).min(),  # pyright: ignore
        )
    return total
