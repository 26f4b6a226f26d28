"""What every solver of a layer takes and returns."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxobs._checks import as_array
from jaxobs._stats import Estimate
from jaxobs.mapping import Data, LeftOut, Map, Model, Parameters, Places, Prediction
from jaxobs.mapping._data import Learnt
from jaxobs.mapping._posterior import NOT_FINITE, Posterior
from jaxobs.xr._mapping._products import ProductRequest, Products, make_products


class ByMap(NamedTuple):
    """The part of a solution whose arrays have a first axis of maps.

    Attributes:
        maps: The fields, without the first guess.
        coefficients: The background's slope on each covariate.
        products: The regional means' variances and the draws, if any were requested.
    """

    maps: Map
    coefficients: Estimate
    products: Products | None


class ByVisit(NamedTuple):
    """The part of a solution whose arrays have an entry for each visit.

    Attributes:
        left_out: How the visit compares with all the others.
        precision: The precision that it counted with.
        learnt: The weights and values that this comparison calls for.
        change: How much those would change the logarithm of its precision.
    """

    left_out: LeftOut
    precision: Any
    learnt: Learnt
    change: Any


class Solution(NamedTuple):
    """A layer's results for some data, as NumPy arrays."""

    by_map: ByMap
    at_places: Prediction
    by_visit: ByVisit


class Solver(Protocol):
    """A layer's model with its parameters, which can be solved for any data."""

    def solve(
        self, data: Data, places: Places, request: ProductRequest | None = None
    ) -> Solution:
        """Return the maps, the predictions at some places, and any products."""
        ...


def collect_by_map(
    posterior: Posterior, maps: Any, seasons: Array, request: ProductRequest | None
) -> ByMap:
    """Return some seasons' maps, with the coefficients that they share."""
    coefficients = jax.tree.map(
        lambda array: jnp.broadcast_to(array, (seasons.size, *array.shape)),
        posterior.coefficients(),
    )
    products = None if request is None else make_products(posterior, seasons, request)
    return ByMap(maps, coefficients, products)


def concatenate_maps(parts: list[ByMap]) -> ByMap:
    """Join the maps that were solved one after another."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def join_seasons(solutions: list[Solution], data: Data, places: Places) -> Solution:
    """Join each season's solution. A place or a visit takes that of its own season."""

    def pick(season: NDArray, by_season: list) -> Any:
        index = np.arange(season.size)
        return jax.tree.map(lambda *arrays: np.array(arrays)[season, index], *by_season)

    by_map, at_places, by_visit = map(list, zip(*solutions, strict=True))
    return Solution(
        concatenate_maps(by_map),
        pick(np.asarray(places.season), at_places),
        pick(np.asarray(data.places.season), by_visit),
    )


def as_float_arrays(parameters: Parameters) -> Parameters:
    """Return the parameters as arrays of one type, so that they share a program."""
    return jax.tree.map(
        lambda value: as_array(np.asarray(value), np.float64), parameters
    )


def require_finite(maps: Map, model: Model) -> None:
    """Raise an error if the analysis is NaN anywhere at sea."""
    if np.isnan(maps.analysis[:, np.asarray(model.grid.mask)]).any():
        raise ValueError(NOT_FINITE)
