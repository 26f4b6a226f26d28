"""The parameters of each layer of a map: the user's, and the fit of the rest."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs._checks import as_array
from jaxobs._stats import Estimate
from jaxobs.mapping import Data, Fit, Model, Parameters, fit
from jaxobs.mapping._guess import cell_widths
from jaxobs.mapping._thinning import Thinning, move_to_grid
from jaxobs.xr._common import Report
from jaxobs.xr._mapping._layers import Layer
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._problem import Problem, rank_from_largest
from jaxobs.xr._mapping._strategy import Strategy, make_model, make_record_model
from jaxobs.xr._mapping._user_parameters import user_parameters

# A fit's grid is thinned until it has so many unknowns.
_UNKNOWNS_IN_A_PLANE = 16_000
_UNKNOWNS_IN_A_VOLUME = 6000
_NODES_PER_VISIT = 2
# A length of fewer cells is fitted again on a finer grid. With seasons that costs more.
_RESOLVED_CELLS = 3.0
_RESOLVED_CELLS_WITH_SEASONS = 1.25
_FEWEST_VISITS_TO_FIT = 3
_FEWEST_VISITS_FOR_A_VARIANCE = 20


class LayerFit(NamedTuple):
    """A layer's parameters, whether they were fitted, given or borrowed.

    Attributes:
        parameters: The parameters.
        data: The layer's visits, with any weights that the fit learnt.
        estimates: Those of `mapping.fit`, or none if nothing was fitted here.
        data_variance: The variance of the visits about their seasons' means.
    """

    parameters: Parameters
    data: Data
    estimates: dict[str, Estimate]
    data_variance: float


def fit_layers(
    problem: Problem,
    strategy: Strategy,
    all_data: list[Data],
    variance_between_levels: float,
    report: Report,
) -> list[LayerFit]:
    """Fit the layer with the most data first. Each other starts from its neighbour.

    `variance_between_levels` is the square of the range of the levels' means.
    """
    layer_count = len(all_data)
    summaries = [_count_and_variance(data) for data in all_data]
    first = int(
        np.argmax([count if variance > 0 else 0 for count, variance in summaries])
    )
    order = [*range(first, layer_count), *range(first - 1, -1, -1)]

    def report_step(layers_done: int, step: int) -> None:
        if layer_count > 1:
            report.stage("Fitting", layers_done, layer_count)
        else:
            report.stage("Fitting", detail=f"step {step}")

    fits: dict[int, LayerFit] = {}
    for layers_done, number in enumerate(order):
        layer = problem.layers[number]
        data = all_data[number]
        count, variance = summaries[number]
        held = user_parameters(problem, layer)
        can_be_fitted = count >= _FEWEST_VISITS_TO_FIT and variance > 0
        start = None
        if number != first:
            neighbour = fits[number + 1 if number < first else number - 1]
            if count < _FEWEST_VISITS_FOR_A_VARIANCE or not variance:
                variance = neighbour.data_variance
            start = _typical_parameters(
                neighbour, variance / (neighbour.data_variance or 1)
            )

        estimates = {}
        if _is_complete(problem, held):
            values = {name: value for name, value in held.items() if value is not None}
            parameters = Parameters(**values, seasonal_share=1.0)
        elif start is not None and not can_be_fitted:
            # A level with no data has a mean that is as uncertain as the levels differ.
            if not count:
                start = start._replace(
                    mean_variance=start.mean_variance + variance_between_levels
                )
            # A length that is not given is a tuple of None, which has no leaves.
            values = {
                name: value for name, value in held.items() if jax.tree.leaves(value)
            }
            parameters = start._replace(**values)
        else:
            progress = functools.partial(report_step, layers_done)
            result = _fit_layer(problem, strategy, layer, data, held, start, progress)
            parameters = result.parameters
            data = result.data
            estimates = jax.device_get(result.estimates)
        fits[number] = LayerFit(parameters, data, estimates, variance)
    return [fits[number] for number in range(layer_count)]


def _is_complete(problem: Problem, held: dict[str, Any]) -> bool:
    """Say whether the user's parameters leave nothing to fit."""
    needed = [*held["length"], held["variance"], held["noise"]]
    if problem.clock is not None:
        needed.append(held["time_length"])
    if problem.cruise_count:
        needed.append(held["offset_variance"])
    return all(value is not None for value in needed)


