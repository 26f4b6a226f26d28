"""Covariances held as a dense matrix."""

import abc
import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs._checks import as_floats, shaped
from jaxobs._jit import jit
from jaxobs._linalg import (
    dot,
    is_semidefinite,
    root_or_zero,
    symmetric_root,
    triangular_factors,
)
from jaxobs._memory import require_bytes
from jaxobs.covariance._operator import Checks, Covariance


class Explicit(Covariance):
    """An operator that solves, and takes its root, by writing its matrix out."""

    @abc.abstractmethod
    def _matrix(self) -> Float[Array, "n n"]:
        """Return the whole matrix, over the flattened shape."""

    @jit
    def solve(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Multiply by the inverse, by factorising the dense matrix.

        Args:
            x: An array of the operator's `shape`.

        Returns:
            The solution, of the same shape.
        """
        return self.factorised().solve(x)

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.shape

    @jit
    def sqrt(self, control: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Multiply by a square root of the dense matrix.

        Args:
            control: An array of shape `control_shape`.

        Returns:
            The product, of the operator's `shape`.
        """
        return self.factorised().sqrt(control)

    @jit
    def log_det(self) -> Float[Array, ""]:
        """Return the logarithm of the dense matrix's determinant."""
        return self.factorised().log_det()

    def factorised(self) -> "Decomposed":
        return self._decoupled(self._sea_mask())

    @jit
    def _decoupled(self, used: Bool[Array, "*shape"]) -> "Decomposed":
        """Write out and factorise the matrix among the sea entries that are `used`."""
        size = math.prod(self.shape)
        remedy = "`Spectral` and `RecursiveFilter` need none."
        require_bytes(48 * size**2, f"A dense covariance of {size:,} values", remedy)
        kept = (used & self._sea_mask()).ravel()
        matrix = jnp.where(kept[:, None] & kept[None], self._matrix(), 0)
        # The root of the correlations keeps variables in small units accurate.
        std, correlations = split_variances(matrix)
        root = std[:, None] * symmetric_root(correlations)
        valid = self.is_valid() & is_semidefinite(matrix)
        _, whitener = triangular_factors(matrix + jnp.diag(~kept))
        return Decomposed(self._sea_mask(), matrix, root, whitener, valid)


class Decomposed(Covariance):
    """A dense matrix C, kept with its factors.

    The `root` U has U U' = C, and the `whitener` W has W' W = C⁻¹.
    """

    mask: Bool[Array, "*shape"]
    matrix: Float[Array, "n n"]
    root: Float[Array, "n n"]
    whitener: Float[Array, "n n"]
    valid: Bool[Array, ""]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mask.shape

    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self._as_field(dot(self.matrix, self._zero_on_land(x).ravel()))

    def solve(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        white = dot(self.whitener, self._zero_on_land(x).ravel())
        return self._as_field(dot(white, self.whitener))

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.shape

    def sqrt(self, control: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        control = shaped("control", control, self.shape)
        return self._as_field(dot(self.root, control.ravel()))

    def diagonal(self) -> Float[Array, "*shape"]:
        return self._as_field(jnp.diag(self.matrix))

    def log_det(self) -> Float[Array, ""]:
        return -2 * jnp.log(jnp.diag(self.whitener)).sum()

    def is_valid(self) -> Bool[Array, ""]:
        return self.valid

    def _sea_mask(self) -> Bool[Array, "*shape"]:
        return self.mask

    def _as_field(self, values: Array) -> Array:
        return self._nan_on_land(values.reshape(self.shape))


class Matrix(Explicit):
    """A covariance that is given entry by entry.

    If it is singular, `solve` gives NaN. Its `shortened` squares the correlations
    exactly.

    Args:
        matrix: A symmetric matrix with no negative eigenvalue.

    Attributes:
        matrix: The matrix.

    Examples:
        >>> from jaxobs import covariance
        >>> C = covariance.Matrix([[2.0, 1.0], [1.0, 2.0]])
        >>> C.solve([3.0, 3.0]).round(6).tolist()
        [1.0, 1.0]
    """

    matrix: Float[Array, "n n"]

    def __init__(self, matrix: ArrayLike | list[list[float]]) -> None:
        self.matrix = as_square_matrix("matrix", matrix)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape[-1:]

    def apply(self, x: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        return dot(self._matrix(), self._zero_on_land(x))

    def diagonal(self) -> Float[Array, " n"]:
        return jnp.diag(self.matrix)

    def shortened(self) -> "Matrix":
        return Matrix(self.matrix * split_variances(self.matrix)[1])

    def _matrix(self) -> Float[Array, "n n"]:
        return (self.matrix + self.matrix.T) / 2

    def _checks(self) -> Checks:
        return matrix_checks(self.matrix)


def as_square_matrix(
    name: str, values: ArrayLike | list[list[float]]
) -> Float[Array, "n n"]:
    matrix = as_floats(values)
    if matrix.ndim != 2 or len(matrix) != len(matrix.T):
        raise ValueError(f"`{name}` must be a square matrix, got shape {matrix.shape}.")
    return matrix


def split_variances(matrix: Array) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Split a covariance matrix into its standard deviations and its correlations."""
    std = root_or_zero(jnp.diag(matrix))
    divisor = jnp.where(std > 0, std, 1)
    return std, matrix / divisor[:, None] / divisor[None]


def matrix_checks(matrix: Array) -> Checks:
    """Return the conditions for a matrix to be a covariance."""
    finite, symmetric, semidefinite = _inspect(matrix)
    return {
        "The covariance matrix holds NaN or infinity.": finite,
        "The covariance matrix is not symmetric. If it is an estimate, average it "
        "with its transpose.": symmetric,
        "The covariance matrix is not positive definite: it has a negative "
        "eigenvalue. Add to its diagonal, or weaken its correlations.": semidefinite,
    }


@jit
def _inspect(matrix: Array) -> tuple[Array, Array, Array]:
    """Return whether the matrix is finite, is symmetric, and is semidefinite."""
    correlations = split_variances(matrix)[1]
    symmetric = (jnp.abs(correlations - correlations.T) <= 1e-5).all()
    return jnp.isfinite(matrix).all(), symmetric, is_semidefinite(matrix)
