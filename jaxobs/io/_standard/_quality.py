"""Each row's status, from a system's own column of them or from the quality flags."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.io._files import count_of, labels
from jaxobs.io._standard._departure_columns import customary_columns, holds_departures
from jaxobs.io._standard._flag_columns import Flag, flags_of, is_flag
from jaxobs.io._standard._flag_schemes import (
    ARGO,
    Scheme,
    as_codes,
    declared_scheme,
    evident_scheme,
)
from jaxobs.io._standard._names import family, find_variable, listed, plain
from jaxobs.io._standard._table import Table

_WORDS_FOR_USED = (
    "true",
    "t",
    "yes",
    "y",
    "used",
    "active",
    "assimilated",
    "ok",
    "good",
)
_STATUS_WORDS = {code.name.lower(): code for code in Status}


class FlagUse(NamedTuple):
    """How a column of flags was used."""

    counts: dict[str, int]  # How many of the rows that have a value have each code.
    passing: list[str]  # The codes that let a row be used.


class Verdict(NamedTuple):
    """What a file says of its own rows."""

    status: NDArray
    flags: dict[str, FlagUse]  # It has an entry for each column of flags that was used.
    is_final: bool  # A system gave the status, and had its reasons.


def read_quality(table: Table, variable: str, has_value: NDArray) -> Verdict:
    """Return the status of each value of a variable, and the flags that gave it.

    An assimilation system's own column of statuses takes the place of the flags, unless
    the user names a flag. `has_value` marks the rows whose flags are counted.
    """
    options = table.options
    status_column = _status_column(table)
    if status_column:
        status = _read_statuses(table, *status_column)
    else:
        status = np.zeros(table.count, np.int8)
    is_final = status_column is not None
    if options.flag == "none" or (is_final and options.flag is None):
        return Verdict(status, {}, is_final)
    status[_beyond_the_valid_range(table, variable)] = Status.REJECTED
    fails_a_flag, uses = _apply_flags(table, variable, has_value)
    status[fails_a_flag] = Status.REJECTED
    return Verdict(status, uses, is_final)


def _apply_flags(
    table: Table, variable: str, has_value: NDArray
) -> tuple[NDArray, dict[str, FlagUse]]:
    """Return which rows fail any flag of a variable, and how each flag was used."""
    options = table.options
    flags = _flags_that_apply(table, variable)
    if options.accept is not None and not flags:
        raise ValueError("`accept` needs `flag`, the column that holds the flags.")
    user_chose = bool(options.flag) or options.accept is not None
    fails = np.zeros(table.count, bool)
    uses = {}
    value_scheme = None
    for flag in flags:
        code_index, codes = _indexed_codes(table, flag)
        counts = _count_codes(code_index[has_value], codes)
        scheme = _scheme_of(table, flag, counts, flags, value_scheme)
        if scheme is None:
            continue
        is_declared = _declared_scheme_of(table, flag) is not None
        if flag.kind == "value":
            has_a_twin = any(x.kind == "value" and x != flag for x in flags)
            if has_a_twin and set(counts) <= {"", *scheme.neutral}:
                continue  # It checked nothing, and another flag did.
            if is_declared or set(counts) - {"0", "1", ""}:
                value_scheme = scheme
        passing = scheme.good | scheme.neutral if flag.kind == "place" else scheme.good
        # A blank is no objection, unless the user has said which flags are good.
        blank_fails = user_chose and flag.kind != "place" and not is_declared
        allowed = list(passing) if blank_fails else [*passing, ""]
        fails |= ~np.isin(codes, allowed)[code_index]
        uses[flag.name] = FlagUse(counts, sorted(passing))
    return fails, uses


def _count_codes(code_index: NDArray, codes: NDArray) -> dict[str, int]:
    """Return how many rows have each of the codes that occur, in the codes' order."""
    counts = np.bincount(code_index, minlength=len(codes)).tolist()
    pairs = sorted(zip(codes, counts, strict=True))
    return {code: count for code, count in pairs if count}


