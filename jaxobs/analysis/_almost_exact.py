"""The almost exact error (Beckers et al. 2014, section 2b and eq. 18-19)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jaxobs._checks import known_false
from jaxobs._linalg import unit_vector
from jaxobs.analysis._observer import Points, grid_of
from jaxobs.analysis._pseudo_points import pseudo_points
from jaxobs.analysis._reductions import error_at_nodes, over
from jaxobs.analysis._tool import Gain, Setting
from jaxobs.covariance import Covariance
from jaxobs.geometry import Interpolation
from jaxobs.geometry._distance import node_positions
from jaxobs.geometry._interpolation import interpolate


def almost_exact_gain(
    cells_per_length: ArrayLike,
    data_per_freedom: ArrayLike,
    *,
    dimensions: int = 2,
    alpha: ArrayLike = 1.0,
    data_fraction: ArrayLike = 1.0,
) -> Array:
    """How many times fewer solves it takes than one for each node (eq. 18).

    `data_per_freedom` is the number of data in a cube whose side is the length.

    >>> print(f"{almost_exact_gain(8, 1.5):.1f}")
    25.6
    """
    solves = jnp.power(alpha, dimensions) + jnp.multiply(
        data_fraction, data_per_freedom
    )
    return jnp.power(cells_per_length, dimensions) / solves


def usual_points(B: Covariance, key: PRNGKeyArray, alpha: float) -> np.ndarray:
    """Pseudo-points on B's grid, in each of its layers."""
    grid, horizontal = grid_of(B), getattr(B, "horizontal", B)
    if grid is None or not hasattr(horizontal, "length"):
        raise TypeError(
            f"This {type(B).__name__} has no grid and length to place pseudo-points "
            "by. Give `points`, for example from `analysis.pseudo_points`."
        )
    size, length = math.prod(grid.shape), getattr(horizontal, "length")  # noqa: B009
    with jax.ensure_compile_time_eval():
        keys = list(jax.random.split(key, math.prod(B.shape) // size))
    return np.concatenate(
        [
            layer * size + pseudo_points(grid, own, length=length, alpha=alpha)
            for layer, own in enumerate(keys)
        ]
    )


def as_nodes(points: ArrayLike | list, B: Covariance) -> Int[Array, " point"]:
    nodes, size = jnp.asarray(points), math.prod(B.shape)
    whole = jnp.issubdtype(nodes.dtype, jnp.integer) or not nodes.size
    if nodes.ndim != 1 or not whole or known_false((nodes >= 0) & (nodes < size)):
        raise ValueError(
            f"`points` must be a vector of indices into the flattened field, from 0 to "
            f"{size - 1}."
        )
    return nodes.astype(jnp.int32)


def choose_data(
    setting: Setting, fraction: float, key: PRNGKeyArray | None
) -> Int[Array, " chosen"]:
    """The observations at which to find the error. Only point values will do."""
    count = setting.H.count if isinstance(setting.H, Points) else 0
    chosen = math.ceil(fraction * count)
    if chosen in (0, count):
        return jnp.arange(chosen)
    if key is None:
        raise ValueError("Choosing a `data_fraction` needs a `key`.")
    return jnp.argsort(jax.random.uniform(key, (count,)) - setting.R.used)[:chosen]


def almost_exact_reduction(
    setting: Setting,
    nodes: Array,
    data: Array,
    *,
    background_variance: Array,
    std: Array,
    shortened: Covariance,
    gridding_noise: float,
) -> Array:
    """Found exactly at some nodes and data, and then gridded.

    In inlets the background variance is rough, and so is the relative reduction. The
    reduction itself stays smooth.
    """
    if not nodes.size + data.size:
        raise ValueError("The almost exact error needs some `points`, or some data.")
    gain, count = setting.gain(), nodes.size
    present = jnp.concatenate([jnp.ones(count, bool), setting.R.used[data]])
    nodes = jnp.concatenate([nodes, _nearest_nodes(setting, data)])
    if isinstance(setting.given_H, Interpolation) or not data.size:
        # Interpolation smooths, so the error between nodes is below that at them.
        error = error_at_nodes(setting, gain, nodes)
    else:
        error = _error_at_data(setting, gain, data)
        if count:
            error = jnp.append(error_at_nodes(setting, gain, nodes[:count]), error)
    prior, scale = (x.ravel()[nodes] for x in (background_variance, std))
    present &= scale > 0
    values = jnp.where(present, over(prior - error, scale), jnp.nan)
    noise = gridding_noise * jnp.where(present, scale, 1) ** 2
    result = setting.tool(shortened, _observing(setting, nodes), values, noise)
    # A solve that failed must not pass for a missing datum.
    solved = jnp.where(jnp.isfinite(error).all(), 1, jnp.nan)
    return solved * std * setting.increment(result)


def _nearest_nodes(setting: Setting, data: Array) -> Array:
    if not isinstance(setting.H, Points):
        return data
    rows = setting.H.rows
    return rows.nodes[data, rows.coefficients[data].argmax(axis=1)]


def _error_at_data(setting: Setting, gain: Gain, data: Array) -> Array:
    """(H K R)_ii, which holds for any R, and needs nothing of B (eq. 19)."""

    def error(index: Array) -> Array:
        one = unit_vector(data[index], setting.R.shape, setting.dtype)
        return setting.H.apply(gain.apply(setting.R.apply(one)))[data[index]]

    return gain.stack(error, len(data))


def _observing(setting: Setting, nodes: Array) -> Any:
    """An operator for those nodes, of the kind that the tool was given."""
    H = setting.given_H
    if isinstance(H, Interpolation):
        places = jnp.asarray(node_positions(H.frame))[nodes]
        return interpolate(H.frame, setting.B._sea(), tuple(places.T))
    if isinstance(setting.H, Points):
        return nodes
    if callable(H):
        return lambda field: field.ravel()[nodes]
    return jax.nn.one_hot(nodes, math.prod(setting.B.shape), dtype=setting.dtype)
