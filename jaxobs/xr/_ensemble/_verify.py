"""How well an ensemble filter did (Leeuwenburgh 2007, section 6)."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._checks import checked_key
from jaxobs._status import describe_dropped
from jaxobs.ensemble._ranks import ranks
from jaxobs.geometry import Status
from jaxobs.io._datasets import POSITION_NAMES, result_attributes, with_long_names
from jaxobs.io._standard import listed
from jaxobs.xr._common import Report, by_row
from jaxobs.xr._ensemble._verify_maps import box_maps
from jaxobs.xr._ensemble._verify_scores import (
    Table,
    misfit_scores,
    rank_histograms,
    series_by_cycle,
)

Bounds = Mapping[str, tuple[Any, Any]]
Departures = xarray.Dataset | xarray.DataTree

_RANKED_AT_ONCE = 4**7  # Observations.
_SOURCES = "control", "background", "analysis"
_USES = {"assimilated": Status.USED, "withheld": Status.PASSIVE}
_LONG_NAMES = {
    "bias": "mean of observation minus model",
    "rms": "root mean square of observation minus model",
    "std": "standard deviation of observation minus model",
    "correlation": "correlation of observation and model",
    "spread": "root mean variance of the ensemble",
    "rank": "noisy members below the observation",
    "unevenness": "root mean square of the ranks' frequencies about flat, over flat",
}


def verify(
    departures: Departures | Iterable[Departures],
    *,
    regions: Mapping[str, Bounds] | None = None,
    box: float | tuple[float, float] | None = None,
    layers: Sequence[float] | None = None,
    skip: int = 0,
    key: jax.Array | None = None,
) -> xarray.DataTree:
    """Compare a filter, and any control run, with the data, by type and region.

    These are the checks of Leeuwenburgh (2007, section 6). Misfits are observation
    minus model. Data whose status is passive count as withheld, and are scored apart
    from those that were assimilated.

    Args:
        departures: The result of `run_departures`, `assimilate` or
            `io.read_departures`. Several are taken as successive cycles. A column
            `control` adds the control run.
        regions: Each region's bounds on any columns, such as
            `{"west": {"lon": (120, 180), "depth": (0, 100)}}`. The upper ends are left
            out, and regions may overlap. By default there is one, called "all".
        box: The size of the maps' boxes, as one number or (x, y), in degrees or in the
            unit of x and y. By default there are no maps.
        layers: The edges in depth of some layers, each of which gets a map. By default
            all depths make one layer.
        skip: The number of cycles to leave out at the start, of all but the series.
        key: The random key for the noise that is added to the members before they are
            ranked. By default a fixed one is used.

    Returns:
        A tree whose root has the `bias`, `rms`, `std` and `correlation` of the
        assimilated and the withheld data. Its group `series` has misfits and spreads by
        cycle, `ranks` has the rank histograms, and `maps` has the errors in boxes.

    Examples:
        A constant is observed twice to be 2. The background misses by 2 and then 1.

        >>> import jax
        >>> from jaxobs import ensemble, xr
        >>> def unchanged(state, now):
        ...     return state
        >>> members, observed = [[-1.0], [0.0], [1.0]], [[2.0], [2.0]]
        >>> run = ensemble.cycle(
        ...     unchanged, unchanged, members, observed, 1.0, jax.random.key(0),
        ...     deterministic=True,
        ... )
        >>> result = xr.verify(xr.run_departures(run, x=0.0))
        >>> bias = result["bias"].sel(type="all", region="all", use="assimilated")
        >>> print(bias["source"].values, bias.values.round(2))
        ['background' 'analysis'] [1.5  0.82]
    """
    dataset = _concatenate_cycles(departures)
    sources = [name for name in _SOURCES if name in dataset]
    is_verified = np.isin(dataset["status"], list(_USES.values()))
    if not is_verified.any():
        lost = describe_dropped(dataset["status"]) or "there are no observations"
        raise ValueError(f"No departures to verify: {lost}.")
    cycle, cycle_labels = pandas.factorize(dataset["cycle"].values, sort=True)
    if not 0 <= skip < len(cycle_labels):
        raise ValueError(
            f"`skip` must be from 0 to {len(cycle_labels) - 1}, got {skip}."
        )
    dataset = dataset.assign(cycle=("obs", cycle)).isel(obs=is_verified)

    notes = []
    compared = ["observed", *sources]
    table = _as_table(dataset, compared)
    has_ranks = "members" in dataset and "assigned_variance" in dataset
    if has_ranks:
        table["rank"] = _rank_observations(dataset, key)
    else:
        notes.append("There are no ranks: they need `members` and `assigned_variance`.")
    is_complete = np.isfinite(table[compared]).all(axis=1)
    if not is_complete.all():
        notes.append(
            f"{(~is_complete).sum():,} observations lack one of {listed(compared)}, "
            "and are left out, so that all are compared on the same data."
        )
    table = table[is_complete]

    regions = regions or {"all": {}}
    by_region, empty_regions = _repeat_by_region(table, regions)
    if empty_regions:
        notes.append(f"No observation lies in the region {listed(empty_regions)}.")

    types = list(dict.fromkeys(table["type"]))
    axes = {"type": types, "region": list(regions)}
    axes_with_use = axes | {"use": list(_USES)}
    after_skip = by_region[by_region["cycle"] >= skip]
    groups = {
        "/": misfit_scores(after_skip, sources, axes_with_use),
        "series": series_by_cycle(by_region, sources, axes_with_use, cycle_labels),
    }
    if has_ranks:
        groups["ranks"] = rank_histograms(after_skip, axes, dataset.sizes["member"])
    if box is not None:
        to_map = table[table["cycle"] >= skip]
        groups["maps"] = box_maps(to_map, sources, types, box, layers)

    report = Report()
    report.note("verification", *notes)
    groups["/"].attrs = result_attributes("Verification of an ensemble filter")
    groups["/"].attrs |= {"skip": skip, "warnings": report.finish()}
    return xarray.DataTree.from_dict(
        {path: with_long_names(group, _LONG_NAMES) for path, group in groups.items()}
    )


def _concatenate_cycles(
    departures: Departures | Iterable[Departures],
) -> xarray.Dataset:
    """Join the departures into one dataset, with each part's cycles in turn."""
    if isinstance(departures, Departures):
        departures = [departures]
    parts = [_departures_group(part) for part in departures]
    needed = "observed", "background", "status"
    if not parts or not all(
        isinstance(part, xarray.Dataset) and name in part
        for part in parts
        for name in needed
    ):
        raise ValueError(f"`departures` must be datasets that have {listed(needed)}.")
    if len(parts) > 1 or "cycle" not in parts[0]:
        earlier_cycles = 0
        for index, part in enumerate(parts):
            cycle = part.get("cycle", np.zeros(part.sizes["obs"]))
            number, labels = pandas.factorize(np.asarray(cycle), sort=True)
            parts[index] = part.assign(cycle=("obs", earlier_cycles + number))
            earlier_cycles += max(len(labels), 1)
    return xarray.concat(
        [part.reset_coords() for part in parts],
        "obs",
        data_vars="minimal",
        join="exact",
        compat="override",
        coords="minimal",
    )


