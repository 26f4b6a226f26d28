"""The parameters of each layer of a map: the user's, and the fit of the rest."""

import math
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
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._strategy import Strategy, make_model, model_with, timeline_of
from jaxobs.xr._mapping._user_parameters import given_parameters

# A fit's grid is thinned until it has so many unknowns, in a plane and in a volume.
_UNKNOWNS = {False: 16_000, True: 6000}
_NODES_PER_VISIT = 2
# A length of fewer cells is fitted again on a finer grid. With seasons that costs more.
_RESOLVED_CELLS, _WITH_SEASONS = 3.0, 1.25
_FEWEST_TO_FIT, _ENOUGH_FOR_A_SCALE = 3, 20


class Fitted(NamedTuple):
    """A layer's parameters, and its data with their weights.

    Attributes:
        estimates: Those of `mapping.fit`, or none if nothing was fitted here.
        scale: The variance of the data about their seasons' means.
    """

    parameters: Parameters
    data: Data
    estimates: dict[str, Estimate]
    scale: float


def fit_layers(
    problem: Problem,
    strategy: Strategy,
    all_data: list[Data],
    between_levels: float,
    report: Report,
) -> list[Fitted]:
    """Fit the layer with the most data first. Each other starts from its neighbour.

    `between_levels` is the square of the range of the levels' means.
    """
    summaries = list(map(_count_and_scale, all_data))
    first = int(np.argmax([count * (scale > 0) for count, scale in summaries]))
    order = [*range(first, len(all_data)), *range(first - 1, -1, -1)]
    fitted: dict[int, Fitted] = {}
    for done, k in enumerate(order):
        layer, data, (count, scale) = problem.layers[k], all_data[k], summaries[k]
        given, start = given_parameters(problem, layer), None
        can_be_fitted = count >= _FEWEST_TO_FIT and scale > 0
        if k != first:
            neighbour = fitted[k + 1 if k < first else k - 1]
            scale = scale if count >= _ENOUGH_FOR_A_SCALE and scale else neighbour.scale
            start = _as_constants(neighbour, scale / (neighbour.scale or 1))
        is_complete = all(
            x is not None for x in (*given["length"], given["variance"], given["noise"])
        )
        is_complete &= problem.clock is None or given["time_length"] is not None
        if is_complete and (
            given["offset_variance"] is not None or not problem.cruises
        ):
            held = {name: x for name, x in given.items() if x is not None}
            fitted[k] = Fitted(Parameters(**held, seasonal_share=1.0), data, {}, scale)
        elif start is not None and not can_be_fitted:
            # A level with no data has a mean that is as uncertain as the levels differ.
            start = start._replace(
                mean_variance=start.mean_variance + (not count) * between_levels
            )
            held = {name: x for name, x in given.items() if jax.tree.leaves(x)}
            fitted[k] = Fitted(start._replace(**held), data, {}, scale)
        else:

            def progress(step: int, done: int = done) -> None:
                if len(order) > 1:
                    report.stage("Fitting", done, len(order))
                else:
                    report.stage("Fitting", detail=f"step {step}")

            result = _fit_layer(
                problem,
                strategy,
                layer,
                data,
                given | {"start": start, "progress": progress},
            )
            fitted[k] = Fitted(
                result.parameters, result.data, jax.device_get(result.estimates), scale
            )
    return [fitted[k] for k in range(len(all_data))]


def _fit_layer(
    problem: Problem, strategy: Strategy, layer: Layer, data: Data, arguments: dict
) -> Fit:
    options, whole = problem.options, data
    if strategy.seasons == "together":
        model = strategy.model_of(layer)
    elif strategy.seasons == "in time":
        model = whole_model(problem, layer)
    else:
        most = 4 // (problem.components + layer.is_volume)
        most = 1 if strategy.seasons == "apart" else most
        data, count = _largest_seasons(data, most)
        if strategy.model is None:
            layer, data, arguments = _thinned(layer, data, arguments)
        model = make_model(problem, layer, count, is_apart=False)
    arguments |= {
        "stationary": not (options.has("variation") or layer.is_volume),
        "anisotropic": options.anisotropic,
        "heavy_tails": options.has("tails"),
        "inflate": options.has("doubt"),
        "method": options.fit,
    }
    stride = 1 if model.timeline else _stride(model, _count_and_scale(data)[0])
    while True:
        result = fit(model, data, stride=stride, **arguments)
        cells = (
            np.asarray(result.estimates["lengths"].value)[:2]
            / cell_widths(layer.grid.frame)[:2]
        )
        fewest = _RESOLVED_CELLS if model.fields == model.variables else _WITH_SEASONS
        is_resolved = cells.min() > fewest * stride or options.length is not None
        if stride == 1 or is_resolved or layer.is_volume:
            break
        stride //= 2
    parameters = jax.device_get(result.parameters)
    if strategy.model is None:
        parameters = _as_profiles(
            parameters,
            np.asarray(layer.grid.mask),
            given_parameters(problem, problem.layers[0]),
        )
    if strategy.seasons == "in turn":  # The seasons of the fit may happen to be alike.
        between = np.maximum(parameters.mean_variance, _variance_of_means(whole))
        parameters = parameters._replace(mean_variance=between)
    whole = whole.with_learnt(result.data.learnt)
    return result._replace(parameters=parameters, data=whole)


