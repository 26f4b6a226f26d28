"""The steps of a mapping model's fit, which are Fisher's scoring with a prior.

The constants are fitted first. A parameter is then let vary in space only if the slope
of the likelihood asks for it, by a score test. Its field has a Gaussian prior, whose
amplitude follows the evidence by MacKay's update.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag, cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxobs._linalg import dot
from jaxobs.mapping._space import CONSTANTS, FIELDS, LENGTH, Point, Space, as_point

_LONGEST_STEP = 1.5  # In any logarithm.
_WIDEST_RANGE = 14.0  # Of a constant, from its guess.
_SIGNIFICANT = 4.0  # Standard deviations of the score test.
_FIRST_AMPLITUDES, _USUAL_AMPLITUDE = (0.15, 0.9), 0.5
_GROWTH, _STILL = 1.6, 0.08  # An amplitude's most in a step, and at convergence.
_LARGEST, _PROBES = 3.0, 8


class Curvature(NamedTuple):
    """What the data know of the coordinates.

    Attributes:
        total: The information on the constants.
        local: Its part near each control.
        overlap: How far the rows near one control are those near another, from 0 to 1.
    """

    total: Float[Array, "constant constant"]
    local: Float[Array, "control constant constant"]
    overlap: Float[Array, "control control"]


class Search(NamedTuple):
    """The state of a fit.

    Attributes:
        step: The last step, which is halved if it led to no finite slope.
        amplitudes: Each field's prior standard deviation. It is 0 for a constant.
        slope, damping: The last slope, and how much each coordinate is held back.
        root: The Cholesky factor of the posterior precision of the coordinates.
        covariance: The posterior covariance of the constants.
        gain: How much the last step was expected to lower the loss, twice over.
    """

    point: Point
    step: Float[Array, " coordinate"]
    amplitudes: Float[Array, " 4"]
    slope: Float[Array, " coordinate"]
    damping: Float[Array, " coordinate"]
    root: Float[Array, "coordinate coordinate"]
    covariance: Float[Array, "constant constant"]
    gain: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def begin(space: Space) -> Search:
    zeros = np.zeros(CONSTANTS + FIELDS * space.lattice.size)
    start = {
        "point": Point._make(
            (zeros[:CONSTANTS], zeros[CONSTANTS:].reshape(FIELDS, -1))
        ),
        "step": zeros,
        "amplitudes": np.zeros(FIELDS),
        "slope": zeros,
        "damping": zeros + 1,
        "root": np.eye(zeros.size),
        "covariance": np.eye(CONSTANTS),
        "gain": np.float64(np.inf),
        "steps": np.int32(0),
        "converged": np.False_,
    }
    return Search(**jax.device_put(start))


def advance(
    search: Search, space: Space, slope: Point, curvature: Curvature, count: Array
) -> Search:
    """Take one step, from the `slope` of the loss of `count` rows."""
    point, lattice = search.point, space.lattice
    roots = _local_roots(curvature.local, space)
    # Variation can be judged only once the constants are about right.
    is_ready = search.gain < patience(search) * (0.3 + count / 200)
    wanted = _wanted_amplitudes(slope.controls, roots, curvature, space)
    is_new = is_ready & space.may_vary & (search.amplitudes == 0) & (wanted > 0)
    amplitudes = jnp.where(is_new, wanted, search.amplitudes)
    varies = amplitudes > 0

    of_constants = dot(space.to_logs.T / space.prior_std[None] ** 2, space.to_logs)
    of_fields = 1 / jnp.where(varies, amplitudes, 1) ** 2
    pull = Point(
        dot(of_constants, point.constants),
        of_fields[:, None] * dot(point.controls, lattice.precision),
    )
    at_limit = _is_pushed_past_a_limit(point, slope, space)
    is_free = space.is_free & ~at_limit
    is_moving = jnp.concatenate([is_free, jnp.repeat(varies, lattice.size)])
    total_slope = is_moving * (slope.flat() + pull.flat())
    constants_alone = _among(is_free, curvature.total + of_constants)

    # A slope that has changed its sign was overshot, so its curvature is too low.
    turn = total_slope / jnp.where(search.slope == 0, jnp.inf, search.slope)
    damping = jnp.where(
        (turn < -0.3) & ~is_new.any(),
        search.damping * jnp.minimum(1 - turn, 3),
        jnp.maximum(search.damping * 0.85, 1),
    )
    # A field's constant is held by the prior alone, so damping it would stop it.
    damping = damping.at[:FIELDS].min(jnp.where(varies.any(), 1, jnp.inf))

    def solved(precision: Array, cautious: Array) -> tuple[Array, Array]:
        size = len(precision)
        damped = cautious + jnp.diag((damping[:size] - 1) * jnp.diag(cautious))
        # In turn, because LAPACK calls side by side can deadlock jaxlib 0.10.
        root, damped_root = lax.map(jnp.linalg.cholesky, jnp.stack([precision, damped]))
        return root, -cho_solve((damped_root, True), total_slope[:size])

    def with_fields() -> tuple[Array, Array]:
        prior = block_diag(
            of_constants, jnp.kron(jnp.diag(of_fields), lattice.precision)
        )
        # With half of it on the diagonal, the step does not overshoot rough changes.
        overlaps = curvature.overlap, (curvature.overlap + jnp.eye(lattice.size)) / 2
        return solved(
            *(_among(is_moving, _joint_information(roots, x) + prior) for x in overlaps)
        )

    def without_fields() -> tuple[Array, Array]:
        root, step = solved(constants_alone, constants_alone)
        return block_diag(root, jnp.eye(point.controls.size)), jnp.pad(
            step, (0, point.controls.size)
        )

    root, step = lax.cond(varies.any(), with_fields, without_fields)
    gain = -dot(step, total_slope)
    moved = _within_limits(point, as_point(step), space)

    updated = _updated_amplitudes(amplitudes, moved.controls, root, space)
    is_still = jnp.abs(updated - amplitudes) <= patience(search) * _STILL * jnp.maximum(
        amplitudes, 0.3
    )
    tolerance = jnp.where(varies.any(), 0.5 + count / 400, 0.02)
    return Search(
        point=moved,
        step=moved.flat() - point.flat(),
        amplitudes=updated,
        slope=total_slope,
        damping=damping,
        root=root,
        covariance=jnp.linalg.inv(constants_alone) * jnp.outer(is_free, is_free),
        gain=gain,
        steps=search.steps + 1,
        converged=is_ready
        & ~is_new.any()
        & is_still.all()
        & (gain < patience(search) * tolerance),
    )


def patience(search: Search) -> Float[Array, ""]:
    """Return a factor on the tolerances. A long fit ends by dithering among weights."""
    return 1 + (search.steps / 18) ** 4


def retreat(search: Search) -> Search:
    """Go back half of the last step."""
    point = as_point(search.point.flat() - search.step / 2)
    return search._replace(point=point, step=search.step / 2, steps=search.steps + 1)


def draws(search: Search, space: Space) -> Float[Array, "draw coordinate"]:
    """Return eight points that stand for the posterior, in four opposite pairs."""
    lattice = space.lattice
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(search.root), 4))
    # The length, the variance and the noise matter most, and get an orthogonal design.
    signs[:FIELDS] = [[1, 1, 1, 1], [1, -1, -1, 1], [1, -1, 1, -1], [1, 1, -1, -1]]
    is_moving = jnp.concatenate(
        [
            jnp.diag(search.covariance) > 0,
            jnp.repeat(search.amplitudes > 0, lattice.size),
        ]
    )
    offsets = solve_triangular(
        search.root, is_moving[:, None] * signs, lower=True, trans=1
    )
    offsets = jnp.vstack([offsets.T, -offsets.T])
    # Far from its peak, the posterior is no Gaussian.
    return jax.vmap(lambda x: _within_limits(search.point, as_point(x), space).flat())(
        offsets
    )


def _among(chosen: Array, matrix: Array) -> Array:
    """Return the matrix among some coordinates, and the identity for the rest."""
    return jnp.where(jnp.outer(chosen, chosen), matrix, jnp.eye(chosen.size))


def _local_roots(
    local: Array, space: Space
) -> Float[Array, "control constant constant"]:
    """A few rows' average information need not be positive, so its size is taken."""
    matters = space.is_free.at[:FIELDS].max(space.may_vary)
    values, vectors = jnp.linalg.eigh(local * jnp.outer(matters, matters)[None])
    return jnp.einsum("mak,mk,mbk->mab", vectors, jnp.abs(values) ** 0.5, vectors)


