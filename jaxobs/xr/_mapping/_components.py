"""Maps of two components: two variables, or the two velocities of a current.

Their rows are solved as one table. Afterwards each component is split off as a problem
and a result of its own, which are written as those of any map are.
"""

import dataclasses
import re
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._standard import ReadingOptions, find_variable, parsed_units, plain
from jaxobs.xr._common import Observations
from jaxobs.xr._mapping._data import BEARING, COMPONENT, read_map_data
from jaxobs.xr._mapping._description import add_standard_name
from jaxobs.xr._mapping._fitting import LayerFit
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._pipeline import LayerResult, Result
from jaxobs.xr._mapping._problem import Problem

_ANGLE_NAMES = r"bear|head|dir|azim|angle|course|cog"
_NORTHWARD_NAMES = r"north|merid|nsct|^v(o|cur|vel|comp)?($|[^a-z])"
_EASTWARD_NAMES = r"east|zonal|ewct|^u(o|cur|vel|comp)?($|[^a-z])"
# The second variable's parameter is the first's times a ratio, which is named here.
_RATIO_NAMES = {
    "variance": "variance_ratio",
    "noise": "noise_ratio",
    "offset_variance": "offset_ratio",
}
# The variables of a current that differ between its components begin so.
_COMPONENT_PREFIXES = (
    "analysis",
    "background",
    "error_",
    "relative_",
    "predictive_",
    "area_mean",
    "volume_mean",
)


def read_components(
    sources: Any, names: list[str | None], options: MapOptions, reading: ReadingOptions
) -> list[Observations]:
    """Read the one or two columns that hold the values, each as a table of its own."""
    tables = [read_map_data(sources, name, options, reading) for name in names]
    if len(tables) == 2 and tables[0].name == tables[1].name:
        raise ValueError(f"{tables[0].source}: {tables[0].name!r} is named twice.")
    if options.quantity != "vector":
        return [add_standard_name(table) for table in tables]
    if len(tables) == 2:
        _check_velocities(*tables)
    return tables


def _check_velocities(east: Observations, north: Observations) -> None:
    """Raise an error unless two columns can be an eastward and a northward velocity."""
    east_units = str(east.attributes.get("units", ""))
    north_units = str(north.attributes.get("units", ""))
    if re.search(_ANGLE_NAMES, plain(north.name)) or "deg" in north_units:
        raise ValueError(
            f"{east.source}: `vector` takes the eastward and the northward "
            f"velocity, and {north.name!r} looks like a direction. For speeds along "
            "a bearing, as a radar's are, give `var` and `bearing` (--var SPEED "
            "--bearing COLUMN)."
        )
    if re.search(_NORTHWARD_NAMES, plain(east.name)) or re.search(
        _EASTWARD_NAMES, plain(north.name)
    ):
        raise ValueError(
            f"{east.source}: `vector` takes the eastward velocity first, and "
            f"{east.name!r} and {north.name!r} look the other way round."
        )
    are_spelt_apart = east_units and north_units and east_units != north_units
    if are_spelt_apart and parsed_units(east_units) != parsed_units(north_units):
        raise ValueError(
            f"{east.source}: the velocities are in {east_units} and {north_units}."
        )


def join_components(tables: list[Observations], options: MapOptions) -> Observations:
    """Put the components' rows one after another, with their component or bearing."""
    first = tables[0]
    if options.quantity == "scalar":
        return first

    def join(columns: Iterable[Any]) -> NDArray:
        return np.concatenate(list(columns))

    name = first.name
    attributes = dict(first.attributes)
    if options.quantity == "vector":
        name = " and ".join(table.name for table in tables)
        attributes = {key: value for key, value in attributes.items() if key == "units"}
    return dataclasses.replace(
        first,
        name=name,
        attributes=attributes,
        metadata=_join_metadata(tables, options),
        positions={
            axis: join(table.positions[axis] for table in tables)
            for axis in first.positions
        },
        values=join(table.values for table in tables),
        noise=None if first.noise is None else join(table.noise for table in tables),
        given_values=join(table.given_values for table in tables),
        given_status=join(table.given_status for table in tables),
        notes=tuple(dict.fromkeys(note for table in tables for note in table.notes)),
    )


