"""A file's raw columns, with the means to find them, read them and refuse them.

A reader passes on what it knows of a file in the raw dataset's `encoding`:

    source              what messages call the file
    format              the name of its format
    lines               each row's line, if the file is text
    notes               what the user should be told
    carried             the columns to keep as they are, which get no role
    is_archive          a program wrote the file, so it has no slips of typing
    has_standard_names  the reader has given the columns their standard names
    is_checked          its fill values are NaN already
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas
import pyarrow
import xarray
from numpy.typing import NDArray

from jaxobs._memory import require_bytes
from jaxobs.io._files import labels
from jaxobs.io._standard._axes import declared_axes, find_positions, is_vertical
from jaxobs.io._standard._fills import is_declared_missing, looks_like_a_fill
from jaxobs.io._standard._names import find_variable, listed
from jaxobs.io._standard._options import ReadingOptions
from jaxobs.io._standard._roles import (
    POSITIONS,
    SURE,
    TIME_PARTS,
    VERTICALS,
    named_role,
)
from jaxobs.io._standard._sampling import Sampling
from jaxobs.io._tables import BLANKS, NAME_AND_UNITS, compute, describe_row, to_numbers

_TOO_MANY_TO_DROP = 0.5  # The share of impossible values past which a file is refused.


class Part(NamedTuple):
    """What a position, a depth or a time became, once it was read from a table."""

    columns: dict[str, xarray.Variable]  # By their standard names.
    origins: dict[str, list[str]]  # The file's columns behind each of those.
    replaced: Sequence[str] = ()  # The file's columns that need not be kept.


class Table:
    """The columns of a raw dataset, with a row for each value of one of its variables.

    Args:
        raw: The raw dataset.
        sizes: The sizes of that variable's dimensions.
        taken: The columns of the values and the labels, which can have no other role.
        options: What the user says about the file.

    Attributes:
        source: What messages call the file.
        raw: The dataset, with the units that the user gave.
        sampling: Where each row lies along the dataset's dimensions.
        notes: What the user should be told. It grows as the columns are read.
        declared_axes: For each column that CF's attributes mark as a coordinate, its
            axis.
        user_columns: For each role that the option `columns` names, the column.
        names: All the columns that have a value in each row, in the file's order.
        ignored: The columns that must be given no role.
        free: The columns that have no role yet, in the file's order.
        count: The number of rows.
        lines: Each row's line, if the file is text.
        counted: The rows in which an impossible value would matter.
    """

    def __init__(
        self,
        raw: xarray.Dataset,
        sizes: Mapping[Any, int],
        taken: Collection[str],
        options: ReadingOptions,
    ) -> None:
        self.source = source_of(raw)
        self.options = options
        self.raw = _with_user_units(raw, options.units or {})
        self._blank_words = BLANKS | options.missing_words
        self.sampling = Sampling(raw, sizes, self.source)
        self.notes: list[str] = list(raw.encoding.get("notes", ()))
        self.declared_axes = declared_axes(self.raw)
        self.user_columns = _user_columns(raw, options)
        self.names = [
            str(name) for name, x in raw.variables.items() if self.sampling.reaches(x)
        ]
        require_bytes(
            16 * self.sampling.count * len(self.names),
            f"{self.source}: a table of {self.sampling.count:,} rows",
            "Take a part of it.",
            in_host_memory=True,
        )
        self.ignored = {find_variable(raw, x, self.source) for x in options.ignore}
        self.ignored |= set(raw.encoding.get("carried", ()))
        settled = {*taken, *self.user_columns.values(), *self.ignored}
        self.free = [name for name in self.names if name not in settled]
        self._drop_padding(taken)
        lines = raw.encoding.get("lines")
        self.count = self.sampling.count
        self.lines = lines if lines is not None and len(lines) == self.count else None
        self.counted = np.ones(self.count, bool)

    @property
    def is_hand_typed(self) -> bool:
        """Say whether people may have typed the file, as they do not an archive's."""
        return not self.raw.encoding.get("is_archive")

    def attributes(self, name: str) -> dict[Any, Any]:
        return self.raw.variables[name].attrs

    def units(self, name: str) -> str:
        """Return a column's units as they are written, or no text if it has none."""
        variable = self.raw.variables[name]
        in_name = NAME_AND_UNITS.fullmatch(name[:500])
        units = (variable.encoding | variable.attrs).get("units")
        units = str(units or (in_name[2] if in_name else "")).strip()
        return "" if units == "-" else units

    def has_given_units(self, name: str) -> bool:
        """Say whether the user gave a column's units, by the option `units`."""
        return bool(self.raw.variables[name].encoding.get("units_are_given"))

    def heading(self, name: str) -> str:
        """Return all that the header says of a column, or the units the user gave."""
        if self.has_given_units(name):
            return self.units(name)
        long_name = (
            self.attributes(name).get("long_name", "") if self.is_hand_typed else ""
        )
        return f"{name} {self.units(name)} {long_name}".strip()

    def columns_named(self, role: str, sureness: int = SURE) -> list[str]:
        """Return the column that the user gave a role, or else those named like it."""
        if role in self.user_columns:
            return [self.user_columns[role]]
        return [name for name in self.free if named_role(name) == (role, sureness)]

    def column_before(self, name: str) -> str | None:
        """Return the column to the left of one."""
        index = self.names.index(name)
        return self.names[index - 1] if index else None

    def holds_numbers(self, name: str) -> bool:
        return self.raw.variables[name].dtype.kind in "fiu"

    def holds_text(self, name: str) -> bool:
        return self.raw.variables[name].dtype.kind in "OSU"

    def values(self, name: str) -> NDArray:
        """Return a column as it is stored."""
        variable = self.raw.variables[name]
        if not self.sampling.reaches(variable):
            raise ValueError(
                f"{self.source}: {name!r} lies along {listed(variable.dims)}, and the "
                f"observations along {listed(self.sampling.dims)}. They must share "
                "their dimensions."
            )
        return self.sampling.take(variable)

    def text(self, name: str) -> NDArray:
        """Return a column as text, which is empty where it is blank or missing."""
        values = self.values(name)
        is_object = values.dtype.kind == "O"
        if is_object and pandas.api.types.infer_dtype(values, False) == "string":
            return _without_blanks(values, self._blank_words)
        codes, distinct = pandas.factorize(values)
        cells = labels(np.asarray(distinct))
        cells[self.is_blank(np.asarray(distinct))] = ""
        return np.append(cells, "").astype(object)[codes]

    def first_cells(self, name: str) -> list[str]:
        """Return the first few cells of a column that are not blank, as text."""
        values = self.values(name)
        for count in (100, values.size):
            distinct = pandas.unique(values[:count])[:100]
            if cells := labels(distinct)[~self.is_blank(distinct)].tolist():
                return cells
        return []

    def is_blank(self, cells: NDArray) -> NDArray:
        """Return which of some cells are empty, or were declared missing."""
        if cells.dtype.kind in "fiu":
            return np.isnan(cells) | is_declared_missing(
                cells, self.options.missing_numbers
            )
        return np.array(
            [cell.lower() in self._blank_words for cell in labels(cells)], bool
        )

    def numbers_between(self, name: str, low: float, high: float, what: str) -> NDArray:
        """Return a column of numbers, which `without_impossible` holds to a range."""
        values = self.numbers(name)
        return self.without_impossible(
            name, values, (values >= low) & (values <= high), what
        )

    def numbers(self, name: str, *, with_missing: bool = False) -> NDArray:
        """Return a column as float64, with NaN for what the user declared missing.

        With `with_missing`, the declared numbers stay, for the caller to judge.
        """
        values = self.values(name)
        cells = self.text(name) if values.dtype.kind in "OSU" else values
        numbers = to_numbers(cells, self.locate(name), self.lines)
        if not with_missing:
            numbers[is_declared_missing(numbers, self.options.missing_numbers)] = np.nan
        return numbers

    def locate(self, name: str, index: Any = None) -> str:
        """Name a column, or one of its cells, for a message."""
        column = f"{self.source}, {name!r}"
        return column if index is None else describe_row(column, int(index), self.lines)

    def only_column(self, role: str, names: Sequence[str]) -> str | None:
        """Return the one column among `names`, and refuse to choose between several."""
        if len(names) > 1:
            self.refuse_rivals(role, names)
        return names[0] if names else None

    def refuse_rivals(self, role: str, names: Sequence[str]) -> NoReturn:
        """Refuse to choose between several columns that could each have a role."""
        raise ValueError(
            f"{self.source}: {listed(names)} could each be `{role}`. Choose with "
            f"`columns` (--column {role}=NAME)."
        )

    def refuse(self, name: str, cause: str, index: Any = None) -> NoReturn:
        """Refuse a column that looks as if it matters, and cannot be used."""
        raise ValueError(
            f"{self.locate(name, index)}: {cause} To read the file without this "
            f"column, give `ignore` (--ignore {name!r})."
        )

    def without_impossible(
        self, name: str, values: NDArray, possible: NDArray, what: str, remedy: str = ""
    ) -> NDArray:
        """Return a column's values, with NaN where they are not `possible`.

        A customary fill cannot be real there, and is missing. Any other value is a slip
        or a misreading, which is refused unless it is rare in an archive. The message
        says that it cannot be `what`, such as "a month", and offers the `remedy`.
        """
        impossible = ~possible & ~np.isnan(values)
        if not impossible.any():
            return values
        matters = impossible & self.counted
        slips = matters & ~looks_like_a_fill(values)
        allowed_slips = (
            0 if self.is_hand_typed else _TOO_MANY_TO_DROP * self.counted.sum()
        )
        if slips.sum() > allowed_slips:
            index = slips.argmax()
            advice = f"{remedy} " if remedy else ""
            raise ValueError(
                f"{self.locate(name, index)}: {values[index]:.8g} cannot be {what}. "
                f"{advice}If it means a missing value, give "
                f"`missing` (--missing={values[index]:.8g})."
            )
        if matters.any():
            self.notes.append(
                f"{name!r} is taken as missing where it is a value such as "
                f"{values[matters][0]:g} ({matters.sum():,} in all)."
            )
        return np.where(impossible, np.nan, values)

    def _drop_padding(self, taken: Collection[str]) -> None:
        """Leave out the empty cells below the profiles that are not the longest."""
        padded = [
            self.raw.variables[name]
            for name in self.free
            if self.raw.variables[name].dims == self.sampling.dims
            and len(self.sampling.dims) > 1
            and is_vertical(name, self.attributes(name))
        ]
        if padded:
            values = [self.raw.variables[name] for name in taken]
            columns = [x for x in (*padded, *values) if self.sampling.reaches(x)]
            filled = [pandas.notna(self.sampling.take(column)) for column in columns]
            self.sampling.keep(np.any(filled, axis=0))


