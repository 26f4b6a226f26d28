"""A map, summed up for people and for programs."""

import json
from typing import Any

import numpy as np
import typer
import xarray

from jaxobs._cli._running import print_columns, printable
from jaxobs._status import count_dropped, describe_dropped
from jaxobs.io._datasets import as_key

_OUTLIER_SCORE = 4
_NAMES = ("length", "vertical_length", "variance", "noise", "offset_variance")


def print_summary(result: xarray.DataTree, *, as_json: bool) -> None:
    notes = result.attrs["warnings"].splitlines()
    for note in notes:
        typer.echo(f"warning: {printable(note)}", err=True)
    obs, parameters = (
        result.children[name].to_dataset(inherit=False)
        for name in ("obs", "parameters")
    )
    dropped = count_dropped(obs["status"])
    count = obs.sizes["obs"] - sum(dropped.values())
    root = result.to_dataset()
    names = [name for name in _NAMES if name in parameters]
    counts = root["count"] if "count" in root else xarray.DataArray(count)
    if as_json:
        groups = []
        for place in np.ndindex(counts.shape):
            own = dict(zip(counts.dims, place, strict=True))
            level = parameters.isel(own, missing_dims="ignore")
            key = {name: as_key(root[name].values[k]) for name, k in own.items()}
            entries = {name: _entry(level, name) for name in names}
            groups.append({"key": key, "count": int(counts[place])} | entries)
        summary = {"groups": groups, "dropped": dropped, "warnings": notes}
        typer.echo(json.dumps(summary, allow_nan=False))
        return

    lost = f", {describe_dropped(obs['status'])}" if dropped else ""
    name, nodes = printable(result.attrs["variable"]), int(root["mask"].sum())
    name = (
        f"The logarithm of {name}" if parameters.attrs["transform"] == "log" else name
    )
    typer.echo(f"{name} on {nodes:,} sea nodes: {count:,} observations used{lost}")
    if "solver" in (attributes := parameters.attrs):
        shared = printable(attributes["offset_by"])
        typer.echo(
            f"Solver: {attributes['solver']}. Error: {attributes['error_method']}. "
            f"Offsets: {shared if shared == 'none' else f'by {shared}'}."
        )
    if "depth" in root.dims:
        _print_levels(root, parameters, names)
    else:
        _print_parameters(parameters, names)
    _print_residuals("Leave-one-out", obs, "loo_residual", "outlier_score")
    if "fold" in obs:
        title = f"With each {printable(attributes['cross_validate'])} withheld,"
        _print_residuals(title, obs, "withheld_residual", "withheld_score")


def _print_parameters(parameters: xarray.Dataset, names: list[str]) -> None:
    for name in names:
        for axis in (
            range(parameters.sizes["axis"]) if parameters[name].ndim else [None]
        ):
            label = (
                name.removesuffix("_variance")
                if axis is None
                else f"{name} {'xy'[axis]}"
            )
            own = parameters if axis is None else parameters.isel(axis=axis)
            typer.echo(f"  {label:<10}{_described(own, name)}")


def _print_levels(
    root: xarray.Dataset, parameters: xarray.Dataset, names: list[str]
) -> None:
    def cell(own: xarray.Dataset, name: str) -> str:
        keys = [key for key in (name, f"{name}_low", f"{name}_high") if key in own]
        value, *ends = (f"{float(f'{own[key].item():.3g}'):g}" for key in keys)
        return f"{value} ({'-'.join(ends)})" if ends else value

    rows = [["depth", "count", *(name.replace("_", " ") for name in names)]]
    for k, depth in enumerate(root["depth"].values):
        count, own = int(root["count"].isel(depth=k).sum()), parameters.isel(depth=k)
        rows.append([f"{depth:g}", f"{count:,}", *(cell(own, name) for name in names)])
    print_columns(list(zip(*rows, strict=True)))


def _print_residuals(title: str, obs: xarray.Dataset, *names: str) -> None:
    residual, score = (obs[name].values for name in names)
    if np.isfinite(residual).any():
        text = f"{title} residuals: rms {np.sqrt(np.nanmean(residual**2)):.3g}"
        if np.isfinite(score).any():
            text += (
                f", {np.sqrt(np.nanmean(score**2)):.2f} times the expected; "
                f"{np.sum(np.abs(score) > _OUTLIER_SCORE)} beyond {_OUTLIER_SCORE} "
                "standard deviations"
            )
        typer.echo(text)


def _entry(parameters: xarray.Dataset, name: str) -> dict[str, Any]:
    def plain(key: str) -> Any:
        values = parameters[key].values if key in parameters else np.array(np.nan)
        return np.where(np.isfinite(values), values, np.array(None)).tolist()

    return {
        "value": plain(name),
        "low": plain(f"{name}_low"),
        "high": plain(f"{name}_high"),
    }


def _described(parameters: xarray.Dataset, name: str) -> str:
    def shown(key: str) -> str:
        return f"{float(f'{parameters[key].item():.4g}'):g}"

    units = parameters[name].attrs.get("units", "") if name == "length" else ""
    value = f"{shown(name)} {printable(units)}"
    if name not in parameters.attrs["fitted"].split():
        return f"{value:<14} given"
    if parameters[f"{name}_low"].isnull().all():
        return f"{value:<14} fitted"
    return f"{value:<14} 95% interval {shown(f'{name}_low')} to {shown(f'{name}_high')}"
