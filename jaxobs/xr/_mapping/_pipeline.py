"""From a posed problem to its numbers: fit, condition, predict and cross-validate."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs._stats import Estimate
from jaxobs.geometry import Status
from jaxobs.mapping import Data, Map, Places, Prediction, Timeline
from jaxobs.xr._common import Report
from jaxobs.xr._mapping._data import find_copies, number_by_column
from jaxobs.xr._mapping._direct import DirectSolver
from jaxobs.xr._mapping._errors import approximate_errors
from jaxobs.xr._mapping._first_guess import FirstGuess
from jaxobs.xr._mapping._fitting import LayerFit, fit_layers
from jaxobs.xr._mapping._layers import Layer, Points
from jaxobs.xr._mapping._multigrid import SAMPLED_ERRORS, MultigridSolver
from jaxobs.xr._mapping._placement import Placement
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._products import (
    ProductRequest,
    Products,
    load_regions,
    request_products,
)
from jaxobs.xr._mapping._rows import LayerRows, split_rows
from jaxobs.xr._mapping._series import SeriesSolver
from jaxobs.xr._mapping._solution import Solution, Solver
from jaxobs.xr._mapping._strategy import Strategy, make_record_model, make_window_model
from jaxobs.xr._mapping._validation import assign_folds, cross_validate

# The most solves of a layer in which the visits' weights may settle.
_MOST_SOLVES = 6
_MOST_SOLVES_WITH_LIMITS = 30


class LayerResult(NamedTuple):
    """One layer's numbers, with the first guess put back.

    Attributes:
        fit: Its parameters.
        maps: Its fields, on (map, *grid).
        coefficients: The background's slopes, on (map, covariate).
        columns: Its part of the columns of `obs`, by name.
        targets: The predictions at the targets.
        target_status: The status of each target on this layer.
        products: The regional means' variances and the draws, if any were requested.
        trend: For maps in time, the change in a year, on (1, *grid).
    """

    fit: LayerFit
    maps: Map
    coefficients: Estimate
    columns: dict[str, NDArray]
    targets: Prediction
    target_status: NDArray
    products: Products | None
    trend: Map | None = None


class Result(NamedTuple):
    """All the numbers of a map.

    Attributes:
        values: The value of each row, whether it was used or not.
        status: The status of each row.
        layers: The results of each layer.
        error_method: The method by which the errors were computed.
        regions: The mask of each region that is averaged, by its name.
    """

    values: NDArray
    status: NDArray
    layers: list[LayerResult]
    error_method: str
    regions: dict[str, NDArray]

    def column(self, name: str) -> NDArray:
        """Return a column of `obs`, joined over the layers."""
        return np.concatenate([layer.columns[name] for layer in self.layers])


def solve_problem(
    problem: Problem,
    strategy: Strategy,
    targets: Points,
    values: NDArray,
    report: Report,
) -> Result:
    """Map some `values` of the problem's rows. A row whose value is NaN is left out."""
    options = problem.options
    regions = load_regions(problem)
    status = _row_status(problem, values)
    is_used = status == Status.USED
    if not is_used.any():
        raise ValueError(
            f"{problem.data.source}: no observation is at sea at its level."
        )
    used_values = np.where(is_used, values, np.nan)

    estimates_background = strategy.estimates_background(problem)
    guess = problem.first_guess(used_values, is_final=not estimates_background)
    all_rows, size = split_rows(
        problem, used_values, with_covariates=estimates_background
    )
    all_data = [rows.make_data(used_values, guess, size) for rows in all_rows]
    report.stage("Compiling")
    variance_between_levels = np.ptp(guess.means[0, 0]) ** 2
    fits = fit_layers(problem, strategy, all_data, variance_between_levels, report)

    error_method = options.error_method
    if error_method == "auto":
        error_method = "exact" if strategy.is_direct else SAMPLED_ERRORS
    folds = None
    if options.cross_validate:
        folds = assign_folds(
            number_by_column(problem.data, options.cross_validate), is_used
        )

    layer_results = []
    for number, (rows, layer_fit) in enumerate(zip(all_rows, fits, strict=True)):
        layer = rows.layer
        solver = _make_solver(
            problem, strategy, layer, layer_fit, targets, error_method, report
        )
        points = rows.points.as_on_the_map().followed_by(targets)
        placement = layer.locate(points)
        places = layer.make_places(
            points, placement, with_covariates=estimates_background
        )
        request = request_products(problem, regions, number, layer.guess_on_grid(guess))
        data, solution = _solve_until_settled(solver, layer_fit.data, places, request)
        layer_fit = layer_fit._replace(data=data)
        report.stage("Analysing", number, len(all_rows))

        result = _make_layer_result(
            rows, layer_fit, solution, guess, points, placement, values
        )
        if isinstance(solver, DirectSolver) and options.is_approximate:
            variance = approximate_errors(solver.prior, data, solution, options, report)
            result = result._replace(maps=result.maps._replace(error_variance=variance))
        if isinstance(solver, SeriesSolver):
            result = result._replace(
                trend=_solve_trend(problem, solver, layer, layer_fit)
            )
        if folds is not None:
            report.stage("Cross-validating", number, len(all_rows))
            # A withheld row keeps its cruise and its date. The targets only keep the
            # number of places the same, so that the solver is not compiled again.
            points = rows.points.followed_by(targets)
            places = layer.make_places(
                points, placement, with_covariates=estimates_background
            )
            scores = cross_validate(
                problem,
                rows,
                layer_fit,
                solver,
                places,
                used_values,
                folds,
                estimates_background=estimates_background,
            )
            result.columns.update(scores)
        layer_results.append(result)
    return Result(values, status, layer_results, error_method, regions)