def _departures_group(departures: Departures) -> xarray.Dataset:
    """Return a tree's group `obs`, or else its root. A dataset is returned as it is."""
    if isinstance(departures, xarray.DataTree):
        return departures.children.get("obs", departures).to_dataset(inherit=False)
    return departures


def _as_table(dataset: xarray.Dataset, compared: list[str]) -> Table:
    """Return the columns along `obs`, with a `type` and a `use` for every row."""
    table: Table = pandas.DataFrame(
        {
            name: variable.values
            for name, variable in dataset.variables.items()
            if variable.dims == ("obs",)
        }
    )
    table[compared] = table[compared].astype(np.float64)
    table["type"] = table["type"].astype(str) if "type" in table else "all"
    table["use"] = np.where(table["status"] == Status.USED, "assimilated", "withheld")
    return table


def _repeat_by_region(
    table: Table, regions: Mapping[str, Bounds]
) -> tuple[Table, list[str]]:
    """Return each row once for every `region` that it is in, and the empty regions."""
    inside = {name: _is_inside(table, name, bounds) for name, bounds in regions.items()}
    empty = [name for name, rows in inside.items() if not rows.any()]
    if len(empty) == len(regions):
        raise ValueError("No observation lies in any of the regions.")
    parts = [table[rows].assign(region=name) for name, rows in inside.items()]
    return pandas.concat(parts), empty


def _is_inside(table: Table, region: str, bounds: Bounds) -> NDArray:
    """Return which rows lie within all of one region's bounds."""
    if not isinstance(bounds, Mapping) or any(
        np.shape(pair) != (2,) for pair in bounds.values()
    ):
        raise ValueError(
            f"The region {region!r} needs two bounds for each column, as in "
            "regions={'tropics': {'lat': (-20, 20)}}."
        )
    inside = np.ones(len(table), bool)
    for name, (low, high) in bounds.items():
        column = name if name in table else POSITION_NAMES.get(name, name)
        if column not in table:
            raise ValueError(
                f"The region {region!r} bounds {name!r}, which is no column."
            )
        values = table[column].to_numpy()
        if column == "longitude":  # It runs eastward from `low`, in any convention.
            width = (high - low) % 360 or 360
            inside &= (values - low) % 360 < width
            continue
        if values.dtype.kind == "M":
            low = pandas.Timestamp(low).to_datetime64()
            high = pandas.Timestamp(high).to_datetime64()
        if not low < high:
            raise ValueError(
                f"The region {region!r} needs its lower bound on {name!r} first."
            )
        inside &= (values >= low) & (values < high)
    return inside


def _rank_observations(dataset: xarray.Dataset, key: jax.Array | None) -> NDArray:
    """Count the noisy members below each observation, a chunk of rows at a time."""
    columns = [
        dataset[name].transpose("obs", ...).values
        for name in ("observed", "members", "assigned_variance")
    ]
    key = jax.random.key(0) if key is None else checked_key(key)

    def rank_rows(key: jax.Array, observed: Any, members: Any, noise: Any) -> jax.Array:
        return ranks(observed, members.T, noise, key)

    chunks = []
    with jax.enable_x64(True):
        for number, start in enumerate(range(0, dataset.sizes["obs"], _RANKED_AT_ONCE)):
            rows = slice(start, start + _RANKED_AT_ONCE)
            chunk = [column[rows].astype(np.float64) for column in columns]
            chunk_key = jax.random.fold_in(key, number)
            chunks.append(by_row(partial(rank_rows, chunk_key), *chunk))
    return np.concatenate(chunks)
