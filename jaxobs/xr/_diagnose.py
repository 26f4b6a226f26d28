"""From an assimilation system's output to its observation errors."""

import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

import jax
import numpy as np
import xarray

from jaxobs.io import read_departures
from jaxobs.io._recognise import paired
from jaxobs.xr._diagnosis._groups import duration
from jaxobs.xr._diagnosis._notes import notes_on
from jaxobs.xr._diagnosis._result import assemble
from jaxobs.xr._diagnosis._tally import Options, Tally

Departures = str | os.PathLike[str] | xarray.Dataset


def diagnose(
    departures: Departures | Iterable[Departures],
    *,
    by: str | Sequence[str] | None = None,
    ensemble_size: int | None = None,
    keep_mean: bool = False,
    start: Any = None,
    end: Any = None,
    passive: bool = False,
    cycle: str | None = None,
    max_distance: float | None = None,
    max_lag: str | None = None,
    columns: Mapping[str, Any] | None = None,
    missing: Sequence[float] = (),
    accept: Collection[int] | None = None,
    progress: Callable[[int, int | None], None] | None = None,
) -> xarray.DataTree:
    """Estimate each group's observation error in every way that the data support.

    Args:
        departures: Files that `io.read_departures` takes, or datasets such as it gives.
            They are read one at a time.
        by: The keys to group by: columns, `name:width`, `name:edge/edge/...`, "layer",
            "band", "box", "time:6h", "hour", "month", "season" or "year". By default,
            type, platform and channel.
        ensemble_size: The members behind a file's spread, if it does not say.
        keep_mean: Leave each group's mean in its departures.
        start, end: Use only observations from this time on, and before that one.
        passive: Also use the O-B of observations that were only monitored.
        cycle: The length of a cycle, such as "6h". By default, each file is one.
        max_distance: The longest distance of a pair. By default, 1,000 km.
        max_lag: The most that a pair's times may differ, such as "30min".
        columns, missing, accept: For `io.read_departures`.
        progress: Called with the number of files read, and their total if it is known.

    Returns:
        The estimates along `group` at the root, covariances against distance and lag in
        `in_space` and `in_time`, and each instrument's matrices in `channels_1` and so
        on. Doubts are raised as warnings, and kept in the attribute `warnings`.
    """
    if ensemble_size is not None and ensemble_size < 2:
        raise ValueError(f"`ensemble_size` must be 2 or more, got {ensemble_size}.")
    if max_distance is not None and not 0 < max_distance < np.inf:
        raise ValueError(f"`max_distance` must be positive, got {max_distance}.")
    options = Options(
        by=by,
        ensemble_size=ensemble_size,
        start=_moment("start", start),
        end=_moment("end", end),
        passive=passive,
        cycle=None if cycle is None else duration(cycle),
        max_distance=max_distance,
        max_lag=None if max_lag is None else duration(max_lag),
    )
    tally, reading = (
        Tally(options),
        {"columns": columns, "missing": missing, "accept": accept},
    )
    with jax.enable_x64(True):
        for dataset in _datasets(departures, reading, progress or (lambda *_: None)):
            tally.add(dataset)
            del dataset  # Or two files would be in memory at once.
        if not tally.groups:
            raise ValueError(_describe_nothing(tally))
        datasets = assemble(tally, remove_mean=not keep_mean)
    notes = notes_on(tally, datasets["/"])
    datasets["/"].attrs["warnings"] = "\n".join(notes)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return xarray.DataTree.from_dict(datasets)


def _datasets(
    given: Departures | Iterable[Departures], reading: dict, progress: Callable
) -> Iterator[xarray.Dataset]:
    sources: Any = (
        [given] if isinstance(given, str | os.PathLike | xarray.Dataset) else given
    )
    total = None
    if isinstance(sources, Sequence):
        total = len(sources)
        if not any(isinstance(each, xarray.Dataset) for each in sources):
            _refuse_repeats(sources)
            sources = paired(sources)
            total = len(sources)
    done = 0
    for source in sources:
        progress(done, total)
        if isinstance(source, xarray.Dataset):
            yield source
        else:
            path, partner = source if isinstance(source, tuple) else paired([source])[0]
            yield read_departures(path, analysis=partner, **reading)
        done += 1
    progress(done, done)


def _refuse_repeats(paths: Sequence[Any]) -> None:
    seen = set()
    for path in paths:
        os.stat(
            path
        )  # A file that is absent should stop the run now, and not at its end.
        if (real := os.path.realpath(path)) in seen:
            raise ValueError(f"{path}: is given twice, and would be counted twice.")
        seen.add(real)


def _moment(name: str, value: Any) -> np.datetime64 | None:
    if re.fullmatch(r"\d{8}(\d\d){0,3}", text := str(value)):  # As 2024013106.
        value = datetime.strptime(text.ljust(14, "0"), "%Y%m%d%H%M%S")
    elif text.isdigit() and len(text) != 4:
        value = "not a year"
    try:
        return None if value is None else np.datetime64(value, "s")
    except ValueError:
        raise ValueError(
            f"`{name}` must be a time such as 2024-01-31T06, got {text!r}."
        ) from None


def _describe_nothing(tally: Tally) -> str:
    reasons = ", ".join(
        f"{n:,} {why.replace('_', ' ')}" for why, n in tally.dropped.items()
    )
    files = [source for source, _ in tally.notes.values()][:1]
    where = f"{files[0]}: " if files and tally.files == 1 else ""
    return f"{where}No departures to use: {reasons or 'there are no observations'}."