def _beyond_the_valid_range(table: Table, variable: str) -> NDArray:
    """Mark the values that CF's `valid_range` rules out, unless most are."""
    attributes = table.attributes(variable)
    encoding = table.raw.variables[variable].encoding
    limits = attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)
    limits = np.ravel(attributes.get("valid_range", limits))
    is_stated = (
        limits.size == 2 and limits.dtype.kind in "fiu" and np.isfinite(limits).any()
    )
    # The range of packed values may be in either their stored units or their real ones.
    is_packed = encoding.get("scale_factor", 1) != 1
    if is_packed or not (is_stated and table.holds_numbers(variable)):
        return np.zeros(table.count, bool)
    values = table.values(variable)
    beyond = (values < limits[0]) | (values > limits[1])
    if not 0 < 2 * beyond.sum() < np.isfinite(values).sum():
        return np.zeros(table.count, bool)
    table.notes.append(
        f"Values of {variable!r} outside its valid range, {limits[0]:g} to "
        f"{limits[1]:g}, are rejected ({beyond.sum():,} in all). To keep them, give "
        "`flag` as none."
    )
    return beyond


def describe_counts(counts: Mapping[str, int]) -> str:
    """Put the codes of a flag into words, as in "0 (12 rows), 1 (3 rows)"."""
    shown = [
        f"{code[:20] or 'blank'} ({count_of(count, 'row')})"
        for code, count in list(counts.items())[:12]
    ]
    return ", ".join(shown) + (", ..." if len(counts) > 12 else "")


def _status_column(table: Table) -> tuple[str, str] | None:
    """Return the column in which a system says what it used, and that column's role."""
    for role in ("status", "used"):
        if role in table.user_columns:
            return table.user_columns[role], role
    for name in table.free:
        if has_our_statuses(table.attributes(name)):
            return name, "status"
    if holds_departures(table.names, table.options):
        for role in ("status", "used"):
            if name := table.only_column(role, customary_columns(role, table.free)):
                return name, role
    return None


def has_our_statuses(attributes: Mapping[Any, Any]) -> bool:
    """Say whether a variable is the `status` that jaxobs writes."""
    return str(attributes.get("flag_meanings")).startswith("used missing")


def _read_statuses(table: Table, name: str, role: str) -> NDArray:
    """Return the statuses in a column whose role is `status` or `used`."""
    values = table.values(name)
    if has_our_statuses(table.attributes(name)) and np.isin(values, list(Status)).all():
        return values.astype(np.int8)
    codes, words = pandas.factorize(labels(values))
    statuses = np.array([_status_of(word, role) for word in words], np.int8)
    if len(rejected := words[statuses == Status.REJECTED]):
        table.notes.append(
            f"Rows whose {name!r} is {listed(rejected, 8)} are not used."
        )
    return statuses[codes]


def _status_of(cell: str, role: str) -> Status:
    """Return the status that one cell gives.

    A number means used if it is 0 in a `status`, or positive in a `used` flag.
    """
    if re.fullmatch(r"[+-]?\d+([.,]\d*)?", cell):
        number = float(cell.replace(",", "."))
        is_used = number > 0 if role == "used" else number == 0
    else:
        is_used = cell.lower() in _WORDS_FOR_USED
    return Status.USED if is_used else _STATUS_WORDS.get(cell.lower(), Status.REJECTED)


def _flags_that_apply(table: Table, variable: str) -> list[Flag]:
    """Return a variable's flags, less those that better ones make needless.

    A stray flag is refused, if it may be the only one that the variable has.
    """
    flags = flags_of(table, variable)
    if table.options.flag is not None:
        named = Flag(_named_flag(table, variable), "value")
        of_the_place = [x for x in flags if x.kind == "place" and x.name != named.name]
        flags = [named, *of_the_place]
    has_value_flag = any(flag.kind == "value" for flag in flags)
    explained = {
        (flag.kind, flag.owner) for flag in flags if _declared_scheme_of(table, flag)
    }
    is_well_flagged = has_value_flag or (explained and not table.is_hand_typed)
    applying = []
    for flag in flags:
        is_declared = _declared_scheme_of(table, flag) is not None
        if (flag.kind, flag.owner) in explained and not is_declared:
            continue  # It is an originator's flag, or the results of single tests.
        if flag.kind != "stray":
            applying.append(flag)
        elif not is_well_flagged and len(pandas.unique(table.values(flag.name))) > 1:
            table.refuse(
                flag.name,
                "it looks like a quality flag. If it is this variable's, give it as "
                f"`flag` (--flag {flag.name!r}).",
            )
    return applying


