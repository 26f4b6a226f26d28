"""The products of a map: regional means and random draws.

They need the whole posterior, and not just its maps, so the solvers make them.
"""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray

from jaxobs._linalg import dot
from jaxobs.mapping import Posterior
from jaxobs.mapping._system import SOLVES_PER_SWEEP
from jaxobs.xr._common import load_field, on_grid, split_reference
from jaxobs.xr._mapping._boxes import nodes_in_box
from jaxobs.xr._mapping._layers import Layer
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._values import Scale

_DRAWS_FOR_A_VARIANCE = 256  # They give its root to 4%.


class ProductRequest(eqx.Module):
    """The products to make of a layer's maps. Its arrays are NumPy's or JAX's.

    Attributes:
        weights: The weights of each regional mean, on (mean, *grid). They sum to 1, or
            are all 0 if the region has no sea.
        first_guess: On (season, *grid), or None if the `scale` is linear. The variance
            of a mean is then exact. Otherwise it is estimated from draws.
        seed: The numbers of the layer and of the map, which seed the draws.
        scale: How the variable follows from the model's field.
        draw_count: How many draws to return.
    """

    weights: Any
    first_guess: Any
    seed: Any
    scale: Scale
    draw_count: int = eqx.field(static=True)

    def for_map(self, number: int) -> "ProductRequest":
        """Return the request with other random numbers, for a map solved apart."""
        seed = np.add(self.seed, [0, number])
        return eqx.tree_at(lambda request: request.seed, self, seed)


class Products(NamedTuple):
    """The products of a layer's maps."""

    variances: Any  # Of the means' errors, on (map, mean).
    draws: Any  # On (map, draw, *grid).


def make_products(
    posterior: Posterior, seasons: Array, request: ProductRequest
) -> Products:
    """Return the products of some seasons' maps."""
    model = posterior.prior.model
    map_count = seasons.size * model.components
    key = jax.random.fold_in(jax.random.key(request.seed[0]), request.seed[1])
    key_for_means, key_for_draws = jax.random.split(key)

    def apply_to_draws(
        function: Callable[[Array], Array], key: Array, count: int
    ) -> Array:
        """Apply a function to some draws, a sweep of the factor at a time."""
        batch_count = math.ceil(count / SOLVES_PER_SWEEP)
        keys = jax.random.split(key, (batch_count, math.ceil(count / batch_count)))
        on_batch = jax.vmap(lambda key: function(posterior.draw(key, seasons)))
        results = lax.map(on_batch, keys)
        return results.reshape(-1, *results.shape[2:])[:count]

    def regional_means(maps: Array) -> Array:
        field = jnp.nan_to_num(maps + request.first_guess[seasons])
        values = request.scale.to_variable(field).reshape(map_count, -1)
        return dot(values, request.weights.reshape(-1, model.grid.mask.size).T)

    if not len(request.weights):
        variances = jnp.zeros((map_count, 0))
    elif request.first_guess is None:
        _, variances = posterior.average(request.weights, seasons)
    else:
        means = apply_to_draws(regional_means, key_for_means, _DRAWS_FOR_A_VARIANCE)
        variances = means.var(axis=0, ddof=1)
    if request.draw_count:
        draws = apply_to_draws(lambda maps: maps, key_for_draws, request.draw_count)
    else:
        draws = jnp.zeros((0, map_count, *model.grid.shape))
    return Products(variances, jnp.swapaxes(draws, 0, 1))


def request_products(
    problem: Problem,
    regions: dict[str, NDArray],
    layer_number: int,
    first_guess: NDArray,
) -> ProductRequest | None:
    """Return the request for a layer's products, or None if the user wants none."""
    options = problem.options
    if not regions and not options.draws:
        return None
    scale = Scale.from_options(options)
    return ProductRequest(
        weights=_mean_weights(problem, problem.layers[layer_number], regions),
        first_guess=None if scale.is_linear else np.nan_to_num(first_guess),
        seed=np.array([layer_number, 0]),
        scale=scale,
        draw_count=options.draws,
    )


def _mean_weights(
    problem: Problem, layer: Layer, regions: dict[str, NDArray]
) -> NDArray:
    """Return the weights of a layer's regional means, on (mean, *grid).

    In a volume, each region has a mean for each level, and then one for all of them.
    """
    sizes = region_areas(problem, regions)[:, layer.levels]
    if layer.is_volume:
        thicknesses = level_thicknesses(problem.seas.levels)
        level_weights = np.vstack([np.eye(thicknesses.size), thicknesses])
        sizes = sizes[:, None] * level_weights[None, :, :, None, None]
    sizes = sizes.reshape(-1, np.prod(layer.grid.shape))
    weights = sizes / sizes.sum(axis=1, keepdims=True).clip(1e-300)
    return weights.reshape(-1, *layer.grid.shape)


def region_areas(problem: Problem, regions: dict[str, NDArray]) -> NDArray:
    """Return the area of each cell that is in a region, on (region, level, *grid)."""
    masks = np.reshape(list(regions.values()), (-1, 1, *problem.domain.sea.shape))
    return masks * problem.seas.masks * problem.domain.grid.frame.cell_sizes()


def level_thicknesses(levels: NDArray) -> NDArray:
    """Return the depth that each level stands for, between the first and the last."""
    midpoints = levels[:-1] + np.diff(levels) / 2
    return np.diff(np.r_[levels[0], midpoints, levels[-1]])


def load_regions(problem: Problem) -> dict[str, NDArray]:
    """Return the mask of each region to average, by its name.

    A series of maps in time is averaged over its whole sea by default.
    """
    choices = problem.options.averages
    if not choices and problem.options.times is not None:
        choices = ["all"]
    regions = {}
    for choice in choices:
        name, mask = _load_region(problem, choice)
        if not (mask & problem.domain.sea.values).any():
            raise ValueError(
                f"The region {name!r} of `average` has none of the map's sea."
            )
        if name in regions:
            name = f"{name} {len(regions)}"
        regions[name] = mask
    return regions


def _load_region(problem: Problem, choice: Any) -> tuple[str, NDArray]:
    """Return the name and the mask of one entry of `average`."""
    domain = problem.domain
    if isinstance(choice, str) and choice == "all":
        return "all", domain.sea.values
    if (box := _parse_box(choice)) is not None:
        name = ",".join(f"{edge:g}" for edge in box)
        return name, nodes_in_box(domain.grid.frame, box, "average")
    field = load_field(choice, "average", ("mask",))
    inside = field.copy(data=(field.fillna(0) != 0).astype(float))
    share_inside = on_grid(inside, domain.grid, tuple(problem.data.positions), fill=0)
    return str(field.name), share_inside > 0.5


def _parse_box(choice: Any) -> list[float] | None:
    """Return a region's box, or None if the region is a mask."""
    if isinstance(choice, tuple | list):
        return list(map(float, choice))
    if not isinstance(choice, str | os.PathLike) or split_reference(choice)[0].exists():
        return None
    try:
        return list(map(float, str(choice).split(",")))
    except ValueError:
        raise ValueError(
            "`average` takes all, a box as W,E,S,N, or a mask as FILE:VARIABLE; got "
            f"{str(choice)!r}."
        ) from None
