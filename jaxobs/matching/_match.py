"""The result of covariance matching, and the checks that can be made of it."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxobs._checks import checked_key, require
from jaxobs._devices import divided
from jaxobs._linalg import dot
from jaxobs._stats import Estimate
from jaxobs.matching._algebra import norm
from jaxobs.matching._estimation import Request, estimate
from jaxobs.matching._independence import cross_covariance
from jaxobs.matching._kalman import Whiteness, whiteness
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._nonlinear import NonlinearFit, most_likely
from jaxobs.matching._resolution import Resolution
from jaxobs.matching._systematic import Systematic, systematic

Parameters = Float[Array, " parameter"]


class MonteCarlo(NamedTuple):
    """Fits to simulated records, their spread and bias, and the share of them whose
    cost is as high as the real one's."""

    parameters: Float[Array, "sample parameter"]
    standard_error: Parameters
    bias: Parameters
    p_value: Array


class Match(eqx.Module):
    """The result of `fit`. It does not hold the model, which `vmap` would copy.

    Attributes:
        parameters: Q's, then R's. NaN for one that neither data nor prior resolves.
        standard_error, low, high: With `covariance`, P_alpha, from the fitted model and
            for Gaussian errors. The intervals are 95%.
        flags: `estimate.Flag` bits for each parameter.
        count: The departures used.
        valid: False, with NaN throughout, for a model or record that cannot be used.
        checks: Whether each requirement held, by the message for when it does not.
        minimum_norm: The shortest of the solutions, if there are many (eq. 23).
        admissible: A solution with no negative variance, for simulating and filtering.
        resolution: The rank and null space. Its `describe()` names what is unresolved.
        sample, fitted: The matched covariances, (label, M, M), or (label, M) if only
            diagonals are. See `labels`.
        residual: Their difference, in its own standard deviations (eq. 31). A lag
            covariance has its antisymmetric part's below the diagonal.
        cost, freedom, p_value: Eq. 18 at its minimum, its mean if the model is right,
            and the chi-square test. That needs full weights, and rejects a short record
            too often: `monte_carlo` does not.
        explained_share: An `Estimate` of the part of each series' fitted variance that
            is the model's error, diag(H P H') / diag(Y).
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
        return self.resolution.names

    @property
    def labels(self) -> tuple[str, ...]:
        """Of the matched covariances: "Y", "D1", "Y1" and so on."""
        return self._request.settings.statistics.labels

    def monte_carlo(
        self, model: ErrorModel, key: Array, samples: int = 200
    ) -> MonteCarlo:
        """Fit records simulated from the fitted model, with the real one's gaps."""
        if samples < 2:
            raise ValueError(f"`samples` must be 2 or more, got {samples}.")
        return _monte_carlo(self, self._checked(model), checked_key(key), samples)

    def whiteness(self, model: ErrorModel, lags: int = 5) -> Whiteness:
        """Test that a Kalman filter with the fitted Q and R has white innovations."""
        if not 0 < lags < len(self._record) - 1:
            raise ValueError(
                f"`lags` must be 1 to {len(self._record) - 2}, got {lags}."
            )
        system, removal = self._checked(model)._system(), self._removal
        return whiteness(system, self.admissible, self._record, removal, lags)

    def likelihood(self, model: ErrorModel) -> NonlinearFit:
        """The same parameters by the Kalman filter's likelihood, as a second opinion.

        It starts from these, keeps the fixed ones, and takes no prior. Call it outside
        `jit`; inside, use `fit_nonlinear`.
        """
        free = np.asarray(self._request.known.free)
        variances = np.asarray(self._checked(model)._system().variances())
        # In logarithms a search cannot climb from a variance that was floored.
        error = jnp.where(jnp.isfinite(self.standard_error), self.standard_error, 0)
        start = jnp.where(
            variances, jnp.maximum(self.admissible, error), self.admissible
        )
        return most_likely(model, start, self._record, self._removal, free, variances)

    def systematic(self, model: ErrorModel, patterns: Any = None) -> Systematic:
        """The mean, trend and cycles that the fit removed, with errors (eq. 25-30).

        Args:
            model: The one that was fitted, which must not vary in time.
            patterns: (pattern, J) shapes that a systematic model error q may take. If
                given, their amplitudes are fitted, as if the data had no such error.
        """
        model = self._checked(model)
        return systematic(model, self.admissible, self._record, self._removal, patterns)

    def cross_covariance(self, observed: ArrayLike) -> Estimate:
        """The covariance of each series' true signal with the model's error in it (A7).

        Fu et al. (1993) take it to be zero. `observed` is (time, M), the data from
        which the model was subtracted to give the departures.
        """
        return cross_covariance(
            self.explained_share, self._record, observed, self._removal
        )

    @property
    def _removal(self) -> Any:
        return self._request.settings.statistics.removal

    def _checked(self, model: ErrorModel) -> ErrorModel:
        if self._record.ndim != 2:
            raise ValueError(
                "This is a batch of results: call its methods under `vmap`."
            )
        model._record(self._record)
        if model.names != self.names:
            raise ValueError(f"`model` has {model.names}, and the fit {self.names}.")
        require({"The fit is not valid.": self.valid})
        return model


@partial(jax.jit, static_argnums=3)
def _monte_carlo(
    match: Match, model: ErrorModel, key: Array, samples: int
) -> MonteCarlo:
    truth, record = match.admissible, match._record
    first, second = jax.random.split(key)
    records = model.simulate(truth, first, len(record), (samples,))

    noise = jax.random.normal(second, (samples, len(truth)), truth.dtype)
    found, costs = divided(eqx.Partial(_refitted, match, model), records, noise)
    p_value = (1 + (costs >= match.cost).sum(dtype=truth.dtype)) / (1 + samples)
    p_value = jnp.where(
        (match.freedom > 0) & jnp.isfinite(costs).all(), p_value, jnp.nan
    )
    mean = found.mean(axis=0, keepdims=True)
    error = norm(found - mean, 0)[0] / (samples - 1) ** 0.5
    return MonteCarlo(found, error, mean[0] - truth, p_value)


def _refitted(
    match: Match, model: ErrorModel, records: Array, noise: Array
) -> tuple[Array, Array]:
    known, gaps = match._request.known, jnp.isnan(match._record)

    def refit(simulated: Array, noise: Array) -> tuple[Array, Array]:
        request = match._request
        if known.prior is not None:  # The prior's mean is an estimate too.
            target = dot(known.prior, match.admissible) + noise * known.has_prior
            request = eqx.tree_at(lambda r: r.known.prior_target, request, target)
        found = estimate(model, jnp.where(gaps, jnp.nan, simulated), request)
        return found["parameters"], found["cost"]

    return jax.vmap(refit)(records, noise)
