"""The moves of a mapping model's fit, which are Fisher's scoring with a prior.

Each move is Newton's step on the *loss*, the negative log likelihood, plus the prior's
penalty. The information takes the place of the loss's second derivatives. The constants
are fitted first. Once they are about right, `_variation` says which parameters vary in
space.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag, cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxobs._linalg import dot
from jaxobs.mapping._noise import positive_or_one
from jaxobs.mapping._space import CONSTANTS, LENGTH, VARYING, Point, Space, as_point
from jaxobs.mapping._variation import (
    Curvature,
    first_amplitudes,
    joint_information,
    local_roots,
    update_amplitudes,
)

_LONGEST_STEP = 1.5  # In any logarithm.
_WIDEST_RANGE = 14.0  # Of a constant, from its guess.
_AMPLITUDE_TOLERANCE = 0.08  # At convergence, an amplitude changes by less than this.


class Search(NamedTuple):
    """The state of the search for the parameters.

    Attributes:
        point: The coordinates so far.
        step: The last step, which is halved if it led to no finite slope.
        amplitudes: Each field's prior standard deviation. It is 0 for a constant.
        slope: The last slope of the loss with the prior's penalty.
        damping: The factor on each coordinate's curvature that holds its steps back.
        root: The Cholesky factor of the posterior precision of the coordinates.
        covariance: The posterior covariance of the constants. It is 0 for one that is
            held, or is at a limit.
        gain: Twice what the last step was expected to take off the loss.
        steps: How many steps have been taken.
        converged: Whether the last step was small enough to end on.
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

    @property
    def is_fitted(self) -> Bool[Array, " coordinate"]:
        """Which coordinates the last step was free to move."""
        of_constants = jnp.diag(self.covariance) > 0
        of_controls = jnp.repeat(self.amplitudes > 0, self.point.controls.shape[1])
        return jnp.concatenate([of_constants, of_controls])


def start_search(space: Space) -> Search:
    """Return a search at the origin. It is made in NumPy, to compile nothing."""
    size = CONSTANTS + VARYING * space.lattice.size
    origin = np.zeros(CONSTANTS), np.zeros((VARYING, space.lattice.size))
    on_host = {
        "point": Point._make(origin),
        "step": np.zeros(size),
        "amplitudes": np.zeros(VARYING),
        "slope": np.zeros(size),
        "damping": np.ones(size),
        "root": np.eye(size),
        "covariance": np.eye(CONSTANTS),
        "gain": np.float64(np.inf),
        "steps": np.int32(0),
        "converged": np.False_,
    }
    return Search(**jax.device_put(on_host))


def advance(
    search: Search, space: Space, slope: Point, curvature: Curvature, count: Array
) -> Search:
    """Take one step, from the `slope` and the `curvature` of `count` rows' loss."""
    point, lattice = search.point, space.lattice
    roots = local_roots(curvature, space)

    # Variation can be judged only once the constants are about right.
    is_ready = search.gain < leniency(search) * (0.3 + count / 200)
    wanted = first_amplitudes(slope.controls, roots, curvature, space)
    starts_to_vary = is_ready & space.may_vary & (search.amplitudes == 0) & (wanted > 0)
    amplitudes = jnp.where(starts_to_vary, wanted, search.amplitudes)
    varies = amplitudes > 0

    is_free = space.is_free & ~_is_pushed_past_a_limit(point, slope, space)
    is_moving = jnp.concatenate([is_free, jnp.repeat(varies, lattice.size)])
    total_slope = slope.flat() + prior_slope(space, amplitudes, point).flat()
    total_slope = is_moving * total_slope
    damping = _update_damping(search, total_slope, starts_to_vary.any(), varies.any())
    constants_prior, field_precisions = _prior_precisions(space, amplitudes)
    constants_precision = _restrict(curvature.total + constants_prior, is_free)

    def step_with_fields() -> tuple[Array, Array]:
        fields_prior = jnp.kron(jnp.diag(field_precisions), lattice.precision)
        prior = block_diag(constants_prior, fields_prior)

        def precision(overlap: Array) -> Array:
            return _restrict(joint_information(roots, overlap) + prior, is_moving)

        # With half of it on the diagonal, the step does not overshoot rough changes.
        cautious = precision((curvature.overlap + jnp.eye(lattice.size)) / 2)
        return _newton_step(
            precision(curvature.overlap), cautious, total_slope, damping
        )

    def step_of_constants() -> tuple[Array, Array]:
        root, step = _newton_step(
            constants_precision,
            constants_precision,
            total_slope[:CONSTANTS],
            damping[:CONSTANTS],
        )
        controls = point.controls.size
        return block_diag(root, jnp.eye(controls)), jnp.pad(step, (0, controls))

    root, step = lax.cond(varies.any(), step_with_fields, step_of_constants)
    gain = -dot(step, total_slope)
    moved = _move_within_limits(point, as_point(step), space)
    new_amplitudes = update_amplitudes(amplitudes, moved.controls, root, space)

    allowed = leniency(search) * _AMPLITUDE_TOLERANCE * jnp.maximum(amplitudes, 0.3)
    amplitudes_hold = (jnp.abs(new_amplitudes - amplitudes) <= allowed).all()
    tolerance = jnp.where(varies.any(), 0.5 + count / 400, 0.02)
    is_gain_small = gain < leniency(search) * tolerance
    return Search(
        point=moved,
        step=moved.flat() - point.flat(),
        amplitudes=new_amplitudes,
        slope=total_slope,
        damping=damping,
        root=root,
        covariance=jnp.linalg.inv(constants_precision) * jnp.outer(is_free, is_free),
        gain=gain,
        steps=search.steps + 1,
        converged=is_ready & ~starts_to_vary.any() & amplitudes_hold & is_gain_small,
    )


