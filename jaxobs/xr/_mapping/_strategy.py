"""How a map is solved: which seasons go together, and by which solver."""

import dataclasses
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxobs._memory import available_bytes, require_bytes
from jaxobs.mapping import Model, Timeline
from jaxobs.mapping._seasons import one_anomaly, one_map
from jaxobs.xr._mapping._layers import Layer
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._series import MOST_CRUISES
from jaxobs.xr._mapping._user_parameters import advection
from jaxobs.xr._mapping._values import Scale

_MOST_TOGETHER = 4  # The work grows as the cube of their number.
# Each mode of the trend costs a solve, and only many rows can tell the finer ones.
_MODES, _MANY_ROWS = (11, 47), 50_000
_COPIES = 16  # Of a map, that its fields and their assembly hold at once.
_IN_VOLUMES = ("auto", "clever", "poor", "randomised", "none")


class Strategy(NamedTuple):
    """The way that every layer of a map is solved.

    Attributes:
        seasons: "together" is exact. "in turn" maps each with the others' data made
            less precise. "apart" maps each from its own data alone. "in time" maps
            each from a window of its neighbours in time.
        model: That of the first layer. Multigrid has none.
    """

    seasons: Literal["together", "in turn", "apart", "in time"]
    model: Model | None

    @property
    def solver(self) -> str:
        return "multigrid" if self.model is None else "direct"

    def model_of(self, layer: Layer) -> Model:
        """Return the model on a layer's sea, with its covariates."""
        assert self.model is not None
        model = self.model.restrict(layer.grid.mask)
        fields = jax.device_put(layer.covariates[: len(model.covariates)])
        return eqx.tree_at(lambda model: model.covariates, model, fields)

    def estimates_background(self, problem: Problem) -> bool:
        return self.model is not None and problem.options.has("mean-error")


def choose_strategy(problem: Problem) -> Strategy:
    """Take the most exact way that the memory allows."""
    options, count = problem.options, problem.keys.size
    _require_room_for_the_result(problem)
    if problem.clock:
        return Strategy("in time", _model_in_time(problem))
    ways: list[tuple[Any, Any]] = [("apart", one_map(count, 0, 0.0))]
    if count > 1 and not options.is_linear and options.quantity != "vector":
        ways = [("in turn", one_map(count, 0, 0.0))]
        if not options.three_d:
            ways.insert(0, ("in turn", one_anomaly(count, 0)))
            if count * problem.components <= _MOST_TOGETHER:
                ways.insert(0, ("together", count))
    for way, seasons in ways * (options.solver != "multigrid"):
        try:
            model = make_model(
                problem, problem.layers[0], seasons, is_apart=way == "apart"
            )
            model.plan.require_memory(factors=2)
        except MemoryError:
            can_iterate = options.three_d and options.solver == "auto"
            if seasons is ways[-1][1] and not can_iterate:
                raise
        else:
            return _checked(Strategy(way, model), problem)
    return _checked(Strategy("apart", None), problem)


def _model_in_time(problem: Problem) -> Model:
    """Return a window's model: of three knots, or if the memory is short, of one."""
    try:
        model = model_with(problem, problem.layers[0], timeline_of(problem, [0, -1, 1]))
        model.plan.require_memory(factors=2)
    except MemoryError:
        model = model_with(problem, problem.layers[0], timeline_of(problem, [0]))
        model.plan.require_memory(factors=2)
    return model


def timeline_of(problem: Problem, knots: list[float]) -> Timeline:
    clock = problem.clock
    assert clock is not None
    has_shapes = clock.is_continuous and problem.options.has("mean-error")
    return Timeline(knots, clock.span if has_shapes else None, clock.period)


def model_with(
    problem: Problem, layer: Layer, timeline: Timeline, most_cruises: int = MOST_CRUISES
) -> Model:
    fewer = dataclasses.replace(problem, cruises=min(problem.cruises, most_cruises))
    return make_model(
        fewer, layer, problem.keys.size, is_apart=False, timeline=timeline
    )


def _require_room_for_the_result(problem: Problem) -> None:
    options, count = problem.options, problem.map_count * problem.components
    each = 8 * problem.seas.masks.size * (_COPIES + 3 * options.draws)
    fitting = int(available_bytes(in_host_memory=True) // each) // problem.components
    remedy = f"{fitting:,} would fit. Make fewer at a time, or use a coarser grid."
    require_bytes(
        count * each, f"Keeping {problem.map_count:,} maps", remedy, in_host_memory=True
    )


def make_model(
    problem: Problem,
    layer: Layer,
    seasons: Any,
    *,
    is_apart: bool,
    timeline: Timeline | None = None,
) -> Model:
    options = problem.options
    is_estimated = options.has("mean-error")
    sampled = np.unique(problem.level[np.isfinite(problem.data.values)])
    modes = _MODES[int(problem.placed[0].count >= _MANY_ROWS)]
    return Model(
        layer.grid,
        seasons=seasons,
        cruises=problem.cruises,
        mean=is_estimated and problem.has_mean,
        season_means=is_estimated and not is_apart,
        rates=bool(problem.points.phase.any()),
        knots=problem.seas.levels[sampled] if layer.is_volume else None,
        trend=modes * (options.has("trend") and is_estimated),
        covariates=layer.covariates if is_estimated else None,
        uniform=options.has("uniform"),
        quantity=options.quantity,
        timeline=timeline,
        velocity=advection(problem),
        **options.of_norm,
    )


def _checked(strategy: Strategy, problem: Problem) -> Strategy:
    options, is_direct = problem.options, strategy.model is not None
    if options.three_d and options.error_method not in (
        *_IN_VOLUMES,
        *["exact"] * is_direct,
    ):
        raise ValueError(
            f"In three dimensions the {strategy.solver} solver has no "
            f"{options.error_method} error. Leave `error_method` as auto."
        )
    if not is_direct and options.drop_outliers:
        raise ValueError(
            "`drop_outliers` needs scores, which only the direct `solver` has."
        )
    if not is_direct and (
        options.averages or options.draws or Scale.of(options).is_bounded
    ):
        raise ValueError(
            "`average`, `draws` and bounds need the direct `solver`. Use a coarser "
            "grid, or fewer levels."
        )
    if not is_direct and options.covariates:
        raise ValueError(
            "A `covariate` is fitted with the map, which only the direct `solver` can "
            "do. Use a coarser grid, or fewer levels."
        )
    return strategy
