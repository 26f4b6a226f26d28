"""A homogeneous covariance, in spectral space (Beckers et al. 2014, eq. 21-23)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._jit import jit
from jaxobs._linalg import Rows, root_or_zero
from jaxobs.covariance._bases import Fourier, Harmonics
from jaxobs.covariance._correlation import Correlation, as_correlation
from jaxobs.covariance._gridded import (
    Gridded,
    PerAxis,
    check_one_length,
    variance_from_correlations,
)
from jaxobs.covariance._operator import Checks, FromRoot
from jaxobs.geometry import Grid

# Negative modes distort the scales that data resolve; a truncation drops finer ones.
_MOST_NEGATIVE = 0.002
_MOST_TRUNCATED = 0.02


class Spectral(Gridded, FromRoot):
    """A covariance that depends on distance alone, applied in spectral space.

    Between nodes i and j, a distance r apart, it is

        s(i) s(j) c(r / L)

    where s² is the `variance`, c is the `correlation` and L is the `length`. It is
    applied by Fourier transforms on a plane, and by spherical harmonics on a sphere
    (Beckers et al. 2014, eq. 21-23). Correlations cross land.

    Modes of negative power are dropped, as are those past the truncation, and the rest
    are rescaled so that the variance is exact. `shortened` transforms the square of the
    correlation.

    Args:
        grid: An evenly spaced Cartesian grid, or any grid of longitudes and latitudes,
            with one or two axes. Round a periodic axis r goes the shorter way, and on a
            sphere it is the chord.
        length: L: one number or, except on a sphere, one for each axis as (x, y).
        variance: s²: a number or a field.
        correlation: c: a name that `covariance.correlation` takes, or a function.
        padding: How many times as long to make an axis that is not periodic. By default
            it is twice, or on a small grid up to six times.
        truncation: On a sphere, the highest degree, at most 600. By default it is what
            the grid resolves.

    Attributes:
        grid: The grid.
        length: A tuple with a number for each axis, x first.
        variance: The variance.
        lost: The share of the variance that was dropped. It must be under 0.2% on a
            plane and 2% on a sphere.

    Examples:
        At one length the Gaussian correlation is exp(-1/2).

        >>> import numpy as np
        >>> from jaxobs import covariance, geometry
        >>> grid = geometry.Grid.cartesian(range(50))
        >>> B = covariance.Spectral(grid, length=5.0, correlation="gaussian")
        >>> print(f"{B.apply(np.eye(50)[0])[5]:.4f}")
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
        self.correlation = as_correlation(correlation)
        self._exponent = jnp.array(1.0)
        sampled = self.correlation(_distances(self.basis, self.length))
        self.amplitude, self.lost = _spectrum(self.basis, sampled)

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.basis.control_shape

    def shortened(self) -> "Spectral":
        squared = self.basis.correlation(self.amplitude**2) ** 2
        amplitude, _ = _spectrum(self.basis, squared)
        parts = amplitude, 2 * self._exponent
        return eqx.tree_at(lambda B: (B.amplitude, B._exponent), self, parts)

    def _open_water_correlation(self) -> Correlation:
        return lambda r: self.correlation(r) ** self._exponent

    def _root(self, control: Array) -> Array:
        return self._std() * self.basis.synthesise(self.amplitude, control)

    def _checks(self) -> Checks:
        if self.grid.frame.spherical:
            limit = _MOST_TRUNCATED
            cause = "`length` is too short for the `truncation`"
        else:
            limit = _MOST_NEGATIVE
            cause = "`length` is too long for the grid and its `padding`"
        message = (
            f"The spectrum cannot hold this correlation: {cause}, or the function is "
            "not a valid correlation. `Kernel` has no such limit."
        )
        return super()._checks() | {message: self.lost <= limit}

    def _variance_at(self, rows: Rows) -> Float[Array, " row"]:
        pairs = rows.nodes[:, :, None], rows.nodes[:, None]
        between = self.basis.between(self.amplitude**2, *pairs)
        return variance_from_correlations(rows, self._std(), between)


@jit
def _distances(basis: Fourier | Harmonics, lengths: tuple[Array, ...]) -> Array:
    return basis.distances(lengths)


@jit
def _spectrum(basis: Fourier | Harmonics, correlation: Array) -> tuple[Array, Array]:
    """Return the modes' amplitudes for a sampled correlation, and the share lost."""
    power = basis.power(correlation)
    amplitude = root_or_zero(power, jnp.finfo(power.dtype).eps * power.max())
    kept = (amplitude**2).sum()
    # The mean is left out, or a length far beyond the grid would seem to lose nothing.
    varying = jnp.maximum(1 - power.ravel()[0], jnp.finfo(power.dtype).eps ** 0.5)
    lost = (kept - power.sum() + jnp.abs(1 - power.sum())) / varying
    return amplitude / jnp.sqrt(kept), lost
