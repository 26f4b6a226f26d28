"""From the departures of an assimilation or a free run to observation errors."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import xarray

from jaxobs.io._datasets import GroupKeys, duration
from jaxobs.io._standard import ColumnMap, DateOrder, ReadingOptions
from jaxobs.xr._common import Report, describe_nothing
from jaxobs.xr._diagnosis._accumulators import OF_DEPARTURES, Triple
from jaxobs.xr._diagnosis._bias import bias_in
from jaxobs.xr._diagnosis._inputs import Departures, datasets_in
from jaxobs.xr._diagnosis._options import (
    Options,
    parse_bias_period,
    parse_moment,
    parse_triple,
)
from jaxobs.xr._diagnosis._result import assemble
from jaxobs.xr._diagnosis._source import Survey
from jaxobs.xr._diagnosis._stream import Pass, accumulate


def diagnose(
    departures: Departures | Iterable[Departures],
    *,
    by: str | Sequence[str] | None = None,
    triple: str | Sequence[str] | None = None,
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

    The columns present choose the estimators. From their estimates it draws one,
    `recommended`: the variance of one observation's error, with an interval that allows
    for the assumptions as well as the sample.

    Args:
        departures: Files that `io.read_departures` takes, or datasets such as it gives.
            They are read one at a time, and reduced in chunks. Dask arrays are reduced
            on Dask's current scheduler.
        by: The keys to group by: columns, `name:width`, `name:edge/edge/...`, "layer",
            "band", "box", "time:6h", "hour", "month", "season" or "year". By default,
            type, platform and channel.
        triple: Three columns that measure the same thing, in place of departures. Each
            one's error is then found by triple collocation, under the key `series`.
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
        independent: Take an ensemble's errors as uncorrelated. That saves time, and
            k * k numbers a group for k members.
        missing, columns, units, ignore, sheet, date_order, flag, accept: These settle
            a doubt about a file, as for `io.read_departures`.
        progress: Called with the number of files read, and their total if it is known.

    Returns:
        The estimates along `group` at the root, covariances against distance and lag in
        `in_space` and `in_time`, and each instrument's matrices in `channels_1` and so
        on. Grouping by box gives CF maps at the root. Doubts are raised as
        warnings, and kept in the attribute `warnings`.
    """
    options = Options(
        by=None if by is None else GroupKeys.parse(by),
        triple=parse_triple(triple),
        ensemble_size=ensemble_size,
        keep_mean=keep_mean,
        period=(parse_moment("start", start), parse_moment("end", end)),
        passive=passive,
        cycle=None if cycle is None else duration(cycle),
        max_distance=max_distance,
        max_lag=None if max_lag is None else duration(max_lag),
        bias_period=parse_bias_period(bias_period),
        bias_box=bias_box,
        bias_smoothing=bias_smoothing,
        bias_by_season=bias_by_season,
        independent=independent,
    )
    reading = ReadingOptions(
        missing, columns, units, ignore, sheet, date_order, flag, accept
    )
    progress = progress or (lambda *_: None)
    read = partial(datasets_in, departures, reading, options.triple, progress)
    plan = Pass(options, (Triple,) if triple else OF_DEPARTURES, options.period)
    attributes = {}
    if options.bias_period is not None:
        if isinstance(departures, Iterator):
            raise ValueError("`bias_period` reads the data twice: give a list of them.")
        bias = bias_in(read(), options)
        plan = dataclasses.replace(
            plan,
            excluded=options.bias_period,
            correction=bias,
            correction_keys=tuple(bias.keys),
        )
        attributes = {
            "bias_period": "/".join(map(str, options.bias_period)),
            "bias_by": str(bias.keys),
            "bias_smoothing_km": bias.smoothing,
        }

    survey = Survey(options)
    with jax.enable_x64(True):
        statistics = accumulate(read(), survey, plan)
        if not statistics.groups:
            name = survey.first.name if survey.first and survey.files == 1 else None
            raise ValueError(describe_nothing(statistics.dropped, name))
        datasets, notes = assemble(statistics, survey, plan.kinds)
    report = Report()
    report.note("diagnosis", *notes)
    datasets["/"].attrs |= attributes | {"warnings": report.finish()}
    datasets["/"].encoding["reading"] = survey.reading
    return xarray.DataTree.from_dict(datasets)