def _row_status(problem: Problem, values: NDArray) -> NDArray:
    """Return each row's status, with the copies of other rows marked as such."""
    status = problem.row_status(values)
    if problem.options.has("sites"):
        points = problem.points
        is_copy = find_copies(
            problem.data, points.season, points.component, points.bearing
        )
        status[is_copy & (status == Status.USED)] = Status.DUPLICATE
    return status


def _make_solver(
    problem: Problem,
    strategy: Strategy,
    layer: Layer,
    layer_fit: LayerFit,
    targets: Points,
    error_method: str,
    report: Report,
) -> Solver:
    """Return the solver that the strategy calls for, with a layer's parameters."""
    options = problem.options
    if problem.clock:
        return SeriesSolver(
            window_model=strategy.model_for(layer),
            record_model=make_record_model(problem, layer),
            parameters=layer_fit.parameters,
            data=layer_fit.data,
            clock=problem.clock,
            target_times=targets.time if problem.clock.is_continuous else np.zeros(0),
            report=report,
        )
    if strategy.is_direct:
        is_reused = bool(
            options.cross_validate or problem.keys.axes or len(problem.layers) > 1
        )
        model = strategy.model_for(layer)
        return DirectSolver(
            model, layer_fit.parameters, strategy.seasons, is_reused=is_reused
        )
    return MultigridSolver(
        layer.grid,
        layer_fit.parameters,
        problem.keys.size,
        uniform=options.has("uniform"),
        error_method=error_method,
        report=report,
    )


def _solve_until_settled(
    solver: Solver, data: Data, places: Places, request: ProductRequest | None
) -> tuple[Data, Solution]:
    """Solve and reweigh the visits until their weights hold, and return both.

    The fit's own weights may not do, as a fit on a thinned grid may have missed visits.
    """
    has_limits = np.isfinite(jax.device_get(data.limit)).any()
    most_solves = _MOST_SOLVES_WITH_LIMITS if has_limits else _MOST_SOLVES
    for _ in range(most_solves - 1):
        solution = solver.solve(data, places, request)
        change = np.abs(solution.by_visit.change)
        count = np.count_nonzero(solution.by_visit.precision)
        if change.max() < 1 + count / 3000 and change.sum() <= 0.07 * count:
            return data, solution
        data = data.with_learnt(solution.by_visit.learnt)
    return data, solver.solve(data, places, request)


