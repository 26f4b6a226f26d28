"""The one pass over the departures: chunks go in, and merged accumulators come out."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
from jaxobs.xr._diagnosis._source import Source, Survey

# For some rows: what to take from the model, and the share of R that this adds.
Correction = Callable[[xarray.Dataset], tuple[Shift, NDArray]]

_ALWAYS_READ = (
    "observed",
    "background",
    "members",
    "spread",
    "status",
    "time",
    "cycle",
)


@dataclass(frozen=True)
class PassPlan:
    """What one pass over the data is to keep.

    Attributes:
        options: The options of the diagnosis.
        accumulator_types: The accumulators. Each dataset gets those that it can feed.
        period: The times to use.
        keys: What to group by. By default, the survey's keys.
        excluded: Times to leave out, because the bias was taken from them.
        correction: The bias to remove, as a function of the rows.
        correction_keys: The keys that this function reads.
    """

    options: Options
    accumulator_types: tuple[type[Accumulator], ...]
    period: Period
    keys: GroupKeys | None = None
    excluded: Period | None = None
    correction: Correction | None = None
    correction_keys: tuple[str, ...] = ()


class _DatasetPlan(NamedTuple):
    """What every chunk of one dataset needs to know, with the choices made for it."""

    plan: PassPlan
    source: Source
    keys: GroupKeys
    accumulator_types: list[type[Accumulator]]


@dataclass
class Statistics:
    """All that is kept of some rows. Those of any two sets of rows merge.

    Attributes:
        used: How many rows were used.
        dropped: How many rows were not, by reason.
        outliers: How many failed a background check, by the key of their group.
        groups: The number of each group that has a row in use, by its key.
        accumulators: The sums over the rows in use, by the accumulator's class.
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
        for key in other.groups:
            self.groups.setdefault(key, len(self.groups))
        numbers = np.array([self.groups[key] for key in other.groups])
        for kind, accumulator in other.accumulators.items():
            if kind not in self.accumulators:
                self.accumulators[kind] = kind()
            self.accumulators[kind].merge(accumulator, numbers)

    def drop(self, is_usable: NDArray, is_bad: NDArray, reason: str) -> NDArray:
        """Count the usable rows that are bad, and return which are still usable."""
        if count := np.count_nonzero(is_usable & is_bad):
            self.dropped[reason] += int(count)
        return is_usable & ~is_bad


def accumulate(
    datasets: Iterable[xarray.Dataset], survey: Survey, plan: PassPlan
) -> Statistics:
    """Reduce each dataset in turn, and let the `survey` describe and check it first."""
    total = Statistics()
    for dataset in datasets:
        if (source := survey.admit(dataset)) is None:
            continue
        keys = plan.keys or survey.keys
        kinds = [x for x in plan.accumulator_types if x.needs(source, plan.options)]
        names = {*_ALWAYS_READ, *sources_of([*keys, *plan.correction_keys])}
        for kind in kinds:
            names.update(kind.reads(source))
        statistics = reduce_chunks(
            dataset,
            names & source.columns,
            _reduce_chunk,
            _merge_statistics,
            _DatasetPlan(plan, source, keys, kinds),
        )
        del dataset  # Or two files would be in memory at once.
        if not statistics.used and statistics.dropped.keys() - {"outside_period"}:
            survey.note(source.name, "None of its observations is used.")
        survey.add_cost(source, statistics.used)
        total.merge(statistics)
        del statistics
        for accumulator in total.accumulators.values():
            accumulator.close_dataset(source, list(total.groups), survey)
    return total


def _merge_statistics(parts: Iterable[Statistics]) -> Statistics:
    total = Statistics()
    for part in parts:
        total.merge(part)
    return total


