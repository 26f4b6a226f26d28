"""The observed values, and the columns of the same quantity that go with them."""

import re
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import cache

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io._files import labels
from jaxobs.io._standard._axes import declared_axes, positions_if_any
from jaxobs.io._standard._calendars import holds_times
from jaxobs.io._standard._departure_columns import ENSEMBLES
from jaxobs.io._standard._fills import is_declared_missing
from jaxobs.io._standard._flag_columns import is_flag
from jaxobs.io._standard._names import find_quantity, listed, plain
from jaxobs.io._standard._options import ReadingOptions
from jaxobs.io._standard._roles import POSITIONS, SURE, named_role
from jaxobs.io._standard._sampling import Sampling, is_ragged_index
from jaxobs.io._standard._table import Table, source_of
from jaxobs.io._tables import is_number_or_blank, to_numbers

_BELOW_LIMIT = r"^[<≤]=?\s*"
_DEVIATION_SUFFIXES = ("variance", "std", "spread")


def observed_column(
    raw: xarray.Dataset, var: str | None, options: ReadingOptions, noise: str | None
) -> str:
    """Return the variable `var`, or else the only one that a user could mean.

    `noise` names a column of error variances, which cannot be the one.
    """
    source = source_of(raw)
    user_columns = options.columns or {}
    if var := var or str(user_columns.get("observed", "")):
        return find_quantity(raw, var, source)
    taken = [*map(str, user_columns.values()), *options.ignore, noise or ""]
    names = likely_variables(raw, taken)
    if len(names) != 1:
        raise ValueError(
            f"{source}: say which variable to map with `var` (--var). It has "
            f"{listed(names or raw.data_vars, 100)}."
        )
    return names[0]


def likely_variables(raw: xarray.Dataset, taken: Collection[str] = ()) -> list[str]:
    """Return the variables that look like measurements, and not like coordinates."""
    taken = {plain(name) for name in taken}
    declared = declared_axes(raw)
    positions = []
    with suppress(ValueError):
        positions = list(positions_if_any(raw, "").values())

    @cache
    def is_placed(dims: tuple[Hashable, ...]) -> bool:
        """Say whether each value on these dimensions has a position."""
        sampling = Sampling(raw, {dim: raw.sizes[dim] for dim in dims}, source_of(raw))
        return all(sampling.reaches(raw.variables[name]) for name in positions)

    def may_be_data(name: str, variable: xarray.DataArray) -> bool:
        if name in positions or plain(name) in taken or is_ragged_index(variable):
            return False
        has_places = variable.ndim > 0 and is_placed(variable.dims)
        return has_places and _is_mostly_numbers(variable.values)

    names = [str(k) for k, x in raw.data_vars.items() if may_be_data(str(k), x)]
    if "value" in names:
        return ["value"]

    def is_measured(name: str) -> bool:
        """Say whether a column is neither a coordinate nor a flag."""
        role, sureness = named_role(name)
        is_named = sureness == SURE or role in POSITIONS or plain(name) == "level"
        return not (
            is_named
            or name in declared
            or is_flag(name)
            or holds_times(raw.variables[name])
        )

    return list(filter(is_measured, names)) or names


def _is_mostly_numbers(values: NDArray) -> bool:
    """Say whether a column is numbers, or text of which most cells are numbers.

    A column of values with one slip in it is text, and must not be passed over.
    """
    if values.dtype.kind not in "OU":
        return values.dtype.kind in "fiu" and bool(pandas.notna(values).any())
    cells = [re.sub(_BELOW_LIMIT, "", x) for x in labels(values.flat[:1000]) if x]
    return 2 * sum(map(is_number_or_blank, cells)) > len(cells)


def read_values(
    table: Table, columns: Mapping[str, Sequence[str]]
) -> dict[str, NDArray]:
    """Return each role's columns as numbers. Members lie on (member, obs)."""
    values = {}
    for key, names in columns.items():
        if key in ENSEMBLES:
            values[key] = _read_members(table, key, names)
        elif key == "observed" and table.holds_text(names[0]):
            values |= _read_with_detection_limits(table, names[0])
        else:
            values[key] = table.numbers(names[0])
    for key, column in values.items():
        if key != "noise" and np.isinf(column).any():
            values[key] = np.where(np.isinf(column), np.nan, column)
    return values