def _fit_layer(
    problem: Problem,
    strategy: Strategy,
    layer: Layer,
    data: Data,
    held: dict[str, Any],
    start: Parameters | None,
    progress: Callable[[int], None],
) -> Fit:
    """Fit one layer's parameters, but for those that are `held`.

    Seasons that are not solved together are represented by the largest few, and a
    volume that is too large to factorise by a thinned one.
    """
    fit_data = data
    fit_layer = layer
    fit_held = held
    if strategy.seasons == "together":
        model = strategy.model_for(layer)
    elif strategy.seasons == "in time":
        model = make_record_model(problem, layer)
    else:
        if strategy.seasons == "apart":
            most_seasons = 1
        else:
            most_seasons = 2 if layer.is_volume or problem.component_count == 2 else 4
        fit_data, season_count = _keep_largest_seasons(data, most_seasons)
        if not strategy.is_direct:
            fit_layer, fit_data, fit_held = _thin_volume(layer, fit_data, held)
        model = make_model(problem, fit_layer, season_count)

    arguments = fit_held | {"start": start, "progress": progress}
    result = _fit_until_resolved(model, fit_layer, fit_data, problem.options, arguments)
    parameters = jax.device_get(result.parameters)
    if not strategy.is_direct:
        parameters = _as_profiles(parameters, np.asarray(fit_layer.grid.mask), held)
    if strategy.seasons == "in turn":  # The seasons of the fit may happen to be alike.
        mean_variance = np.maximum(parameters.mean_variance, _variance_of_seasons(data))
        parameters = parameters._replace(mean_variance=mean_variance)
    return result._replace(
        parameters=parameters, data=data.with_learnt(result.data.learnt)
    )


def _fit_until_resolved(
    model: Model, layer: Layer, data: Data, options: MapOptions, arguments: dict
) -> Fit:
    """Fit on a thinned grid, and on finer ones until the length spans enough cells."""
    visit_count, _ = _count_and_variance(data)
    stride = 1 if model.timeline else _first_stride(model, visit_count)
    has_seasonal_fields = model.fields != model.variables
    fewest_cells = (
        _RESOLVED_CELLS_WITH_SEASONS if has_seasonal_fields else _RESOLVED_CELLS
    )
    while True:
        result = fit(
            model,
            data,
            stride=stride,
            stationary=not (options.has("variation") or layer.is_volume),
            anisotropic=options.anisotropic,
            heavy_tails=options.has("tails"),
            inflate=options.has("doubt"),
            method=options.fit,
            **arguments,
        )
        if stride == 1 or layer.is_volume or options.length is not None:
            return result
        lengths = np.asarray(result.estimates["lengths"].value)
        cells = lengths[:2] / cell_widths(layer.grid.frame)[:2]
        if cells.min() > fewest_cells * stride:
            return result
        stride //= 2


def _first_stride(model: Model, visit_count: int) -> int:
    """Return how much to thin the grid. Data that can resolve it keep it whole."""
    node_count = int(model.grid.frame.footprint.sum())
    if model.currents:  # Their two fields cover the land too.
        node_count = 2 * model.grid.mask.size
    unknowns = node_count * model.fields
    ndim = len(model.grid.shape)
    if ndim == 3:  # The levels are not thinned.
        return math.ceil((unknowns / _UNKNOWNS_IN_A_VOLUME) ** 0.5)
    affordable = math.ceil((unknowns / _UNKNOWNS_IN_A_PLANE) ** (1 / ndim))
    resolving = (unknowns / (_NODES_PER_VISIT * max(visit_count, 1))) ** (1 / ndim)
    return max(min(affordable, int(resolving)), 1)


