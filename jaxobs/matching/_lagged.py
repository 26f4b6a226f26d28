"""The lag covariances of a stationary model's departures."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxobs._linalg import dot, lyapunov
from jaxobs.matching._algebra import einsum
from jaxobs.matching._basis import as_matrix, term_entries, weighted_sum
from jaxobs.matching._forms import circle_size, lag_weights
from jaxobs.matching._statistics import Statistics
from jaxobs.matching._system import System

_TERMS_AT_ONCE = 8  # The Lyapunov equations that are solved side by side.
_FEW_TERMS = 4  # Up to this many, each term's lag covariances are kept.


class LagCovariances(eqx.Module):
    """The lag covariances Γ(s) = cov(y(t + s), y(t)), held term by term.

    Γ(s) is H A^s P H', plus R at lag zero. P is the state's steady covariance.

    Attributes:
        system: The system, which must not vary in time.
        cross_covariances: P H', for a unit of each term of Q.
        propagators: H A^s, if it is kept. If not, each use works it out again.
        by_term: The product of those two, if there are few terms. It then serves every
            record of a batch.
        lags: How many lags there are, from 0.
    """

    system: System
    cross_covariances: Float[Array, "term state series"]
    propagators: Float[Array, "lag series state"] | None
    by_term: Float[Array, "term series series lag"] | None
    lags: int = eqx.field(static=True)

    @classmethod
    def of(cls, system: System, lags: int, *, keep: bool) -> "LagCovariances":
        """Solve each term's Lyapunov equation, and `keep` the propagators if asked."""
        A, H = system.A, system.H
        step = system.at(0, jnp.zeros(system.num_parameters, A.dtype))

        def cross_covariance(term: Array) -> Array:
            P = lyapunov(A, step._replace(Q=term).forcing_covariance())
            return dot(P, H.T)

        cross_covariances = lax.map(
            cross_covariance, system.model_basis, batch_size=_TERMS_AT_ONCE
        )
        propagators = by_term = None
        if keep:
            propagators = _times_powers(H, A, lags)
            if len(cross_covariances) <= _FEW_TERMS:
                by_term = einsum("sin,knj->kijs", propagators, cross_covariances)
        return cls(system, cross_covariances, propagators, by_term, lags)

    def matrices(self, parameters: Array) -> Float[Array, "series series circle"]:
        """Return all of Γ, round a circle. The propagators must have been kept."""
        assert self.propagators is not None
        PH, R = self._sum_terms(parameters)
        if self.by_term is None:
            ahead = einsum("sin,nj->ijs", self.propagators, PH)
        else:
            ahead = weighted_sum(self.by_term, parameters[: len(self.by_term)])
        return _lay_round_circle(ahead, ahead.swapaxes(0, 1), R)

    def submatrices(
        self, parameters: Array, rows: Array, columns: Array
    ) -> Float[Array, "row column circle"]:
        """Return the part of Γ between two sets of series, round a circle."""
        A, H = self.system.A, self.system.H
        PH, R = self._sum_terms(parameters)
        forward = _times_powers(H[rows], A, self.lags)
        backward = _times_powers(PH.T[rows], A.T, self.lags)
        ahead = einsum("sin,nj->ijs", forward, PH[:, columns])
        behind = einsum("sin,jn->ijs", backward, H[columns])
        return _lay_round_circle(ahead, behind, R[rows[:, None], columns[None]])

    def autocovariances(self, parameters: Array) -> Float[Array, "series circle"]:
        """Return the diagonal of Γ, round a circle."""
        PH, R = self._sum_terms(parameters)

        def advance(propagator: Array, _: None) -> tuple[Array, Array]:
            return dot(propagator, self.system.A), (propagator * PH.T).sum(axis=1)

        _, by_lag = lax.scan(advance, self.system.H, length=self.lags)
        return _lay_round_circle(by_lag.T, by_lag.T, jnp.diag(R))

    def green_functions(
        self, statistics: Statistics, steady: bool
    ) -> Float[Array, "element statistic parameter"]:
        """Return the mean of each statistic, for a unit of each parameter."""
        i, j = statistics.elements
        sign = statistics.products.sign
        weights = lag_weights(statistics, steady=steady)[:, : self.lags]
        weights = jnp.asarray(weights, self.cross_covariances.dtype)
        summed = self._sum_propagators(weights)
        if statistics.diagonal:
            from_Q = 2 * einsum("ain,kni->iak", summed, self.cross_covariances)
        else:
            half = einsum("ain,knj->ijak", summed, self.cross_covariances)
            from_Q = half[i, j] + sign[None, :, None] * half[j, i]
        R_entries = term_entries(self.system.observation_basis, i, j).T[:, None, :]
        weight_at_zero = (1 + sign) * weights[:, 0]
        from_R = R_entries * weight_at_zero[None, :, None]
        return jnp.concatenate([from_Q, from_R], axis=-1)

    def _sum_propagators(self, weights: Float[Array, "statistic lag"]) -> Array:
        """Return each statistic's weighted sum of H A^s over the lags."""
        if self.propagators is not None:
            return einsum("as,sin->ain", weights, self.propagators)

        def add_lag(carry: tuple[Array, Array], weight: Array) -> tuple[tuple, None]:
            propagator, total = carry
            total += weight[:, None, None] * propagator[None]
            return (dot(propagator, self.system.A), total), None

        H = self.system.H
        zeros = jnp.zeros((len(weights), *H.shape), H.dtype)
        (_, total), _ = lax.scan(add_lag, (H, zeros), weights.T)
        return total

    def _sum_terms(self, parameters: Array) -> tuple[Array, Array]:
        """Return P H' and R."""
        Q_weights, R_weights = jnp.split(parameters, [len(self.cross_covariances)])
        R = weighted_sum(self.system.observation_basis, R_weights)
        return weighted_sum(self.cross_covariances, Q_weights), as_matrix(R)


def lags_that_matter(transition: np.ndarray, steps: int) -> int:
    """Return a power of two by which errors have died away, or else all the `steps`."""
    lags = 64
    power = np.linalg.matrix_power(transition, lags)
    while lags < steps and np.abs(power).sum(axis=1).max() > 1e-5:
        lags *= 2
        power = power @ power
    return min(lags, steps)


def _times_powers(rows: Array, A: Array, count: int) -> Float[Array, "power row state"]:
    """Return the rows times each of the first powers of A, from the identity on."""
    return lax.scan(lambda rows, _: (dot(rows, A), rows), rows, length=count)[1]


def _lay_round_circle(ahead: Array, behind: Array, R: Array) -> Array:
    """Lay the lags round a circle, on which the index -s is the lag -s.

    `ahead` has the lags 0, 1, 2 and so on, and `behind` 0, -1, -2. R is added at lag 0.
    """
    lags = ahead.shape[-1]
    unused = jnp.zeros((*R.shape, circle_size(lags) - 2 * lags + 1), R.dtype)
    at_zero = ahead[..., :1] + R[..., None]
    parts = [at_zero, ahead[..., 1:], unused, behind[..., :0:-1]]
    return jnp.concatenate(parts, axis=-1)
