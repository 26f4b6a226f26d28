"""The interface of every covariance operator, and its simplest case.

The methods of `Covariance` that start with an underscore are short cuts for the
solvers. Each has a general default, which a subclass may replace by a quicker one.
"""

import abc
import math
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxobs._checks import as_floats, checked_key, known_false, on_host, require, shaped
from jaxobs._jit import jit
from jaxobs._linalg import Rows, stack_over, transpose, unit_vector
from jaxobs.covariance._correlation import Correlation

# Conditions that must hold, each under the error message for when it does not.
Checks = dict[str, Array]


class Covariance(eqx.Module):
    """A covariance C, known by what it does and not by its entries.

    This is the interface of the background error covariance B, the observation error
    covariance R and the analysis error covariance P. Every operator has a `shape` and
    can `apply` itself, and those two are all that a subclass of your own needs. An
    operator offers the other methods where it can, and raises `TypeError` where it
    cannot. Values on land are ignored going in, and are NaN coming out.

    Attributes:
        shape: The shape of the arrays that the operator acts on.
        control_shape: The shape of the arrays that `sqrt` takes.

    Examples:
        This subclass makes every two errors correlated by a half.

        >>> import numpy as np
        >>> from jaxobs import covariance
        >>> class Equicorrelated(covariance.Covariance):
        ...     std: np.ndarray
        ...
        ...     @property
        ...     def shape(self):
        ...         return self.std.shape
        ...
        ...     def apply(self, x):
        ...         return self.std * (self.std * x + (self.std * x).sum()) / 2
        >>> Equicorrelated(np.ones(2)).apply(np.array([1.0, 0.0])).tolist()
        [1.0, 0.5]
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the arrays that it acts on."""

    @abc.abstractmethod
    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Multiply by the covariance.

        Args:
            x: An array of the operator's `shape`.

        Returns:
            C x, of the same shape.
        """

    def solve(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Multiply by the inverse of the covariance.

        Args:
            x: An array of the operator's `shape`.

        Returns:
            C⁻¹ x, of the same shape.
        """
        self._raise_not_offered("an inverse")

    @property
    def control_shape(self) -> tuple[int, ...]:
        """The shape that `sqrt` takes."""
        self._raise_not_offered("a square root")

    def sqrt(self, control: Float[ArrayLike, "*control"]) -> Float[Array, "*shape"]:
        """Multiply by a square root U, for which U U' = C.

        U need not be square. It turns white noise into errors with this covariance.

        Args:
            control: An array of shape `control_shape`.

        Returns:
            U times it, of the operator's `shape`.
        """
        self._raise_not_offered("a square root")

    def diagonal(self) -> Float[Array, "*shape"]:
        """Compute the variances.

        Returns:
            The diagonal of C, as an array of the operator's `shape`.
        """
        self._raise_not_offered("a diagonal")

    def log_det(self) -> Float[Array, ""]:
        """Compute the logarithm of the determinant.

        Returns:
            log det C, over the entries at sea.
        """
        self._raise_not_offered("a determinant")

    def shortened(self) -> "Covariance":
        """Square the correlation, exactly or nearly, for the cheap error fields.

        Returns:
            A copy whose correlation is the square of this one's, or mimics that square
            with a shorter length.
        """
        self._raise_not_offered("a shortened form")

    def factorised(self) -> "Covariance":
        """Do any factorisation once, for repeated use.

        Returns:
            An operator for the same covariance, which keeps its factors.
        """
        return self

    def is_valid(self) -> Bool[Array, ""]:
        """Say whether the parameters are usable.

        Outside `jit` and `vmap`, an unusable one raises an error as the operator is
        built. Inside them it cannot, and this is how to find out.

        Returns:
            False if a parameter is unusable.
        """
        return jnp.array([True, *self._checks().values()]).all()

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        """Draw random errors from N(0, C).

        Args:
            key: A JAX random key.
            shape: How many to draw, as the shape of the leading axes. The default is
                one draw, with no leading axis.

        Returns:
            The draws, with the operator's own axes last.
        """
        factorised = self.factorised()
        white_shape = (math.prod(shape), *factorised.control_shape)
        white = jax.random.normal(checked_key(key), white_shape)
        draws = jax.vmap(lambda control: factorised.sqrt(control))(white)
        return draws.reshape(*shape, *draws.shape[1:])

    def __check_init__(self) -> None:
        require(self._checks())

    def _checks(self) -> Checks:
        """Return the conditions that the parameters must meet."""
        return {}

    def _raise_not_offered(self, what: str) -> NoReturn:
        raise TypeError(f"A {type(self).__name__} covariance does not offer {what}.")

    def _sea_mask(self) -> Bool[Array, "*shape"]:
        """Return an array of the operator's shape that is false on land."""
        return jnp.ones(self.shape, bool)

    def _zero_on_land(self, x: ArrayLike) -> Array:
        """Return an input with zero on land, after checking its shape."""
        return jnp.where(self._sea_mask(), shaped("x", x, self.shape), 0)

    def _filled_on_land(self, value: ArrayLike, on_land: float) -> Array:
        """Return a number or a field as a field, with the value `on_land` there."""
        return jnp.where(self._sea_mask(), value, on_land)

    def _nan_on_land(self, x: Array) -> Array:
        return jnp.where(self._sea_mask(), x, jnp.nan)

    def _for_products(self) -> "Covariance":
        """Return the same operator, ready for `apply` to be called many times."""
        return self

    def _open_water_variance(self) -> Array | None:
        """Return the variance away from coasts, or None if that is the diagonal."""
        return None

    def _open_water_correlation(self) -> Correlation:
        """Return the correlation away from coasts, as a function of distance / L."""
        self._raise_not_offered("a correlation function")

    def _apply_sparse(
        self, nodes: Int[Array, "*term"], values: Float[Array, "*term"]
    ) -> Float[Array, "*shape"]:
        """Return C x, where x is the sum of `values` at the flat indices `nodes`."""
        x = jnp.zeros(math.prod(self.shape), values.dtype).at[nodes].add(values)
        return self.apply(x.reshape(self.shape))

    def _variance_at(self, rows: Rows) -> Float[Array, " row"]:
        """Return the diagonal of D C D', for `rows` D over the flattened field."""

        def variance(row: Array) -> Array:
            nodes, weights = rows.nodes[row], rows.coefficients[row]
            column = self._zero_on_land(self._apply_sparse(nodes, weights))
            return (column.ravel()[nodes] * weights).sum()

        return stack_over(variance, len(rows.nodes), size=math.prod(self.shape))

    def _decoupled(self, used: Bool[Array, " obs"]) -> "Covariance | None":
        """Return a copy, ready to solve, whose entries not `used` are independent.

        Its inverse among the entries that are used is then the inverse of that part of
        C. The result is None if the operator has no such short cut.
        """
        return None


