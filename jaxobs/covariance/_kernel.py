"""A covariance given by a correlation function of distance."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxobs._checks import (
    as_coordinates,
    as_floats,
    is_resolved,
    number_or_shaped,
    too_coarse,
)
from jaxobs._jit import jit
from jaxobs._linalg import Rows, dot, root_or_zero, stack_over
from jaxobs.covariance._correlation import Correlation, as_correlation
from jaxobs.covariance._gridded import (
    PerAxis,
    check_one_length,
    constant_lengths,
    quadratic,
    scale_checks,
)
from jaxobs.covariance._matrix import Explicit
from jaxobs.covariance._operator import Checks
from jaxobs.geometry import Grid
from jaxobs.geometry._distance import distance, in_lengths, node_positions

_KM_A_DEGREE = 111.2


class Kernel(Explicit):
    """The covariance s_i s_j c(r_ij / L) between points, as in optimal interpolation.

    It holds no matrix until `solve`, `sqrt` or `log_det` needs one. Correlations
    cross land. On a sphere, or round a periodic axis, r is the chord.

    Args:
        points: A grid; or positions, of shape (point,) or (point, axis).
        length: L: one number, or, except on a sphere, one for each axis.
        variance: s^2: one number, or one for each point.
        correlation: c: a name that `covariance.correlation` takes, or a function.
        spherical: Whether positions are (lon, lat) in degrees, and `length` in km.

    `shortened` squares the correlation exactly.

    >>> B = Kernel([0.0, 1.0], length=1.0, correlation="exponential")
    >>> print(f"{B.apply([1.0, 0.0])[1]:.3f}")
    0.368
    """

    grid: Grid | None
    positions: Float[Array, "point axis"] = eqx.field(repr=False)
    length: tuple[Array, ...]
    variance: Array
    correlation: Correlation = eqx.field(static=True)
    spherical: bool = eqx.field(static=True)

    def __init__(
        self,
        points: Grid | ArrayLike | list,
        *,
        length: PerAxis,
        variance: ArrayLike = 1.0,
        correlation: str | Correlation = "diva",
        spherical: bool = False,
    ) -> None:
        if isinstance(points, Grid):
            self.grid, self.spherical = points, points.frame.spherical
            points = node_positions(points.frame)
        else:
            self.grid, self.spherical = None, spherical
        self.positions = _positions(points, self.spherical)
        if self.spherical:
            check_one_length(length)
        self.length = constant_lengths(length, self.positions.shape[1])
        self.variance = number_or_shaped("variance", variance, self.shape)
        self.correlation = as_correlation(correlation)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.positions.shape[-2:-1] if self.grid is None else self.grid.shape

    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        values = self._taken(x).ravel()
        return self._apply_sparse(jnp.arange(values.size), values)

    def diagonal(self) -> Float[Array, "*shape"]:
        return self._given(self.variance)

    def shortened(self) -> "Kernel":
        return Kernel(
            self.positions if self.grid is None else self.grid,
            length=self.length[0] if self.spherical else self.length,
            variance=self.variance,
            correlation=_squared(self.correlation),
            spherical=self.spherical,
        )

    def _checks(self) -> Checks:
        checks = scale_checks(self.length, self._taken_or(self.variance, 0))
        checks["Positions must be finite."] = jnp.isfinite(self.positions).all()
        if self.spherical:
            message = "Latitudes must lie between -90 and 90. Positions are (lon, lat)."
            checks[message] = (jnp.abs(self.positions[:, 1]) <= 90.0001).all()
        lengths = jnp.stack(self.length)[None] / (_KM_A_DEGREE if self.spherical else 1)
        checks[too_coarse("points", "length")] = is_resolved(self.positions, lengths)
        return checks

    def _sea(self) -> Bool[Array, "*shape"]:
        return super()._sea() if self.grid is None else self.grid.mask

    def _std(self) -> Array:
        return root_or_zero(self._taken_or(self.variance, 0))

    def _points(self) -> Float[Array, "point dimension"]:
        flat = (None,) * len(self.length)
        periods = flat if self.grid is None else self.grid.frame.periods
        lengths = jnp.stack(self.length)
        return in_lengths(self.positions, lengths, periods, spherical=self.spherical)

    def _matrix(self) -> Float[Array, "n n"]:
        points, std = self._points(), self._std().ravel()
        apart = distance(points[:, None], points[None])
        return std[:, None] * self.correlation(apart) * std[None]

    @jit
    def _apply_sparse(
        self, nodes: Int[Array, "*term"], values: Float[Array, "*term"]
    ) -> Float[Array, "*shape"]:
        points, std, nodes = self._points(), self._std().ravel(), nodes.ravel()
        sources, weights = points[nodes], values.ravel() * std[nodes]

        def near(apart: Array) -> Array:
            return dot(self.correlation(apart), weights)

        if nodes.size <= 8:
            total = near(distance(points[:, None], sources[None]))
        else:
            total = stack_over(
                lambda i: near(distance(points[i], sources)), std.size, size=nodes.size
            )
        return self._given((std * total).reshape(self.shape))

    def _variance_at(self, rows: Rows) -> Float[Array, " row"]:
        corners = self._points()[rows.nodes]
        apart = distance(corners[:, :, None], corners[:, None])
        return quadratic(rows, self._std(), self.correlation(apart))

    def _open_water_correlation(self) -> Correlation:
        return self.correlation


@functools.lru_cache(maxsize=32)
def _squared(correlation: Correlation) -> Correlation:
    return lambda r: correlation(r) ** 2


def _positions(points: ArrayLike | list, spherical: bool) -> Array:
    given = as_floats(points) if spherical else as_coordinates(points)[0]
    positions = given[:, None] if given.ndim == 1 else given
    if positions.ndim != 2 or (spherical and positions.shape[1] != 2):
        raise ValueError(
            f"`points` needs shape {'(point, 2)' if spherical else '(point, axis)'}, "
            f"got {given.shape}."
        )
    return positions
