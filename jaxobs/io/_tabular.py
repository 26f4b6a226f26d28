"""Departures in a table: text, netCDF, or a departures dataset that was saved."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.io._cells import is_declared, place, to_numbers
from jaxobs.io._column_map import (
    ENSEMBLES,
    ColumnMap,
    choose,
    complete,
    heading_test,
    plain,
    status_of,
)
from jaxobs.io._netcdf import read_netcdf
from jaxobs.io._rows import (
    Columns,
    from_rows,
    group_numbers,
    labels,
    listed,
    no_rows,
    own,
    repeated,
    reports_by_place,
)
from jaxobs.io._table import read_table
from jaxobs.io._times import cf_times, written_times

_HECTOPASCALS = {"pa": 0.01, "hpa": 1, "mb": 1, "mbar": 1, "kpa": 10, "dbar": 100}
_HINTS = {
    ("status", "used"): r"(\w+_)?(qc|flag)(_\w+)?",
    ("assigned_variance", "assigned_std"): r"(\w+_)?err(or)?",
}


def read_text_table(
    file: Path, name: Path, columns: ColumnMap, missing: Sequence[float]
) -> xarray.Dataset:
    table = read_table(file, name, heading_test(columns))
    return Table(table, name, columns, missing).departures("table")


def read_netcdf_table(
    file: Path, name: Path, columns: ColumnMap, missing: Sequence[float]
) -> xarray.Dataset:
    return Table(read_netcdf(file, name), name, columns, missing).departures("table")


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
        self.notes: list[str] = []
        available = [str(label) for label in source.variables]
        if "obs" in available and self.lines is None and "obs" in source.dims:
            available.remove("obs")  # An axis that numbers the rows.
        self.chosen = choose(available, columns, name, skip)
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
            problem = (
                f"{found[0]!r} could not be read as times. Write them as "
                "2024-01-31T12:00, or map it to `cycle` if it numbers the cycles."
            )
            if key in columns and not saved:
                raise ValueError(f"{name}: {problem}")
            self.notes.append(problem)
            del self.chosen[key]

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
            return labels(self.flat(label))
        if key == "report":
            return self.flat(label)
        if key == "time":
            return self._times(label)
        if key == "cycle":
            column = self.flat(label)
            times = None if column.dtype.kind in "fiu" else self._times(label)
            return column if times is None else times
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
        text = labels(column)
        dates = [str(k) for k in self.source.variables if plain(str(k)) == "date"]
        if dates and len(text) and re.match(r"\d?\d:\d\d", text[0]):
            text = labels(self.flat(dates[0])) + " " + text
        return written_times(text)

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
