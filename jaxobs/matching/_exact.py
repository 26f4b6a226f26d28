"""The exact moments of the statistics, for a stationary model and a complete record.

Sampling covariances are those of the series divided by their `std`. The fourth powers
of small or large units would otherwise leave the range of float32.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxobs._checks import is_traced
from jaxobs._linalg import dot
from jaxobs.matching._algebra import einsum, epsilon
from jaxobs.matching._basis import combined
from jaxobs.matching._forms import Form, circle, forms, paired
from jaxobs.matching._lagged import Lagged, lags_that_matter
from jaxobs.matching._statistics import Statistics
from jaxobs.matching._system import System

LONGEST_TABULATED = 512  # On a smaller circle, a matrix product beats the FFTs.
_STRIP = 2**20  # The lag covariances that are held at once, if they are not all kept.


class Exact(NamedTuple):
    """Green's functions, and the sampling covariance of Gaussian data (appendix C)."""

    statistics: Statistics
    green: Float[Array, "element statistic parameter"]
    variance_green: Float[Array, "series parameter"]
    lagged: Lagged
    pairs: tuple[Form, Form] | Float[Array, "pair circle circle"]
    green_noise: None = None

    @classmethod
    def of(
        cls,
        system: System,
        statistics: Statistics,
        steady: bool,
        strip_lags: int | None,
    ) -> "Exact":
        """With `strip_lags`, so many lags are worked out for a few series at a time."""
        lags, dtype = strip_lags or statistics.steps, system.A.dtype
        lagged = Lagged.of(system, lags, keep=strip_lags is None)
        every, size = forms(statistics, dtype), circle(lags)
        a, b = np.triu_indices(len(every.bands))
        pairs = Form(*(x[a] for x in every)), Form(*(x[b] for x in every))
        if size <= LONGEST_TABULATED:
            kept = np.r_[: size // 2, -size // 2 : 0]
            units = jnp.zeros((size, circle(statistics.steps)), dtype)
            units = units.at[np.arange(size), kept].set(1)
            pairs = lax.map(lambda x: paired(x[0], x[1], units)[:, kept], pairs)
        green = lagged.green(statistics, steady)
        variances = lagged.green(statistics.variances(), steady)[:, 0]
        return cls(statistics, green, variances, lagged, pairs)

    def covariance(self, parameters: Array, std: Array, whole: bool) -> Array:
        """R_eps as one block, or else one block for the statistics of each element."""
        (i, j), count = self.statistics.elements, self.green.shape[1]

        def between(g: Array, z: Array, sign: Array, *_: Array) -> Array:
            if not whole:
                return (g[i, i] * z[j, j] + sign * g[i, j] * z[j, i]).sum(axis=-1)
            both = einsum("iks,jls->ijkl", g, z)[i, j]
            return both[:, i, j] + sign * both[:, j, i]

        if not self.statistics.diagonal:
            upper = self._over_pairs(between, self._scaled(parameters, std))
        elif whole:
            upper = self._between_variances(parameters, std)
        else:
            each = self.lagged.of_each_series(parameters) / std[:, None] ** 2
            upper = self._over_pairs(_twice_the_sum, each)
        a, b = np.triu_indices(count)
        blocks = jnp.zeros((count, count, *upper.shape[1:]), upper.dtype)
        blocks = blocks.at[b, a].set(upper.mT if whole else upper).at[a, b].set(upper)
        if whole:
            return blocks.transpose(2, 0, 3, 1).reshape(1, *[len(i) * count] * 2)
        return blocks.transpose(2, 0, 1)

    def spread(
        self,
        parameters: Array,
        std: Array,
        estimator: Float[Array, "element statistic any"],
    ) -> Array:
        """The covariance of linear combinations of the statistics, without R_eps."""
        statistics, (a, b) = self.statistics, np.triu_indices(estimator.shape[1])
        (i, j), M = statistics.elements, statistics.series
        halves = estimator.transpose(1, 2, 0) / 2

        def as_matrices(half: Array, sign: Array) -> Array:
            upper = jnp.zeros((len(half), M, M), half.dtype).at[:, i, j].set(half)
            return upper + sign * upper.mT

        def between(g: Array, z: Array, sign: Array, a: Array, b: Array) -> Array:
            first = as_matrices(halves[a], jnp.asarray(statistics.products.sign)[a])
            second = as_matrices(halves[b], sign)

            def add(total: Array, lag: tuple[Array, Array]) -> tuple[Array, None]:
                left = einsum("pij,ik->pjk", first, lag[0])
                right = einsum("qkl,jl->qjk", second, lag[1])
                return total + 2 * einsum("pjk,qjk->pq", left, right), None

            zero = jnp.zeros((len(first),) * 2, g.dtype)
            return lax.scan(add, zero, (g.transpose(2, 0, 1), z.transpose(2, 0, 1)))[0]

        if statistics.diagonal:
            blocks = self._between_variances(parameters, std)
            by_pair = 4 * dot(dot(halves[a], blocks), halves[b].mT)
        else:
            by_pair = self._over_pairs(between, self._scaled(parameters, std))
        half = combined(by_pair, jnp.asarray(np.where(a == b, 0.5, 1), estimator.dtype))
        return half + half.T

    def rounding(self, parameters: Array, std: Array) -> Float[Array, " series"]:
        """Return about how far rounding moves the variance of a series' statistics.

        Those of differences are what little is left of large and slow covariances.
        """
        each = self.lagged.of_each_series(parameters) / std[:, None] ** 2
        return 2 * epsilon(each) * (each**2).sum(axis=1) / self.statistics.steps

    def _scaled(self, parameters: Array, std: Array) -> Array:
        return self.lagged.around_circle(parameters) / jnp.outer(std, std)[..., None]

    def _between_variances(self, parameters: Array, std: Array) -> Array:
        """Return the covariances of diagonal statistics, as (pair, series, series)."""
        if self.lagged.seen is not None:
            return self._over_pairs(_twice_the_sum, self._scaled(parameters, std))
        # Each block is symmetric, so a strip of rows needs only the half that follows.
        size = len(std)
        height = np.clip(
            2 * _STRIP // (size * circle(self.lagged.lags)), 1, size // 8 + 1
        )
        starts = np.arange(0, size, height)[:, None]
        rows = (starts + np.arange(height)) % size
        columns = (starts + np.arange(min(size // 2 + height, size))) % size

        @jax.checkpoint
        def of_strip(places: tuple[Array, Array]) -> Array:
            scale = jnp.outer(std[places[0]], std[places[1]])[..., None]
            lagged = self.lagged.between(parameters, *places) / scale
            return self._over_pairs(_twice_the_sum, lagged)

        strips = lax.map(of_strip, (rows, columns)).swapaxes(0, 1)
        places, i, j = np.zeros((size, size), int), rows[:, :, None], columns[:, None]
        places[j, i] = places[i, j] = np.arange(strips[0].size).reshape(strips[0].shape)
        return strips.reshape(len(strips), -1)[:, places]

    def _over_pairs(self, between: Callable[..., Array], lagged: Array) -> Array:
        rows, sign = lagged.reshape(-1, lagged.shape[-1]), self.statistics.products.sign

        def visit(each: tuple) -> Array:
            pair, *rest = each
            tabulated = not isinstance(pair, tuple)
            z = dot(rows, pair) if tabulated else paired(pair[0], pair[1], rows)
            return between(lagged, z.reshape(lagged.shape), *rest)

        a, b = np.triu_indices(len(sign))
        return lax.map(visit, (self.pairs, sign[b], a, b))


def strip_lags(statistics: Statistics, system: System) -> int | None:
    """Return the lags to work out strip by strip, or None if all of Gam can be kept."""
    steps, series = statistics.steps, statistics.series
    if (
        not statistics.diagonal
        or steps * series * max(series, len(system.A) / 8) <= _STRIP
    ):
        return None
    lags = (
        steps if is_traced(system.A) else lags_that_matter(np.asarray(system.A), steps)
    )
    is_short = (
        circle(lags) <= LONGEST_TABULATED and lags > statistics.products.lag.max()
    )
    return lags if is_short else steps


def _twice_the_sum(g: Array, z: Array, *_: Array) -> Array:
    return 2 * (g * z).sum(axis=-1)
