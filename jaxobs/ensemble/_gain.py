"""The gain of Leeuwenburgh's eq. 6, applied to one block of the state at a time.

Observations are in units of their error. Let X be the anomalies of the state's k
members, S those of their predictions over sqrt(k - 1), and D each member's departures.
The increment is then

    (C ∘ X S') (C ∘ S S' + I + N)⁻¹ D / sqrt(k - 1)

where C is the taper, and N holds any correlations between the errors of different
observations.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxobs._devices import size_for_device
from jaxobs._linalg import dot
from jaxobs._memory import require_bytes
from jaxobs.ensemble._reach import Reach
from jaxobs.ensemble._solve import solve_dense, solve_in_tiles

# The observations taken at a time, so that their part of P H' stays in the cache.
_CHUNK_SIZE = 256
# With fewer entries of P H' than this, it costs more to seek the near data than to use
# them all.
_FEW_ENTRIES = 2**21

Block = Float[Array, "layer column member"]


class TypeData(NamedTuple):
    """The observations of one type. Those that are not used hold zeros.

    Attributes:
        anomalies: S.
        targets: D or, after `solve_system`, the system's solution for D.
        points: Their positions, as `Reach.points` gives them.
        depth: Their depths.
        used: Which of them are assimilated.
        row: Their rows among the observations of all types.
    """

    anomalies: Float[Array, "obs member"]
    targets: Float[Array, "obs member"]
    points: Float[Array, "obs dimension"]
    depth: Float[Array, " obs"]
    used: Bool[Array, " obs"]
    row: Int[Array, " obs"]

    def take(self, rows: Array, keep: Array) -> "TypeData":
        """Return some of the rows, of which those not to `keep` count as not used."""
        selected = TypeData(*(field[rows] for field in self))
        return selected._replace(
            anomalies=jnp.where(keep[:, None], selected.anomalies, 0),
            targets=jnp.where(keep[:, None], selected.targets, 0),
            used=selected.used & keep,
        )


def unlocalised_increment(
    anomalies: Float[Array, "member obs"],
    departures: Float[Array, "member obs"],
    state: Float[Array, "member n"],
) -> Float[Array, "member n"]:
    """Return the increment of the anomalies `state`, with no taper.

    The system is solved among the observations or the members, whichever are fewer.
    """
    members, observations = anomalies.shape
    if observations < members:
        weights = solve_dense(dot(anomalies.T, anomalies), departures.T)
        return dot(weights.T, dot(anomalies.T, state)) / math.sqrt(members - 1)
    right = dot(departures, anomalies.T).T
    weights = solve_dense(dot(anomalies, anomalies.T), right)
    return dot(weights.T / math.sqrt(members - 1), state)


def solve_system(data: TypeData, reach: Reach, correlations: Array | None) -> TypeData:
    """Return the data with (C ∘ S S' + I + N)⁻¹ D as their `targets`."""
    count = len(data.used)
    require_bytes(
        count**2 * data.anomalies.dtype.itemsize // 2,
        f"One system for {count:,} observations",
        'Split them into several types, or use solve="columns".',
    )
    source = data, reach, correlations
    return data._replace(targets=solve_in_tiles(_system_entries, source, data.targets))


def _system_entries(
    source: tuple[TypeData, Reach, Array | None], rows: Array, columns: Array
) -> Array:
    """Return some rows and columns of C ∘ S S' + N."""
    data, reach, correlations = source
    taper = reach.horizontal(data.points[rows], data.points[columns])
    taper *= reach.vertical(data.depth[rows], data.depth[columns])
    entries = taper * dot(data.anomalies[rows], data.anomalies[columns].T)
    if correlations is None:
        return entries
    N = correlations[data.row[rows][:, None], data.row[columns][None]]
    are_both_used = data.used[rows][:, None] & data.used[columns][None]
    return entries + N * are_both_used


def block_increment(
    solved: TypeData, reach: Reach, state: Block, positions: Array, depth: Array
) -> Block:
    """Return the increment of a block of anomalies, from the data that reach it.

    The data must have been through `solve_system`.
    """
    return sum_over_near_data(_tapered_product, solved, reach, state, positions, depth)


def column_increment(
    nearest: int,
    data: TypeData,
    reach: Reach,
    correlations: Array | None,
    state: Block,
    positions: Array,
    depth: Array,
) -> Block:
    """Return the increment of one column, from a system of its `nearest` data.

    Only data inside the column's ellipse, where the taper is not zero, take part.
    """
    points = reach.points(positions)
    taper = jnp.where(data.used, reach.horizontal(points, data.points)[0], 0)
    taper, rows = lax.top_k(lax.stop_gradient(taper), nearest)
    solved = solve_system(data.take(rows, taper > 0), reach, correlations)
    return _tapered_product(state, points, depth, solved, reach)


def _tapered_product(
    state: Block, points: Array, depth: Array, solved: TypeData, reach: Reach
) -> Block:
    """Return (C ∘ X S') / sqrt(k - 1) times the solved data's `targets`."""
    members = state.shape[-1]

    # Each taper takes half of 1 / sqrt(k - 1), as a division that XLA cannot simplify.
    # It would otherwise work their polynomials out again for every entry of the block.
    def scaled(taper: Array) -> Array:
        divisor = jnp.where(taper > 0, (members - 1) ** 0.25, 1)
        return taper / divisor.astype(taper.dtype)

    horizontal = scaled(reach.horizontal(points, solved.points))
    vertical = scaled(reach.vertical(depth, solved.depth))
    covariance = dot(state.reshape(-1, members), solved.anomalies.T)
    tapered = covariance.reshape(*state.shape[:2], -1) * horizontal[None] * vertical
    return dot(tapered.reshape(covariance.shape), solved.targets).reshape(state.shape)


def sum_over_near_data(
    term: Callable[..., Array],
    data: TypeData,
    reach: Reach,
    state: Block,
    positions: Array,
    depth: Array,
) -> Array:
    """Return `term(state, points, depth, data, reach)`, which is a sum over the data.

    Those that are far from the block add nothing, and are skipped if that saves time.
    The rest are then taken a chunk at a time.
    """
    count = len(data.used)
    points = reach.points(positions)
    if count * state[..., 0].size <= _FEW_ENTRIES and count <= 4 * _CHUNK_SIZE:
        return term(state, points, depth, data, reach)
    is_near = data.used & reach.may_touch(points, depth, data.points, data.depth)
    chunk_size = min(size_for_device(_CHUNK_SIZE, 4), count)
    padded_count = math.ceil(count / chunk_size) * chunk_size
    chunks = jnp.nonzero(is_near, size=padded_count)[0].reshape(-1, chunk_size)
    arguments = state, points, depth, data, reach
    return _sum_in_chunks(term, arguments, chunks, is_near.sum())


def _term_of_chunk(
    term: Callable, arguments: tuple, chunks: Array, count: Array, index: Any
) -> Array:
    """Return the term of one chunk, in which rows after the first `count` only pad."""
    state, points, depth, data, reach = arguments
    chunk_size = chunks.shape[1]
    is_near = index * chunk_size + jnp.arange(chunk_size) < count
    return term(state, points, depth, data.take(chunks[index], is_near), reach)


def _zero_term(term: Callable, arguments: tuple, chunks: Array, count: Array) -> Array:
    like = jax.eval_shape(partial(_term_of_chunk, term), arguments, chunks, count, 0)
    return jnp.zeros(like.shape, like.dtype)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum_in_chunks(
    term: Callable, arguments: tuple, chunks: Int[Array, "chunk row"], count: Array
) -> Array:
    """Return the sum of the term over the first `count` of the rows in `chunks`."""

    def add_chunk(index: Array, total: Array) -> Array:
        return total + _term_of_chunk(term, arguments, chunks, count, index)

    chunks_in_use = -(-count // chunks.shape[1])  # Rounded up.
    zero = _zero_term(term, arguments, chunks, count)
    return lax.fori_loop(0, chunks_in_use, add_chunk, zero)


@_sum_in_chunks.defjvp
def _sum_in_chunks_jvp(
    term: Callable, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """Differentiate a loop over every chunk, which skips those that only pad.

    Reverse mode needs a loop of known length.
    """

    def sum_every_chunk(arguments: tuple, chunks: Array, count: Array) -> Array:
        @jax.checkpoint
        def add_if_in_use(total: Array, index: Array) -> tuple[Array, None]:
            def add_chunk() -> Array:
                return total + _term_of_chunk(term, arguments, chunks, count, index)

            is_in_use = index * chunks.shape[1] < count
            return lax.cond(is_in_use, add_chunk, lambda: total), None

        zero = _zero_term(term, arguments, chunks, count)
        return lax.scan(add_if_in_use, zero, jnp.arange(len(chunks)))[0]

    return jax.jvp(sum_every_chunk, primals, tangents)
