"""Maps of two components: two variables, or the two velocities of a current.

Their rows are solved as one table. Afterwards each component is split off as a problem
and a result of its own, which are written as those of any map are.
"""

import dataclasses
import re
from typing import Any

import jax
import numpy as np
import xarray

from jaxobs.io._standard import ReadingOptions, find_variable, parsed_units, plain
from jaxobs.xr._common import Observations
from jaxobs.xr._mapping._data import BEARING, COMPONENT, read_map_data
from jaxobs.xr._mapping._description import with_usual_names
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._pipeline import LayerResult, Result
from jaxobs.xr._mapping._problem import Problem

_ANGLES = r"bear|head|dir|azim|angle|course|cog"
_NORTHWARD = r"north|merid|nsct|^v(o|cur|vel|comp)?($|[^a-z])"
_EASTWARD = r"east|zonal|ewct|^u(o|cur|vel|comp)?($|[^a-z])"
_RATIOS = {
    "variance": "variance_ratio",
    "noise": "noise_ratio",
    "offset_variance": "offset_ratio",
}


def read_components(
    sources: Any, names: list[str | None], options: MapOptions, reading: ReadingOptions
) -> list[Observations]:
    parts = [read_map_data(sources, name, options, reading) for name in names]
    if len(parts) == 2 and parts[0].name == parts[1].name:
        raise ValueError(f"{parts[0].source}: {parts[0].name!r} is named twice.")
    if options.quantity != "vector":
        return list(map(with_usual_names, parts))
    units = [str(part.attributes.get("units", "")) for part in parts]
    if parts[1:] and (re.search(_ANGLES, plain(parts[1].name)) or "deg" in units[1]):
        raise ValueError(
            f"{parts[0].source}: `vector` takes the eastward and the northward "
            f"velocity, and {parts[1].name!r} looks like a direction. For speeds along "
            "a bearing, as a radar's are, give `var` and `bearing` (--var SPEED "
            "--bearing COLUMN)."
        )
    if parts[1:] and (
        re.search(_NORTHWARD, plain(parts[0].name))
        or re.search(_EASTWARD, plain(parts[1].name))
    ):
        raise ValueError(
            f"{parts[0].source}: `vector` takes the eastward velocity first, and "
            f"{parts[0].name!r} and {parts[1].name!r} look the other way round."
        )
    if len(set(units) - {""}) > 1 and parsed_units(units[0]) != parsed_units(units[1]):
        raise ValueError(
            f"{parts[0].source}: the velocities are in {' and '.join(units)}."
        )
    return parts


def as_one_table(parts: list[Observations], options: MapOptions) -> Observations:
    """Put the components' rows one after another, with their component or bearing."""
    first = parts[0]
    if options.quantity == "scalar":
        return first
    common = [name for name in first.metadata if all(name in x.metadata for x in parts)]
    metadata = (
        xarray.concat([x.metadata[common] for x in parts], "obs")
        if common
        else xarray.Dataset()
    )
    component = np.repeat(range(len(parts)), [x.values.size for x in parts])
    name, column, about = COMPONENT, component, {"long_name": "which variable"}
    if options.quantity == "vector":
        name, column = BEARING, 90.0 - 90 * component
        about = {"long_name": "direction of the speed, from north", "units": "degree"}
    if options.bearing is not None:
        given = find_variable(metadata, options.bearing, first.source)
        column, metadata = (
            _bearings(metadata[given], first.source),
            metadata.drop_vars(given),
        )
    metadata = metadata.rename({name: f"input_{name}"} if name in metadata else {})

    def joined(*columns: Any) -> Any:
        return np.concatenate(columns)

    columns = ("values", "noise", "given_values", "given_status")
    is_vector = options.quantity == "vector"
    return dataclasses.replace(
        first,
        name=" and ".join(x.name for x in parts) if is_vector else first.name,
        attributes={
            k: x for k, x in first.attributes.items() if k == "units" or not is_vector
        },
        metadata=metadata.assign({name: ("obs", column, about)}),
        notes=tuple(dict.fromkeys(note for x in parts for note in x.notes)),
        **{
            column: jax.tree.map(joined, *(getattr(x, column) for x in parts))
            for column in columns
        },
        positions={
            k: joined(*(x.positions[k] for x in parts)) for k in first.positions
        },
    )


