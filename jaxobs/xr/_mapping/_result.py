"""The root of a map's result, which has its fields, and its group `obs`."""

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.analysis._result import is_known
from jaxobs.geometry import Status
from jaxobs.io._datasets import AXES, departures_dataset, describe
from jaxobs.io._standard import AXIS_ATTRIBUTES
from jaxobs.mapping import Map
from jaxobs.xr._common import Observations
from jaxobs.xr._mapping._domain import Domain
from jaxobs.xr._mapping._pipeline import Result
from jaxobs.xr._mapping._polar import PROJECTION
from jaxobs.xr._mapping._problem import Problem

_ABOVE_USUAL = 1.25
_LONG_NAMES = {
    "analysis": "analysis",
    "background": "background",
    "error_variance": "analysis error variance",
    "error_std": "analysis error standard deviation",
    "background_variance": "background error variance",
    "relative_error_variance": "analysis error variance over background error variance",
    "analysis_masked": "analysis where the data at least halve its error variance",
}


def leading_axes(problem: Problem) -> dict[str, list]:
    """Return the axes that come before the horizontal ones: the keys, and the depth."""
    levels = problem.options.levels
    return problem.map_axes | ({} if levels is None else {"depth": levels.tolist()})


def by_level(problem: Problem, arrays: list[NDArray]) -> NDArray:
    """Join the layers' arrays, each on (map, *grid), along the result's axes."""
    shape = *map(len, leading_axes(problem).values()), *problem.domain.sea.shape
    return np.stack(arrays, axis=1).reshape(shape)


def root_dataset(problem: Problem, result: Result) -> xarray.Dataset:
    axes, sea, units = leading_axes(problem), problem.domain.sea, units_of(problem.data)
    parts = zip(*(layer.maps for layer in result.layers), strict=True)
    maps = Map._make(by_level(problem, list(part)) for part in parts)
    fields = {"analysis": maps.analysis, "background": maps.background}
    if result.error_method != "none":
        error, relative = (
            maps.error_variance,
            maps.error_variance / maps.background_variance,
        )
        is_informed = is_known(relative)
        if not problem.options.is_linear:
            ceilings = [
                _ceiling(layer.maps, layer.fitted.scale) for layer in result.layers
            ]
            is_informed &= is_known(error / by_level(problem, ceilings))
        fields |= {
            "error_variance": error,
            "error_std": np.sqrt(error),
            "background_variance": maps.background_variance,
            "relative_error_variance": relative,
            "analysis_masked": np.where(is_informed, maps.analysis, np.nan),
        }
    dims = (*axes, *sea.dims)
    root = xarray.Dataset(
        {
            name: (dims, x, describe(name, _LONG_NAMES[name], units))
            for name, x in fields.items()
        },
        grid_coordinates(problem),
    )
    for name in {"error_variance", "error_std", "relative_error_variance"} & set(
        fields
    ):
        root[name].attrs["error_method"] = result.error_method
    masks = problem.seas.masks if "depth" in axes else problem.seas.masks[0]
    about = {"standard_name": "sea_binary_mask", "units": "1"}
    root["mask"] = dims[-masks.ndim :], masks.astype(np.int8), about
    counts = np.zeros((problem.map_count, problem.seas.levels.size), int)
    number = map_of_rows(problem)
    is_used = (result.status == Status.USED) & (number >= 0)
    np.add.at(counts, (number[is_used], problem.level[is_used]), 1)
    counts = counts.reshape([len(values) for values in axes.values()])
    root["count"] = tuple(axes), counts, {"long_name": "observations used"}
    for name, values in axes.items():
        values = np.array(values, object if isinstance(values[0], str) else None)
        root.coords[name] = name, values, AXES.get(name, {"long_name": name})
    if result.layers[0].trend is not None:
        root.update(_trends(problem, result))
    if "x" in sea.coords and "lon" in sea.coords:
        for field in root.data_vars.values():
            field.attrs |= {"grid_mapping": "projection"} if "x" in field.dims else {}
        root["projection"] = (), np.int32(0), PROJECTION
    return root


def map_of_rows(problem: Problem) -> NDArray:
    """Return the number of the map that each row is of, or is nearest to, or -1."""
    clock, points = problem.clock, problem.points
    return (
        clock.nearest_map(points.time)
        if clock and clock.is_continuous
        else points.season
    )


