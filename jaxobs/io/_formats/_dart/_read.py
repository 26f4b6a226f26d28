"""DART's obs_seq.final, as the departures dataset."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.io._files import by_count
from jaxobs.io._formats._dart._records import Header, header_error
from jaxobs.io._formats._dart._sequence import (
    ENCODINGS,
    Records,
    load,
    observation_copy,
    open_sequence,
)
from jaxobs.io._formats._format import Format
from jaxobs.io._formats._rows import mark_as_carried, raw_columns
from jaxobs.io._standard import ReadingOptions

# The standard name of each of the copies that DART's filter writes.
_COPIES = {
    "prior ensemble mean": "background",
    "posterior ensemble mean": "analysis",
    "prior ensemble spread": "spread",
    "posterior ensemble spread": "analysis_spread",
    "truth": "truth",
}
_OCEAN_TYPE = re.compile(
    r"(FLOAT|ARGO|CTD|XCTD|STD|XBT|MBT|DBT|APB|BOTTLE|MOORING|DRIFTER|GLIDER|ADCP|HFRADAR"
    r"|FERRYBOX|DOPPLER_[UVW]_CURRENT|SEA_SURFACE|SATELLITE_\w*SS[TSH]|J\d_SEA|EN_SEA|GFO_SEA)(_|$)"
    r"|(SALINITY|[UV]_CURRENT_COMPONENT)$"
)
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

_STANDARD_METADATA = ("type", "time", "cycle", "pressure", "height", "depth", "level")


def is_dart(head: bytes) -> bool:
    """Say whether a file that starts with these bytes is an obs_seq of either kind."""
    return any(encoding.recognises(head) for encoding in ENCODINGS)


def _read(file: Path, name: Path, options: ReadingOptions) -> xarray.Dataset:
    """Read the departures in an obs_seq file, in the file's order."""
    sequence = open_sequence(file, name)
    is_empty = sequence.header.declared == 0
    copies = _find_copies(name, sequence.header)
    if not is_empty:
        _require_departures(name, sequence.header, copies)
    loaded = load(sequence, copies)
    values = loaded.values
    metadata = loaded.metadata
    attributes = loaded.attributes
    for mean, members in (("background", "members"), ("analysis", "analysis_members")):
        if mean not in values and members in values:
            values[mean] = values[members].mean(axis=0)
    if is_empty:
        values = {"observed": np.empty(0), "background": np.empty(0)} | values

    notes = []
    status = np.full(sequence.header.declared, Status.USED)
    if "dart_qc" in metadata:
        qc = metadata["dart_qc"]
        cases = [qc == code for code in _STATUS_OF_QC]
        status = np.select(cases, list(_STATUS_OF_QC.values()), Status.REJECTED)
        for key in _FAILED_AT_QC.keys() & values.keys():
            values[key][..., np.isin(qc, _FAILED_AT_QC[key])] = np.nan
    elif not is_empty:
        notes.append("There is no DART quality control, so every row is taken as used.")

    if not is_empty and values.keys() & {"members", "spread"}:
        if doubt := _doubt_of_ensemble_size(values):
            notes.append(f"The ensemble size is unknown: {doubt}.")
            attributes = attributes | {"ensemble_size_doubt": notes[-1]}
        else:
            attributes = attributes | {"ensemble_size": len(values["members"])}
    loaded = loaded._replace(values=values | {"status": status}, attributes=attributes)
    return as_raw_columns(name, loaded, options, notes)


def as_raw_columns(
    name: Path, loaded: Records, options: ReadingOptions, notes: Sequence[str] = ()
) -> xarray.Dataset:
    """Return a sequence's observations as raw columns, with ocean depths as `depth`."""
    metadata = _with_depths(loaded.metadata, options)
    standard = {key: x for key, x in metadata.items() if key in _STANDARD_METADATA}
    others = mark_as_carried(
        {key: x for key, x in metadata.items() if key not in _STANDARD_METADATA}
    )
    rows = loaded.values | loaded.positions | standard | others
    raw = raw_columns(name, "DART", rows, notes=notes, **loaded.attributes)
    raw.encoding["is_checked"] = True  # DART has one fill value, which is already NaN.
    return raw


def _with_depths(
    metadata: dict[str, NDArray], options: ReadingOptions
) -> dict[str, NDArray]:
    """Move the heights of the ocean's types to `depth`, unless the user chose.

    DART stores an ocean depth as a height, and only its type tells them apart.
    """
    if "height" not in metadata or {"depth", "height"} & set(options.columns or ()):
        return metadata
    codes, types = pandas.factorize(metadata["type"])
    is_ocean = np.array([bool(_OCEAN_TYPE.match(name)) for name in types])[codes]
    height = metadata["height"]
    return metadata | {
        "depth": np.where(is_ocean, np.abs(height), np.nan),
        "height": np.where(is_ocean, np.nan, height),
    }


def _refuse_old(_: Path, name: Path, __: ReadingOptions) -> NoReturn:
    raise ValueError(
        f"{name}: is an old DART file, with no obs_sequence line and no table of "
        "types. Convert it with DART's obs_sequence_tool."
    )


def _find_copies(name: Path, header: Header) -> dict[str, int | list[int]]:
    """Return each standard name's index among the copies, or a list for members."""
    copies: dict[str, int | list[int]] = {}
    if (observed := observation_copy(header)) is not None:
        copies["observed"] = observed
    members: dict[str, dict[int, int]] = {}
    for index, label in enumerate(map(str.lower, header.copies)):
        first_index = index
        if label in _COPIES:
            first_index = copies.setdefault(_COPIES[label], index)
        elif match := _MEMBER.fullmatch(label):
            numbered = members.setdefault(_MEMBERS[match[1]], {})
            first_index = numbered.setdefault(int(match[2]), index)
        if first_index != index:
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
    """Refuse a file that lacks the observed values, or the model's."""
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


def _doubt_of_ensemble_size(values: Mapping[str, NDArray[np.float64]]) -> str | None:
    """Return why the members written may not be the whole ensemble, or else None.

    They are known to be all of it only if they reproduce the stored spread.
    """
    if "members" not in values:
        return "the file has a spread and no members"
    members = values["members"]
    if "spread" not in values:
        written = by_count(len(members), "one member is", f"{len(members)} members are")
        return f"there is no spread to show that the {written} all of it"
    mismatch = (
        f"the members written ({len(members)}) do not reproduce the stored spread"
    )
    if len(members) < 2:
        return mismatch
    confirmed = False
    step = 2048  # The rows are taken in pieces, so as not to copy the members.
    for start in range(0, members.shape[1], step):
        piece = members[:, start : start + step]
        stored = values["spread"][start : start + step]
        difference = abs(piece.std(axis=0, ddof=1) - stored)
        # Wide enough for single precision, which an ASCII file does not declare.
        if (difference > 1e-4 * stored + 2e-6 * abs(piece[0])).any():
            return mismatch
        confirmed |= bool((np.isfinite(difference) & (stored > 0)).any())
    return None if confirmed else "no observation has both members and a spread"


DART = Format("DART", _read, by_head=is_dart, of_departures=True)
OLD_DART = Format("old DART", _refuse_old, by_head=re.compile(rb"\s*num_copies:").match)
