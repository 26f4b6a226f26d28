"""The parameters that a user gives, as numbers or arrays on the map's grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

from jaxobs.covariance import Diva
from jaxobs.mapping._guess import cell_widths
from jaxobs.xr._common import load_field, on_grid
from jaxobs.xr._mapping._layers import Layer
from jaxobs.xr._mapping._problem import Problem


def given_parameters(problem: Problem, layer: Layer) -> dict[str, Any]:
    """Return the user's parameters on a layer's grid, with None for those not given."""
    options, levels = problem.options, problem.seas.levels[layer.levels]

    def on_layer(name: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            depths, values = np.array(sorted(value.items()), float).T
            profile = np.exp(np.interp(levels, depths, np.log(values)))
            return profile[:, None, None] if layer.is_volume else profile[0]
        return None if value is None else on_map_grid(problem, name, value)

    length, across = options.length, len(problem.data.positions)
    lengths = length if isinstance(length, tuple | list) else [length] * across
    if len(lengths) != across:
        raise ValueError(
            f"`length` needs one entry for each of the grid's {across} axes, got "
            f"{len(lengths)}."
        )
    lengths = [*lengths, *[options.vertical_length] * layer.is_volume]
    given = {
        "length": tuple(on_layer("length", x) for x in lengths),
        "variance": on_layer("variance", options.variance),
        "noise": on_layer("noise", 1.0 if options.noise_column else options.noise),
        "offset_variance": on_layer("offset_variance", options.offset_variance),
    }
    if not layer.is_volume:  # This raises an error that names a value in wrong units.
        usual: dict[str, Any] = {
            "length": tuple(cell_widths(layer.grid.frame)),
            "variance": 1.0,
        }
        known = {k: given[k] for k in usual if getattr(options, k) is not None}
        Diva(layer.grid, **usual | known, edge=options.of_norm["edge"])
    return given


def on_map_grid(problem: Problem, name: str, value: Any) -> Any:
    """Return a number as it is, and a field on the map's grid."""
    if not isinstance(value, xarray.DataArray):
        return np.asarray(value, np.float64)
    field = load_field(value, name, ())
    return on_grid(field, problem.domain.grid, tuple(problem.data.positions))
