"""Which of a table's columns is which quantity."""

import fnmatch
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

from jaxobs.geometry import Status
from jaxobs.io._formats._rows import METADATA, SUBSTITUTES, VALUES
from jaxobs.io._standard._axes import POSITION_ALIASES, likeness
from jaxobs.io._standard._names import listed, plain

ColumnMap = Mapping[str, str | Sequence[str]]

KEYS = (*VALUES, *SUBSTITUTES, "status", "used", "lon", "lat", "x", "y", *METADATA)
ENSEMBLES = ("members", "analysis_members")

# Not `obs_error` or `error`, a variance in some systems and a deviation in others.
_CUSTOMARY = {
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
    **POSITION_ALIASES,
    "type": ("obs_type",),
    "time": ("datetime", "date_time", "date"),
}
_YES = ("true", "t", "yes", "y", "used", "active", "assimilated", "ok", "good")
_STATUS_WORDS = {code.name.lower(): code for code in Status}
_ALTERNATIVES = (
    {"background", "background_departure"},
    {"analysis", "analysis_departure"},
    {"assigned_variance", "assigned_std"},
    {"assigned_background_variance", "assigned_background_std"},
    {"status", "used"},
)


def check_keys(columns: ColumnMap) -> None:
    if unknown := [key for key in columns if key not in KEYS]:
        raise ValueError(
            f"`columns` maps jaxobs' names to the file's, and {listed(unknown)} is not "
            f"among {listed(KEYS, len(KEYS))}."
        )


def heading_test(columns: ColumnMap) -> Callable[[str], bool]:
    """Whether a cell names a column that would be read."""
    known = {*KEYS, *(alias for aliases in _CUSTOMARY.values() for alias in aliases)}
    known |= {plain(label) for label in columns.values() if isinstance(label, str)}
    return lambda cell: plain(cell) in known


def choose(
    available: Collection[str],
    columns: ColumnMap,
    name: Path,
    skip: Collection[str] = (),
) -> dict[str, list[str]]:
    """The columns for each of our names: as mapped, or by custom if not in `skip`."""
    chosen = {
        key: _mapped(key, given, available, name) for key, given in columns.items()
    }
    taken = {label for found in chosen.values() for label in found}
    free = {label: plain(label) for label in available if label not in taken}
    settled = {*columns, *skip}
    for alternatives in _ALTERNATIVES:
        if alternatives & set(columns):
            settled |= alternatives
    for key in KEYS:
        if key in settled:
            continue
        found = [key] if key in free else [k for k in free if free[k] == key]
        found = found or [k for k in free if free[k] in _CUSTOMARY.get(key, ())]
        if key == "time" and len(found) > 1:  # A date says less than a time does.
            found = [label for label in found if free[label] != "date"] or found
        if len(found) > 1:
            raise ValueError(
                f"{name}: {listed(found)} could each be `{key}`. Choose with "
                "`columns` (--column)."
            )
        if found:
            chosen[key] = found
    numbered = [k for k, stem in free.items() if re.fullmatch(r"member_?\d+", stem)]
    if len(numbered) > 1 and "members" not in {*chosen, *skip}:
        chosen["members"] = numbered
    return chosen


def complete(
    chosen: dict[str, list[str]], available: Collection[str], name: Path
) -> list[str]:
    """Drop choices that lack a companion, and return notes. Refuse no departures."""
    compared = "observed" in chosen and ("background" in chosen or "members" in chosen)
    if not compared and "background_departure" not in chosen:
        raise ValueError(
            f"{name}: no departures were found. It needs `observed` and `background`, "
            "or `background_departure`; name its columns with `columns` (--column). "
            f"It has {listed(available)}."
        )
    needs = {"lon": "lat", "lat": "lon", "y": "x"}
    if "background" not in chosen:
        needs |= dict.fromkeys(("analysis", "truth", *ENSEMBLES), "observed")
    notes = [
        f"{listed(chosen.pop(key), 3)} is not read as `{key}`, for lack of `{needed}`."
        for key, needed in needs.items()
        if key in chosen and needed not in chosen
    ]
    for key, better in (("x", "lon"), ("y", "lon"), ("used", "status")):
        if better in chosen:
            chosen.pop(key, None)
    return notes


def status_of(cell: str, key: str) -> Status:
    """A number means used if it is 0 in a `status`, or positive in a `used` flag."""
    if re.fullmatch(r"[+-]?\d+([.,]\d*)?", cell):
        number = float(cell.replace(",", "."))
        used = number > 0 if key == "used" else number == 0
    else:
        used = cell.lower() in _YES
    return Status.USED if used else _STATUS_WORDS.get(cell.lower(), Status.REJECTED)


def _mapped(
    key: str, given: str | Sequence[str], available: Collection[str], name: Path
) -> list[str]:
    chosen = []
    for wanted in [given] if isinstance(given, str) else given:
        found = [label for label in available if label == wanted]
        if not found and key in ENSEMBLES:
            found = fnmatch.filter(available, wanted)
        if not found:
            found = [label for label in available if plain(label) == plain(wanted)]
        if not found and wanted in POSITION_ALIASES:  # As in lon=lat, to swap them.
            found = [label for label in available if likeness(wanted, label, {})]
        if not found:
            raise ValueError(
                f"{name}: no column {wanted!r} for `{key}`. It has {listed(available)}."
            )
        chosen += found
    if not chosen or (len(chosen) > 1 and key not in ENSEMBLES):
        raise ValueError(f"{name}: `{key}` needs one column, got {listed(chosen)}.")
    return chosen