def _bearings(column: xarray.DataArray, source: str) -> Any:
    if column.dtype.kind not in "fiu" or column.isnull().all():
        raise ValueError(f"{source}: the `bearing` {column.name!r} must hold degrees.")
    is_radians = str(column.attrs.get("units", "")).lower().startswith("rad")
    degrees = np.degrees(column.values) if is_radians else column.values.astype(float)
    if np.nanmax(np.abs(degrees)) > 360:
        raise ValueError(
            f"{source}: the `bearing` {column.name!r} reaches "
            f"{np.nanmax(np.abs(degrees)):g} degrees. If that is a fill value, give it "
            "as `missing` (--missing)."
        )
    if not is_radians and np.ptp(degrees[np.isfinite(degrees)]) < 2 * np.pi + 1e-3:
        raise ValueError(
            f"{source}: the `bearing` {column.name!r} spans under 7 degrees, which "
            "shows only one component. If it is in radians, give `units` (--units "
            f"{column.name}=rad)."
        )
    return degrees % 360


def of_component(
    problem: Problem, result: Result, number: int, given: Observations
) -> tuple[Problem, Result]:
    """Return one component's part. A current keeps all its rows, a variable its own."""
    is_pair = problem.options.quantity == "pair"
    is_kept = (problem.points.component == number) | (not is_pair)
    layers = [
        _of_layer(part, number, is_kept[layer.rows], is_pair)
        for part, layer in zip(result.layers, problem.layers, strict=True)
    ]
    result = result._replace(
        values=result.values[is_kept], status=result.status[is_kept], layers=layers
    )
    if not is_pair:
        return problem, result
    data = dataclasses.replace(
        problem.data,
        name=given.name,
        attributes=given.attributes,
        values=problem.data.values[is_kept],
        positions={name: x[is_kept] for name, x in problem.data.positions.items()},
        metadata=problem.data.metadata.isel(obs=is_kept).drop_vars(COMPONENT),
    )
    points, level = problem.points.only(is_kept), problem.level[is_kept]
    return dataclasses.replace(problem, data=data, points=points, level=level), result


def _of_layer(
    layer: LayerResult, number: int, is_kept: Any, is_pair: bool
) -> LayerResult:
    def half(values: Any) -> Any:
        return np.split(values, 2, axis=-1)[number]

    maps, products = jax.tree.map(lambda x: x[number::2], (layer.maps, layer.products))
    targets, status = jax.tree.map(half, (layer.targets, layer.target_status))
    layer = layer._replace(
        maps=maps,
        products=products,
        rows={name: x[is_kept] for name, x in layer.rows.items()},
        targets=targets,
        target_status=status,
    )
    if not is_pair:
        return layer
    slopes = {x: half(getattr(layer.coefficients, x)) for x in ("value", "low", "high")}
    fitted = layer.fitted
    if number:
        parameters, estimates = fitted.parameters, fitted.estimates
        scaled = {
            k: getattr(parameters, k) * getattr(parameters, x)
            for k, x in _RATIOS.items()
        }
        second = {k: estimates[f"second_{k}"] for k in _RATIOS if k in estimates}
        fitted = fitted._replace(
            parameters=parameters._replace(**scaled),
            estimates=estimates | second,
            scale=np.inf,
        )
    return layer._replace(
        fitted=fitted, coefficients=layer.coefficients._replace(**slopes)
    )


def along_component(
    east: xarray.Dataset, north: xarray.Dataset, names: list[str]
) -> xarray.Dataset:
    """Return one dataset in which some variables have a first axis `component`."""
    both = {
        name: xarray.concat([east[name], north[name]], "component") for name in names
    }
    labels = (
        "component",
        np.array(["eastward", "northward"], object),
        {"long_name": "component"},
    )
    return east.assign(both).assign_coords(component=labels)
