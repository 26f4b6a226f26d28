"""How well an ensemble filter did (Leeuwenburgh 2007, section 6)."""

from collections.abc import Iterable, Mapping, Sequence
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
from jaxobs.xr._ensemble._verify_maps import Table, maps

Bounds = Mapping[str, tuple[Any, Any]]
Departures = xarray.Dataset | xarray.DataTree

_RANKED = 4**7  # Observations at a time.
_SOURCES = ("control", "background", "analysis")
_SPREADS = {"background": "spread", "analysis": "analysis_spread"}
_LONG_NAMES = {
    "bias": "mean of observation minus model",
    "rms": "root mean square of observation minus model",
    "std": "standard deviation of observation minus model",
    "correlation": "correlation of observation and model",
    "spread": "root mean variance of the ensemble",
    "rank": "noisy members below the observation",
    "unevenness": "root mean square of the ranks' frequencies about flat, over flat",
}
_USES = {"assimilated": Status.USED, "withheld": Status.PASSIVE}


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

    Args:
        departures: From `run_departures`, `assimilate` or `io.read_departures`. Several
            are taken as successive cycles. A column `control` adds the control run.
        regions: Bounds on any columns, as {"west": {"lon": (120, 180), "depth": (0,
            100)}}, without the upper ends. They may overlap. By default, "all".
        box: The size of the maps' boxes, in degrees or as x and y are. By default there
            are no maps.
        layers: Edges in depth, for one map a layer. By default all depths are one.
        skip: Leave this many cycles out of all but the series.
        key: For the noise that is added to the members before ranking.

    Returns:
        At the root, `bias`, `rms`, `std` and `correlation` of the assimilated and the
        withheld data. In groups, the `series`, the `ranks` and the `maps`. Misfits are
        observation minus model.
    """
    dataset = _joined(departures)
    sources = [name for name in _SOURCES if name in dataset]
    known = np.isin(dataset["status"], list(_USES.values()))
    if not known.any():
        lost = describe_dropped(dataset["status"]) or "there are no observations"
        raise ValueError(f"No departures to verify: {lost}.")
    cycle, cycles = pandas.factorize(dataset["cycle"].values, sort=True)
    if not 0 <= skip < len(cycles):
        raise ValueError(f"`skip` must be from 0 to {len(cycles) - 1}, got {skip}.")
    dataset = dataset.assign(cycle=("obs", cycle)).isel(obs=known)
    names = [n for n, v in dataset.variables.items() if v.dims == ("obs",)]
    table: Table = pandas.DataFrame({name: dataset[name].values for name in names})
    numbers = ["observed", *sources]
    table[numbers] = table[numbers].astype(np.float64)
    complete = np.isfinite(table[numbers]).all(axis=1)
    table["type"] = table["type"].astype(str) if "type" in table else "all"
    table["use"] = np.where(table["status"] == Status.USED, *_USES)
    notes = []
    if ranked := "members" in dataset and "assigned_variance" in dataset:
        table["rank"] = _ranks(dataset, key)
    else:
        notes.append("There are no ranks: they need `members` and `assigned_variance`.")
    if not complete.all():
        notes.append(
            f"{(~complete).sum():,} observations lack one of {listed(numbers)}, and "
            "are left out, so that all are compared on the same data."
        )
    table = table[complete]
    regions = regions or {"all": {}}
    inside = {name: _within(table, name, bounds) for name, bounds in regions.items()}
    if empty := [name for name, rows in inside.items() if not rows.any()]:
        notes.append(f"No observation lies in the region {listed(empty)}.")
    if len(empty) == len(regions):
        raise ValueError("No observation lies in any of the regions.")
    pooled: Table = pandas.concat(
        table[rows].assign(region=n) for n, rows in inside.items()
    )
    axes = {"type": list(dict.fromkeys(table["type"])), "region": list(regions)}
    late = pooled[pooled["cycle"] >= skip]
    groups = {
        "/": _scores(late, sources, axes | {"use": list(_USES)}),
        "series": _series(pooled, sources, axes, cycles),
    }
    if ranked:
        groups["ranks"] = _histograms(late, axes, dataset.sizes["member"])
    if box is not None:
        late = table[table["cycle"] >= skip]
        groups["maps"] = maps(late, sources, axes["type"], box, layers)
    groups["/"].attrs = result_attributes("Verification of an ensemble filter")
    report = Report()
    report.note("verification", *notes)
    groups["/"].attrs |= {"skip": skip, "warnings": report.finish()}
    return xarray.DataTree.from_dict(
        {path: with_long_names(each, _LONG_NAMES) for path, each in groups.items()}
    )


def _joined(departures: Departures | Iterable[Departures]) -> xarray.Dataset:
    parts = [
        x.children.get("obs", x).to_dataset(inherit=False)
        if isinstance(x, xarray.DataTree)
        else x
        for x in ([departures] if isinstance(departures, Departures) else departures)
    ]
    needed = ("observed", "background", "status")
    if not parts or not all(
        isinstance(part, xarray.Dataset) and name in part
        for part in parts
        for name in needed
    ):
        raise ValueError(f"`departures` must be datasets that have {listed(needed)}.")
    if len(parts) > 1 or "cycle" not in parts[0]:
        first = 0
        for index, part in enumerate(parts):
            own = part.get("cycle", np.zeros(part.sizes["obs"]))
            number, labels = pandas.factorize(np.asarray(own), sort=True)
            parts[index] = part.assign(cycle=("obs", first + number))
            first += max(len(labels), 1)
    return xarray.concat(
        [part.reset_coords() for part in parts],
        "obs",
        data_vars="minimal",
        join="exact",
        compat="override",
        coords="minimal",
    )


def _within(table: Table, region: str, bounds: Bounds) -> NDArray:
    if not isinstance(bounds, Mapping) or any(
        np.shape(pair) != (2,) for pair in bounds.values()
    ):
        raise ValueError(
            f"The region {region!r} needs two bounds for each column, as in "
            "regions={'tropics': {'lat': (-20, 20)}}."
        )
    inside = np.ones(len(table), bool)
    for given, (low, high) in bounds.items():
        name = given if given in table else POSITION_NAMES.get(given, given)
        if name not in table:
            raise ValueError(
                f"The region {region!r} bounds {given!r}, which is no column."
            )
        values = table[name].to_numpy()
        if name == "longitude":  # Eastward from the first, in any convention.
            inside &= (values - low) % 360 < ((high - low) % 360 or 360)
            continue
        if values.dtype.kind == "M":
            low, high = (pandas.Timestamp(x).to_datetime64() for x in (low, high))
        if not low < high:
            raise ValueError(
                f"The region {region!r} needs its lower bound on {given!r} first."
            )
        inside &= (values >= low) & (values < high)
    return inside


def _ranks(dataset: xarray.Dataset, key: jax.Array | None) -> NDArray:
    observed, members, noise = (
        dataset[name].transpose("obs", ...).values
        for name in ("observed", "members", "assigned_variance")
    )
    key, found = jax.random.key(0) if key is None else checked_key(key), []
    with jax.enable_x64(True):
        for start in range(0, len(observed), _RANKED):
            own = jax.random.fold_in(key, start // _RANKED)
            rows = (
                x[start : start + _RANKED].astype(np.float64)
                for x in (observed, members, noise)
            )
            found.append(by_row(lambda y, m, r, k=own: ranks(y, m.T, r, k), *rows))
    return np.concatenate(found)


def _means(table: Table, columns: dict, axes: dict) -> xarray.Dataset:
    """Each column's mean and the `count`, on all of the `axes`."""
    grouped: Table = pandas.DataFrame(columns).groupby([table[name] for name in axes])
    index = pandas.MultiIndex.from_product(list(axes.values()), names=list(axes))
    found = grouped.mean().reindex(index)
    found["count"] = grouped.size().reindex(index, fill_value=0)
    shape = [len(labels) for labels in axes.values()]
    return xarray.Dataset(
        {name: (list(axes), found[name].to_numpy().reshape(shape)) for name in found},
        axes,
    )


