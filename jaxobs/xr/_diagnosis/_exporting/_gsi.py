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
    Selection,
    describe_left_out,
    require_expressible,
)


def to_rcov(
    selection: Selection,
    out: Path,
    reconditioning: dict | None,
    total_channels: int | None,
) -> tuple[list[str], str]:
    """Write an Rcov file, and return a report and the table for `anavinfo`."""
    lacks_channels = any(key.get("channel") is None for key in selection.keys)
    if selection.bins.get("channel") or lacks_channels:
        raise ValueError(
            "GSI's Rcov needs groups by `channel` itself, and some have none. For "
            "conventional data, export to errtable."
        )
    require_expressible(selection, {"channel"}, "GSI's Rcov")
    # GSI drops a passive channel's row wrongly, and gives its error to an active one.
    is_passive = selection.column("passive") == selection.column("count")
    is_written = np.isfinite(selection.variances) & ~is_passive
    if not is_written.any():
        raise ValueError(
            "Every channel with an estimate is passive, and GSI takes none."
        )
    selection.require_sound(is_written)
    channels = [selection.keys[k]["channel"] for k in np.flatnonzero(is_written)]
    exported = exported_matrix(selection, is_written, channels, reconditioning)
    total = total_channels or _total_channels(selection, is_written)
    platform = selection.keys[0].get("platform")
    instrument = str(platform or "instrument").replace(" ", "_")
    anavinfo = anavinfo_lines(instrument, out.name)
    write_rcov(out, Rcov(np.array(exported.labels), exported.matrix, total))

    report = [
        f"{len(channels)} of {is_written.size} channels, by {selection.estimator}"
    ]
    report += exported.report + describe_left_out(selection, is_written, "passive")
    if selection.is_scaled[is_written].any():
        report.append(
            "an Rcov holds one variance for each channel, so each is its mean"
        )
    if not platform:
        report.append("put satinfo's name for the word instrument")
    return report, anavinfo


def _total_channels(selection: Selection, is_written: NDArray) -> int:
    """Return the instrument's number of rows in `satinfo`, as the files gave it."""
    by_platform = json.loads(selection.groups.attrs.get("total_channels", "{}"))
    instruments = instruments_of(selection, is_written)
    totals = [instrument.attrs.get("total_channels") for instrument in instruments]
    totals.append(by_platform.get(selection.keys[0].get("platform")))
    if "platform" not in selection.bins and len(by_platform) == 1:
        totals += by_platform.values()
    totals = [total for total in totals if total]
    if not totals:
        raise ValueError(
            "The files did not say how many channels the instrument has in satinfo, "
            "and GSI reads past its arrays if that is too few. Give `total_channels` "
            "(--total-channels)."
        )
    return int(totals[0])


def to_errtable(
    selection: Selection, out: Path, template: Path
) -> tuple[list[str], str]:
    """Write a copy of GSI's error table with its errors scaled, and return a report.

    GSI adjusts a table's error before it uses it, and keeps humidity's in other units.
    So the table's errors are multiplied by the groups' factors, and never replaced.
    """
    if selection.scale is False:
        raise ValueError(
            "GSI adjusts an errtable's errors, so they can only be scaled."
        )
    has_layers = bool(selection.bins.get("pressure"))
    expressible = {"type", "platform"}
    if has_layers:
        expressible.add("pressure")
    require_expressible(selection, expressible, "GSI's errtable")
    if "platform" not in selection.bins:
        raise ValueError("An errtable needs groups by `platform`, GSI's report type.")
    table = read_errtable(template)
    factor_sums = np.zeros_like(table.errors)
    counts = np.zeros_like(table.errors)
    is_written = np.zeros(len(selection.keys), bool)
    for group in np.flatnonzero(np.isfinite(selection.variances)):
        key = selection.keys[group]
        count = selection.column("count")[group]
        quantity = selection.type_of(key)
        if quantity not in ERRTABLE_COLUMNS or (has_layers and key["pressure"] is None):
            continue
        column = ERRTABLE_COLUMNS[str(quantity)]
        rows = table.report_types.astype(str) == str(key["platform"])
        rows &= np.isfinite(table.errors[:, column])
        if has_layers:
            rows &= selection.bins.holds("pressure", key["pressure"], table.pressures)
        # The two winds share a column, and so do the two kinds of temperature.
        factor_sums[rows, column] += count * selection.factors[group]
        counts[rows, column] += count
        is_written[group] = rows.any()
    if not is_written.any():
        raise ValueError(
            f"{template}: none of its errors is in a group with an estimate. A group's "
            "`platform` must be one of its report types, and its `type` one of "
            f"{', '.join(ERRTABLE_COLUMNS)}."
        )
    replace(selection, scale=True).require_sound(is_written)
    # An error that no group has a factor for is NaN, and stays as it was in the file.
    factors = factor_sums / np.where(counts > 0, counts, np.nan)
    errors = table.errors * np.sqrt(factors)
    write_errtable(out, table, errors)
    report = [f"{np.isfinite(errors).sum():,} errors scaled, by {selection.estimator}"]
    report += describe_left_out(selection, is_written, "matched no row")
    report.append("Name the file errtable, and set this in the namelist OBSQC")
    return report, "oberrflg=.true.,\n"
