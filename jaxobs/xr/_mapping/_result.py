"""The root of a map's result, which has its fields, and its group `obs`."""

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.analysis._result import is_known
from jaxobs.geometry import Status
from jaxobs.io._datasets import AXES, departures_dataset, describe
from jaxobs.io._standard import AXIS_ATTRIBUTES
from jaxobs.xr._common import Observations
from jaxobs.xr._mapping._domain import Domain
from jaxobs.xr._mapping._pipeline import LayerResult, Result
from jaxobs.xr._mapping._polar import PROJECTION
from jaxobs.xr._mapping._problem import Problem

# For the mask, a background variance counts as at most this times its usual value.
_MOST_OVER_USUAL = 1.25
_LONG_NAMES = {
    "analysis": "analysis",
    "background": "background",
    "error_variance": "analysis error variance",
    "error_std": "analysis error standard deviation",
    "background_variance": "background error variance",
    "relative_error_variance": "analysis error variance over background error variance",
    "analysis_masked": "analysis where the data at least halve its error variance",
}


def root_dataset(problem: Problem, result: Result) -> xarray.Dataset:
    """Return the fields, the sea mask, and the count of rows behind each map."""
    axes = leading_axes(problem)
    sea = problem.domain.sea
    dims = (*axes, *sea.dims)
    units = units_of(problem.data)
    fields = {
        name: (dims, field, describe(name, _LONG_NAMES[name], units))
        for name, field in _fields(problem, result).items()
    }
    root = xarray.Dataset(fields, grid_coordinates(problem))
    for name in ("error_variance", "error_std", "relative_error_variance"):
        if name in root:
            root[name].attrs["error_method"] = result.error_method

    masks = problem.seas.masks if "depth" in axes else problem.seas.masks[0]
    attributes = {"standard_name": "sea_binary_mask", "units": "1"}
    root["mask"] = dims[-masks.ndim :], masks.astype(np.int8), attributes
    counts = _count_rows(problem, result).reshape(_shape_of(axes))
    root["count"] = tuple(axes), counts, {"long_name": "observations used"}
    for name, labels in axes.items():
        values = np.array(labels, object if isinstance(labels[0], str) else None)
        root.coords[name] = name, values, AXES.get(name, {"long_name": name})
    if result.layers[0].trend is not None:
        root.update(_trend_variables(problem, result))

    is_polar = "x" in sea.coords and "lon" in sea.coords
    if is_polar:
        for field in root.data_vars.values():
            if "x" in field.dims:
                field.attrs["grid_mapping"] = "projection"
        root["projection"] = (), np.int32(0), PROJECTION
    return root


def obs_dataset(problem: Problem, result: Result) -> xarray.Dataset:
    """Return the departures dataset, with the map's view of each row."""
    options = problem.options
    data = problem.data
    columns = {"observed": result.values}
    columns |= {name: result.column(name) for name in result.layers[0].columns}
    if not (options.has("tails") or options.has("sites")):
        del columns["weight"]
    del columns["offset_weight"]
    if not problem.cruise_count or problem.clock:
        del columns["offset"]
    positions = position_variables(data, problem.domain)
    obs = departures_dataset(
        columns, result.status, positions, data.metadata, units_of(data)
    )
    obs = _add_key_columns(obs, problem)
    if options.times is not None:
        attributes = {"long_name": "number of the map that is nearest in time, or -1"}
        obs["nearest_map"] = "obs", _map_of_row(problem).astype(np.int32), attributes
    return rename_clashes_with_axes(obs, problem, "observation")


def leading_axes(problem: Problem) -> dict[str, list]:
    """Return the axes that come before the horizontal ones: the keys, and the depth."""
    levels = problem.options.levels
    if levels is None:
        return problem.map_axes
    return problem.map_axes | {"depth": levels.tolist()}


def stack_layers(problem: Problem, arrays: list) -> NDArray:
    """Join the layers' arrays, each on (map, *grid), along the result's axes."""
    shape = *_shape_of(leading_axes(problem)), *problem.domain.sea.shape
    return np.stack(arrays, axis=1).reshape(shape)


def grid_coordinates(problem: Problem) -> dict[str, tuple]:
    """Return the horizontal coordinates of the result's fields."""
    domain = problem.domain
    position_names = tuple(problem.data.positions)
    if not domain.grid.frame.curved:
        return {
            name: (name, axis, _axis_attributes(name, domain))
            for name, axis in zip(position_names, domain.grid.axes, strict=True)
        }
    coordinates = {}
    for key, array in domain.sea.coords.items():
        name = str(key)
        attributes = AXIS_ATTRIBUTES[name] if name in position_names else array.attrs
        coordinates[name] = array.dims, array.values, attributes
    return coordinates


def rename_clashes_with_axes(
    dataset: xarray.Dataset, problem: Problem, prefix: str
) -> xarray.Dataset:
    """Prefix the columns that are named as the root's axes, which a group inherits."""
    axes = [*leading_axes(problem), *problem.domain.sea.dims]
    if problem.options.quantity == "vector":
        axes.append("component")
    return dataset.rename(
        {name: f"{prefix}_{name}" for name in axes if name in dataset}
    )


