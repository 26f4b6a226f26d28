"""The moments of the statistics by Monte Carlo, for any model and any gaps."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxobs._checks import checked_key
from jaxobs._devices import run_on_devices
from jaxobs.matching._algebra import einsum
from jaxobs.matching._statistics import Statistics
from jaxobs.matching._system import System

BATCHES = 10  # Their scatter measures the noise in the Green's functions.


class SimulatedMoments(eqx.Module):
    """What `ExactMoments` gives, from simulated records treated as the real one is.

    Attributes:
        statistics: The choice of statistics.
        green: The Green's functions G: each statistic's mean, for a unit of each
            parameter.
        variance_green: The Green's functions of each series' variance.
        green_noise: Draws whose mean square is that of the sampling error in `green`.
        system: The system that is simulated.
        present: False in the real record's gaps.
        weights_key: The random key for the records that give the weights.
        errors_key: The key for other records, by which those weights are judged.
        samples: The number of records in each simulation.
    """

    statistics: Statistics
    green: Float[Array, "element statistic parameter"]
    variance_green: Float[Array, "series parameter"]
    green_noise: Float[Array, "batch element statistic parameter"]
    system: System
    present: Bool[Array, "time series"]
    weights_key: Array
    errors_key: Array
    samples: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        system: System,
        statistics: Statistics,
        present: Array,
        key: Array,
        samples: int,
    ) -> "SimulatedMoments":
        """Find the Green's functions, by simulating a unit of each parameter."""
        batch_size = math.ceil(samples / BATCHES)

        def batch_means(chosen: Statistics, records: Array) -> Array:
            values = _sample_statistics(chosen, records, present)
            elements = values.shape[1]
            return values.reshape(BATCHES, batch_size, elements, -1).mean(axis=1)

        def respond(unit_and_key: tuple[Array, Array]) -> tuple[Array, Array]:
            unit, key = unit_and_key
            records = system.simulate(unit, key, statistics.steps, BATCHES * batch_size)
            variances = batch_means(statistics.only_variances(), records)
            return batch_means(statistics, records), variances

        keys = jax.random.split(checked_key(key), system.num_parameters + 2)
        units = jnp.eye(system.num_parameters, dtype=system.A.dtype)
        batches, variances = lax.map(respond, (units, keys[2:]))
        batches = jnp.moveaxis(batches, 0, -1)  # The parameters go last.
        green = batches.mean(axis=0)
        return cls(
            statistics=statistics,
            green=green,
            variance_green=variances.mean(axis=1)[..., 0].T,
            green_noise=(batches - green[None]) / (BATCHES - 1) ** 0.5,
            system=system,
            present=present,
            weights_key=keys[0],
            errors_key=keys[1],
            samples=samples,
        )

    def sampling_covariance(self, parameters: Array, std: Array, full: bool) -> Array:
        """Return R_eps as one block if it is `full`, or else one for each element."""
        errors = self._sampling_errors(parameters, std, self.weights_key)
        if full:
            errors = errors.reshape(len(errors), 1, -1)
        return einsum("nea,neb->eab", errors, errors)

    def estimator_covariance(
        self, parameters: Array, std: Array, estimator: Array
    ) -> Array:
        """Return the covariance of the `estimator`'s weighted sums of statistics."""
        errors = self._sampling_errors(parameters, std, self.errors_key)
        errors = einsum("nea,eap->np", errors, estimator)
        # The Green's functions are means of as many records, and err accordingly.
        return einsum("np,nq->pq", errors, errors) * (1 + 1 / len(errors))

    def rounding_error(self, parameters: Array, std: Array) -> Array:
        """Return zeros: differences of simulated records lose nothing that matters."""
        return jnp.zeros_like(std)

    def _sampling_errors(self, parameters: Array, std: Array, key: Array) -> Array:
        """Return the statistics of n records less their mean, over sqrt(n - 1)."""
        steps, samples = self.statistics.steps, self.samples
        records = self.system.simulate(parameters, key, steps, samples)
        scaled = records / std[None, None]
        values = _sample_statistics(self.statistics, scaled, self.present)
        return (values - values.mean(axis=0, keepdims=True)) / (samples - 1) ** 0.5


def _sample_statistics(
    statistics: Statistics, records: Array, present: Array
) -> Float[Array, "record element statistic"]:
    """Return the statistics of each record, with the records divided among devices."""

    def on_one_device(statistics: Statistics, present: Array, records: Array) -> Array:
        return jax.vmap(lambda record: statistics.sample(record, present)[0])(records)

    return run_on_devices(eqx.Partial(on_one_device, statistics, present), records)
