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
    too_coarse_message,
)
from jaxobs._jit import jit
from jaxobs._linalg import Rows, dot, root_or_zero, stack_over
from jaxobs.covariance._correlation import Correlation, as_correlation
from jaxobs.covariance._gridded import (
    PerAxis,
    check_one_length,
    constant_lengths,
    scale_checks,
    variance_from_correlations,
)
from jaxobs.covariance._matrix import Explicit
from jaxobs.covariance._operator import Checks
from jaxobs.geometry import Grid
from jaxobs.geometry._distance import distance, in_lengths, node_positions

_KM_A_DEGREE = 111.2
_FEW_SOURCES = 8  # The correlations with so few points are all held at once.


class Kernel(Explicit):
    """A covariance given by a function of distance, as in optimal interpolation.

    Between points i and j, a distance r apart, it is

        s(i) s(j) c(r / L)

    where s² is the `variance`, c is the `correlation` and L is the `length`.
    Correlations cross land. On a sphere, or round a periodic axis, r is the chord.

    The operator holds no matrix until `solve`, `sqrt` or `log_det` needs one. Its
    `shortened` squares the correlation exactly.

    Args:
        points: A 1-D or 2-D grid, or positions of shape (point,) or (point, axis).
        length: L: one number or, except on a sphere, one for each axis.
        variance: s²: one number, or one for each point.
        correlation: c: a name that `covariance.correlation` takes, or a function.
        spherical: Whether the positions are (lon, lat) in degrees, and `length` is in
            km. A grid says so itself.

    Attributes:
        length: A tuple with a number for each axis.
        variance: The variance.

    Examples:
        >>> from jaxobs import covariance
        >>> B = covariance.Kernel([0.0, 1.0], length=1.0, correlation="exponential")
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
        self.positions = _checked_positions(points, self.spherical)
        if self.spherical:
            check_one_length(length)
        self.length = constant_lengths(length, self.positions.shape[1])
        self.variance = number_or_shaped("variance", variance, self.shape)
        self.correlation = as_correlation(correlation)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.positions.shape[-2:-1] if self.grid is None else self.grid.shape

    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        values = self._zero_on_land(x).ravel()
        return self._apply_sparse(jnp.arange(values.size), values)

    def diagonal(self) -> Float[Array, "*shape"]:
        return self._nan_on_land(self.variance)

    def shortened(self) -> "Kernel":
        """Return a copy whose correlation function is the square of this one's."""
        return Kernel(
            self.positions if self.grid is None else self.grid,
            length=self.length[0] if self.spherical else self.length,
            variance=self.variance,
            correlation=_squared(self.correlation),
            spherical=self.spherical,
        )

    def _checks(self) -> Checks:
        """Check the scales, and that the positions are usable and precise enough."""
        checks = scale_checks(self.length, self._filled_on_land(self.variance, 0))
        checks["Positions must be finite."] = jnp.isfinite(self.positions).all()
        if self.spherical:
            message = "Latitudes must lie between -90 and 90. Positions are (lon, lat)."
            checks[message] = (jnp.abs(self.positions[:, 1]) <= 90.0001).all()
        lengths = jnp.stack(self.length)[None] / (_KM_A_DEGREE if self.spherical else 1)
        checks[too_coarse_message("points", "length")] = is_resolved(
            self.positions, lengths
        )
        return checks

    def _sea_mask(self) -> Bool[Array, "*shape"]:
        return super()._sea_mask() if self.grid is None else self.grid.mask

    def _std(self) -> Array:
        return root_or_zero(self._filled_on_land(self.variance, 0))

    def _points_in_lengths(self) -> Float[Array, "point dimension"]:
        no_periods = (None,) * len(self.length)
        periods = no_periods if self.grid is None else self.grid.frame.periods
        lengths = jnp.stack(self.length)
        return in_lengths(self.positions, lengths, periods, spherical=self.spherical)

    def _matrix(self) -> Float[Array, "n n"]:
        points = self._points_in_lengths()
        std = self._std().ravel()
        distances = distance(points[:, None], points[None])
        return std[:, None] * self.correlation(distances) * std[None]

    @jit
    def _apply_sparse(
        self, nodes: Int[Array, "*term"], values: Float[Array, "*term"]
    ) -> Float[Array, "*shape"]:
        """Return C x, from the correlations with x's own `nodes` alone."""
        points = self._points_in_lengths()
        std = self._std().ravel()
        nodes = nodes.ravel()
        sources = points[nodes]
        weights = values.ravel() * std[nodes]

        def weighted_sum(distances: Array) -> Array:
            return dot(self.correlation(distances), weights)

        if nodes.size <= _FEW_SOURCES:
            total = weighted_sum(distance(points[:, None], sources[None]))
        else:
            total = stack_over(
                lambda i: weighted_sum(distance(points[i], sources)),
                std.size,
                size=nodes.size,
            )
        return self._nan_on_land((std * total).reshape(self.shape))

    def _variance_at(self, rows: Rows) -> Float[Array, " row"]:
        corners = self._points_in_lengths()[rows.nodes]
        distances = distance(corners[:, :, None], corners[:, None])
        return variance_from_correlations(
            rows, self._std(), self.correlation(distances)
        )

    def _open_water_correlation(self) -> Correlation:
        return self.correlation


@functools.lru_cache(maxsize=32)
def _squared(correlation: Correlation) -> Correlation:
    """Return the squared function. It is cached so that `jit` sees the same one."""
    return lambda r: correlation(r) ** 2


def _checked_positions(points: ArrayLike | list, spherical: bool) -> Array:
    """Return the positions as floats on (point, axis)."""
    array = as_floats(points) if spherical else as_coordinates(points)[0]
    positions = array[:, None] if array.ndim == 1 else array
    if positions.ndim != 2 or (spherical and positions.shape[1] != 2):
        raise ValueError(
            f"`points` needs shape {'(point, 2)' if spherical else '(point, axis)'}, "
            f"got {array.shape}."
        )
    return positions
