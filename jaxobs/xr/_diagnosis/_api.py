"""From the departures of an assimilation or a free run to observation errors."""

import dataclasses
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from datetime import datetime
from functools import partial
from itertools import chain
from typing import Any

import jax
import numpy as np
import xarray

from jaxobs.io._datasets import GroupKeys, as_departures, duration
from jaxobs.io._formats import as_raw, paired
from jaxobs.io._read import opened_departures
from jaxobs.io._standard import ColumnMap, DateOrder, ReadingOptions, are_units
from jaxobs.xr._common import Report, describe_nothing
from jaxobs.xr._diagnosis._free_run._diagnose import (
    FreeRunOptions,
    diagnose_free_run,
    is_free_run,
)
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
    bias_period: Any = None,
    bias_box: float = 2.0,
    bias_smoothing: float | None = None,
    bias_by_season: bool = False,
    independent: bool = False,
    missing: Sequence[float | str] = (),
    columns: ColumnMap | None = None,
    units: Mapping[str, str] | None = None,
    ignore: Collection[str] = (),
    sheet: str | None = None,
    date_order: DateOrder | None = None,
    flag: str | None = None,
    accept: Collection[int | str] | None = None,
    progress: Callable[[int, int | None], None] | None = None,
) -> xarray.DataTree:
    """Estimate each group's observation error in every way that the data support.

    Args:
        departures: Files that `io.read_departures` takes, or datasets such as it gives.
            They are read one at a time. A free run's are read in chunks, and its
            Dask arrays are reduced on Dask's current scheduler.
        by: The keys to group by: columns, `name:width`, `name:edge/edge/...`, "layer",
            "band", "box", "time:6h", "hour", "month", "season" or "year". By default,
            type, platform and channel.
        ensemble_size: The members behind a file's spread, if it does not say.
        keep_mean: Leave each group's mean in its departures.
        start, end: Use only observations from this time on, and before that one.
        passive: Also use the O-B of observations that were only monitored.
        cycle: The length of a cycle, such as "6h". By default, each file is one; in a
            free run it is the period of Fu's means, and a month.
        max_distance: The longest distance of a pair. By default, 1,000 km.
        max_lag: The most that a pair's times may differ, such as "30min".
        bias_period: For a free run, take the bias from this period, and the estimates
            from the other times: a year, a month such as "2005-03", or "START/END".
        bias_box, bias_smoothing: The bias's boxes in degrees, and the standard
            deviation in km of the Gaussian that smooths them: by default, one box.
        bias_by_season: Find a bias for each season.
        independent: Take a free run's model errors as uncorrelated. That saves time,
            and k * k numbers a group for k members.
        missing, columns, units, ignore, sheet, date_order, flag, accept: These settle
            a doubt about a file, as for `io.read_departures`.
        progress: Called with the number of files read, and their total if it is known.

    Returns:
        The estimates along `group` at the root, covariances against distance and lag in
        `in_space` and `in_time`, and each instrument's matrices in `channels_1` and so
        on. A free run by box gives CF maps at the root. Doubts are raised as
        warnings, and kept in the attribute `warnings`.
    """
    if ensemble_size is not None and ensemble_size < 2:
        raise ValueError(f"`ensemble_size` must be 2 or more, got {ensemble_size}.")
    if max_distance is not None and not 0 < max_distance < np.inf:
        raise ValueError(f"`max_distance` must be positive, got {max_distance}.")
    options = Options(
        by=None if by is None else GroupKeys.parse(by),
        ensemble_size=ensemble_size,
        start=_moment("start", start),
        end=_moment("end", end),
        passive=passive,
        cycle=None if cycle is None else duration(cycle),
        max_distance=max_distance,
        max_lag=None if max_lag is None else duration(max_lag),
    )
    if not (0 < bias_box <= 180 and 0 <= (bias_smoothing or 0) < np.inf):
        raise ValueError(
            "`bias_box` must be 0 to 180, and `bias_smoothing` not negative."
        )
    if bias_period is None and (bias_box != 2 or bias_smoothing or bias_by_season):
        raise ValueError("Options for the bias need `bias_period`.")
    free = FreeRunOptions(
        _period(bias_period), bias_box, bias_smoothing, bias_by_season, independent
    )
    reading = ReadingOptions(
        missing, columns, units, ignore, sheet, date_order, flag, accept
    )
    read = partial(_datasets, departures, reading, progress or (lambda *_: None))
    if bias_period is not None and isinstance(departures, Iterator):
        raise ValueError("`bias_period` reads the data twice: give a list of them.")
    first, stream = _peeked(read())
    understood = "" if first is None else first.encoding.get("reading", "")
    if first is not None and is_free_run(first, options, free):
        if max_distance or max_lag:
            raise ValueError(
                "A free run's estimates take no `max_distance` or `max_lag`."
            )
        passes = chain([stream], iter(read, None))
        root, notes = diagnose_free_run(passes, first, options, free, keep_mean)
        datasets = {"/": root}
    elif bias_period is not None or independent:
        raise ValueError(
            "`bias_period` and `independent` are for a free run, as from `collocate`, "
            "and these departures are an assimilation's."
        )
    else:
        del first
        datasets, notes = _of_assimilation(stream, options, keep_mean)
    report = Report()
    report.note("diagnosis", *notes)
    datasets["/"].attrs["warnings"] = report.finish()
    datasets["/"].encoding["reading"] = understood
    return xarray.DataTree.from_dict(datasets)


