"""A map's observations, from one source or several, without those flagged as bad."""

import dataclasses
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.io._standard._quality import rejected_by_flag
from jaxobs.xr._collocation._observed import with_depths, with_times
from jaxobs.xr._collocation._seawater import find_quantity
from jaxobs.xr._common._observations import Observations, load_observations
from jaxobs.xr._common._sources import (
    Reading,
    expanded,
    joined,
    opened_source,
    source_of,
)

_MID_LATITUDE = 45.0  # For turning pressure into depth on a plane.


def read_map_data(
    sources: Any,
    var: str | None,
    noise: str | None,
    reading: Reading,
    *,
    timed: bool,
    deep: bool,
) -> tuple[Observations, NDArray]:
    """With `time` as dates and `depth` in metres, where they are wanted.

    Values flagged as bad are moved to the second result, which is NaN elsewhere.
    """
    parts = [
        _read(opened_source(each, reading), var, noise, reading, timed, deep)
        for each in expanded(sources)
    ]
    data = parts[0] if len(parts) == 1 else _joined(parts)
    rejected, notes = rejected_by_flag(
        data.metadata, data.name, data.source, reading.flag, reading.accept
    )
    flagged = np.where(rejected, data.values, np.nan)
    values = np.where(rejected, np.nan, data.values)
    if np.isnan(values).all() and not np.isnan(flagged).all():
        raise ValueError(
            f"{data.source}: every value of {data.name!r} is flagged as bad. Name the "
            "good flags with `accept` (--accept)."
        )
    return dataclasses.replace(
        data, values=values, notes=(*data.notes, *notes)
    ), flagged


def mark_rejected(obs: xarray.Dataset, flagged: NDArray, same_rows: bool) -> list[str]:
    """Give flagged rows their values and status; or a note, if `obs` has other rows."""
    bad = ~np.isnan(flagged)
    if not bad.any():
        return []
    if not same_rows:
        return [f"{bad.sum():,} values are flagged as bad, and were left out."]
    for name, values in {"observed": flagged, "status": Status.REJECTED}.items():
        own = obs[name]
        obs[name] = own.copy(data=np.where(bad, values, own).astype(own.dtype))
    return []


def _read(
    dataset: xarray.Dataset,
    var: str | None,
    noise: str | None,
    reading: Reading,
    timed: bool,
    deep: bool,
) -> Observations:
    encoding, source = dataset.encoding, source_of(dataset)
    var = var and find_quantity(dataset, var, source)
    if timed:
        dims = tuple((dataset[var] if var else dataset).dims)
        dataset = with_times(dataset, dims, source)
        dataset.encoding = encoding
    data = load_observations(dataset, var, noise, reading.missing)
    if not deep:
        return data
    latitude = data.positions.get("lat", np.full(data.values.size, _MID_LATITUDE))
    rows = data.metadata.assign(latitude=("obs", latitude)).assign_attrs(source=source)
    rows = with_depths(rows, reading.missing, encoding.get("lines"))
    if "depth" not in rows:
        raise ValueError(
            f"{source}: `levels` needs a `depth` or a `pressure`. If it has another "
            "name, give `columns` (--column depth=NAME)."
        )
    if "sea_pressure" in rows and rows["sea_pressure"].median() < 0:
        raise ValueError(
            f"{source}: most pressures are negative, and must be positive downwards. "
            "If they are heights in metres, give `columns` (--column depth=NAME)."
        )
    notes = (*data.notes, *rows.attrs.get("notes", "").splitlines())
    metadata = rows.drop_vars("latitude").drop_attrs(deep=False)
    return dataclasses.replace(data, metadata=metadata, notes=notes)


def _joined(parts: list[Observations]) -> Observations:
    tables = []
    for part in parts:
        if part.positions.keys() != parts[0].positions.keys():
            raise ValueError(
                f"{part.source}: its positions are not of the kind in "
                f"{parts[0].source}."
            )
        if part.name.lower() != parts[0].name.lower():
            raise ValueError(
                f"{part.source}: has {part.name!r}, where {parts[0].source} has "
                f"{parts[0].name!r}. Give them one name."
            )
        # The prefix keeps the user's columns apart from `observed`.
        table = part.metadata.rename({k: f"/{k}" for k in part.metadata.variables})
        table["observed"] = "obs", part.values, part.attributes
        tables.append(table.assign_attrs(source=part.source))
    rows, first = joined(tables), parts[0]
    rest = rows.drop_vars("observed").drop_attrs(deep=False)
    noises = [part.noise for part in parts if part.noise is not None]
    return dataclasses.replace(
        first,
        source=rows.attrs["source"],
        positions={
            axis: np.concatenate([part.positions[axis] for part in parts])
            for axis in first.positions
        },
        values=rows["observed"].values,
        noise=np.concatenate(noises) if noises else None,
        metadata=rest.rename({k: str(k)[1:] for k in rest.variables}),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )
