"""A diagnosis as JSON, for programs. The table for people is made from the same."""

import json
from typing import Any

import numpy as np
import typer
import xarray

from jaxobs.estimate import Flag
from jaxobs.io._datasets import (
    BASES,
    ESTIMATORS,
    FREE_RUN_ONLY,
    groups_of,
    key_names,
    keys_in,
)

ESTIMATE_TITLES = ESTIMATORS | {"fu_model": "model, by Fu"}
_PLAIN_NUMBERS = (
    "assigned_variance",
    "background_departure_mean",
    "analysis_departure_mean",
)


def print_json(result: xarray.DataTree) -> None:
    """Print every group's estimates, the counts of rows left out, and the warnings."""
    groups = groups_of(result.to_dataset())
    summary = {
        "groups": summarise_groups(groups),
        "dropped": json.loads(groups.attrs["dropped"]),
        "warnings": result.attrs["warnings"].splitlines(),
    }
    typer.echo(json.dumps(summary, allow_nan=False))


def summarise_groups(groups: xarray.Dataset) -> list[dict[str, Any]]:
    """Return each group's key, count and estimates, as plain Python values."""
    columns = {str(name): column.values for name, column in groups.data_vars.items()}
    # A program can count on these keys, which are null if there is no such estimate.
    expected = set(ESTIMATORS) - {*FREE_RUN_ONLY, "triple_collocation"}
    if "free_run" in groups.attrs:
        expected |= {*FREE_RUN_ONLY, "fu_model"}
    estimators = [
        name
        for name in ESTIMATE_TITLES
        if name in expected or f"{name}_variance" in groups
    ]
    summaries = []
    for index, key in enumerate(keys_in(groups)):
        row = {name: column[index] for name, column in columns.items()}
        named_key = dict(zip(key_names(groups), key, strict=True))
        summaries.append({"key": named_key} | _summarise_row(row, estimators))
    return summaries


def _summarise_row(row: dict[str, Any], estimators: list[str]) -> dict[str, Any]:
    """Return the entries of one group, from its value of each variable."""
    summary: dict[str, Any] = {"count": int(row["count"])}
    for name in _PLAIN_NUMBERS:
        summary[name] = _number(row, name)
    for name in estimators:
        summary[name] = _estimate(row, name, f"{name}_variance", key="variance")
    summary["cost_ratio"] = _estimate(row, "cost_ratio", "cost_ratio", key="value")
    summary["recommended_basis"] = list(BASES)[row["recommended_basis"]]
    summary["recommended_factor"] = _number(row, "recommended_factor")
    if "calibration" in row:
        summary["calibration"] = _estimate(
            row, "calibration", "calibration", key="value"
        )
    return summary


def _estimate(
    row: dict[str, Any], name: str, variable: str, *, key: str
) -> dict[str, Any] | None:
    """Return an estimate's `variable` under `key`, with its interval and its flags."""
    value = _number(row, variable)
    if value is None:
        return None
    return {
        key: value,
        "low": _number(row, f"{name}_low"),
        "high": _number(row, f"{name}_high"),
        "flags": [str(flag.name).lower() for flag in Flag(int(row[f"{name}_flags"]))],
    }


def _number(row: dict[str, Any], name: str) -> float | None:
    value = row.get(name, np.nan)
    return float(value) if np.isfinite(value) else None
