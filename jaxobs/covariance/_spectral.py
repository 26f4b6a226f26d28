"""A homogeneous covariance, in spectral space (Beckers et al. 2014, eq. 21-23)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._jit import jit
from jaxobs._linalg import Rows, root_or_zero
from jaxobs.covariance._bases import Fourier, Harmonics
from jaxobs.covariance._correlation import Correlation, as_correlation
from jaxobs.covariance._gridded import Gridded, PerAxis, check_one_length, quadratic
from jaxobs.covariance._operator import Checks, FromRoot
from jaxobs.geometry import Grid

# Negative modes distort the scales that data resolve; a truncation drops finer ones.
_MOST_NEGATIVE, _MOST_TRUNCATED = 0.002, 0.02


class Spectral(Gridded, FromRoot):
    """The covariance s_i s_j c(r_ij / L), by Fourier transform or spherical harmonics.

    Correlations cross land. Modes of negative power are dropped, as are those past
    the truncation, and the rest are rescaled so that the variance is exact. `lost` is
    the share of the variance so treated, and must be under 0.2% on a plane and 2% on a
    sphere.

    Args:
        grid: An evenly spaced Cartesian grid, or any spherical one. Round a periodic
            axis r goes the shorter way, and on a sphere it is the chord.
        length: L: one number, or, except on a sphere, one for each axis.
        variance: s^2: a number or a field.
        correlation: c: a name that `covariance.correlation` takes, or a function.
        padding: How many times as long to make an axis that is not periodic. By default
            twice, or on a small grid up to six times.
        truncation: On a sphere, the highest degree. By default, what the grid resolves.

    `shortened` transforms the square of the correlation.

    >>> B = Spectral(Grid.cartesian(range(50)), length=5.0, correlation="gaussian")
    >>> print(f"{B.apply(jnp.eye(50)[0])[5]:.4f}")
    0.6065
    """

    basis: Fourier | Harmonics = eqx.field(repr=False)
    amplitude: Array = eqx.field(repr=False)
    lost: Float[Array, ""]
    correlation: Correlation = eqx.field(static=True)
    _exponent: Float[Array, ""] = eqx.field(repr=False)  # Doubled by `shortened`.

    def __init__(
        self,
        grid: Grid,
        *,
        length: PerAxis,
        variance: ArrayLike = 1.0,
        correlation: str | Correlation = "diva",
        padding: int | None = None,
        truncation: int | None = None,
    ) -> None:
        self._set_scales(grid, length, variance)
        if grid.frame.curved:
            raise ValueError("`Spectral` needs a grid with straight axes.")
        if grid.frame.spherical:
            check_one_length(length)
            if padding is not None:
                raise ValueError("`padding` is for Cartesian grids only.")
            self.basis = Harmonics(grid.frame, truncation)
        elif truncation is None:
            self.basis = Fourier(grid.frame, padding)
        else:
            raise ValueError("`truncation` is for spherical grids only.")
        self.correlation, self._exponent = as_correlation(correlation), jnp.array(1.0)
        sampled = self.correlation(_distances(self.basis, self.length))
        self.amplitude, self.lost = _spectrum(self.basis, sampled)

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.basis.control_shape

    def shortened(self) -> "Spectral":
        squared = self.basis.correlation(self.amplitude**2) ** 2
        parts = _spectrum(self.basis, squared)[0], 2 * self._exponent
        return eqx.tree_at(lambda B: (B.amplitude, B._exponent), self, parts)

    def _open_water_correlation(self) -> Correlation:
        return lambda r: self.correlation(r) ** self._exponent

    def _root(self, control: Array) -> Array:
        return self._std() * self.basis.synthesise(self.amplitude, control)

    def _checks(self) -> Checks:
        cause = (
            "`length` is too short for the `truncation`"
            if self.grid.frame.spherical
            else "`length` is too long for the grid and its `padding`"
        )
        message = (
            f"The spectrum cannot hold this correlation: {cause}, or the function is "
            "not a valid correlation. `Kernel` has no such limit."
        )
        limit = _MOST_TRUNCATED if self.grid.frame.spherical else _MOST_NEGATIVE
        return super()._checks() | {message: self.lost <= limit}

    def _variance_at(self, rows: Rows) -> Float[Array, " row"]:
        pairs = rows.nodes[:, :, None], rows.nodes[:, None]
        between = self.basis.between(self.amplitude**2, *pairs)
        return quadratic(rows, self._std(), between)


@jit
def _distances(basis: Fourier | Harmonics, lengths: tuple[Array, ...]) -> Array:
    return basis.distances(lengths)


@jit
def _spectrum(basis: Fourier | Harmonics, correlation: Array) -> tuple[Array, Array]:
    power = basis.power(correlation)
    amplitude = root_or_zero(power, jnp.finfo(power.dtype).eps * power.max())
    kept = (amplitude**2).sum()
    # The mean is left out, or a length far beyond the grid would seem to lose nothing.
    varying = jnp.maximum(1 - power.ravel()[0], jnp.finfo(power.dtype).eps ** 0.5)
    lost = (kept - power.sum() + jnp.abs(1 - power.sum())) / varying
    return amplitude / jnp.sqrt(kept), lost