def _named_flag(table: Table, variable: str) -> str:
    """Return the flag that the user named. Argo's PSAL_QC is our salinity_qc."""
    name = str(table.options.flag)
    our_name = f"{variable}_qc"
    is_absent = name.lower() not in map(str.lower, table.names)
    is_its_flag = is_flag(name) and family(name) == family(our_name)
    if is_absent and is_its_flag and our_name in table.names:
        return our_name
    return find_variable(table.raw, name, table.source)


def _declared_scheme_of(table: Table, flag: Flag) -> Scheme | None:
    return declared_scheme(flag.name, table.attributes(flag.name))


def _indexed_codes(table: Table, flag: Flag) -> tuple[NDArray, NDArray]:
    """Return each row's index into a list of a flag's codes, and that list as text."""
    stored_index, stored = pandas.factorize(table.values(flag.name))
    stored = np.asarray(stored)
    is_blank = table.is_blank(stored)
    # The last entry is for the missing values, whose index is -1.
    stored_codes = np.append(np.where(is_blank, "", as_codes(stored)), "")
    code_index, codes = pandas.factorize(stored_codes)
    fill = table.raw.variables[flag.name].encoding.get("_FillValue")
    stated = np.ravel(table.attributes(flag.name).get("flag_values", []))
    if stated.dtype.kind in "iu" and fill in stated:  # SeaDataNet's 9 is both.
        code_index[-1] = len(codes)
        codes = np.append(codes, as_codes(np.array([fill])))
    if flag.kind == "place" and flag.owner in table.names:
        # A file may give a pressure in some rows, and a depth in the others.
        stored_index = np.where(pandas.isna(table.values(flag.owner)), -1, stored_index)
    return code_index[stored_index], np.asarray(codes)


def _scheme_of(
    table: Table,
    flag: Flag,
    counts: Mapping[str, int],
    flags: Sequence[Flag],
    value_scheme: Scheme | None,
) -> Scheme | None:
    """Return a flag's scheme, or None if it may go unread. Refuse an unknown one.

    The user's `accept` comes first, then what the file declares, and then what the
    `counts` of the codes show. `flags` are all that apply. `value_scheme` is that of
    the variable's own flag, which the flags of its coordinates may be taken to follow.
    """
    has_value_flag = any(other.kind == "value" for other in flags)
    is_alone = sum(other.kind != "place" for other in flags) == 1
    options = table.options
    attributes = table.attributes(flag.name)
    accepted = None
    if options.accept is not None:
        accepted = Scheme(frozenset(labels(np.array(list(options.accept), object))))
    is_main = flag.kind == "value" or (flag.kind == "row" and not has_value_flag)
    # The user's codes may be meant for another flag, if this one has none of them.
    is_meant = accepted and (is_alone or not accepted.good.isdisjoint(counts))
    if is_main and is_meant:
        return accepted
    if scheme := _declared_scheme_of(table, flag):
        return scheme
    # These say that the codes are not the usual ones, without saying what they are.
    is_foreign = "flag_scheme" in attributes or "flag_masks" in attributes
    is_foreign |= plain(flag.name) == "quality_level"  # GHRSST's, in which 5 is best.
    if not is_foreign or set(counts) <= {"", "0"}:
        scheme = evident_scheme(counts)
    if not scheme and not is_foreign and flag.kind == "place":
        scheme = value_scheme
    if not scheme and not is_foreign and flag.kind == "value" and options.flag:
        good = sum(count for code, count in counts.items() if code in ARGO.good)
        scheme = ARGO if good >= max(counts.values(), default=0) else None
    if scheme or accepted:
        return scheme or accepted
    if has_value_flag and not is_main and not table.is_hand_typed:
        return None
    raise ValueError(
        f"{table.locate(flag.name)}: it looks like a quality flag, and its scheme is "
        f"unknown. It has {describe_counts(counts)}. Name the good flags with `accept` "
        "(--accept FLAG). To read the file without this column, give `ignore` "
        f"(--ignore {flag.name!r})."
    )
