"""The exact moments of the statistics, for a stationary model and a complete record.

For Gaussian data, the covariance of two statistics is a sum over the lags of products
g(s) z(s). Here g is a lag covariance of the series, and z is what `contract_pair` makes
of another, for that *pair* of statistics.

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
from jaxobs.matching._basis import weighted_sum
from jaxobs.matching._forms import Form, circle_size, contract_pair, quadratic_forms
from jaxobs.matching._lagged import LagCovariances, lags_that_matter
from jaxobs.matching._statistics import Statistics
from jaxobs.matching._system import System

LONGEST_TABULATED = 512  # On a circle up to this size, a matrix product beats the FFTs.
_STRIP_VALUES = 2**20  # The lag covariances held at once, if they are not all kept.


class _Pair(NamedTuple):
    """The numbers of two statistics, and the sign of the second's symmetry."""

    first: Array
    second: Array
    sign: Array


class ExactMoments(NamedTuple):
    """The mean of the statistics, and their covariance for Gaussian data (appendix C).

    Attributes:
        statistics: The choice of statistics.
        green: The Green's functions G: each statistic's mean, for a unit of each
            parameter.
        variance_green: The Green's functions of each series' variance.
        lagged: The lag covariances of the series.
        pairs: The two forms of each pair of statistics. On a small circle it is instead
            the matrix by which `contract_pair` multiplies, for each pair.
        green_noise: None, since G has no sampling error.
    """

    statistics: Statistics
    green: Float[Array, "element statistic parameter"]
    variance_green: Float[Array, "series parameter"]
    lagged: LagCovariances
    pairs: tuple[Form, Form] | Float[Array, "pair circle circle"]
    green_noise: None = None

    @classmethod
    def of(
        cls,
        system: System,
        statistics: Statistics,
        steady: bool,
        strip_lags: int | None,
    ) -> "ExactMoments":
        """Work out all that does not depend on the parameters.

        With `steady`, G is that of an endless record. With `strip_lags`, only so many
        lags are used, and they are worked out for a few series at a time.
        """
        lags = strip_lags or statistics.steps
        lagged = LagCovariances.of(system, lags, keep=strip_lags is None)
        forms = quadratic_forms(statistics, system.A.dtype)
        first, second = np.triu_indices(len(forms.bands))
        pairs = Form(*(x[first] for x in forms)), Form(*(x[second] for x in forms))
        if circle_size(lags) <= LONGEST_TABULATED:
            pairs = _tabulate(pairs, circle_size(lags))
        green = lagged.green_functions(statistics, steady)
        variance_green = lagged.green_functions(statistics.only_variances(), steady)
        return cls(statistics, green, variance_green[:, 0], lagged, pairs)

    def sampling_covariance(self, parameters: Array, std: Array, full: bool) -> Array:
        """Return R_eps, the covariance of the statistics, as a stack of blocks.

        If it is `full` there is one block. If not, there is one for the statistics of
        each element, and the covariances between elements are left out.
        """
        i, j = self.statistics.elements
        elements, count = self.green.shape[:2]

        def between_elements(g: Array, z: Array, pair: _Pair) -> Array:
            if not full:
                return (g[i, i] * z[j, j] + pair.sign * g[i, j] * z[j, i]).sum(axis=-1)
            products = einsum("iks,jls->ijkl", g, z)[i, j]
            return products[:, i, j] + pair.sign * products[:, j, i]

        if not self.statistics.diagonal:
            lagged = self._scaled_lag_covariances(parameters, std)
            by_pair = self._map_pairs(between_elements, lagged)
        elif full:
            by_pair = self._covariances_of_diagonals(parameters, std)
        else:
            lagged = self._scaled_autocovariances(parameters, std)
            by_pair = self._map_pairs(_between_diagonal_elements, lagged)

        first, second = np.triu_indices(count)
        blocks = jnp.zeros((count, count, *by_pair.shape[1:]), by_pair.dtype)
        blocks = blocks.at[second, first].set(by_pair.mT if full else by_pair)
        blocks = blocks.at[first, second].set(by_pair)
        if full:
            rows = elements * count
            return blocks.transpose(2, 0, 3, 1).reshape(1, rows, rows)
        return blocks.transpose(2, 0, 1)

    def estimator_covariance(
        self,
        parameters: Array,
        std: Array,
        estimator: Float[Array, "element statistic any"],
    ) -> Array:
        """Return the covariance of weighted sums of the statistics, without R_eps.

        The weights of each sum lie along the first two axes of the `estimator`.
        """
        statistics = self.statistics
        i, j = statistics.elements
        first, second = np.triu_indices(estimator.shape[1])
        halves = estimator.transpose(1, 2, 0) / 2

        def weight_matrices(statistic: Array) -> Array:
            """Spread one statistic's weights over both triangles of a matrix."""
            half = halves[statistic]
            shape = len(half), statistics.series, statistics.series
            upper = jnp.zeros(shape, half.dtype).at[:, i, j].set(half)
            return upper + jnp.asarray(statistics.products.sign)[statistic] * upper.mT

        def between_sums(g: Array, z: Array, pair: _Pair) -> Array:
            """Return what one pair of statistics adds, summed a lag at a time."""
            first_weights = weight_matrices(pair.first)
            second_weights = weight_matrices(pair.second)

            def add_lag(total: Array, lag: tuple[Array, Array]) -> tuple[Array, None]:
                g_at_lag, z_at_lag = lag
                left = einsum("pij,ik->pjk", first_weights, g_at_lag)
                right = einsum("qkl,jl->qjk", second_weights, z_at_lag)
                return total + 2 * einsum("pjk,qjk->pq", left, right), None

            zeros = jnp.zeros((len(first_weights), len(first_weights)), g.dtype)
            by_lag = g.transpose(2, 0, 1), z.transpose(2, 0, 1)
            return lax.scan(add_lag, zeros, by_lag)[0]

        if statistics.diagonal:
            blocks = self._covariances_of_diagonals(parameters, std)
            by_pair = 4 * dot(dot(halves[first], blocks), halves[second].mT)
        else:
            lagged = self._scaled_lag_covariances(parameters, std)
            by_pair = self._map_pairs(between_sums, lagged)
        # The transpose adds each pair in the other order, and so a statistic's pair
        # with itself a second time.
        shares = jnp.asarray(np.where(first == second, 0.5, 1), estimator.dtype)
        half = weighted_sum(by_pair, shares)
        return half + half.T

    def rounding_error(self, parameters: Array, std: Array) -> Float[Array, " series"]:
        """Return about how far rounding moves the variance of a series' statistics.

        Those of differences are what little is left of large and slow covariances.
        """
        lagged = self._scaled_autocovariances(parameters, std)
        return 2 * epsilon(lagged) * (lagged**2).sum(axis=1) / self.statistics.steps

    def _scaled_lag_covariances(self, parameters: Array, std: Array) -> Array:
        return self.lagged.matrices(parameters) / jnp.outer(std, std)[..., None]

    def _scaled_autocovariances(self, parameters: Array, std: Array) -> Array:
        return self.lagged.autocovariances(parameters) / std[:, None] ** 2

    def _covariances_of_diagonals(
        self, parameters: Array, std: Array
    ) -> Float[Array, "pair series series"]:
        """Return the covariances between the diagonals of each pair of statistics.

        If the lag covariances are not all kept, they are worked out for one *strip* of
        a few series' rows at a time.
        """
        if self.lagged.propagators is not None:
            lagged = self._scaled_lag_covariances(parameters, std)
            return self._map_pairs(_between_diagonal_elements, lagged)
        # Each block is symmetric, so a strip of rows needs only the half that follows.
        series = len(std)
        height = 2 * _STRIP_VALUES // (series * circle_size(self.lagged.lags))
        height = np.clip(height, 1, series // 8 + 1)
        starts = np.arange(0, series, height)[:, None]
        rows = (starts + np.arange(height)) % series
        columns = (starts + np.arange(min(series // 2 + height, series))) % series

        @jax.checkpoint
        def covariances_in_strip(strip: tuple[Array, Array]) -> Array:
            rows, columns = strip
            scale = jnp.outer(std[rows], std[columns])[..., None]
            lagged = self.lagged.submatrices(parameters, rows, columns) / scale
            return self._map_pairs(_between_diagonal_elements, lagged)

        strips = lax.map(covariances_in_strip, (rows, columns)).swapaxes(0, 1)
        # Find where each entry of a block, or its mirror image, lies in the strips.
        i, j = rows[:, :, None], columns[:, None]
        places = np.zeros((series, series), int)
        places[j, i] = places[i, j] = np.arange(strips[0].size).reshape(strips[0].shape)
        return strips.reshape(len(strips), -1)[:, places]

    def _map_pairs(
        self, function: Callable[[Array, Array, _Pair], Array], lagged: Array
    ) -> Array:
        """Stack `function(g, z, pair)` over the pairs, where g is `lagged`."""
        rows = lagged.reshape(-1, lagged.shape[-1])

        def apply_to_pair(item: tuple) -> Array:
            """Work out z from the pair's two forms, or from its table."""
            forms_or_table, pair = item
            if isinstance(forms_or_table, tuple):
                first_form, second_form = forms_or_table
                z = contract_pair(first_form, second_form, rows)
            else:
                z = dot(rows, forms_or_table)
            return function(lagged, z.reshape(lagged.shape), pair)

        sign = self.statistics.products.sign
        first, second = np.triu_indices(len(sign))
        return lax.map(
            apply_to_pair, (self.pairs, _Pair._make((first, second, sign[second])))
        )


def _tabulate(
    pairs: tuple[Form, Form], size: int
) -> Float[Array, "pair circle circle"]:
    """Return `contract_pair` as a matrix for each pair, on a circle of that size.

    The forms' own circle, which is that of the whole record, may be larger.
    """
    bands = pairs[0].bands
    lags = np.r_[: size // 2, -size // 2 : 0]
    units = jnp.zeros((size, bands.shape[-1]), bands.dtype)
    units = units.at[np.arange(size), lags].set(1)
    return lax.map(lambda pair: contract_pair(pair[0], pair[1], units)[:, lags], pairs)


def _between_diagonal_elements(g: Array, z: Array, _pair: _Pair) -> Array:
    """Return the covariance of two diagonal elements, whose two terms are equal."""
    return 2 * (g * z).sum(axis=-1)


def choose_strip_lags(statistics: Statistics, system: System) -> int | None:
    """Return how many lags to work out strip by strip, or None to keep them all."""
    steps, series = statistics.steps, statistics.series
    values_to_keep = steps * series * max(series, len(system.A) / 8)
    if not statistics.diagonal or values_to_keep <= _STRIP_VALUES:
        return None
    if is_traced(system.A):
        return steps
    lags = lags_that_matter(np.asarray(system.A), steps)
    if circle_size(lags) <= LONGEST_TABULATED and lags > statistics.products.lag.max():
        return lags
    return steps
