"""What is known of each dataset before its rows are read, and of all of them after."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray

from jaxobs.io._datasets import COLLOCATED, GroupKeys
from jaxobs.xr._common import USUAL_KEYS, check_present, keys_of, sources_of, times_of
from jaxobs.xr._diagnosis._cycles import Cycles, cycles_of
from jaxobs.xr._diagnosis._options import ALWAYS, Options

_VERTICAL = ("depth", "level", "pressure", "height")
_SAMPLED_ROWS = 1000  # Where a check need not look at every row.
_NO_ENSEMBLE_SIZE = (
    "With no ensemble size, Karspeck's estimate takes it as infinite, and is a little "
    "high. Give `ensemble_size`."
)
_MIXED_TYPES = "A group may mix types, whose units may differ. Group by `type` too."
_NONLINEAR = (
    "The analysis is far from the linear one that was minimised: its Jo is over 1.5 "
    "times as large. Estimates from O-A assume that they agree."
)


@dataclass(frozen=True)
class Source:
    """One dataset, as the accumulators see it.

    Attributes:
        columns: The names of its variables. `members` is among them only if they are
            the whole ensemble.
        ensemble_size: The number of members, and infinite if it is unknown.
        is_free_run: Whether nothing in it shows that the model has seen the data.
        extent: The largest absolute value of a Cartesian position.
    """

    name: str
    attributes: dict[str, Any]
    columns: frozenset[str]
    ensemble_size: float
    is_free_run: bool
    cycles: Cycles
    extent: float

    @property
    def is_collocated(self) -> bool:
        return self.attributes.get("system") == COLLOCATED

    def has(self, *names: str) -> bool:
        return self.columns.issuperset(names)


@dataclass
class Survey:
    """Checks the datasets as they pass, and keeps what they say of themselves.

    Attributes:
        keys: What the rows are grouped by, which the first dataset settles.
        first: That dataset's description.
        notes: For each note, the first file that it applies to, and how many it does.
        types: For each group, the type of one of its rows.
        costs: The sum of the systems' own 2 Jmin, and the observations behind it.
    """

    options: Options
    files: int = 0
    keys: GroupKeys = field(default_factory=GroupKeys)
    first: Source | None = None
    reading: str = ""
    units: str | None = None
    is_free_run: bool = True
    notes: dict[str, tuple[str, int]] = field(default_factory=dict)
    types: dict[tuple, str] = field(default_factory=dict)
    total_channels: dict[str, int] = field(default_factory=dict)
    costs: tuple[float, int] = (0.0, 0)

    @property
    def has_mixed_types(self) -> bool:
        return _MIXED_TYPES in self.notes

    @property
    def is_collocated(self) -> bool:
        return self.first is not None and self.first.is_collocated

    def admit(self, dataset: xarray.Dataset) -> Source | None:
        """Describe the next dataset, or return None if it has no rows."""
        self.files += 1
        name = str(dataset.attrs["source"])
        for note in str(dataset.attrs.get("notes", "")).splitlines():
            if note != dataset.attrs.get(
                "ensemble_size_doubt"
            ):  # A fuller one follows.
                self.note(name, note)
        if not dataset.sizes.get("obs"):
            self.note(name, "It holds no observations, and is skipped.")
            return None
        source, units = self._described(dataset), dataset["observed"].attrs.get("units")
        if self.first is None:
            self.first, self.units = source, units
            self.keys = _keys(dataset, self.options.by, source.is_collocated)
            self.reading = dataset.encoding.get("reading", "")
        self._check(source, units, times_of(dataset.head(obs=0)) is not None)
        self.is_free_run &= source.is_free_run
        self._read_attributes(dataset, source)
        self._look_for_mixed_types(dataset, name)
        return source

    def note(self, source: str, note: str) -> None:
        first, count = self.notes.get(note, (source, 0))
        self.notes[note] = first, count + 1

    def add_cost(self, source: Source, used: int) -> None:
        if cost := source.attributes.get("cost_per_observation"):
            self.costs = self.costs[0] + cost * used, self.costs[1] + used

    def _described(self, dataset: xarray.Dataset) -> Source:
        name, columns = str(dataset.attrs["source"]), set(map(str, dataset.variables))
        if "observed" not in columns or columns.isdisjoint(("background", "members")):
            raise ValueError(
                f"{name}: no departures, for it needs `observed`, and `background` or "
                "`members`. For three collocated columns, give `triple`."
            )
        size = _ensemble_size(dataset, self.options.ensemble_size)
        if size != dataset.sizes.get("member") or self.options.triple:
            columns.discard("members")
        is_free_run = (
            "analysis" not in columns
            and dataset.attrs.get("system", "table") in (COLLOCATED, "table")
            and not dataset.attrs.get("departures_only")
        )
        axes = [dataset[x] for x in ("x_position", "y_position") if x in columns]
        extent = max(
            (float(np.nan_to_num(abs(x).max().values)) for x in axes), default=0
        )
        cycles = cycles_of(dataset, self.files, self.options.cycle)
        attributes = dict(dataset.attrs)
        return Source(
            name, attributes, frozenset(columns), size, is_free_run, cycles, extent
        )

    def _check(self, source: Source, units: str | None, has_times: bool) -> None:
        assert self.first is not None
        options = self.options
        if not has_times and (options.period != ALWAYS or options.bias_period):
            raise ValueError(f"{source.name}: has no times to select by.")
        if options.bias_period and not source.is_free_run:
            raise ValueError(
                "`bias_period` is for a free run, as from `collocate`, and these "
                "departures are an assimilation's."
            )
        alike: dict[str, tuple[Any, Any]] = {}
        if "type" not in self.keys or source.is_collocated:
            alike["unit"] = units, self.units
        if options.bias_period:  # Each member loses a bias of its own.
            alike["ensemble size"] = source.ensemble_size, self.first.ensemble_size
            alike["having members"] = source.has("members"), self.first.has("members")
        for what, (value, firsts) in alike.items():
            if value != firsts:
                raise ValueError(
                    f"{source.name}: its {what}, {value}, is not the first's, "
                    f"{firsts}. Diagnose them separately."
                )

    def _read_attributes(self, dataset: xarray.Dataset, source: Source) -> None:
        attributes = source.attributes
        if source.has("spread") and source.ensemble_size == np.inf:
            self.note(source.name, _NO_ENSEMBLE_SIZE)
        if "total_channels" in attributes:
            platform = dataset["platform"][0].values if source.has("platform") else ""
            self.total_channels[str(platform)] = int(attributes["total_channels"])
        linear, whole = (attributes.get(f"{x}_cost") for x in ("linear", "nonlinear"))
        if linear and whole and whole > 1.5 * linear:
            self.note(source.name, _NONLINEAR)

    def _look_for_mixed_types(self, dataset: xarray.Dataset, name: str) -> None:
        if "type" in self.keys or "type" not in dataset.variables:
            return
        columns = dataset[[x for x in {"type", *sources_of(self.keys)} if x in dataset]]
        step = 1 + dataset.sizes["obs"] // _SAMPLED_ROWS
        sample = columns.isel(obs=slice(None, None, step)).compute()
        pairs = keys_of(sample, self.keys | {"type": ""})[1]
        if [
            key for key in pairs if self.types.setdefault(key[:-1], key[-1]) != key[-1]
        ]:
            self.note(name, _MIXED_TYPES)


def _keys(
    first: xarray.Dataset, by: GroupKeys | None, is_collocated: bool
) -> GroupKeys:
    if by is None:
        return USUAL_KEYS
    check_present(by, first.head(obs=0))
    keys = by.in_layers() if is_collocated or by.has_boxes else by
    if not is_collocated:
        return keys
    # Its rows have both a depth and the model's level, and a map has one vertical axis.
    vertical = [name for name in _VERTICAL if name in keys and name in first.variables]
    return GroupKeys(
        {
            name: x
            for name, x in keys.items()
            if name not in _VERTICAL or name in vertical[:1]
        }
    )


def _ensemble_size(dataset: xarray.Dataset, given: int | None) -> float:
    """Return the size of the ensemble. A file may hold only some of its members."""
    name, stated = dataset.attrs["source"], given or dataset.attrs.get("ensemble_size")
    if "members" not in dataset:
        return stated or np.inf
    if set(dataset["members"].dims) != {"member", "obs"}:
        raise ValueError(f"{name}: `members` must lie along `member` and `obs`.")
    size = dataset.sizes["member"]
    if "spread" not in dataset:
        if size < 2 and "background" not in dataset:
            raise ValueError(
                f"{name}: has one member, and an ensemble needs two or more."
            )
        if given not in (None, size):
            raise ValueError(f"{name}: has {size} members, not {given}.")
        return size if size > 1 else np.inf
    if stated or size < 2:
        return stated or np.inf
    head = dataset[["members", "spread"]].head(obs=_SAMPLED_ROWS).compute()
    spread = head["members"].std("member", ddof=1, skipna=False)
    is_partial = (abs(spread - head["spread"]) > 1e-3 * head["spread"]).any()
    return np.inf if is_partial else size
