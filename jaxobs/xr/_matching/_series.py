"""Labelled departures as a record: equal steps down, and series across."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas
import xarray

from jaxobs.geometry import Status
from jaxobs.io._datasets import POSITION_NAMES
from jaxobs.io._standard import listed

_TIME_NAMES = ("time", "cycle", "year")
_KEYS = (
    *("type", "platform", "channel"),
    *POSITION_NAMES.values(),
    *("pressure", "height", "depth", "level"),
)
_MOST_STEPS_A_TIME = 20


class Series(NamedTuple):
    """Only the series with data are kept: those at `kept` in the flattened `layout`.

    `steps` has the row of the record for each time that was given.
    """

    departures: np.ndarray
    observed: np.ndarray | None
    layout: xarray.DataArray
    kept: np.ndarray
    units: str | None
    dropped: dict[str, int]
    steps: xarray.DataArray

    @property
    def squared_units(self) -> dict[str, str]:
        """The attributes of a variance."""
        return {"units": f"({self.units})^2"} if self.units else {}

    def described(self) -> xarray.Dataset:
        """Each series' coordinates, and its departures' variance, along `series`."""
        dims = self.layout.dims
        places = np.unravel_index(self.kept, self.layout.shape) if dims else ()
        coords = {}
        for name, coord in self.layout.coords.items():
            if coord.ndim:
                full = coord.broadcast_like(self.layout).transpose(*dims).values
                coords[name] = "series", full[places], coord.attrs
        variance = "series", np.nanvar(self.departures, axis=0)
        return xarray.Dataset({"variance": variance}, coords)

    def laid_out(
        self, values: Any, lead: tuple[str, ...] = ()
    ) -> tuple[Any, np.ndarray]:
        """Dimensions and data, with a last axis of series put back as it came."""
        values = np.asarray(values)
        full = np.full((*values.shape[:-1], self.layout.size), np.nan)
        full[..., self.kept] = values
        shape = values.shape[:-1] + self.layout.shape
        return lead + self.layout.dims, full.reshape(shape)


def as_series(
    given: xarray.DataArray | xarray.Dataset,
    time: str | None,
    by: str | Sequence[str] | None,
    fewest: int,
) -> Series:
    if isinstance(given, xarray.DataArray):
        departures, observed = given, None
    elif isinstance(given, xarray.Dataset) and {"observed", "background"} <= set(given):
        departures, observed = (
            given["observed"] - given["background"],
            given["observed"],
        )
    else:
        raise ValueError(
            "`departures` must be a DataArray of data minus model, or a Dataset with "
            "`observed` and `background`."
        )
    units = (given if observed is None else observed).attrs.get("units")
    if given.attrs.get("departures_only"):
        observed = None
    fields = [departures] + ([] if observed is None else [observed])
    names = [*map(str, given.coords), *map(str, given.dims)]
    tabular = isinstance(given, xarray.Dataset) and departures.dims == ("obs",)
    if tabular:
        names += map(str, given)
    # A file's own times are scattered about its cycle's.
    wanted = [time] if time else ["cycle", *_TIME_NAMES] if tabular else _TIME_NAMES
    if (found := next((name for name in wanted if name in names), None)) is None:
        raise ValueError(
            f"No time axis: set `time` to one of {listed(sorted(set(names)))}."
        )
    if tabular:
        assert isinstance(given, xarray.Dataset)
        record, layout, dropped, steps = _from_table(given, fields, found, by)
    elif by is not None or found not in departures.dims:
        raise ValueError("Gridded departures need a time dimension, and take no `by`.")
    else:
        record, layout, dropped, steps = _from_grid(fields, found)
    count = (~np.isnan(record[0])).sum(axis=0)
    kept = np.flatnonzero(count >= fewest)
    if not kept.size:
        raise ValueError(f"No series has the {fewest} or more values that it needs.")
    dropped["in series too short"] = int(count[count < fewest].sum())
    first, *second = record[..., kept]
    dropped = {reason: number for reason, number in dropped.items() if number}
    observed = second[0] if second else None
    return Series(first, observed, layout, kept, units, dropped, steps)


def _from_grid(fields: list[xarray.DataArray], time: str) -> tuple[Any, ...]:
    like = fields[0].transpose(time, ...)
    steps = _steps(like[time].values, time)
    if len(np.unique(steps)) < len(steps):
        raise ValueError(f"`{time}` has a value twice.")
    layout = like.isel({time: 0}, drop=True)
    record = np.full((len(fields), steps.max() + 1, layout.size), np.nan)
    for each, field in zip(record, fields, strict=True):
        field = field.broadcast_like(like).transpose(*like.dims)
        each[steps] = field.values.reshape(len(steps), -1)
    return (
        record,
        layout,
        {},
        xarray.DataArray(steps, {time: like[time].variable}, time),
    )


def _from_table(
    table: xarray.Dataset, fields: list[xarray.DataArray], time: str, by: Any
) -> tuple[Any, ...]:
    keys = [by] if isinstance(by, str) else by
    keys = [k for k in _KEYS if k in table.variables] if by is None else list(keys)
    if not keys or set(keys) - set(table.variables):
        raise ValueError(
            f"`by` must name what tells the series apart, from "
            f"{listed(map(str, table.variables))}."
        )
    status = (
        table["status"].values if "status" in table else np.zeros(table.sizes["obs"])
    )
    # Beside a free run, every observation is only monitored.
    used = np.isin(status, (Status.USED, Status.PASSIVE))
    dropped = {
        code.name.lower().replace("_", " "): int((~used & (status == code)).sum())
        for code in Status
    }
    complete = (fields[0].notnull() & table[time].notnull()).values
    dropped["missing"] += int((used & ~complete).sum())
    if not (used := used & complete).any():
        raise ValueError("There are no departures to use.")
    frame = pandas.DataFrame({key: table[key].values[used] for key in keys})
    column = frame.groupby(keys, dropna=False).ngroup().to_numpy()
    first = np.unique(column, return_index=True)[1]
    steps = _steps(table[time].values[used], time)
    if len(np.unique(steps * len(first) + column)) < len(steps):
        raise ValueError(
            f"A series has two departures at one `{time}`. Add to `by`, now "
            f"{listed(keys)}, whatever tells them apart, or average them."
        )
    record = np.full((len(fields), steps.max() + 1, len(first)), np.nan)
    record[:, steps, column] = [field.values[used] for field in fields]
    coords = {k: ("series", table[k].values[used][first], table[k].attrs) for k in keys}
    times, once = np.unique(table[time].values[used], return_index=True)
    by_time = xarray.DataArray(
        steps[once], {time: (time, times, table[time].attrs)}, time
    )
    return record, xarray.DataArray(first, coords, "series"), dropped, by_time


def _steps(times: np.ndarray, name: str) -> np.ndarray:
    """Each time's place on an even axis, on which months count as equal."""
    if not times.size or pandas.isnull(times).any():
        raise ValueError(f"`{name}` is empty, or has missing values.")
    places = _as_numbers(times, name)
    spacing = np.diff(np.unique(places)).min(initial=math.inf)
    if spacing < math.inf:  # Rounding in one interval would grow along the axis.
        spacing = np.ptp(places) / np.round(np.ptp(places) / spacing)
    exact = (places - places.min()) / spacing
    uneven = np.abs(exact - exact.round()).max() > 0.01
    if uneven or exact.max() > _MOST_STEPS_A_TIME * len(np.unique(places)):
        raise ValueError(
            f"`{name}` is not at equal steps. Round or resample it to the step of the "
            "model's transition matrix."
        )
    return exact.round().astype(int)


def _as_numbers(times: np.ndarray, name: str) -> np.ndarray:
    if times.dtype.kind in "iufm":
        return times.astype(float)
    if times.dtype.kind == "M":
        months = times.astype("datetime64[M]").astype(float)
        days = (times - times.min()) / np.timedelta64(1, "D")
    elif hasattr(times[0], "calendar"):  # A model's own calendar, from cftime.
        months = np.array([12.0 * each.year + each.month for each in times])
        days = np.array([gap.total_seconds() / 86400 for gap in times - times.min()])
    else:
        raise ValueError(f"`{name}` must hold dates or numbers, got {times.dtype}.")
    # Dates are monthly if they keep to one part of the month.
    drift = np.ptp(days - months * np.ptp(days) / max(np.ptp(months), 1))
    monthly = drift < 6 and len(np.unique(months)) == len(np.unique(days))
    return months if monthly else days
