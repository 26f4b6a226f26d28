"""What is known of each dataset before its rows are read, and of all of them after."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray

from jaxobs.io._datasets import COLLOCATED, GroupKeys
from jaxobs.xr._common import USUAL_KEYS, check_present, keys_of, sources_of, times_of
from jaxobs.xr._diagnosis._cycles import Cycles, cycles_of
from jaxobs.xr._diagnosis._options import ALWAYS, Options
from jaxobs.xr._diagnosis._triple_columns import without_roles

_VERTICALS_BY_PREFERENCE = ("depth", "level", "pressure", "height")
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
        name: What messages call it.
        attributes: Its attributes.
        columns: The names of its variables. `members` is among them only if they are
            the whole ensemble.
        ensemble_size: The number of members, and infinite if it is unknown.
        is_free_run: Whether nothing in it shows that the model has seen the data.
        cycles: The rule for which of its rows share a cycle.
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
        """Whether `collocate` made it."""
        return self.attributes.get("system") == COLLOCATED

    def has(self, *names: str) -> bool:
        """Say whether it has all of these columns."""
        return self.columns.issuperset(names)


@dataclass
class Survey:
    """A record of the datasets, which checks each as it passes against the first.

    Attributes:
        options: The options of the diagnosis.
        files: How many datasets have passed, with those that were empty.
        keys: What the rows are grouped by, which the first dataset settles.
        first: The first dataset that had rows.
        reading: The lines that say how that dataset's file was understood.
        units: The units of that dataset's observed values.
        is_free_run: Whether every dataset is from a free run.
        notes: For each note, the first file that it applies to, and how many it does.
        types: For each group, the type of one of its rows, unless `type` is a key.
        total_channels: For each platform, how many channels its system knows of.
        total_cost: The sum of the 2 Jmin that the systems themselves reported.
        cost_count: The number of observations behind that sum.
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
    total_cost: float = 0.0
    cost_count: int = 0

    @property
    def has_mixed_types(self) -> bool:
        return _MIXED_TYPES in self.notes

    @property
    def is_collocated(self) -> bool:
        return self.first is not None and self.first.is_collocated

    def admit(self, dataset: xarray.Dataset) -> Source | None:
        """Check and describe the next dataset, or return None if it has no rows."""
        self.files += 1
        name = str(dataset.attrs["source"])
        # The reader's note on the ensemble's size gives way to a fuller one below.
        superseded = dataset.attrs.get("ensemble_size_doubt")
        for note in str(dataset.attrs.get("notes", "")).splitlines():
            if note != superseded:
                self.note(name, note)
        if not dataset.sizes.get("obs"):
            self.note(name, "It holds no observations, and is skipped.")
            return None
        source = _describe(dataset, self.files, self.options)
        units = dataset["observed"].attrs.get("units")
        if self.first is None:
            self.first, self.units = source, units
            self.keys = _group_keys(dataset, self.options, source.is_collocated)
            self.reading = dataset.encoding.get("reading", "")
        self._check_options(source, times_of(dataset.head(obs=0)) is not None)
        self._check_like_first(source, units)
        self.is_free_run &= source.is_free_run
        self._read_attributes(dataset, source)
        self._look_for_mixed_types(dataset, name)
        return source

    def note(self, source: str, note: str) -> None:
        """Keep a note on a file. One that applies to many files is kept once."""
        first, count = self.notes.get(note, (source, 0))
        self.notes[note] = first, count + 1

    def add_cost(self, source: Source, used: int) -> None:
        """Add any cost that the system reported, for so many `used` observations."""
        if cost := source.attributes.get("cost_per_observation"):
            self.total_cost += cost * used
            self.cost_count += used

    def _check_options(self, source: Source, has_times: bool) -> None:
        """Refuse a dataset that the options cannot apply to."""
        options = self.options
        if not has_times and (options.period != ALWAYS or options.bias_period):
            raise ValueError(f"{source.name}: has no times to select by.")
        if options.bias_period and not source.is_free_run:
            raise ValueError(
                "`bias_period` is for a free run, as from `collocate`, and these "
                "departures are an assimilation's."
            )

    def _check_like_first(self, source: Source, units: str | None) -> None:
        """Refuse a dataset that cannot be pooled with the first."""
        first = self.first
        assert first is not None

        def require_same(what: str, value: Any, first_value: Any) -> None:
            if value != first_value:
                raise ValueError(
                    f"{source.name}: its {what}, {value}, is not the first's, "
                    f"{first_value}. Diagnose them separately."
                )

        if "type" not in self.keys or source.is_collocated:
            require_same("unit", units, self.units)
        if self.options.bias_period:  # Each member loses a bias of its own.
            require_same("ensemble size", source.ensemble_size, first.ensemble_size)
            require_same("having members", source.has("members"), first.has("members"))

    def _read_attributes(self, dataset: xarray.Dataset, source: Source) -> None:
        """Keep what the system says of its channels, and note any doubt it leaves."""
        attributes = source.attributes
        if source.has("spread") and source.ensemble_size == np.inf:
            self.note(source.name, _NO_ENSEMBLE_SIZE)
        if "total_channels" in attributes:
            platform = dataset["platform"][0].values if source.has("platform") else ""
            self.total_channels[str(platform)] = int(attributes["total_channels"])
        linear = attributes.get("linear_cost")
        nonlinear = attributes.get("nonlinear_cost")
        if linear and nonlinear and nonlinear > 1.5 * linear:
            self.note(source.name, _NONLINEAR)

    def _look_for_mixed_types(self, dataset: xarray.Dataset, name: str) -> None:
        """Note if a sample of the rows shows two types in one group."""
        if "type" in self.keys or "type" not in dataset.variables:
            return
        columns = dataset[[x for x in {"type", *sources_of(self.keys)} if x in dataset]]
        step = 1 + dataset.sizes["obs"] // _SAMPLED_ROWS
        sample = columns.isel(obs=slice(None, None, step)).compute()
        _, keys_with_type = keys_of(sample, self.keys | {"type": ""})
        is_mixed = False
        for *key, row_type in keys_with_type:
            group_type = self.types.setdefault(tuple(key), row_type)
            is_mixed |= row_type != group_type
        if is_mixed:
            self.note(name, _MIXED_TYPES)


