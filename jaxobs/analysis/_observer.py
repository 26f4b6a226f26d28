"""The observation operator H, in each form that a user may give it."""

import abc
import math
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxobs._checks import as_array, is_sparse, known_false, number_or_shaped, on_host
from jaxobs._jit import jit
from jaxobs._linalg import (
    Map,
    Rows,
    Sparse,
    Traced,
    dot,
    stack_over,
    transpose,
    unit_vector,
)
from jaxobs.covariance import Covariance
from jaxobs.geometry import Grid, Interpolation, Status
from jaxobs.geometry._frame import Frame

# `Any` stands for a sparse matrix, whose library need not be imported.
ObservationOperator = Interpolation | ArrayLike | list | Map | Any

_WORTH_SORTING = 5000  # With fewer observations, their order hardly affects the speed.
_MISMATCH = "`H` was made on another grid or mask than `B`. Make both from the same."


class Observer(eqx.Module):
    """A linear observation operator H, in the one form that the solvers use.

    The fields that it takes and gives are zero on land. An observation that it does not
    reach gives zero.

    Attributes:
        status: Each observation's `Status`, as far as H can tell.
        shape: The shape of the fields.
    """

    status: Int[Array, " obs"]
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def count(self) -> int:
        return self.status.shape[-1]

    @abc.abstractmethod
    def apply(self, x: Float[Array, "*shape"]) -> Float[Array, " obs"]:
        """Return H x."""

    def transpose(self, y: Float[Array, " obs"]) -> Float[Array, "*shape"]:
        """Return H' y."""
        return transpose(self.apply, self.shape, y)

    def spread(self, C: Covariance, y: Float[Array, " obs"]) -> Float[Array, "*shape"]:
        """Return C H' y, which spreads values from the observations over the field."""
        return C._zero_on_land(C.apply(self.transpose(y)))

    def column(self, C: Covariance, index: Array) -> Float[Array, "*shape"]:
        """Return a column of C H': the field's covariance with one observed value."""
        return self.spread(C, unit_vector(index, (self.count,), self._dtype()))

    def variance(self, C: Covariance) -> Float[Array, " obs"]:
        """Return the diagonal of H C H'."""
        return stack_over(
            lambda i: self.apply(self.column(C, i))[i],
            self.count,
            size=math.prod(self.shape),
        )

    def _dtype(self) -> Any:
        return next(x for x in jax.tree.leaves(self) if eqx.is_inexact_array(x)).dtype


class Points(Observer):
    """An operator that observes points: nodes, or interpolations between them.

    Its `frame` is that of the grid, or None if the nodes were given as indices.
    """

    rows: Rows
    frame: Frame | None = eqx.field(static=True)

    def apply(self, x: Float[Array, "*shape"]) -> Float[Array, " obs"]:
        return self.rows.apply(x.ravel())

    def spread(self, C: Covariance, y: Float[Array, " obs"]) -> Float[Array, "*shape"]:
        values = self.rows.coefficients * y[:, None]
        return C._zero_on_land(C._apply_sparse(self.rows.nodes, values))

    def column(self, C: Covariance, index: Array) -> Float[Array, "*shape"]:
        nodes, values = self.rows.nodes[index], self.rows.coefficients[index]
        return C._zero_on_land(C._apply_sparse(nodes, values))

    def variance(self, C: Covariance) -> Float[Array, " obs"]:
        return C._variance_at(self.rows)


class _SortedPoints(Points):
    """A `Points` that reads the field from one end to the other, to suit the cache."""

    in_order: Rows
    place: Int[Array, " obs"]  # Each observation's row among the sorted ones.

    def apply(self, x: Float[Array, "*shape"]) -> Float[Array, " obs"]:
        return self.in_order.apply(x.ravel())[self.place]


def for_iterations(H: Observer) -> Observer:
    """Return the same operator, ready to be applied many times."""
    if not isinstance(H, Points) or H.count < _WORTH_SORTING:
        return H
    order = jnp.argsort(H.rows.nodes[:, 0])
    place = jnp.zeros_like(order).at[order].set(jnp.arange(H.count))
    rows = jax.tree.map(lambda field: field[order], H.rows)
    return _SortedPoints(H.status, H.shape, H.rows, H.frame, rows, place)