def _solve_trend(
    problem: Problem, solver: SeriesSolver, layer: Layer, layer_fit: LayerFit
) -> Map | None:
    """Return a layer's change in a year, if its maps have one.

    Months have no trend. Nor have years whose own means were taken out first.
    """
    clock = solver.clock
    if clock.period or not (clock.is_continuous or problem.options.has("mean-error")):
        return None
    model = make_window_model(problem, layer, Timeline(span=clock.span, trend=True))
    mean_variance = float(np.max(layer_fit.parameters.mean_variance))
    cycle_variance = 2 * (layer_fit.data_variance + mean_variance)
    return solver.solve_trend(model, layer_fit.data, cycle_variance)


def _make_layer_result(
    rows: LayerRows,
    layer_fit: LayerFit,
    solution: Solution,
    guess: FirstGuess,
    points: Points,
    placement: Placement,
    values: NDArray,
) -> LayerResult:
    """Add the first guess to a solution, and split its predictions by their kind.

    The `points`, which lie at the `placement`, are the rows and then the targets.
    """
    row_count = rows.placement.count
    guess_at_points = rows.layer.guess_at(guess, points, placement)
    at_points = Prediction._make(map(placement.unpad, solution.at_places))
    at_points = _add_guess(at_points, guess_at_points)
    at_rows = Prediction._make(array[:row_count] for array in at_points)
    at_targets = Prediction._make(array[row_count:] for array in at_points)

    assigned = at_rows.noise + at_rows.offset_variance
    # A row that is off the grid is assigned the layer's usual noise.
    usual_noise = np.nanmedian(layer_fit.parameters.noise) * rows.points.noise
    columns = {
        "background": at_rows.background,
        "analysis": at_rows.analysis,
        "error_variance": at_rows.error_variance,
        "assigned_variance": np.where(np.isnan(assigned), usual_noise, assigned),
    }
    departures = values[rows.layer.rows] - guess_at_points[:row_count]
    columns |= _leave_one_out_columns(
        rows, layer_fit.data, solution, departures, at_rows
    )

    guess_on_grid = rows.layer.guess_on_grid(guess)
    products = solution.by_map.products
    if products is not None:
        products = products._replace(draws=products.draws + guess_on_grid[:, None])
    return LayerResult(
        fit=layer_fit,
        maps=_add_guess(solution.by_map.maps, guess_on_grid),
        coefficients=solution.by_map.coefficients,
        columns=columns,
        targets=at_targets,
        target_status=placement.status[row_count:],
        products=products,
    )


def _add_guess(estimate: Any, guess: NDArray) -> Any:
    """Add the first guess to the analysis and background of a `Map` or `Prediction`."""
    return estimate._replace(
        analysis=estimate.analysis + guess, background=estimate.background + guess
    )


def _leave_one_out_columns(
    rows: LayerRows, data: Data, solution: Solution, departures: NDArray, at_rows: Any
) -> dict[str, NDArray]:
    """Return each row's part in the map, and how it compares with the other visits."""
    at_samples = rows.visits.at_samples
    left_out = jax.tree.map(at_samples, solution.by_visit.left_out)
    in_no_cruise = rows.points.cruise < 0

    prediction = at_samples(data.values) - left_out.residual
    residual = departures - prediction
    score = residual / np.sqrt(left_out.variance + left_out.sample_noise)

    relative_precision = np.nan_to_num(rows.weights / rows.points.noise)
    share_of_visit = relative_precision / at_samples(
        rows.visits.sum(relative_precision)
    )
    precision = at_samples(solution.by_visit.precision) * share_of_visit
    variance_if_alone = at_rows.noise + np.where(
        in_no_cruise, at_rows.offset_variance, 0
    )
    return {
        "influence": left_out.influence * share_of_visit,
        "offset": np.where(in_no_cruise, np.nan, left_out.offset),
        "offset_weight": at_samples(data.offset_weights),
        "loo_residual": residual,
        # A row beyond a limit is no sample of the field.
        "outlier_score": np.where(np.isnan(rows.to_limit), score, np.nan),
        "weight": np.nan_to_num(precision * variance_if_alone),
    }