def retreat(search: Search) -> Search:
    """Go back half of the last step."""
    point = as_point(search.point.flat() - search.step / 2)
    return search._replace(point=point, step=search.step / 2, steps=search.steps + 1)


def leniency(search: Search) -> Float[Array, ""]:
    """Return a factor on the tolerances, which grows with the number of steps.

    A long fit only dithers among the weights, and would otherwise never end.
    """
    return 1 + (search.steps / 18) ** 4


def prior_slope(space: Space, amplitudes: Array, point: Point) -> Point:
    """Return the slope of the prior's penalty, the negative log prior, at a point."""
    constants_prior, field_precisions = _prior_precisions(space, amplitudes)
    return Point(
        dot(constants_prior, point.constants),
        field_precisions[:, None] * dot(point.controls, space.lattice.precision),
    )


def likely_points(search: Search, space: Space) -> Float[Array, "draw coordinate"]:
    """Return eight points that stand for the posterior, in four opposite pairs."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(search.root), 4))
    # The length, the variance and the noise matter most, and get an orthogonal design.
    signs[:VARYING] = [[1, 1, 1, 1], [1, -1, -1, 1], [1, -1, 1, -1], [1, 1, -1, -1]]
    white = search.is_fitted[:, None] * signs
    steps = solve_triangular(search.root, white, lower=True, trans=1).T

    def move(step: Array) -> Array:
        # Far from its peak, the posterior is no Gaussian, so the steps are limited.
        return _move_within_limits(search.point, as_point(step), space).flat()

    return jax.vmap(move)(jnp.vstack([steps, -steps]))


def _prior_precisions(
    space: Space, amplitudes: Array
) -> tuple[Float[Array, "constant constant"], Float[Array, " 4"]]:
    """Return the constants' prior precision, and each field's factor on its own."""
    of_constants = dot(space.to_logs.T / space.prior_std[None] ** 2, space.to_logs)
    return of_constants, 1 / positive_or_one(amplitudes) ** 2


def _update_damping(
    search: Search, slope: Array, has_new_field: Array, has_fields: Array
) -> Float[Array, " coordinate"]:
    """Raise the damping of the coordinates that overshot, and ease that of the rest."""
    # A slope that has changed its sign was overshot, so its curvature is too low.
    ratio = slope / jnp.where(search.slope == 0, jnp.inf, search.slope)
    has_overshot = (ratio < -0.3) & ~has_new_field
    damping = jnp.where(
        has_overshot,
        search.damping * jnp.minimum(1 - ratio, 3),
        jnp.maximum(search.damping * 0.85, 1),
    )
    # A field's constant is held by the prior alone, so damping it would stop it.
    return damping.at[:VARYING].min(jnp.where(has_fields, 1, jnp.inf))


def _newton_step(
    precision: Array, curvature: Array, slope: Array, damping: Array
) -> tuple[Array, Array]:
    """Return the Cholesky factor of `precision`, and the step that `curvature` gives.

    The diagonal of the curvature is first multiplied by the `damping`.
    """
    damped = curvature + jnp.diag((damping - 1) * jnp.diag(curvature))
    # In turn, because LAPACK calls side by side can deadlock jaxlib 0.10.
    root, damped_root = lax.map(jnp.linalg.cholesky, jnp.stack([precision, damped]))
    return root, -cho_solve((damped_root, True), slope)


def _restrict(matrix: Array, is_kept: Array) -> Array:
    """Return the matrix among some coordinates, and the identity for the rest."""
    return jnp.where(jnp.outer(is_kept, is_kept), matrix, jnp.eye(is_kept.size))


def _limits(space: Space) -> tuple[Array, Array]:
    """Return the least and the greatest value of each constant."""
    widest = jnp.full(CONSTANTS, _WIDEST_RANGE)
    shortest, longest = space.length_limits
    # A constant stays just inside the length's limits, where it still has a slope.
    low = (-widest).at[LENGTH].set(shortest + 1e-6)
    high = widest.at[LENGTH].set(longest - 1e-6)
    return low, high


def _is_pushed_past_a_limit(point: Point, slope: Point, space: Space) -> Array:
    """Return which constants are at a limit, with the loss falling beyond it."""
    low, high = _limits(space)
    is_pushed_down = (point.constants <= low) & (slope.constants > 0)
    is_pushed_up = (point.constants >= high) & (slope.constants < 0)
    return is_pushed_down | is_pushed_up


def _move_within_limits(point: Point, step: Point, space: Space) -> Point:
    """Take the step, shortened wherever in space it is long, and only there."""
    local_steps = step.controls + step.constants[:VARYING, None]
    shares = jnp.minimum(1, _LONGEST_STEP / jnp.abs(local_steps).max(axis=0))
    # The first constants take the usual share, and their controls take the rest.
    first = step.constants[:VARYING] * jnp.median(shares)
    others = jnp.clip(step.constants[VARYING:], -_LONGEST_STEP, _LONGEST_STEP)
    varies = (step.controls != 0).any(axis=1, keepdims=True)
    controls = point.controls + varies * (local_steps * shares[None] - first[:, None])
    constants = point.constants + jnp.concatenate([first, others])
    constants = jnp.where(space.is_free, jnp.clip(constants, *_limits(space)), 0)
    return Point(constants, controls)