def _read_with_detection_limits(table: Table, name: str) -> dict[str, NDArray]:
    """Read observed values, of which some may be given as below a detection limit.

    To drop those would bias the data high. Half the limit is the customary stand-in.
    """
    text = pandas.Series(table.text(name), dtype=object)
    is_below = text.str.match(rf"{_BELOW_LIMIT}[.,]?\d").to_numpy(bool)
    cells = text.mask(is_below, text.str.replace(_BELOW_LIMIT, "", regex=True))
    numbers = to_numbers(cells.to_numpy(object), table.locate(name), table.lines)
    numbers[is_declared_missing(numbers, table.options.missing_numbers) & ~is_below] = (
        np.nan
    )
    if not is_below.any():
        return {"observed": numbers}
    first = is_below.argmax()
    table.notes.append(
        f"Values of {name!r} below a detection limit are taken at half of it, so that "
        f"{text[first]!r} is {numbers[first] / 2:g} ({is_below.sum():,} in all). A "
        "fitted map of the logarithm takes them only as below it. To leave "
        f"them out, give `missing` (--missing {text[first]!r})."
    )
    return {
        "observed": np.where(is_below, numbers / 2, numbers),
        "detection_limit": np.where(is_below, numbers, np.nan),
    }


def _read_members(table: Table, key: str, names: Sequence[str]) -> NDArray:
    """Return an ensemble on (member, obs).

    It is a column for each member, or one variable with a dimension more than the rows.
    """
    variable = table.raw.variables[names[0]]
    extra_dims = [dim for dim in variable.dims if dim not in table.sampling.dims]
    if len(names) == 1 and len(extra_dims) == 1 and variable.dtype.kind in "fiu":
        if variable.dims == (*extra_dims, *table.sampling.dims) and variable.ndim == 2:
            members = np.asarray(variable.values, np.float64)  # Large, so not copied.
        else:
            (member_dim,) = extra_dims
            member_count = variable.sizes[member_dim]
            layers = (variable.isel({member_dim: k}) for k in range(member_count))
            members = np.array([table.sampling.take(x) for x in layers], np.float64)
        if table.options.missing_numbers:
            is_missing = is_declared_missing(members, table.options.missing_numbers)
            members = np.where(is_missing, np.nan, members)
    else:
        members = np.stack([table.numbers(name) for name in names])
    if len(members) < 2 and not table.raw.encoding.get("has_standard_names"):
        raise ValueError(
            f"{table.source}: `{key}` needs two or more, got {listed(names)}."
        )
    return members


def checked_deviations(
    table: Table, values: dict[str, NDArray], locate: Callable[[str, int], str]
) -> dict[str, NDArray]:
    """Refuse a negative variance or deviation, and take an assigned 0 as none."""
    checked = dict(values)
    for key, column in values.items():
        if key == "noise" and (is_invalid := ((column <= 0) | np.isinf(column))).any():
            raise ValueError(
                f"{locate(key, int(is_invalid.argmax()))}: a noise variance must be "
                f"positive and finite, got {column[is_invalid][0]:g}."
            )
        if not key.endswith(_DEVIATION_SUFFIXES):
            continue
        if (is_invalid := (column < 0) & table.counted).any():
            raise ValueError(
                f"{locate(key, int(is_invalid.argmax()))}: a variance or deviation "
                f"cannot be {column[is_invalid][0]:.8g}. If that is a fill value, "
                "declare it with `missing` (--missing)."
            )
        is_noise = key in ("assigned_variance", "assigned_std")
        unusable = column <= 0 if is_noise else column < 0
        checked[key] = np.where(unusable, np.nan, column)
        if zero_count := np.count_nonzero(unusable & table.counted):
            table.notes.append(
                f"An assigned error of 0 counts as none ({zero_count:,} in all)."
            )
    return checked
