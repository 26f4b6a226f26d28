"""The lag covariances of a stationary model's departures."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxobs._linalg import dot, lyapunov
from jaxobs.matching._algebra import einsum
from jaxobs.matching._basis import as_matrix, combined, entries
from jaxobs.matching._forms import circle, lag_weights
from jaxobs.matching._statistics import Statistics
from jaxobs.matching._system import System

_TERMS_AT_ONCE, _FEW_TERMS = 8, 4


class Lagged(eqx.Module):
    """Gam(s) = cov(y(t + s), y(t)) = H A^s P H', plus R at lag zero, term by term.

    Attributes:
        crossed: P_k H', for each term of Q.
        seen: H A^s, if it is kept. If not, each use works it out again.
        ahead: The product of those two, if there are few terms. It then serves every
            record of a batch.
        lags: How many there are, from 0.
    """

    system: System
    crossed: Float[Array, "term state series"]
    seen: Float[Array, "lag series state"] | None
    ahead: Float[Array, "term series series lag"] | None
    lags: int = eqx.field(static=True)

    @classmethod
    def of(cls, system: System, lags: int, *, keep: bool) -> "Lagged":
        A, H = system.A, system.H
        first = system.at(0, jnp.zeros(system.num_parameters, A.dtype))

        def solve(term: Array) -> Array:
            return dot(lyapunov(A, first._replace(Q=term).forcing()), H.T)

        crossed = lax.map(solve, system.model_basis, batch_size=_TERMS_AT_ONCE)
        seen = ahead = None
        if keep:
            seen = _powers(H, A, lags)
            if len(crossed) <= _FEW_TERMS:
                ahead = einsum("sin,knj->kijs", seen, crossed)
        return cls(system, crossed, seen, ahead, lags)

    def around_circle(self, parameters: Array) -> Float[Array, "series series circle"]:
        """Return all of Gam, which must be kept."""
        assert self.seen is not None
        crossed, R = self._weighted(parameters)
        if self.ahead is None:
            ahead = einsum("sin,nj->ijs", self.seen, crossed)
        else:
            ahead = combined(self.ahead, parameters[: len(self.crossed)])
        return _bent(ahead, ahead.swapaxes(0, 1), R)

    def between(
        self, parameters: Array, rows: Array, columns: Array
    ) -> Float[Array, "row column circle"]:
        """Return the part of Gam between two sets of series."""
        (crossed, R), A, H = self._weighted(parameters), self.system.A, self.system.H
        ahead = einsum(
            "sin,nj->ijs", _powers(H[rows], A, self.lags), crossed[:, columns]
        )
        behind = einsum(
            "sin,jn->ijs", _powers(crossed.T[rows], A.T, self.lags), H[columns]
        )
        return _bent(ahead, behind, R[rows[:, None], columns[None]])

    def of_each_series(self, parameters: Array) -> Float[Array, "series circle"]:
        """Return the diagonal of Gam."""
        crossed, R = self._weighted(parameters)

        def advance(seen: Array, _: None) -> tuple[Array, Array]:
            return dot(seen, self.system.A), (seen * crossed.T).sum(axis=1)

        ahead = lax.scan(advance, self.system.H, length=self.lags)[1].T
        return _bent(ahead, ahead, jnp.diag(R))

    def green(
        self, statistics: Statistics, steady: bool
    ) -> Float[Array, "element statistic parameter"]:
        (i, j), sign = statistics.elements, statistics.products.sign
        weights = lag_weights(statistics, steady=steady)[:, : self.lags]
        summed = self._summed(weights := jnp.asarray(weights, self.crossed.dtype))
        if statistics.diagonal:
            model = 2 * einsum("ain,kni->iak", summed, self.crossed)
        else:
            half = einsum("ain,knj->ijak", summed, self.crossed)
            model = half[i, j] + sign[None, :, None] * half[j, i]
        noise = entries(self.system.observation_basis, i, j).T[:, None, :]
        at_zero = (1 + sign) * weights[:, 0]
        return jnp.concatenate([model, noise * at_zero[None, :, None]], axis=-1)

    def _summed(self, weights: Float[Array, "statistic lag"]) -> Array:
        """Return the weighted sums of H A^s."""
        if self.seen is not None:
            return einsum("as,sin->ain", weights, self.seen)

        def add(carry: tuple[Array, Array], weight: Array) -> tuple[tuple, None]:
            seen, total = carry
            total += weight[:, None, None] * seen[None]
            return (dot(seen, self.system.A), total), None

        H = self.system.H
        start = H, jnp.zeros((len(weights), *H.shape), H.dtype)
        return lax.scan(add, start, weights.T)[0][1]

    def _weighted(self, parameters: Array) -> tuple[Array, Array]:
        """Return P H' and R."""
        first, second = jnp.split(parameters, [len(self.crossed)])
        R = combined(self.system.observation_basis, second)
        return combined(self.crossed, first), as_matrix(R)


def lags_that_matter(transition: np.ndarray, steps: int) -> int:
    """Return a power of two by which errors have died away, or else all the `steps`."""
    lags, power = 64, np.linalg.matrix_power(transition, 64)
    while lags < steps and np.abs(power).sum(axis=1).max() > 1e-5:
        lags, power = 2 * lags, power @ power
    return min(lags, steps)


def _powers(rows: Array, A: Array, count: int) -> Float[Array, "power row state"]:
    return lax.scan(lambda rows, _: (dot(rows, A), rows), rows, length=count)[1]


def _bent(ahead: Array, behind: Array, R: Array) -> Array:
    """Lay the lags round a circle, on which the index -s is the lag -s."""
    lags = ahead.shape[-1]
    unused = jnp.zeros((*R.shape, circle(lags) - 2 * lags + 1), R.dtype)
    now = ahead[..., :1] + R[..., None]
    return jnp.concatenate([now, ahead[..., 1:], unused, behind[..., :0:-1]], axis=-1)
