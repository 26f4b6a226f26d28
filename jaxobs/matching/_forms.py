"""Each statistic of a complete record as a quadratic form, sum W[t,u] y(t) y(u)'.

W is three bands plus a matrix of low rank, which takes out the means, trend and
cycles. Its exact moments therefore cost O(T log T) for T steps. Time is padded and bent
into a *circle*, on which the index -s is the lag -s.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.fft import next_fast_len

from jaxobs._linalg import dot
from jaxobs.matching._statistics import Product, Statistics


class Form(NamedTuple):
    """The matrix W of a quadratic form: three bands, plus `left`' `right`.

    Band p has the entries `W[t, t + offsets[p]] = bands[p, t]`.
    """

    offsets: Int[Array, " 3"]
    bands: Float[Array, "3 circle"]
    left: Float[Array, "rank circle"]
    right: Float[Array, "rank circle"]

    def apply_bands(self, rows: Float[Array, "any circle"]) -> Array:
        """Multiply each of the rows by the banded part of W."""
        terms = [
            self.bands[None, band] * jnp.roll(rows, -self.offsets[band], axis=-1)
            for band in range(3)
        ]
        return terms[0] + terms[1] + terms[2]

    def apply(self, rows: Float[Array, "any circle"]) -> Array:
        """Multiply each of the rows by W."""
        return self.apply_bands(rows) + dot(dot(rows, self.right.T), self.left)


def circle_size(steps: int) -> int:
    """Return a size that suits the FFT, and has room for the lags of both signs."""
    return 2 * int(next_fast_len(steps, real=True))  # pyright: ignore[reportArgumentType]


def quadratic_forms(statistics: Statistics, dtype: Any) -> Form:
    """Return the forms of all the statistics, stacked along a first axis."""
    offsets, bands, left, right = _stacked_form_arrays(statistics)
    return Form(
        jnp.asarray(offsets),
        jnp.asarray(bands, dtype),
        jnp.asarray(left, dtype),
        jnp.asarray(right, dtype),
    )


def lag_weights(
    statistics: Statistics, *, steady: bool
) -> Float[np.ndarray, "statistic lag"]:
    """Return the weight w(s) of each lag covariance Γ(s) in each statistic's mean.

    That mean is X + sign X', where X is the sum of w(s) Γ(s) over the lags from 0. The
    `steady` weights are those of an endless record, from which nothing is taken out.
    """
    offsets, bands, left, right = _stacked_form_arrays(statistics)
    if steady:
        weights = np.zeros((len(bands), bands.shape[-1]))
    else:
        spectrum = (np.fft.rfft(left) * np.fft.rfft(right).conj()).sum(axis=1)
        weights = np.fft.irfft(spectrum, bands.shape[-1])
    np.add.at(weights, (np.arange(len(bands))[:, None], -offsets), bands.sum(axis=-1))
    weights[:, 0] /= 2  # Both X and X' count the lag 0.
    return weights[:, : statistics.steps]


def contract_pair(a: Form, b: Form, lagged: Float[Array, "any circle"]) -> Array:
    """Return z(s) = sum of Wa[t,u] g(u - w) Wb[t - s, w] over t, u and w.

    Each row g of `lagged` is a lag covariance. For another such row f, the sum of
    f(s) z(s) is one of the two terms in the covariance of the statistics a and b.
    """
    size = lagged.shape[-1]
    spectrum = jnp.fft.rfft(lagged)

    def add_band_pair(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        overlap, shift = pair
        return total + overlap[None] * jnp.roll(lagged, shift, axis=-1), None

    def add_rank(total: Array, vectors: tuple[Array, ...]) -> tuple[Array, None]:
        """Add one vector pair of each form's low-rank part to the spectrum of z."""
        left_a, right_a, left_b, right_b = (jnp.fft.rfft(v)[None] for v in vectors)
        forward = a.apply(jnp.fft.irfft(spectrum * right_b, size))
        backward = b.apply_bands(jnp.fft.irfft(spectrum.conj() * right_a, size))
        total += jnp.fft.rfft(forward) * left_b.conj()
        return total + jnp.fft.rfft(backward).conj() * left_a, None

    overlaps = _circular_correlation(a.bands[:, None], b.bands[None]).reshape(9, -1)
    shifts = (b.offsets[None] - a.offsets[:, None]).ravel()
    banded, _ = jax.lax.scan(add_band_pair, jnp.zeros_like(lagged), (overlaps, shifts))
    vectors = a.left, a.right, b.left, b.right
    low_rank, _ = jax.lax.scan(add_rank, jnp.zeros_like(spectrum), vectors)
    return banded + jnp.fft.irfft(low_rank, size)


def _circular_correlation(first: Array, second: Array) -> Array:
    """Return the sum over t of first[t] second[t - s], round the last axis."""
    spectrum = jnp.fft.rfft(first) * jnp.fft.rfft(second).conj()
    return jnp.fft.irfft(spectrum, first.shape[-1])


def _stacked_form_arrays(statistics: Statistics) -> list[np.ndarray]:
    """Return the four fields of every statistic's `Form`, stacked, in NumPy."""
    removal, steps = statistics.removal, statistics.steps
    removed = np.linalg.qr(removal.regressors().T)[0].T
    if removal.mean:  # Centring each factor deals with the constant.
        removed = removed[1:]
    removed = np.pad(removed, ((0, 0), (0, circle_size(steps) - steps)))
    forms = [
        _form_arrays(Product(*fields), removed, removal.mean)
        for fields in zip(*statistics.products, strict=True)
    ]
    return [np.array(field) for field in zip(*forms, strict=True)]


def _form_arrays(
    product: Product, removed: Float[np.ndarray, "regressor circle"], is_centred: bool
) -> tuple[np.ndarray, ...]:
    """Return the four fields of one statistic's `Form`.

    The rows of `removed` are orthonormal, and span the trend and cycles that are taken
    out of the record. If the statistic `is_centred`, each factor loses its mean too.
    """
    lag, sign, start, stop = product.lag, product.sign, product.start, product.stop
    # The factors are f = a y(t + lag) + b y(t), and g = c y(t + lag) + d y(t).
    a, b, c, d = product.weights
    # These weights take the means of y(t), and of y(t + lag).
    time = np.arange(removed.shape[1])
    now = ((time >= start) & (time < stop - lag)) / (stop - lag - start)
    later = np.roll(now, lag)

    cross = (b * c + sign * a * d) / 2
    offsets = np.array([0, lag, -lag], np.int32)
    bands = np.array([a * c * later + b * d * now, cross * now, sign * cross * later])
    f_mean = a * later + b * now
    g_mean = c * later + d * now
    if not is_centred:
        f_mean = g_mean = np.zeros(len(time))
    left = -np.array([f_mean, g_mean]) / 2
    right = np.array([g_mean, sign * f_mean])

    # With E for the `removed` rows, W becomes (I - E'E) W (I - E'E), and W' = sign W.
    image = removed @ right.T @ left  # Each row of E, multiplied by W.
    for offset, band in zip(offsets, bands, strict=True):
        image += band * np.roll(removed, -offset, axis=1)
    outside = image - image @ removed.T @ removed
    left = np.vstack([left, -removed, -outside])
    right = np.vstack([right, sign * image, removed])
    return offsets, bands, left, right
