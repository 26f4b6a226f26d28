"""Which of a table's columns are observed values, backgrounds and their companions."""

import fnmatch
import re
from collections.abc import Callable, Collection, Sequence

import xarray

from jaxobs.io._files import by_count
from jaxobs.io._standard._names import listed, plain
from jaxobs.io._standard._options import ReadingOptions
from jaxobs.io._standard._roles import (
    LABELS,
    ROLES,
    SUBSTITUTES,
    SURE,
    VALUES,
    named_role,
)
from jaxobs.io._standard._table import source_of

ENSEMBLES = ("members", "analysis_members")

# `obs_error` is not here, since it is a variance in some systems and not in others.
_CUSTOMARY_NAMES = {
    "observed": ("obsvalue", "obs_value", "observation", "obs", "value"),
    "background": ("hofx", "first_guess", "prior_mean", "hx_f"),
    "analysis": ("posterior_mean", "hx_a"),
    "background_departure": (
        *("omb", "ombg", "omf", "o_b", "o_f", "o_minus_b", "fg_depar", "innovation"),
    ),
    "analysis_departure": ("oma", "oman", "o_a", "o_minus_a", "an_depar"),
    "assigned_variance": ("obs_error_variance", "obs_err_var"),
    "assigned_std": ("obs_error_std", "sigma_o"),
    "spread": ("prior_spread", "ensemble_spread", "std_f"),
    "used": ("use_flag", "assimilated"),
    "type": ("obs_type",),
}
# If the user gives one role of a pair, the other is not looked for.
_ALTERNATIVES = (
    {"background", "background_departure"},
    {"analysis", "analysis_departure"},
    {"assigned_variance", "assigned_std"},
    {"assigned_background_variance", "assigned_background_std"},
)
_MEMBER = r"member_?\d+"


def is_heading(cell: str) -> bool:
    """Say whether a cell is a likely name of a column that jaxobs reads."""
    is_customary = any(plain(cell) in names for names in _CUSTOMARY_NAMES.values())
    return is_customary or plain(cell) in ROLES or named_role(cell)[1] == SURE


def heading_test(options: ReadingOptions) -> Callable[[str], bool]:
    """Return `is_heading`, extended to the columns that the user named."""
    user_names = {
        plain(x) for x in (options.columns or {}).values() if isinstance(x, str)
    }
    return lambda cell: plain(cell) in user_names or is_heading(cell)


def customary_columns(role: str, names: Collection[str]) -> list[str]:
    """Return the columns that have a role's name, or else one of its customary ones."""
    exact = [role] if role in names else [x for x in names if plain(x) == role]
    return exact or [x for x in names if plain(x) in _CUSTOMARY_NAMES.get(role, ())]


def holds_departures(names: Collection[str], options: ReadingOptions) -> bool:
    """Say whether a table has a model's values beside the observed ones."""
    roles = ("background", "background_departure", "members")
    chosen = options.columns or {}
    if any(role in chosen or customary_columns(role, names) for role in roles):
        return True
    return len(_numbered_members(names)) > 1


def _numbered_members(names: Collection[str]) -> list[str]:
    return [name for name in names if re.fullmatch(_MEMBER, plain(name))]


def departure_columns(
    raw: xarray.Dataset, options: ReadingOptions
) -> tuple[dict[str, list[str]], list[str]]:
    """Return the file's columns for each role of the departures dataset, and notes.

    The user's `columns` come first, and the other roles are found by their customary
    names. A role has one column, except that an ensemble may have one for each member.
    """
    source = source_of(raw)
    roles = (*VALUES, *SUBSTITUTES, *LABELS)
    names = [str(name) for name in raw.variables]
    if "obs" in names and "obs" in raw.dims and "lines" not in raw.encoding:
        names.remove("obs")  # It is an axis that numbers the rows.
    user_columns = options.columns or {}
    chosen = {
        role: _columns_matching(role, wanted, names, source)
        for role, wanted in user_columns.items()
        if role in roles
    }
    taken = {name for columns in chosen.values() for name in columns}
    taken |= {*raw.encoding.get("carried", ())}
    spoken_for = {plain(str(x)) for x in (*options.ignore, *user_columns.values())}
    free = [x for x in names if x not in taken and plain(x) not in spoken_for]
    settled_roles = set(user_columns)
    for pair in _ALTERNATIVES:
        if not pair.isdisjoint(user_columns):
            settled_roles |= pair
    for role in roles:
        matches = [] if role in settled_roles else customary_columns(role, free)
        if len(matches) > 1:
            raise ValueError(
                f"{source}: {listed(matches)} could each be `{role}`. Choose with "
                "`columns` (--column)."
            )
        if matches:
            chosen[role] = matches
    numbered = _numbered_members(free)
    if len(numbered) > 1:
        chosen.setdefault("members", numbered)

    is_compared = "observed" in chosen and chosen.keys() & {"background", "members"}
    if not is_compared and "background_departure" not in chosen:
        raise ValueError(
            f"{source}: no departures were found. It needs `observed` and "
            "`background`, or `background_departure`; name its columns with `columns` "
            "(--column). If three columns measure the same thing, name them with "
            f"`triple` (--triple). It has {listed(names)}."
        )
    notes = []
    if not chosen.keys() & {"observed", "background"}:
        # With only O-B, there is nothing to compare these values with.
        for role in ("analysis", "truth", *ENSEMBLES):
            if role in chosen:
                unread = chosen.pop(role)
                subject = f"{listed(unread, 3)} {by_count(len(unread), 'is', 'are')}"
                notes.append(f"{subject} not read as `{role}`, for lack of `observed`.")
    return chosen, notes


def _columns_matching(
    role: str, wanted_names: str | Sequence[str], names: Collection[str], source: str
) -> list[str]:
    """Return the columns that the user named for a role. Members may be a pattern."""
    chosen = []
    for wanted in [wanted_names] if isinstance(wanted_names, str) else wanted_names:
        matches = [name for name in names if name == wanted]
        if not matches and role in ENSEMBLES:
            matches = fnmatch.filter(names, wanted)
        matches = matches or [name for name in names if plain(name) == plain(wanted)]
        if not matches:
            raise ValueError(
                f"{source}: no column {wanted!r} for `{role}`. It has {listed(names)}."
            )
        chosen += matches
    if not chosen or (len(chosen) > 1 and role not in ENSEMBLES):
        raise ValueError(f"{source}: `{role}` needs one column, got {listed(chosen)}.")
    return chosen
