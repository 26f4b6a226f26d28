"""The parameters that a user gives, as numbers or arrays on the map's grid."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.covariance import Diva
from jaxobs.geometry._curved import up_east_north
from jaxobs.io._files import by_count
from jaxobs.io._standard import size_in
from jaxobs.mapping._guess import cell_widths
from jaxobs.xr._common import load_field, on_grid, split_reference
from jaxobs.xr._mapping._layers import Layer
from jaxobs.xr._mapping._problem import Problem

_SECONDS_PER_DAY = 86_400


def load_parameter(name: str, value: Any) -> Any:
    """Return a parameter with any FILE[:VARIABLE] read. A noise may name a column."""
    if isinstance(value, tuple | list):
        return tuple(load_parameter(name, entry) for entry in value)
    if not isinstance(value, str | os.PathLike | xarray.Dataset | xarray.DataTree):
        return value
    may_be_column = name == "noise" and isinstance(value, str)
    if may_be_column and not split_reference(str(value))[0].is_file():
        return value
    return load_field(value, name, (name, f"{name}_field"))


def user_parameters(problem: Problem, layer: Layer) -> dict[str, Any]:
    """Return the user's parameters on a layer's grid, with None for those not given.

    They are keyword arguments of `mapping.fit`. `length` has an entry for each axis.
    """
    options = problem.options
    levels = problem.seas.levels[layer.levels]

    def on_layer(name: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            depths, values = np.array(sorted(value.items()), float).T
            profile = np.exp(np.interp(levels, depths, np.log(values)))
            return profile[:, None, None] if layer.is_volume else profile[0]
        return None if value is None else parameter_on_grid(problem, name, value)

    axis_count = len(problem.data.positions)
    if isinstance(options.length, tuple | list):
        lengths: list[Any] = list(options.length)
    else:
        lengths = [options.length] * axis_count
    if len(lengths) != axis_count:
        raise ValueError(
            f"`length` needs one entry for each of the grid's {axis_count} "
            f"{by_count(axis_count, 'axis', 'axes')}, got {len(lengths)}."
        )
    if layer.is_volume:
        lengths.append(options.vertical_length)
    parameters = {
        "length": tuple(on_layer("length", length) for length in lengths),
        "variance": on_layer("variance", options.variance),
        # A column of noise variances is a factor on this in each row.
        "noise": on_layer("noise", 1.0 if options.noise_column else options.noise),
        "offset_variance": on_layer("offset_variance", options.offset_variance),
        "time_length": options.time_length,
    }
    if not layer.is_volume:
        _check_units(problem, layer, parameters)
    return parameters


def _check_units(problem: Problem, layer: Layer, parameters: dict[str, Any]) -> None:
    """Build a covariance only for its checks, which name a value in wrong units."""
    options = problem.options
    length = parameters["length"]
    if options.length is None:
        length = tuple(cell_widths(layer.grid.frame))
    variance = 1.0 if options.variance is None else parameters["variance"]
    Diva(
        layer.grid, length=length, variance=variance, edge=options.norm_and_edge["edge"]
    )


def parameter_on_grid(problem: Problem, name: str, value: Any) -> Any:
    """Return a number as an array, or a field on the map's grid.

    On the sphere, a field of lengths is converted to kilometres.
    """
    if not isinstance(value, xarray.DataArray):
        return np.asarray(value, np.float64)
    field = load_field(value, name, ())
    grid = problem.domain.grid
    # A model's currents are missing along its own coast, where they are about zero.
    fill = 0 if name == "velocity" else np.nan
    values = on_grid(field, grid, tuple(problem.data.positions), fill)
    units = field.attrs.get("units")
    if (
        name in ("length", "velocity")
        and grid.frame.spherical
        and not size_in("m/s", units)
    ):
        values = values * (size_in("km", units) or 1)
    if name == "velocity" and not np.nan_to_num(values).any() and field.fillna(0).any():
        raise ValueError(f"{field.encoding['source']}: covers none of the map's sea.")
    return values


def advection_lengths(problem: Problem) -> tuple[NDArray, ...] | None:
    """Return the user's `velocity` as lengths along the grid's own axes."""
    velocity = problem.options.velocity
    if velocity is None:
        return None
    lengths = [_velocity_as_length(problem, component) for component in velocity]
    curved = problem.domain.grid.frame.curved
    if not curved or len(lengths) != 2:
        return tuple(lengths)
    eastward, northward = lengths
    _, east, north = up_east_north(*curved)
    flow = eastward[..., None] * east + northward[..., None] * north
    return tuple((curved.directions() * flow).sum(axis=-1))


def _velocity_as_length(problem: Problem, component: Any) -> NDArray:
    """Return how far one component of the `velocity` carries the field."""
    days = problem.options.advection_time
    units = getattr(component, "attrs", {}).get("units")
    metres_per_second = size_in("m/s", units)
    if metres_per_second and days is None:
        raise ValueError(
            "The `velocity` is a speed. Give the days over which it carries the "
            "field, as `advection_time` (--advection-time)."
        )
    factor = 1
    if days is not None:
        metres_per_unit = 1000 if problem.domain.grid.frame.spherical else 1
        factor = _SECONDS_PER_DAY * days * (metres_per_second or 1) / metres_per_unit
    return factor * parameter_on_grid(problem, "velocity", component)
