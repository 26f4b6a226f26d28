"""Each statistic of a complete record as a quadratic form, sum W[t,u] y(t) y(u)'.

W is three bands plus a matrix of low rank, which takes out the means, trend and
cycles. Its exact moments therefore cost O(T log T). Time is padded and bent into a
circle, on which index -s is the lag -s.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.fft import next_fast_len

from jaxobs._linalg import dot
from jaxobs.matching._algebra import correlate
from jaxobs.matching._statistics import Statistics


class Form(NamedTuple):
    """W[t, t + offsets[p]] = bands[p, t], plus left' right."""

    offsets: Int[Array, " 3"]
    bands: Float[Array, "3 circle"]
    left: Float[Array, "rank circle"]
    right: Float[Array, "rank circle"]

    def banded(self, x: Array) -> Array:
        shifted = (jnp.roll(x, -self.offsets[p], axis=-1) for p in range(3))
        return jnp.asarray(sum(self.bands[None, p] * x for p, x in enumerate(shifted)))

    def apply(self, x: Float[Array, "any circle"]) -> Array:
        return self.banded(x) + dot(dot(x, self.right.T), self.left)


def forms(statistics: Statistics, dtype: Any) -> Form:
    """Stacked along an axis of statistics."""
    offsets, *rest = _described(statistics)
    return Form(jnp.asarray(offsets), *(jnp.asarray(each, dtype) for each in rest))


def lag_weights(statistics: Statistics, *, steady: bool) -> np.ndarray:
    """w[a, s] such that statistic a has the mean X + sign X', X = sum_s w Gam(s).

    The `steady` ones are those of an endless record, from which nothing is taken.
    """
    offsets, bands, left, right = _described(statistics)
    spectrum = (np.fft.rfft(left) * np.fft.rfft(right).conj()).sum(axis=1)
    weights = np.fft.irfft(spectrum, bands.shape[-1]) * (not steady)
    np.add.at(weights, (np.arange(len(bands))[:, None], -offsets), bands.sum(axis=-1))
    weights[:, 0] /= 2
    return weights[:, : statistics.steps]


def paired(a: Form, b: Form, lagged: Float[Array, "any circle"]) -> Array:
    """z(s) = sum of Wa[t,u] g(u - w) Wb[t - s, w] over t, u and w, for each row g.

    Then sum_s f(s) z(s) is one of the two terms in the covariance of two statistics.
    """
    overlaps = correlate(a.bands[:, None], b.bands[None]).reshape(9, -1)
    shifts = (b.offsets[None] - a.offsets[:, None]).ravel()
    size, spectrum = lagged.shape[-1], jnp.fft.rfft(lagged)

    def add_band(total: Array, band: tuple[Array, Array]) -> tuple[Array, None]:
        return total + band[0][None] * jnp.roll(lagged, band[1], axis=-1), None

    def add_rank(total: Array, vectors: tuple[Array, ...]) -> tuple[Array, None]:
        left_a, right_a, left_b, right_b = (jnp.fft.rfft(v)[None] for v in vectors)
        forward = a.apply(jnp.fft.irfft(spectrum * right_b, size))
        backward = b.banded(jnp.fft.irfft(spectrum.conj() * right_a, size))
        total += jnp.fft.rfft(forward) * left_b.conj()
        return total + jnp.fft.rfft(backward).conj() * left_a, None

    near = jax.lax.scan(add_band, jnp.zeros_like(lagged), (overlaps, shifts))[0]
    vectors = a.left, a.right, b.left, b.right
    far = jax.lax.scan(add_rank, jnp.zeros_like(spectrum), vectors)[0]
    return near + jnp.fft.irfft(far, size)


def circle(steps: int) -> int:
    return 2 * int(next_fast_len(steps, real=True))  # pyright: ignore[reportArgumentType]


def _described(statistics: Statistics) -> list[np.ndarray]:
    removal, time = statistics.removal, np.arange(circle(statistics.steps))
    # Centring each factor has already dealt with the constant.
    removed = np.linalg.qr(removal.regressors().T)[0].T[int(removal.mean) :]
    removed = np.pad(removed, ((0, 0), (0, len(time) - statistics.steps)))
    found = []
    for lag, (a, b, c, d), sign, start, stop in zip(*statistics.products, strict=True):
        now = ((time >= start) & (time < stop - lag)) / (stop - lag - start)
        later, above = np.roll(now, lag), (b * c + sign * a * d) / 2
        offsets = np.array([0, lag, -lag], np.int32)
        bands = np.array(
            [a * c * later + b * d * now, above * now, sign * above * later]
        )
        means = removal.mean * np.array([a * later + b * now, c * later + d * now])
        left, right = -means / 2, np.array([means[1], sign * means[0]])

        # (I - E'E) W (I - E'E), where the rows of E are orthonormal and W' = sign W.
        image = removed @ right.T @ left
        for offset, band in zip(offsets, bands, strict=True):
            image += band * np.roll(removed, -offset, axis=1)
        outside = image - image @ removed.T @ removed
        left = np.vstack([left, -removed, -outside])
        found.append((offsets, bands, left, np.vstack([right, sign * image, removed])))
    return [np.array(each) for each in zip(*found, strict=True)]