def _by_source(parts: list[xarray.Dataset], sources: list[str]) -> xarray.Dataset:
    joined = xarray.concat([x.drop_vars("count") for x in parts], "source")
    return joined.assign(count=parts[0]["count"]).assign_coords(source=sources)


def _scores(table: Table, sources: list[str], axes: dict) -> xarray.Dataset:
    table, parts = table.reset_index(drop=True), []
    values = table[["observed", *sources]]
    centred = values - values.groupby([table[name] for name in axes]).transform("mean")
    for source in sources:
        y, m = centred["observed"], centred[source]
        terms = {"yy": y * y, "mm": m * m, "ym": y * m, "variance": (y - m) ** 2}
        mean = _means(table, terms | {"bias": table["observed"] - table[source]}, axes)
        scale = (mean["yy"] * mean["mm"]) ** 0.5
        mean["rms"] = (mean["variance"] + mean["bias"] ** 2) ** 0.5
        mean["std"] = mean["variance"] ** 0.5
        mean["correlation"] = mean["ym"] / scale.where(scale > 0)
        parts.append(mean.drop_vars(list(terms)))
    return _by_source(parts, sources)


def _series(
    table: Table, sources: list[str], axes: dict, cycles: Any
) -> xarray.Dataset:
    table, parts = table.reset_index(drop=True), []
    axes = axes | {"use": list(_USES), "cycle": range(len(cycles))}
    for source in sources:
        misfit = table["observed"] - table[source]
        spread = table.get(_SPREADS.get(source), misfit * np.nan)
        columns = {"bias": misfit, "rms": misfit**2, "spread": spread**2}
        mean = _means(table, columns, axes)
        parts.append(mean.assign(rms=mean["rms"] ** 0.5, spread=mean["spread"] ** 0.5))
    series = _by_source(parts, sources).assign_coords(cycle=cycles)
    if "time" in table and table["time"].dtype.kind == "M":
        middle = table.groupby("cycle")["time"].median().reindex(range(len(cycles)))
        series.coords["time"] = "cycle", middle.to_numpy()
    return series


def _histograms(table: Table, axes: dict, size: int) -> xarray.Dataset:
    table = table.reset_index(drop=True)
    axes = axes | {"rank": range(size + 1)}
    count = _means(table, {"observed": table["observed"]}, axes)["count"]
    total = count.sum("rank")
    frequency = count / total.where(total > 0)
    unevenness = (((size + 1) * frequency - 1) ** 2).mean("rank") ** 0.5
    return xarray.Dataset(
        {
            "count": count,
            "frequency": frequency,
            "unevenness": unevenness,
            "unevenness_by_chance": (size / total.where(total > 0)) ** 0.5,
        }
    )
