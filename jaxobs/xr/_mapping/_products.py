"""Regional means and random draws, which need the posterior and not just its maps."""

import os
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxobs._linalg import dot
from jaxobs.mapping import Posterior
from jaxobs.mapping._system import SOLVES_PER_SWEEP
from jaxobs.xr._common import load_field, on_grid, split_reference
from jaxobs.xr._mapping._domain import within_box
from jaxobs.xr._mapping._layers import Layer
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._values import Scale

_DRAWS_FOR_A_VARIANCE = 256  # They give its root to 4%.


class Wanted(eqx.Module):
    """The products to make of a layer's maps.

    Attributes:
        weights: Those of each mean. They sum to 1, or are all 0 if it has no sea.
        first_guess: On (season, *grid). It is needed unless the `scale` is linear.
    """

    weights: Float[Array, " mean *grid"]
    first_guess: Float[Array, " season *grid"] | None
    seed: Array
    scale: Scale
    draws: int = eqx.field(static=True)

    def of_map(self, number: int) -> "Wanted":
        """Return them with other random numbers, for a map that is solved apart."""
        return eqx.tree_at(lambda x: x.seed, self, np.add(self.seed, [0, number]))


class Products(NamedTuple):
    variances: Any  # Of the means' errors, on (map, mean).
    draws: Any  # On (map, draw, *grid).


def products_of(posterior: Posterior, seasons: Array, wanted: Wanted) -> Products:
    grid, count = (
        posterior.prior.model.grid,
        seasons.size * posterior.prior.model.components,
    )
    key = jax.random.fold_in(jax.random.key(wanted.seed[0]), wanted.seed[1])

    def mapped(function: Any, key: Array, draws: int) -> Array:
        """Apply a function to some draws, a sweep of the factor at a time."""
        batches = -(-draws // SOLVES_PER_SWEEP)
        keys = jax.random.split(key, (batches, -(-draws // batches)))
        results = lax.map(
            jax.vmap(lambda x: function(posterior.draw(x, seasons))), keys
        )
        return results.reshape(-1, *results.shape[2:])[:draws]

    def means(maps: Array) -> Array:
        assert wanted.first_guess is not None
        values = wanted.scale.values(jnp.nan_to_num(maps + wanted.first_guess[seasons]))
        return dot(
            values.reshape(count, -1), wanted.weights.reshape(-1, grid.mask.size).T
        )

    first, second = jax.random.split(key)
    variances, draws = jnp.zeros((count, 0)), jnp.zeros((0, count, *grid.shape))
    if len(wanted.weights) and wanted.first_guess is None:
        variances = posterior.average(wanted.weights, seasons)[1]
    elif len(wanted.weights):
        variances = mapped(means, first, _DRAWS_FOR_A_VARIANCE).var(axis=0, ddof=1)
    if wanted.draws:
        draws = mapped(lambda maps: maps, second, wanted.draws)
    return Products(variances, jnp.swapaxes(draws, 0, 1))


def wanted_of(
    problem: Problem, regions: dict[str, NDArray], number: int, first_guess: NDArray
) -> Wanted | None:
    """Return the products of the layer with this `number`, if there are any."""
    options, layer = problem.options, problem.layers[number]
    if not regions and not options.draws:
        return None
    scale, seed = Scale.of(options), np.array([number, 0])
    first_guess_if_needed: Any = None if scale.is_linear else np.nan_to_num(first_guess)
    weights: Any = _weights(problem, layer, regions)
    return Wanted(weights, first_guess_if_needed, seed, scale, options.draws)  # pyright: ignore[reportArgumentType]


def _weights(problem: Problem, layer: Layer, regions: dict[str, NDArray]) -> NDArray:
    """A volume has a mean for each level of each region, and then for its whole."""
    areas = region_areas(problem, regions)[:, layer.levels]
    if layer.is_volume:
        thickness = thicknesses(problem.seas.levels)
        by_level = np.vstack([np.eye(thickness.size), thickness])
        areas = areas[:, None] * by_level[None, :, :, None, None]
    weights = areas.reshape(-1, np.prod(layer.grid.shape))
    weights = weights / weights.sum(axis=1, keepdims=True).clip(1e-300)
    return weights.reshape(-1, *layer.grid.shape)


def region_areas(problem: Problem, regions: dict[str, NDArray]) -> NDArray:
    """Return the area of each cell that is in a region, on (region, level, *grid)."""
    masks = np.reshape(list(regions.values()), (-1, 1, *problem.domain.sea.shape))
    return masks * problem.seas.masks * problem.domain.grid.frame.cell_sizes()


def thicknesses(levels: NDArray) -> NDArray:
    """Return the depth that each level stands for, between the first and the last."""
    return np.diff(np.r_[levels[0], levels[:-1] + np.diff(levels) / 2, levels[-1]])


def regions_of(problem: Problem) -> dict[str, NDArray]:
    """Return the mask of each region to average, by its name."""
    options, domain, regions = problem.options, problem.domain, {}
    for given in options.averages or ["all"] * (options.times is not None):
        if isinstance(given, str) and given == "all":
            name, mask = "all", domain.sea.values
        elif (box := _as_box(given)) is not None:
            name = ",".join(f"{x:g}" for x in box)
            mask = within_box(domain.grid.frame, box, "average")
        else:
            field = load_field(given, "average", ("mask",))
            name, field = str(field.name), field.copy(data=1.0 * (field.fillna(0) != 0))
            mask = (
                on_grid(field, domain.grid, tuple(problem.data.positions), fill=0) > 0.5
            )
        if not (mask & domain.sea.values).any():
            raise ValueError(
                f"The region {name!r} of `average` has none of the map's sea."
            )
        regions[name if name not in regions else f"{name} {len(regions)}"] = mask
    return regions


def _as_box(given: Any) -> list[float] | None:
    if isinstance(given, tuple | list):
        return list(map(float, given))
    if not isinstance(given, str | os.PathLike) or split_reference(given)[0].exists():
        return None
    try:
        return list(map(float, str(given).split(",")))
    except ValueError:
        raise ValueError(
            "`average` takes all, a box as W,E,S,N, or a mask as FILE:VARIABLE; got "
            f"{str(given)!r}."
        ) from None
