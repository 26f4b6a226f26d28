"""The exact moments of the statistics, for a stationary model and a complete record."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxobs._linalg import dot, lyapunov
from jaxobs.matching._algebra import einsum
from jaxobs.matching._basis import as_matrix, combined, entries
from jaxobs.matching._forms import Form, circle, forms, lag_weights, paired
from jaxobs.matching._statistics import Statistics
from jaxobs.matching._system import System

_TERMS_AT_ONCE, _FEW_TERMS = 8, 4
_LONGEST_TABULATED = 256  # On a smaller circle, a matrix product beats the FFTs.


class Lagged(NamedTuple):
    """Gam(s) = cov(y(t + s), y(t)) = H A^s P H', plus R at lag zero, term by term."""

    seen: Float[Array, "lag series state"]  # H A^s
    crossed: Float[Array, "term state series"]  # P_k H'
    # Their product, if there are few terms: it then serves every record of a batch.
    ahead: Float[Array, "term series series lag"] | None
    observation_basis: Array

    @classmethod
    def of(cls, system: System, steps: int) -> "Lagged":
        A, H = system.A, system.H
        first = system.at(0, jnp.zeros(system.num_parameters, A.dtype))

        def solve(term: Array) -> Array:
            return dot(lyapunov(A, first._replace(Q=term).forcing()), H.T)

        seen = lax.scan(lambda row, _: (dot(row, A), row), H, length=steps)[1]
        crossed = lax.map(solve, system.model_basis, batch_size=_TERMS_AT_ONCE)
        few = len(crossed) <= _FEW_TERMS
        ahead = einsum("sin,knj->kijs", seen, crossed) if few else None
        return cls(seen, crossed, ahead, system.observation_basis)

    def around_circle(self, parameters: Array) -> Float[Array, "series series circle"]:
        first, second = jnp.split(parameters, [len(self.crossed)])
        if self.ahead is None:
            ahead = einsum("sin,nj->ijs", self.seen, combined(self.crossed, first))
        else:
            ahead = combined(self.ahead, first)
        R, steps = as_matrix(combined(self.observation_basis, second)), len(self.seen)
        unused = jnp.zeros((*R.shape, circle(steps) - 2 * steps + 1), R.dtype)
        behind = ahead.swapaxes(0, 1)[..., :0:-1]
        now = ahead[..., :1] + R[..., None]
        return jnp.concatenate([now, ahead[..., 1:], unused, behind], axis=-1)

    def green(
        self, statistics: Statistics, steady: bool
    ) -> Float[Array, "element statistic parameter"]:
        (i, j), sign = statistics.elements, statistics.products.sign
        weights = jnp.asarray(lag_weights(statistics, steady=steady), self.seen.dtype)
        summed = einsum("as,sin->ain", weights, self.seen)
        if statistics.diagonal:
            model = 2 * einsum("ain,kni->iak", summed, self.crossed)
        else:
            half = einsum("ain,knj->ijak", summed, self.crossed)
            model = half[i, j] + sign[None, :, None] * half[j, i]
        noise = entries(self.observation_basis, i, j).T[:, None, :]
        at_zero = (1 + sign) * weights[:, 0]
        return jnp.concatenate([model, noise * at_zero[None, :, None]], axis=-1)


class Exact(NamedTuple):
    """Green's functions, and the sampling covariance of Gaussian data (appendix C)."""

    statistics: Statistics
    green: Float[Array, "element statistic parameter"]
    variance_green: Float[Array, "series parameter"]
    lagged: Lagged
    pairs: tuple[Form, Form] | Float[Array, "pair circle circle"]
    green_noise: None = None

    @classmethod
    def of(cls, system: System, statistics: Statistics, steady: bool) -> "Exact":
        lagged, dtype = Lagged.of(system, statistics.steps), system.A.dtype
        every, size = forms(statistics, dtype), circle(statistics.steps)
        a, b = np.triu_indices(len(every.bands))
        pairs = Form(*(x[a] for x in every)), Form(*(x[b] for x in every))
        if size <= _LONGEST_TABULATED:
            identity = jnp.eye(size, dtype=dtype)
            pairs = lax.map(lambda pair: paired(pair[0], pair[1], identity), pairs)
        green = lagged.green(statistics, steady)
        variances = lagged.green(statistics.variances(), steady)[:, 0]
        return cls(statistics, green, variances, lagged, pairs)

    def covariance(self, parameters: Array, whole: bool) -> Array:
        """R_eps as one block, or else one block for the statistics of each element."""
        (i, j), count = self.statistics.elements, self.green.shape[1]

        def between(g: Array, z: Array, sign: Array, *_: Array) -> Array:
            if not whole:
                return (g[i, i] * z[j, j] + sign * g[i, j] * z[j, i]).sum(axis=-1)
            if self.statistics.diagonal:
                return 2 * (g * z).sum(axis=-1)
            both = einsum("iks,jls->ijkl", g, z)[i, j]
            return both[:, i, j] + sign * both[:, j, i]

        upper, (a, b) = self._over_pairs(between, parameters), np.triu_indices(count)
        blocks = jnp.zeros((count, count, *upper.shape[1:]), upper.dtype)
        blocks = blocks.at[b, a].set(upper.mT if whole else upper).at[a, b].set(upper)
        if whole:
            return blocks.transpose(2, 0, 3, 1).reshape(1, *[len(i) * count] * 2)
        return blocks.transpose(2, 0, 1)

    def spread(
        self, parameters: Array, estimator: Float[Array, "element statistic any"]
    ) -> Array:
        """The covariance of linear combinations of the statistics, without R_eps."""
        statistics, count = self.statistics, estimator.shape[1]
        (i, j), M = statistics.elements, statistics.series
        halves = estimator.transpose(1, 2, 0) / 2

        def as_matrices(half: Array, sign: Array) -> Array:
            upper = jnp.zeros((len(half), M, M), half.dtype).at[:, i, j].set(half)
            return upper + sign * upper.mT

        def between(g: Array, z: Array, sign: Array, a: Array, b: Array) -> Array:
            if statistics.diagonal:
                return 8 * dot(dot(halves[a], (g * z).sum(axis=-1)), halves[b].T)
            first = as_matrices(halves[a], jnp.asarray(statistics.products.sign)[a])
            second = as_matrices(halves[b], sign)

            def add(total: Array, lag: tuple[Array, Array]) -> tuple[Array, None]:
                left = einsum("pij,ik->pjk", first, lag[0])
                right = einsum("qkl,jl->qjk", second, lag[1])
                return total + 2 * einsum("pjk,qjk->pq", left, right), None

            zero = jnp.zeros((len(first),) * 2, g.dtype)
            return lax.scan(add, zero, (g.transpose(2, 0, 1), z.transpose(2, 0, 1)))[0]

        a, b = np.triu_indices(count)
        shares = jnp.asarray(np.where(a == b, 0.5, 1), estimator.dtype)
        half = combined(self._over_pairs(between, parameters), shares)
        return half + half.T

    def _over_pairs(self, between: Callable[..., Array], parameters: Array) -> Array:
        lagged = self.lagged.around_circle(parameters)
        rows, sign = lagged.reshape(-1, lagged.shape[-1]), self.statistics.products.sign

        def visit(each: tuple) -> Array:
            pair, *rest = each
            tabulated = not isinstance(pair, tuple)
            z = dot(rows, pair) if tabulated else paired(pair[0], pair[1], rows)
            return between(lagged, z.reshape(lagged.shape), *rest)

        a, b = np.triu_indices(len(sign))
        return lax.map(visit, (self.pairs, sign[b], a, b))
