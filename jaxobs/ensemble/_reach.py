"""How far one type of observation reaches: Gaspari and Cohn's taper of a distance."""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from jaxobs._jit import jit
from jaxobs._linalg import root_or_zero
from jaxobs.covariance import correlation
from jaxobs.geometry._frame import EARTH_RADIUS_KM

_gaspari_cohn = correlation("gaspari-cohn")
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
SUPPORT = 2  # In half-widths.


class Reach(eqx.Module):
    """A horizontal taper times a vertical one, each positive definite."""

    half_width: Float[Array, " axis"]
    vertical_half_width: Float[Array, ""]
    periods: tuple[float | None, ...] = eqx.field(static=True)
    spherical: bool = eqx.field(static=True)

    @jit
    def checks(self) -> dict[str, Bool[Array, ""]]:
        widths = self.half_width
        quarter = jnp.asarray([(period or math.inf) / 4 for period in self.periods])
        short = (widths <= quarter.astype(widths.dtype)) | jnp.isinf(widths)
        positive = (widths > 0).all() & (self.vertical_half_width > 0)
        return {
            "Half-widths must be positive.": positive,
            "On a periodic axis a finite `half_width` must be at most a quarter of the "
            "period, or the taper is not positive definite.": short.all() | ~positive,
        }

    @jit
    def points(self, positions: Float[Array, "n axis"]) -> Float[Array, "n dimension"]:
        """Positions as the other methods take them.

        The globe becomes a surface of revolution, on which a half-width east or north
        has length 1. Its chords are distances in three dimensions, where the taper is
        positive definite; scaling longitude by cos(latitude) would lose that.
        """
        if not self.spherical:
            return positions
        lon, lat = jnp.radians(positions).T
        east, north = EARTH_RADIUS_KM / self.half_width
        nodes, weights = (jnp.asarray(x / 2, lat.dtype) for x in (_NODES + 1, _WEIGHTS))
        rise = root_or_zero(north**2 - (east * jnp.sin(jnp.outer(lat, nodes))) ** 2)
        radius, height = east * jnp.cos(lat), lat * (rise * weights[None]).sum(axis=1)
        return jnp.stack([radius * jnp.cos(lon), radius * jnp.sin(lon), height], axis=1)

    def distance(self, a: Array, b: Array) -> Float[Array, "a b"]:
        """Between each of two sets of `points`, in half-widths."""
        return root_or_zero(
            functools.reduce(jnp.add, (x**2 for x in self._apart(a, b)))
        )

    def _apart(self, a: Array, b: Array) -> list[Float[Array, "a b"]]:
        """Along each axis, in half-widths, and the short way round."""
        parts = [a[:, None, axis] - b[None, :, axis] for axis in range(a.shape[1])]
        if not self.spherical:
            parts = [
                (x if period is None else x - period * jnp.round(x / period)) / width
                for x, period, width in zip(
                    parts, self.periods, self.half_width, strict=True
                )
            ]
        return parts

    def flattened(self, positions: NDArray) -> NDArray:
        """Points whose plain distances are at most the `distance`, for a k-d tree."""
        if self.spherical:
            return np.asarray(self.points(jnp.asarray(positions)))
        parts, widths = [], np.asarray(self.half_width)
        for x, period, width in zip(positions.T, self.periods, widths, strict=True):
            if period:
                radius = period / (2 * np.pi)
                x = radius * np.stack([np.cos(x / radius), np.sin(x / radius)])
            parts.append(x / width)
        return np.vstack(parts).T

    def horizontal(self, a: Array, b: Array) -> Float[Array, "a b"]:
        return _gaspari_cohn(self.distance(a, b))

    def vertical(self, a: Float[Array, "*a"], b: Array) -> Float[Array, "*a b"]:
        apart = a[..., None] - lax.expand_dims(b, range(a.ndim))
        return _gaspari_cohn(jnp.abs(apart) / self.vertical_half_width)

    def may_touch(
        self, points: Array, depth: Array, others: Array, other_depth: Array
    ) -> Bool[Array, " other"]:
        """False for those `others` whose taper is surely zero at all the `points`."""
        centre = (points.min(axis=0) + points.max(axis=0))[None] / 2
        radius = self.distance(centre, points).max()
        # The points lie in a ball and in a box, and each bound is tighter somewhere.
        to_box = sum(
            jnp.maximum(jnp.abs(other[0]) - jnp.abs(own).max(), 0) ** 2
            for own, other in zip(
                self._apart(centre, points), self._apart(centre, others), strict=True
            )
        )
        gap = jnp.maximum(depth.min() - other_depth, other_depth - depth.max())
        return (
            (self.distance(centre, others)[0] < SUPPORT + radius)
            & (to_box < SUPPORT**2)
            & (gap < SUPPORT * self.vertical_half_width)
        )
