"""A diagnosis as a table for people, and as JSON for programs."""

import json
from typing import Any

import numpy as np
import typer
import xarray

from jaxobs._cli._running import printable
from jaxobs.estimate import Flag
from jaxobs.io._diagnosis import ESTIMATORS, key_at
from jaxobs.xr._diagnosis._notes import words_for

_PLAIN = ("assigned_variance", "background_departure_mean", "analysis_departure_mean")


def print_diagnosis(result: xarray.DataTree, *, as_json: bool) -> None:
    root, notes = result.to_dataset(), result.attrs["warnings"].splitlines()
    for note in notes:
        typer.echo(f"warning: {printable(note)}", err=True)
    groups = [_group(root, index) for index in range(root.sizes["group"])]
    dropped = json.loads(root.attrs["dropped"])
    if as_json:
        summary = {"groups": groups, "dropped": dropped, "warnings": notes}
        typer.echo(json.dumps(summary, allow_nan=False))
        return
    lost = "".join(f", {n:,} {why.replace('_', ' ')}" for why, n in dropped.items())
    typer.echo(f"{int(root['count'].sum()):,} observations used{lost}")
    mean = "removed" if root.attrs["mean_removed"] else "kept"
    typer.echo(
        f"Observation error standard deviations, with 95% intervals; means {mean}\n"
    )
    columns = _columns(groups)
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        cells = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        typer.echo("  ".join(cells).rstrip())
    if "cost_per_observation" in root.attrs:
        cost = root.attrs["cost_per_observation"]
        typer.echo(f"\nThe system's own 2 Jmin / n is {cost:.2f}, and should be 1.")
    if "desroziers_variance" in root:
        typer.echo(
            "\nFrom a wrong R, one Desroziers step falls short of the truth, and so "
            "may its interval.\nAssign the estimate, run again, and repeat."
        )


def _group(root: xarray.Dataset, index: int) -> dict[str, Any]:
    def number(name: str) -> float | None:
        value = root[name].values[index] if name in root else np.nan
        return float(value) if np.isfinite(value) else None

    def interval(name: str, key: str) -> dict[str, Any] | None:
        if (value := number(name if key == "value" else f"{name}_{key}")) is None:
            return None
        flags = Flag(int(root[f"{name}_flags"].values[index]))
        ends = {end: number(f"{name}_{end}") for end in ("low", "high")}
        return {key: value, **ends, "flags": [str(f.name).lower() for f in flags]}

    return (
        {"key": key_at(root, index), "count": int(root["count"].values[index])}
        | {name: number(name) for name in _PLAIN}
        | {name: interval(name, "variance") for name in ESTIMATORS}
        | {"cost_ratio": interval("cost_ratio", "value")}
    )


def _columns(groups: list[dict[str, Any]]) -> list[list[str]]:
    """Each with its heading. Those with nothing in them are left out."""
    names = groups[0]["key"]
    columns = [
        [
            printable(str(x)) if x is not None else ""
            for x in (n, *(g["key"][n] for g in groups))
        ]
        for n in names
    ]
    cells = {
        "count": lambda g: f"{g['count']:,}",
        "mean O-B": lambda g: _short(g["background_departure_mean"], "+"),
        "mean O-A": lambda g: _short(g["analysis_departure_mean"], "+"),
        "assigned": lambda g: _std(g["assigned_variance"]),
        **{
            title: lambda g, n=name: _estimate(g[n])
            for name, title in ESTIMATORS.items()
        },
        "2J/n": lambda g: _ratio(g["cost_ratio"]),
    }
    columns += [[heading, *map(cell, groups)] for heading, cell in cells.items()]
    return [column for column in columns if any(column[1:])]


def _estimate(entry: dict[str, Any] | None) -> str:
    if entry is None:
        return ""
    flags = sum(Flag[name.upper()] for name in entry["flags"])
    parts = [_std(entry["variance"])] if entry["variance"] >= 0 else []
    if entry["low"] is not None and entry["high"] is not None and parts:
        parts.append(f"({_std(max(entry['low'], 0))}-{_std(max(entry['high'], 0))})")
    return " ".join([*parts, ",".join(words_for(flags))]).strip()


def _ratio(entry: dict[str, Any] | None) -> str:
    if entry is None or entry["low"] is None or entry["high"] is None:
        return _short(entry["value"] if entry else None)
    return f"{entry['value']:.2f} ({entry['low']:.2f} to {entry['high']:.2f})"


def _std(variance: float | None) -> str:
    return _short(None if variance is None else variance**0.5)


def _short(value: float | None, sign: str = "") -> str:
    return "" if value is None else f"{float(f'{value:.3g}'):{sign}g}"
