"""Ways to find how far the data lower the error (Beckers et al. 2014, eq. 8-13).

The *reduction* is diag(K H B), which is the background variance minus the analysis
error variance. The *relative* reduction is that over the background variance. Where a
function takes `std`, it is the background's standard deviation in open water.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxobs._linalg import (
    dot,
    lanczos,
    root_or_zero,
    sum_over,
    triangular_factors,
    unit_vector,
)
from jaxobs.analysis._observer import grid_of
from jaxobs.analysis._tool import Gain, Setting
from jaxobs.covariance import Covariance
from jaxobs.covariance._correlation import Correlation, as_correlation
from jaxobs.covariance._gridded import PerAxis, constant_lengths
from jaxobs.geometry import Interpolation
from jaxobs.geometry._distance import node_positions, separation


def possible_nodes(B: Covariance) -> Int[np.ndarray, " node"]:
    """Return the flat indices that may be sea, without looking at B's values."""
    grid = grid_of(B)
    return np.flatnonzero(np.broadcast_to(grid.frame.footprint if grid else 1, B.shape))


def error_at_nodes(setting: Setting, gain: Gain, nodes: Array) -> Array:
    """Return the exact error variance at nodes, by analysing their columns of B."""
    B = setting.B._for_products()

    def error(index: Array) -> Array:
        one = jnp.ones(1, setting.dtype)
        column = B._zero_on_land(B._apply_sparse(nodes[index][None], one))
        return (column - gain.apply(setting.H.apply(column))).ravel()[nodes[index]]

    return gain.stack(error, len(nodes))


def exact_reduction(setting: Setting, gain: Gain) -> Array:
    """Return the reduction, as a sum with one analysis for each observation."""
    B = setting.B._for_products()
    H = setting.H
    return gain.sum(lambda i: _gain_column(setting, gain, i) * H.column(B, i), H.count)


def hybrid_reduction(
    setting: Setting,
    std: Array,
    correlation: str | Correlation | None,
    length: PerAxis | None,
    *,
    by_node: bool,
) -> Array:
    """Return the relative reduction, with an open-water correlation in place of H B.

    The `correlation` and the `length` are B's own unless they are given. It takes one
    analysis for each node if `by_node`, and otherwise one for each observation.
    """
    B, H = setting.B, setting.user_H
    if not isinstance(H, Interpolation):
        raise TypeError(
            "The hybrid error needs the observations' positions, so `H` must come "
            "from `grid.interpolation(...)`."
        )
    if length is None:
        lengths = getattr(B, "length", ())
    else:
        lengths = constant_lengths(length, len(B.shape))
    if not lengths:
        raise TypeError(
            f"A {type(B).__name__} has no length and correlation function for the "
            "hybrid error. Give `length` and `correlation`."
        )
    kernel = as_correlation(correlation or B._open_water_correlation())
    places = jnp.asarray(node_positions(H.frame), setting.dtype)
    data = jnp.where(setting.R.used[:, None], H.positions, 0)
    gain = setting.gain()
    data_std = setting.H.apply(std)

    def covariance(nodes: Array, observations: Array) -> Array:
        """Return the covariance of nodes with observations, over the nodes' `std`."""
        parts = separation(H.frame, places[nodes], data[observations])
        squares = [
            (part / B._filled_on_land(axis_length, 1).ravel()[nodes]) ** 2
            for part, axis_length in zip(parts, lengths, strict=True)
        ]
        distance = root_or_zero(sum(squares[1:], squares[0]))
        return data_std[observations] * kernel(distance)

    if by_node:
        nodes = jnp.asarray(possible_nodes(B))
        all_data = jnp.arange(len(data))
        values = gain.stack(
            lambda i: gain.apply(covariance(nodes[i], all_data)).ravel()[nodes[i]],
            len(nodes),
        )
        return safe_divide(on_nodes(B, nodes, values), std)
    nodes = jnp.arange(len(places)).reshape(B.shape)
    terms = gain.sum(
        lambda i: _gain_column(setting, gain, i) * covariance(nodes, i), len(data)
    )
    return safe_divide(terms, std)


def poor_reduction(setting: Setting, std: Array, B: Covariance) -> Array:
    """Return the poor man's relative reduction: the analysis of ones, with this B.

    The ones are in units of `std`.
    """
    return safe_divide(setting.analyse(setting.H.apply(std), B), std)


def lanczos_reduction(setting: Setting, key: PRNGKeyArray, steps: int) -> Array:
    """Return the reduction from the leading `steps` combinations of the data.

    Those can do no better than all the data, so the error that they leave is an upper
    bound.
    """
    B = setting.B._for_products()
    H = setting.H
    R = setting.R.factorised()
    basis, signal = lanczos(
        lambda y: R.solve(H.apply(H.spread(B, y))),
        R.used.astype(setting.dtype),
        key,
        steps,
        metric=R.apply,
    )
    whitener = triangular_factors(signal + jnp.eye(steps, dtype=setting.dtype))[1]
    weights = dot(whitener, basis)
    return sum_over(
        lambda k: H.spread(B, weights[k]) ** 2, steps, size=setting.problem.size
    )


def on_nodes(B: Covariance, nodes: Array, values: Array) -> Array:
    """Return a field with the values at those flat indices, and zero elsewhere."""
    field = jnp.zeros(math.prod(B.shape), values.dtype).at[nodes].set(values)
    return field.reshape(B.shape)


def safe_divide(field: Array, divisor: Array) -> Array:
    """Return `field / divisor`, or the field itself where the divisor is zero."""
    return field / jnp.where(divisor == 0, 1, divisor)


def _gain_column(setting: Setting, gain: Gain, index: Array) -> Array:
    """Return a column of K: the increment from a departure of 1 at one observation."""
    return gain.apply(unit_vector(index, setting.R.shape, setting.dtype))