def source_of(raw: xarray.Dataset) -> str:
    """Return what messages call a dataset."""
    return str(raw.encoding.get("source", "observations"))


def _without_blanks(cells: NDArray, blank_words: Collection[str]) -> NDArray:
    """Strip text and empty its blanks, without a step of Python for each cell."""
    text = pyarrow.array(cells, pyarrow.large_string())
    stripped = compute.utf8_trim_whitespace(text)
    words = pyarrow.array(sorted(blank_words), text.type)
    is_blank = np.asarray(compute.is_in(compute.utf8_lower(stripped), words))
    if not stripped.equals(text):
        cells = np.array(stripped, object)
    return np.where(is_blank, "", cells)


def _with_user_units(raw: xarray.Dataset, units: Mapping[str, str]) -> xarray.Dataset:
    """Return a copy of the dataset in which some columns have the user's `units`."""
    raw = raw.copy()
    for name, unit in units.items():
        variable = raw.variables[_column_meant(raw, name)]
        variable.attrs = variable.attrs | {"units": unit}
        variable.encoding = variable.encoding | {"units_are_given": True}
    return raw


def _user_columns(raw: xarray.Dataset, options: ReadingOptions) -> dict[str, str]:
    """Return the user's column for each role of position, depth, time or status."""
    roles = (*POSITIONS, *VERTICALS, *TIME_PARTS, "status", "used")
    columns = {
        role: _column_meant(raw, name if isinstance(name, str) else ",".join(name))
        for role, name in (options.columns or {}).items()
        if role in roles
    }
    if len(set(columns.values())) < len(columns):
        raise ValueError(f"{source_of(raw)}: `columns` gives one column two meanings.")
    return columns


def _column_meant(raw: xarray.Dataset, name: str) -> str:
    """Return the column of that name. `lat` is the latitude, whatever it is called."""
    if name in POSITIONS and name not in raw.variables:
        with suppress(ValueError):
            name = find_positions(raw, "").get(name, name)
    return find_variable(raw, name, source_of(raw))
