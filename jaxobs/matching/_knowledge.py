"""What is known of the parameters beforehand: fixed values, and a prior."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxobs._checks import as_array, number_or_shaped, require, shaped
from jaxobs._linalg import dot, triangular_factors
from jaxobs.matching._algebra import epsilon


class Knowledge(NamedTuple):
    """The parameters that are fixed, and any prior on the others.

    A prior adds the rows `prior` a = `prior_target` to the least squares for the
    parameters a.

    Attributes:
        free: Which parameters are to be estimated.
        fixed_values: The values of the others, with zero for those that are free.
        prior: An inverse root of the prior's covariance, or None if there is no prior.
        prior_target: That matrix times the prior's mean.
    """

    free: Bool[Array, " parameter"]
    fixed_values: Float[Array, " parameter"]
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
        """Check these options of `fit`, for the parameters that have those names."""
        count = len(names)
        fixed = _fixed_by_name(names, fixed)
        free = jnp.array([name not in fixed for name in names])
        values = [shaped(f"fixed[{name!r}]", fixed.get(name, 0), ()) for name in names]
        fixed_values = jnp.asarray(values, dtype)
        require({"`fixed` values must be finite.": jnp.isfinite(fixed_values)})
        if (prior_mean is None) != (prior_variance is None):
            raise ValueError("Give both `prior_mean` and `prior_variance`, or neither.")
        if prior_mean is None:
            return cls(free, fixed_values, None, None)

        mean = number_or_shaped("prior_mean", prior_mean, (count,))
        variance = as_array(prior_variance, dtype)
        if variance.ndim == 2:
            variance = shaped("prior_variance", variance, (count, count))
            prior = _conditional_whitener(variance, [name in fixed for name in names])
        else:
            variance = number_or_shaped("prior_variance", variance, (count,))
            prior = jnp.diag(jnp.broadcast_to(variance**-0.5, count))
        target = dot(prior, jnp.broadcast_to(mean, count).astype(dtype))
        message = (
            "`prior_variance` must be positive (definite), and `prior_mean` finite."
        )
        require({message: jnp.isfinite(target)})
        # A fixed value is not estimated, so its distance from the prior is no misfit.
        return cls(free, fixed_values, prior * free[:, None], target * free)

    @classmethod
    def nothing(cls, count: int, dtype: Any) -> "Knowledge":
        """Return the knowledge of so many parameters that are free, with no prior."""
        return cls(jnp.ones(count, bool), jnp.zeros(count, dtype), None, None)

    @property
    def has_prior(self) -> Bool[Array, " parameter"]:
        """Mark the free parameters whose prior has a finite variance."""
        if self.prior is None:
            return jnp.zeros_like(self.free)
        return jnp.diag(self.prior) != 0


def _conditional_whitener(covariance: Array, is_fixed: Sequence[bool]) -> Array:
    """Return an inverse root whose free rows are the prior, given the fixed values.

    That is the inverse Cholesky factor, with the fixed parameters taken first.
    """
    std = jnp.sqrt(jnp.diag(covariance))
    tolerance = epsilon(std) ** 0.5 * jnp.outer(std, std)
    is_asymmetric = jnp.abs(covariance - covariance.T) > tolerance
    require({"`prior_variance` must be symmetric.": ~is_asymmetric})
    fixed_first = np.argsort(np.logical_not(is_fixed), kind="stable")
    back = np.argsort(fixed_first)
    _, whitener = triangular_factors(covariance[fixed_first][:, fixed_first])
    return jnp.where(is_asymmetric.any(), jnp.nan, whitener[back][:, back])


def _fixed_by_name(
    names: Sequence[str], fixed: Mapping[Any, Any] | None
) -> dict[str, Any]:
    """Return the fixed values by name, whether they came by name or by index."""
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping):
        raise TypeError("`fixed` must map names or indices to values, as {'Q1': 0.0}.")
    name_of = dict(enumerate(names)) | {name: name for name in names}
    if unknown := [key for key in fixed if key not in name_of]:
        raise ValueError(f"`fixed` has {unknown}, but the parameters are {names}.")
    return {name_of[key]: value for key, value in fixed.items()}
