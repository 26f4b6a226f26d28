"""Observation errors correlated in space (Desroziers, eq. 15-18)."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxobs._checks import checked_key, number_or_shaped, shaped
from jaxobs._jit import jit
from jaxobs._linalg import (
    Rows,
    dot,
    eigenpairs,
    lanczos,
    root_or_zero,
    triangular_factors,
)
from jaxobs.covariance._observed import solve_iteratively
from jaxobs.covariance._operator import (
    Checks,
    Covariance,
    FromRoot,
    is_positive,
    is_share,
    offers,
)
from jaxobs.geometry import Interpolation


class Spatial(Covariance):
    """Errors that are a random field on a grid, seen at the observations.

    The covariance is (Desroziers, "Observation error specifications", eq. 15-17)

        R = Σ (a C + (1 - a) I) Σ

    where Σ holds the standard deviations and a is the `share`. C is T F T', for a
    covariance F on a grid and the interpolation T from it. C is scaled to a unit
    diagonal, which interpolation would otherwise lower.

    `sample` draws correlated perturbations. `solve` iterates, and `Truncated` gives a
    quicker, approximate inverse.

    Args:
        field: F, a covariance on a grid of any resolution. The paper's is `Spectral`.
        H: T, the interpolation from that grid. Points that it does not reach have
            independent errors.
        variance: Σ²: one number, or one for each observation.
        share: a, the share of the variance that is correlated, from 0 to 1. At 1, R is
            singular wherever the data outnumber the field's modes.

    Examples:
        Two observations lie one length apart, where the field's correlation is 0.61.

        >>> from jaxobs import covariance, geometry
        >>> grid = geometry.Grid.cartesian(range(50))
        >>> field = covariance.Spectral(grid, length=5.0, correlation="gaussian")
        >>> H = grid.interpolation([10.5, 15.5])
        >>> R = covariance.Spatial(field, H, variance=2.0, share=0.5)
        >>> print(R.apply([1.0, 0.0]).round(2))
        [2.   0.61]
    """

    field: Covariance
    variance: Array
    share: Float[Array, ""]
    rows: Rows = eqx.field(repr=False)  # T, scaled. Zero where it does not reach.

    def __init__(
        self,
        field: Covariance,
        H: Interpolation,
        *,
        variance: ArrayLike,
        share: ArrayLike = 1.0,
    ) -> None:
        grid = getattr(field, "grid", None)
        if (
            not isinstance(H, Interpolation)
            or field.shape != H.frame.footprint.shape
            or (grid is not None and grid.frame != H.frame)
        ):
            raise ValueError(
                "`H` must come from `interpolation` on the grid of `field`."
            )
        self.field = field._for_products()
        self.rows = _with_unit_variance(self.field, H.rows)
        self.variance = number_or_shaped("variance", variance, self.shape)
        self.share = shaped("share", share, ())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.nodes.shape[-2:-1]

    @jit
    def apply(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        """Multiply by the covariance, with one product on the field's grid.

        Args:
            x: An array of the operator's `shape`.

        Returns:
            The product, of the same shape.
        """
        std = jnp.sqrt(self.variance)
        x = std * self._zero_on_land(x)
        spread = self.field._apply_sparse(
            self.rows.nodes, self.rows.coefficients * x[:, None]
        )
        return std * (
            self.share * self._at_observations(spread) + self._independent_share() * x
        )

    @jit
    def solve(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        """Multiply by the inverse, by conjugate gradients. A failure gives NaN.

        Args:
            x: An array of the operator's `shape`.

        Returns:
            The solution, of the same shape.
        """
        return solve_iteratively(
            self.apply, self._zero_on_land(x), lambda r: r / self.variance
        )

    @property
    def control_shape(self) -> tuple[int, ...]:
        return (math.prod(self.shape) + math.prod(self.field.control_shape),)

    @jit
    def sqrt(self, control: Float[ArrayLike, " control"]) -> Float[Array, " obs"]:
        """Multiply by a square root, made of white noise and the field's own root.

        Args:
            control: An array of shape `control_shape`.

        Returns:
            The product, of the operator's `shape`.
        """
        control = shaped("control", control, self.control_shape)
        white, field_control = jnp.split(control, self.shape)
        field = self.field.sqrt(field_control.reshape(self.field.control_shape))
        shared = root_or_zero(self.share) * self._at_observations(field)
        independent = root_or_zero(self._independent_share()) * white
        return jnp.sqrt(self.variance) * (shared + independent)

    def diagonal(self) -> Float[Array, " obs"]:
        return jnp.broadcast_to(self.variance, self.shape)

    def is_valid(self) -> Bool[Array, ""]:
        return super().is_valid() & self.field.is_valid()

    def _at_observations(self, field: Array) -> Array:
        return self.rows.apply(self.field._zero_on_land(field).ravel())

    def _independent_share(self) -> Array:
        is_reached = (self.rows.coefficients != 0).any(axis=1)
        return 1 - self.share * is_reached

    def _checks(self) -> Checks:
        return {
            "`variance` must be positive and finite.": is_positive(self.variance),
            "`share` must lie between 0 and 1.": is_share(self.share),
        }

    def _decoupled(self, used: Bool[Array, " obs"]) -> "Spatial":
        return eqx.tree_at(lambda R: R.rows, self, self.rows.scaled(used[:, None]))


class Truncated(FromRoot):
    """An approximation of R by the leading eigenpairs of its correlation.

    All the other eigenvalues of the correlation matrix C are set to one value a. The
    inverse is then quick (Desroziers, "Observation error specifications", eq. 18):

        C⁻¹ = I / a + sum over k of (1 / λk - 1 / a) vk vk'

    The eigenvalues λk and the eigenvectors vk are found by the Lanczos process. The
    paper prints this formula without the identity.

    Args:
        R: Any covariance of a vector that has a `diagonal`.
        key: A JAX random key, for the start of the Lanczos process.
        rank: How many eigenpairs to keep. With all of them, the result is R itself.
        keep_trace: Whether to choose a so that the total variance is kept. The paper's
            a is 1, which inflates it, and so trusts the observations less.
        steps: The number of Lanczos steps. By default it is twice the rank and 20 more.

    Examples:
        The eigenvalues 1.5 and 0.5 become 1.5 and 1, so the variances grow.

        >>> import jax
        >>> from jaxobs import covariance
        >>> R = covariance.Matrix([[1.0, 0.5], [0.5, 1.0]])
        >>> truncated = covariance.Truncated(R, jax.random.key(0), rank=1)
        >>> truncated.diagonal().round(6).tolist()
        [1.25, 1.25]
    """

    std: Float[Array, " obs"]
    vectors: Float[Array, "rank obs"]
    # The Cholesky factor of C's projection on the vectors, and that factor's inverse.
    root: Float[Array, "rank rank"] = eqx.field(repr=False)
    whitener: Float[Array, "rank rank"] = eqx.field(repr=False)
    remainder: Float[Array, ""]  # The other eigenvalues, a.

    def __init__(
        self,
        R: Covariance,
        key: PRNGKeyArray,
        *,
        rank: int,
        keep_trace: bool = False,
        steps: int | None = None,
    ) -> None:
        if not (
            isinstance(R, Covariance) and len(R.shape) == 1 and offers(R, "diagonal")
        ):
            raise TypeError("`R` must be a covariance of a vector, with a diagonal.")
        (size,) = R.shape
        steps = min(size, 2 * rank + 20 if steps is None else steps)
        if not 0 < rank <= steps:
            raise ValueError(
                f"`rank` must be from 1 to {steps}, the number of observations or of "
                f"`steps`, got {rank}."
            )
        key = checked_key(key)
        self.std, self.vectors, projection = _leading_eigenspace(
            R._for_products(), key, rank, steps
        )
        self.root, self.whitener = triangular_factors(projection)
        self.remainder = jnp.ones((), projection.dtype)
        if keep_trace and rank < size:
            self.remainder = (size - jnp.trace(projection)) / (size - rank)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.std.shape[-1:]

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.shape

    def solve(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        leading_inverse = dot(self.whitener.T, self.whitener)
        normalised = self._zero_on_land(x) / self.std
        return (
            self._apply_split(leading_inverse, 1 / self.remainder, normalised)
            / self.std
        )

    def diagonal(self) -> Float[Array, " obs"]:
        leading = (dot(self.root.T, self.vectors) ** 2).sum(axis=0)
        others = self.remainder * (1 - (self.vectors**2).sum(axis=0))
        return self.std**2 * (leading + others)

    def log_det(self) -> Float[Array, ""]:
        rank, size = self.vectors.shape
        roots = jnp.concatenate([self.std, jnp.diag(self.root)])
        return 2 * jnp.log(roots).sum() + (size - rank) * jnp.log(self.remainder)

    def _root(self, control: Array) -> Array:
        return self.std * self._apply_split(
            self.root, jnp.sqrt(self.remainder), control
        )

    def _apply_split(self, leading: Array, others: Array, x: Array) -> Array:
        """Multiply x by the matrix `leading` in the vectors' span, else by `others`."""
        weights = dot(self.vectors, x)
        return others * x + dot(dot(leading, weights) - others * weights, self.vectors)

    def _checks(self) -> Checks:
        smallest = jnp.append(jnp.diag(self.root) ** 2, self.remainder).min()
        message = (
            "R is not positive definite at this `rank`. Lower it, or add independent "
            "noise to R."
        )
        return {message: smallest > self.std.size * jnp.finfo(smallest.dtype).eps}


@jit
def _with_unit_variance(field: Covariance, rows: Rows) -> Rows:
    """Scale each row that reaches the field so that it sees a variance of one."""
    variance = field._variance_at(rows)
    scale = (variance > 0) * lax.rsqrt(jnp.where(variance > 0, variance, 1))
    return rows.scaled(scale[:, None])


@eqx.filter_jit
def _leading_eigenspace(
    R: Covariance, key: PRNGKeyArray, rank: int, steps: int
) -> tuple[Array, Array, Array]:
    """Return R's standard deviations, and the leading part of its correlation C.

    That part is the leading eigenvectors as rows, and the projection of C on them.
    """
    std = jnp.sqrt(R.diagonal()) * jnp.where(R.is_valid(), 1, jnp.nan)
    basis, projection = lanczos(
        lambda x: R.apply(x / std) / std, jnp.ones_like(std), key, steps
    )
    # Kept as a matrix, the projection has the right derivative at equal eigenvalues.
    _, eigenvectors = eigenpairs(projection)
    rotation = eigenvectors.T[:rank]
    return std, dot(rotation, basis), dot(dot(rotation, projection), rotation.T)
