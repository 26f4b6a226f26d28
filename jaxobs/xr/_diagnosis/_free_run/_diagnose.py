"""The two passes over a free run: for its bias, and for its estimates."""

import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import xarray

from jaxobs.io._datasets import COLLOCATED, GroupKeys, as_maps, result_attributes
from jaxobs.xr._common import USUAL_KEYS, check_present, describe_nothing, times_of
from jaxobs.xr._diagnosis._free_run._bias import Bias
from jaxobs.xr._diagnosis._free_run._estimates import estimates
from jaxobs.xr._diagnosis._free_run._reduce import Pass, Period, sums_of
from jaxobs.xr._diagnosis._free_run._result import doubts_on, table_of
from jaxobs.xr._diagnosis._tally import MIXED_TYPES, NO_ENSEMBLE_SIZE, Options

_KM_A_DEGREE = 111.195
_PLACES, _VERTICAL = ("lon", "lat"), ("depth", "level", "pressure", "height")
_NOT_FOR_BIAS = ("longitude", "latitude", "time", "year", "month", "season", "hour")


@dataclass(frozen=True)
class FreeRunOptions:
    bias_period: Period | None
    bias_box: float
    bias_smoothing: float | None
    bias_by_season: bool
    independent: bool


def is_free_run(dataset: xarray.Dataset, options: Options, own: FreeRunOptions) -> bool:
    """What `collocate` made is. So is a table with no analysis, if used like one."""
    system = dataset.attrs.get("system", "table")
    if "analysis" in dataset or system not in (COLLOCATED, "table"):
        return False
    keys = options.by or {}
    asked = own.bias_period or own.independent or all(map(keys.get, _PLACES))
    return bool(system == COLLOCATED or asked)


def diagnose_free_run(
    passes: Iterator[Iterable[xarray.Dataset]],
    first: xarray.Dataset,
    options: Options,
    own: FreeRunOptions,
    keep_mean: bool,
) -> tuple[xarray.Dataset, list[str]]:
    """The result and its warnings. Each of the `passes` gives all the data."""
    keys, members = _keys(first, options.by), _size(first, options)
    survey = _Survey(first, options, needs_times=own.bias_period is not None)
    period, whole = (options.start, options.end), not own.independent
    profiles = bool(members) and {"depth", "longitude"} <= set(first.variables)
    plan = Pass(
        keys, period, options.passive, whole, whole, options.cycle, profiles=profiles
    )
    attributes: dict[str, Any] = {}
    if own.bias_period is not None:
        bias = _bias(survey.checked(next(passes)), first, plan, own)
        plan = dataclasses.replace(
            plan, bias_period=own.bias_period, correction=bias, also_reads=(*bias.keys,)
        )
        attributes = {
            "bias_period": "/".join(map(str, own.bias_period)),
            "bias_by": str(GroupKeys(bias.keys)),
            "bias_smoothing_km": bias.smoothing,
        }
    sums = sums_of(survey.checked(next(passes)), plan)
    if not sums.keys:
        raise ValueError(describe_nothing(sums.dropped, survey.only_source()))
    remove_mean = not keep_mean and own.bias_period is None
    with jax.enable_x64(True):
        found = estimates(sums, members, remove_mean)

    table = table_of(sums, found, keys, first["observed"].attrs.get("units"))
    attributes |= {
        "mean_removed": int(remove_mean),
        "files": survey.files,
        "free_run": 1,
    }
    if members is not None:
        attributes["ensemble_size"] = members
    if "variable" in first.attrs:
        attributes["variable"] = str(first.attrs["variable"])
    table.attrs |= result_attributes("Error statistics from a free run") | attributes
    notes = list(survey.notes)
    if members == np.inf:
        notes.append(NO_ENSEMBLE_SIZE)
    if len(survey.types) > 1 and "type" not in keys:
        notes.append(MIXED_TYPES)
    bins = GroupKeys.of(table)
    edges = {name: bins.edges(name) for name in bins}
    if all(edges.get(name) is not None for name in _PLACES):
        table, result = as_maps(table, edges)
        return result, notes + doubts_on(table)
    return table, notes + doubts_on(table)


