"""Everything that is kept of the files, as they pass one at a time."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._status import count_dropped
from jaxobs.geometry import Status
from jaxobs.geometry._distance import on_sphere
from jaxobs.io._datasets import GroupKeys
from jaxobs.xr._common import (
    USUAL_KEYS,
    check_present,
    in_seconds,
    keys_of,
    numbered,
    padded,
    times_of,
)
from jaxobs.xr._diagnosis._batch import Batch, cycles_of
from jaxobs.xr._diagnosis._channels import Instrument
from jaxobs.xr._diagnosis._separations import FEWEST_ROWS, Separations
from jaxobs.xr._diagnosis._variances import Variances

NO_ENSEMBLE_SIZE = (
    "With no ensemble size, Karspeck's estimate takes it as infinite, and is a little "
    "high. Give `ensemble_size`."
)
MIXED_TYPES = "A group may mix types, whose units may differ. Group by `type` too."

_REACH_KM, _REACH_HOURS = 1000.0, 48.0
_HOUR = np.timedelta64(1, "h")


@dataclass(frozen=True)
class Options:
    by: GroupKeys | None
    ensemble_size: int | None
    start: np.datetime64 | None
    end: np.datetime64 | None
    passive: bool
    cycle: np.timedelta64 | None
    max_distance: float | None
    max_lag: np.timedelta64 | None


class Tally:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.keys = USUAL_KEYS if options.by is None else options.by
        self.groups: dict[tuple, int] = {}
        self.dropped: Counter[str] = Counter()
        self.outliers: Counter[tuple] = Counter()
        self.without_levels: set[int] = set()  # Groups that are mostly flat profiles.
        # For each note, the first file that it applies to, and how many it does.
        self.notes: dict[str, tuple[str, int]] = {}
        self.attributes: dict[str, Any] = {}
        self.files, self.cycles_guessed = 0, False
        self.variances, self.lags = Variances(), Separations(_REACH_HOURS)
        self.distances: Separations | None = None
        self.geometry: tuple[bool, int] | None = None  # Whether spherical; the axes.
        # Of each group: the largest x and -x on each axis.
        self.bounds = np.zeros((0, 6))
        self.instruments: defaultdict[tuple, Instrument] = defaultdict(Instrument)

    def add(self, dataset: xarray.Dataset) -> None:
        self.files += 1
        source = str(dataset.attrs.get("source", f"dataset {self.files}"))
        dataset = dataset.assign_attrs(source=source)
        for note in str(dataset.attrs.get("notes", "")).splitlines():
            if note != dataset.attrs.get(
                "ensemble_size_doubt"
            ):  # A fuller one follows.
                self._note(source, note)
        if not dataset.sizes.get("obs"):
            self._note(source, "It holds no observations, and is skipped.")
            return
        if self.options.by is not None and not self.groups:
            check_present(self.options.by, dataset)
        if (batch := self._used(dataset)) is None:
            return
        self._read_attributes(batch)
        members = self.options.ensemble_size or _ensemble_size(batch.dataset)
        if not members and "spread" in dataset:
            self._note(source, NO_ENSEMBLE_SIZE)
        self.variances.add(batch, members and int(members))
        pairing = self._add_pairs(batch)
        if "channel" in self.keys and "channel" in dataset and "report" in dataset:
            self._add_channels(batch, pairing)

    def _used(self, dataset: xarray.Dataset) -> Batch | None:
        source = dataset.attrs["source"]
        if lacking := {"observed", "background"} - set(map(str, dataset.variables)):
            raise ValueError(
                f"{source}: no departures, for it lacks {sorted(lacking)}."
            )
        known = np.isfinite(dataset["observed"].values - dataset["background"].values)
        status = (
            dataset["status"].values
            if "status" in dataset
            else np.zeros(known.size, int)
        )
        if self.options.passive and (passive := status == Status.PASSIVE).any():
            status = np.where(passive, Status.USED, status)
            if "analysis" in dataset:  # Its product with O-B would not estimate R.
                dataset = dataset.assign(analysis=dataset["analysis"].where(~passive))
        status = np.where((status == Status.USED) & ~known, Status.MISSING, status)
        timely = self._in_period(dataset)
        self.dropped.update(count_dropped(status[timely]))
        self.dropped += Counter(outside_period=int((~timely).sum()))

        numbers, keys = keys_of(dataset, self.keys)
        cut = np.bincount(
            numbers[timely & (status == Status.OUTLIER)], minlength=len(keys)
        )
        self.outliers += Counter(dict(zip(keys, cut.tolist(), strict=True)))
        used = timely & (status == Status.USED)
        if not used.any():
            if timely.any():
                self._note(
                    source, "None of its observations is used, so it is skipped."
                )
            return None
        group = np.zeros(len(keys), np.int64)
        for number in np.unique(numbers[used]):
            group[number] = self.groups.setdefault(keys[number], len(self.groups))
        dataset = dataset if used.all() else dataset.isel(obs=used)
        cycle, note = cycles_of(dataset, self.files, self.options.cycle)
        if note and self.options.max_lag is None:
            self._note(source, note)
            self.cycles_guessed = True
        return Batch(dataset, group[numbers[used]], cycle)

    def _in_period(self, dataset: xarray.Dataset) -> NDArray:
        timely = np.ones(dataset.sizes["obs"], bool)
        start, end = self.options.start, self.options.end
        if start is None and end is None:
            return timely
        if (times := times_of(dataset)) is None:
            raise ValueError(f"{dataset.attrs['source']}: has no times to select by.")
        return timely & (start is None or times >= start) & (end is None or times < end)

    def _read_attributes(self, batch: Batch) -> None:
        dataset, attributes = batch.dataset, batch.dataset.attrs
        if "total_channels" in attributes and "platform" in dataset:
            totals = self.attributes.setdefault("total_channels", {})
            totals[dataset["platform"].values[0]] = int(attributes["total_channels"])
        linear, whole = (
            attributes.get(f"{kind}_cost") for kind in ("linear", "nonlinear")
        )
        if linear and whole and whole > 1.5 * linear:
            self._note(
                attributes["source"],
                "The analysis is far from the linear one that was minimised: its Jo is "
                "over 1.5 times as large. Estimates from O-A assume that they agree.",
            )
        if "cost_per_observation" in attributes:
            total, count = self.attributes.get("cost", (0.0, 0))
            total += attributes["cost_per_observation"] * batch.group.size
            self.attributes["cost"] = total, count + batch.group.size
        if "type" not in self.keys and "type" in dataset:
            mixed = numbered(batch.group, dataset["type"].values)[1].size
            if mixed > np.unique(batch.group).size:
                self._note(attributes["source"], MIXED_TYPES)

    def _add_pairs(self, batch: Batch) -> dict[str, Any] | None:
        """Also gives the options with which to pair this file's reports."""
        times, layer = times_of(batch.dataset), batch.layer()
        hours = None if times is None else in_seconds(times) / 3600
        station = batch.station()
        if hours is not None and station is not None:
            self.lags.add(batch, hours[:, None], [station, layer])
        if (
            batch.positions is None
            or np.isfinite(batch.positions).all(axis=1).sum() < FEWEST_ROWS
        ):
            return None
        geometry = batch.spherical, batch.positions.shape[1]
        if geometry != (self.geometry or geometry):
            raise ValueError(
                f"{batch.dataset.attrs['source']}: its positions are of another kind "
                "than those of the files before it. Diagnose them separately."
            )
        self.geometry, period = geometry, batch.dataset.attrs.get("x_period")
        lag = self.options.max_lag
        if lag is not None and hours is None:
            raise ValueError(f"{batch.dataset.attrs['source']}: `max_lag` needs times.")
        if self.distances is None:
            self.distances = Separations(
                self.options.max_distance or _reach(batch, period)
            )
        options = {"spherical": batch.spherical, "period": period, "time": None}
        if lag is not None:
            options |= {"time": hours, "max_lag": lag / _HOUR}
        self.distances.add(batch, batch.positions, [batch.cycle, layer], **options)
        unresolved = np.bincount(batch.group, batch.in_unresolved_profiles())
        self.without_levels |= {
            *np.flatnonzero(2 * unresolved > np.bincount(batch.group)).tolist()
        }
        self._extend_bounds(batch.group, _flat(batch.positions, batch.spherical))
        return options | {"edges": self.distances.edges}

    def _extend_bounds(self, group: NDArray, flat: NDArray) -> None:
        self.bounds = padded(self.bounds, len(self.groups), np.nan)
        np.fmax.at(self.bounds, group, np.c_[flat, -flat])

    def _add_channels(self, batch: Batch, pairing: dict[str, Any] | None) -> None:
        if self.keys["channel"]:
            return
        column, keys = list(self.keys).index("channel"), list(self.groups)
        together = defaultdict(list)
        for group in np.unique(batch.group):
            if (key := keys[group])[column] is not None:
                together[*key[:column], None, *key[column + 1 :]].append(group)
        place = batch.place()
        for key, groups in together.items():
            if (len(groups) > 1 or key in self.instruments) and np.isfinite(
                batch["channel"]
            ).any():
                rows = np.flatnonzero(np.isin(batch.group, groups))
                self.instruments[key].add(batch, rows, place, pairing)

    def _note(self, source: str, note: str) -> None:
        first, count = self.notes.get(note, (source, 0))
        self.notes[note] = first, count + 1


def _ensemble_size(dataset: xarray.Dataset) -> int | None:
    """The members count only if they are all there, and so give any spread stated."""
    if "ensemble_size" in dataset.attrs or "members" not in dataset:
        return dataset.attrs.get("ensemble_size")
    if "spread" in dataset and dataset.sizes["member"] > 1:
        own = dataset["members"].std("member", ddof=1, skipna=False)
        if (abs(own - dataset["spread"]) > 1e-3 * dataset["spread"]).any():
            return None
    return dataset.sizes["member"] if dataset.sizes["member"] > 1 else None


def _reach(batch: Batch, period: float | None) -> float:
    if batch.spherical:
        return _REACH_KM
    assert batch.positions is not None
    extent = np.max(np.nanmax(batch.positions, 0) - np.nanmin(batch.positions, 0))
    # Rounded, so that it hardly depends on which file comes first.
    return period / 2 if period else 2.0 ** np.round(np.log2(extent or 1) - 1)


def _flat(positions: NDArray, spherical: bool) -> NDArray:
    if not spherical:
        return np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
    return on_sphere(positions)
