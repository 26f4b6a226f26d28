"""A diagnosis as a table for people, and as JSON for programs."""

import json
import textwrap
from typing import Any

import numpy as np
import typer
import xarray

from jaxobs._cli._running import print_columns, printable
from jaxobs.estimate import Flag
from jaxobs.io._datasets import (
    BASES,
    ESTIMATORS,
    FREE_RUN_ONLY,
    describe_bases,
    groups_of,
    key_names,
    keys_in,
)
from jaxobs.xr._common import in_order
from jaxobs.xr._diagnosis import words_for

_PLAIN = ("assigned_variance", "background_departure_mean", "analysis_departure_mean")
_TITLES = ESTIMATORS | {"fu_model": "model, by Fu"}
_MOST_BOXES, _LINE = 40, 100


def print_diagnosis(result: xarray.DataTree, *, as_json: bool) -> None:
    root, notes = groups_of(result.to_dataset()), result.attrs["warnings"].splitlines()
    for note in notes:
        typer.echo(f"warning: {printable(note)}", err=True)
    dropped = json.loads(root.attrs["dropped"])
    if as_json:
        summary = {"groups": _groups(root), "dropped": dropped, "warnings": notes}
        typer.echo(json.dumps(summary, allow_nan=False))
        return
    lost = "".join(f", {n:,} {why.replace('_', ' ')}" for why, n in dropped.items())
    used = int(root["count"].sum()) // (3 if "triple" in root.attrs else 1)
    typer.echo(f"{used:,} observations used{lost}")
    mean = "removed" if root.attrs["mean_removed"] else "kept"
    means = (
        f"bias of {root.attrs['bias_period']} removed"
        if "bias_period" in root.attrs
        else f"means {mean}"
    )
    brief = "group" not in result.dims and root.sizes["group"] > _MOST_BOXES
    shown = "the boxes' median (10%-90%)" if brief else "with 95% intervals"
    typer.echo(f"Observation error standard deviations, {shown}; {means}\n")
    columns = _over_boxes(root) if brief else _columns(_groups(root))
    print_columns(columns)
    if "cost_per_observation" in root.attrs:
        cost = root.attrs["cost_per_observation"]
        typer.echo(f"\nThe system's own 2 Jmin / n is {cost:.2f}, and should be 1.")
    for sentence in describe_bases(root):
        typer.echo(f"\n{textwrap.fill(sentence, _LINE)}")


def _groups(root: xarray.Dataset) -> list[dict[str, Any]]:
    columns = {str(name): x.values for name, x in root.data_vars.items()}
    always = {*ESTIMATORS} - {*FREE_RUN_ONLY, "triple_collocation"}
    if "free_run" in root.attrs:
        always |= {*FREE_RUN_ONLY, "fu_model"}
    names = [name for name in _TITLES if f"{name}_variance" in root or name in always]
    return [
        {"key": dict(zip(key_names(root), key, strict=True))}
        | _group(columns, k, names)
        for k, key in enumerate(keys_in(root))
    ]


def _over_boxes(root: xarray.Dataset) -> list[list[str]]:
    """A row for each value of the other keys, for maps have too many boxes to list."""
    names = [name for name in key_names(root) if name not in ("lon", "lat")]
    layers = keys_in(root.assign_attrs(by=",".join(names)))
    titles = {n: x for n, x in _TITLES.items() if f"{n}_variance" in root}
    distinct = list(dict.fromkeys(layers))
    rows = [[*names, "boxes", "count", *titles.values()]]
    for layer in (distinct[k] for k in in_order(distinct)):
        own = root.isel(group=np.array([each == layer for each in layers]))
        counts = own.sizes["group"], int(own["count"].sum())
        row = [*(printable(str(x)) for x in layer), *(f"{n:,}" for n in counts)]
        row += [_spread_of(own[f"{name}_variance"].dropna("group")) for name in titles]
        rows.append(row)
    return list(map(list, zip(*rows, strict=True)))


def _spread_of(variances: xarray.DataArray) -> str:
    if not variances.size:
        return ""
    ends = np.percentile(variances.values, [50, 10, 90])
    return "negative" if ends[0] < 0 else "{} ({}-{})".format(*map(_std, ends.clip(0)))


def _group(columns: dict[str, Any], index: int, names: list[str]) -> dict[str, Any]:
    def number(name: str) -> float | None:
        value = columns[name][index] if name in columns else np.nan
        return float(value) if np.isfinite(value) else None

    def interval(name: str, key: str) -> dict[str, Any] | None:
        if (value := number(name if key == "value" else f"{name}_{key}")) is None:
            return None
        flags = Flag(int(columns[f"{name}_flags"][index]))
        ends = {end: number(f"{name}_{end}") for end in ("low", "high")}
        return {key: value, **ends, "flags": [str(f.name).lower() for f in flags]}

    return (
        {"count": int(columns["count"][index])}
        | {name: number(name) for name in _PLAIN}
        | {name: interval(name, "variance") for name in names}
        | {"cost_ratio": interval("cost_ratio", "value")}
        | {"recommended_basis": list(BASES)[columns["recommended_basis"][index]]}
        | {"recommended_factor": number("recommended_factor")}
        | {x: interval(x, "value") for x in ("calibration",) if x in columns}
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
        "assigned": lambda g: _std(g["assigned_variance"]),
        **{
            title: lambda g, n=name: _estimate(g.get(n))
            for name, title in _TITLES.items()
        },
        "2J/n": lambda g: _ratio(g["cost_ratio"]),
        "calibration": lambda g: _ratio(g.get("calibration")),
        "mean O-B": lambda g: _short(g["background_departure_mean"], "+"),
        "mean O-A": lambda g: _short(g["analysis_departure_mean"], "+"),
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