class DenseWeights(Observer):
    """An operator that is a dense matrix over the flattened field."""

    matrix: Float[Array, "obs n"]

    def apply(self, x: Float[Array, "*shape"]) -> Float[Array, " obs"]:
        return dot(self.matrix, x.ravel())


class SparseWeights(Observer):
    """An operator that is a sparse matrix over the flattened field."""

    matrix: Sparse

    def apply(self, x: Float[Array, "*shape"]) -> Float[Array, " obs"]:
        at_entries = x.ravel().at[self.matrix.columns].get(mode="clip")
        return self.matrix.row_sums(self.matrix.values * at_entries)


class Tangent(Observer):
    """The tangent at `state` of a function h, which need not be linear."""

    function: Traced
    state: Float[Array, "*shape"]

    def apply(self, x: Float[Array, "*shape"]) -> Float[Array, " obs"]:
        tangent = jax.jvp(self.function, (self.state.astype(x.dtype),), (x,))[1]
        return jnp.where(self.status == Status.USED, tangent, 0)

    def change(self, x: Float[Array, "*shape"]) -> Float[Array, " obs"]:
        """Return h(state + x) - h(state)."""
        difference = self.function(self.state + x) - self.function(self.state)
        return jnp.where(self.status == Status.USED, difference, 0)

    def moved(self, x: Float[Array, "*shape"]) -> "Tangent":
        """Return the tangent at state + x."""
        return eqx.tree_at(lambda H: H.state, self, self.state + x)


def as_observer(
    H: ObservationOperator, B: Covariance, background: ArrayLike | None = None
) -> Observer:
    """Convert any form of H that `analyse` takes, for the fields that B acts on."""
    if callable(H):
        return _from_function(
            cast(Map, H), B, 0.0 if background is None else background
        )
    if background is not None:
        raise ValueError(
            "`background` is only for an `H` that is a function. It is not added to "
            "the increment, or taken from the departures."
        )
    if isinstance(H, Interpolation):
        return _from_interpolation(H, B)
    size = math.prod(B.shape)
    if is_sparse(H):
        return _from_sparse_matrix(Sparse.of("H", H, size), B._sea_mask())
    try:
        array = as_array(H)
    except (TypeError, ValueError):
        array = jnp.zeros(())  # This fails both of the tests below.
    if array.ndim == 1 and jnp.issubdtype(array.dtype, jnp.integer):
        return _from_indices(array, B._sea_mask())
    if array.ndim == 2 and array.shape[1] == size:
        return _from_matrix(array * 1.0, B._sea_mask())
    received = type(H).__name__
    if array.ndim:
        received += f" of shape {array.shape}"
    raise TypeError(
        "`H` must come from `grid.interpolation(...)`, or be integer indices into the "
        f"flattened field, a matrix of shape (obs, {size}), or a JAX function; got "
        f"{received}."
    )


def as_linear_observer(H: ObservationOperator, B: Covariance) -> Observer:
    """Convert H as `as_observer` does, and raise if it is known not to be linear."""
    observer = as_observer(H, B)
    if isinstance(observer, Tangent) and known_false(observer.function.is_linear()):
        raise ValueError(
            "`H` must be linear here. Pass its tangent at the analysis, "
            "`jax.linearize(H, background + increment)[1]`."
        )
    return observer


def grid_of(B: Covariance) -> Grid | None:
    """Return the grid that the last axes of B's arrays lie on, if it has one."""
    return getattr(getattr(B, "horizontal", B), "grid", None)


def check_interpolation(grid: Grid, H: Interpolation) -> None:
    """Raise unless H is an interpolation from the sea of that grid."""
    if not isinstance(H, Interpolation):
        raise TypeError(
            f"`H` must come from `grid.interpolation(...)`, got {type(H).__name__}."
        )
    if H.frame != grid.frame or known_false(
        _stays_at_sea(*on_host((grid.mask, H.rows)))
    ):
        raise ValueError(_MISMATCH)


