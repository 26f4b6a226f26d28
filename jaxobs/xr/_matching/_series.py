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

_TIME_NAMES = "time", "cycle", "year"
# By default, those of these columns that a table has tell its series apart.
_SERIES_COLUMNS = (
    "type",
    "platform",
    "channel",
    *POSITION_NAMES.values(),
    "pressure",
    "height",
    "depth",
    "level",
)
_MOST_STEPS_A_TIME = 20  # Times that are sparser than this are not at equal steps.


class Series(NamedTuple):
    """The record that is fitted, and the labels by which to lay results out again.

    Attributes:
        departures: The series that have enough data, of shape (step, series).
        observed: The data in those series, if they were given.
        layout: An array with the dimensions and coordinates of the data at one time.
        kept: The place of each series in the flattened `layout`.
        units: The units of the departures, if they are known.
        dropped: How many departures were left out, by the reason.
        steps: The record's row for each time that was given.
    """

    departures: np.ndarray
    observed: np.ndarray | None
    layout: xarray.DataArray
    kept: np.ndarray
    units: str | None
    dropped: dict[str, int]
    steps: xarray.DataArray

    @property
    def variance_units(self) -> dict[str, str]:
        """Return the attribute `units` of a variance, or none if they are unknown."""
        return {"units": f"({self.units})^2"} if self.units else {}

    def summary(self) -> xarray.Dataset:
        """Return each series' coordinates, and its `variance`, along `series`."""
        dims = self.layout.dims
        places = np.unravel_index(self.kept, self.layout.shape) if dims else ()
        coords = {}
        for name, coord in self.layout.coords.items():
            if coord.ndim:
                everywhere = coord.broadcast_like(self.layout).transpose(*dims).values
                coords[name] = "series", everywhere[places], coord.attrs
        variance = "series", np.nanvar(self.departures, axis=0)
        return xarray.Dataset({"variance": variance}, coords)

    def lay_out(
        self, values: Any, attributes: dict, leading_dims: tuple[str, ...] = ()
    ) -> xarray.Variable:
        """Put the last axis of some values, that of the series, on the data's axes.

        Places that have no series get NaN.
        """
        values = np.asarray(values)
        leading_shape = values.shape[:-1]
        flat = np.full((*leading_shape, self.layout.size), np.nan)
        flat[..., self.kept] = values
        return xarray.Variable(
            leading_dims + self.layout.dims,
            flat.reshape(leading_shape + self.layout.shape),
            attributes,
        )


class _AllSeries(NamedTuple):
    """Every series, before the short ones are left out.

    `values` has shape (field, step, series), for the departures and then any observed
    values. The other fields are those of a `Series`.
    """

    values: np.ndarray
    layout: xarray.DataArray
    dropped: dict[str, int]
    steps: xarray.DataArray


def as_series(
    data: xarray.DataArray | xarray.Dataset,
    time: str | None,
    by: str | Sequence[str] | None,
    fewest_values: int,
) -> Series:
    """Arrange gridded departures, or a table of them, as series at equal steps.

    `time` and `by` are those of `match_covariances`. A series that has fewer than the
    `fewest_values` is left out.
    """
    fields, units = _departures_and_observed(data)
    is_table = isinstance(data, xarray.Dataset) and fields[0].dims == ("obs",)
    time = _find_time_name(data, time, is_table)
    if is_table:
        assert isinstance(data, xarray.Dataset)
        every = _series_from_table(data, fields, time, by)
    elif by is not None or time not in fields[0].dims:
        raise ValueError("Gridded departures need a time dimension, and take no `by`.")
    else:
        every = _series_from_grid(fields, time)

    count = (~np.isnan(every.values[0])).sum(axis=0)
    is_long_enough = count >= fewest_values
    if not is_long_enough.any():
        raise ValueError(
            f"No series has the {fewest_values} or more values that it needs."
        )
    kept = np.flatnonzero(is_long_enough)
    values = every.values[..., kept]
    dropped = every.dropped | {"in series too short": int(count[~is_long_enough].sum())}
    return Series(
        departures=values[0],
        observed=values[1] if len(values) > 1 else None,
        layout=every.layout,
        kept=kept,
        units=units,
        dropped={reason: number for reason, number in dropped.items() if number},
        steps=every.steps,
    )


def _departures_and_observed(
    data: xarray.DataArray | xarray.Dataset,
) -> tuple[list[xarray.DataArray], str | None]:
    """Return a list of the departures and any observed values, and their units."""
    if isinstance(data, xarray.DataArray):
        return [data], data.attrs.get("units")
    if not (
        isinstance(data, xarray.Dataset) and {"observed", "background"} <= set(data)
    ):
        raise ValueError(
            "`departures` must be a DataArray of data minus model, or a Dataset with "
            "`observed` and `background`."
        )
    fields = [data["observed"] - data["background"]]
    if not data.attrs.get("departures_only"):
        fields.append(data["observed"])
    return fields, data["observed"].attrs.get("units")


def _find_time_name(
    data: xarray.DataArray | xarray.Dataset, time: str | None, is_table: bool
) -> str:
    """Return the name of the time axis: the one asked for, or else a usual one."""
    names = {*map(str, data.coords), *map(str, data.dims)}
    if is_table:
        names |= set(map(str, data))
    if time:
        candidates = [time]
    elif is_table:  # A file's own times are scattered about its cycle's.
        candidates = ["cycle", *_TIME_NAMES]
    else:
        candidates = _TIME_NAMES
    for name in candidates:
        if name in names:
            return name
    raise ValueError(f"No time axis: set `time` to one of {listed(sorted(names))}.")


