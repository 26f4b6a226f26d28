"""The result of a cycled filter, and the scores by which to tune it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxobs.ensemble._ranks import ranks
from jaxobs.geometry import Status

AtObservations = Float[Array, "cycle obs"]


class Run(NamedTuple):
    """The result of `cycle`. `xr.run_departures` makes it a departures dataset.

    The first four fields hold the states at the end. To go on from there, pass them to
    `cycle` with a new key, as `members`, `control`, `coefficients` and `state_bias`.
    The other arrays have a first axis of cycles.

    Attributes:
        members: The ensemble after the last analysis, in the form in which it came.
        control_state: The control's last state, or None if there is no control.
        coefficients: The forcing's last coefficients, of shape (member, mode), or None.
        state_bias: The last estimate of the state's bias, or None.
        recorded: What `record` kept of each analysed ensemble: by default, its mean.
        observed: The data, of shape (cycle, obs).
        predicted: The forecast's members at the data, of shape (cycle, member, obs).
        analysis: The mean of the analysed members at the data, of shape (cycle, obs).
        analysis_spread: Their standard deviation, which includes the inflation.
        control: The control at the data, of shape (cycle, obs), or None.
        assigned_variance: Each datum's error variance, with any weighted squared bias.
        status: Each datum's `geometry.Status`. Withheld data are passive.
        valid: Whether every requirement held, up to and including each cycle.
        collapsed: Whether the members agreed at every datum, in each cycle.
        inflation: The factor that was used in each cycle.
        checks: Whether each requirement held throughout, by the message for when it
            does not.

    Examples:
        >>> import jax
        >>> from jaxobs import ensemble
        >>> def unchanged(state, now):
        ...     return state
        >>> members, observed = [[-1.0], [0.0], [1.0]], [[2.0], [2.0]]
        >>> run = ensemble.cycle(
        ...     unchanged, unchanged, members, observed, 1.0, jax.random.key(0),
        ...     deterministic=True,
        ... )
        >>> print(run.spread[:, 0].round(2))  # The first analysis narrows the ensemble.
        [1.   0.75]
        >>> print(f"{run.misfit():.1f}")  # The departures are 2 and then 1.
        2.5
    """

    members: Any
    control_state: Any
    coefficients: Float[Array, "member mode"] | None
    state_bias: Any
    recorded: Any
    observed: AtObservations
    predicted: Float[Array, "cycle member obs"]
    analysis: AtObservations
    analysis_spread: AtObservations
    control: AtObservations | None
    assigned_variance: AtObservations
    status: Int[Array, "cycle obs"]
    valid: Bool[Array, " cycle"]
    collapsed: Bool[Array, " cycle"]
    inflation: Float[Array, " cycle"]
    checks: dict[str, Bool[Array, ""]]

    @property
    def background(self) -> AtObservations:
        """Return the forecast's mean at the data, of shape (cycle, obs)."""
        return self.predicted.mean(axis=-2)

    @property
    def spread(self) -> AtObservations:
        """Return the forecast's standard deviation at the data, as (cycle, obs)."""
        return self.predicted.std(axis=-2, ddof=1)

    def misfit(self, *, skip: int = 0) -> Float[Array, ""]:
        """Return the mean square of observation minus background, a loss for tuning.

        Args:
            skip: The number of cycles to leave out at the start.

        Returns:
            The mean over all the data that are not missing, withheld ones too. It is
            NaN if the run is not `valid`.
        """
        departures, _, is_present = self._departures_and_variances(skip)
        return self._mean_if_valid(departures**2, is_present)

    def log_likelihood(self, *, skip: int = 0) -> Float[Array, ""]:
        """Return the mean log density of observation minus background.

        Each datum is taken alone, as Gaussian with the ensemble's variance plus R.
        Unlike the `misfit`, this asks for the right size of both, and so can tune R.

        Args:
            skip: The number of cycles to leave out at the start.

        Returns:
            The mean over the same data as `misfit` takes, or NaN for an invalid run.
        """
        departures, variance, is_present = self._departures_and_variances(skip)
        terms = departures**2 / variance + jnp.log(2 * math.pi * variance)
        return -self._mean_if_valid(terms, is_present) / 2

    def ranks(self, key: Array) -> Int[Array, "cycle obs"]:
        """Count the forecast's members below each datum, for a rank histogram.

        Args:
            key: The random key for the noise, of the datum's assigned variance, that
                each member gets first. It also breaks ties.

        Returns:
            The ranks, of shape (cycle, obs), with -1 for a datum that is missing.
        """
        members = jnp.swapaxes(self.predicted, 0, 1)
        observed = jnp.where(self.status == Status.MISSING, jnp.nan, self.observed)
        flat_ranks = ranks(
            observed.ravel(),
            members.reshape(len(members), -1),
            self.assigned_variance.ravel(),
            key,
        )
        return flat_ranks.reshape(observed.shape)

    def _departures_and_variances(self, skip: int) -> tuple[Array, Array, Array]:
        """Return the departures, their expected variances, and which are present."""
        if not 0 <= skip < len(self.status):
            raise ValueError(
                f"`skip` must be from 0 to {len(self.status) - 1}, got {skip}."
            )
        is_present = self.status[skip:] != Status.MISSING
        predicted = jnp.where(is_present[:, None], self.predicted[skip:], 0)
        observed = jnp.where(is_present, self.observed[skip:], 0)
        noise = jnp.where(is_present, self.assigned_variance[skip:], 1)
        departures = observed - predicted.mean(axis=1)
        return departures, predicted.var(axis=1, ddof=1) + noise, is_present

    def _mean_if_valid(self, terms: Array, is_present: Array) -> Array:
        mean = jnp.where(is_present, terms, 0).sum() / is_present.sum()
        # A product, so that the gradient of an invalid run is NaN too, and not zero.
        return mean * jnp.where(self.valid.all(), 1, jnp.nan)
