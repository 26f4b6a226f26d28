"""The moments of the statistics by Monte Carlo, for any model and any gaps."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxobs._checks import checked_key
from jaxobs._devices import divided
from jaxobs.matching._algebra import einsum
from jaxobs.matching._statistics import Statistics
from jaxobs.matching._system import System

BATCHES = 10  # Their scatter measures the noise in the Green's functions.


class Simulated(eqx.Module):
    """What `Exact` gives, from simulated records treated as the real one is."""

    statistics: Statistics
    green: Float[Array, "element statistic parameter"]
    variance_green: Float[Array, "series parameter"]
    # Draws whose mean square is that of the error in `green`.
    green_noise: Float[Array, "batch element statistic parameter"]
    system: System
    present: Bool[Array, "time series"]
    keys: Array  # Two sets: one for the weights, and one to judge them by.
    samples: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        system: System,
        statistics: Statistics,
        present: Array,
        key: Array,
        samples: int,
    ) -> "Simulated":
        size, count = -(-samples // BATCHES), system.num_parameters

        def respond(each: tuple[Array, Array]) -> list[Array]:
            records = system.simulate(*each, statistics.steps, BATCHES * size)
            return [
                _measured(which, records, present)
                .reshape(BATCHES, size, len(which.elements[0]), -1)
                .mean(axis=1)
                for which in (statistics, statistics.variances())
            ]

        keys, units = (
            jax.random.split(checked_key(key), count + 2),
            jnp.eye(count, dtype=system.A.dtype),
        )
        batches, variances = lax.map(respond, (units, keys[2:]))
        batches = jnp.moveaxis(batches, 0, -1)
        green = batches.mean(axis=0)
        noise = (batches - green[None]) / (BATCHES - 1) ** 0.5
        variances = variances.mean(axis=1)[..., 0].T
        return cls(
            statistics, green, variances, noise, system, present, keys[:2], samples
        )

    def covariance(self, parameters: Array, std: Array, whole: bool) -> Array:
        errors = self._errors(parameters, std, self.keys[0])
        if whole:
            errors = errors.reshape(len(errors), 1, -1)
        return einsum("nea,neb->eab", errors, errors)

    def spread(self, parameters: Array, std: Array, estimator: Array) -> Array:
        errors = einsum(
            "nea,eap->np", self._errors(parameters, std, self.keys[1]), estimator
        )
        # The Green's functions are means of as many records, and err accordingly.
        return einsum("np,nq->pq", errors, errors) * (1 + 1 / len(errors))

    def rounding(self, parameters: Array, std: Array) -> Array:
        """The differences of simulated records lose nothing that matters."""
        return jnp.zeros_like(std)

    def _errors(self, parameters: Array, std: Array, key: Array) -> Array:
        steps, samples = self.statistics.steps, self.samples
        records = self.system.simulate(parameters, key, steps, samples)
        values = _measured(self.statistics, records / std[None, None], self.present)
        return (values - values.mean(axis=0, keepdims=True)) / (samples - 1) ** 0.5


def _measured(statistics: Statistics, records: Array, present: Array) -> Array:
    def of_each(statistics: Statistics, present: Array, records: Array) -> Array:
        return jax.vmap(lambda record: statistics.sample(record, present)[0])(records)

    return divided(eqx.Partial(of_each, statistics, present), records)
