"""Bases in which a homogeneous covariance is diagonal: waves on a plane or a sphere.

The *power* of a mode is its part of the variance. Both bases have the same methods:

- `distances` says where to sample a correlation function, in lengths.
- `power` turns those samples into the power of each mode, and `correlation` turns it
  back.
- `between` gives the correlation between pairs of nodes, from their flat indices.
- `synthesise` sums the modes into a field, each times its amplitude and its entry of
  the control variable.
"""

import math
from collections.abc import Sequence
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float, Int

from jaxobs._linalg import dot, root_or_zero
from jaxobs._memory import require_bytes
from jaxobs.geometry._distance import distance, node_positions, on_sphere
from jaxobs.geometry._frame import EARTH_RADIUS_KM, Frame

MAX_TRUNCATION = 600  # SciPy's Legendre functions overflow not far beyond.


class Fourier(eqx.Module):
    """Waves on an evenly spaced Cartesian grid.

    An axis that is not periodic is padded, so that correlations do not wrap round.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    control_shape: tuple[int, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, frame: Frame, padding: int | None) -> None:
        gaps = [np.abs(np.diff(axis)) for axis in reversed(frame.axes)]
        if any(np.ptp(gap) > 1e-3 * gap.mean() for gap in gaps):
            raise ValueError(
                "`Spectral` needs evenly spaced Cartesian axes. `RecursiveFilter`, "
                "`Diva` and `Kernel` take any."
            )
        self.shape = frame.footprint.shape
        self.spacing = tuple(float(gap.mean()) for gap in gaps)
        self.control_shape = tuple(
            size if period else _padded_size(size, padding)
            for size, period in zip(self.shape, reversed(frame.periods), strict=True)
        )

    def distances(self, lengths: Sequence[Array]) -> Array:
        """Return each padded site's distance from the first, the shorter way round."""
        indices = jnp.indices(self.control_shape, sparse=True)
        axes = zip(
            indices, self.control_shape, self.spacing, lengths[::-1], strict=True
        )
        squares = [
            (jnp.minimum(index, size - index) * spacing / length) ** 2
            for index, size, spacing, length in axes
        ]
        return root_or_zero(sum(squares[1:], squares[0]))

    def power(self, correlation: Array) -> Array:
        return _hartley(correlation) / math.prod(self.control_shape)

    def correlation(self, power: Array) -> Array:
        return _hartley(power)

    def between(self, power: Array, a: Int[Array, "*n"], b: Int[Array, "*n"]) -> Array:
        sites = (jnp.unravel_index(nodes, self.shape) for nodes in (a, b))
        lags = tuple(i - j for i, j in zip(*sites, strict=True))
        return self.correlation(power)[lags]

    def synthesise(self, amplitude: Array, control: Array) -> Array:
        without_padding = tuple(slice(size) for size in self.shape)
        return _hartley(amplitude * control)[without_padding]


def _padded_size(size: int, padding: int | None) -> int:
    """Return the length to pad an axis to, rounded up to one with a quick transform."""
    if padding is not None and padding < 2:
        raise ValueError(f"`padding` must be 2 or more, got {padding}.")
    usual = max(2 * (size - 1), min(6 * size, 256))
    wanted = (size - 1) * padding if padding else usual
    return cast(int, scipy.fft.next_fast_len(wanted, real=True))


