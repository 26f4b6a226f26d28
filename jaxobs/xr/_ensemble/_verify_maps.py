"""Biases and time-dependent errors in boxes (Leeuwenburgh 2007, Figs 1, 7 and 8)."""

import itertools
from typing import Any

import jax
import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._memory import require_bytes
from jaxobs.io._standard import AXIS_ATTRIBUTES
from jaxobs.xr._common import fu_of_series
from jaxobs.xr._ensemble._verify_scores import Table

# These give the table's column for each axis of a map, on a sphere and on a plane.
_POSITION_COLUMNS = (
    {"lat": "latitude", "lon": "longitude"},
    {"y": "y_position", "x": "x_position"},
)


def box_maps(
    table: Table, sources: list[str], types: list[str], box: Any, layers: Any
) -> xarray.Dataset:
    """Map each source's bias, and Fu's split of its misfit, by type and layer.

    A *cell* is one box, in one layer, for one type. Its data are averaged over each
    cycle, and `estimate.fu` is applied to the series of those means.
    """
    position_columns = _find_position_columns(table)
    if np.shape(box) not in ((), (2,)) or not np.all(np.asarray(box) > 0):
        raise ValueError(f"`box` must be one positive size or two, got {box}.")
    table = table.dropna(subset=list(position_columns.values()))
    layer, layer_names = _assign_layers(table, layers)
    is_in_layer = layer >= 0
    table = table[is_in_layer]
    if table.empty:
        raise ValueError("No observation has a position, and a depth in the `layers`.")

    axes: dict[str, Any] = {"type": types, "layer": layer_names}
    indices = [pandas.Index(types).get_indexer(table["type"]), layer[is_in_layer]]
    widths = np.broadcast_to(box, 2)[::-1]  # The box is (x, y), and a map has y first.
    for (axis, column), width in zip(position_columns.items(), widths, strict=True):
        axes[axis], index = _assign_boxes(axis, table[column].to_numpy(), width)
        indices.append(index)
    shape = tuple(len(labels) for labels in axes.values())
    require_bytes(
        40 * len(sources) * np.prod(shape).item(), "The map", "Use a larger `box`."
    )

    cell = pandas.Series(np.ravel_multi_index(indices, shape), table.index)
    means = table.groupby([cell, "cycle"])[["observed", *sources]].mean()
    series_of_mean, occupied_cells = pandas.factorize(means.index.get_level_values(0))
    time = means.index.get_level_values(1).to_numpy() - table["cycle"].min()

    def on_map(values: Any, fill: float = np.nan) -> NDArray:
        cells = np.full(np.prod(shape), fill)
        cells[occupied_cells] = values
        return cells.reshape(shape)

    fields: dict[str, list] = {}
    for source in sources:
        series = means[["observed", source]].to_numpy().T
        with jax.enable_x64(True):
            split = fu_of_series(series_of_mean, time, series, len(occupied_cells))
        estimates = {
            "bias": split.bias.value,
            "bias_standard_error": split.bias.standard_error,
            "squared_bias": split.squared_bias,
            "observation_variance": split.observation.variance,
            "model_variance": split.model.variance,
            "model_variance_standard_error": split.model.standard_error,
        }
        for name, values in estimates.items():
            fields.setdefault(name, []).append(on_map(values))
    dataset = xarray.Dataset(
        {name: (("source", *axes), np.stack(maps)) for name, maps in fields.items()},
        axes | {"source": sources},
    )
    return dataset.assign(count=(list(axes), on_map(np.bincount(series_of_mean), 0)))


def _find_position_columns(table: Table) -> dict[str, str]:
    for columns in _POSITION_COLUMNS:
        if all(column in table for column in columns.values()):
            return columns
    raise ValueError("Maps need positions: `lon` and `lat`, or `x` and `y`.")


def _assign_boxes(
    axis: str, positions: NDArray, width: float
) -> tuple[xarray.Variable, NDArray]:
    """Return the centres of the boxes along one axis, and each position's box."""
    if axis == "lon":  # Take whichever convention leaves the data in one piece.
        positions = min(positions % 360, (positions + 180) % 360 - 180, key=np.ptp)
    number = np.floor(positions / width).astype(int)
    centres = width * (np.arange(number.min(), number.max() + 1) + 0.5)
    attributes = AXIS_ATTRIBUTES[axis] | {"box_width": float(width)}
    return xarray.Variable(axis, centres, attributes), number - number.min()


def _assign_layers(table: Table, edges: Any) -> tuple[NDArray, list[str]]:
    """Return each row's layer, or -1 if it is in none, and the layers' names."""
    if edges is None:
        return np.zeros(len(table), int), ["all"]
    if "depth" not in table or np.size(edges) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError(
            "`layers` must be ascending edges, and needs a column `depth`."
        )
    number = np.searchsorted(edges, table["depth"].fillna(0), side="right") - 1
    names = [f"{top:g}-{bottom:g}" for top, bottom in itertools.pairwise(edges)]
    return np.where(number < len(names), number, -1), names