def _describe(dataset: xarray.Dataset, number: int, options: Options) -> Source:
    """Describe the `number`th dataset, which must have departures."""
    name = str(dataset.attrs["source"])
    columns = set(map(str, dataset.variables))
    if "observed" not in columns or columns.isdisjoint(("background", "members")):
        raise ValueError(
            f"{name}: no departures, for it needs `observed`, and `background` or "
            "`members`. For three collocated columns, give `triple`."
        )
    ensemble_size = _ensemble_size(dataset, options.ensemble_size)
    if ensemble_size != dataset.sizes.get("member") or options.triple:
        columns.discard("members")
    if columns.isdisjoint(("background", "members")):
        raise ValueError(
            f"{name}: its `members` are not the whole ensemble behind its `spread`, so "
            "their mean is not the background. Give `background` too, or drop `spread`."
        )
    is_free_run = (
        "analysis" not in columns
        and dataset.attrs.get("system", "table") in (COLLOCATED, "table")
        and not dataset.attrs.get("departures_only")
    )
    axes = [dataset[x] for x in ("x_position", "y_position") if x in columns]
    extents = [float(np.nan_to_num(abs(axis).max().values)) for axis in axes]
    return Source(
        name=name,
        attributes=dict(dataset.attrs),
        columns=frozenset(columns),
        ensemble_size=ensemble_size,
        is_free_run=is_free_run,
        cycles=cycles_of(dataset, number, options.cycle),
        extent=max(extents, default=0),
    )


def _group_keys(
    first: xarray.Dataset, options: Options, is_collocated: bool
) -> GroupKeys:
    """Settle what to group by, from the option `by` and the first dataset."""
    if (by := options.by) is None:
        return USUAL_KEYS
    if options.triple:
        first = without_roles(first, options.triple)
    check_present(by, first.head(obs=0))
    keys = by.in_layers() if is_collocated or by.has_boxes else by
    if not is_collocated:
        return keys
    # Its rows have both a depth and the model's level, and a map has one vertical axis.
    usable = [x for x in _VERTICALS_BY_PREFERENCE if x in keys and x in first.variables]
    unwanted = set(_VERTICALS_BY_PREFERENCE) - set(usable[:1])
    return GroupKeys({name: x for name, x in keys.items() if name not in unwanted})


def _ensemble_size(dataset: xarray.Dataset, users_size: int | None) -> float:
    """Return the size of the ensemble, or infinity if it is unknown.

    A file with a `spread` may hold only some of the members that went into it.
    """
    name = dataset.attrs["source"]
    stated_size = users_size or dataset.attrs.get("ensemble_size")
    if "members" not in dataset:
        return stated_size or np.inf
    if set(dataset["members"].dims) != {"member", "obs"}:
        raise ValueError(f"{name}: `members` must lie along `member` and `obs`.")
    size = dataset.sizes["member"]
    if "spread" not in dataset:
        if size < 2 and "background" not in dataset:
            raise ValueError(
                f"{name}: has one member, and an ensemble needs two or more."
            )
        if users_size not in (None, size):
            raise ValueError(f"{name}: has {size} members, not {users_size}.")
        return size if size > 1 else np.inf
    if stated_size or size < 2:
        return stated_size or np.inf
    head = dataset[["members", "spread"]].head(obs=_SAMPLED_ROWS).compute()
    spread = head["members"].std("member", ddof=1, skipna=False)
    is_partial = (abs(spread - head["spread"]) > 1e-3 * head["spread"]).any()
    return np.inf if is_partial else size