class FromRoot(Covariance):
    """An operator that defines its square root U, and is applied as U U'."""

    @abc.abstractmethod
    def _root(self, control: Array) -> Array:
        """Return U times `control`. It may hold anything finite on land."""

    @jit
    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Multiply by the covariance, as U U'.

        Args:
            x: An array of the operator's `shape`.

        Returns:
            The product, of the same shape.
        """
        x = self._zero_on_land(x)
        x = x.astype(jnp.result_type(x, *self._float_leaves()))
        return self._nan_on_land(
            self._root(transpose(self._root, self.control_shape, x))
        )

    @jit
    def sqrt(self, control: Float[ArrayLike, "*control"]) -> Float[Array, "*shape"]:
        """Multiply by the square root U.

        Args:
            control: An array of shape `control_shape`.

        Returns:
            The product, of the operator's `shape`.
        """
        return self._nan_on_land(
            self._root(shaped("control", control, self.control_shape))
        )

    def _float_leaves(self) -> list[Array]:
        return [leaf for leaf in jax.tree.leaves(self) if eqx.is_inexact_array(leaf)]


class Diagonal(Covariance):
    """Independent errors with the given variances.

    Wherever a covariance is expected, a plain array of variances means the same.

    Args:
        variance: The variances, in an array of any shape. NaN marks land, or a missing
            observation.

    Examples:
        The square root multiplies by the standard deviations.

        >>> from jaxobs import covariance
        >>> covariance.Diagonal([4.0, 9.0]).sqrt([1.0, 1.0]).tolist()
        [2.0, 3.0]
    """

    variance: Float[Array, "*shape"]

    def __init__(self, variance: ArrayLike | list[float]) -> None:
        self.variance = as_floats(variance)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variance.shape

    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self._nan_on_land(self._variance_or_one() * self._zero_on_land(x))

    def solve(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self._nan_on_land(self._zero_on_land(x) / self._variance_or_one())

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.shape

    def sqrt(self, control: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self._nan_on_land(
            jnp.sqrt(self._variance_or_one()) * self._zero_on_land(control)
        )

    def diagonal(self) -> Float[Array, "*shape"]:
        return self.variance

    def log_det(self) -> Float[Array, ""]:
        return jnp.log(self._variance_or_one()).sum()

    def shortened(self) -> "Diagonal":
        return self

    def is_valid(self) -> Bool[Array, ""]:
        return is_variance(self._variance_or_one())

    def _sea_mask(self) -> Bool[Array, "*shape"]:
        return ~jnp.isnan(self.variance)

    def _variance_or_one(self) -> Array:
        return jnp.where(self._sea_mask(), self.variance, 1)

    def _decoupled(self, used: Bool[Array, " obs"]) -> "Diagonal":
        return Diagonal(jnp.where(used, self.variance, 1))


def offers(C: Covariance, method: str) -> bool:
    """Return whether the operator's class replaces that `method` of `Covariance`."""
    return getattr(type(C), method) is not getattr(Covariance, method)


