"""R for GSI: an instrument's Rcov, or the error table of the conventional data."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxobs.io._formats import (
    ERRTABLE_COLUMNS,
    Rcov,
    anavinfo_lines,
    read_errtable,
    write_errtable,
    write_rcov,
)
from jaxobs.xr._diagnosis._exporting._matrix import exported_matrix, instruments_of
from jaxobs.xr._diagnosis._exporting._selection import (
    Chosen,
    left_out,
    require_expressible,
)


def to_rcov(
    chosen: Chosen, out: Path, reconditioning: dict | None, total_channels: int | None
) -> tuple[list[str], str]:
    """Write an Rcov file, and return a report and the table for `anavinfo`."""
    if chosen.bins.get("channel") or any(x.get("channel") is None for x in chosen.keys):
        raise ValueError(
            "GSI's Rcov needs groups by `channel` itself, and some have none. For "
            "conventional data, export to errtable."
        )
    require_expressible(chosen, {"channel"}, "GSI's Rcov")
    # GSI drops a passive channel's row wrongly, and gives its error to an active one.
    is_passive = chosen.column("passive") == chosen.column("count")
    is_written = np.isfinite(chosen.variances) & ~is_passive
    if not is_written.any():
        raise ValueError(
            "Every channel with an estimate is passive, and GSI takes none."
        )
    chosen.check(is_written)
    channels = [chosen.keys[k]["channel"] for k in np.flatnonzero(is_written)]
    exported = exported_matrix(chosen, is_written, channels, reconditioning)
    total = total_channels or _total_channels(chosen, is_written)
    platform = chosen.keys[0].get("platform")
    table = anavinfo_lines(str(platform or "instrument").replace(" ", "_"), out.name)
    write_rcov(out, Rcov(np.array(exported.labels), exported.matrix, total))

    report = [f"{len(channels)} of {is_written.size} channels, by {chosen.estimator}"]
    report += exported.report + left_out(chosen, is_written, "passive")
    if chosen.is_scaled[is_written].any():
        report.append(
            "an Rcov holds one variance for each channel, so each is its mean"
        )
    if not platform:
        report.append("put satinfo's name for the word instrument")
    return report, table


def _total_channels(chosen: Chosen, is_written: NDArray) -> int:
    by_platform = json.loads(chosen.groups.attrs.get("total_channels", "{}"))
    totals = [x.attrs.get("total_channels") for x in instruments_of(chosen, is_written)]
    totals.append(by_platform.get(chosen.keys[0].get("platform")))
    if "platform" not in chosen.bins and len(by_platform) == 1:
        totals += by_platform.values()
    if not any(totals):
        raise ValueError(
            "The files did not say how many channels the instrument has in satinfo, "
            "and GSI reads past its arrays if that is too few. Give `total_channels` "
            "(--total-channels)."
        )
    return int(next(filter(None, totals)))


def to_errtable(chosen: Chosen, out: Path, template: Path) -> tuple[list[str], str]:
    """Write a copy of GSI's error table with its errors scaled, and return a report.

    GSI adjusts a table's error before it uses it, and keeps humidity's in other units.
    So the table's errors are multiplied by the groups' factors, and never replaced.
    """
    if chosen.scale is False:
        raise ValueError(
            "GSI adjusts an errtable's errors, so they can only be scaled."
        )
    layers = {"pressure"} if chosen.bins.get("pressure") else set()
    require_expressible(chosen, {"type", "platform", *layers}, "GSI's errtable")
    if "platform" not in chosen.bins:
        raise ValueError("An errtable needs groups by `platform`, GSI's report type.")
    table = read_errtable(template)
    sums, counts = np.zeros_like(table.errors), np.zeros_like(table.errors)
    is_written = np.zeros(len(chosen.keys), bool)
    for group in np.flatnonzero(np.isfinite(chosen.variances)):
        key, count = chosen.keys[group], chosen.column("count")[group]
        if (quantity := chosen.type_of(key)) not in ERRTABLE_COLUMNS:
            continue
        column = ERRTABLE_COLUMNS[str(quantity)]
        rows = table.report_types.astype(str) == str(key["platform"])
        rows &= np.isfinite(table.errors[:, column])
        if layers and key["pressure"] is None:
            continue
        if layers:
            rows &= chosen.bins.holds("pressure", key["pressure"], table.pressures)
        # The two winds share a column, and so do the two kinds of temperature.
        sums[rows, column] += count * chosen.factors[group]
        counts[rows, column] += count
        is_written[group] = rows.any()
    if not is_written.any():
        raise ValueError(
            f"{template}: none of its errors is in a group with an estimate. A group's "
            "`platform` must be one of its report types, and its `type` one of "
            f"{', '.join(ERRTABLE_COLUMNS)}."
        )
    replace(chosen, scale=True).check(is_written)
    errors = table.errors * np.sqrt(sums / np.where(counts > 0, counts, np.nan))
    write_errtable(out, table, errors)
    report = [f"{np.isfinite(errors).sum():,} errors scaled, by {chosen.estimator}"]
    report += left_out(chosen, is_written, "matched no row")
    report.append("Name the file errtable, and set this in the namelist OBSQC")
    return report, "oberrflg=.true.,\n"