def grid_coordinates(problem: Problem) -> dict[str, tuple]:
    domain, names = problem.domain, tuple(problem.data.positions)
    if not domain.grid.frame.curved:
        pairs = zip(names, domain.grid.axes, strict=True)
        return {
            name: (name, axis, _axis_attributes(name, domain)) for name, axis in pairs
        }
    return {
        str(name): (
            x.dims,
            x.values,
            AXIS_ATTRIBUTES[str(name)] if name in names else x.attrs,
        )
        for name, x in domain.sea.coords.items()
    }


def _trends(problem: Problem, result: Result) -> dict[str, tuple]:
    options, sea = problem.options, problem.domain.sea
    dims = (*["depth"] * (options.levels is not None), *sea.dims)
    trends = np.concatenate(
        [np.array(layer.trend)[:2] for layer in result.layers], axis=1
    )
    trends = trends if options.levels is not None else trends[:, 0]
    of_what = "logarithm" if options.log else "field"
    if options.minimum is not None or options.maximum is not None:
        of_what = "field, before its bounds,"
    units = "1" if options.log else units_of(problem.data)
    per_year = units and ("year-1" if units == "1" else f"({units}) year-1")
    title = f"change of the {of_what} in a year"
    return {
        "trend": (dims, trends[0], describe("trend", title, per_year)),
        "trend_error_std": (
            dims,
            np.sqrt(trends[1]),
            describe("trend", "error standard deviation of the trend", per_year),
        ),
    }


def _ceiling(maps: Map, scale: float) -> NDArray:
    """Return the most that the background's variance may count as, for the mask.

    A fitted variance may be far above its usual value, or the data's own `scale`.
    Halving it then leaves the map all but unknown.
    """
    is_informed = is_known(maps.error_variance / maps.background_variance)
    informed = np.ma.masked_array(maps.background_variance, ~is_informed)
    usual = np.ma.median(informed, tuple(range(informed.ndim))[1:][-2:], keepdims=True)
    ceiling = np.minimum(_ABOVE_USUAL * usual.filled(np.inf), scale or np.inf)
    return np.broadcast_to(ceiling, informed.shape)


def obs_dataset(problem: Problem, result: Result) -> xarray.Dataset:
    data, layers = problem.data, result.layers
    values = {"observed": result.values} | {
        name: np.concatenate([layer.rows[name] for layer in layers])
        for name in layers[0].rows
    }
    if not (problem.options.has("tails") or problem.options.has("sites")):
        del values["weight"]
    del values["offset_weight"]
    if not problem.cruises or problem.clock:
        del values["offset"]
    positions = positions_of(data, problem.domain)
    obs = departures_dataset(
        values, result.status, positions, data.metadata, units_of(data)
    )
    keys, season = problem.keys, problem.points.season
    places = np.unravel_index(season.clip(0), keys.shape) if keys.axes else ()
    for (name, labels), place in zip(keys.axes.items(), places, strict=True):
        if name not in obs or (name == "season" and keys.seasons):
            obs = obs.rename({name: f"input_{name}"} if name in obs else {})
            is_text = isinstance(labels[0], str)
            column = np.array(
                [*labels, "" if is_text else np.nan], object if is_text else float
            )
            obs[name] = (
                "obs",
                column[np.where(season < 0, -1, place)],
                {"long_name": name},
            )
    if problem.options.times is not None:
        about = {"long_name": "number of the map that is nearest in time, or -1"}
        obs["nearest_map"] = "obs", map_of_rows(problem).astype(np.int32), about
    return with_free_names(obs, problem, "observation")


def with_free_names(
    dataset: xarray.Dataset, problem: Problem, prefix: str
) -> xarray.Dataset:
    """A group inherits the root's axes, so its columns cannot have their names."""
    axes = *leading_axes(problem), *problem.domain.sea.dims
    axes += ("component",) * (problem.options.quantity == "vector")
    taken = [name for name in axes if name in dataset]
    return dataset.rename({name: f"{prefix}_{name}" for name in taken})


def positions_of(data: Observations, domain: Domain) -> dict[str, xarray.Variable]:
    return {
        name: xarray.Variable("obs", column, _axis_attributes(name, domain))
        for name, column in data.positions.items()
    }


def units_of(data: Observations) -> str | None:
    return str(data.attributes.get("units", "")) or None


def length_units(problem: Problem) -> str | None:
    first_axis = _axis_attributes(next(iter(problem.data.positions)), problem.domain)
    return "km" if problem.domain.grid.frame.spherical else first_axis.get("units")


def _axis_attributes(name: str, domain: Domain) -> dict[str, str]:
    stated = domain.sea[name].attrs
    return ({"units": stated["units"]} if "units" in stated else {}) | AXIS_ATTRIBUTES[
        name
    ]
