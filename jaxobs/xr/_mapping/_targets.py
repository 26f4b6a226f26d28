"""The places at which a user wants the map, and the group `at` that answers them."""

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.io._datasets import departures_dataset, describe
from jaxobs.io._standard import ReadingOptions, listed
from jaxobs.mapping import predictive_quantiles
from jaxobs.xr._common import Observations, Report, load_places
from jaxobs.xr._mapping._data import unneeded
from jaxobs.xr._mapping._layers import Points, near_levels
from jaxobs.xr._mapping._pipeline import LayerResult, Result
from jaxobs.xr._mapping._problem import Problem, points_of, with_cycle
from jaxobs.xr._mapping._result import positions_of, units_of, with_free_names

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def read_targets(
    problem: Problem, reading: ReadingOptions, report: Report
) -> tuple[Observations | None, Points]:
    """Return the table of places, if there is one, and its rows as points."""
    options, levels = problem.options, problem.seas.levels
    if options.at is None:
        return None, problem.points.only(slice(0))
    table = load_places(options.at, reading, unneeded(options))
    report.note("reading", *table.notes)
    if table.positions.keys() != problem.data.positions.keys():
        raise ValueError(
            f"{table.source}: needs the positions {listed(problem.data.positions)}."
        )
    has_depths = options.levels is not None and "depth" in table.metadata
    if levels.size > 1 and not has_depths:
        raise ValueError(f"{table.source}: needs a `depth`, as the map has levels.")
    depth = None if has_depths else np.full(table.values.size, levels[0])
    points = points_of(table, problem.keys, problem.covariates, depth)
    points = points._replace(duration=problem.keys.durations(points.season))
    for covariate in problem.covariates:
        if covariate.field is None and covariate.name not in table.metadata:
            report.note(
                "at",
                f"{table.source} has no {covariate.name!r}, which is taken to be "
                f"{covariate.reference:.4g} there, as on the map.",
            )
    if options.noise_column:  # A new observation is taken to be like the usual one.
        usual = np.full(table.values.size, np.nanmedian(problem.points.noise))
        given = table.metadata.get(options.noise_column)
        noise = usual if given is None else np.where(given > 0, given, usual)
        points = points._replace(noise=noise)
    if problem.cycle:
        count = len(problem.covariates) + len(problem.planes)
        points = with_cycle(points, problem.cycle, table, count)
    if problem.clock:
        points = points._replace(time=problem.clock.of_rows(table, points.season))
    if problem.components > 1:
        second = points._replace(
            component=points.component + 1, bearing=0 * points.bearing
        )
        points = points.then(second)
    return table, points


def at_dataset(
    problem: Problem, result: Result, table: Observations, points: Points
) -> xarray.Dataset:
    """Return the group `at`. Between two levels, it is linear in depth."""
    levels, size = problem.seas.levels, table.values.size
    points = points.only(slice(size))  # The two components' are alike.
    status = np.array([layer.target_status for layer in result.layers])
    columns = np.array([_columns(layer) for layer in result.layers])
    place, index = np.zeros(size), np.arange(size)
    if not problem.options.three_d:
        place = np.interp(np.nan_to_num(points.depth), levels, np.arange(levels.size))
    upper, lower, share = (
        np.floor(place).astype(int),
        np.ceil(place).astype(int),
        place % 1,
    )
    analysis, std, *quantiles = (
        (1 - share[:, None]) * columns[upper, :, index]
        + share[:, None] * columns[lower, :, index]
    ).T
    status = np.maximum(status[upper, index], status[lower, index])
    status[~near_levels(points.depth, *levels[[0, -1]])] = Status.OUTSIDE
    if problem.clock:
        ends, margin = (
            np.r_[problem.clock.span, problem.clock.maps],
            problem.clock.step / 2,
        )
        first, last = ends.min(), ends.max()
        status[(points.time < first - margin) | (points.time > last + margin)] = (
            Status.OUTSIDE
        )
    is_known = np.isfinite(
        points.depth
        + points.time
        + points.positions.sum(axis=0)
        + points.columns.sum(axis=0)
    )
    status[~is_known | (points.season < 0)] = Status.MISSING

    def known(values: NDArray) -> NDArray:
        return np.where(status == Status.USED, values, np.nan)

    units, metadata = units_of(problem.data), table.metadata
    ours = {"analysis": known(analysis), "error_variance": known(std**2)}
    taken = {"point", "quantile", "predictive_quantile", "analysis_mean"} & set(
        map(str, metadata)
    )
    metadata = metadata.rename({name: f"input_{name}" for name in taken})
    dataset = departures_dataset(
        ours, status, positions_of(table, problem.domain), metadata, units
    )
    dataset["predictive_quantile"] = (
        ("obs", "quantile"),
        known(np.array(quantiles)).T,
        describe("quantile", "quantile of a new observation from a new cruise", units),
    )
    about = {"long_name": "probability of a lower value", "units": "1"}
    dataset.coords["quantile"] = "quantile", np.array(QUANTILES), about
    dataset["analysis"].attrs["long_name"] = "analysis"
    dataset["error_variance"].attrs["long_name"] = "analysis error variance"
    return with_free_names(dataset, problem, "point").rename_dims(obs="point")


def _columns(layer: LayerResult) -> NDArray:
    """Return the analysis, its standard error and the quantiles, on (column, point)."""
    targets = layer.targets
    quantiles = np.asarray(
        predictive_quantiles(targets, layer.fitted.parameters, QUANTILES)
    )
    return np.array([targets.analysis, np.sqrt(targets.error_variance), *quantiles.T])