def _joint_information(roots: Array, overlap: Array) -> Array:
    """Return the information on all coordinates. A constant is a sum of controls."""
    smoothed = jnp.einsum("mn,nak->mak", overlap, roots)
    constants = jnp.einsum("mak,mbk->ab", roots, smoothed)
    cross = jnp.einsum("mak,mbk->abm", smoothed, roots[:, :FIELDS]).reshape(
        CONSTANTS, -1
    )
    by_control = roots[:, :FIELDS].transpose(1, 0, 2).reshape(-1, CONSTANTS)
    fields = dot(by_control, by_control.T) * jnp.tile(overlap, (FIELDS, FIELDS))
    return jnp.block([[constants, cross], [cross.T, fields]])


def _wanted_amplitudes(
    slopes: Array, roots: Array, curvature: Curvature, space: Space
) -> Float[Array, " 4"]:
    """Return a first amplitude for each field whose slope is too large for chance."""
    correlation = space.lattice.correlation

    def of_field(slope: Array, root: Array) -> Array:
        # This is the slope's covariance if the parameter is a constant, once fitted.
        information = dot(root, root.T) * curvature.overlap
        sums = information.sum(axis=1)
        information -= jnp.outer(sums, sums) / sums.sum()
        slope -= sums * slope.sum() / sums.sum()
        product = dot(correlation, information)
        excess = dot(slope, dot(correlation, slope)) - jnp.trace(product)
        spread = (product * product.T).sum()
        is_significant = excess > _SIGNIFICANT * jnp.sqrt(2 * spread) + 1e-6
        amplitude = jnp.clip(jnp.sqrt(excess / spread), *_FIRST_AMPLITUDES)
        return jnp.where(is_significant, amplitude, 0)

    return jax.vmap(of_field, (0, 1))(slopes, roots[:, :FIELDS])


