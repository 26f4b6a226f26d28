"""The options that `enkf` and `cycle` share, checked and held as one value."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import number_or_shaped
from jaxobs._jit import jit
from jaxobs.ensemble._inflation import Inflation
from jaxobs.ensemble._localisation import Localisation
from jaxobs.ensemble._noise import OffDiagonal, independence_checks
from jaxobs.ensemble._state import Layout

_BAD_NOISE = "`noise` must be positive and finite, or NaN to leave a datum out."


class Scheme(eqx.Module):
    """The way to analyse, whatever the data.

    Attributes:
        localisation: The taper, if there is one.
        inflation: How the ensemble is widened after the analysis.
        off_diagonal: The covariances between the errors of different observations.
        bias_rates: For each type, the share of its mean increment that a bias takes.
        deterministic: Whether the update is the DEnKF.
        transform: Whether the update is the ETKF or the LETKF.
        adaptive: Whether the inflation factor adapts to the departures.
    """

    localisation: Localisation | None
    inflation: Inflation
    off_diagonal: OffDiagonal | None
    bias_rates: Float[Array, " type"] | None
    deterministic: bool = eqx.field(static=True)
    transform: bool = eqx.field(static=True)
    adaptive: bool = eqx.field(static=True)

    @property
    def perturbs(self) -> bool:
        """Tell whether each member gets its own perturbed copy of the data."""
        return not (self.deterministic or self.transform)

    @jit
    def checks(self, observed: Array, noise: Array) -> dict[str, Array]:
        """Return whether each requirement holds, by the message for if it does not."""
        factor, relaxation = self.inflation.factor, self.inflation.relaxation
        has_bad_noise = jnp.isfinite(observed) & ((noise <= 0) | jnp.isinf(noise))
        checks = {
            _BAD_NOISE: ~has_bad_noise.any(),
            "`inflation` must be positive and finite. It is a factor: 1 means none.": (
                (factor > 0) & jnp.isfinite(factor)
            ),
        }
        if relaxation is not None:
            is_share = (relaxation >= 0) & (relaxation <= 1)
            checks["`relaxation` must be from 0 to 1."] = is_share
        if self.localisation is not None:
            checks |= self.localisation.checks()
        return checks | independence_checks(self.off_diagonal, self.localisation)


def make_scheme(
    layout: Layout,
    observed_shape: tuple[int, ...],
    *,
    localisation: Localisation | None,
    off_diagonal: OffDiagonal | None,
    inflation: ArrayLike,
    relaxation: ArrayLike | None,
    adaptive: bool,
    deterministic: bool,
    transform: bool,
    bias_rates: Array | None = None,
) -> Scheme:
    """Check that the options suit each other, the state and the data, and hold them."""
    if deterministic and transform:
        raise ValueError("`deterministic` and `transform` are two updates. Choose one.")
    if localisation is not None:
        localisation.check_layout(layout)
        shape = localisation.observations.shape[:-1]
        if shape not in (observed_shape, observed_shape[-1:]):
            raise ValueError(
                f"The localisation is for observations of shape {shape}, and "
                f"`observed` has shape {observed_shape}."
            )
        if transform and localisation.nearest is not None:
            raise ValueError(
                'The transform update is local already, so leave out solve="columns".'
            )
    if relaxation is not None:
        relaxation = number_or_shaped("relaxation", relaxation, ())
    return Scheme(
        localisation=localisation,
        inflation=Inflation(number_or_shaped("inflation", inflation, ()), relaxation),
        off_diagonal=off_diagonal,
        bias_rates=bias_rates,
        deterministic=deterministic,
        transform=transform,
        adaptive=adaptive,
    )
