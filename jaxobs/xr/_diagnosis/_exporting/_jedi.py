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
    Selection,
    describe_left_out,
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
    selection: Selection, out: Path, reconditioning: dict | None
) -> tuple[list[str], str]:
    """Write the correlations, and return a report and the observer's YAML.

    The matrix is between channels if every group has one, and else between types.
    """
    has_channels = all(key.get("channel") is not None for key in selection.keys)
    if selection.bins.get("channel"):
        raise ValueError(
            "These groups are bins of channels. Diagnose by `channel` itself."
        )
    if not has_channels and not all(map(selection.type_of, selection.keys)):
        raise ValueError(
            "JEDI needs groups by `type` or `channel`, and some have neither."
        )
    binned = [name for name in _METADATA if selection.bins.get(name)]
    axis = "channel" if has_channels else "type"
    require_expressible(selection, {axis, *binned}, "A JEDI filter")

    is_in_bins = np.array([_is_in_bins(key, binned) for key in selection.keys])
    is_written = is_in_bins & np.isfinite(selection.variances)
    if not is_written.any():
        raise ValueError("No group with an estimate lies in a bin of each key.")
    selection.require_sound(is_written)
    groups = np.flatnonzero(is_written)
    keys = [selection.keys[group] for group in groups]
    if has_channels:
        labels = [key["channel"] for key in keys]
    else:
        labels = [_jedi_variable(selection, key) for key in keys]
    exported = exported_matrix(selection, is_written, labels, reconditioning)
    inflation = dict(zip(exported.labels, exported.inflation, strict=True))

    filters = []
    for group, key, label in zip(groups, keys, labels, strict=True):
        variable = _jedi_variable(selection, key)
        channel = key["channel"] if has_channels else None
        is_factor = bool(selection.is_scaled[group])
        values = selection.factors if is_factor else selection.variances
        value = values[group] * inflation[label]
        ranges = [_ranges(selection, key, x) for x in binned if key[x] is not None]
        for where in itertools.product(*ranges):
            filters.append(JediFilter(variable, channel, value, is_factor, where))
    filter_lines = jedi_filter_lines(filters)
    rows = {"channels" if has_channels else "variables": exported.labels}
    error_model_lines = write_jedi(out, exported.matrix, **rows)

    report = [f"{len(keys):,} of {is_written.size:,} groups, by {selection.estimator}"]
    if platform := keys[0].get("platform"):
        report.append(f"for the obs space of {platform} alone")
    report += exported.report
    report += describe_left_out(selection, is_written, "outside the bins")
    report.append(
        "Put these filters last in the observer's `obs filters`, or in its `obs post "
        "filters` if it has those. They give the final errors."
    )
    return report, error_model_lines + filter_lines


def _is_in_bins(key: dict[str, Any], binned: list[str]) -> bool:
    """Say whether a group has a bin of each key. One vertical coordinate is enough."""
    vertical = [key[name] is not None for name in binned if name in VERTICAL_KEYS]
    others = [key[name] is not None for name in binned if name not in VERTICAL_KEYS]
    return all(others) and (any(vertical) or not vertical)


def _jedi_variable(selection: Selection, key: dict[str, Any]) -> str:
    """Return JEDI's name for a group's type. One with no type is a radiance."""
    name = selection.type_of(key) or _RADIANCE
    is_from_jedi = selection.groups.attrs.get("system") == "IODA"
    if name == "brightness_temperature" and not is_from_jedi:
        return _RADIANCE
    return name


def _ranges(selection: Selection, key: dict[str, Any], name: str) -> list[JediRange]:
    """Return the ranges that make up a group's bin of one key.

    A range includes its upper end only if no other bin begins there.
    """
    names_in_files = json.loads(selection.groups.attrs.get("metadata_names", "{}"))
    variable, unit = names_in_files.get(name, _METADATA[name])
    low, high = selection.bins.bounds(name, key[name])
    if variable == "longitude":  # A file's may run from -180 or from 0.
        return [
            JediRange(variable, low + turn, high + turn, high + turn == 360)
            for turn in (0, 360, -360)
            if high + turn > -180 and low + turn < 360
        ]
    edges = selection.bins.edges(name)
    assert edges is not None
    if edges.size > 1:
        is_last = high == edges[-1]
    else:  # The bins have one width, and end only at the pole.
        is_last = variable == "latitude" and high == 90
    return [JediRange(variable, low * unit, high * unit, bool(is_last))]
