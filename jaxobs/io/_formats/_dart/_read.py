"""DART's obs_seq.final, as the departures dataset."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.io._datasets._assimilated import assimilated
from jaxobs.io._formats._dart._records import Header, header_error
from jaxobs.io._formats._dart._sequence import (
    ENCODINGS,
    load,
    observation_copy,
    open_sequence,
)

_COPIES = {
    "prior ensemble mean": "background",
    "posterior ensemble mean": "analysis",
    "prior ensemble spread": "spread",
    "posterior ensemble spread": "analysis_spread",
    "truth": "truth",
}
_MEMBER = re.compile(r"(prior|posterior) ensemble member ?(\d+)")
_MEMBERS = {"prior": "members", "posterior": "analysis_members"}
_STATUS_OF_QC = {
    0: Status.USED,
    1: Status.PASSIVE,
    2: Status.USED,
    3: Status.PASSIVE,
    4: Status.MISSING,
    7: Status.OUTLIER,
}
# Where a forward operator failed, a mean or a spread may have fill values mixed in.
_FAILED_AT_QC = {
    "background": (4,),
    "spread": (4,),
    "analysis": (2, 3, 4),
    "analysis_spread": (2, 3, 4),
    "analysis_members": (2, 3, 4),
}

UNKNOWN_SIZE = "The ensemble size is unknown"


def is_dart(head: bytes) -> bool:
    """Whether a file that starts with these bytes is an obs_seq, ASCII or binary."""
    return any(encoding.recognises(head) for encoding in ENCODINGS)


def read_dart(file: Path, name: Path) -> xarray.Dataset:
    """The departures in an obs_seq file, in the file's order.

    Args:
        file: The uncompressed file.
        name: What the user called it, for messages and `source`.
    """
    sequence = open_sequence(file, name)
    empty = sequence.header.declared == 0
    copies = _find_copies(name, sequence.header)
    if not empty:
        _require_departures(name, sequence.header, copies)
    values, positions, metadata, attributes, _ = load(sequence, copies)
    for mean, members in (("background", "members"), ("analysis", "analysis_members")):
        if mean not in values and members in values:
            values[mean] = values[members].mean(axis=0)
    if empty:
        values = {"observed": np.empty(0), "background": np.empty(0)} | values

    notes, status = [], np.full(sequence.header.declared, Status.USED)
    if "dart_qc" in metadata:
        qc = metadata["dart_qc"]
        cases = [qc == code for code in _STATUS_OF_QC]
        status = np.select(cases, list(_STATUS_OF_QC.values()), Status.REJECTED)
        for key in _FAILED_AT_QC.keys() & values.keys():
            values[key][..., np.isin(qc, _FAILED_AT_QC[key])] = np.nan
    elif not empty:
        notes.append("There is no DART quality control, so every row is taken as used.")

    if not empty and values.keys() & {"members", "spread"}:
        if doubt := _doubt_of_size(values):
            notes.append(f"{UNKNOWN_SIZE}: {doubt}.")
        else:
            attributes = attributes | {"ensemble_size": len(values["members"])}
    return assimilated(
        name, "DART", values, status, positions, metadata, notes=notes, **attributes
    )


def _find_copies(name: Path, header: Header) -> dict[str, int | list[int]]:
    """Where each standard name is among the copies."""
    observed = observation_copy(header)
    copies: dict[str, int | list[int]] = (
        {} if observed is None else {"observed": observed}
    )
    members: dict[str, dict[int, int]] = {}
    for at, label in enumerate(map(str.lower, header.copies)):
        first = at
        if label in _COPIES:
            first = copies.setdefault(_COPIES[label], at)
        elif match := _MEMBER.fullmatch(label):
            numbered = members.setdefault(_MEMBERS[match[1]], {})
            first = numbered.setdefault(int(match[2]), at)
        if first != at:
            raise header_error(name, f"two copies are named {label!r}")
    sizes = [len(numbered) for numbered in members.values()]
    if len(set(sizes)) > 1:
        cause = f"prior and posterior members differ in number ({sizes[0]}, {sizes[1]})"
        raise header_error(name, cause)
    for key, numbered in members.items():
        copies[key] = [numbered[number] for number in sorted(numbered)]
    return copies


def _require_departures(
    name: Path, header: Header, copies: Mapping[str, object]
) -> None:
    if not copies.keys() & {"background", "members"}:
        raise ValueError(
            f"{name}: holds no departures, having no prior ensemble mean or members. "
            "Give the obs_seq.final that filter writes, not its input."
        )
    if "observed" not in copies:
        raise ValueError(
            f"{name}: holds no departures, having no copy with 'observation' in its "
            f"name. The first is named {header.copies[0][:64]!r}."
        )


def _doubt_of_size(values: Mapping[str, NDArray[np.float64]]) -> str | None:
    """Why the members written may be fewer than those that made the spread."""
    if "members" not in values:
        return "the file has a spread and no members"
    members = values["members"]
    if "spread" not in values:
        return (
            f"there is no spread to show that the {len(members)} members are all of it"
        )
    mismatch = (
        f"the members written ({len(members)}) do not reproduce the stored spread"
    )
    if len(members) < 2:
        return mismatch
    confirmed, step = False, 2048  # In pieces, so as not to copy the members.
    for start in range(0, members.shape[1], step):
        piece = members[:, start : start + step]
        stored = values["spread"][start : start + step]
        miss = abs(piece.std(axis=0, ddof=1) - stored)
        # Wide enough for single precision, which an ASCII file does not declare.
        if (miss > 1e-4 * stored + 2e-6 * abs(piece[0])).any():
            return mismatch
        confirmed |= bool((np.isfinite(miss) & (stored > 0)).any())
    return None if confirmed else "no observation has both members and a spread"