def as_covariance(name: str, value: Covariance | ArrayLike | list) -> Covariance:
    """Return an operator as it is, and an array of variances as a `Diagonal`.

    `name` is what error messages call the argument.
    """
    if isinstance(value, Covariance):
        return value
    try:
        diagonal = Diagonal(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` must be a `covariance.Covariance` or an array of variances, got "
            f"{type(value).__name__}."
        ) from None
    array = diagonal.variance
    # A square array of noise fails the check of its shape, which has its own hint.
    is_square = array.ndim == 2 and len(array) == len(array.T) and name != "noise"
    if is_square and known_false(_looks_like_field(array)):
        raise ValueError(
            f"`{name}` is a symmetric matrix, and a plain array means a field of "
            "variances. Say which it is, with `covariance.Matrix` or `Diagonal`."
        )
    return diagonal


def _looks_like_field(array: Array) -> Array:
    """Return whether a square array is constant, or else is not symmetric."""
    return (array != array.T).any() | (array == array[0, 0]).all()


def probed_diagonal(C: Covariance) -> Float[Array, "*shape"]:
    """Return the diagonal of C, at the cost of one product for each entry."""

    def entry(index: Array) -> Array:
        return C.apply(unit_vector(index, C.shape, float)).ravel()[index]

    size = math.prod(C.shape)
    return stack_over(entry, size, size=size).reshape(C.shape)


def is_positive(values: Array) -> Bool[Array, ""]:
    """Return whether all the values are positive and finite."""
    values = on_host(values)
    return ((values > 0) & (values < math.inf)).all()


def is_variance(values: Array) -> Bool[Array, ""]:
    """Return whether all the values are finite, and none is negative."""
    values = on_host(values)
    return ((values >= 0) & (values < math.inf)).all()


def is_share(values: Array) -> Bool[Array, ""]:
    """Return whether all the values lie between 0 and 1."""
    values = on_host(values)
    return ((values >= 0) & (values <= 1)).all()
