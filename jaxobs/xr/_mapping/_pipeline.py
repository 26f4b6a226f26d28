"""From a posed problem to its numbers: fit, condition, predict and cross-validate."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs._stats import Estimate
from jaxobs.geometry import Status
from jaxobs.mapping import Data, Map, Places, Prediction, Timeline
from jaxobs.xr._common import Report
from jaxobs.xr._mapping._data import copies, labels_of
from jaxobs.xr._mapping._direct import Direct, Solved, Solver
from jaxobs.xr._mapping._errors import approximate_errors
from jaxobs.xr._mapping._first_guess import FirstGuess
from jaxobs.xr._mapping._fitting import Fitted, fit_layers, whole_model
from jaxobs.xr._mapping._layers import Points
from jaxobs.xr._mapping._multigrid import SAMPLED, Multigrid
from jaxobs.xr._mapping._placement import Placed
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._products import Products, Wanted, regions_of, wanted_of
from jaxobs.xr._mapping._rows import Rows, layer_rows
from jaxobs.xr._mapping._series import Series
from jaxobs.xr._mapping._strategy import Strategy, model_with
from jaxobs.xr._mapping._validation import folds_of, withheld

_MOST_SWEEPS, _WITH_LIMITS = 6, 30


class LayerResult(NamedTuple):
    """One layer's numbers, with the first guess put back.

    Attributes:
        maps: On (map, *grid).
        trend: For maps in time, the change in a year, on (1, *grid).
        rows: By name, the columns of `obs`.
        targets, target_status: For the places that the user asked about.
    """

    fitted: Fitted
    maps: Map
    coefficients: Estimate
    rows: dict[str, NDArray]
    targets: Prediction
    target_status: NDArray
    products: Products | None
    trend: Map | None = None


class Result(NamedTuple):
    values: NDArray
    status: NDArray
    layers: list[LayerResult]
    error_method: str
    regions: dict[str, NDArray]  # The mask of each that is averaged, by its name.


def run(
    problem: Problem,
    strategy: Strategy,
    targets: Points,
    report: Report,
    values: NDArray,
) -> Result:
    """Map those `values` of the problem's rows, some of which may be left out."""
    options, given, regions = problem.options, values, regions_of(problem)
    status = problem.status(values)
    if options.has("sites"):
        kinds = problem.points.season, problem.points.component, problem.points.bearing
        is_copy = copies(problem.data, *kinds) & (status == Status.USED)
        status[is_copy] = Status.DUPLICATE
    values = np.where(status == Status.USED, values, np.nan)
    if np.isnan(values).all():
        raise ValueError(
            f"{problem.data.source}: no observation is at sea at its level."
        )
    is_estimated = strategy.estimates_background(problem)
    guess = problem.first_guess(values, is_final=not is_estimated)
    all_rows, size = layer_rows(problem, values, with_covariates=is_estimated)
    all_data = [rows.data(rows.departures(values, guess), size) for rows in all_rows]
    report.stage("Compiling")
    all_fitted = fit_layers(
        problem, strategy, all_data, np.ptp(guess.means[0, 0]) ** 2, report
    )

    usual = "exact" if strategy.model is not None else SAMPLED
    error_method = options.error_method.replace("auto", usual)
    folds = None
    if options.cross_validate:
        folds = folds_of(
            labels_of(problem.data, options.cross_validate), np.isfinite(values)
        )
    results = []
    for done, (rows, fitted) in enumerate(zip(all_rows, all_fitted, strict=True)):
        solver = _solver(problem, strategy, rows, fitted, targets, error_method, report)
        points = rows.points.of_the_map().then(targets)
        placed = rows.layer.placed(points)
        places = _places(rows, points, placed, is_estimated)
        wanted = wanted_of(problem, regions, done, rows.layer.guess_on_grid(guess))
        data, solved = _settled(solver, fitted.data, places, wanted)
        report.stage("Analysing", done, len(all_rows))
        if isinstance(solver, Direct) and options.is_approximate:
            variances = approximate_errors(solver.prior, data, solved, options, report)
            solved = solved._replace(
                maps=solved.maps._replace(error_variance=variances)
            )
        fitted = fitted._replace(data=data)
        result = _with_first_guess(rows, fitted, solved, guess, points, placed, given)
        if isinstance(solver, Series):
            result = result._replace(trend=_trend(problem, solver, rows, fitted))
        if folds is not None:
            report.stage("Cross-validating", done, len(all_rows))
            points = rows.points.then(targets)
            task = (
                problem,
                rows,
                fitted,
                solver,
                _places(rows, points, placed, is_estimated),
            )
            result.rows.update(withheld(*task, values, folds, is_estimated))
        results.append(result)
    return Result(given, status, results, error_method, regions)


