"""The ensemble transform update (ETKF), and its local form (LETKF) after Hunt et al.

Observations are in units of their error. Let X be the anomalies of the state's k
members, S those of their predictions over sqrt(k - 1), d the mean departure, and
M = I + S C S'. The anomalies then become M^-1/2 X, and the mean moves by
X' M^-1 S C d / sqrt(k - 1). C is the taper, so each place has an M of its own.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxobs._linalg import dot, symmetric_root
from jaxobs.ensemble._gain import Block, TypeData, sum_over_near_data
from jaxobs.ensemble._reach import Reach

Matrices = Float[Array, "place member member"]

_ENTRIES_IN_BLOCK = 2**19  # The entries of all the matrices M of a block.
_FEW_MEMBERS = 12  # Up to this, a library's matrix product costs more than it saves.


def most_block_values(members: int) -> int:
    """Return how many values a block may hold, since each may have its own M."""
    return max(_ENTRIES_IN_BLOCK // members**2, 32)


def unlocalised_increment(
    anomalies: Float[Array, "member obs"],
    departures: Float[Array, "member obs"],
    state: Float[Array, "member n"],
) -> Float[Array, "member n"]:
    """Return the increment of the anomalies `state`, with no taper."""
    targets = jnp.vstack([anomalies, departures.mean(axis=0, keepdims=True)])
    sums = dot(anomalies, targets.T)
    return dot(_increment_weights(sums[None])[0], state)


def local_increment(
    data: TypeData, reach: Reach, state: Block, positions: Array, depth: Array
) -> Block:
    """Return the increment of a block of anomalies, from the data that reach it."""
    members = state.shape[-1]
    if not reach.tapers_in_depth:  # The layers of a column then share one M.
        depth = depth[:1]
    sums = sum_over_near_data(_tapered_sums, data, reach, state, positions, depth)
    weights = _increment_weights(sums.reshape(-1, members, members + 1))
    weights = weights.reshape(*sums.shape[:2], members, members)
    if len(weights) == 1:
        return jnp.einsum("cij,lcj->lci", weights[0], state, precision="highest")
    return (weights * state[:, :, None]).sum(axis=-1)


def _tapered_sums(
    _state: Block, points: Array, depth: Array, data: TypeData, reach: Reach
) -> Float[Array, "layer column entry"]:
    """Return S C S' with S C d as one more column, flattened, for each place."""
    taper = reach.horizontal(points, data.points)[None]
    taper *= reach.vertical(depth, data.depth)
    targets = jnp.hstack([data.anomalies, data.targets.mean(axis=1, keepdims=True)])
    products = data.anomalies[:, :, None] * targets[:, None]
    return dot(taper, products.reshape(len(products), -1))


def _increment_weights(sums: Float[Array, "place member member+1"]) -> Matrices:
    """Return the weights of the anomalies in each member's increment.

    `sums` holds S C S', with S C d as its last column.
    """
    members = sums.shape[1]
    identity = jnp.eye(members, dtype=sums.dtype)[None]
    inverse_root = _inverse_root(identity + sums[..., :-1])
    mean_weights = sums[..., -1]
    for _ in range(2):  # Twice M^-1/2 makes M^-1.
        mean_weights = (inverse_root * mean_weights[:, None]).sum(axis=-1)
    return inverse_root - identity + mean_weights[:, None] / math.sqrt(members - 1)


@jax.custom_jvp
def _inverse_root(matrices: Matrices) -> Matrices:
    """Return M^-1/2, for symmetric matrices with no eigenvalue below 1.

    The iteration of Newton and Schulz needs only products, which suit many small
    matrices far better than an eigendecomposition of each. Its steps are scaled to a
    bound on the eigenvalues, and so take about five turns, or twelve for a range of a
    million. The result is NaN if the range is too wide for the precision.
    """
    eps = jnp.finfo(matrices.dtype).eps
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)[None]
    # No eigenvalue is larger than this.
    largest = 1 + jnp.linalg.norm(matrices - identity, axis=(1, 2), keepdims=True)
    is_precise = largest * eps < 0.01

    def has_not_converged(iterate: tuple[Array, Array, Array]) -> Array:
        _, _, least = iterate
        return least.min() < 1 - 8 * eps

    def improve(iterate: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The eigenvalues of `inverse` times `root` lie between `least` squared and 1.
        root, inverse, least = iterate
        scale_squared = 3 / (1 + least + least**2)
        half_scale = jnp.sqrt(scale_squared) / 2
        step = half_scale * (3 * identity - scale_squared * _product(inverse, root))
        least *= half_scale * (3 - scale_squared * least**2)
        return _product(root, step), _product(step, inverse), least

    start = (
        matrices / largest,
        jnp.broadcast_to(identity, matrices.shape),
        jnp.where(is_precise, lax.rsqrt(largest), 1),
    )
    _, inverse, _ = lax.while_loop(has_not_converged, improve, start)
    return jnp.where(is_precise, inverse * lax.rsqrt(largest), jnp.nan)


@_inverse_root.defjvp
def _inverse_root_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    inverse = _inverse_root(*primals)
    _, root_tangent = jax.jvp(jax.vmap(symmetric_root), primals, tangents)
    return inverse, -dot(dot(inverse, root_tangent), inverse)


def _product(first: Matrices, second: Matrices) -> Matrices:
    """Return the matrix product at each place, written out if the members are few."""
    members = first.shape[-1]
    if members > _FEW_MEMBERS:
        return dot(first, second)
    terms = [first[:, :, k, None] * second[:, None, k] for k in range(members)]
    return sum(terms[1:], terms[0])