def position_variables(
    data: Observations, domain: Domain
) -> dict[str, xarray.Variable]:
    """Return some rows' positions, with the attributes of the grid's axes."""
    return {
        name: xarray.Variable("obs", column, _axis_attributes(name, domain))
        for name, column in data.positions.items()
    }


def units_of(data: Observations) -> str | None:
    """Return the variable's units, if they are known."""
    return str(data.attributes.get("units", "")) or None


def length_units(problem: Problem) -> str | None:
    """Return the units of horizontal lengths, if they are known."""
    if problem.domain.grid.frame.spherical:
        return "km"
    first_axis = next(iter(problem.data.positions))
    return _axis_attributes(first_axis, problem.domain).get("units")


def _shape_of(axes: dict[str, list]) -> list[int]:
    return [len(labels) for labels in axes.values()]


def _fields(problem: Problem, result: Result) -> dict[str, NDArray]:
    """Return the analysis, the background and any error fields, by name."""

    def stack(name: str) -> NDArray:
        return stack_layers(
            problem, [getattr(layer.maps, name) for layer in result.layers]
        )

    analysis = stack("analysis")
    fields = {"analysis": analysis, "background": stack("background")}
    if result.error_method == "none":
        return fields
    error_variance = stack("error_variance")
    background_variance = stack("background_variance")
    relative_variance = error_variance / background_variance
    is_informed = is_known(relative_variance)
    if not problem.options.is_linear:
        ceilings = [_variance_ceiling(layer) for layer in result.layers]
        is_informed &= is_known(error_variance / stack_layers(problem, ceilings))
    return fields | {
        "error_variance": error_variance,
        "error_std": np.sqrt(error_variance),
        "background_variance": background_variance,
        "relative_error_variance": relative_variance,
        "analysis_masked": np.where(is_informed, analysis, np.nan),
    }


def _variance_ceiling(layer: LayerResult) -> NDArray:
    """Return the most that the background's variance may count as, for the mask.

    A fitted variance may be far above its usual value, or the data's own. Halving it
    then leaves the map all but unknown.
    """
    maps = layer.maps
    is_informed = is_known(maps.error_variance / maps.background_variance)
    informed = np.ma.masked_array(maps.background_variance, ~is_informed)
    grid_axes = tuple(range(1, informed.ndim))
    usual = np.ma.median(informed, axis=grid_axes[-2:], keepdims=True).filled(np.inf)
    ceiling = np.minimum(_MOST_OVER_USUAL * usual, layer.fit.data_variance or np.inf)
    return np.broadcast_to(ceiling, informed.shape)


def _count_rows(problem: Problem, result: Result) -> NDArray:
    """Return how many rows were used, on (map, level)."""
    counts = np.zeros((problem.map_count, problem.seas.levels.size), int)
    map_of_row = _map_of_row(problem)
    is_counted = (result.status == Status.USED) & (map_of_row >= 0)
    np.add.at(counts, (map_of_row[is_counted], problem.level[is_counted]), 1)
    return counts


def _map_of_row(problem: Problem) -> NDArray:
    """Return the number of the map that each row is of, or is nearest to, or -1."""
    if problem.clock and problem.clock.is_continuous:
        return problem.clock.nearest_map(problem.points.time)
    return problem.points.season


def _trend_variables(problem: Problem, result: Result) -> dict[str, tuple]:
    """Return the change in a year, and its standard error."""
    options = problem.options
    trends = [layer.trend for layer in result.layers if layer.trend is not None]
    change = np.concatenate([trend.analysis for trend in trends])
    std = np.sqrt(np.concatenate([trend.error_variance for trend in trends]))
    dims = problem.domain.sea.dims
    if options.levels is None:
        change, std = change[0], std[0]
    else:
        dims = ("depth", *dims)

    if options.bounds:
        subject = "field, before its bounds,"
    else:
        subject = "logarithm" if options.log else "field"
    units = "1" if options.log else units_of(problem.data)
    if units is not None:
        units = "year-1" if units == "1" else f"({units}) year-1"
    change_name = f"change of the {subject} in a year"
    std_name = "error standard deviation of the trend"
    return {
        "trend": (dims, change, describe("trend", change_name, units)),
        "trend_error_std": (dims, std, describe("trend", std_name, units)),
    }


def _add_key_columns(obs: xarray.Dataset, problem: Problem) -> xarray.Dataset:
    """Add each row's value of the keys that were derived, such as its season."""
    keys = problem.keys
    if not keys.axes:
        return obs
    season = problem.points.season
    indices = np.unravel_index(season.clip(0), keys.shape)
    for (name, labels), index in zip(keys.axes.items(), indices, strict=True):
        if name in obs:
            if not (name == "season" and keys.seasons):
                continue
            obs = obs.rename({name: f"input_{name}"})
        if isinstance(labels[0], str):
            column = np.array(labels, object)[index]
            column[season < 0] = ""
        else:
            column = np.array(labels, float)[index]
            column[season < 0] = np.nan
        obs[name] = "obs", column, {"long_name": name}
    return obs


def _axis_attributes(name: str, domain: Domain) -> dict[str, str]:
    """Return an axis's usual attributes, with the grid's units if they have none."""
    stated = domain.sea[name].attrs
    units = {"units": stated["units"]} if "units" in stated else {}
    return units | AXIS_ATTRIBUTES[name]