@jit
def _from_indices(nodes: Int[Array, " obs"], sea: Bool[Array, "*shape"]) -> Points:
    """Return the operator that observes those flat indices."""
    inside = (nodes >= 0) & (nodes < sea.size)
    nodes = jnp.where(inside, nodes, 0).astype(jnp.int32)
    reached = inside & sea.ravel()[nodes]
    status = jnp.select([~inside, ~reached], [Status.OUTSIDE, Status.ON_LAND])
    rows = Rows(nodes[:, None], 1.0 * reached[:, None], ((0,) * sea.ndim,))
    return Points(status.astype(jnp.int8), sea.shape, rows, None)


def _from_interpolation(H: Interpolation, B: Covariance) -> Points:
    """Convert an interpolation, which must be from B's own grid and sea."""
    grid = grid_of(B)
    if (shape := H.frame.footprint.shape) != B.shape:
        raise ValueError(
            f"`H` takes fields of shape {shape}, and `B` acts on shape {B.shape}. Make "
            "both from the same grid, or give `H` as a function of B's arrays."
        )
    if grid is not None and H.frame != grid.frame:
        raise ValueError(_MISMATCH)
    rows, at_sea = _nan_if_on_land(B._sea_mask(), H.rows)
    if known_false(at_sea):
        raise ValueError(_MISMATCH)
    return Points(H.status, B.shape, rows, H.frame)


def _stays_at_sea(sea: Array, rows: Rows) -> Bool[Array, ""]:
    return (sea.ravel()[rows.nodes] | (rows.coefficients == 0)).all()


@jit
def _nan_if_on_land(sea: Array, rows: Rows) -> tuple[Rows, Array]:
    """Return the rows, as NaN if any weighs a land node, and whether none does."""
    at_sea = _stays_at_sea(sea, rows)
    return rows.scaled(jnp.where(at_sea, 1, jnp.nan)), at_sea


@jit
def _from_matrix(matrix: Array, sea: Array) -> DenseWeights:
    """Drop a matrix's weights on land. A row that is not finite becomes missing."""
    matrix = jnp.where(sea.ravel()[None], matrix, 0)
    known = jnp.isfinite(matrix).all(axis=1)
    return DenseWeights(
        _missing_unless(known), sea.shape, jnp.where(known[:, None], matrix, 0)
    )


@jit
def _from_sparse_matrix(matrix: Sparse, sea: Array) -> SparseWeights:
    """Drop the weights on land. A row that is not finite becomes missing."""
    values = jnp.where(sea.ravel()[matrix.columns], matrix.values, 0)
    known = jnp.isfinite(matrix.row_sums(values))
    values = jnp.where(known[matrix.rows], values, 0)
    matrix = eqx.tree_at(lambda matrix: matrix.values, matrix, values)
    return SparseWeights(_missing_unless(known), sea.shape, matrix)


def _from_function(H: Map, B: Covariance, background: ArrayLike) -> Tangent:
    """Linearise a function at the `background`, which is taken as zero on land."""
    state = jnp.where(
        B._sea_mask(), number_or_shaped("background", background, B.shape), 0
    )
    if known_false(jnp.isfinite(state).all()):
        raise ValueError("`background` must be finite at sea.")
    function = Traced("H", H, B.shape)
    if len(function.shape) != 1:
        raise ValueError(
            f"`H` must return a vector, one value for each observation, got shape "
            f"{function.shape}. Flatten it, and the departures."
        )
    status, has_finite_slopes = _inspect_function(function, state, B._sea_mask())
    if known_false(has_finite_slopes):
        raise ValueError(
            "The derivative of `H` is not finite at the background. Where `H` has no "
            "value, give it safe inputs with `jnp.where`, and the departure NaN."
        )
    return Tangent(status, B.shape, function, state)


@jit
def _inspect_function(
    function: Traced, state: Array, sea: Array
) -> tuple[Array, Array]:
    """Return each observation's status, and whether the slopes are finite at sea."""
    values, pull_back = jax.vjp(function, state)
    known = jnp.isfinite(values)
    # Without the barrier, XLA would here take zero times NaN as zero.
    slopes = pull_back(jax.lax.optimization_barrier(known.astype(values.dtype)))[0]
    return _missing_unless(known), (jnp.isfinite(slopes) | ~sea).all()


def _missing_unless(known: Array) -> Array:
    return jnp.where(known, Status.USED, Status.MISSING).astype(jnp.int8)
