"""The covariance operator interface, and its simplest case."""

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

Checks = dict[str, Array]  # What must hold, by the message for when it does not.


class Covariance(eqx.Module):
    """A covariance C, known by what it does.

    Every operator has a `shape` and can `apply` itself, and those two are all that a
    subclass of your own needs. It offers the other methods where it can, and raises
    `TypeError` where it cannot. Land is ignored going in, and NaN coming out.
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the arrays that it acts on."""

    @abc.abstractmethod
    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """C x."""

    def solve(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """C^-1 x."""
        self._lacks("an inverse")

    @property
    def control_shape(self) -> tuple[int, ...]:
        """The shape that `sqrt` takes."""
        self._lacks("a square root")

    def sqrt(self, control: Float[ArrayLike, "*control"]) -> Float[Array, "*shape"]:
        """U `control`, where U U' = C. U need not be square."""
        self._lacks("a square root")

    def diagonal(self) -> Float[Array, "*shape"]:
        """The variances."""
        self._lacks("a diagonal")

    def log_det(self) -> Float[Array, ""]:
        """log det C."""
        self._lacks("a determinant")

    def shortened(self) -> "Covariance":
        """A copy whose correlation is the square of this one's, or mimics it."""
        self._lacks("a shortened form")

    def factorised(self) -> "Covariance":
        """The same operator, with any factorisation done once for repeated use."""
        return self

    def is_valid(self) -> Bool[Array, ""]:
        """False if a value is unusable, which outside `jit` and `vmap` raises."""
        return jnp.array([True, *self._checks().values()]).all()

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        """Draws from N(0, C), along leading axes of the given `shape`."""
        ready = self.factorised()
        white = jax.random.normal(
            checked_key(key), (math.prod(shape), *ready.control_shape)
        )
        draws = jax.vmap(lambda control: ready.sqrt(control))(white)
        return draws.reshape(*shape, *draws.shape[1:])

    def __check_init__(self) -> None:
        require(self._checks())

    def _checks(self) -> Checks:
        return {}

    def _lacks(self, what: str) -> NoReturn:
        raise TypeError(f"A {type(self).__name__} covariance does not offer {what}.")

    def _sea(self) -> Bool[Array, "*shape"]:
        return jnp.ones(self.shape, bool)

    def _taken(self, x: ArrayLike) -> Array:
        return jnp.where(self._sea(), shaped("x", x, self.shape), 0)

    def _taken_or(self, value: ArrayLike, on_land: float) -> Array:
        """A number or a field, as a field."""
        return jnp.where(self._sea(), value, on_land)

    def _given(self, x: Array) -> Array:
        return jnp.where(self._sea(), x, jnp.nan)

    def _for_products(self) -> "Covariance":
        """The same operator, ready to be applied many times."""
        return self

    def _open_water_variance(self) -> Array | None:
        """The variance away from coasts, if it is not the diagonal."""
        return None

    def _open_water_correlation(self) -> Correlation:
        self._lacks("a correlation function")

    def _apply_sparse(
        self, nodes: Int[Array, "*term"], values: Float[Array, "*term"]
    ) -> Float[Array, "*shape"]:
        """C x, where x is the sum of `values` at those flat indices."""
        x = jnp.zeros(math.prod(self.shape), values.dtype).at[nodes].add(values)
        return self.apply(x.reshape(self.shape))

    def _variance_at(self, rows: Rows) -> Float[Array, " row"]:
        """The diagonal of D C D'."""

        def variance(row: Array) -> Array:
            nodes, weights = rows.nodes[row], rows.coefficients[row]
            column = self._taken(self._apply_sparse(nodes, weights))
            return (column.ravel()[nodes] * weights).sum()

        return stack_over(variance, len(rows.nodes), size=math.prod(self.shape))

    def _decoupled(self, used: Bool[Array, " obs"]) -> "Covariance | None":
        """A copy, ready to solve, in which the entries not `used` are independent."""
        return None


class FromRoot(Covariance):
    """An operator given by its square root."""

    @abc.abstractmethod
    def _root(self, control: Array) -> Array:
        """U `control`, and anything finite on land."""

    @jit
    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        x = self._taken(x)
        x = x.astype(jnp.result_type(x, *self._floats()))
        return self._given(self._root(transpose(self._root, self.control_shape, x)))

    @jit
    def sqrt(self, control: Float[ArrayLike, "*control"]) -> Float[Array, "*shape"]:
        return self._given(self._root(shaped("control", control, self.control_shape)))

    def _floats(self) -> list[Array]:
        return [leaf for leaf in jax.tree.leaves(self) if eqx.is_inexact_array(leaf)]


class Diagonal(Covariance):
    """Independent errors with the given variances.

    >>> Diagonal([4.0, 9.0]).sqrt(jnp.ones(2)).tolist()
    [2.0, 3.0]
    """

    variance: Float[Array, "*shape"]

    def __init__(self, variance: ArrayLike | list[float]) -> None:
        self.variance = as_floats(variance)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variance.shape

    def apply(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self._given(self._variances() * self._taken(x))

    def solve(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self._given(self._taken(x) / self._variances())

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.shape

    def sqrt(self, control: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return self._given(jnp.sqrt(self._variances()) * self._taken(control))

    def diagonal(self) -> Float[Array, "*shape"]:
        return self.variance

    def log_det(self) -> Float[Array, ""]:
        return jnp.log(self._variances()).sum()

    def shortened(self) -> "Diagonal":
        return self

    def is_valid(self) -> Bool[Array, ""]:
        return is_variance(self._variances())

    def _sea(self) -> Bool[Array, "*shape"]:
        return ~jnp.isnan(self.variance)

    def _variances(self) -> Array:
        return jnp.where(self._sea(), self.variance, 1)

    def _decoupled(self, used: Bool[Array, " obs"]) -> "Diagonal":
        return Diagonal(jnp.where(used, self.variance, 1))


def offers(C: Covariance, method: str) -> bool:
    """Whether the operator's class defines `method`."""
    return getattr(type(C), method) is not getattr(Covariance, method)


def as_covariance(name: str, given: Covariance | ArrayLike | list) -> Covariance:
    """An operator as it is, and an array as a diagonal."""
    if isinstance(given, Covariance):
        return given
    try:
        diagonal = Diagonal(given)
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` must be a `covariance.Covariance` or an array of variances, got "
            f"{type(given).__name__}."
        ) from None
    array = diagonal.variance
    square = array.ndim == 2 and len(array) == len(array.T) and name != "noise"
    if square and known_false((array != array.T).any() | (array == array[0, 0]).all()):
        raise ValueError(
            f"`{name}` is a symmetric matrix, and a plain array means a field of "
            "variances. Say which it is, with `covariance.Matrix` or `Diagonal`."
        )
    return diagonal


def probed_diagonal(C: Covariance) -> Float[Array, "*shape"]:
    """The diagonal, by one product for each entry."""

    def entry(index: Array) -> Array:
        return C.apply(unit_vector(index, C.shape, float)).ravel()[index]

    size = math.prod(C.shape)
    return stack_over(entry, size, size=size).reshape(C.shape)


def is_positive(values: Array) -> Bool[Array, ""]:
    values = on_host(values)
    return ((values > 0) & (values < math.inf)).all()


def is_variance(values: Array) -> Bool[Array, ""]:
    values = on_host(values)
    return ((values >= 0) & (values < math.inf)).all()


def is_share(values: Array) -> Bool[Array, ""]:
    values = on_host(values)
    return ((values >= 0) & (values <= 1)).all()
