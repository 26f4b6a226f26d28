"""The parameters that a user gives, as numbers or arrays on the map's grid."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.covariance import Diva
from jaxobs.geometry._curved import up_east_north
from jaxobs.io._standard import size_in
from jaxobs.mapping._guess import cell_widths
from jaxobs.xr._common import load_field, on_grid, split_reference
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
        "time_length": options.time_length,
    }
    if not layer.is_volume:  # This raises an error that names a value in wrong units.
        usual: dict[str, Any] = {
            "length": tuple(cell_widths(layer.grid.frame)),
            "variance": 1.0,
        }
        known = {k: given[k] for k in usual if getattr(options, k) is not None}
        Diva(layer.grid, **usual | known, edge=options.of_norm["edge"])
    return given


def loaded(name: str, value: Any) -> Any:
    """Return a parameter with any FILE[:VARIABLE] read. A noise may be a column."""
    if isinstance(value, tuple | list):
        return tuple(loaded(name, part) for part in value)
    if not isinstance(value, str | os.PathLike | xarray.Dataset | xarray.DataTree):
        return value
    if (
        name == "noise"
        and isinstance(value, str)
        and not split_reference(value)[0].is_file()
    ):
        return value
    return load_field(value, name, (name, f"{name}_field"))


def on_map_grid(problem: Problem, name: str, value: Any) -> Any:
    """Return a number as it is, and a field on the map's grid."""
    if not isinstance(value, xarray.DataArray):
        return np.asarray(value, np.float64)
    field, grid = load_field(value, name, ()), problem.domain.grid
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


def advection(problem: Problem) -> tuple[NDArray, ...] | None:
    """Return the advection constraint as lengths along the grid's own axes."""
    options, frame = problem.options, problem.domain.grid.frame
    if options.velocity is None:
        return None
    parts = []
    for given in options.velocity:
        speed = size_in("m/s", getattr(given, "attrs", {}).get("units"))
        if speed and options.advection_time is None:
            raise ValueError(
                "The `velocity` is a speed. Give the days over which it carries the "
                "field, as `advection_time` (--advection-time)."
            )
        seconds = 86_400 * (options.advection_time or 0)
        factor = seconds * (speed or 1) / (1000 if frame.spherical else 1) or 1
        parts.append(factor * on_map_grid(problem, "velocity", given))
    if not frame.curved or len(parts) != 2:
        return tuple(parts)
    east_north = up_east_north(*frame.curved)[1:]
    flow = sum(
        x[..., None] * towards for x, towards in zip(parts, east_north, strict=True)
    )
    return tuple((frame.curved.directions() * flow).sum(axis=-1))
