"""R for DART and ROMS, which keep each error variance beside its observation."""

from pathlib import Path

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.io._formats import rewrite_dart, rewrite_roms
from jaxobs.io._standard import family, listed
from jaxobs.xr._common import key_source, keys_of
from jaxobs.xr._diagnosis._exporting._selection import Chosen, left_out


def to_observation_file(
    chosen: Chosen, out: Path, template: Path, system: str
) -> list[str]:
    """Write a copy of the `template` with new variances, and return a report."""
    report: list[str] = []

    def new_variance(rows: xarray.Dataset) -> NDArray:
        group = _groups_of(
            chosen, _with_depths(chosen, rows, template, system), template
        )
        is_changed = (group >= 0) & np.isfinite(chosen.variances[group])
        if not is_changed.any():
            raise ValueError(
                f"{template}: none of its observations is in a group with an estimate."
            )
        group, old = group[is_changed], rows["assigned_variance"].values[is_changed]
        is_written = np.bincount(group, minlength=len(chosen.keys)) > 0
        chosen.check(is_written)
        is_scaled = chosen.is_scaled[group] & (old > 0)
        new = np.full(is_changed.size, np.nan)
        scaled = old * chosen.row_factors(group, old)
        new[is_changed] = np.where(is_scaled, scaled, chosen.variances[group])

        for verb, count in (
            ("replaced", (~is_scaled).sum()),
            ("scaled", is_scaled.sum()),
        ):
            if count:
                report.append(
                    f"{count:,} of {new.size:,} variances {verb}, by {chosen.estimator}"
                )
        replaced = pandas.Series(old[~is_scaled]).groupby(group[~is_scaled])
        if np.any(np.asarray(replaced.max()) > 4 * np.asarray(replaced.min())):
            report.append(
                "warning: the template's errors varied over twofold within a group, "
                "and are now equal. To keep their pattern, use scale"
            )
        report.extend(left_out(chosen, is_written, "matched no row"))
        return new

    (rewrite_dart if system == "dart" else rewrite_roms)(template, out, new_variance)
    return report


def _with_depths(
    chosen: Chosen, rows: xarray.Dataset, template: Path, system: str
) -> xarray.Dataset:
    """Give the template's rows the vertical coordinate that the diagnosis had."""
    bins = chosen.bins
    if (
        system == "dart"
    ):  # It has one column for both, which may have been read otherwise.
        for wanted, other in (("depth", "height"), ("height", "depth")):
            if wanted in bins and other not in bins and wanted not in rows:
                return rows.rename({other: wanted}) if other in rows else rows
    if (
        system != "roms"
        or "depth" not in bins
        or "level" in bins
        or "level" not in rows
    ):
        return rows
    # ROMS reports in metres, with 0 for the top level, what it was given as levels.
    level, top = rows["level"].values, rows.attrs["top_level"]
    if (is_below := np.isfinite(level) & (level != top)).any():
        raise ValueError(
            f"{template}: {is_below.sum():,} observations are at model levels below "
            "the top one, and the diagnosis is by depth. Give their `obs_depth` in "
            "metres, or diagnose without layers."
        )
    depth = rows["depth"].values if "depth" in rows else np.nan
    return rows.assign(depth=("obs", np.where(level == top, 0, depth)))


def _groups_of(chosen: Chosen, rows: xarray.Dataset, template: Path) -> NDArray:
    """Return each row's place among the chosen groups, or -1."""
    for name in chosen.bins:
        is_needed = all(key[name] is not None for key in chosen.keys)
        if is_needed and key_source(rows, name) is None:
            raise ValueError(
                f"{template}: has no `{name}`, by which the groups are told apart. "
                "Diagnose without that key, or export to a table."
            )
    places = {tuple(key.values()): k for k, key in enumerate(chosen.keys)}
    numbers, keys = keys_of(rows, chosen.bins)
    group = np.array([places.get(key, -1) for key in keys], int)[numbers]
    if "type" in chosen.bins or not (diagnosed := chosen.type_of({})):
        return group
    # All that was diagnosed was of one type, and its error is not that of the others.
    types = pandas.unique(rows["type"].values).tolist()
    alike = [x for x in types if x == diagnosed] or [
        x
        for x in types
        if family(diagnosed) in (family(x), family(x.rpartition("_")[2]))
    ]
    if not alike and len(types) > 1:
        raise ValueError(
            f"{template}: has {listed(types)}, and the diagnosis is of "
            f"{diagnosed!r}. Give a template of that one type."
        )
    return np.where(np.isin(rows["type"].values, alike or types), group, -1)