def _join_metadata(tables: list[Observations], options: MapOptions) -> xarray.Dataset:
    """Join the columns that all the tables have, and add one that tells them apart."""
    source = tables[0].source
    common = [
        name
        for name in tables[0].metadata
        if all(name in table.metadata for table in tables)
    ]
    metadata = xarray.Dataset()
    if common:
        metadata = xarray.concat([table.metadata[common] for table in tables], "obs")
    component = np.repeat(range(len(tables)), [table.values.size for table in tables])
    if options.quantity == "pair":
        name = COMPONENT
        column = component
        attributes = {"long_name": "which variable"}
    else:
        name = BEARING
        attributes = {
            "long_name": "direction of the speed, from north",
            "units": "degree",
        }
        if options.bearing is None:
            column = np.where(component == 0, 90.0, 0.0)
        else:
            input_name = find_variable(metadata, options.bearing, source)
            column = _bearings_in_degrees(metadata[input_name], source)
            metadata = metadata.drop_vars(input_name)
    if name in metadata:
        metadata = metadata.rename({name: f"input_{name}"})
    return metadata.assign({name: ("obs", column, attributes)})


def _bearings_in_degrees(column: xarray.DataArray, source: str) -> NDArray:
    """Check the user's bearings, and return them from 0 to 360 degrees."""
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


def split_off_velocity(result: Result, component: int) -> Result:
    """Return the eastward (0) or northward (1) part of a current, with all the rows."""
    layers = [_select_maps_and_targets(layer, component) for layer in result.layers]
    return result._replace(layers=layers)


def split_off_variable(
    problem: Problem, result: Result, component: int, table: Observations
) -> tuple[Problem, Result]:
    """Return the part of one of two variables, which was read as `table`."""
    is_kept = problem.points.component == component
    layers = [
        _select_variable(layer_result, component, is_kept[layer.rows])
        for layer_result, layer in zip(result.layers, problem.layers, strict=True)
    ]
    result = result._replace(
        values=result.values[is_kept], status=result.status[is_kept], layers=layers
    )
    data = dataclasses.replace(
        problem.data,
        name=table.name,
        attributes=table.attributes,
        values=problem.data.values[is_kept],
        positions={
            axis: column[is_kept] for axis, column in problem.data.positions.items()
        },
        metadata=problem.data.metadata.isel(obs=is_kept).drop_vars(COMPONENT),
    )
    points = problem.points.select(is_kept)
    level = problem.level[is_kept]
    return dataclasses.replace(problem, data=data, points=points, level=level), result


def _select_maps_and_targets(layer: LayerResult, component: int) -> LayerResult:
    """Keep one component. The maps alternate, and the targets come in two halves."""
    maps, products = jax.tree.map(
        lambda array: array[component::2], (layer.maps, layer.products)
    )
    return layer._replace(
        maps=maps,
        products=products,
        targets=jax.tree.map(lambda array: _half(array, component), layer.targets),
        target_status=_half(layer.target_status, component),
    )


def _select_variable(
    layer: LayerResult, component: int, is_kept: NDArray
) -> LayerResult:
    """Keep one of two variables, with its own rows, slopes and parameters."""
    slopes = {
        name: _half(getattr(layer.coefficients, name), component)
        for name in ("value", "low", "high")
    }
    return _select_maps_and_targets(layer, component)._replace(
        fit=layer.fit if component == 0 else _fit_of_second_variable(layer.fit),
        coefficients=layer.coefficients._replace(**slopes),
        columns={name: column[is_kept] for name, column in layer.columns.items()},
    )


def _fit_of_second_variable(layer_fit: LayerFit) -> LayerFit:
    """Return a pair's fit, with the second variable's variances as the main ones."""
    parameters = layer_fit.parameters
    estimates = dict(layer_fit.estimates)
    variances = {}
    for name, ratio_name in _RATIO_NAMES.items():
        variances[name] = getattr(parameters, name) * getattr(parameters, ratio_name)
        if name in estimates:
            estimates[name] = estimates[f"second_{name}"]
    # The data's variance is known only for the first variable.
    return layer_fit._replace(
        parameters=parameters._replace(**variances),
        estimates=estimates,
        data_variance=np.inf,
    )


def _half(array: Any, component: int) -> NDArray:
    """Return the first or the second half of the last axis."""
    return np.split(array, 2, axis=-1)[component]


def stack_velocities(east: xarray.Dataset, north: xarray.Dataset) -> xarray.Dataset:
    """Return one dataset, in which what differs has a first axis `component`."""
    stacked = {
        name: xarray.concat([east[name], north[name]], "component")
        for name in map(str, north)
        if name.startswith(_COMPONENT_PREFIXES)
    }
    labels = np.array(["eastward", "northward"], object)
    coordinate = "component", labels, {"long_name": "component"}
    return east.assign(stacked).assign_coords(component=coordinate)
