"""Weighted least squares with priors, fixed values, bounds and a null space."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxobs._checks import as_array, number_or_shaped, require, shaped
from jaxobs._linalg import dot, triangular_factors
from jaxobs.matching._algebra import einsum, epsilon, inverse, nonzero, norm

Null = Float[Array, "parameter parameter"]  # Rows that span it, then rows of zeros.


class Knowledge(NamedTuple):
    """What is known beforehand. A prior adds the rows `prior` a = `prior_target`."""

    free: Bool[Array, " parameter"]
    held: Float[Array, " parameter"]  # Zero where free.
    prior: Float[Array, "parameter parameter"] | None
    prior_target: Float[Array, " parameter"] | None

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        dtype: Any,
        fixed: Mapping[Any, Any] | None,
        prior_mean: Any,
        prior_variance: Any,
    ) -> "Knowledge":
        count, fixed = len(names), by_name(names, fixed)
        free = jnp.array([name not in fixed for name in names])
        held = [shaped(f"fixed[{name!r}]", fixed.get(name, 0), ()) for name in names]
        held = jnp.asarray(held, dtype)
        require({"`fixed` values must be finite.": jnp.isfinite(held)})
        if (prior_mean is None) != (prior_variance is None):
            raise ValueError("Give both `prior_mean` and `prior_variance`, or neither.")
        if prior_mean is None:
            return cls(free, held, None, None)
        mean = number_or_shaped("prior_mean", prior_mean, (count,))
        variance = as_array(prior_variance, dtype)
        if variance.ndim == 2:
            variance = shaped("prior_variance", variance, (count, count))
            prior = _whitener(variance, [name in fixed for name in names])
        else:
            variance = number_or_shaped("prior_variance", variance, (count,))
            prior = jnp.diag(jnp.broadcast_to(variance**-0.5, count))
        target = dot(prior, jnp.broadcast_to(mean, count).astype(dtype))
        message = (
            "`prior_variance` must be positive (definite), and `prior_mean` finite."
        )
        require({message: jnp.isfinite(target)})
        # A fixed value is not estimated, so its distance from the prior is no misfit.
        return cls(free, held, prior * free[:, None], target * free)

    @property
    def has_prior(self) -> Array:
        if self.prior is None:
            return jnp.zeros_like(self.free)
        return jnp.diag(self.prior) != 0


def _whitener(variance: Array, fixed: Sequence[bool]) -> Array:
    """The inverse root whose free rows are the prior given the fixed values."""
    std = jnp.sqrt(jnp.diag(variance))
    uneven = jnp.abs(variance - variance.T) > epsilon(std) ** 0.5 * jnp.outer(std, std)
    require({"`prior_variance` must be symmetric.": ~uneven})
    order = np.argsort(np.logical_not(fixed), kind="stable")
    back = np.argsort(order)
    whitener = triangular_factors(variance[order][:, order])[1][back][:, back]
    return jnp.where(uneven.any(), jnp.nan, whitener)


def by_name(names: Sequence[str], fixed: Mapping[Any, Any] | None) -> dict[str, Any]:
    if not isinstance(fixed, Mapping | None):
        raise TypeError("`fixed` must map names or indices to values, as {'Q1': 0.0}.")
    lookup = dict(enumerate(names)) | {name: name for name in names}
    if unknown := [key for key in fixed or {} if key not in lookup]:
        raise ValueError(f"`fixed` has {unknown}, but the parameters are {names}.")
    return {lookup[key]: value for key, value in (fixed or {}).items()}


class Weights(NamedTuple):
    """The inverse root of a block-diagonal R_eps, with no weight on unused rows.

    The `factors` and the `variance` are for the statistics times their `scale`, which
    frees them of the data's units, and is zero for those that are not used.
    """

    factors: Float[Array, "block row row"]
    variance: Float[Array, "element statistic"]
    scale: Float[Array, "element statistic"]

    @classmethod
    def of(cls, blocks: Array, row_scale: Array) -> "Weights":
        used = row_scale != 0
        variance = jnp.diagonal(blocks, axis1=1, axis2=2)
        kept = used.reshape(variance.shape) & (variance != 0)
        scale = jnp.where(kept, lax.rsqrt(jnp.where(kept, variance, 1)), 0)
        # Perfect data, or many lags of a short record, can make statistics redundant.
        ridge = jnp.where(kept, epsilon(blocks) ** 0.7, 1)
        correlation = blocks * scale[:, :, None] * scale[:, None, :]
        factors = jax.vmap(lambda c, r: triangular_factors(c + jnp.diag(r))[1])(
            correlation, ridge
        )
        variance = jnp.where(kept, variance, 0).reshape(used.shape)
        return cls(factors * scale[:, None, :], variance, row_scale)

    @classmethod
    def diagonal(
        cls, scale: Float[Array, "element statistic"], whole: bool
    ) -> "Weights":
        ones = (scale != 0).astype(scale.dtype)
        return cls(
            jax.vmap(jnp.diag)(ones.reshape(1, -1) if whole else ones), ones, scale
        )

    def whiten(self, values: Float[Array, "element statistic *any"]) -> Array:
        """With the two first axes joined."""
        rows = values.reshape(*self.factors.shape[:2], -1)
        rows *= self.scale.reshape(*rows.shape[:2], 1)
        return einsum("bij,bjp->bip", self.factors, rows).reshape(-1, *values.shape[2:])

    def transpose(self, rows: Float[Array, "row any"]) -> Array:
        """Apply the factors' transpose, for weights on the scaled statistics."""
        rows = rows.reshape(*self.factors.shape[:2], -1)
        return einsum("bij,bip->bjp", self.factors, rows).reshape(
            *self.variance.shape, -1
        )


