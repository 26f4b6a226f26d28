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
    """The rows and columns of R, the `whole` covariance, that are `used`.

    The other observations give zero. The inverse of a part of R is not that part of its
    inverse, so leaving an observation out takes more than a departure of zero.
    """

    whole: Covariance
    used: Bool[Array, " obs"]
    _solver: Covariance | None = None  # From `whole._decoupled`, once it is factorised.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.used.shape[-1:]

    def apply(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        return self._zero_if_unused(self.whole.apply(self._zero_if_unused(x)))

    def solve(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        x = self._zero_if_unused(x)
        if (solver := self.factorised()._solver) is not None:
            return self._zero_if_unused(solver.solve(x))
        return self._zero_if_unused(
            solve_iteratively(self.apply, x, self._preconditioner())
        )

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.whole.control_shape

    def sqrt(self, control: Float[ArrayLike, "*control"]) -> Float[Array, " obs"]:
        return self._zero_if_unused(self.whole.sqrt(control))

    def diagonal(self) -> Float[Array, " obs"]:
        return self._zero_if_unused(self.whole.diagonal())

    def factorised(self) -> "Observed":
        if self._solver is not None:
            return self
        solver = self.whole._decoupled(self.used)
        whole = self.whole.factorised() if solver is None else self.whole
        return Observed(whole, self.used, solver)

    def is_valid(self) -> Bool[Array, ""]:
        return self.whole.is_valid()

    def _zero_if_unused(self, x: ArrayLike) -> Array:
        """Return x, with zero for the observations that are not used."""
        return jnp.where(self.used, x, 0)

    def _preconditioner(self) -> Map | None:
        """Return the best rough inverse that the whole of R offers, if any."""
        if offers(self.whole, "solve"):
            return lambda residual: self._zero_if_unused(self.whole.solve(residual))
        if offers(self.whole, "diagonal"):
            variance = jnp.where(self.used, self.whole.diagonal(), 1)
            return lambda residual: residual / variance
        return None


def solve_iteratively(matrix: Map, x: Array, precondition: Map | None) -> Array:
    """Solve with a matrix by conjugate gradients, and return NaN if they fail.

    They go well past the usual tolerance, because this solve may sit inside another.
    """
    tolerance = default_tolerance(x.dtype) ** 1.3
    return ConjugateGradients(tolerance, _MAX_ITERATIONS, precondition).solve(matrix, x)


def effective_departures(
    R: Covariance | ArrayLike, departures: Float[ArrayLike, " obs"]
) -> Float[Array, " obs"]:
    """Return normalised departures with the correlation of their errors taken out.

    They are (Desroziers, "Observation error specifications", eq. 14)

        C⁻¹ z

    where z is the departures over their standard deviations, and C is the correlation
    matrix of R. The observations' cost is half the product of the result with z.

    Args:
        R: The observation error covariance, or the variances of independent errors.
        departures: One value for each observation. NaN means missing.

    Returns:
        The effective departures, which have no units. They are NaN for the missing
        observations.

    Raises:
        ValueError: If R cannot be inverted among the observations that are present.

    Examples:
        Two departures of 1.5 standard deviations count for less when their errors are
        correlated by a half.

        >>> from jaxobs import covariance
        >>> R = covariance.Matrix([[4.0, 2.0], [2.0, 4.0]])
        >>> covariance.effective_departures(R, [3.0, 3.0]).round(6).tolist()
        [1.0, 1.0]
    """
    R = as_covariance("R", R)
    if isinstance(R, Diagonal) and not R.shape:
        R = Diagonal(jnp.full(as_array(departures).shape, R.variance))
    effective, solved = _decorrelate(R, shaped("departures", departures, R.shape))
    if known_false(solved):
        raise ValueError(NOT_INVERTIBLE)
    return effective


@jit
def _decorrelate(R: Covariance, departures: Array) -> tuple[Array, Array]:
    """Return the effective departures, and whether the solve succeeded."""
    used = jnp.isfinite(departures) & R._sea_mask()
    std = jnp.sqrt(jnp.where(used, R.diagonal(), 1))
    effective = std * Observed(R, used).solve(departures)
    solved = R.is_valid() & jnp.isfinite(effective).all()
    return jnp.where(used & solved, effective, jnp.nan), solved
