"""A map, summed up for people and for programs."""

import json
from typing import Any

import numpy as np
import typer
import xarray

from jaxobs._cli._running import printable
from jaxobs.geometry._status import count_dropped, describe_dropped

_OUTLIER_SCORE = 4
_NAMES = ("length", "variance", "noise")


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
    if as_json:
        group = {"key": {}, "count": count} | {n: _entry(parameters, n) for n in _NAMES}
        summary = {"groups": [group], "dropped": dropped, "warnings": notes}
        typer.echo(json.dumps(summary, allow_nan=False))
        return

    lost = f", {describe_dropped(obs['status'])}" if dropped else ""
    name, nodes = printable(result.attrs["variable"]), int(result.dataset["mask"].sum())
    typer.echo(f"{name} on {nodes:,} sea nodes: {count:,} observations used{lost}")
    for name in _NAMES:
        for axis in (
            range(parameters.sizes["axis"]) if parameters[name].ndim else [None]
        ):
            label = name if axis is None else f"{name} {'xy'[axis]}"
            own = parameters if axis is None else parameters.isel(axis=axis)
            typer.echo(f"  {label:<10}{_described(own, name)}")
    residual, score = obs["loo_residual"].values, obs["outlier_score"].values
    typer.echo(
        f"Leave-one-out residuals: rms {np.sqrt(np.nanmean(residual**2)):.3g}, "
        f"{np.sqrt(np.nanmean(score**2)):.2f} times the expected; "
        f"{np.sum(np.abs(score) > _OUTLIER_SCORE)} beyond {_OUTLIER_SCORE} standard "
        "deviations"
    )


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
