"""Solving a layer with the direct solver, for all its seasons."""

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxobs._checks import as_array
from jaxobs.mapping import Data, Model, Parameters, Places
from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._in_turn import covariance_sums, focus_on_season
from jaxobs.mapping._posterior import make_posterior
from jaxobs.mapping._prior import Prior, make_prior
from jaxobs.mapping._tails import relearn_rows
from jaxobs.xr._mapping._products import ProductRequest
from jaxobs.xr._mapping._solution import (
    ByVisit,
    Solution,
    as_float_arrays,
    collect_by_map,
    join_seasons,
    require_finite,
)


class DirectSolver:
    """A `Solver` that factorises the whole layer, and so gives exact errors.

    Args:
        model: The layer's model.
        parameters: Its parameters.
        seasons: How its seasons are solved, as in `Strategy.seasons`.
        is_reused: Whether the program will run for many maps or folds, and so is
            worth optimising.
    """

    def __init__(
        self, model: Model, parameters: Parameters, seasons: str, *, is_reused: bool
    ) -> None:
        self.prior = _make_prior(model, as_float_arrays(parameters))
        self.seasons = seasons
        self._program = _solve_often if is_reused else _solve_once

    def solve(
        self, data: Data, places: Places, request: ProductRequest | None = None
    ) -> Solution:
        season_count = self.prior.model.seasons
        if self.seasons == "together":
            return self._run(self.prior, data, places, np.arange(season_count), request)
        is_apart = self.seasons == "apart"
        sums = np.zeros((2, 1)) if is_apart else covariance_sums(self.prior, data)
        season_of_visit, values = jax.device_get((data.places.season, data.values))
        solutions = []
        for season in range(season_count):
            prior, season_data = focus_on_season(
                self.prior, data, season, sums, apart=is_apart
            )
            if is_apart:
                season_values = np.where(season_of_visit == season, values, np.nan)
                season_data = season_data.replace(values=as_array(season_values))
            season_request = None if request is None else request.for_map(season)
            solutions.append(
                self._run(
                    prior, season_data, places, np.array([season]), season_request
                )
            )
        return join_seasons(solutions, data, places)

    def _run(
        self,
        prior: Prior,
        data: Data,
        places: Places,
        seasons: NDArray,
        request: ProductRequest | None,
    ) -> Solution:
        """Run the compiled program for some seasons, and check its maps."""
        solution = self._program(prior, data, places, as_array(seasons), request)
        solution = jax.device_get(solution)
        require_finite(solution.by_map.maps, prior.model)
        return solution


def _solve(
    prior: Prior,
    data: Data,
    places: Places,
    seasons: Array,
    request: ProductRequest | None,
) -> Solution:
    posterior = make_posterior(prior, data)
    maps, at_places, left_out = posterior.summary(
        seasons=seasons, places=places, left_out=True
    )
    assert at_places is not None
    assert left_out is not None
    noise = posterior.system.noise
    learnt, change = relearn_rows(left_out, data, prior.parameters.tails)
    by_visit = ByVisit(left_out, noise.precision * noise.shrinkage, learnt, change)
    return Solution(
        collect_by_map(posterior, maps, seasons, request), at_places, by_visit
    )


_make_prior = jit_lightly(0)(make_prior)
_solve_once = jit_lightly(0)(_solve)
_solve_often = jit_lightly(1)(_solve)