def _keys(first: xarray.Dataset, by: GroupKeys | None) -> dict[str, str]:
    """With one vertical key."""
    if by is not None:
        check_present(by, first.head(obs=0))
    keys = (USUAL_KEYS if by is None else by).in_layers()
    vertical = [name for name in _VERTICAL if name in keys and name in first.variables]
    return {k: x for k, x in keys.items() if k not in _VERTICAL or k in vertical[:1]}


def _size(dataset: xarray.Dataset, options: Options) -> float | None:
    source = dataset.attrs.get("source", "departures")
    if "members" not in dataset:
        stated = options.ensemble_size or dataset.attrs.get("ensemble_size", np.inf)
        return stated if "spread" in dataset else None
    if set(dataset["members"].dims) != {"member", "obs"}:
        raise ValueError(f"{source}: `members` must lie along `member` and `obs`.")
    if (size := dataset.sizes["member"]) < 2:
        raise ValueError(
            f"{source}: has one member, and an ensemble needs two or more."
        )
    if options.ensemble_size not in (None, size):
        raise ValueError(f"{source}: has {size} members, not {options.ensemble_size}.")
    return size


def _bias(
    datasets: Iterable[xarray.Dataset],
    first: xarray.Dataset,
    plan: Pass,
    own: FreeRunOptions,
) -> Bias:
    assert own.bias_period is not None
    check_present(GroupKeys.parse("box"), first.head(obs=0))
    keys = {k: x for k, x in plan.keys.items() if k not in (*_PLACES, *_NOT_FOR_BIAS)}
    if not set(keys) & set(_VERTICAL):
        keys |= (
            _keys(first, GroupKeys.parse("depth")) if "depth" in first.variables else {}
        )
    keys |= {"season": ""} if own.bias_by_season else {}
    keys |= GroupKeys.parse(f"box:{own.bias_box}")
    fine = Pass(keys, own.bias_period, plan.passive, anomalies=True, by_period=False)
    if not (sums := sums_of(datasets, fine)).keys:
        start, end = own.bias_period
        raise ValueError(
            f"No observation to use lies in `bias_period`, {start} to {end}."
        )
    given = own.bias_smoothing
    smoothing = own.bias_box * _KM_A_DEGREE if given is None else given
    return Bias.from_sums(sums, keys, smoothing)


class _Survey:
    """Checks that the datasets are alike as they pass, and keeps their notes."""

    def __init__(
        self, first: xarray.Dataset, options: Options, needs_times: bool
    ) -> None:
        self.options, self.kind = options, self._kind(first, options)
        self.needs_times = needs_times or (options.start, options.end) != (None, None)
        self.files, self.source = 0, ""
        self.notes: dict[str, None] = {}
        self.types: set[str] = set()

    def only_source(self) -> str | None:
        return self.source if self.files == 1 else None

    def checked(self, datasets: Iterable[xarray.Dataset]) -> Iterator[xarray.Dataset]:
        for self.files, dataset in enumerate(datasets, 1):
            self.source = str(dataset.attrs.get("source", f"dataset {self.files}"))
            if not (size := dataset.sizes.get("obs")):
                self.notes[f"{self.source}: holds no observations."] = None
                continue
            for what, own in self._kind(dataset, self.options).items():
                if own != self.kind[what]:
                    raise ValueError(
                        f"{self.source}: its {what}, {own}, is not the first's, "
                        f"{self.kind[what]}. Diagnose them separately."
                    )
            if self.needs_times and times_of(dataset.head(obs=0)) is None:
                raise ValueError(f"{self.source}: has no times to select by.")
            self.notes |= dict.fromkeys(
                str(dataset.attrs.get("notes", "")).splitlines()
            )
            if "type" in dataset and not dataset["type"].chunks:
                self.types |= set(dataset["type"][:: 1 + size // 100].values.tolist())
            yield dataset

    @staticmethod
    def _kind(dataset: xarray.Dataset, options: Options) -> dict[str, Any]:
        if "observed" not in dataset or not {"background", "members"} & set(dataset):
            raise ValueError(
                f"{dataset.attrs.get('source', 'departures')}: no departures, for it "
                "needs `observed`, and `background` or `members`."
            )
        return {
            "ensemble size": _size(dataset, options),
            "form of ensemble": "members" if "members" in dataset else "no members",
            "unit": dataset["observed"].attrs.get("units"),
        }