class Solution(NamedTuple):
    """Any multiple of the null space may be added to `parameters`."""

    parameters: Array
    within_bounds: Array
    at_limit: Array
    # Of the normal equations, whatever the bounds. Zero for fixed parameters. It is for
    # each parameter in its own `unit`, whose square float32 might not hold.
    inverse: Float[Array, "parameter parameter"]
    unit: Array
    cost: Array


def solve(
    design: Float[Array, "row parameter"],
    target: Float[Array, " row"],
    known: Knowledge,
    null: Null,
    bounded: Bool[Array, " parameter"] | None = None,
    enforce: bool = False,
) -> Solution:
    """Minimise |design a - target|^2 plus the prior's term.

    The best solution whose `bounded` parameters are not negative is found as well, and
    if told to `enforce` the bounds, is the only one.
    """
    if known.prior is not None and known.prior_target is not None:
        design = jnp.concatenate([design, known.prior])
        target = jnp.concatenate([target, known.prior_target])
    size = lax.stop_gradient(nonzero(norm(design, 0)[0]))
    scaled = jnp.where(known.free[None], design / size[None], 0)
    normal = dot(scaled.T, scaled)
    right = dot(scaled.T, target - dot(design, known.held))
    # A penalty on the null space picks one solution, and moves nothing resolved.
    null = null * size[None]
    null /= lax.stop_gradient(nonzero(norm(null, 1)))
    penalty = dot(null.T, null)
    inverted = _inverse_on(normal + penalty, known.free)
    found = within = dot(inverted, right)
    at_limit = jnp.zeros_like(known.free)
    if bounded is not None:
        # Beside a bound the penalty does move things, so it has to be slight.
        normal += epsilon(normal) ** 0.5 * penalty
        at_limit = _at_limit(*lax.stop_gradient((normal, right)), known.free, bounded)
        within = dot(_inverse_on(normal, known.free & ~at_limit), right)
    parameters = known.held + (within if enforce else found) / size
    return Solution(
        parameters,
        known.held + within / size,
        at_limit & enforce,
        inverted,
        1 / size,
        ((dot(design, parameters) - target) ** 2).sum(),
    )


def _inverse_on(matrix: Array, kept: Array) -> Array:
    both = kept[:, None] & kept[None]
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.where(both, inverse(jnp.where(both, matrix, identity)), 0)


def _at_limit(normal: Array, right: Array, free: Array, bounded: Array) -> Array:
    """The bounds that hold at the minimum, by principal pivoting."""
    index, slack = jnp.arange(len(right)), 10 * epsilon(right) * jnp.abs(right).max()

    def pivot(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        held, _, count = state
        found = dot(_inverse_on(normal, free & ~held), right)
        wrong = jnp.where(held, dot(normal, found) - right < -slack, found < 0)
        wrong &= free & bounded
        # Swapping all at once is quick but can cycle. One at a time cannot.
        swap = wrong & ((count < 10) | (index == wrong.argmax()))
        return held ^ swap, wrong.any(), count + 1

    start = jnp.zeros_like(free), jnp.array(True), jnp.int32(0)
    limit = 10 + 50 * len(right)
    return lax.while_loop(lambda s: s[1] & (s[2] < limit), pivot, start)[0]
