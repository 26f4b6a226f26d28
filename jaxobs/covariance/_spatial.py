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
    """Errors that are a random field on a grid, seen at the observations (eq. 15-17).

    R = Sigma (a C + (1 - a) I) Sigma. C is T F T', scaled to a unit diagonal, which
    interpolation would otherwise lower. `sample` draws correlated perturbations.
    `solve` iterates; `Truncated` gives a quicker, approximate inverse.

    Args:
        field: F, a covariance on a grid of any resolution. The paper's is `Spectral`.
        H: T, the interpolation from that grid. Points that it does not reach have
            independent errors.
        variance: Sigma^2: one number, or one for each observation.
        share: a. At 1, R is singular wherever the data outnumber the field's modes.

    >>> from jaxobs.covariance import Spectral
    >>> from jaxobs.geometry import Grid
    >>> grid = Grid.cartesian(range(50))
    >>> field = Spectral(grid, length=5.0, correlation="gaussian")
    >>> R = Spatial(field, grid.interpolation([10.5, 15.5]), variance=2.0, share=0.5)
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
        self.rows = _normalised(self.field, H.rows)
        self.variance = number_or_shaped("variance", variance, self.shape)
        self.share = shaped("share", share, ())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.nodes.shape[-2:-1]

    @jit
    def apply(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        std = jnp.sqrt(self.variance)
        x = std * self._taken(x)
        spread = self.field._apply_sparse(
            self.rows.nodes, self.rows.coefficients * x[:, None]
        )
        return std * (self.share * self._seen(spread) + self._own_share() * x)

    @jit
    def solve(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        return solve_iteratively(
            self.apply, self._taken(x), lambda r: r / self.variance
        )

    @property
    def control_shape(self) -> tuple[int, ...]:
        return (math.prod(self.shape) + math.prod(self.field.control_shape),)

    @jit
    def sqrt(self, control: Float[ArrayLike, " control"]) -> Float[Array, " obs"]:
        own, modes = jnp.split(
            shaped("control", control, self.control_shape), self.shape
        )
        shared = self._seen(self.field.sqrt(modes.reshape(self.field.control_shape)))
        return jnp.sqrt(self.variance) * (
            root_or_zero(self.share) * shared + root_or_zero(self._own_share()) * own
        )

    def diagonal(self) -> Float[Array, " obs"]:
        return jnp.broadcast_to(self.variance, self.shape)

    def is_valid(self) -> Bool[Array, ""]:
        return super().is_valid() & self.field.is_valid()

    def _seen(self, field: Array) -> Array:
        return self.rows.apply(self.field._taken(field).ravel())

    def _own_share(self) -> Array:
        return 1 - self.share * (self.rows.coefficients != 0).any(axis=1)

    def _checks(self) -> Checks:
        return {
            "`variance` must be positive and finite.": is_positive(self.variance),
            "`share` must lie between 0 and 1.": is_share(self.share),
        }

    def _decoupled(self, used: Bool[Array, " obs"]) -> "Spatial":
        return eqx.tree_at(lambda R: R.rows, self, self.rows.scaled(used[:, None]))


class Truncated(FromRoot):
    """R with all but the leading eigenvalues of its correlation set equal (eq. 18).

    C^-1 is then I / a + sum_k (1 / l_k - 1 / a) v_k v_k', over eigenpairs found by
    Lanczos. The paper prints it without the identity.

    Args:
        R: Any covariance of a vector that has a diagonal.
        key: For the Lanczos start.
        rank: How many eigenpairs to keep. With all of them it is R itself.
        keep_trace: Choose a to keep the total variance. The paper's a is 1, which
            inflates it, and so trusts the observations less.
        steps: Lanczos steps. By default, twice the rank and 20 more.
    """

    std: Float[Array, " obs"]
    vectors: Float[Array, "rank obs"]
    factors: tuple[Array, Array] = eqx.field(repr=False)  # Of C among the vectors.
    remainder: Float[Array, ""]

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
        self.std, self.vectors, among = _leading(R._for_products(), key, rank, steps)
        self.factors = triangular_factors(among)
        self.remainder = jnp.ones((), among.dtype)
        if keep_trace and rank < size:
            self.remainder = (size - jnp.trace(among)) / (size - rank)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.std.shape[-1:]

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.shape

    def solve(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        whitener = self.factors[1]
        inverse = dot(whitener.T, whitener)
        return (
            self._mix(inverse, 1 / self.remainder, self._taken(x) / self.std) / self.std
        )

    def diagonal(self) -> Float[Array, " obs"]:
        leading = (dot(self.factors[0].T, self.vectors) ** 2).sum(axis=0)
        others = self.remainder * (1 - (self.vectors**2).sum(axis=0))
        return self.std**2 * (leading + others)

    def log_det(self) -> Float[Array, ""]:
        rank, size = self.vectors.shape
        roots = jnp.concatenate([self.std, jnp.diag(self.factors[0])])
        return 2 * jnp.log(roots).sum() + (size - rank) * jnp.log(self.remainder)

    def _root(self, control: Array) -> Array:
        return self.std * self._mix(self.factors[0], jnp.sqrt(self.remainder), control)

    def _mix(self, leading: Array, others: Array, x: Array) -> Array:
        """x times one matrix among the vectors, and one number across them."""
        weights = dot(self.vectors, x)
        return others * x + dot(dot(leading, weights) - others * weights, self.vectors)

    def _checks(self) -> Checks:
        smallest = jnp.append(jnp.diag(self.factors[0]) ** 2, self.remainder).min()
        message = (
            "R is not positive definite at this `rank`. Lower it, or add independent "
            "noise to R."
        )
        return {message: smallest > self.std.size * jnp.finfo(smallest.dtype).eps}


@jit
def _normalised(field: Covariance, rows: Rows) -> Rows:
    variance = field._variance_at(rows)
    scale = (variance > 0) * lax.rsqrt(jnp.where(variance > 0, variance, 1))
    return rows.scaled(scale[:, None])


@eqx.filter_jit
def _leading(
    R: Covariance, key: PRNGKeyArray, rank: int, steps: int
) -> tuple[Array, Array, Array]:
    std = jnp.sqrt(R.diagonal()) * jnp.where(R.is_valid(), 1, jnp.nan)
    basis, projection = lanczos(
        lambda x: R.apply(x / std) / std, jnp.ones_like(std), key, steps
    )
    # Kept as a matrix, the projection has the right derivative at equal eigenvalues.
    turn = eigenpairs(projection)[1].T[:rank]
    return std, dot(turn, basis), dot(dot(turn, projection), turn.T)
