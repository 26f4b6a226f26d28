"""From departures, a chunk at a time, to their sums."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._status import count_dropped
from jaxobs.geometry import Status
from jaxobs.xr._common import keys_of, reduced, sources_of, times_of
from jaxobs.xr._diagnosis._free_run._members import Shift, group_sums, mean_and_variance
from jaxobs.xr._diagnosis._free_run._sums import NO_TIME, Sums, cells_of, merged

Period = tuple[np.datetime64 | None, np.datetime64 | None]
# For some rows: what to take from the model, and the share of R that this adds.
Correction = Callable[[xarray.Dataset], tuple[Shift, NDArray]]

_CHUNK_VALUES, _CHUNK_ROWS = 2**24, 2**19
_COLUMNS = ("observed", "background", "status", "time", "assigned_variance")
_PROFILE, _BLOCKS = ("longitude", "latitude", "time"), 32


@dataclass(frozen=True)
class Pass:
    """What one reading of the data keeps."""

    keys: Mapping[str, str]
    period: Period
    passive: bool
    anomalies: bool  # Each member's sum.
    products: bool = False  # And the Gram matrix.
    cycle: np.timedelta64 | None = None  # By default, a month.
    by_period: bool = True
    bias_period: Period | None = None
    correction: Correction | None = None
    profiles: bool = False  # Counts and departures, in random blocks of whole profiles.
    also_reads: tuple[str, ...] = ()


def sums_of(datasets: Iterable[xarray.Dataset], plan: Pass) -> Sums:
    wanted = {*_COLUMNS, *sources_of([*plan.keys, *plan.also_reads])}
    wanted |= set(_PROFILE) if plan.profiles else set()

    def of_each() -> Iterator[Sums]:
        for dataset in datasets:
            ensemble = "members" if "members" in dataset else "spread"
            columns = {
                name: dataset.variables[name].transpose(..., "obs")
                for name in (*wanted, ensemble)
                if name in dataset.variables and "obs" in dataset[name].dims
            }
            if lazy := any(each.chunks for each in columns.values()):
                from dask.delayed import delayed

                whole = delayed(plan, traverse=False)  # Sent once, and not searched.
                calls = ((chunk, whole) for chunk in _dask_chunks(columns))
            else:
                calls = ((chunk, plan) for chunk in _chunks(columns))
            yield reduced(_of_chunk, merged, calls, lazy=lazy)

    return merged(of_each())


def _chunks(columns: dict[str, xarray.Variable]) -> Iterator[dict[str, NDArray]]:
    members = len(columns["members"]) if "members" in columns else 1
    step = min(_CHUNK_VALUES // members, _CHUNK_ROWS)
    for start in range(0, columns["observed"].size, step):
        yield {name: x[..., start : start + step].values for name, x in columns.items()}


def _dask_chunks(columns: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Cut as the largest of the Dask arrays is, with all members together."""
    lazy = [each for each in columns.values() if each.chunks]
    sizes = max(lazy, key=lambda each: each.size).chunksizes["obs"]
    ends = list(itertools.pairwise(np.r_[0, np.cumsum(sizes)]))
    pieces = {
        name: x.data.rechunk((*x.shape[:-1], sizes)).to_delayed().ravel()
        if x.chunks
        else [x[..., start:stop].values for start, stop in ends]
        for name, x in columns.items()
    }
    for index in np.flatnonzero(sizes):
        yield {name: each[index] for name, each in pieces.items()}


def _within(times: Any, period: Period) -> Any:
    start, end = period
    return (start is None or times >= start) & (end is None or times < end)


