"""The almost exact error (Beckers et al. 2014, section 2b and eq. 18-19).

The *reduction*, diag(B) - diag(P), is found exactly at the data and at some other
nodes, the *pseudo-points*. One more analysis then grids it.
"""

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
from jaxobs.analysis._reductions import error_at_nodes, safe_divide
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
    """Predict how many times fewer solves the almost exact error takes.

    The comparison is with the exact error, at one solve for each node. The factor is
    (Beckers et al. 2014, eq. 18)

        cells_per_lengthⁿ / (alphaⁿ + data_fraction · data_per_freedom)

    in n dimensions. The paper prints it for an `alpha` of 1.

    Args:
        cells_per_length: The correlation length, in grid cells.
        data_per_freedom: The number of data in a cube whose side is that length.
        dimensions: n, the number of the grid's axes.
        alpha: The number of pseudo-points to a length.
        data_fraction: The share of the data at which the error is found as well.

    Returns:
        The factor. The arguments may be arrays, which are broadcast.

    Examples:
        >>> from jaxobs import analysis
        >>> gain = analysis.almost_exact_gain(cells_per_length=8, data_per_freedom=1.5)
        >>> print(f"{gain:.1f}")
        25.6
    """
    # These are all counted in a cube whose side is the length.
    nodes = jnp.power(cells_per_length, dimensions)
    points = jnp.power(alpha, dimensions)
    data = jnp.multiply(data_fraction, data_per_freedom)
    return nodes / (points + data)


def default_points(B: Covariance, key: PRNGKeyArray, alpha: float) -> np.ndarray:
    """Return pseudo-points in every layer of B's grid, as flat indices."""
    grid = grid_of(B)
    length = getattr(getattr(B, "horizontal", B), "length", None)
    if grid is None or length is None:
        raise TypeError(
            f"This {type(B).__name__} has no grid and length to place pseudo-points "
            "by. Give `points`, for example from `analysis.pseudo_points`."
        )
    layer_size = math.prod(grid.shape)
    with jax.ensure_compile_time_eval():
        keys = list(jax.random.split(key, math.prod(B.shape) // layer_size))
    return np.concatenate(
        [
            layer * layer_size
            + pseudo_points(grid, layer_key, length=length, alpha=alpha)
            for layer, layer_key in enumerate(keys)
        ]
    )


def as_nodes(points: ArrayLike | list, B: Covariance) -> Int[Array, " point"]:
    """Return the user's `points` as checked indices into B's flattened field."""
    nodes = jnp.asarray(points)
    size = math.prod(B.shape)
    are_integers = jnp.issubdtype(nodes.dtype, jnp.integer) or not nodes.size
    if (
        nodes.ndim != 1
        or not are_integers
        or known_false((nodes >= 0) & (nodes < size))
    ):
        raise ValueError(
            f"`points` must be a vector of indices into the flattened field, from 0 to "
            f"{size - 1}."
        )
    return nodes.astype(jnp.int32)


def choose_data(
    setting: Setting, fraction: float, key: PRNGKeyArray | None
) -> Int[Array, " chosen"]:
    """Return a random `fraction` of the observations, at which to find the error.

    Only values at points will do, so any other kind of H gives none.
    """
    count = setting.H.count if isinstance(setting.H, Points) else 0
    chosen = math.ceil(fraction * count)
    if chosen in (0, count):
        return jnp.arange(chosen)
    if key is None:
        raise ValueError("Choosing a `data_fraction` needs a `key`.")
    # Subtracting one from those that are used sorts them first.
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
    """Find the reduction exactly at some nodes and data, and then grid it.

    In inlets the background variance is rough, and so is the relative reduction. The
    reduction itself stays smooth, which is why that is gridded.

    Args:
        setting: The analysis whose error is wanted.
        nodes: The pseudo-points, as flat indices.
        data: The indices of the chosen observations.
        background_variance: The diagonal of B.
        std: The background's standard deviation in open water.
        shortened: B with its correlation squared, for the gridding.
        gridding_noise: The noise variance in the gridding, over the signal's.
    """
    if not nodes.size + data.size:
        raise ValueError("The almost exact error needs some `points`, or some data.")
    gain = setting.gain()
    all_nodes = jnp.concatenate([nodes, _nearest_nodes(setting, data)])
    if isinstance(setting.user_H, Interpolation) or not data.size:
        # Interpolation smooths, so the error between nodes is below that at them.
        error = error_at_nodes(setting, gain, all_nodes)
    else:
        error = _error_at_data(setting, gain, data)
        if nodes.size:
            error = jnp.append(error_at_nodes(setting, gain, nodes), error)

    reduction = background_variance.ravel()[all_nodes] - error
    # Divided by this, a variance has the units of the field, as the gridding needs.
    scale = std.ravel()[all_nodes]
    is_present = jnp.concatenate([jnp.ones(nodes.size, bool), setting.R.used[data]])
    is_present &= scale > 0
    values = jnp.where(is_present, safe_divide(reduction, scale), jnp.nan)
    noise = gridding_noise * jnp.where(is_present, scale, 1) ** 2
    H = _operator_for_nodes(setting, all_nodes)
    gridded = setting.increment(setting.tool(shortened, H, values, noise))
    # A solve that failed must not pass for a missing datum.
    one_or_nan = jnp.where(jnp.isfinite(error).all(), 1, jnp.nan)
    return one_or_nan * std * gridded


def _nearest_nodes(setting: Setting, data: Array) -> Array:
    """Return the node with the most weight in each of those observations."""
    if not isinstance(setting.H, Points):
        return data
    rows = setting.H.rows
    return rows.nodes[data, rows.coefficients[data].argmax(axis=1)]


def _error_at_data(setting: Setting, gain: Gain, data: Array) -> Array:
    """Return the error variance at those observations, from H K R (eq. 19).

    That holds for any R, and needs nothing of B.
    """

    def error(index: Array) -> Array:
        unit = unit_vector(data[index], setting.R.shape, setting.dtype)
        return setting.H.apply(gain.apply(setting.R.apply(unit)))[data[index]]

    return gain.stack(error, len(data))


def _operator_for_nodes(setting: Setting, nodes: Array) -> Any:
    """Return an H that observes those nodes, of the kind that the tool was given."""
    H = setting.user_H
    if isinstance(H, Interpolation):
        places = jnp.asarray(node_positions(H.frame))[nodes]
        return interpolate(H.frame, setting.B._sea_mask(), tuple(places.T))
    if isinstance(setting.H, Points):
        return nodes
    if callable(H):
        return lambda field: field.ravel()[nodes]
    return jax.nn.one_hot(nodes, math.prod(setting.B.shape), dtype=setting.dtype)