def _series_from_grid(fields: list[xarray.DataArray], time: str) -> _AllSeries:
    """Make one series of each cell of a grid."""
    departures = fields[0].transpose(time, ...)
    steps = _step_numbers(departures[time].values, time)
    if len(np.unique(steps)) < len(steps):
        raise ValueError(f"`{time}` has a value twice.")
    layout = departures.isel({time: 0}, drop=True)
    values = np.full((len(fields), steps.max() + 1, layout.size), np.nan)
    for index, field in enumerate(fields):
        field = field.broadcast_like(departures).transpose(*departures.dims)
        values[index, steps] = field.values.reshape(len(steps), -1)
    steps_by_time = xarray.DataArray(steps, {time: departures[time].variable}, time)
    return _AllSeries(values, layout, {}, steps_by_time)


def _series_from_table(
    table: xarray.Dataset, fields: list[xarray.DataArray], time: str, by: Any
) -> _AllSeries:
    """Make one series of each group of rows that agree in the columns `by`."""
    keys = _series_keys(table, by)
    used, dropped = _usable_rows(table, fields[0], time)
    labels = {key: table[key].values[used] for key in keys}
    series = pandas.DataFrame(labels).groupby(keys, dropna=False).ngroup().to_numpy()
    _, first_rows = np.unique(series, return_index=True)
    num_series = len(first_rows)
    times = table[time].values[used]
    steps = _step_numbers(times, time)
    if len(np.unique(steps * num_series + series)) < len(steps):
        raise ValueError(
            f"A series has two departures at one `{time}`. Add to `by`, now "
            f"{listed(keys)}, whatever tells them apart, or average them."
        )
    values = np.full((len(fields), steps.max() + 1, num_series), np.nan)
    values[:, steps, series] = [field.values[used] for field in fields]

    coords = {
        key: ("series", labels[key][first_rows], table[key].attrs) for key in keys
    }
    layout = xarray.DataArray(first_rows, coords, "series")
    distinct_times, rows = np.unique(times, return_index=True)
    steps_by_time = xarray.DataArray(
        steps[rows], {time: (time, distinct_times, table[time].attrs)}, time
    )
    return _AllSeries(values, layout, dropped, steps_by_time)


def _series_keys(table: xarray.Dataset, by: Any) -> list[str]:
    """Return the names of the columns that tell a table's series apart."""
    if by is None:
        keys = [name for name in _SERIES_COLUMNS if name in table.variables]
    else:
        keys = [by] if isinstance(by, str) else list(by)
    if not keys or set(keys) - set(table.variables):
        raise ValueError(
            "`by` must name what tells the series apart, from "
            f"{listed(map(str, table.variables))}."
        )
    return keys


def _usable_rows(
    table: xarray.Dataset, departures: xarray.DataArray, time: str
) -> tuple[np.ndarray, dict[str, int]]:
    """Return which rows can be used, and how many cannot, by the reason."""
    if "status" in table:
        status = table["status"].values
    else:
        status = np.full(table.sizes["obs"], Status.USED)
    # Beside a free run, every observation is only monitored.
    is_accepted = np.isin(status, (Status.USED, Status.PASSIVE))
    dropped = {
        code.name.lower().replace("_", " "): int(
            (~is_accepted & (status == code)).sum()
        )
        for code in Status
    }
    is_complete = (departures.notnull() & table[time].notnull()).values
    dropped["missing"] += int((is_accepted & ~is_complete).sum())
    used = is_accepted & is_complete
    if not used.any():
        raise ValueError("There are no departures to use.")
    return used, dropped


def _step_numbers(times: np.ndarray, name: str) -> np.ndarray:
    """Return each time's place on an even axis, on which months count as equal."""
    if not times.size or pandas.isnull(times).any():
        raise ValueError(f"`{name}` is empty, or has missing values.")
    numbers = _times_as_numbers(times, name)
    distinct = np.unique(numbers)
    spacing = np.diff(distinct).min(initial=math.inf)
    if spacing < math.inf:  # Rounding in one interval would grow along the axis.
        spacing = np.ptp(numbers) / np.round(np.ptp(numbers) / spacing)
    steps = (numbers - numbers.min()) / spacing
    is_uneven = np.abs(steps - steps.round()).max() > 0.01
    if is_uneven or steps.max() > _MOST_STEPS_A_TIME * len(distinct):
        raise ValueError(
            f"`{name}` is not at equal steps. Round or resample it to the step of the "
            "model's transition matrix."
        )
    return steps.round().astype(int)


def _times_as_numbers(times: np.ndarray, name: str) -> np.ndarray:
    """Return monthly dates in months, other dates in days, and numbers as they are."""
    if times.dtype.kind in "iufm":
        return times.astype(float)
    if times.dtype.kind == "M":
        months = times.astype("datetime64[M]").astype(float)
        days = (times - times.min()) / np.timedelta64(1, "D")
    elif hasattr(times[0], "calendar"):  # A model's own calendar, from cftime.
        months = np.array([12.0 * date.year + date.month for date in times])
        days = np.array([gap.total_seconds() / 86400 for gap in times - times.min()])
    else:
        raise ValueError(f"`{name}` must hold dates or numbers, got {times.dtype}.")
    # Dates are monthly if they keep to one part of the month.
    drift_in_days = np.ptp(days - months * np.ptp(days) / max(np.ptp(months), 1))
    is_monthly = drift_in_days < 6 and len(np.unique(months)) == len(np.unique(days))
    return months if is_monthly else days
