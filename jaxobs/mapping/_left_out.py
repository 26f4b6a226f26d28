"""Leave-one-out residuals, which follow from one posterior with no further solve."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxobs._linalg import root_or_zero
from jaxobs.mapping._data import Data, values_or_zero
from jaxobs.mapping._effects import offset_variance_at, split_effects
from jaxobs.mapping._noise import noise_of_one_sample
from jaxobs.mapping._prior import Prior
from jaxobs.mapping._results import LeftOut
from jaxobs.mapping._system import State, System


def leave_one_out(
    prior: Prior,
    data: Data,
    system: System,
    state: State,
    from_fields: Float[Array, " obs"],
    from_effects: Float[Array, " obs"],
) -> LeftOut:
    """Return how each row compares with the others, given the posterior mean `state`.

    The error variance at the rows comes in two parts. `from_fields` is the diagonal of
    D A⁻¹ D'. `from_effects` is what the effects' errors add to the variance of the part
    of each row that its site does not share.
    """
    noise = system.noise
    # What a site's rows share of their noise is predicted along with the map.
    variance = noise.shrinkage * (noise.shrinkage * from_fields + noise.shared)
    variance += from_effects
    influence = variance * noise.precision
    # A row that alone fixes an effect cannot be predicted, and has a vast variance.
    from_others = jnp.maximum(1 - influence, 1e-9)
    residual = noise.unshared(values_or_zero(data) - system.design.apply(state))
    offset_variance = offset_variance_at(prior.model, prior.parameters, data.places)
    offset, offset_error_variance = _offsets_without_prior(
        prior, data, system, state, offset_variance
    )
    return LeftOut(
        residual=residual / from_others,
        variance=variance / from_others,
        noise=noise.nominal,
        sample_noise=noise_of_one_sample(data, noise),
        influence=influence,
        offset=offset,
        offset_error_variance=offset_error_variance,
        offset_variance=offset_variance,
    )


def _offsets_without_prior(
    prior: Prior, data: Data, system: System, state: State, offset_variance: Array
) -> tuple[Float[Array, " obs"], Float[Array, " obs"]]:
    """Return each row's offset and its error variance, as the data alone give them."""
    model, cruise = prior.model, data.places.cruise
    if not model.cruises:
        return jnp.zeros(cruise.size), jnp.full(cruise.size, jnp.inf)

    def at_rows(effects: Array) -> Array:
        return split_effects(model, effects).offsets[cruise]

    # These three are of offsets that are scaled to a prior variance of 1.
    mean = at_rows(state.effects)
    variance = at_rows(system.effect_variances())
    prior_precision = at_rows(prior.effect_precision(data))
    data_precision = jnp.maximum(1 / variance - prior_precision, 1e-12)

    has_cruise = cruise >= 0
    offset_std = has_cruise * root_or_zero(offset_variance)
    offset = offset_std * mean / (variance * data_precision)
    return offset, jnp.where(has_cruise, offset_variance / data_precision, jnp.inf)
