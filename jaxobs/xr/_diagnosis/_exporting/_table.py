"""A diagnosis as a plain table, for any system that jaxobs has no writer for."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas

from jaxobs.io._datasets import BASES
from jaxobs.io._files import written_whole
from jaxobs.xr._diagnosis._exporting._selection import Selection
from jaxobs.xr._diagnosis._notes import words_for


def to_table(selection: Selection, out: Path) -> list[str]:
    """Write a CSV row for each group, flagged or not, and return a report."""
    estimator, variance = selection.estimator, selection.variances
    has_estimate = np.isfinite(variance)
    low = selection.column(f"{estimator}_low")
    high = selection.column(f"{estimator}_high")
    basis = estimator
    if estimator == "recommended":
        basis = np.array(list(BASES))[selection.column("recommended_basis")]
    columns = _key_columns(selection) | {
        "count": selection.column("count"),
        "variance": variance,
        "variance_low": np.where(has_estimate, low, np.nan),
        "variance_high": np.where(has_estimate, high, np.nan),
        "std": np.sqrt(np.where(variance > 0, variance, np.nan)),
        "assigned_variance": selection.column("assigned_variance"),
        "factor": selection.factors,
        "basis": basis,
        "flags": [" ".join(words_for(flags)) for flags in selection.flags],
    }
    if "calibration" in selection.groups:
        columns["calibration"] = selection.column("calibration")
    with written_whole(out) as scratch:
        pandas.DataFrame(columns).to_csv(scratch, index=False)
    report = [f"{has_estimate.sum():,} of {has_estimate.size:,} groups, by {estimator}"]
    if flagged := np.count_nonzero(has_estimate & (selection.flags != 0)):
        report.append(f"warning: {flagged:,} of them are flagged, in the column flags")
    return report


def _key_columns(selection: Selection) -> dict[str, Any]:
    """Return a column for each key, and two more for the edges of a binned one."""
    columns: dict[str, Any] = {}
    for name in selection.bins:
        values = [key[name] for key in selection.keys]
        columns[name] = pandas.Series(values, dtype=object)
        if selection.bins.edges(name) is not None:
            bounds = [
                (None, None) if middle is None else selection.bins.bounds(name, middle)
                for middle in values
            ]
            columns[f"{name}_from"] = [low for low, _ in bounds]
            columns[f"{name}_to"] = [high for _, high in bounds]
    return columns
