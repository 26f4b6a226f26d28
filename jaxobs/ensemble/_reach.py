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

SUPPORT = 2  # The distance, in half-widths, at which the taper reaches zero.

_gaspari_cohn = correlation("gaspari-cohn")
_QUADRATURE_NODES, _QUADRATURE_WEIGHTS = np.polynomial.legendre.leggauss(8)
# A half-width of up to this share of a period meets only three images of a point.
_WIDEST_FOR_THREE_IMAGES = 0.75


class Reach(eqx.Module):
    """A horizontal taper times a vertical one, each positive definite.

    Attributes:
        half_width: Half the distance at which the taper ends, along each axis.
        vertical_half_width: Half the difference in depth at which it ends.
        periods: The length of each axis that is periodic, and None for any other.
        spherical: Whether positions are (lon, lat), and `half_width` is in km.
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
        """Return whether each requirement holds, by the message for if it does not."""
        return {
            "`half_width` must be positive.": (self.half_width > 0).all(),
            "`vertical_half_width` must be positive.": self.vertical_half_width > 0,
        }

    @jit
    def points(self, positions: Float[Array, "n axis"]) -> Float[Array, "n dimension"]:
        """Return positions as the *points* that the other methods take.

        On a plane they are the same. The globe becomes a surface of revolution, on
        which a half-width east or north has length 1. Its chords are distances in three
        dimensions, where the taper is positive definite; scaling longitude by
        cos(latitude) would lose that.
        """
        if not self.spherical:
            return positions
        lon, lat = jnp.radians(positions).T
        # These are the half-widths in a radian, along the equator and a meridian.
        east, north = EARTH_RADIUS_KM / self.half_width
        radius = east * jnp.cos(lat)
        # The height is the integral of the meridian's rise, from the equator.
        nodes = jnp.asarray((_QUADRATURE_NODES + 1) / 2, lat.dtype)
        weights = jnp.asarray(_QUADRATURE_WEIGHTS / 2, lat.dtype)
        rise = root_or_zero(north**2 - (east * jnp.sin(jnp.outer(lat, nodes))) ** 2)
        height = lat * (rise * weights[None]).sum(axis=1)
        return jnp.stack([radius * jnp.cos(lon), radius * jnp.sin(lon), height], axis=1)

    def distance(self, a: Array, b: Array) -> Float[Array, "a b"]:
        """Return the distances, in half-widths, between two sets of points."""
        return _length(self._offsets_in_half_widths(a, b))

    def horizontal(self, a: Array, b: Array) -> Float[Array, "a b"]:
        """Return the horizontal taper between two sets of points."""
        if not any(self.may_wrap):
            return _gaspari_cohn(self.distance(a, b))
        offsets = self._offsets(a, b)
        no_offsets = [jnp.zeros((), offset.dtype) for offset in offsets]
        return self._sum_over_images(offsets) / self._sum_over_images(no_offsets)

    def vertical(self, a: Float[Array, "*a"], b: Array) -> Float[Array, "*a b"]:
        """Return the vertical taper between two sets of depths."""
        offsets = a[..., None] - lax.expand_dims(b, range(a.ndim))
        return _gaspari_cohn(jnp.abs(offsets) / self.vertical_half_width)

    def may_touch(
        self, points: Array, depth: Array, others: Array, other_depth: Array
    ) -> Bool[Array, " other"]:
        """Return False for those `others` whose taper is surely 0 at all `points`."""
        # The points lie in a ball and in a box, and each bound is tighter somewhere.
        centre = (points.min(axis=0) + points.max(axis=0))[None] / 2
        radius = self.distance(centre, points).max()
        is_near_ball = self.distance(centre, others)[0] < SUPPORT + radius

        squared_distance_to_box = 0
        for to_points, to_others in zip(
            self._offsets_in_half_widths(centre, points),
            self._offsets_in_half_widths(centre, others),
            strict=True,
        ):
            beyond_box = jnp.abs(to_others[0]) - jnp.abs(to_points).max()
            squared_distance_to_box += jnp.maximum(beyond_box, 0) ** 2
        is_near_box = squared_distance_to_box < SUPPORT**2

        depth_gap = jnp.maximum(depth.min() - other_depth, other_depth - depth.max())
        is_near_in_depth = depth_gap < SUPPORT * self.vertical_half_width
        return is_near_ball & is_near_box & is_near_in_depth

    def tree_points(self, positions: NDArray) -> NDArray:
        """Return points for a k-d tree, whose plain distances are at most `distance`.

        A periodic axis is bent into a circle.
        """
        if self.spherical:
            return np.asarray(self.points(jnp.asarray(positions)))
        widths = np.asarray(self.half_width)
        coordinates = []
        for along, period, width in zip(positions.T, self.periods, widths, strict=True):
            if period:
                radius = period / (2 * np.pi)
                angle = along / radius
                if width > period / 4:  # The taper reaches all round this axis.
                    radius = 0.0
                along = radius * np.stack([np.cos(angle), np.sin(angle)])
            coordinates.append(along / width)
        return np.vstack(coordinates).T

    def _offsets(self, a: Array, b: Array) -> list[Float[Array, "a b"]]:
        """Return the offsets between points along each axis, the short way round."""
        offsets = [a[:, None, axis] - b[None, :, axis] for axis in range(a.shape[1])]
        if self.spherical:
            return offsets
        return [
            offset if period is None else offset - period * jnp.round(offset / period)
            for offset, period in zip(offsets, self.periods, strict=True)
        ]

    def _offsets_in_half_widths(self, a: Array, b: Array) -> list[Float[Array, "a b"]]:
        """Return the `_offsets`, each divided by the half-width along its axis.

        An axis that the taper reaches all round keeps no point from any other.
        """
        offsets = self._offsets(a, b)
        if self.spherical:
            return offsets
        scaled = []
        for offset, width, period, may_wrap in zip(
            offsets, self.half_width, self.periods, self.may_wrap, strict=True
        ):
            if period and may_wrap:
                scaled.append(jnp.where(width > period / 4, 0, offset / width))
            else:
                scaled.append(offset / width)
        return scaled

    def _sum_over_images(self, offsets: list[Array]) -> Array:
        """Sum the taper over a point's images, which keeps it positive definite.

        A point's *images* are its copies, whole periods apart. A taper that would meet
        more than three along an axis is all but flat. It is then a blend of the widest
        that meets three, and of no taper at all.
        """
        images_by_axis = []  # Each image is a weight, and an offset in half-widths.
        for offset, width, period, may_wrap in zip(
            offsets, self.half_width, self.periods, self.may_wrap, strict=True
        ):
            if not (period and may_wrap):
                images_by_axis.append([(1, offset / width)])
                continue
            capped = jnp.minimum(width, _WIDEST_FOR_THREE_IMAGES * period)
            share = (capped / width) ** 2
            images = [(share, (offset + turn * period) / capped) for turn in (-1, 0, 1)]
            no_taper = 1 - share, jnp.zeros((), offset.dtype)
            images_by_axis.append([*images, no_taper])
        terms = []
        for image in itertools.product(*images_by_axis):
            weight = math.prod(weight for weight, _ in image)
            distance = _length([offset for _, offset in image])
            terms.append(weight * _gaspari_cohn(distance))
        return sum(terms[1:], terms[0])


def _length(components: list[Array]) -> Array:
    return root_or_zero(functools.reduce(jnp.add, (x**2 for x in components)))
