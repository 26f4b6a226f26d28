"""A map, summed up for people and for programs."""

import json
from typing import Any

import numpy as np
import typer
import xarray

from jaxobs._cli._running import print_columns, printable
from jaxobs._status import count_dropped, describe_dropped
from jaxobs.io._datasets import as_key

_OUTLIER_SCORE, _MOST_SLOPES = 4, 12
_NAMES = (
    *("length", "vertical_length", "time_length", "variance", "noise"),
    *("offset_variance", "correlation", "divergent_share"),
)
_LABELS = {
    "offset_variance": "offset",
    "time_length": "time",
    "divergent_share": "divergent",
}


def print_summary(result: xarray.DataTree, *, as_json: bool) -> None:
    notes = result.attrs["warnings"].splitlines()
    for note in notes:
        typer.echo(f"warning: {printable(note)}", err=True)
    variables = [result, *filter(None, [result.children.get("second")])]
    if as_json:
        summary, *second = map(_summary, variables)
        summary |= {"second": second[0]} if second else {}
        typer.echo(json.dumps(summary | {"warnings": notes}, allow_nan=False))
        return
    for variable in variables:
        _print_variable(variable)


def _parts(result: xarray.DataTree) -> tuple[xarray.Dataset, ...]:
    groups = (
        result.children[name].to_dataset(inherit=False)
        for name in ("obs", "parameters")
    )
    return result.to_dataset(), *groups


def _summary(result: xarray.DataTree) -> dict[str, Any]:
    root, obs, parameters = _parts(result)
    counts, groups = root["count"], []
    for place in np.ndindex(counts.shape):
        chosen = dict(zip(counts.dims, place, strict=True))
        level = parameters.isel(chosen, missing_dims="ignore")
        key = {name: as_key(root[name].values[k]) for name, k in chosen.items()}
        entries = {name: _entry(level, name) for name in _NAMES if name in parameters}
        groups.append(
            {"key": key, "count": int(counts[place])} | entries | _coefficients(level)
        )
    summary = {"groups": groups, "dropped": count_dropped(obs["status"])}
    if "average" in result.children:
        means = result.children["average"].to_dataset()
        names = "region", *(name for name in map(str, means) if "mean" in name)
        summary["average"] = {name: _listed(means[name].values) for name in names}
    return summary


def _listed(values: np.ndarray) -> Any:
    """Return nested lists, with None for a number that is not finite."""
    is_number = values.dtype.kind == "f"
    return (
        np.where(np.isfinite(values), values, np.array(None)) if is_number else values
    ).tolist()


def _print_variable(result: xarray.DataTree) -> None:
    root, obs, parameters = _parts(result)
    dropped = count_dropped(obs["status"])
    count = obs.sizes["obs"] - sum(dropped.values())
    # A parameter that was given as a field has no one value to print.
    names = [
        x
        for x in _NAMES
        if x in parameters and set(parameters[x].dims) <= {"depth", "axis"}
    ]
    lost = f", {describe_dropped(obs['status'])}" if dropped else ""
    name, nodes = printable(result.attrs["variable"]), int(root["mask"].sum())
    name = (
        f"The logarithm of {name}" if parameters.attrs["transform"] == "log" else name
    )
    typer.echo(f"{name} on {nodes:,} sea nodes: {count:,} observations used{lost}")
    attributes = parameters.attrs
    shared = printable(attributes["offset_by"])
    typer.echo(
        f"Solver: {attributes['solver']}. Error: {attributes['error_method']}. "
        f"Offsets: {shared if shared == 'none' else f'by {shared}'}."
    )
    if "depth" in root.dims:
        _print_levels(root, parameters, names)
    else:
        _print_parameters(parameters, names)
    _print_variation(parameters)
    _print_coefficients(parameters)
    if "at" in result.children:
        status = result.children["at"].to_dataset()["status"]
        lost = f" ({describe_dropped(status)})" if status.any() else ""
        typer.echo(f"The group `at` has the map at {status.size:,} places{lost}.")
    if "average" in result.children:
        _print_averages(result.children["average"].to_dataset())
    _print_residuals("Leave-one-out", obs, "loo_residual", "outlier_score")
    if "fold" in obs:
        title = f"With each {printable(attributes['cross_validate'])} withheld,"
        _print_residuals(title, obs, "withheld_residual", "withheld_score")


def _print_parameters(parameters: xarray.Dataset, names: list[str]) -> None:
    for name in names:
        for axis in (
            range(parameters.sizes["axis"]) if parameters[name].ndim else [None]
        ):
            label = _LABELS.get(name, name) if axis is None else f"{name} {'xy'[axis]}"
            chosen = parameters if axis is None else parameters.isel(axis=axis)
            typer.echo(f"  {label:<9} {_described(chosen, name)}")


