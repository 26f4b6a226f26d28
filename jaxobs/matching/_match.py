"""The result of covariance matching, and the checks that can be made of it."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxobs._checks import checked_key, require
from jaxobs._devices import run_on_devices
from jaxobs._linalg import dot
from jaxobs._stats import Estimate
from jaxobs.matching._algebra import safe_norm
from jaxobs.matching._estimation import Request, match_fields
from jaxobs.matching._independence import cross_covariance
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._nonlinear import NonlinearFit, fit_weights_by_likelihood
from jaxobs.matching._removal import Removal
from jaxobs.matching._resolution import Resolution
from jaxobs.matching._systematic import SystematicErrors, systematic
from jaxobs.matching._whiteness import WhitenessTest, whiteness

Parameters = Float[Array, " parameter"]


class MonteCarloFits(NamedTuple):
    """The result of `Match.monte_carlo`: fits to records simulated from the fit.

    Attributes:
        parameters: The estimates from each record, of shape (sample, parameter).
        standard_error: Their standard deviation.
        bias: Their mean, less the parameters that were simulated.
        p_value: The share of the records, counting the real one, whose cost is as high
            as the real one's. It is NaN if the cost has no degrees of freedom.

    Examples:
        Fits to 40 simulated records scatter about as the stated errors say.

        >>> import jax
        >>> from jaxobs import matching
        >>> model = matching.ErrorModel([[0.9]], [[1.0]], [[1.0]], [[1.0]])
        >>> departures = model.simulate([1.0, 4.0], jax.random.key(0), 4000)
        >>> match = matching.fit(model, departures)
        >>> refits = match.monte_carlo(model, jax.random.key(1), samples=40)
        >>> print((refits.standard_error / match.standard_error).round())
        [1. 1.]
    """

    parameters: Float[Array, "sample parameter"]
    standard_error: Parameters
    bias: Parameters
    p_value: Array


class Match(eqx.Module):
    """The result of `fit`: the parameters of Q and R, and how far to trust them.

    It does not hold the model, which `vmap` would copy, so its methods take the model
    again. Equation numbers are those of Menemenlis and Chechelnitsky (2000).

    Attributes:
        parameters: The weights of the terms of Q, and then of R. One that neither the
            data nor a prior resolves is NaN.
        standard_error: Their standard errors, from the fitted model and for Gaussian
            errors.
        low: The low ends of their 95% intervals.
        high: The high ends of their 95% intervals.
        flags: The `estimate.Flag` bits of each parameter.
        covariance: The covariance of the estimates, of shape (parameter, parameter).
        count: The number of departures that were used.
        valid: False, with NaN throughout, for a model or record that cannot be used.
        checks: Whether each requirement held, by the message for when it does not.
        minimum_norm: The shortest of the solutions, if there are many (eq. 23).
        admissible: A solution with no negative variance, for simulating and filtering.
        resolution: The rank and null space. Its `describe()` names what is unresolved.
        sample: The sample covariances that were matched, of shape (label, M, M), or
            (label, M) if only their diagonals were. `labels` names them.
        fitted: What the fitted model expects of those, in the same shape.
        residual: Their difference, in its own standard deviations (eq. 31). For a lag
            covariance, those of its antisymmetric part lie below the diagonal.
        cost: The cost of eq. 18, at its minimum.
        freedom: Its degrees of freedom, which is its mean if the model is right.
        p_value: The chi-square test of the cost. It is NaN without full weights, and
            rejects a short record too often, which `monte_carlo` does not.
        explained_share: An `Estimate` of the part of each series' fitted variance that
            is the model's error, diag(H P H') / diag(Y).

    Examples:
        The departures are simulated with Q = 1 and R = 4. The model's error then has a
        variance of 5.3, which is 57% of that of the departures.

        >>> import jax
        >>> from jaxobs import matching
        >>> model = matching.ErrorModel([[0.9]], [[1.0]], [[1.0]], [[1.0]])
        >>> departures = model.simulate([1.0, 4.0], jax.random.key(0), 4000)
        >>> match = matching.fit(model, departures)
        >>> print(match.names, match.parameters.round(), match.labels)
        ('Q1', 'R1') [1. 4.] ('Y', 'D1', 'D2')
        >>> print(0.5 < match.explained_share.value[0] < 0.65)
        True
    """

    parameters: Parameters
    standard_error: Parameters
    low: Parameters
    high: Parameters
    flags: Int[Array, " parameter"]
    covariance: Float[Array, "parameter parameter"]
    count: Int[Array, ""]
    valid: Bool[Array, ""]
    checks: dict[str, Bool[Array, ""]]
    minimum_norm: Parameters
    admissible: Parameters
    resolution: Resolution
    sample: Array
    fitted: Array
    residual: Array
    cost: Array
    freedom: Int[Array, ""]
    p_value: Array
    explained_share: Estimate
    _record: Array
    _request: Request

    @property
    def names(self) -> tuple[str, ...]:
        """Return the names of the parameters."""
        return self.resolution.names

    @property
    def labels(self) -> tuple[str, ...]:
        """Return the names of the matched covariances: "Y", "D1", "Y1" and so on."""
        return self._request.settings.statistics.labels

    def monte_carlo(
        self, model: ErrorModel, key: Array, samples: int = 200
    ) -> MonteCarloFits:
        """Fit records simulated from the fitted model, with the real one's gaps.

        Args:
            model: The model that was fitted.
            key: The random key.
            samples: The number of records.

        Returns:
            Their estimates, with the spread and bias of those, and a test of the cost
            that needs no chi-square approximation.
        """
        if samples < 2:
            raise ValueError(f"`samples` must be 2 or more, got {samples}.")
        self._check_usable_with(model)
        return _monte_carlo(self, model, checked_key(key), samples)

    def whiteness(self, model: ErrorModel, lags: int = 5) -> WhitenessTest:
        """Test that a Kalman filter with the fitted Q and R has white innovations.

        Args:
            model: The model that was fitted.
            lags: The longest lag to test, in steps.

        Returns:
            The innovations' autocorrelations and variances, and the test's p-value.
        """
        if not 0 < lags < len(self._record) - 1:
            raise ValueError(
                f"`lags` must be 1 to {len(self._record) - 2}, got {lags}."
            )
        self._check_usable_with(model)
        system = model._system()
        return whiteness(system, self.admissible, self._record, self._removal, lags)

    def likelihood(self, model: ErrorModel) -> NonlinearFit:
        """Estimate the same parameters by a Kalman filter's likelihood, as a check.

        The search starts from this fit, keeps the fixed parameters, and takes no prior.
        Call it outside `jit`; inside, use `fit_nonlinear`.

        Args:
            model: The model that was fitted.

        Returns:
            An estimate for each of the `names`.
        """
        is_free = np.asarray(self._request.known.free)
        self._check_usable_with(model)
        is_variance = np.asarray(model._system().is_variance())
        # In logarithms a search cannot climb from a variance that was floored.
        error = jnp.where(jnp.isfinite(self.standard_error), self.standard_error, 0)
        raised = jnp.maximum(self.admissible, error)
        start = jnp.where(is_variance, raised, self.admissible)
        return fit_weights_by_likelihood(
            model, start, self._record, self._removal, is_free, is_variance
        )

    def systematic(self, model: ErrorModel, patterns: Any = None) -> SystematicErrors:
        """Estimate the mean, trend and cycles that the fit removed (eq. 25-30).

        Args:
            model: The model that was fitted, which must not vary in time.
            patterns: The shapes that a systematic model error q may take, of shape
                (pattern, J). If they are given, their amplitudes are fitted, as if the
                data had no such error.

        Returns:
            Those terms in each series and in each pattern's amplitude, with errors that
            allow for the fitted model's correlations in time.
        """
        self._check_usable_with(model)
        return systematic(model, self.admissible, self._record, self._removal, patterns)

    def cross_covariance(self, observed: ArrayLike) -> Estimate:
        """Estimate the covariance of the true signal with the model's error (eq. A7).

        Fu et al. (1993) take it to be zero, so this tests their assumption.

        Args:
            observed: The data from which the model was subtracted to give the
                departures, of shape (time, M).

        Returns:
            The covariance in each series, in the square of the data's units.
        """
        return cross_covariance(
            self.explained_share, self._record, observed, self._removal
        )

    @property
    def _removal(self) -> Removal:
        return self._request.settings.statistics.removal

    def _check_usable_with(self, model: ErrorModel) -> None:
        """Raise an error unless this is one valid fit, of a model like that one."""
        if self._record.ndim != 2:
            raise ValueError(
                "This is a batch of results: call its methods under `vmap`."
            )
        model._checked_record(self._record)
        if model.names != self.names:
            raise ValueError(f"`model` has {model.names}, and the fit {self.names}.")
        require({"The fit is not valid.": self.valid})


@partial(jax.jit, static_argnums=3)
def _monte_carlo(
    match: Match, model: ErrorModel, key: Array, samples: int
) -> MonteCarloFits:
    """Simulate records with the admissible parameters, refit them, and summarise."""
    truth = match.admissible
    records_key, prior_key = jax.random.split(key)
    records = model.simulate(truth, records_key, len(match._record), (samples,))
    prior_noise = jax.random.normal(prior_key, (samples, len(truth)), truth.dtype)
    refit = eqx.Partial(_refit_records, match, model)
    parameters, costs = run_on_devices(refit, records, prior_noise)

    p_value = (1 + (costs >= match.cost).sum(dtype=truth.dtype)) / (1 + samples)
    is_testable = (match.freedom > 0) & jnp.isfinite(costs).all()
    mean = parameters.mean(axis=0, keepdims=True)
    return MonteCarloFits(
        parameters=parameters,
        standard_error=safe_norm(parameters - mean, 0)[0] / (samples - 1) ** 0.5,
        bias=mean[0] - truth,
        p_value=jnp.where(is_testable, p_value, jnp.nan),
    )


def _refit_records(
    match: Match, model: ErrorModel, records: Array, prior_noise: Array
) -> tuple[Array, Array]:
    """Fit each record as the real one was, and return the parameters and the costs."""
    known = match._request.known
    is_gap = jnp.isnan(match._record)

    def refit(record: Array, prior_noise: Array) -> tuple[Array, Array]:
        """Fit one record. The prior's mean is an estimate too, and so is drawn anew."""
        request = match._request
        if known.prior is not None:
            target = dot(known.prior, match.admissible) + prior_noise * known.has_prior
            request = eqx.tree_at(lambda r: r.known.prior_target, request, target)
        fields = match_fields(model, jnp.where(is_gap, jnp.nan, record), request)
        return fields["parameters"], fields["cost"]

    return jax.vmap(refit)(records, prior_noise)
