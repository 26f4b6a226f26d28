"""R for DART and ROMS, which keep each error variance beside its observation."""

from pathlib import Path

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io._datasets import GroupKeys
from jaxobs.io._formats import rewrite_dart, rewrite_roms
from jaxobs.io._standard import family, listed
from jaxobs.xr._common import key_source, keys_of
from jaxobs.xr._diagnosis._exporting._selection import Selection, describe_left_out


def to_observation_file(
    selection: Selection, out: Path, template: Path, system: str
) -> list[str]:
    """Write a copy of the `template` with new variances, and return a report."""
    report: list[str] = []

    def new_variances(rows: xarray.Dataset) -> NDArray:
        """Return each row's new variance, or NaN to leave it, and fill the report."""
        if system == "dart":
            placed = _with_dart_vertical(selection.bins, rows)
        else:
            placed = _with_roms_depths(selection.bins, rows, template)
        group = _group_of_rows(selection, placed, template)
        is_changed = (group >= 0) & np.isfinite(selection.variances[group])
        if not is_changed.any():
            raise ValueError(
                f"{template}: none of its observations is in a group with an estimate."
            )
        group = group[is_changed]
        old = rows["assigned_variance"].values[is_changed]
        is_written = np.bincount(group, minlength=len(selection.keys)) > 0
        selection.require_sound(is_written)
        is_scaled = selection.rows_to_scale(group, old)
        scaled = old * selection.row_factors(group, old)
        new = np.full(is_changed.size, np.nan)
        new[is_changed] = np.where(is_scaled, scaled, selection.variances[group])

        counts = {"replaced": (~is_scaled).sum(), "scaled": is_scaled.sum()}
        report.extend(
            f"{count:,} of {new.size:,} variances {verb}, by {selection.estimator}"
            for verb, count in counts.items()
            if count
        )
        if _vary_within_a_group(old[~is_scaled], group[~is_scaled]):
            report.append(
                "warning: the template's errors varied over twofold within a group, "
                "and are now equal. To keep their pattern, use scale"
            )
        report.extend(describe_left_out(selection, is_written, "matched no row"))
        return new

    rewrite = rewrite_dart if system == "dart" else rewrite_roms
    rewrite(template, out, new_variances)
    return report


def _vary_within_a_group(variances: NDArray, group: NDArray) -> bool:
    """Say whether any group's standard deviations span over a factor of two."""
    by_group = pandas.Series(variances).groupby(group)
    return bool(np.any(np.asarray(by_group.max()) > 4 * np.asarray(by_group.min())))


def _with_dart_vertical(bins: GroupKeys, rows: xarray.Dataset) -> xarray.Dataset:
    """Give a DART template's vertical coordinate the name that the diagnosis had.

    DART has one column for depth and height, which may have been read as the other.
    """
    for wanted, other in (("depth", "height"), ("height", "depth")):
        if wanted in bins and other not in bins and wanted not in rows:
            return rows.rename({other: wanted}) if other in rows else rows
    return rows


def _with_roms_depths(
    bins: GroupKeys, rows: xarray.Dataset, template: Path
) -> xarray.Dataset:
    """Give a ROMS template's top level a depth of 0, if the diagnosis is by depth.

    ROMS reports in metres, with 0 for the top level, what it was given as levels.
    """
    if "depth" not in bins or "level" in bins or "level" not in rows:
        return rows
    level, top = rows["level"].values, rows.attrs["top_level"]
    if (is_below := np.isfinite(level) & (level != top)).any():
        raise ValueError(
            f"{template}: {is_below.sum():,} observations are at model levels below "
            "the top one, and the diagnosis is by depth. Give their `obs_depth` in "
            "metres, or diagnose without layers."
        )
    depth = rows["depth"].values if "depth" in rows else np.nan
    return rows.assign(depth=("obs", np.where(level == top, 0, depth)))


def _group_of_rows(
    selection: Selection, rows: xarray.Dataset, template: Path
) -> NDArray:
    """Return each row's place among the selected groups, or -1 if it is in none."""
    for name in selection.bins:
        is_needed = all(key[name] is not None for key in selection.keys)
        if is_needed and key_source(rows, name) is None:
            raise ValueError(
                f"{template}: has no `{name}`, by which the groups are told apart. "
                "Diagnose without that key, or export to a table."
            )
    places = {tuple(key.values()): place for place, key in enumerate(selection.keys)}
    key_of_row, row_keys = keys_of(rows, selection.bins)
    group = np.array([places.get(key, -1) for key in row_keys], int)[key_of_row]
    only_type = selection.type_of({})
    if "type" in selection.bins or not only_type:
        return group
    # All that was diagnosed was of one type, and its error is not that of the others.
    types = pandas.unique(rows["type"].values).tolist()
    matching = _matching_types(only_type, types, template)
    return np.where(np.isin(rows["type"].values, matching), group, -1)


def _matching_types(diagnosed: str, types: list[str], template: Path) -> list[str]:
    """Return those of a template's `types` that are the one that was `diagnosed`.

    They are the type of that name, or else any of the same quantity, such as
    FLOAT_TEMPERATURE for temp, or else the template's only type.
    """
    if diagnosed in types:
        return [diagnosed]
    of_same_quantity = [
        name
        for name in types
        if family(diagnosed) in (family(name), family(name.rpartition("_")[2]))
    ]
    if not of_same_quantity and len(types) > 1:
        raise ValueError(
            f"{template}: has {listed(types)}, and the diagnosis is of "
            f"{diagnosed!r}. Give a template of that one type."
        )
    return of_same_quantity or types