def _print_levels(
    root: xarray.Dataset, parameters: xarray.Dataset, names: list[str]
) -> None:
    def cell(chosen: xarray.Dataset, name: str) -> str:
        if "axis" in chosen[name].dims:
            return " by ".join(cell(chosen.isel(axis=k), name) for k in range(2))
        keys = [key for key in (name, f"{name}_low", f"{name}_high") if key in chosen]
        keys = keys[:1] + [key for key in keys[1:] if chosen[key].notnull()]
        value, *ends = (f"{float(f'{chosen[key].item():.3g}'):g}" for key in keys)
        return f"{value} ({'-'.join(ends)})" if ends else value

    rows = [["depth", "count", *(name.replace("_", " ") for name in names)]]
    for k, depth in enumerate(root["depth"].values):
        count, chosen = int(root["count"].isel(depth=k).sum()), parameters.isel(depth=k)
        rows.append(
            [f"{depth:g}", f"{count:,}", *(cell(chosen, name) for name in names)]
        )
    print_columns(list(zip(*rows, strict=True)))


def _print_variation(parameters: xarray.Dataset) -> None:
    """Say how far the fitted fields range, at the level where they range the most."""
    ranges = []
    for name in ("length", "aspect", "variance", "noise"):
        if (field := parameters.get(f"{name}_field")) is not None:
            across = [dim for dim in field.dims if dim != "depth"]
            if (factor := (field.max(across) / field.min(across)).max().item()) > 1.01:
                ranges.append(f"{name} {float(f'{factor:.2g}'):g}")
    if ranges:
        typer.echo(
            "These are typical values. They vary in space by factors of: "
            f"{', '.join(ranges)}."
        )


def _print_coefficients(parameters: xarray.Dataset) -> None:
    if "coefficient" not in parameters:
        return
    parts = [parameters[f"coefficient{end}"] for end in ("", "_low", "_high")]
    keys, lines = [dim for dim in parts[0].dims[:-1] if dim != "depth"], []
    if all((parts[0] == parts[0].isel({key: 0})).all() for key in keys):
        parts = [x.isel(dict.fromkeys(keys, 0)) for x in parts]
    for place in np.ndindex(parts[0].shape):
        value, low, high = (f"{x[place].item():.4g}" for x in parts)
        name = printable(str(parameters["covariate"].values[place[-1]]))
        where = f" in map {', '.join(map(str, place[:-1]))}" * (len(place) > 1)
        lines.append(f"  slope on {name}{where}: {value}, 95% interval {low} to {high}")
    is_few = len(lines) <= _MOST_SLOPES
    typer.echo(
        "\n".join(lines) if is_few else "The slopes are in the group `parameters`."
    )


def _print_averages(averages: xarray.Dataset) -> None:
    name = "volume_mean" if "volume_mean" in averages else "area_mean"
    means, stds = averages[name], averages[f"{name}_error_std"]
    if means.size > _MOST_SLOPES:
        typer.echo("The regions' means are in the group `average`.")
        return
    for place in np.ndindex(means.shape):
        keys = (
            as_key(means[dim].values[k])
            for dim, k in zip(means.dims, place, strict=True)
        )
        title = f"{name.replace('_', ' ')} of {printable(', '.join(map(str, keys)))}"
        mean, std = means[place].item(), stds[place].item()
        typer.echo(f"The {title} is {mean:.6g}, with a standard error of {std:.2g}.")


def _coefficients(level: xarray.Dataset) -> dict[str, Any]:
    if "coefficient" not in level:
        return {}
    names = level["covariate"].values.tolist()
    entries = (
        _entry(level.isel(covariate=k), "coefficient") for k in range(len(names))
    )
    return {"coefficients": dict(zip(names, entries, strict=True))}


def _print_residuals(title: str, obs: xarray.Dataset, *names: str) -> None:
    is_used = obs["status"].values == 0
    residual, score = (obs[name].values[is_used] for name in names)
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
        return _listed(parameters[key].values) if key in parameters else None

    return {
        "value": plain(name),
        "low": plain(f"{name}_low"),
        "high": plain(f"{name}_high"),
    }


def _described(parameters: xarray.Dataset, name: str) -> str:
    def shown(key: str) -> str:
        return f"{float(f'{parameters[key].item():.4g}'):g}"

    units = parameters[name].attrs.get("units", "") if name.endswith("length") else ""
    value = f"{shown(name)} {printable(units)}"
    if name not in parameters.attrs["fitted"].split():
        return f"{value:<14} {'assumed' if name == 'divergent_share' else 'given'}"
    if parameters[f"{name}_low"].isnull().all():
        return f"{value:<14} fitted"
    return f"{value:<14} 95% interval {shown(f'{name}_low')} to {shown(f'{name}_high')}"