def _reduce_chunk(
    columns: Columns, first_row: int, setting: _DatasetPlan
) -> Statistics:
    """Choose the rows of one chunk that can be used, and feed them to accumulators."""
    plan, source, keys, kinds = setting
    statistics = Statistics()
    labels = xarray.Dataset({k: ("obs", x) for k, x in columns.items() if x.ndim == 1})
    is_usable, is_outlier = _select_by_time_and_status(labels, plan, statistics)
    if is_outlier.any():
        group, group_keys = keys_of(labels.isel(obs=is_outlier), keys)
        counts = np.bincount(group).tolist()
        statistics.outliers.update(dict(zip(group_keys, counts, strict=True)))
    if not is_usable.any():
        return statistics

    shift = None
    if plan.correction:
        shift, noise_share = plan.correction(labels)
        is_usable = statistics.drop(
            is_usable, np.isnan(noise_share), "no_bias_estimate"
        )
        removed = -shift.values.mean(axis=1)[shift.box]
        columns = columns | {"bias_removed": removed, "noise_share": noise_share}
    keep_anomalies = any(kind.keeps_anomalies(plan.options) for kind in kinds)
    with np.errstate(invalid="ignore"):
        columns, ensemble = _with_departures(columns, shift, keep_anomalies)
    is_missing = ~np.isfinite(columns["departure"])
    if plan.options.triple:
        is_missing |= ~np.isfinite(columns["truth"])  # That is the third series' role.
    elif source.is_free_run and ensemble is not None:
        is_missing |= ~np.isfinite(ensemble.variance)
    is_usable = statistics.drop(is_usable, is_missing, "missing")
    if not is_usable.any():
        return statistics

    rows: Any = slice(None) if is_usable.all() else np.flatnonzero(is_usable)
    columns["row"] = np.arange(first_row, first_row + is_usable.size)
    columns = {name: column[..., rows] for name, column in columns.items()}
    group, group_keys = keys_of(labels.isel(obs=rows), keys)
    chunk = Chunk(
        source=source,
        columns=columns,
        group=group,
        cycle=source.cycles.codes(columns, group.size),
        options=plan.options,
        keys=group_keys,
        key_names=list(keys),
        ensemble=None if ensemble is None else ensemble.take(rows),
    )
    statistics.used = group.size
    statistics.groups = {key: number for number, key in enumerate(group_keys)}
    for kind in kinds:
        statistics.accumulators[kind] = kind()
        statistics.accumulators[kind].update(chunk)
    return statistics


def _select_by_time_and_status(
    labels: xarray.Dataset, plan: PassPlan, statistics: Statistics
) -> tuple[NDArray, NDArray]:
    """Return which rows may be used, and which were rejected as outliers.

    The rows that may not be used are counted in the `statistics`.
    """
    is_timely = np.ones(labels.sizes["obs"], bool)
    status = labels["status"].values if "status" in labels else None
    if plan.excluded is not None:
        is_excluded = _is_within(times_of(labels), plan.excluded)
        if status is not None:  # The others keep their own reasons.
            is_excluded &= status == Status.USED
        is_timely = statistics.drop(is_timely, is_excluded, "bias_period")
    if plan.period != ALWAYS:
        is_outside = ~_is_within(times_of(labels), plan.period)
        is_timely = statistics.drop(is_timely, is_outside, "outside_period")
    if status is None:
        return is_timely, np.zeros_like(is_timely)
    if plan.options.passive:
        status = np.where(status == Status.PASSIVE, Status.USED, status)
    statistics.dropped.update(count_dropped(status[is_timely]))
    return is_timely & (status == Status.USED), is_timely & (status == Status.OUTLIER)


def _is_within(times: Any, period: Period) -> Any:
    start, end = period
    return (start is None or times >= start) & (end is None or times < end)


def _with_departures(
    columns: Columns, shift: Shift | None, keep_anomalies: bool
) -> tuple[Columns, EnsembleRows | None]:
    """Return the columns with O-B and O-A, and a summary in place of any members.

    Any bias is taken from O-B. With no `background`, O-B is from the members' mean.
    """
    columns = dict(columns)
    observed = np.asarray(columns["observed"], np.float64)
    departure, ensemble = None, None
    if "background" in columns:
        departure = observed - columns["background"]
        if shift is not None:
            departure = departure - columns["bias_removed"]
    if "spread" in columns and departure is not None:
        variance = np.asarray(columns["spread"], np.float64) ** 2
        ensemble = EnsembleRows(departure, variance, None, np.full(observed.size, -1))
    if (members := columns.pop("members", None)) is not None:
        mean, variance, anomalies = mean_and_variance(members, shift, keep_anomalies)
        has_members = np.isfinite(variance)
        from_mean = observed - mean
        if departure is None:
            departure = from_mean
        if ensemble is not None:  # A row with no members may still have a spread.
            from_mean = np.where(has_members, from_mean, ensemble.departure)
            variance = np.where(has_members, variance, ensemble.variance)
        anomaly_rows = np.where(has_members, np.arange(observed.size), -1)
        ensemble = EnsembleRows(from_mean, variance, anomalies, anomaly_rows)
    assert departure is not None
    columns["departure"] = departure
    if "analysis" in columns:
        after = observed - columns["analysis"]
        if "status" in columns:  # A passive row's O-A says nothing of its error.
            after[columns["status"] == Status.PASSIVE] = np.nan
        columns["analysis_departure"] = after
    return columns, ensemble
