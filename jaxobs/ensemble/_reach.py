"""How far one type of observation reaches: Gaspari and Cohn's taper of a distance."""

import functools
import itertools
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
_THREE_IMAGES = 0.75  # The share of a period up to which a half-width meets no more.


class Reach(eqx.Module):
    """A horizontal taper times a vertical one, each positive definite.

    Attributes:
        may_wrap: For each axis, whether the taper may reach half way round it.
        tapers_in_depth: Whether the vertical half-width may be finite.
    """

    half_width: Float[Array, " axis"]
    vertical_half_width: Float[Array, ""]
    periods: tuple[float | None, ...] = eqx.field(static=True)
    spherical: bool = eqx.field(static=True)
    may_wrap: tuple[bool, ...] = eqx.field(static=True)
    tapers_in_depth: bool = eqx.field(static=True)

    @jit
    def checks(self) -> dict[str, Bool[Array, ""]]:
        return {
            "`half_width` must be positive.": (self.half_width > 0).all(),
            "`vertical_half_width` must be positive.": self.vertical_half_width > 0,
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
        return _length(self._apart(a, b))

    def _apart(self, a: Array, b: Array) -> list[Float[Array, "a b"]]:
        """Along each axis, in half-widths, and the short way round.

        An axis that the taper reaches all round keeps no point from any other.
        """
        offsets = self._offsets(a, b)
        if self.spherical:
            return offsets
        axes = zip(offsets, self.half_width, self.periods, self.may_wrap, strict=True)
        return [
            jnp.where(width > period / 4, 0, x / width)
            if period and wraps
            else x / width
            for x, width, period, wraps in axes
        ]

    def _offsets(self, a: Array, b: Array) -> list[Float[Array, "a b"]]:
        parts = [a[:, None, axis] - b[None, :, axis] for axis in range(a.shape[1])]
        if self.spherical:
            return parts
        return [
            x if period is None else x - period * jnp.round(x / period)
            for x, period in zip(parts, self.periods, strict=True)
        ]

    def flattened(self, positions: NDArray) -> NDArray:
        """Points whose plain distances are at most the `distance`, for a k-d tree."""
        if self.spherical:
            return np.asarray(self.points(jnp.asarray(positions)))
        parts, widths = [], np.asarray(self.half_width)
        for x, period, width in zip(positions.T, self.periods, widths, strict=True):
            if period:
                radius = period / (2 * np.pi)
                x = radius * np.stack([np.cos(x / radius), np.sin(x / radius)])
                x *= width <= period / 4
            parts.append(x / width)
        return np.vstack(parts).T

    def horizontal(self, a: Array, b: Array) -> Float[Array, "a b"]:
        if not any(self.may_wrap):
            return _gaspari_cohn(self.distance(a, b))
        offsets = self._offsets(a, b)
        no_offsets = [jnp.zeros((), x.dtype) for x in offsets]
        return self._over_images(offsets) / self._over_images(no_offsets)

    def _over_images(self, offsets: list[Array]) -> Array:
        """Sum the taper over a point's images, which keeps it positive definite.

        A taper that would meet more than three images along an axis is all but flat.
        It is then a blend of the widest that meets three, and of no taper at all.
        """
        by_axis = []
        axes = zip(offsets, self.half_width, self.periods, self.may_wrap, strict=True)
        for x, width, period, wraps in axes:
            if not (period and wraps):
                by_axis.append([(1, x / width)])
                continue
            held = jnp.minimum(width, _THREE_IMAGES * period)
            share = (held / width) ** 2
            images = [(share, (x + turn * period) / held) for turn in (-1, 0, 1)]
            by_axis.append([*images, (1 - share, jnp.zeros((), x.dtype))])
        terms = [
            math.prod(weight for weight, _ in choice)
            * _gaspari_cohn(_length([part for _, part in choice]))
            for choice in itertools.product(*by_axis)
        ]
        return sum(terms[1:], terms[0])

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


def _length(parts: list[Array]) -> Array:
    return root_or_zero(functools.reduce(jnp.add, (x**2 for x in parts)))
