"""A diagnosis for people: what was used and assumed, and a table of the errors."""

import json
from typing import Any

import numpy as np
import typer
import xarray

from jaxobs._cli._diagnose_json import ESTIMATE_TITLES, summarise_groups
from jaxobs._cli._printing import (
    print_left_out,
    print_paragraph,
    print_table,
    printable,
    rounded,
)
from jaxobs.estimate import Flag
from jaxobs.io._datasets import describe_bases, groups_of, key_names, keys_in
from jaxobs.xr._common import in_order
from jaxobs.xr._diagnosis import words_for

_MOST_BOXES = 40  # A map with more is summed up layer by layer.


def print_summary(result: xarray.DataTree) -> None:
    """Print the errors of each group as standard deviations, and what they rest on."""
    groups = groups_of(result.to_dataset())
    used = int(groups["count"].sum())
    if "triple" in groups.attrs:
        used //= 3  # Each row counts once for each of its three series.
    typer.echo(f"Used {used:,} observations.")
    print_left_out(json.loads(groups.attrs["dropped"]))
    typer.echo(_treatment_of_bias(groups))

    is_large_map = "group" not in result.dims and groups.sizes["group"] > _MOST_BOXES
    typer.echo()
    if is_large_map:
        print_paragraph(
            "These are the standard deviations of the observation errors in the median",
            "box. In brackets is the range of the middle 80% of the boxes.",
        )
        print_table(_rows_for_layers(groups))
    else:
        typer.echo(
            "These are the standard deviations of the observation errors, with 95% "
            "intervals."
        )
        print_table(_rows_for_groups(summarise_groups(groups)))

    if "cost_per_observation" in groups.attrs:
        cost = groups.attrs["cost_per_observation"]
        typer.echo(f"\nThe system's own 2 Jmin / n is {cost:.2f}, and should be 1.")
    for sentence in describe_bases(groups):
        typer.echo()
        print_paragraph(printable(sentence))


def _treatment_of_bias(groups: xarray.Dataset) -> str:
    if "bias_period" in groups.attrs:
        return f"Removed the bias that the model had in {groups.attrs['bias_period']}."
    if groups.attrs["mean_removed"]:
        return "Took each group's mean as a bias, and removed it."
    return "Kept each group's mean, so that a bias counts as error."


def _rows_for_groups(summaries: list[dict[str, Any]]) -> list[list[str]]:
    """Return the headings and a row for each group. Empty columns are left out."""
    cells = [_cells(summary) for summary in summaries]
    rows = [[printable(heading) for heading, _ in cells[0]]]
    rows += [[text for _, text in row] for row in cells]
    filled = [k for k in range(len(rows[0])) if any(row[k] for row in rows[1:])]
    return [[row[k] for k in filled] for row in rows]


def _cells(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the heading and the text of each cell in one group's row."""
    keys = [
        (name, "" if value is None else printable(str(value)))
        for name, value in summary["key"].items()
    ]
    estimates = [
        (title, _estimate_cell(summary.get(name)))
        for name, title in ESTIMATE_TITLES.items()
    ]
    return [
        *keys,
        ("count", f"{summary['count']:,}"),
        ("assigned", _as_std(summary["assigned_variance"])),
        *estimates,
        ("2J/n", _ratio_cell(summary["cost_ratio"])),
        ("calibration", _ratio_cell(summary.get("calibration"))),
        ("mean O-B", _mean_cell(summary["background_departure_mean"])),
        ("mean O-A", _mean_cell(summary["analysis_departure_mean"])),
    ]


def _rows_for_layers(boxes: xarray.Dataset) -> list[list[str]]:
    """Return the headings and a row for each layer: each value of the other keys."""
    names = [name for name in key_names(boxes) if name not in ("lon", "lat")]
    layer_of_box = keys_in(boxes.assign_attrs(by=",".join(names)))
    layers = list(dict.fromkeys(layer_of_box))
    titles = {
        f"{name}_variance": title
        for name, title in ESTIMATE_TITLES.items()
        if f"{name}_variance" in boxes
    }
    rows = [[*names, "boxes", "count", *titles.values()]]
    for index in in_order(layers):
        is_in_layer = np.array([key == layers[index] for key in layer_of_box])
        layer = boxes.isel(group=is_in_layer)
        row = [printable(str(value)) for value in layers[index]]
        row += [f"{layer.sizes['group']:,}", f"{int(layer['count'].sum()):,}"]
        row += [_range_cell(layer[name].dropna("group").values) for name in titles]
        rows.append(row)
    return rows


def _range_cell(variances: np.ndarray) -> str:
    """Return the boxes' median standard deviation, with the 10% and 90% points."""
    if not variances.size:
        return ""
    median, low, high = np.percentile(variances, [50, 10, 90])
    if median < 0:
        return "negative"
    return f"{_as_std(median)} ({_as_std(low)}-{_as_std(high)})"


def _estimate_cell(estimate: dict[str, Any] | None) -> str:
    """Return an estimate as a standard deviation, with its interval and its flags."""
    if estimate is None:
        return ""
    parts = []
    if estimate["variance"] >= 0:
        parts.append(_as_std(estimate["variance"]))
        if estimate["low"] is not None and estimate["high"] is not None:
            parts.append(f"({_as_std(estimate['low'])}-{_as_std(estimate['high'])})")
    flags = sum(Flag[name.upper()] for name in estimate["flags"])
    parts.append(",".join(words_for(flags)))
    return " ".join(parts).strip()


def _ratio_cell(ratio: dict[str, Any] | None) -> str:
    if ratio is None:
        return ""
    if ratio["low"] is None or ratio["high"] is None:
        return rounded(ratio["value"], 3)
    return f"{ratio['value']:.2f} ({ratio['low']:.2f} to {ratio['high']:.2f})"


def _mean_cell(mean: float | None) -> str:
    return "" if mean is None else rounded(mean, 3, sign="+")


def _as_std(variance: float | None) -> str:
    """Return the root of a variance, in which a negative end of an interval is 0."""
    return "" if variance is None else rounded(max(variance, 0) ** 0.5, 3)
