"""R as one matrix, between an instrument's channels or between types."""

import json
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.covariance import recondition
from jaxobs.estimate import Flag
from jaxobs.io._datasets import GroupKeys
from jaxobs.xr._diagnosis._selection import Chosen


class Exported(NamedTuple):
    """A matrix, what its rows are, and a few lines on how it was made."""

    matrix: NDArray
    axis: str
    labels: list
    key: dict[str, Any]  # What all its rows share.
    total_channels: int | None
    report: list[str]


def exported_matrix(
    tree: xarray.DataTree, chosen: Chosen, to: str, reconditioning: dict | None
) -> Exported:
    """Diagonal if there is no `reconditioning`, or no correlation was estimated."""
    if GroupKeys.of(chosen.groups).get("channel"):
        raise ValueError(
            "These groups are bins of channels. Diagnose by `channel` itself."
        )
    keys = chosen.keys()
    axis, variances = _one_axis(keys, to), chosen.variances()
    known = np.isfinite(variances)
    labels = [key[axis] for key, has in zip(keys, known, strict=True) if has]
    between = _instrument(tree, keys[0]) if axis == "channel" else None
    between = xarray.Dataset() if between is None else between
    matrix, report = (
        np.diag(variances[known]),
        ["diagonal: asked for, or this estimator has no matrix for these data"],
    )
    if reconditioning and f"{chosen.estimator}_covariance" in between:
        matrix, report = _correlated(
            chosen, between, labels, variances[known], reconditioning
        )
    report.insert(0, f"{len(labels)} of {len(keys)} {axis}s, by {chosen.estimator}")
    total = between.attrs.get("total_channels")
    return Exported(matrix, axis, labels, keys[0], total, report)


def _one_axis(keys: list[dict[str, Any]], to: str) -> str:
    """The key whose values are the matrix's rows. The others must not vary."""
    channels = all(key.get("channel") is not None for key in keys)
    axis = "channel" if channels or to == "gsi" else "type"
    if any(key.get(axis) is None for key in keys):
        raise ValueError(f"A {to} matrix needs groups by `{axis}`, and some have none.")
    for name in set(keys[0]) - {axis}:
        if len(values := dict.fromkeys(str(key[name]) for key in keys)) > 1:
            raise ValueError(
                f"One file holds one matrix, and `{name}` varies "
                f"({', '.join(list(values)[:5])}). Choose one with `select`."
            )
    return axis


def _instrument(tree: xarray.DataTree, key: dict[str, Any]) -> xarray.Dataset | None:
    wanted = {name: value for name, value in key.items() if name != "channel"}
    for child in tree.children.values():
        if json.loads(child.attrs.get("key", "null")) == wanted:
            return child.to_dataset(inherit=False)
    return None


def _correlated(
    chosen: Chosen,
    between: xarray.Dataset,
    channels: list,
    variances: NDArray,
    options: dict,
) -> tuple[NDArray, list[str]]:
    """The matrix's correlations with the groups' own variances, reconditioned."""
    own = between.reindex(row=channels, column=channels)
    matrix = own[f"{chosen.estimator}_covariance"].values
    flags = own[f"{chosen.estimator}_flags"].fillna(Flag.TOO_FEW).values.astype(int)
    if not (matrix.diagonal() > 0).all():
        bad = np.array(channels)[~(matrix.diagonal() > 0)].tolist()
        raise ValueError(
            f"The matrix is not positive definite: channels {bad} have no positive "
            "variance in it. Leave them out with `select`, or use `diagonal`."
        )
    if (few := np.argwhere(flags & Flag.TOO_FEW)).size and not chosen.force:
        pair = " and ".join(str(channels[k]) for k in few[0])
        raise ValueError(
            f"Channels {pair} have too few reports together. Use `diagonal`, or "
            "`force`, which takes a pair with none as uncorrelated."
        )
    scale = np.sqrt(variances / matrix.diagonal())
    matrix = np.nan_to_num(matrix) * np.outer(scale, scale)
    if np.isinf(options["condition_number"]):
        return (matrix + matrix.T) / 2, ["symmetrised, and not reconditioned"]
    with jax.enable_x64(True):
        found = jax.device_get(recondition(matrix, **options))
    change = found.std_after / found.std_before
    return found.matrix, [
        f"condition number of the {options['on']}: {found.condition_before:.4g} "
        f"before, {found.condition_after:.4g} after",
        f"standard deviations: {change.min():.3g} to {change.max():.3g} times what "
        "they were",
    ]