def _of_chunk(columns: dict[str, NDArray], plan: Pass) -> Sums:
    members = columns.get("members")
    chunk = xarray.Dataset({k: ("obs", x) for k, x in columns.items() if x.ndim == 1})
    observed = np.asarray(columns["observed"], np.float64)
    usable, times, dropped = _selected(chunk, plan)
    if not usable.any():
        return Sums(dropped)

    shift, noise_share = plan.correction(chunk) if plan.correction else (None, None)
    anomalies = None
    if members is not None:
        mean, spread, anomalies = mean_and_variance(members, shift, plan.anomalies)
    else:
        mean = np.asarray(columns["background"], np.float64)
        mean = mean if shift is None else mean - shift.values[shift.box, 0]
        spread = np.asarray(columns.get("spread", 0 * observed), np.float64) ** 2
    if noise_share is not None:
        usable = _without(usable, np.isnan(noise_share), "no_bias_estimate", dropped)
    with np.errstate(invalid="ignore"):
        departure = observed - mean
    usable = _without(usable, ~np.isfinite(departure + spread), "missing", dropped)
    if not (rows := np.flatnonzero(usable)).size:
        return Sums(dropped)

    own = slice(None) if rows.size == usable.size else rows
    group, keys = keys_of(chunk.isel(obs=own), plan.keys)
    totals: dict[str, NDArray] = {"fourth": np.bincount(group, spread[own] ** 2)}
    if shift is not None and noise_share is not None:
        removed = shift.values.mean(axis=1)[shift.box]
        totals["bias"] = -np.bincount(group, removed[own])
        totals["noise_share"] = np.bincount(group, noise_share[own])
        mean = mean + removed  # Fu's estimate has a term of its own for the bias.
    assigned = np.zeros((len(keys), 2))
    if "assigned_variance" in columns:
        given = columns["assigned_variance"][own]
        parts = np.where(given > 0, given, 0), given > 0
        assigned = np.stack([np.bincount(group, x) for x in parts], axis=1)
    totals["assigned"] = assigned
    if plan.profiles:
        cell = group * _BLOCKS + _block_of_profile(columns)[own]
        parts = (
            np.bincount(cell, x, len(keys) * _BLOCKS) for x in (None, departure[own])
        )
        totals["blocks"] = np.stack([x.reshape(-1, _BLOCKS) for x in parts], axis=1)
    if anomalies is not None:
        totals |= group_sums(anomalies, rows, group, plan.products)
    period = (
        _periods(times[own], plan) if times is not None and plan.by_period else None
    )
    values = [each[own] for each in (observed, departure, mean, spread)]
    numbers = {key: number for number, key in enumerate(keys)}
    return Sums(dropped, numbers, totals, [cells_of(group, period, values)])


def _selected(chunk: xarray.Dataset, plan: Pass) -> tuple[NDArray, Any, Counter[str]]:
    """Which rows may be used; the times; and why the rest may not."""
    times, dropped = times_of(chunk), Counter()
    usable = np.ones(chunk.sizes["obs"], bool)
    if plan.bias_period is not None:
        within = _within(times, plan.bias_period)
        if "status" in chunk:  # The others keep their own reasons.
            within &= chunk["status"].values == Status.USED
        usable = _without(usable, within, "bias_period", dropped)
    if plan.period != (None, None):
        beyond = ~_within(times, plan.period)
        usable = _without(usable, beyond, "outside_period", dropped)
    if "status" in chunk:
        status = chunk["status"].values
        if plan.passive:
            status = np.where(status == Status.PASSIVE, Status.USED, status)
        dropped.update(count_dropped(status[usable]))
        usable &= status == Status.USED
    return usable, times, dropped


def _without(usable: NDArray, bad: NDArray, why: str, dropped: Counter) -> NDArray:
    if count := np.count_nonzero(usable & bad):
        dropped[why] += int(count)
    return usable & ~bad


def _block_of_profile(columns: dict[str, NDArray]) -> NDArray:
    """A hash of place and time, which is the same in whichever chunk a row falls."""
    frame = pandas.DataFrame({k: columns[k] for k in _PROFILE if k in columns})
    if "time" in frame and frame["time"].dtype.kind == "M":
        frame["time"] = columns["time"].astype("M8[s]").view(np.int64)
    hashed = pandas.util.hash_pandas_object(frame, index=False).to_numpy()  # pyright: ignore
    return (hashed % _BLOCKS).astype(np.int64)


def _periods(times: NDArray, plan: Pass) -> NDArray:
    if plan.cycle is None:
        return times.astype("M8[M]").view(np.int64)
    steps = times.view(np.int64) // (plan.cycle // np.timedelta64(1, "s"))
    return np.where(np.isnat(times), NO_TIME, steps)