def _solver(
    problem: Problem,
    strategy: Strategy,
    rows: Rows,
    fitted: Fitted,
    targets: Points,
    error_method: str,
    report: Report,
) -> Solver:
    grid = rows.layer.grid
    if problem.clock:
        models = strategy.model_of(rows.layer), whole_model(problem, rows.layer)
        asked = targets.time if problem.clock.is_continuous else np.zeros(0)
        return Series(
            *models, fitted.parameters, fitted.data, problem.clock, asked, report
        )
    if strategy.model is not None:
        return Direct(
            strategy.model_of(rows.layer),
            fitted.parameters,
            strategy.seasons,
            is_reused=bool(
                problem.options.cross_validate
                or problem.keys.axes
                or problem.layers[1:]
            ),
        )
    options = {"uniform": problem.options.has("uniform"), "error_method": error_method}
    return Multigrid(
        grid, fitted.parameters, problem.keys.size, report=report, **options
    )


def _trend(problem: Problem, solver: Series, rows: Rows, fitted: Fitted) -> Map | None:
    """Months have no trend. Nor have years whose own means were taken out first."""
    clock = solver.clock
    if clock.period or not (clock.is_continuous or problem.options.has("mean-error")):
        return None
    model = model_with(problem, rows.layer, Timeline(span=clock.span, trend=True))
    variance = fitted.scale + float(np.max(fitted.parameters.mean_variance))
    return solver.trend(model, fitted.data, 2 * variance)


def _places(
    rows: Rows, points: Points, placed: Placed, with_covariates: bool
) -> Places:
    layer = rows.layer
    layer = (
        layer if with_covariates else layer._replace(covariates=layer.covariates[:0])
    )
    return layer.places(points, placed)


def _settled(
    solver: Solver, data: Data, places: Places, wanted: Wanted | None
) -> tuple[Data, Solved]:
    """Solve until the weights hold. A fit on a thinned grid may have missed rows."""
    has_limits = np.isfinite(jax.device_get(data.limit)).any()
    for _ in range((_WITH_LIMITS if has_limits else _MOST_SWEEPS) - 1):
        solved = solver(data, places, wanted)
        change, count = np.abs(solved.change), np.count_nonzero(solved.precision)
        if change.max() < 1 + count / 3000 and change.sum() <= 0.07 * count:
            return data, solved
        data = data.with_learnt(solved.learnt)
    return data, solver(data, places, wanted)


def _with_first_guess(
    rows: Rows,
    fitted: Fitted,
    solved: Solved,
    guess: FirstGuess,
    points: Points,
    placed: Placed,
    values: NDArray,
) -> LayerResult:
    def shifted(result: Any, shift: NDArray) -> Any:
        return result._replace(
            analysis=result.analysis + shift, background=result.background + shift
        )

    at_points = Prediction._make(map(placed.cut, solved.at_places))
    first_guess = rows.layer.guess_at(guess, points, placed)
    at_points, count = shifted(at_points, first_guess), rows.placed.count
    at_rows = Prediction._make(x[:count] for x in at_points)
    assigned = at_rows.noise + at_rows.offset_variance
    off_the_grid = np.nanmedian(fitted.parameters.noise) * rows.points.noise
    columns = {
        "background": at_rows.background,
        "analysis": at_rows.analysis,
        "error_variance": at_rows.error_variance,
        "assigned_variance": np.where(np.isnan(assigned), off_the_grid, assigned),
    }
    departures = values[rows.layer.rows] - first_guess[:count]
    columns |= _left_out(rows, fitted, solved, departures, at_rows)
    on_grid, products = rows.layer.guess_on_grid(guess), solved.products
    return LayerResult(
        fitted,
        shifted(solved.maps, on_grid),
        solved.coefficients,
        columns,
        Prediction._make(x[count:] for x in at_points),
        placed.status[count:],
        products and products._replace(draws=products.draws + on_grid[:, None]),
    )


def _left_out(
    rows: Rows, fitted: Fitted, solved: Solved, departures: NDArray, at_rows: Any
) -> dict[str, NDArray]:
    """Return each row's part in the map, and how it compares with the other visits."""
    left_out = jax.tree.map(rows.of_visits, solved.left_out)
    mean = rows.of_visits(fitted.data.values)
    precision = np.nan_to_num(rows.weights / rows.points.noise)
    share = precision / rows.of_visits(rows.visits.sum(precision))
    residual = departures - (mean - left_out.residual)
    variance = left_out.variance + left_out.sample_noise
    alone = at_rows.noise + at_rows.offset_variance * (rows.points.cruise < 0)
    return {
        "influence": left_out.influence * share,
        "offset": np.where(rows.points.cruise < 0, np.nan, left_out.offset),
        "offset_weight": rows.of_visits(fitted.data.offset_weights),
        "loo_residual": residual,
        # A row beyond a limit is no sample of the field.
        "outlier_score": np.where(np.isnan(rows.to_limit), residual, np.nan)
        / np.sqrt(variance),
        "weight": np.nan_to_num(rows.of_visits(solved.precision) * share * alone),
    }
