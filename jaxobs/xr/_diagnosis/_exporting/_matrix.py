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
from jaxobs.xr._diagnosis._exporting._selection import Selection


class ExportedMatrix(NamedTuple):
    """A matrix R that is ready to be written.

    Attributes:
        matrix: The covariances.
        labels: The channel or type of each row.
        inflation: What reconditioning multiplied each row's variance by.
        report: A few lines on how the matrix was made.
    """

    matrix: NDArray
    labels: list
    inflation: NDArray
    report: list[str]


def exported_matrix(
    selection: Selection, is_written: NDArray, labels: list, reconditioning: dict | None
) -> ExportedMatrix:
    """Return the matrix of the written groups, which have those `labels` in turn.

    Groups that share a label, such as a channel's bands, are averaged by their counts.
    It is diagonal if there is no `reconditioning`, or no correlation was estimated.
    """
    row, distinct = pandas.factorize(np.array(labels, object))
    row_labels = distinct.tolist()
    count = selection.column("count")[is_written]
    weighted = np.bincount(row, count * selection.variances[is_written])
    variances = weighted / np.bincount(row, count)
    no_inflation = np.ones_like(variances)
    correlation = None
    if reconditioning is not None:
        correlation = _channel_correlations(selection, is_written, row_labels)
    if reconditioning is None or correlation is None:
        report = ["diagonal: asked for, or this estimator has no matrix for these data"]
        return ExportedMatrix(np.diag(variances), row_labels, no_inflation, report)

    matrix = correlation * np.sqrt(np.outer(variances, variances))
    if np.isinf(reconditioning["condition_number"]):
        report = ["symmetrised, and not reconditioned"]
        return ExportedMatrix((matrix + matrix.T) / 2, row_labels, no_inflation, report)
    with jax.enable_x64(True):
        result = jax.device_get(recondition(matrix, **reconditioning))
    change = result.std_after / result.std_before
    report = [
        f"condition number of the {reconditioning['on']}: "
        f"{result.condition_before:.4g} before, {result.condition_after:.4g} after",
        f"standard deviations: {change.min():.3g} to {change.max():.3g} times what "
        "they were",
    ]
    return ExportedMatrix(result.matrix, row_labels, change**2, report)


def instruments_of(selection: Selection, is_written: NDArray) -> list[xarray.Dataset]:
    """Return the result's datasets of matrices that those groups have a part in."""

    def instrument_name(key: dict[str, Any]) -> str:
        others = {name: value for name, value in key.items() if name != "channel"}
        return json.dumps(others, sort_keys=True)

    wanted = {instrument_name(selection.keys[k]) for k in np.flatnonzero(is_written)}
    return [
        child.to_dataset(inherit=False)
        for child in selection.tree.children.values()
        if "key" in child.attrs
        and instrument_name(json.loads(child.attrs["key"])) in wanted
    ]


def _matrix_estimator(selection: Selection, is_written: NDArray) -> str:
    """Return the estimator whose correlations go with the chosen variances."""
    if selection.estimator != "recommended":
        return selection.estimator
    bases = np.array(list(BASES))[selection.column("recommended_basis")[is_written]]
    has_products = np.isin(bases, ("desroziers", "iterated")).any()
    return "desroziers" if has_products else "hollingsworth_lonnberg"


def _channel_correlations(
    selection: Selection, is_written: NDArray, channels: list
) -> NDArray | None:
    """Return the channels' correlations, or None if they were not estimated.

    If the groups have a part in several matrices, those are averaged by their counts.
    """
    name = _matrix_estimator(selection, is_written)
    shape = len(channels), len(channels)
    sums = np.zeros(shape)
    counts = np.zeros(shape)
    has_enough = np.zeros(shape, bool)
    for instrument in instruments_of(selection, is_written):
        if f"{name}_covariance" in instrument:
            entries = instrument.reindex(row=channels, column=channels)
            count = entries[f"{name}_count"].fillna(0).values
            sums += count * entries[f"{name}_covariance"].fillna(0).values
            counts += count
            flags = entries[f"{name}_flags"].fillna(Flag.TOO_FEW).values.astype(int)
            has_enough |= (flags & Flag.TOO_FEW) == 0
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
    too_few = np.argwhere(~(has_enough | is_absent | is_absent[:, None]))
    if too_few.size and not selection.force:
        pair = " and ".join(str(channels[k]) for k in too_few[0])
        raise ValueError(
            f"Channels {pair} have too few reports together. Use `diagonal`, or "
            "`force`, which takes a pair with none as uncorrelated."
        )
    correlation = matrix / np.sqrt(np.outer(variances, variances))
    np.fill_diagonal(correlation, 1)
    return correlation
