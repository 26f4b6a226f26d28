"""R as one matrix, between an instrument's channels or between types."""

import json
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.covariance import recondition
from jaxobs.estimate import Flag
from jaxobs.io._datasets import BASES
from jaxobs.xr._diagnosis._exporting._selection import Chosen


class Exported(NamedTuple):
    """A matrix, the label of each row, and a few lines on how it was made.

    Attributes:
        inflation: What reconditioning multiplied each row's variance by.
    """

    matrix: NDArray
    labels: list
    inflation: NDArray
    report: list[str]


def exported_matrix(
    chosen: Chosen, is_written: NDArray, labels: list, reconditioning: dict | None
) -> Exported:
    """Return the matrix of the written groups, whose rows have those `labels`.

    Groups that share a label, such as a channel's bands, are averaged by their counts.
    It is diagonal if there is no `reconditioning`, or no correlation was estimated.
    """
    row, distinct = pandas.factorize(np.array(labels, object))
    count, distinct = chosen.column("count")[is_written], distinct.tolist()
    variances = np.bincount(row, count * chosen.variances[is_written]) / np.bincount(
        row, count
    )
    correlation = _correlation(chosen, is_written, distinct) if reconditioning else None
    if reconditioning is None or correlation is None:
        report = ["diagonal: asked for, or this estimator has no matrix for these data"]
        return Exported(np.diag(variances), distinct, np.ones_like(variances), report)

    matrix = correlation * np.sqrt(np.outer(variances, variances))
    if np.isinf(reconditioning["condition_number"]):
        report = ["symmetrised, and not reconditioned"]
        return Exported(
            (matrix + matrix.T) / 2, distinct, np.ones_like(variances), report
        )
    with jax.enable_x64(True):
        result = jax.device_get(recondition(matrix, **reconditioning))
    change = result.std_after / result.std_before
    report = [
        f"condition number of the {reconditioning['on']}: "
        f"{result.condition_before:.4g} before, {result.condition_after:.4g} after",
        f"standard deviations: {change.min():.3g} to {change.max():.3g} times what "
        "they were",
    ]
    return Exported(result.matrix, distinct, change**2, report)


def instruments_of(chosen: Chosen, is_written: NDArray) -> list[xarray.Dataset]:
    """Return the result's datasets of matrices that those groups have a part in."""

    def text(key: dict[str, Any]) -> str:
        return json.dumps(
            {k: x for k, x in key.items() if k != "channel"}, sort_keys=True
        )

    wanted = {text(chosen.keys[k]) for k in np.flatnonzero(is_written)}
    return [
        child.to_dataset(inherit=False)
        for child in chosen.tree.children.values()
        if "key" in child.attrs and text(json.loads(child.attrs["key"])) in wanted
    ]


def _matrix_estimator(chosen: Chosen, is_written: NDArray) -> str:
    """Return the estimator whose correlations go with the chosen variances."""
    if chosen.estimator != "recommended":
        return chosen.estimator
    bases = np.array(list(BASES))[chosen.column("recommended_basis")[is_written]]
    has_products = np.isin(bases, ("desroziers", "iterated")).any()
    return "desroziers" if has_products else "hollingsworth_lonnberg"


def _correlation(chosen: Chosen, is_written: NDArray, channels: list) -> NDArray | None:
    """Return the channels' correlations, or None if they were not estimated."""
    name, sums, counts, is_sound = _matrix_estimator(chosen, is_written), 0, 0, False
    for instrument in instruments_of(chosen, is_written):
        if f"{name}_covariance" in instrument:
            entries = instrument.reindex(row=channels, column=channels)
            count = entries[f"{name}_count"].fillna(0).values
            sums += count * entries[f"{name}_covariance"].fillna(0).values
            counts += count
            flags = entries[f"{name}_flags"].fillna(Flag.TOO_FEW).values.astype(int)
            is_sound |= flags & Flag.TOO_FEW == 0
    if not np.any(counts):
        return None
    matrix = sums / np.maximum(counts, 1)
    # A channel with no part in the matrix, such as a passive one, is uncorrelated.
    is_absent = np.diagonal(counts) == 0
    variances = np.where(is_absent, 1, matrix.diagonal())
    if (variances <= 0).any():
        raise ValueError(
            "The matrix is not positive definite: channels "
            f"{np.array(channels)[variances <= 0].tolist()} have no positive "
            "variance in it. Leave them out with `select`, or use `diagonal`."
        )
    too_few = np.argwhere(~(is_sound | is_absent | is_absent[:, None]))
    if too_few.size and not chosen.force:
        pair = " and ".join(str(channels[k]) for k in too_few[0])
        raise ValueError(
            f"Channels {pair} have too few reports together. Use `diagonal`, or "
            "`force`, which takes a pair with none as uncorrelated."
        )
    correlation = matrix / np.sqrt(np.outer(variances, variances))
    np.fill_diagonal(correlation, 1)
    return correlation