def _keep_largest_seasons(data: Data, most: int) -> tuple[Data, int]:
    """Return the data with only its largest seasons, from 0, and their count."""
    season, values = jax.device_get((data.places.season, data.values))
    sizes = np.bincount(season, np.isfinite(values))
    count = min(most, max(int(np.count_nonzero(sizes)), 1))
    renumbered = as_array(rank_from_largest(sizes, count)[season].astype(np.int32))
    return eqx.tree_at(lambda data: data.places.season, data, renumbered), count


def _thin_volume(
    layer: Layer, data: Data, held: dict[str, Any]
) -> tuple[Layer, Data, dict[str, Any]]:
    """Return the arguments on a grid that is small enough for the direct solver."""
    frame = layer.grid.frame
    stride = math.ceil((frame.footprint.sum() / _UNKNOWNS_IN_A_VOLUME) ** 0.5)
    thinning = Thinning.with_stride(frame, stride)
    grid = thinning.thin_grid(layer.grid)
    thin_fields = {
        name: jax.tree.map(thinning.thin_array, held[name])
        for name in ("length", "variance", "noise", "offset_variance")
    }
    thin_layer = layer._replace(grid=grid, covariates=np.zeros((0, *grid.shape)))
    return thin_layer, move_to_grid(data, grid), held | thin_fields


def _as_profiles(
    parameters: Parameters, mask: NDArray, held: dict[str, Any]
) -> Parameters:
    """Return a thinned volume's parameters for the whole one, as functions of depth.

    `mask` is the thinned sea. The user's parameters are taken whole from `held`.
    """
    sea_counts = mask.sum(axis=(1, 2))
    wet_levels = np.flatnonzero(sea_counts)

    def profile(fitted_value: Any, held_value: Any) -> Any:
        if held_value is not None:
            return held_value
        if not np.ndim(fitted_value):
            return fitted_value
        sums = np.where(mask, fitted_value, 0).sum(axis=(1, 2))
        means = sums[wet_levels] / sea_counts[wet_levels]
        return np.interp(range(len(mask)), wet_levels, means)[:, None, None]

    names = ("variance", "noise", "offset_variance", "inflation")
    return parameters._replace(
        length=tuple(map(profile, parameters.length, held["length"])),
        **{name: profile(getattr(parameters, name), held.get(name)) for name in names},
    )


def _typical_parameters(layer_fit: LayerFit, factor: float) -> Parameters:
    """Return a layer's parameters as constants, with the variances times a factor."""
    parameters = layer_fit.parameters
    if estimates := layer_fit.estimates:
        parameters = parameters._replace(
            length=tuple(estimates["lengths"].value),
            variance=estimates["variance"].value,
            noise=estimates["noise"].value,
        )
    names = ("variance", "noise", "offset_variance", "mean_variance", "trend_variance")
    variances = {name: factor * np.nanmean(getattr(parameters, name)) for name in names}
    lengths = tuple(np.nanmean(length) for length in parameters.length)
    return parameters._replace(
        length=lengths, coastal_length=None, inflation=1.0, doubt=0.0, **variances
    )


def _count_and_variance(data: Data) -> tuple[int, float]:
    """Return how many visits have values, and their variance within the seasons."""
    season, values = _known_visits(data)
    if not values.size:
        return 0, 0.0
    for _ in range(3):  # A gross error is cut back, and no longer moves the means.
        means = np.bincount(season, values) / np.bincount(season).clip(1)
        values = values - means[season]
        bound = 3 * np.quantile(np.abs(values), 0.95, method="lower")
        if bound:
            values = values.clip(-bound, bound)
    return values.size, float(values.var())


def _variance_of_seasons(data: Data) -> float:
    """Return the variance of the seasons' medians."""
    season, values = _known_visits(data)
    medians = [np.median(values[season == number]) for number in np.unique(season)]
    return float(np.var(medians))


def _known_visits(data: Data) -> tuple[NDArray, NDArray]:
    """Return the seasons and the values of the first variable's usable visits."""
    season, values = jax.device_get((data.places.season, data.values))
    is_known = np.isfinite(values) & (season >= 0)
    is_known &= np.asarray(data.places.component) == 0
    return season[is_known], values[is_known]
