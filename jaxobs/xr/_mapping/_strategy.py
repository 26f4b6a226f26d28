"""How a map is solved: which seasons go together, and by which solver."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxobs._memory import available_bytes, require_bytes
from jaxobs.io._files import count_of
from jaxobs.mapping import Model, Timeline
from jaxobs.mapping._seasons import one_anomaly, one_map
from jaxobs.xr._mapping._layers import Layer
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._user_parameters import advection_lengths

_MOST_MAPS_TOGETHER = 4  # The work grows as the cube of their number.
# Each mode of the trend costs a solve, and only many rows can tell the finer ones.
_TREND_MODES = 11
_TREND_MODES_WITH_MANY_ROWS = 47
_MANY_ROWS = 50_000
# Each offset costs every window a solve. The other cruises' rows count for less.
_MOST_CRUISES_IN_A_WINDOW = 64
_COPIES_OF_A_MAP = 16  # So many are held at once, while the result is assembled.
_ERROR_METHODS_IN_VOLUMES = ("auto", "clever", "poor", "randomised", "none")

SeasonMethod = Literal["together", "in turn", "apart", "in time"]


class Strategy(NamedTuple):
    """The way that every layer of a map is solved.

    Attributes:
        seasons: "together" is exact. "in turn" maps each with the others' data made
            less precise. "apart" maps each from its own data alone. "in time" maps
            each from a window of its neighbours in time.
        model: The model of the first layer, or None for multigrid.
    """

    seasons: SeasonMethod
    model: Model | None

    @property
    def is_direct(self) -> bool:
        """Whether the layers are factorised, and not solved by multigrid."""
        return self.model is not None

    @property
    def solver(self) -> str:
        """The solver's name."""
        return "direct" if self.is_direct else "multigrid"

    def model_for(self, layer: Layer) -> Model:
        """Return the model on a layer's sea, with its covariates."""
        assert self.model is not None
        model = self.model.restrict(layer.grid.mask)
        fields = jax.device_put(layer.covariates[: len(model.covariates)])
        return eqx.tree_at(lambda model: model.covariates, model, fields)

    def estimates_background(self, problem: Problem) -> bool:
        """Say whether the model estimates the background, beyond the first guess."""
        return self.is_direct and problem.options.has("mean-error")


def choose_strategy(problem: Problem) -> Strategy:
    """Return the most exact strategy that the memory allows."""
    _require_room_for_the_result(problem)
    if problem.clock:
        return Strategy("in time", _largest_window_model(problem))
    options = problem.options
    strategy = Strategy("apart", None)
    if options.solver != "multigrid":
        try:
            strategy = _best_direct_strategy(problem)
        except MemoryError:
            if not (options.three_d and options.solver == "auto"):
                raise
    _check_solver_suits_options(strategy, problem)
    return strategy


def _best_direct_strategy(problem: Problem) -> Strategy:
    """Return the first candidate that fits, or raise the last one's MemoryError."""

    def try_strategy(method: SeasonMethod, seasons: Any) -> Strategy:
        model = make_model(
            problem, problem.layers[0], seasons, is_apart=method == "apart"
        )
        model.plan.require_memory(factors=2)
        return Strategy(method, model)

    *preferred, last_resort = _candidates(problem)
    for method, seasons in preferred:
        try:
            return try_strategy(method, seasons)
        except MemoryError:
            continue
    return try_strategy(*last_resort)


def _candidates(problem: Problem) -> list[tuple[SeasonMethod, Any]]:
    """Return the ways to solve the seasons, best first, with `Model`'s `seasons`."""
    options = problem.options
    count = problem.keys.size
    if count == 1 or options.is_linear or options.quantity == "vector":
        return [("apart", one_map(count, 0, 0.0))]
    candidates: list[tuple[SeasonMethod, Any]] = []
    if not options.three_d:
        if count * problem.component_count <= _MOST_MAPS_TOGETHER:
            candidates.append(("together", count))
        candidates.append(("in turn", one_anomaly(count, 0)))
    candidates.append(("in turn", one_map(count, 0, 0.0)))
    return candidates