def whole_model(problem: Problem, layer: Layer) -> Model:
    """Return the model in time that has every cruise. It is never factorised."""
    return model_with(problem, layer, timeline_of(problem, [0]), problem.cruises)


def _stride(model: Model, visits: int) -> int:
    """Return how much to thin the grid. Data that can resolve it keep it whole."""
    nodes, ndim = int(model.grid.frame.footprint.sum()), len(model.grid.shape)
    if model.currents:  # Their two fields cover the land too.
        nodes = 2 * model.grid.mask.size
    stride = math.ceil(
        (nodes * model.fields / _UNKNOWNS[ndim == 3]) ** (1 / min(ndim, 2))
    )
    if ndim == 3:
        return stride
    resolving = (nodes * model.fields / (_NODES_PER_VISIT * max(visits, 1))) ** (
        1 / ndim
    )
    return max(min(stride, int(resolving)), 1)


def _largest_seasons(data: Data, most: int) -> tuple[Data, int]:
    """Keep the rows of the seasons that have the most, and number those from 0."""
    season, values = jax.device_get((data.places.season, data.values))
    sizes = np.bincount(season, np.isfinite(values))
    rank = np.argsort(np.argsort(-sizes, kind="stable"))
    count = min(most, max(int(np.count_nonzero(sizes)), 1))
    kept = np.where(rank < count, rank, -1)[season].astype(np.int32)
    return eqx.tree_at(lambda x: x.places.season, data, as_array(kept)), count


def _thinned(layer: Layer, data: Data, arguments: dict) -> tuple[Layer, Data, dict]:
    """Return the problem on a grid that is small enough for the direct solver."""
    nodes = layer.grid.frame.footprint.sum()
    thinning = Thinning.with_stride(
        layer.grid.frame, math.ceil((nodes / _UNKNOWNS[True]) ** 0.5)
    )
    grid = thinning.thin_grid(layer.grid)
    fields = {
        name: jax.tree.map(thinning.thin_array, arguments[name])
        for name in ("length", "variance", "noise", "offset_variance")
    }
    coarse = layer._replace(
        grid=grid, covariates=layer.covariates[:0, *map(slice, grid.shape)]
    )
    return coarse, move_to_grid(data, grid), arguments | fields


def _as_profiles(parameters: Parameters, mask: NDArray, given: dict) -> Parameters:
    """Return a thinned volume's parameters for the whole one, as functions of depth."""

    def profile(fitted: Any, held: Any = None) -> Any:
        if held is not None or not np.ndim(fitted):
            return fitted if held is None else held
        counts = mask.sum(axis=(1, 2))
        sums = np.where(mask, fitted, 0).sum(axis=(1, 2))
        wet = np.flatnonzero(counts)
        return np.interp(range(len(mask)), wet, sums[wet] / counts[wet])[:, None, None]

    names = ("variance", "noise", "offset_variance", "inflation")
    return parameters._replace(
        length=tuple(map(profile, parameters.length, given["length"])),
        **{name: profile(getattr(parameters, name), given.get(name)) for name in names},
    )


def _as_constants(fitted: Fitted, factor: float) -> Parameters:
    """Return typical values of the parameters, with the variances times a factor."""
    parameters, estimates = fitted.parameters, fitted.estimates
    if estimates:
        parameters = parameters._replace(
            length=tuple(estimates["lengths"].value),
            variance=estimates["variance"].value,
            noise=estimates["noise"].value,
        )
    names = ("variance", "noise", "offset_variance", "mean_variance", "trend_variance")
    scaled = {name: factor * np.nanmean(getattr(parameters, name)) for name in names}
    lengths = tuple(np.nanmean(x) for x in parameters.length)
    return parameters._replace(
        length=lengths, coastal_length=None, inflation=1.0, doubt=0.0, **scaled
    )


def _count_and_scale(data: Data) -> tuple[int, float]:
    """Return how many rows have values, and their variance within the seasons."""
    season, values = _known(data)
    if not values.size:
        return 0, 0.0
    for _ in range(3):  # A gross error is cut back, and no longer moves the means.
        values = (
            values - (np.bincount(season, values) / np.bincount(season).clip(1))[season]
        )
        bound = 3 * np.quantile(np.abs(values), 0.95, method="lower") or np.inf
        values = values.clip(-bound, bound)
    return values.size, float(values.var())


def _variance_of_means(data: Data) -> float:
    season, values = _known(data)
    return float(np.var([np.median(values[season == k]) for k in np.unique(season)]))


def _known(data: Data) -> tuple[NDArray, NDArray]:
    season, values = jax.device_get((data.places.season, data.values))
    is_known = np.isfinite(values) & (season >= 0)
    is_known &= np.asarray(data.places.component) == 0  # The first variable's.
    return season[is_known], values[is_known]
