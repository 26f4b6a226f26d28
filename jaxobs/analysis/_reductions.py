"""Ways to find how far the data lower the error (Beckers et al. 2014, eq. 8-13)."""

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
    """The flat indices that may be sea, known without looking at B's values."""
    grid = grid_of(B)
    return np.flatnonzero(np.broadcast_to(grid.frame.footprint if grid else 1, B.shape))


def error_at_nodes(setting: Setting, gain: Gain, nodes: Array) -> Array:
    """The exact error variance, by analysing each node's covariances with the data."""
    B = setting.B._for_products()

    def error(index: Array) -> Array:
        one = jnp.ones(1, setting.dtype)
        column = B._taken(B._apply_sparse(nodes[index][None], one))
        return (column - gain.apply(setting.H.apply(column))).ravel()[nodes[index]]

    return gain.stack(error, len(nodes))


def exact_reduction(setting: Setting, gain: Gain) -> Array:
    """The diagonal of K H B, as a sum over the observations."""
    B, H = setting.B._for_products(), setting.H
    return gain.sum(lambda i: _response(setting, gain, i) * H.column(B, i), H.count)


def hybrid_reduction(
    setting: Setting,
    std: Array,
    correlation: str | Correlation | None,
    length: PerAxis | None,
    *,
    by_node: bool,
) -> Array:
    """The same over the variance, with an open-water correlation for that of H B."""
    B, H = setting.B, setting.given_H
    if not isinstance(H, Interpolation):
        raise TypeError(
            "The hybrid error needs the observations' positions, so `H` must come "
            "from `grid.interpolation(...)`."
        )
    lengths = (
        getattr(B, "length", ())
        if length is None
        else constant_lengths(length, len(B.shape))
    )
    if not lengths:
        raise TypeError(
            f"A {type(B).__name__} has no length and correlation function for the "
            "hybrid error. Give `length` and `correlation`."
        )
    kernel = as_correlation(correlation or B._open_water_correlation())
    places = jnp.asarray(node_positions(H.frame), setting.dtype)
    data = jnp.where(setting.R.used[:, None], H.positions, 0)
    gain, data_std = setting.gain(), setting.H.apply(std)

    def covariance(nodes: Array, observations: Array) -> Array:
        parts = separation(H.frame, places[nodes], data[observations])
        squares = [
            (part / B._taken_or(own, 1).ravel()[nodes]) ** 2
            for part, own in zip(parts, lengths, strict=True)
        ]
        return data_std[observations] * kernel(
            root_or_zero(sum(squares[1:], squares[0]))
        )

    if by_node:
        nodes, everyone = jnp.asarray(possible_nodes(B)), jnp.arange(len(data))
        values = gain.stack(
            lambda i: gain.apply(covariance(nodes[i], everyone)).ravel()[nodes[i]],
            len(nodes),
        )
        return over(on_nodes(B, nodes, values), std)
    nodes = jnp.arange(len(places)).reshape(B.shape)
    terms = gain.sum(
        lambda i: _response(setting, gain, i) * covariance(nodes, i), len(data)
    )
    return over(terms, std)


def poor_reduction(setting: Setting, std: Array, B: Covariance) -> Array:
    """Over the variance: the analysis, with `B`, of ones in units of `std`."""
    return over(setting.analyse(setting.H.apply(std), B), std)


def lanczos_reduction(setting: Setting, key: PRNGKeyArray, steps: int) -> Array:
    """The reduction that the leading `steps` combinations of the data would give.

    No fewer data can do better than all, so the error it leaves is an upper bound.
    """
    B, H, R = setting.B._for_products(), setting.H, setting.R.factorised()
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
    field = jnp.zeros(math.prod(B.shape), values.dtype).at[nodes].set(values)
    return field.reshape(B.shape)


def over(field: Array, divisor: Array) -> Array:
    return field / jnp.where(divisor == 0, 1, divisor)


def _response(setting: Setting, gain: Gain, index: Array) -> Array:
    return gain.apply(unit_vector(index, setting.R.shape, setting.dtype))
