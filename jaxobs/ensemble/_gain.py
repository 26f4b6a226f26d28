"""The gain of eq. 6, applied to one block of the state at a time.

Observations are in units of their error. With S their anomalies over sqrt(k - 1), and D
each member's departures, the increment is (C o X S') [C o S S' + I + N]^-1 D. N holds
any correlations between the errors of different observations.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxobs._devices import widened
from jaxobs._linalg import dot
from jaxobs._memory import require_bytes
from jaxobs.ensemble._reach import Reach
from jaxobs.ensemble._solve import solve, solve_in_tiles

_CHUNK = 256  # Observations at a time, so that their block of P H' stays in the cache.
_SMALL = 2**21  # Entries of P H' below which it costs more to seek the near ones.

Block = Float[Array, "layer column member"]


class Data(NamedTuple):
    """The observations of one type. Those that are not used hold zeros."""

    anomalies: Float[Array, "obs member"]
    targets: Float[Array, "obs member"]  # D, or the system's solution for it.
    points: Float[Array, "obs dimension"]
    depth: Float[Array, " obs"]
    used: Bool[Array, " obs"]
    number: Int[Array, " obs"]  # Among the observations of all types.

    def take(self, rows: Array, keep: Array) -> "Data":
        taken = Data(*(field[rows] for field in self))
        return taken._replace(
            anomalies=jnp.where(keep[:, None], taken.anomalies, 0),
            targets=jnp.where(keep[:, None], taken.targets, 0),
            used=taken.used & keep,
        )


def unlocalised(
    anomalies: Float[Array, "member obs"],
    departures: Float[Array, "member obs"],
    state: Float[Array, "member n"],
) -> Float[Array, "member n"]:
    """The increment of the anomalies `state`, solved in the smaller of two spaces."""
    size, count = anomalies.shape
    if count < size:
        weights = solve(dot(anomalies.T, anomalies), departures.T)
        return dot(weights.T, dot(anomalies.T, state)) / math.sqrt(size - 1)
    right = dot(departures, anomalies.T).T
    weights = solve(dot(anomalies, anomalies.T), right)
    return dot(weights.T / math.sqrt(size - 1), state)


def solved(data: Data, reach: Reach, correlations: Array | None) -> Data:
    count = len(data.used)
    require_bytes(
        count**2 * data.anomalies.dtype.itemsize // 2,
        f"One system for {count:,} observations",
        'Split them into several types, or use solve="columns".',
    )
    source = data, reach, correlations
    return data._replace(targets=solve_in_tiles(_tapered, source, data.targets))


def _tapered(
    source: tuple[Data, Reach, Array | None], rows: Array, columns: Array
) -> Array:
    """Those entries of C o S S' + N."""
    data, reach, correlations = source
    taper = reach.horizontal(data.points[rows], data.points[columns])
    taper *= reach.vertical(data.depth[rows], data.depth[columns])
    entries = taper * dot(data.anomalies[rows], data.anomalies[columns].T)
    if correlations is None:
        return entries
    between = correlations[data.number[rows][:, None], data.number[columns][None]]
    return entries + between * (data.used[rows][:, None] & data.used[columns][None])


def from_solved(
    data: Data, reach: Reach, state: Block, positions: Array, depth: Array
) -> Block:
    """The increment of a block of anomalies, from the `solved` data that reach it."""
    return sum_over_near_data(_product, data, reach, state, positions, depth)


def sum_over_near_data(
    term: Callable[..., Array],
    data: Data,
    reach: Reach,
    state: Block,
    positions: Array,
    depth: Array,
) -> Array:
    """Return `term(state, points, depth, data, reach)`, which is a sum over the data.

    Those that are far from the block add nothing, and are skipped if that saves time.
    """
    count, points = len(data.used), reach.points(positions)
    if count * state[..., 0].size <= _SMALL and count <= 4 * _CHUNK:
        return term(state, points, depth, data, reach)
    near = data.used & reach.may_touch(points, depth, data.points, data.depth)
    size = min(widened(_CHUNK, 4), count)
    rows = jnp.nonzero(near, size=math.ceil(count / size) * size)[0].reshape(-1, size)
    return _in_chunks(term, (state, points, depth, data, reach), rows, near.sum())


def from_own_solve(
    nearest: int,
    data: Data,
    reach: Reach,
    correlations: Array | None,
    state: Block,
    positions: Array,
    depth: Array,
) -> Block:
    """The increment of one column, from a system of the data inside its ellipse."""
    points = reach.points(positions)
    taper = jnp.where(data.used, reach.horizontal(points, data.points)[0], 0)
    taper, rows = lax.top_k(lax.stop_gradient(taper), nearest)
    own = solved(data.take(rows, taper > 0), reach, correlations)
    return _product(state, points, depth, own, reach)


def _product(
    state: Block, points: Array, depth: Array, data: Data, reach: Reach
) -> Block:
    size = state.shape[-1]
    # Each taper takes half of 1 / sqrt(k - 1), as a division that XLA cannot simplify.
    # It would otherwise work their polynomials out again for every entry of the block.
    across, down = (
        taper / jnp.where(taper > 0, (size - 1) ** 0.25, 1).astype(taper.dtype)
        for taper in (
            reach.horizontal(points, data.points),
            reach.vertical(depth, data.depth),
        )
    )
    covariance = dot(state.reshape(-1, size), data.anomalies.T)
    tapered = covariance.reshape(*state.shape[:2], -1) * across[None] * down
    return dot(tapered.reshape(covariance.shape), data.targets).reshape(state.shape)


def _chunk(
    term: Callable, arguments: tuple, rows: Array, count: Array, index: Any
) -> Array:
    state, points, depth, data, reach = arguments
    size = rows.shape[1]
    taken = data.take(rows[index], index * size + jnp.arange(size) < count)
    return term(state, points, depth, taken, reach)


def _nothing(term: Callable, arguments: tuple, rows: Array, count: Array) -> Array:
    like = jax.eval_shape(partial(_chunk, term), arguments, rows, count, 0)
    return jnp.zeros(like.shape, like.dtype)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_chunks(term: Callable, arguments: tuple, rows: Array, count: Array) -> Array:
    """The sum of the terms of the first `count` of those `rows`."""
    return lax.fori_loop(
        0,
        -(-count // rows.shape[1]),
        lambda index, total: total + _chunk(term, arguments, rows, count, index),
        _nothing(term, arguments, rows, count),
    )


@_in_chunks.defjvp
def _(term: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Reverse mode needs a loop of known length, so this one skips its idle turns.
    def every_chunk(arguments: tuple, rows: Array, count: Array) -> Array:
        @jax.checkpoint
        def add(total: Array, index: Array) -> tuple[Array, None]:
            def more() -> Array:
                return total + _chunk(term, arguments, rows, count, index)

            return lax.cond(index * rows.shape[1] < count, more, lambda: total), None

        start = _nothing(term, arguments, rows, count)
        return lax.scan(add, start, jnp.arange(len(rows)))[0]

    return jax.jvp(every_chunk, primals, tangents)