def _updated_amplitudes(
    amplitudes: Array, controls: Array, root: Array, space: Space
) -> Float[Array, " 4"]:
    """Set each to its field's size, over the number of its determined controls."""
    lattice, safe = space.lattice, jnp.where(amplitudes > 0, amplitudes, 1)
    # Random probes of the prior's precision give its trace with the covariance.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (lattice.size, _PROBES))
    probes = dot(jnp.linalg.cholesky(lattice.precision), jnp.asarray(signs))
    probes = jnp.pad(block_diag(*[probes] * FIELDS), ((CONSTANTS, 0), (0, 0)))
    whitened = solve_triangular(root, probes, lower=True)
    traces = (whitened**2).sum(axis=0).reshape(FIELDS, _PROBES).mean(axis=1)
    determined = jnp.maximum(lattice.size - traces / safe**2, 0)
    squares = (controls * dot(controls, lattice.precision)).sum(axis=1)
    wanted = jnp.sqrt(squares / (determined + safe / _USUAL_AMPLITUDE))
    return jnp.clip(
        wanted, jnp.maximum(safe / 2, 0.02), jnp.minimum(safe * _GROWTH, _LARGEST)
    ) * (amplitudes > 0)


def _bounds(space: Space) -> tuple[Array, Array]:
    widest = jnp.full(CONSTANTS, _WIDEST_RANGE)
    low, high = space.length_limits
    return (-widest).at[LENGTH].set(low + 1e-6), widest.at[LENGTH].set(high - 1e-6)


def _is_pushed_past_a_limit(point: Point, slope: Point, space: Space) -> Array:
    (low, high), at = _bounds(space), point.constants
    return ((at <= low) & (slope.constants > 0)) | (
        (at >= high) & (slope.constants < 0)
    )


def _within_limits(point: Point, step: Point, space: Space) -> Point:
    """Take the step, shortened wherever it is long, and only there."""
    fields = step.controls + step.constants[:FIELDS, None]
    shares = jnp.minimum(1, _LONGEST_STEP / jnp.abs(fields).max(axis=0))
    others = jnp.clip(step.constants[FIELDS:], -_LONGEST_STEP, _LONGEST_STEP)
    first = step.constants[:FIELDS] * jnp.median(shares)
    varies = (step.controls != 0).any(axis=1, keepdims=True)
    controls = point.controls + varies * (fields * shares[None] - first[:, None])
    constants = point.constants + jnp.concatenate([first, others])
    return Point(
        jnp.where(space.is_free, jnp.clip(constants, *_bounds(space)), 0), controls
    )
