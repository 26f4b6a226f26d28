"""An observation error covariance, among the observations that are used."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs._checks import as_array, known_false, shaped
from jaxobs._jit import jit
from jaxobs._linalg import ConjugateGradients, Map, default_tolerance
from jaxobs.covariance._operator import Covariance, Diagonal, as_covariance, offers

_MAX_ITERATIONS = 5000

NOT_INVERTIBLE = (
    "R cannot be inverted: among the observations used it is singular, or not "
    "positive definite. Add independent noise to it."
)


class Observed(Covariance):
    """The rows and columns of R that are `used`. The others give zero.

    The inverse of a part of R is not that part of its inverse, so leaving an
    observation out takes more than a departure of zero.
    """

    whole: Covariance
    used: Bool[Array, " obs"]
    _solver: Covariance | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.used.shape[-1:]

    def apply(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        return self._kept(self.whole.apply(self._kept(x)))

    def solve(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        x = self._kept(x)
        if (solver := self.factorised()._solver) is not None:
            return self._kept(solver.solve(x))
        rough = None
        if offers(self.whole, "solve"):
            rough = lambda r: self._kept(self.whole.solve(r))  # noqa: E731
        elif offers(self.whole, "diagonal"):
            variance = jnp.where(self.used, self.whole.diagonal(), 1)
            rough = lambda r: r / variance  # noqa: E731
        return self._kept(solve_iteratively(self.apply, x, rough))

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.whole.control_shape

    def sqrt(self, control: Float[ArrayLike, "*control"]) -> Float[Array, " obs"]:
        return self._kept(self.whole.sqrt(control))

    def diagonal(self) -> Float[Array, " obs"]:
        return self._kept(self.whole.diagonal())

    def factorised(self) -> "Observed":
        if self._solver is not None:
            return self
        solver = self.whole._decoupled(self.used)
        whole = self.whole.factorised() if solver is None else self.whole
        return Observed(whole, self.used, solver)

    def is_valid(self) -> Bool[Array, ""]:
        return self.whole.is_valid()

    def _kept(self, x: ArrayLike) -> Array:
        return jnp.where(self.used, x, 0)


def solve_iteratively(matrix: Map, x: Array, precondition: Map | None) -> Array:
    """Well past the tolerance of any solve that it sits inside; NaN if it fails."""
    tolerance = default_tolerance(x.dtype) ** 1.3
    return ConjugateGradients(tolerance, _MAX_ITERATIONS, precondition).solve(matrix, x)


def effective_departures(
    R: Covariance | ArrayLike, departures: Float[ArrayLike, " obs"]
) -> Float[Array, " obs"]:
    """C^-1 z, for normalised departures z and R's correlation C (Desroziers, eq. 14).

    The observations' cost is half the product of these with z. NaN means missing.

    >>> from jaxobs.covariance import Matrix
    >>> effective_departures(Matrix([[4, 2], [2, 4]]), [3, 3]).round(6).tolist()
    [1.0, 1.0]
    """
    R = as_covariance("R", R)
    if isinstance(R, Diagonal) and not R.shape:
        R = Diagonal(jnp.full(as_array(departures).shape, R.variance))
    effective, solved = _effective(R, shaped("departures", departures, R.shape))
    if known_false(solved):
        raise ValueError(NOT_INVERTIBLE)
    return effective


@jit
def _effective(R: Covariance, departures: Array) -> tuple[Array, Array]:
    used = jnp.isfinite(departures) & R._sea()
    std = jnp.sqrt(jnp.where(used, R.diagonal(), 1))
    effective = std * Observed(R, used).solve(departures)
    solved = R.is_valid() & jnp.isfinite(effective).all()
    return jnp.where(used & solved, effective, jnp.nan), solved
