"""Biases and time-dependent errors in boxes (Leeuwenburgh 2007, Figs 1, 7 and 8)."""

import itertools
from typing import Any

import jax
import numpy as np
import pandas
import xarray

from jaxobs._memory import require_bytes
from jaxobs.io._standard import AXIS_ATTRIBUTES
from jaxobs.xr._common import fu_of_series

Table = Any  # A data frame, whose indexing type checkers cannot follow.

_POSITIONS = (
    {"lat": "latitude", "lon": "longitude"},
    {"y": "y_position", "x": "x_position"},
)


def maps(
    table: Table, sources: list[str], types: list[str], box: Any, layers: Any
) -> xarray.Dataset:
    """From each box's series of means over a cycle."""
    columns = next((x for x in _POSITIONS if set(x.values()) <= set(table)), None)
    if columns is None:
        raise ValueError("Maps need positions: `lon` and `lat`, or `x` and `y`.")
    if np.shape(box) not in ((), (2,)) or not np.all(np.asarray(box) > 0):
        raise ValueError(f"`box` must be one positive size or two, got {box}.")
    table = table.dropna(subset=list(columns.values()))
    layer, labels = _layers(table, layers)
    table, layer = table[layer >= 0], layer[layer >= 0]
    if table.empty:
        raise ValueError("No observation has a position, and a depth in the `layers`.")
    axes: dict[str, Any] = {"type": types, "layer": labels}
    index = [pandas.Index(types).get_indexer(table["type"]), layer]
    for (axis, name), width in zip(
        columns.items(), np.broadcast_to(box, 2)[::-1], strict=True
    ):
        values = table[name].to_numpy()
        if axis == "lon":  # In whichever convention leaves the data in one piece.
            values = min(values % 360, (values + 180) % 360 - 180, key=np.ptp)
        number = np.floor(values / width).astype(int)
        centres = width * (np.arange(number.min(), number.max() + 1) + 0.5)
        attributes = AXIS_ATTRIBUTES[axis] | {"box_width": float(width)}
        axes[axis] = xarray.Variable(axis, centres, attributes)
        index.append(number - number.min())
    shape = tuple(len(labels) for labels in axes.values())
    require_bytes(
        40 * len(sources) * np.prod(shape).item(), "The map", "Use a larger `box`."
    )
    place = pandas.Series(np.ravel_multi_index(index, shape), table.index)
    means = table.groupby([place, "cycle"])[["observed", *sources]].mean()
    box_of, boxes = pandas.factorize(means.index.get_level_values(0))
    time = means.index.get_level_values(1).to_numpy() - table["cycle"].min()

    def gridded(values: Any, fill: float = np.nan) -> np.ndarray:
        whole = np.full(np.prod(shape), fill)
        whole[boxes] = values
        return whole.reshape(shape)

    fields: dict[str, list] = {}
    for source in sources:
        series = means[["observed", source]].to_numpy().T
        with jax.enable_x64(True):
            split = fu_of_series(box_of, time, series, len(boxes))
        found = {
            "bias": split.bias.value,
            "bias_standard_error": split.bias.standard_error,
            "squared_bias": split.squared_bias,
            "observation_variance": split.observation.variance,
            "model_variance": split.model.variance,
            "model_variance_standard_error": split.model.standard_error,
        }
        for name, values in found.items():
            fields.setdefault(name, []).append(gridded(values))
    dataset = xarray.Dataset(
        {name: (("source", *axes), np.stack(each)) for name, each in fields.items()},
        axes | {"source": sources},
    )
    return dataset.assign(count=(list(axes), gridded(np.bincount(box_of), 0)))


def _layers(table: Table, edges: Any) -> tuple[np.ndarray, list[str]]:
    """Each row's layer, or -1 if it is in none; and the layers' names."""
    if edges is None:
        return np.zeros(len(table), int), ["all"]
    if "depth" not in table or np.size(edges) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError(
            "`layers` must be ascending edges, and needs a column `depth`."
        )
    number = np.searchsorted(edges, table["depth"].fillna(0), side="right") - 1
    labels = [f"{top:g}-{bottom:g}" for top, bottom in itertools.pairwise(edges)]
    return np.where(number < len(labels), number, -1), labels
