"""Whether a fit lets a parameter vary in space, and by how much.

A parameter is let vary only if the slope of the likelihood asks for it, by a score
test. Its smooth field then has a Gaussian prior. That prior's standard deviation, the
*amplitude*, follows the evidence by MacKay's update. An amplitude of 0 marks a
parameter that is a constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Float

from jaxobs._linalg import dot
from jaxobs.mapping._noise import positive_or_one
from jaxobs.mapping._space import CONSTANTS, VARYING, Space

_SIGNIFICANT = 4.0  # Standard deviations of the score test.
_FIRST_AMPLITUDES = 0.15, 0.9  # The least and the most at which one starts.
_LEAST_AMPLITUDE, _USUAL_AMPLITUDE, _LARGEST_AMPLITUDE = 0.02, 0.5, 3.0
_MOST_GROWTH = 1.6  # The largest factor on an amplitude in one step.
_PROBES = 8  # Random vectors that estimate a trace.


class Curvature(NamedTuple):
    """What the data know of the coordinates.

    Attributes:
        total: The information on the constants.
        local: The part of it that comes from the rows near each control.
        overlap: How far the rows near one control are those near another, from 0 to 1.
    """

    total: Float[Array, "constant constant"]
    local: Float[Array, "control constant constant"]
    overlap: Float[Array, "control control"]


def local_roots(
    curvature: Curvature, space: Space
) -> Float[Array, "control constant constant"]:
    """Return the symmetric square root of the information near each control.

    A few rows' average information need not be positive, so its size is taken.
    """
    matters = space.is_free.at[:VARYING].max(space.may_vary)
    information = curvature.local * jnp.outer(matters, matters)[None]
    values, vectors = jnp.linalg.eigh(information)
    return jnp.einsum("mak,mk,mbk->mab", vectors, jnp.abs(values) ** 0.5, vectors)


def joint_information(
    roots: Array, overlap: Array
) -> Float[Array, "coordinate coordinate"]:
    """Return the information on all the coordinates, from the `local_roots`.

    Raising a constant is the same as raising all its controls, which gives its rows.
    """
    smoothed = jnp.einsum("mn,nak->mak", overlap, roots)
    among_constants = jnp.einsum("mak,mbk->ab", roots, smoothed)
    cross = jnp.einsum("mak,mbk->abm", smoothed, roots[:, :VARYING])
    cross = cross.reshape(CONSTANTS, -1)
    by_control = roots[:, :VARYING].transpose(1, 0, 2).reshape(-1, CONSTANTS)
    among_controls = dot(by_control, by_control.T)
    among_controls *= jnp.tile(overlap, (VARYING, VARYING))
    return jnp.block([[among_constants, cross], [cross.T, among_controls]])


def first_amplitudes(
    slopes: Float[Array, "4 control"], roots: Array, curvature: Curvature, space: Space
) -> Float[Array, " 4"]:
    """Return an amplitude for each field whose slope is too large for chance, or 0."""
    correlation = space.lattice.correlation

    def score_test(slope: Array, root: Array, has_constant: Array) -> Array:
        # This is the slope's covariance if the parameter does not vary. A fitted
        # constant takes up the part that all the controls share. Without one, as for
        # the aspect by default, that part is evidence for the field.
        information = dot(root, root.T) * curvature.overlap
        sums = information.sum(axis=1)
        shared = jnp.where(has_constant, sums / sums.sum(), 0)
        information -= jnp.outer(shared, sums)
        slope -= shared * slope.sum()

        # By chance alone, `excess` has a mean of 0 and a variance of twice `spread`.
        product = dot(correlation, information)
        excess = dot(slope, dot(correlation, slope)) - jnp.trace(product)
        spread = (product * product.T).sum()
        is_significant = excess > _SIGNIFICANT * jnp.sqrt(2 * spread) + 1e-6
        amplitude = jnp.clip(jnp.sqrt(excess / spread), *_FIRST_AMPLITUDES)
        return jnp.where(is_significant, amplitude, 0)

    has_constant = space.is_free[:VARYING]
    return jax.vmap(score_test, (0, 1, 0))(slopes, roots[:, :VARYING], has_constant)


def update_amplitudes(
    amplitudes: Array, controls: Array, root: Array, space: Space
) -> Float[Array, " 4"]:
    """Set each amplitude to its field's size, over the controls that the data fix.

    `root` is the Cholesky factor of the coordinates' posterior precision.
    """
    lattice = space.lattice
    before = positive_or_one(amplitudes)
    # Random probes of the prior's precision give its trace with the covariance.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (lattice.size, _PROBES))
    probes = dot(jnp.linalg.cholesky(lattice.precision), jnp.asarray(signs))
    probes = jnp.pad(block_diag(*[probes] * VARYING), ((CONSTANTS, 0), (0, 0)))
    whitened = solve_triangular(root, probes, lower=True)
    traces = (whitened**2).sum(axis=0).reshape(VARYING, _PROBES).mean(axis=1)
    determined = jnp.maximum(lattice.size - traces / before**2, 0)

    squares = (controls * dot(controls, lattice.precision)).sum(axis=1)
    wanted = jnp.sqrt(squares / (determined + before / _USUAL_AMPLITUDE))
    least = jnp.maximum(before / 2, _LEAST_AMPLITUDE)
    most = jnp.minimum(before * _MOST_GROWTH, _LARGEST_AMPLITUDE)
    return jnp.clip(wanted, least, most) * (amplitudes > 0)