def _of_assimilation(
    stream: Iterator[xarray.Dataset], options: Options, keep_mean: bool
) -> tuple[dict[str, xarray.Dataset], list[str]]:
    tally = Tally(options)
    with jax.enable_x64(True):
        for dataset in stream:
            tally.add(dataset.compute())
            del dataset  # Or two files would be in memory at once.
        if not tally.groups:
            files = [source for source, _ in tally.notes.values()]
            only = files[0] if files and tally.files == 1 else None
            raise ValueError(describe_nothing(tally.dropped, only))
        datasets = assemble(tally, remove_mean=not keep_mean)
    return datasets, notes_on(tally, datasets["/"])


def _peeked(
    stream: Iterator[xarray.Dataset],
) -> tuple[xarray.Dataset | None, Iterator[xarray.Dataset]]:
    """The first that has rows, and all of them. None is kept once it is past."""
    seen: list[xarray.Dataset] = []
    for dataset in stream:
        seen.append(dataset)
        if dataset.sizes.get("obs"):
            return dataset, chain((seen.pop(0) for _ in range(len(seen))), stream)
    return None, iter(seen)


def _datasets(
    given: Departures | Iterable[Departures],
    reading: ReadingOptions,
    progress: Callable,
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
            yield _with_ocean_depths(source)
        else:
            path, partner = source if isinstance(source, tuple) else paired([source])[0]
            with ExitStack() as stack:  # Unnamed, so that it is freed once it is used.
                opened = opened_departures(
                    path, dataclasses.replace(reading, analysis=partner)
                )
                yield stack.enter_context(opened)
        done += 1
    progress(done, done)


def _with_ocean_depths(dataset: xarray.Dataset) -> xarray.Dataset:
    """Read a `pressure` in decibars as a file's would be, and not as the air's."""
    if "pressure" not in dataset or not are_units(
        dataset["pressure"].attrs.get("units", ""), "dbar"
    ):
        return dataset
    raw = as_raw(dataset, str(dataset.attrs.get("source", "departures")))
    return as_departures(raw, ReadingOptions()).assign_attrs(dataset.attrs)


def _refuse_repeats(paths: Sequence[Any]) -> None:
    seen = set()
    for path in paths:
        os.stat(path)  # An absent file should stop the run now, and not at its end.
        if (real := os.path.realpath(path)) in seen:
            raise ValueError(f"{path}: is given twice, and would be counted twice.")
        seen.add(real)


def _moment(name: str, value: Any) -> np.datetime64 | None:
    if re.fullmatch(r"\d{8}(\d\d){0,3}", text := str(value)):  # As 2024013106.
        value = datetime.strptime(text.ljust(14, "0"), "%Y%m%d%H%M%S")
    elif text.isdigit():
        value = text if len(text) == 4 else "not a year"
    try:
        return None if value is None else np.datetime64(value, "s")
    except ValueError:
        raise ValueError(
            f"`{name}` must be a time such as 2024-01-31T06, got {text!r}."
        ) from None


def _period(given: Any) -> tuple[Any, Any] | None:
    if given is None:
        return None
    ends: list[Any] = (
        list(given) if isinstance(given, tuple | list) else str(given).split("/")
    )
    if len(ends) == 1 and re.fullmatch(r"\d{4}(-\d\d){0,2}", str(ends[0])):
        _moment("bias_period", ends[0])
        start = np.datetime64(ends[0])
        ends.append(start + np.timedelta64(1, np.datetime_data(start.dtype)))
    moments = [_moment("bias_period", each) for each in ends]
    if len(ends) != 2 or not np.less(*moments):  # pyright: ignore
        raise ValueError(
            f"`bias_period` must be a year, a month, or START/END; got {given!r}."
        )
    return moments[0], moments[1]
