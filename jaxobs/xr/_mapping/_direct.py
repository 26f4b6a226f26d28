"""Solving a layer with the direct solver, for all its seasons."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxobs._checks import as_array
from jaxobs._stats import Estimate
from jaxobs.mapping import Data, LeftOut, Map, Model, Parameters, Places, Prediction
from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._data import Learnt
from jaxobs.mapping._in_turn import covariance_sums, focus_on_season
from jaxobs.mapping._posterior import NOT_FINITE, Posterior, make_posterior
from jaxobs.mapping._prior import Prior, make_prior
from jaxobs.mapping._tails import relearn_rows
from jaxobs.xr._mapping._products import Products, Wanted, products_of


class Solved(NamedTuple):
    """A layer's results, as NumPy arrays.

    Attributes:
        maps, coefficients, products: With a first axis of maps.
        left_out, precision: For each visit. The precision is what it counted with.
        learnt, change: What the visits' leave-one-out residuals call for, and how
            much that would change the logarithms of their precisions.
    """

    maps: Map
    coefficients: Estimate
    products: Products | None
    at_places: Prediction
    left_out: LeftOut
    precision: NDArray
    learnt: Learnt
    change: NDArray


class Solver(Protocol):
    def __call__(
        self, data: Data, places: Places, wanted: Wanted | None = None
    ) -> Solved: ...


class Direct:
    """A layer's model with its parameters, to be solved for any data.

    If it `is_reused`, for many maps or folds, its program is worth optimising.
    """

    def __init__(
        self, model: Model, parameters: Parameters, seasons: str, *, is_reused: bool
    ) -> None:
        self.solve = _SOLVE_OFTEN if is_reused else _SOLVE_ONCE
        self.prior, self.seasons = _prior(model, as_numbers(parameters)), seasons

    def __call__(
        self, data: Data, places: Places, wanted: Wanted | None = None
    ) -> Solved:
        count = self.prior.model.seasons
        if self.seasons == "together":
            return self._solved(self.prior, data, places, np.arange(count), wanted)
        is_apart = self.seasons == "apart"
        sums = np.zeros((2, 1)) if is_apart else covariance_sums(self.prior, data)
        of_visit, of_place, values = jax.device_get(
            (data.places.season, places.season, data.values)
        )
        parts = []
        for season in range(count):
            prior, seen = focus_on_season(
                self.prior, data, season, sums, apart=is_apart
            )
            if is_apart:
                seen = seen.replace(
                    values=as_array(np.where(of_visit == season, values, np.nan))
                )
            task = places, np.array([season]), wanted and wanted.of_map(season)
            parts.append(self._solved(prior, seen, *task))
        return joined(parts, of_place, of_visit)

    def _solved(
        self,
        prior: Prior,
        data: Data,
        places: Places,
        seasons: NDArray,
        wanted: Wanted | None,
    ) -> Solved:
        solved = jax.device_get(
            self.solve(prior, data, places, as_array(seasons), wanted)
        )
        require_finite(solved.maps, prior.model)
        return solved


def as_numbers(parameters: Parameters) -> Parameters:
    """Return the parameters as arrays of one type, so that they share a program."""
    return jax.tree.map(lambda x: as_array(np.asarray(x), np.float64), parameters)


def require_finite(maps: Map, model: Model) -> None:
    if np.isnan(maps.analysis[:, np.asarray(model.grid.mask)]).any():
        raise ValueError(NOT_FINITE)


def joined(parts: list[Solved], of_place: NDArray, of_visit: NDArray) -> Solved:
    """Join the results of each season, given the season of each place and visit."""

    def chosen(season: NDArray, trees: list) -> Any:
        return jax.tree.map(
            lambda *x: np.array(x)[season, np.arange(season.size)], *trees
        )

    by_season = jax.tree.map(
        lambda *x: np.concatenate(x), *(part[:3] for part in parts)
    )
    by_visit = chosen(of_visit, [part[4:] for part in parts])
    at_places = chosen(of_place, [part.at_places for part in parts])
    return Solved._make((*by_season, at_places, *by_visit))


_prior = jit_lightly(0)(make_prior)


def _solve(
    prior: Prior, data: Data, places: Places, seasons: Array, wanted: Wanted | None
) -> Solved:
    posterior = make_posterior(prior, data)
    maps, at_places, left_out = posterior.summary(
        seasons=seasons, places=places, left_out=True
    )
    assert left_out is not None
    noise, learning = (
        posterior.system.noise,
        relearn_rows(left_out, data, prior.parameters.tails),
    )
    by_visit = left_out, noise.precision * noise.shrinkage, *learning
    return Solved._make(
        (*of_maps(posterior, maps, seasons, wanted), at_places, *by_visit)
    )


def of_maps(
    posterior: Posterior, maps: Any, seasons: Array, wanted: Wanted | None
) -> tuple:
    """Return the first three parts of `Solved`."""
    coefficients = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (seasons.size, *x.shape)),
        posterior.coefficients(),
    )
    return maps, coefficients, wanted and products_of(posterior, seasons, wanted)


_SOLVE_ONCE, _SOLVE_OFTEN = jit_lightly(0)(_solve), jit_lightly(1)(_solve)
