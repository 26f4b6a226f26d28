"""What a cycled filter leaves behind."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxobs.ensemble._ranks import ranks
from jaxobs.geometry import Status

Series = Float[Array, "cycle obs"]


class Run(NamedTuple):
    """The result of `cycle`. `xr.run_departures` makes it a departures dataset."""

    # At the end, to go on from.
    members: Any
    control_state: Any
    coefficients: Float[Array, "member mode"] | None
    state_bias: Any
    # For each cycle.
    recorded: Any
    observed: Series
    predicted: Float[Array, "cycle member obs"]  # By the forecast.
    analysis: Series
    analysis_spread: Series
    control: Series | None
    assigned_variance: Series
    status: Int[Array, "cycle obs"]
    valid: Bool[Array, " cycle"]
    collapsed: Bool[Array, " cycle"]
    inflation: Float[Array, " cycle"]
    # Whether each requirement held throughout, by the message for when it does not.
    checks: dict[str, Bool[Array, ""]]

    @property
    def background(self) -> Series:
        return self.predicted.mean(axis=-2)

    @property
    def spread(self) -> Series:
        return self.predicted.std(axis=-2, ddof=1)

    def misfit(self, *, skip: int = 0) -> Float[Array, ""]:
        """The mean square of O-B, after the first `skip` cycles: a loss for tuning.

        Withheld data count too. It is NaN if the run is not `valid`.
        """
        departures, _, known = self._innovations(skip)
        return self._mean(departures**2, known)

    def log_likelihood(self, *, skip: int = 0) -> Float[Array, ""]:
        """The mean log density of O-B, each alone, given the spread and R.

        Unlike the `misfit`, it asks for the right size of both, and so can tune R.
        """
        departures, variance, known = self._innovations(skip)
        terms = departures**2 / variance + jnp.log(2 * math.pi * variance)
        return -self._mean(terms, known) / 2

    def ranks(self, key: Array) -> Int[Array, "cycle obs"]:
        """The members below each observation, once they have its noise; else -1."""
        members = jnp.swapaxes(self.predicted, 0, 1)
        observed = jnp.where(self.status == Status.MISSING, jnp.nan, self.observed)
        flat = members.reshape(len(members), -1)
        found = ranks(observed.ravel(), flat, self.assigned_variance.ravel(), key)
        return found.reshape(observed.shape)

    def _innovations(self, skip: int) -> tuple[Array, Array, Array]:
        if not 0 <= skip < len(self.status):
            raise ValueError(
                f"`skip` must be from 0 to {len(self.status) - 1}, got {skip}."
            )
        known = self.status[skip:] != Status.MISSING
        predicted = jnp.where(known[:, None], self.predicted[skip:], 0)
        departures = jnp.where(known, self.observed[skip:], 0) - predicted.mean(axis=1)
        noise = jnp.where(known, self.assigned_variance[skip:], 1)
        return departures, predicted.var(axis=1, ddof=1) + noise, known

    def _mean(self, terms: Array, known: Array) -> Array:
        mean = jnp.where(known, terms, 0).sum() / known.sum()
        return mean * jnp.where(self.valid.all(), 1, jnp.nan)
