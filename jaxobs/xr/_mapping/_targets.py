"""The targets, at which a user wants the map, and the group `at` that answers them."""

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.io._datasets import departures_dataset, describe
from jaxobs.io._standard import ReadingOptions, listed
from jaxobs.mapping import predictive_quantiles
from jaxobs.xr._common import Observations, Report, load_places
from jaxobs.xr._mapping._data import unneeded_columns
from jaxobs.xr._mapping._layers import Points, is_near_levels
from jaxobs.xr._mapping._pipeline import LayerResult, Result
from jaxobs.xr._mapping._problem import Problem, add_cycle_columns, make_points
from jaxobs.xr._mapping._result import (
    position_variables,
    rename_clashes_with_axes,
    units_of,
)

_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_RESERVED_NAMES = ("point", "quantile", "predictive_quantile", "analysis_mean")


def read_targets(
    problem: Problem, reading: ReadingOptions, report: Report
) -> tuple[Observations | None, Points]:
    """Return the table of targets, if there is one, and its rows as points.

    With two components, the points are all the rows for the first, and then again for
    the second.
    """
    options = problem.options
    if options.at is None:
        return None, problem.points.select(slice(0))
    table = load_places(options.at, reading, unneeded_columns(options))
    report.note("reading", *table.notes)
    if table.positions.keys() != problem.data.positions.keys():
        raise ValueError(
            f"{table.source}: needs the positions {listed(problem.data.positions)}."
        )
    levels = problem.seas.levels
    has_depths = options.levels is not None and "depth" in table.metadata
    if levels.size > 1 and not has_depths:
        raise ValueError(f"{table.source}: needs a `depth`, as the map has levels.")
    depth = None if has_depths else np.full(table.values.size, levels[0])
    points = make_points(table, problem.keys, problem.covariates, depth)
    points = points._replace(duration=problem.keys.durations(points.season))
    for covariate in problem.covariates:
        if covariate.field is None and covariate.name not in table.metadata:
            report.note(
                "at",
                f"{table.source} has no {covariate.name!r}, which is taken to be "
                f"{covariate.reference:.4g} there, as on the map.",
            )
    if options.noise_column:  # Unless the table says, a target has the usual noise.
        noise = np.full(table.values.size, np.nanmedian(problem.points.noise))
        if (stated := table.metadata.get(options.noise_column)) is not None:
            noise = np.where(stated > 0, stated, noise)
        points = points._replace(noise=noise)
    if problem.cycle:
        start = len(problem.covariates) + len(problem.planes)
        points = add_cycle_columns(points, problem.cycle, table, start)
    if problem.clock:
        points = points._replace(time=problem.clock.times_of_rows(table, points.season))
    if problem.component_count == 2:
        northward = np.zeros_like(points.bearing)
        second = points._replace(component=points.component + 1, bearing=northward)
        points = points.followed_by(second)
    return table, points


def at_dataset(
    problem: Problem, result: Result, table: Observations, targets: Points
) -> xarray.Dataset:
    """Return the group `at`. Between two levels, it is linear in depth."""
    count = table.values.size
    targets = targets.select(slice(count))  # The second component's are the same.
    levels = problem.seas.levels
    if problem.options.three_d:
        fractional_layer = np.zeros(count)
    else:
        fractional_layer = np.interp(
            np.nan_to_num(targets.depth), levels, np.arange(levels.size)
        )
    upper = np.floor(fractional_layer).astype(int), np.arange(count)
    lower = np.ceil(fractional_layer).astype(int), np.arange(count)
    lower_share = fractional_layer % 1

    layer_status = np.array([layer.target_status for layer in result.layers])
    status = np.maximum(layer_status[upper], layer_status[lower])
    status[_is_beyond_the_maps(problem, targets)] = Status.OUTSIDE
    status[~_is_complete(targets)] = Status.MISSING

    def between_layers(by_layer: list) -> NDArray:
        """Interpolate (layer, ..., target) in depth. Unused targets get NaN."""
        values = np.moveaxis(np.array(by_layer), 0, -2)
        blend = (1 - lower_share) * values[..., *upper] + lower_share * values[
            ..., *lower
        ]
        return np.where(status == Status.USED, blend, np.nan)

    analysis = between_layers([layer.targets.analysis for layer in result.layers])
    std = between_layers(
        [np.sqrt(layer.targets.error_variance) for layer in result.layers]
    )
    quantiles = between_layers([_quantiles(layer) for layer in result.layers])

    units = units_of(problem.data)
    new_names = {
        name: f"input_{name}"
        for name in _RESERVED_NAMES
        if name in table.metadata.data_vars
    }
    dataset = departures_dataset(
        {"analysis": analysis, "error_variance": std**2},
        status,
        position_variables(table, problem.domain),
        table.metadata.rename(new_names),
        units,
    )
    long_name = "quantile of a new observation from a new cruise"
    attributes = describe("quantile", long_name, units)
    dataset["predictive_quantile"] = ("obs", "quantile"), quantiles.T, attributes
    attributes = {"long_name": "probability of a lower value", "units": "1"}
    dataset.coords["quantile"] = "quantile", np.array(_QUANTILES), attributes
    dataset["analysis"].attrs["long_name"] = "analysis"
    dataset["error_variance"].attrs["long_name"] = "analysis error variance"
    return rename_clashes_with_axes(dataset, problem, "point").rename_dims(obs="point")


def _is_beyond_the_maps(problem: Problem, targets: Points) -> NDArray:
    """Mark the targets that are beyond the levels, or the times of data and maps."""
    levels = problem.seas.levels
    is_beyond = ~is_near_levels(targets.depth, levels[0], levels[-1])
    if clock := problem.clock:
        times = np.r_[clock.span, clock.map_times]
        margin = clock.step / 2
        is_beyond |= targets.time < times.min() - margin
        is_beyond |= targets.time > times.max() + margin
    return is_beyond


def _is_complete(targets: Points) -> NDArray:
    """Mark the targets that have all that is needed to predict at them."""
    needed = [targets.depth, targets.time, *targets.positions, *targets.columns]
    return np.isfinite(needed).all(axis=0) & (targets.season >= 0)


def _quantiles(layer: LayerResult) -> NDArray:
    """Return the quantiles of a new observation, on (quantile, target)."""
    return np.asarray(
        predictive_quantiles(layer.targets, layer.fit.parameters, _QUANTILES)
    ).T