class Harmonics(eqx.Module):
    """Spherical harmonics up to a triangular truncation, on any spherical grid.

    Attributes:
        legendre: The associated Legendre functions, scaled so that the modes of each
            degree together have a variance of one.
        waves: The cosine and the sine of each order, along a parallel.
        chords: The distances in km at which the correlation is sampled.
        weights: Their weights in Gauss's quadrature over the sphere.
        polynomials: The Legendre polynomial of each degree, at those distances.
    """

    legendre: Float[Array, "order lat degree"]
    waves: Float[Array, "2 order lon"]
    chords: Float[Array, " angle"]
    weights: Float[Array, " angle"]
    polynomials: Float[Array, "degree angle"]
    frame: Frame = eqx.field(static=True)

    def __init__(self, frame: Frame, truncation: int | None) -> None:
        lon, lat = map(np.radians, frame.axes)
        if truncation is None:
            resolved = round(math.pi / float(np.abs(np.diff(lat)).mean()))
            truncation = min(resolved, MAX_TRUNCATION)
        if not 0 < truncation <= MAX_TRUNCATION:
            raise ValueError(
                f"`truncation` must be from 1 to {MAX_TRUNCATION}, got {truncation}."
            )
        orders = np.arange(truncation + 1)
        what = f"Truncation {truncation} on {lat.size} latitudes"
        require_bytes(32 * orders.size**2 * lat.size, what, "Lower `truncation`.")
        table = scipy.special.sph_legendre_p_all(
            truncation, truncation, math.pi / 2 - lat
        )[0]
        unit_variance = np.sqrt(4 * math.pi / (2 * orders + 1))
        self.legendre = jnp.asarray(
            np.moveaxis(table[:, : orders.size], 0, 2) * unit_variance
        )
        phases = np.outer(orders, lon)
        scale = np.where(orders[:, None] > 0, math.sqrt(2), 1.0)
        self.waves = jnp.asarray(scale * np.stack([np.cos(phases), np.sin(phases)]))

        nodes, weights = scipy.special.roots_legendre(4 * orders.size)
        angles = math.pi * (nodes + 1) / 2
        self.chords = jnp.asarray(2 * EARTH_RADIUS_KM * np.sin(angles / 2))
        self.weights = jnp.asarray(weights * np.sin(angles) * math.pi / 2)
        polynomials = np.polynomial.legendre.legvander(np.cos(angles), truncation)
        self.polynomials = jnp.asarray(polynomials.T)
        self.frame = frame

    @property
    def control_shape(self) -> tuple[int, ...]:
        degrees = self.polynomials.shape[-2]
        return (2, degrees, degrees)

    def distances(self, lengths: Sequence[Array]) -> Array:
        return self.chords / lengths[0]

    def power(self, correlation: Array) -> Array:
        degrees = jnp.arange(len(self.polynomials))
        return (degrees + 0.5) * dot(self.polynomials, self.weights * correlation)

    def correlation(self, power: Array) -> Array:
        return dot(power, self.polynomials)

    def between(self, power: Array, a: Int[Array, "*n"], b: Int[Array, "*n"]) -> Array:
        """Sum the Legendre series at the angles between nodes, by recurrence."""
        points = on_sphere(jnp.asarray(node_positions(self.frame))) / EARTH_RADIUS_KM
        cosine = 1 - distance(points[a], points[b]) ** 2 / 2

        def add_degree(state: tuple, term: tuple) -> tuple:
            total, polynomial, previous = state
            n, weight = term
            following = ((2 * n + 1) * cosine * polynomial - n * previous) / (n + 1)
            return (total + weight * polynomial, following, polynomial), None

        start = jnp.zeros_like(cosine), jnp.ones_like(cosine), jnp.zeros_like(cosine)
        (total, _, _), _ = lax.scan(add_degree, start, (jnp.arange(power.size), power))
        return total

    def synthesise(self, amplitude: Array, control: Array) -> Array:
        modes = amplitude[None, None] * control
        rings = jnp.einsum("myl,kml->kmy", self.legendre, modes, precision="highest")
        return jnp.einsum("kmy,kmx->yx", rings, self.waves, precision="highest")


def _hartley(x: Array) -> Array:
    """Return Hartley's transform: the real part of Fourier's, minus the imaginary.

    It is real, and is its own inverse but for a factor of the array's size.
    """

    def transform(x: Array) -> Array:
        half = jnp.fft.rfftn(x)
        mirrored = (half.real + half.imag)[..., (x.shape[-1] - 1) // 2 : 0 : -1]
        for axis in range(x.ndim - 1):
            mirrored = jnp.roll(jnp.flip(mirrored, axis), 1, axis)
        return jnp.concatenate([half.real - half.imag, mirrored], axis=-1)

    # Posed as a solve, it is known to be its own transpose. JAX's transpose of a real
    # transform is a complex one, which costs double.
    return lax.custom_linear_solve(
        lambda y: transform(y) / x.size, x, lambda _, b: transform(b), symmetric=True
    )
