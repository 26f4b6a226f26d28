"""The one pass over the departures: chunks go in, and merged accumulators come out."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._status import count_dropped
from jaxobs.geometry import Status
from jaxobs.io._datasets import GroupKeys
from jaxobs.xr._common import keys_of, sources_of, times_of
from jaxobs.xr._diagnosis._accumulators import Accumulator
from jaxobs.xr._diagnosis._inputs import Columns, reduce_chunks
from jaxobs.xr._diagnosis._members import EnsembleRows, Shift, mean_and_variance
from jaxobs.xr._diagnosis._options import ALWAYS, Options, Period
from jaxobs.xr._diagnosis._rows import Chunk
from jaxobs.xr._diagnosis._source import Survey

# For some rows: what to take from the model, and the share of R that this adds.
Correction = Callable[[xarray.Dataset], tuple[Shift, NDArray]]

_ALWAYS_READ = ("observed", "background", "status", "time", "cycle", "spread")


@dataclass(frozen=True)
class Pass:
    """What one reading of the data keeps.

    Attributes:
        kinds: The accumulators, of which each dataset gets those that it can feed.
        keys: What to group by. By default, the survey's keys.
        period: The times to use, less those of `excluded`.
        correction: The bias to remove, which is a function of `correction_keys`.
    """

    options: Options
    kinds: tuple[type[Accumulator], ...]
    period: Period
    keys: GroupKeys | None = None
    excluded: Period | None = None
    correction: Correction | None = None
    correction_keys: tuple[str, ...] = ()


@dataclass
class Statistics:
    """All that is kept of some rows. Those of any two sets of rows merge.

    Attributes:
        dropped: How many rows were not used, by reason.
        outliers: How many failed a background check, by the key of their group.
        groups: The number of each group that has a row in use, by its key.
    """

    used: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    outliers: Counter[tuple] = field(default_factory=Counter)
    groups: dict[tuple, int] = field(default_factory=dict)
    accumulators: dict[type[Accumulator], Accumulator] = field(default_factory=dict)

    def merge(self, other: "Statistics") -> None:
        """Add the `other` statistics, which are left as they were."""
        self.used += other.used
        self.dropped += other.dropped
        self.outliers += other.outliers
        groups = self.groups
        numbers = np.array(
            [groups.setdefault(key, len(groups)) for key in other.groups]
        )
        for kind, accumulator in other.accumulators.items():
            if kind not in self.accumulators:
                self.accumulators[kind] = kind()
            self.accumulators[kind].merge(accumulator, numbers)


def accumulate(
    datasets: Iterable[xarray.Dataset], survey: Survey, plan: Pass
) -> Statistics:
    """Reduce each dataset in turn, and let the `survey` describe and check it first."""
    total = Statistics()
    for dataset in datasets:
        if (source := survey.admit(dataset)) is None:
            continue
        keys = plan.keys or survey.keys
        kinds = [kind for kind in plan.kinds if kind.needs(source, plan.options)]
        names = {*_ALWAYS_READ, "members", *sources_of([*keys, *plan.correction_keys])}
        names = names.union(*(kind.reads(source) for kind in kinds)) & source.columns
        setting = plan, source, keys, kinds
        statistics = reduce_chunks(dataset, names, _of_chunk, _merged, setting)
        del dataset  # Or two files would be in memory at once.
        if not statistics.used and statistics.dropped.keys() - {"outside_period"}:
            survey.note(source.name, "None of its observations is used.")
        survey.add_cost(source, statistics.used)
        total.merge(statistics)
        del statistics
        for accumulator in total.accumulators.values():
            accumulator.close_dataset(source, list(total.groups), survey)
    return total


def _merged(parts: Iterable[Statistics]) -> Statistics:
    total = Statistics()
    for part in parts:
        total.merge(part)
    return total


def _of_chunk(columns: Columns, first_row: int, setting: Any) -> Statistics:
    plan, source, keys, kinds = setting
    statistics = Statistics()
    labels = xarray.Dataset({k: ("obs", x) for k, x in columns.items() if x.ndim == 1})
    is_usable, is_outlier = _selected(labels, plan, statistics.dropped)
    if is_outlier.any():
        group, group_keys = keys_of(labels.isel(obs=is_outlier), keys)
        counts = np.bincount(group).tolist()
        statistics.outliers.update(dict(zip(group_keys, counts, strict=True)))
    if not is_usable.any():
        return statistics

    shift = None
    if plan.correction:
        shift, noise_share = plan.correction(labels)
        is_usable = _without(
            is_usable, np.isnan(noise_share), "no_bias_estimate", statistics.dropped
        )
        removed = -shift.values.mean(axis=1)[shift.box]
        columns = columns | {"bias_removed": removed, "noise_share": noise_share}
    keeps_anomalies = any(kind.keeps_anomalies(plan.options) for kind in kinds)
    with np.errstate(invalid="ignore"):
        columns, ensemble = _with_departures(columns, shift, keeps_anomalies)
    is_missing = ~np.isfinite(columns["departure"])
    if plan.options.triple:
        is_missing |= ~np.isfinite(columns["truth"])
    elif source.is_free_run and ensemble is not None:
        is_missing |= ~np.isfinite(ensemble.variance)
    is_usable = _without(is_usable, is_missing, "missing", statistics.dropped)
    if not is_usable.any():
        return statistics

    rows: Any = slice(None) if is_usable.all() else np.flatnonzero(is_usable)
    columns["row"] = np.arange(first_row, first_row + is_usable.size)
    columns = {name: column[..., rows] for name, column in columns.items()}
    if ensemble is not None:
        ensemble = ensemble._replace(
            departure=ensemble.departure[rows],
            variance=ensemble.variance[rows],
            anomaly_rows=ensemble.anomaly_rows[rows],
        )
    group, group_keys = keys_of(labels.isel(obs=rows), keys)
    cycle = source.cycles.codes(columns, group.size)
    chunk = Chunk(
        source, columns, group, cycle, plan.options, group_keys, list(keys), ensemble
    )
    statistics.used = group.size
    statistics.groups = {key: number for number, key in enumerate(group_keys)}
    for kind in kinds:
        statistics.accumulators[kind] = kind()
        statistics.accumulators[kind].update(chunk)
    return statistics


def _selected(
    labels: xarray.Dataset, plan: Pass, dropped: Counter[str]
) -> tuple[NDArray, NDArray]:
    """Return which rows may be used, and which were rejected as outliers."""
    is_timely = np.ones(labels.sizes["obs"], bool)
    status = labels["status"].values if "status" in labels else None
    if plan.excluded is not None:
        is_excluded = _within(times_of(labels), plan.excluded)
        if status is not None:  # The others keep their own reasons.
            is_excluded &= status == Status.USED
        is_timely = _without(is_timely, is_excluded, "bias_period", dropped)
    if plan.period != ALWAYS:
        is_outside = ~_within(times_of(labels), plan.period)
        is_timely = _without(is_timely, is_outside, "outside_period", dropped)
    if status is None:
        return is_timely, np.zeros_like(is_timely)
    if plan.options.passive:
        status = np.where(status == Status.PASSIVE, Status.USED, status)
    dropped.update(count_dropped(status[is_timely]))
    return is_timely & (status == Status.USED), is_timely & (status == Status.OUTLIER)


def _within(times: Any, period: Period) -> Any:
    start, end = period
    return (start is None or times >= start) & (end is None or times < end)


def _without(usable: NDArray, bad: NDArray, why: str, dropped: Counter[str]) -> NDArray:
    if count := np.count_nonzero(usable & bad):
        dropped[why] += int(count)
    return usable & ~bad


def _with_departures(
    columns: Columns, shift: Shift | None, keeps_anomalies: bool
) -> tuple[Columns, EnsembleRows | None]:
    """Add O-B, less any bias, and O-A. The members give way to their summary."""
    columns = dict(columns)
    observed = np.asarray(columns["observed"], np.float64)
    departure, ensemble = None, None
    if "background" in columns:
        departure = observed - columns["background"]
        departure = departure if shift is None else departure - columns["bias_removed"]
    if "spread" in columns and departure is not None:
        variance = np.asarray(columns["spread"], np.float64) ** 2
        ensemble = EnsembleRows(departure, variance, None, np.full(observed.size, -1))
    if (members := columns.pop("members", None)) is not None:
        mean, variance, anomalies = mean_and_variance(members, shift, keeps_anomalies)
        is_whole, from_mean = np.isfinite(variance), observed - mean
        departure = from_mean if departure is None else departure
        if ensemble is not None:  # A row with no members may still have a spread.
            from_mean = np.where(is_whole, from_mean, ensemble.departure)
            variance = np.where(is_whole, variance, ensemble.variance)
        rows = np.where(is_whole, np.arange(observed.size), -1)
        ensemble = EnsembleRows(from_mean, variance, anomalies, rows)
    assert departure is not None
    columns["departure"] = departure
    if "analysis" in columns:
        after = observed - columns["analysis"]
        if "status" in columns:  # A passive row's O-A says nothing of its error.
            after[columns["status"] == Status.PASSIVE] = np.nan
        columns["analysis_departure"] = after
    return columns, ensemble