def _largest_window_model(problem: Problem) -> Model:
    """Return a window's model: of three knots, or if the memory is short, of one."""

    def try_model(knots: list[float]) -> Model:
        model = make_window_model(
            problem, problem.layers[0], _make_timeline(problem, knots)
        )
        model.plan.require_memory(factors=2)
        return model

    try:
        return try_model([0, -1, 1])
    except MemoryError:
        return try_model([0])


def _make_timeline(problem: Problem, knots: list[float]) -> Timeline:
    clock = problem.clock
    assert clock is not None
    background_changes = clock.is_continuous and problem.options.has("mean-error")
    return Timeline(knots, clock.span if background_changes else None, clock.period)


def make_window_model(problem: Problem, layer: Layer, timeline: Timeline) -> Model:
    """Return a model in time that has few enough offsets to be solved often."""
    cruise_count = min(problem.cruise_count, _MOST_CRUISES_IN_A_WINDOW)
    return make_model(
        problem, layer, problem.keys.size, timeline=timeline, cruise_count=cruise_count
    )


def make_record_model(problem: Problem, layer: Layer) -> Model:
    """Return the model in time that has every cruise. It is never factorised."""
    timeline = _make_timeline(problem, [0])
    return make_model(problem, layer, problem.keys.size, timeline=timeline)


def make_model(
    problem: Problem,
    layer: Layer,
    seasons: Any,
    *,
    is_apart: bool = False,
    timeline: Timeline | None = None,
    cruise_count: int | None = None,
) -> Model:
    """Return a layer's model, with the parts that the options call for.

    `seasons` and `timeline` are as `Model` takes them. `is_apart` says that each
    season is solved from its own data alone. By default every cruise has an offset.
    """
    options = problem.options
    estimates_background = options.has("mean-error")
    trend_modes = 0
    if estimates_background and options.has("trend"):
        has_many_rows = problem.placements[0].count >= _MANY_ROWS
        trend_modes = _TREND_MODES_WITH_MANY_ROWS if has_many_rows else _TREND_MODES
    sampled_levels = np.unique(problem.level[np.isfinite(problem.data.values)])
    return Model(
        layer.grid,
        seasons=seasons,
        cruises=problem.cruise_count if cruise_count is None else cruise_count,
        mean=estimates_background and problem.has_mean,
        season_means=estimates_background and not is_apart,
        rates=bool(problem.points.phase.any()),
        knots=problem.seas.levels[sampled_levels] if layer.is_volume else None,
        trend=trend_modes,
        covariates=layer.covariates if estimates_background else None,
        uniform=options.has("uniform"),
        quantity=options.quantity,
        timeline=timeline,
        velocity=advection_lengths(problem),
        **options.norm_and_edge,
    )


def _require_room_for_the_result(problem: Problem) -> None:
    """Raise a MemoryError, before the long work, if the maps could not be kept."""
    copies = _COPIES_OF_A_MAP + 3 * problem.options.draws
    bytes_per_map = 8 * problem.seas.masks.size * copies * problem.component_count
    most_maps = int(available_bytes(in_host_memory=True) // bytes_per_map)
    require_bytes(
        problem.map_count * bytes_per_map,
        f"Keeping {count_of(problem.map_count, 'map')}",
        f"{most_maps:,} would fit. Make fewer at a time, or use a coarser grid.",
        in_host_memory=True,
    )


def _check_solver_suits_options(strategy: Strategy, problem: Problem) -> None:
    options = problem.options
    error_methods: list[str] = list(_ERROR_METHODS_IN_VOLUMES)
    if strategy.is_direct:
        error_methods.append("exact")
    if options.three_d and options.error_method not in error_methods:
        raise ValueError(
            f"In three dimensions the {strategy.solver} solver has no "
            f"{options.error_method} error. Leave `error_method` as auto."
        )
    if strategy.is_direct:
        return
    if options.drop_outliers:
        raise ValueError(
            "`drop_outliers` needs scores, which only the direct `solver` has."
        )
    if options.averages or options.draws or options.bounds:
        raise ValueError(
            "`average`, `draws` and bounds need the direct `solver`. Use a coarser "
            "grid, or fewer levels."
        )
    if options.covariates:
        raise ValueError(
            "A `covariate` is fitted with the map, which only the direct `solver` can "
            "do. Use a coarser grid, or fewer levels."
        )
