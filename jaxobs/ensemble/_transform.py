"""The ensemble transform update (ETKF), and its local form (LETKF) after Hunt et al.

Observations are in units of their error. With S their anomalies over sqrt(k - 1), d the
mean departure, and M = I + S C S', the anomalies X become M^-1/2 X, and the mean moves
by X' M^-1 S C d / sqrt(k - 1). C is the taper, so each place has an M of its own.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxobs._linalg import dot, symmetric_root
from jaxobs.ensemble._gain import Block, Data, sum_over_near_data
from jaxobs.ensemble._reach import Reach

Matrices = Float[Array, "place member member"]

_HELD = 2**19  # The entries of all the matrices M of a block.
_FEW_MEMBERS = 12  # Up to this, a library's matrix product costs more than it saves.


def values_in_a_block(members: int) -> int:
    return max(_HELD // members**2, 32)


def unlocalised_transform(
    anomalies: Float[Array, "member obs"],
    departures: Float[Array, "member obs"],
    state: Float[Array, "member n"],
) -> Float[Array, "member n"]:
    """Return the increment of the anomalies `state`."""
    targets = jnp.vstack([anomalies, departures.mean(axis=0, keepdims=True)])
    return dot(_weights(dot(anomalies, targets.T)[None])[0], state)


def local_transform(
    data: Data, reach: Reach, state: Block, positions: Array, depth: Array
) -> Block:
    """Return the increment of a block of anomalies, from the data that reach it."""
    size = state.shape[-1]
    depth = depth if reach.tapers_in_depth else depth[:1]  # The layers then share M.
    sums = sum_over_near_data(_tapered_sums, data, reach, state, positions, depth)
    weights = _weights(sums.reshape(-1, size, size + 1))
    weights = weights.reshape(*sums.shape[:2], size, size)
    if len(weights) == 1:
        return jnp.einsum("cij,lcj->lci", weights[0], state, precision="highest")
    return (weights * state[:, :, None]).sum(axis=-1)


def _tapered_sums(
    _state: Block, points: Array, depth: Array, data: Data, reach: Reach
) -> Float[Array, "layer column entry"]:
    """Return S C [S', d] for each place, flattened."""
    taper = reach.horizontal(points, data.points)[None]
    taper *= reach.vertical(depth, data.depth)
    targets = jnp.hstack([data.anomalies, data.targets.mean(axis=1, keepdims=True)])
    products = data.anomalies[:, :, None] * targets[:, None]
    return dot(taper, products.reshape(len(products), -1))


def _weights(sums: Float[Array, "place member member+1"]) -> Matrices:
    """Return the weights of the anomalies in each member's increment."""
    size = sums.shape[1]
    identity = jnp.eye(size, dtype=sums.dtype)[None]
    root = _inverse_root(identity + sums[..., :-1])
    of_mean = sums[..., -1]
    for _ in range(2):
        of_mean = (root * of_mean[:, None]).sum(axis=-1)
    return root - identity + of_mean[:, None] / math.sqrt(size - 1)


@jax.custom_jvp
def _inverse_root(matrices: Matrices) -> Matrices:
    """Return M^-1/2, for symmetric matrices with no eigenvalue below 1.

    The iteration of Newton and Schulz needs only products, which suit many small
    matrices far better than an eigendecomposition of each. Its steps are scaled to a
    bound on the eigenvalues, and so take about five turns, or twelve for a range of a
    million. The result is NaN if the range is too wide for the precision.
    """
    size, eps = matrices.shape[-1], jnp.finfo(matrices.dtype).eps
    identity = jnp.eye(size, dtype=matrices.dtype)[None]
    largest = 1 + jnp.linalg.norm(matrices - identity, axis=(1, 2), keepdims=True)
    is_held = largest * eps < 0.01

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The eigenvalues of `inverse` times `root` lie between `least` squared and 1.
        root, inverse, least = state
        square = 3 / (1 + least + least**2)
        half = jnp.sqrt(square) / 2
        step = half * (3 * identity - square * _product(inverse, root))
        least *= half * (3 - square * least**2)
        return _product(root, step), _product(step, inverse), least

    start = (
        matrices / largest,
        jnp.broadcast_to(identity, matrices.shape),
        jnp.where(is_held, lax.rsqrt(largest), 1),
    )
    inverse = lax.while_loop(lambda x: x[2].min() < 1 - 8 * eps, improve, start)[1]
    return jnp.where(is_held, inverse * lax.rsqrt(largest), jnp.nan)


@_inverse_root.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse_root(*primals)
    change = jax.jvp(jax.vmap(symmetric_root), primals, tangents)[1]
    return inverse, -dot(dot(inverse, change), inverse)


def _product(first: Matrices, second: Matrices) -> Matrices:
    size = first.shape[-1]
    if size > _FEW_MEMBERS:
        return dot(first, second)
    terms = [first[:, :, k, None] * second[:, None, k] for k in range(size)]
    return sum(terms[1:], terms[0])
