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
from jaxobs.xr._diagnosis._accumulators import DEPARTURE_ACCUMULATORS, Triple
from jaxobs.xr._diagnosis._bias import estimate_bias
from jaxobs.xr._diagnosis._inputs import Departures, datasets_in
from jaxobs.xr._diagnosis._options import (
    Options,
    parse_bias_period,
    parse_time,
    parse_triple,
)
from jaxobs.xr._diagnosis._result import assemble
from jaxobs.xr._diagnosis._source import Survey
from jaxobs.xr._diagnosis._stream import PassPlan, accumulate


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

    This is all of `jaxobs diagnose`. The columns present choose the estimators:

    - O-B and O-A, the departures from the background and the analysis, give that of
      `estimate.desroziers`. With the assigned errors and the spread of an ensemble of
      analyses, they also give that of Desroziers and Ivanov.
    - The members or the spread of an ensemble give that of `estimate.karspeck`.
    - O-B at 100 positions or more gives that of `estimate.hollingsworth_lonnberg`.
    - A free run, which has no analysis, gives that of `estimate.fu` if it has times.
    - Three columns named by `triple` give that of `estimate.triple_collocation`.

    From their estimates it draws one, `recommended`: the variance of one observation's
    error, with an interval that allows for the assumptions as well as the sample.

    Args:
        departures: A file that `io.read_departures` takes, a dataset such as it gives,
            or an iterable of either. They are read one at a time, and reduced in
            chunks. Dask arrays are reduced on Dask's current scheduler.
        by: The keys to group by, as a list or separated by commas. Each is a column,
            `name:width`, `name:edge/edge/...`, "layer", "band", "box", "time:6h",
            "hour", "month", "season" or "year". By default they are type, platform and
            channel.
        triple: Three columns that measure the same thing, in place of departures. Each
            one's error is then found by triple collocation, under the key `series`.
        ensemble_size: The number of members behind a file's spread. By default it is
            what the file says, or else infinite.
        keep_mean: Whether to leave each group's mean in its departures. By default it
            is removed, and reported.
        start: Use only observations from this time on, such as "2024-01-31T06".
        end: Use only observations before this time.
        passive: Whether to also use the O-B of observations that were only monitored.
        cycle: The length of a cycle, such as "6h". By default each file is one cycle,
            unless its `cycle` column or its times show several. In a free run it is the
            period of Fu's means, and by default a month.
        max_distance: The longest distance between the two observations of a pair, in km
            on a sphere. By default it is 1,000 km, or half a Cartesian domain.
        max_lag: The most that a pair's times may differ, such as "30min". By default
            any two observations of one cycle may be paired.
        bias_period: For a free run, take the bias from this period, and the estimates
            from the other times. It is a year, a month such as "2005-03", or
            "START/END". By default the bias is each group's own mean.
        bias_box: The width of the boxes in which that bias is found, in degrees.
        bias_smoothing: The standard deviation of the Gaussian that smooths that bias,
            in km. By default it is the width of one box.
        bias_by_season: Whether to find that bias for each season.
        independent: Whether to take an ensemble's errors as uncorrelated. That saves
            time, and k² numbers a group for k members, but can leave the estimate low
            and its interval narrow.
        missing: The numbers and words that mean missing in a file. This and the next
            seven options settle a doubt about a file, as for `io.read_departures`.
        columns: The file's name for each of jaxobs's columns, where it is not a
            customary one, as in `{"background_departure": "fg_dep"}`.
        units: A column's units, where the file gives none or the wrong ones.
        ignore: Columns to keep as they are, though they look like part of a position, a
            time, a depth or a quality flag.
        sheet: The sheet to read, if several of a workbook's hold a table.
        date_order: How to read dates such as 01/02/2024: "day-first", "month-first" or
            "year-first".
        flag: The column of the quality flags, or "none" to use no flags.
        accept: The flags that count as good, in place of those of the file's scheme.
        progress: A function that is called with the number of files read, and their
            total if that is known.

    Returns:
        A tree with the estimates along `group` at its root, or as CF maps if the rows
        are grouped by box. Each estimate `E` comes as `E_variance`, `E_standard_error`,
        `E_low`, `E_high`, `E_count` and `E_flags`. Covariances against distance and lag
        are in `in_space` and `in_time`, and each instrument's matrices in `channels_1`
        and so on. Doubts are raised as warnings, and kept in the attribute `warnings`.

    Raises:
        ValueError: A file cannot be understood, or no observation can be used.

    Examples:
        These departures are simulated, from a system whose B and R are both rightly 4.

        >>> import warnings
        >>> import numpy as np
        >>> import xarray
        >>> from jaxobs import xr
        >>> observed = np.random.default_rng(0).normal(0, 8**0.5, 2000)
        >>> columns = {
        ...     "observed": observed,
        ...     "background": np.zeros(2000),
        ...     "analysis": observed / 2,
        ... }
        >>> departures = xarray.Dataset({k: ("obs", x) for k, x in columns.items()})
        >>> with warnings.catch_warnings(action="ignore"):  # Of the other estimators.
        ...     result = xr.diagnose(departures)
        >>> print(f"{result['recommended_variance'].item() ** 0.5:.1f}")
        2.0
    """
    options = Options(
        by=None if by is None else GroupKeys.parse(by),
        triple=parse_triple(triple),
        ensemble_size=ensemble_size,
        keep_mean=keep_mean,
        period=(parse_time("start", start), parse_time("end", end)),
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
        missing=missing,
        columns=columns,
        units=units,
        ignore=ignore,
        sheet=sheet,
        date_order=date_order,
        flag=flag,
        accept=accept,
    )
    progress = progress or (lambda *_: None)
    read_datasets = partial(datasets_in, departures, reading, options.triple, progress)
    accumulator_types = (Triple,) if triple else DEPARTURE_ACCUMULATORS
    plan = PassPlan(options, accumulator_types, options.period)
    bias_attributes = {}
    if options.bias_period is not None:
        if isinstance(departures, Iterator):
            raise ValueError("`bias_period` reads the data twice: give a list of them.")
        bias = estimate_bias(read_datasets(), options)
        plan = dataclasses.replace(
            plan,
            excluded=options.bias_period,
            correction=bias,
            correction_keys=tuple(bias.keys),
        )
        bias_attributes = {
            "bias_period": "/".join(map(str, options.bias_period)),
            "bias_by": str(bias.keys),
            "bias_smoothing_km": bias.smoothing,
        }

    survey = Survey(options)
    with jax.enable_x64(True):
        statistics = accumulate(read_datasets(), survey, plan)
        if not statistics.groups:
            name = survey.first.name if survey.first and survey.files == 1 else None
            raise ValueError(describe_nothing(statistics.dropped, name))
        datasets, notes = assemble(statistics, survey, accumulator_types)
    report = Report()
    report.note("diagnosis", *notes)
    datasets["/"].attrs |= bias_attributes | {"warnings": report.finish()}
    datasets["/"].encoding["reading"] = survey.reading
    return xarray.DataTree.from_dict(datasets)
