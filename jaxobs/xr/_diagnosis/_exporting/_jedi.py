"""R for JEDI: a filter for each group, and one file of correlations."""

import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxobs.io._datasets import VERTICAL_KEYS
from jaxobs.io._formats import JediFilter, JediRange, jedi_filter_lines, write_jedi
from jaxobs.xr._diagnosis._exporting._matrix import exported_matrix
from jaxobs.xr._diagnosis._exporting._selection import (
    Chosen,
    left_out,
    require_expressible,
)

# For each key that a filter can select by: its name in MetaData, and its unit there.
_METADATA = {
    "depth": ("depth", 1),
    "height": ("height", 1),
    "pressure": ("pressure", 100),
    "lat": ("latitude", 1),
    "latitude": ("latitude", 1),
    "lon": ("longitude", 1),
    "longitude": ("longitude", 1),
}
_RADIANCE = "brightnessTemperature"


def to_jedi(
    chosen: Chosen, out: Path, reconditioning: dict | None
) -> tuple[list[str], str]:
    """Write the correlations, and return a report and the observer's YAML."""
    has_channels = all(key.get("channel") is not None for key in chosen.keys)
    axis = "channel" if has_channels else "type"
    if chosen.bins.get("channel"):
        raise ValueError(
            "These groups are bins of channels. Diagnose by `channel` itself."
        )
    if not has_channels and not all(map(chosen.type_of, chosen.keys)):
        raise ValueError(
            "JEDI needs groups by `type` or `channel`, and some have neither."
        )
    binned = [name for name in _METADATA if chosen.bins.get(name)]
    require_expressible(chosen, {axis, *binned}, "A JEDI filter")

    is_placed = np.array([_is_in_bins(key, binned) for key in chosen.keys])
    is_written = is_placed & np.isfinite(chosen.variances)
    if not is_written.any():
        raise ValueError("No group with an estimate lies in a bin of each key.")
    chosen.check(is_written)
    keys = [chosen.keys[k] for k in np.flatnonzero(is_written)]
    labels = [
        key["channel"] if has_channels else _variable(chosen, key) for key in keys
    ]
    exported = exported_matrix(chosen, is_written, labels, reconditioning)
    inflation = dict(zip(exported.labels, exported.inflation, strict=True))
    values = np.where(chosen.is_scaled, chosen.factors, chosen.variances)[is_written]
    rows = zip(keys, labels, values, chosen.is_scaled[is_written], strict=True)
    filters = [
        JediFilter(
            _variable(chosen, key),
            key["channel"] if has_channels else None,
            value * inflation[label],
            bool(is_factor),
            where,
        )
        for key, label, value, is_factor in rows
        for where in itertools.product(
            *(_ranges(chosen, key, x) for x in binned if key[x] is not None)
        )
    ]
    lines = jedi_filter_lines(filters)
    rows = {"channels" if has_channels else "variables": exported.labels}
    model = write_jedi(out, exported.matrix, **rows)
    report = [f"{len(keys):,} of {is_written.size:,} groups, by {chosen.estimator}"]
    if platform := keys[0].get("platform"):
        report.append(f"for the obs space of {platform} alone")
    report += exported.report + left_out(chosen, is_written, "outside the bins")
    report.append(
        "Put these filters last in the observer's `obs filters`, or in its `obs post "
        "filters` if it has those. They give the final errors."
    )
    return report, model + lines


def _is_in_bins(key: dict[str, Any], binned: list[str]) -> bool:
    """Say whether a group has a bin of each key. One vertical coordinate is enough."""
    vertical = [key[name] is not None for name in binned if name in VERTICAL_KEYS]
    others = [key[name] is not None for name in binned if name not in VERTICAL_KEYS]
    return all(others) and (any(vertical) or not vertical)


def _variable(chosen: Chosen, key: dict[str, Any]) -> str:
    name = chosen.type_of(key) or _RADIANCE
    is_foreign = chosen.groups.attrs.get("system") != "IODA"
    return _RADIANCE if is_foreign and name == "brightness_temperature" else name


def _ranges(chosen: Chosen, key: dict[str, Any], name: str) -> list[JediRange]:
    """Return the ranges that make up a group's bin of one key."""
    in_the_files = json.loads(chosen.groups.attrs.get("metadata_names", "{}"))
    variable, unit = in_the_files.get(name, _METADATA[name])
    low, high = chosen.bins.bounds(name, key[name])
    if variable == "longitude":  # A file's may run from -180 or from 0.
        turns = [
            turn for turn in (0, 360, -360) if high + turn > -180 and low + turn < 360
        ]
        return [JediRange(variable, low + x, high + x, high + x == 360) for x in turns]
    edges = chosen.bins.edges(name)
    assert edges is not None
    is_last = (
        high == edges[-1] if edges.size > 1 else variable == "latitude" and high == 90
    )
    return [JediRange(variable, low * unit, high * unit, bool(is_last))]
