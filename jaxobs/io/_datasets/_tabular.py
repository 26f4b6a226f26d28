"""Departures in a table: text, netCDF, or a departures dataset that was saved."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.io._formats._rows import (
    Columns,
    from_rows,
    group_numbers,
    no_rows,
    own,
    repeated,
    reports_by_place,
)
from jaxobs.io._standard._axes import (
    SWAPPED,
    east_and_north,
    find_positions,
    first_swapped,
)
from jaxobs.io._standard._calendars import find_time
from jaxobs.io._standard._dates import (
    HOW_TO_WRITE_TIMES,
    AmbiguousDatesError,
    cf_times,
    first_unreadable,
    with_clock,
    written_times,
)
from jaxobs.io._standard._departure_columns import (
    ENSEMBLES,
    ColumnMap,
    choose,
    complete,
    status_of,
)
from jaxobs.io._standard._names import listed, plain
from jaxobs.io._standard._quality import FLAG_NAME
from jaxobs.io._tables._cells import (
    is_declared,
    is_usual_fill,
    labels,
    on_near_twins,
    place,
    to_numbers,
)

_HECTOPASCALS = {"pa": 0.01, "hpa": 1, "mb": 1, "mbar": 1, "kpa": 10, "dbar": 100}
_HINTS = {
    ("status", "used"): FLAG_NAME,
    ("assigned_variance", "assigned_std"): r"(\w+_)?err(or)?",
}


class Table:
    """The columns of a dataset as `rows`, which a format may add to."""

    def __init__(
        self,
        source: xarray.Dataset,
        name: Path,
        columns: ColumnMap,
        missing: Sequence[float],
        *,
        skip: Sequence[str] = (),
        saved: bool = False,
    ) -> None:
        self.source, self.name, self.missing, self.saved = source, name, missing, saved
        self.lines = source.encoding.get("lines")
        self.notes: list[str] = list(source.encoding.get("notes", ()))
        available = [str(label) for label in source.variables]
        if "obs" in available and self.lines is None and "obs" in source.dims:
            available.remove("obs")  # An axis that numbers the rows.
        self.chosen = choose(available, columns, name, skip)
        if not skip:
            self._choose_by_attributes()
        self.notes += complete(self.chosen, available, name)
        self.quantity = (
            self.chosen.get("observed") or self.chosen["background_departure"]
        )[0]
        self.sizes = dict(source[self.quantity].sizes)
        self.count = source[self.quantity].size
        self.rows: Columns = {}
        for key, found in list(self.chosen.items()):
            column = self._read(key, found)
            if column is not None:
                self.rows["status" if key == "used" else key] = column
                continue
            text = self._time_text(found[0])
            index = first_unreadable(text)
            where = place(f"see {text[index][:30]!r}", index, self.lines)
            problem = (
                f"{found[0]!r} could not be read as times ({where}). "
                f"{HOW_TO_WRITE_TIMES} If it numbers the cycles, map it to `cycle`."
            )
            if key in columns and not saved:
                raise ValueError(f"{name}: {problem}")
            self.notes.append(problem)
            del self.chosen[key]
        if self.lines and "lon" in self.rows:
            self._refuse_swapped()

    def _choose_by_attributes(self) -> None:
        """Positions and times whose names are not the customary ones."""
        taken = {label for found in self.chosen.values() for label in found}
        free = self.source.drop_vars(taken)
        with suppress(ValueError):
            for axis, label in find_positions(free, "").items():
                self.chosen.setdefault(axis, [label])
        label = find_time(free, free.dims)
        if label and free[label].dtype.kind == "M" and free[label].ndim:
            self.chosen.setdefault("time", [label])

    def _refuse_swapped(self) -> None:
        lon, lat = self.rows["lon"], self.rows["lat"]
        lat = np.where(is_usual_fill(lat) | is_declared(lat, self.missing), 0, lat)
        if (index := first_swapped(lon, lat)) is not None:
            raise ValueError(
                f"{place(str(self.name), index, self.lines)}: the latitude is "
                f"{lat[index]:g}. {SWAPPED}"
            )

    def flat(self, label: str) -> NDArray:
        variable = self.source.variables[label]
        if not set(variable.dims) <= set(self.sizes):
            raise ValueError(
                f"{self.name}: {label!r} lies along {listed(variable.dims)}, and "
                f"{self.quantity!r} along {listed(self.sizes)}."
            )
        values = variable.set_dims(self.sizes).values.ravel()
        return labels(values) if values.dtype.kind in "OSU" else values

    def numbers(self, label: str) -> NDArray:
        return to_numbers(self.flat(label), f"{self.name}, {label!r}", self.lines)

    def _read(self, key: str, found: list[str]) -> NDArray | None:
        label = found[0]
        if key in ENSEMBLES:
            return self._members(key, found)
        if key in ("status", "used"):
            return self._status(key, label)
        if key in ("type", "platform"):
            text = labels(self.flat(label))
            self.notes += on_near_twins(text, label)
            return text
        if key == "report":
            return self.flat(label)
        if key == "time":
            return self._times(label)
        if key == "cycle":
            column = self.flat(label)
            times = None if column.dtype.kind in "fiu" else self._times(label)
            return column if times is None else times
        if key in ("lon", "lat"):
            values = self.numbers(label)
            return east_and_north(values, self.source[label].attrs)
        return self._pressure(label) if key == "pressure" else self.numbers(label)

    def _members(self, key: str, found: list[str]) -> NDArray:
        variable = self.source.variables[found[0]]
        extra = [
            dimension for dimension in variable.dims if dimension not in self.sizes
        ]
        if len(found) == 1 and len(extra) == 1 and variable.dtype.kind in "fiu":
            size = variable.sizes[extra[0]]
            members = variable.set_dims({extra[0]: size} | self.sizes).values
            members = members.reshape(size, self.count)
        else:
            members = np.stack([self.numbers(label) for label in found])
        if len(members) < 2 and not self.saved:
            raise ValueError(
                f"{self.name}: `{key}` needs two or more, got {listed(found)}."
            )
        return members

    def _status(self, key: str, label: str) -> NDArray:
        column = self.flat(label)
        meanings = str(self.source[label].attrs.get("flag_meanings"))
        if meanings.startswith("used missing") and np.isin(column, list(Status)).all():
            return column.astype(np.int8)

        codes, words = pandas.factorize(labels(column))
        status = np.array([status_of(word, key) for word in words], np.int8)
        if len(rejected := words[status == Status.REJECTED]):
            self.notes.append(
                f"Rows whose {label!r} is {listed(rejected, 8)} are not used."
            )
        return status[codes]

    def _times(self, label: str) -> NDArray | None:
        column = self.flat(label)
        if column.dtype.kind == "M":
            return column.astype("datetime64[s]")
        if column.dtype.kind != "O":
            column = np.where(is_declared(column, self.missing), np.nan, column)
            attributes = self.source[label].attrs
            if (times := cf_times(column, attributes.get("units"))) is not None:
                return times
        try:
            return written_times(self._time_text(label, column))
        except AmbiguousDatesError as error:
            if self.saved:  # A map keeps such dates as they were written.
                return None
            raise ValueError(f"{self.name}, {label!r}: {error}") from None

    def _time_text(self, label: str, column: NDArray | None = None) -> NDArray:
        text = labels(self.flat(label) if column is None else column)
        dates = [str(k) for k in self.source.variables if plain(str(k)) == "date"]
        both = with_clock(self.flat(dates[0]), text) if dates else None
        return text if both is None else both

    def _pressure(self, label: str) -> NDArray:
        values = self.numbers(label)
        values[is_declared(values, self.missing)] = np.nan
        units = str(self.source[label].attrs.get("units", "")).lower()
        if units not in _HECTOPASCALS and (values > 1200).sum() > len(values) / 2:
            self.notes.append(
                f"{label!r} is too large for hPa, and is taken to be in Pa."
            )
            units = "pa"
        return values * _HECTOPASCALS.get(units, 1)

    def departures(self, system: str, taken: Sequence[str] = ()) -> xarray.Dataset:
        """The dataset, with every column that is neither chosen nor `taken`."""
        if not self.count:
            return no_rows(self.name, system)
        rows = self.rows
        read = {*taken, *(label for found in self.chosen.values() for label in found)}
        others = {
            str(label): self.flat(str(label))
            for label, variable in self.source.variables.items()
            if label not in read
            and variable.dims
            and set(variable.dims) <= set(self.sizes)
        }
        for keys, pattern in _HINTS.items():
            likely = [label for label in others if re.fullmatch(pattern, plain(label))]
            if likely and system == "table" and not any(key in rows for key in keys):
                self.notes.append(
                    f"{listed(likely)} is not taken into account. To use it, map it to "
                    f"`{keys[0]}` or `{keys[1]}` with `columns` (--column)."
                )
        rows.setdefault("status", np.full(self.count, Status.USED))
        rows.setdefault("type", repeated(self.quantity, self.count))
        if "report" in rows:
            rows["report"] = self._reports()
        elif "channel" in rows:
            rows |= reports_by_place(rows)

        def locate(key: str, index: int) -> str:
            found = self.chosen.get(key, [key])
            label = found[0] if len(found) == 1 else key
            return place(f"{self.name}, {label!r}", index, self.lines)

        return from_rows(
            self.name,
            system,
            rows | own(others),
            missing=self.missing,
            notes=self.notes,
            locate=locate,
        )

    def _reports(self) -> NDArray:
        """Integers that no two cycles or platforms share; the file's own if they do."""
        given = self.rows["report"]
        if self.saved and given.dtype.kind == "i":
            return given
        scope = [self.rows[key] for key in ("cycle", "platform") if key in self.rows]
        numbers = group_numbers([given, *scope])
        unknown = given == "" if given.dtype.kind == "O" else pandas.isna(given)
        numbers[unknown] = self.count + np.arange(unknown.sum())
        whole = (
            given.dtype.kind in "fiu"
            and not unknown.any()
            and np.abs(given).max() < 2**53
        )
        if whole and len(np.unique(given.astype(np.int64))) == numbers.max() + 1:
            return given.astype(np.int64)
        return numbers
