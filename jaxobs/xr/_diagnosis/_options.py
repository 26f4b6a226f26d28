"""The options of a diagnosis, read and checked."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from jaxobs.io._datasets import GroupKeys

# A start, which is included, and an end, which is not. None leaves that side open.
Period = tuple[np.datetime64 | None, np.datetime64 | None]
ALWAYS: Period = None, None


@dataclass(frozen=True)
class Options:
    """The options that shape the estimates. `diagnose` describes them."""

    by: GroupKeys | None
    triple: tuple[str, ...] | None
    ensemble_size: int | None
    keep_mean: bool
    period: Period
    passive: bool
    cycle: np.timedelta64 | None
    max_distance: float | None
    max_lag: np.timedelta64 | None
    bias_period: Period | None
    bias_box: float
    bias_smoothing: float | None
    bias_by_season: bool
    independent: bool

    def __post_init__(self) -> None:
        if (size := self.ensemble_size) is not None and size < 2:
            raise ValueError(f"`ensemble_size` must be 2 or more, got {size}.")
        if (reach := self.max_distance) is not None and not 0 < reach < np.inf:
            raise ValueError(f"`max_distance` must be positive, got {reach}.")
        if not (0 < self.bias_box <= 180 and 0 <= (self.bias_smoothing or 0) < np.inf):
            raise ValueError(
                "`bias_box` must be 0 to 180, and `bias_smoothing` not negative."
            )
        has_bias_options = (
            self.bias_box != 2 or self.bias_smoothing or self.bias_by_season
        )
        if self.bias_period is None and has_bias_options:
            raise ValueError("Options for the bias need `bias_period`.")
        if self.triple and "series" in (self.by or ()):
            raise ValueError("Cannot group by `series`: the result uses that name.")
        if self.triple and (self.bias_period or self.keep_mean):
            raise ValueError(
                "Triple collocation removes each series' mean, so it takes neither "
                "`bias_period` nor `keep_mean`."
            )

    @property
    def removes_mean(self) -> bool:
        """Whether each group's own mean is taken from its departures."""
        return not self.keep_mean and self.bias_period is None

    @property
    def asks_for_pairs(self) -> bool:
        """Whether pairs are to be formed even where they are not by default."""
        return self.max_distance is not None or self.max_lag is not None


def parse_triple(triple: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """Return the three columns' names, from a sequence or from text with commas."""
    if triple is None:
        return None
    names = triple
    if isinstance(triple, str):
        names = [name.strip() for name in triple.split(",")]
    if len(names) != 3 or len(set(names)) != 3:
        raise ValueError(f"`triple` needs three different columns, got {triple!r}.")
    return tuple(names)


def parse_time(option: str, value: Any) -> np.datetime64 | None:
    """Return an option's time, from anything that NumPy reads, or as 2024013106."""
    if value is None:
        return None
    text = str(value)
    try:
        if re.fullmatch(r"\d{8}(\d\d){0,3}", text):
            value = datetime.strptime(text.ljust(14, "0"), "%Y%m%d%H%M%S")
        elif text.isdigit():  # NumPy would take any number for a year, or for seconds.
            value = text if len(text) == 4 else "not a year"
        return np.datetime64(value, "s")
    except ValueError:
        raise ValueError(
            f"`{option}` must be a time such as 2024-01-31T06, got {text!r}."
        ) from None


def parse_bias_period(period: Any) -> Period | None:
    """Return the period of a year, a month, a day, "START/END" or a pair of times."""
    if period is None:
        return None
    ends: list[Any] = (
        list(period) if isinstance(period, tuple | list) else str(period).split("/")
    )
    if len(ends) == 1 and re.fullmatch(r"\d{4}(-\d\d){0,2}", str(ends[0])):
        parse_time("bias_period", ends[0])  # This refuses a date that does not exist.
        start = np.datetime64(ends[0])
        ends.append(start + np.timedelta64(1, np.datetime_data(start.dtype)))
    times = [parse_time("bias_period", end) for end in ends]
    is_closed = len(times) == 2 and all(time is not None for time in times)
    if not is_closed or not np.less(*times):  # pyright: ignore
        raise ValueError(
            f"`bias_period` must be a year, a month, or START/END; got {period!r}."
        )
    return times[0], times[1]
