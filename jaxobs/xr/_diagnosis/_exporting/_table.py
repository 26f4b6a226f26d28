"""A diagnosis as a plain table, for any system that jaxobs has no writer for."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas

from jaxobs.io._datasets import BASES
from jaxobs.io._files import written_whole
from jaxobs.xr._diagnosis._exporting._selection import Chosen
from jaxobs.xr._diagnosis._notes import words_for


def to_table(chosen: Chosen, out: Path) -> list[str]:
    """Write a CSV row for each group, flagged or not, and return a report."""
    columns: dict[str, Any] = {}
    for name in chosen.bins:
        values = [key[name] for key in chosen.keys]
        columns[name] = pandas.Series(values, dtype=object)
        if chosen.bins.edges(name) is not None:
            ends = [
                (None, None) if x is None else chosen.bins.bounds(name, x)
                for x in values
            ]
            columns[f"{name}_from"], columns[f"{name}_to"] = zip(*ends, strict=True)
    variance = chosen.variances
    is_given = np.isfinite(variance)
    columns |= {
        "count": chosen.column("count"),
        "variance": variance,
        "variance_low": np.where(
            is_given, chosen.column(f"{chosen.estimator}_low"), np.nan
        ),
        "variance_high": np.where(
            is_given, chosen.column(f"{chosen.estimator}_high"), np.nan
        ),
        "std": np.sqrt(np.where(variance > 0, variance, np.nan)),
        "assigned_variance": chosen.column("assigned_variance"),
        "factor": chosen.factors,
        "basis": chosen.estimator,
        "flags": [" ".join(words_for(flags)) for flags in chosen.flags],
    }
    if chosen.estimator == "recommended":
        columns["basis"] = np.array(list(BASES))[chosen.column("recommended_basis")]
    if "calibration" in chosen.groups:
        columns["calibration"] = chosen.column("calibration")
    with written_whole(out) as scratch:
        pandas.DataFrame(columns).to_csv(scratch, index=False)
    report = [f"{is_given.sum():,} of {is_given.size:,} groups, by {chosen.estimator}"]
    if flagged := np.count_nonzero(is_given & (chosen.flags != 0)):
        report.append(f"warning: {flagged:,} of them are flagged, in the column flags")
    return report
