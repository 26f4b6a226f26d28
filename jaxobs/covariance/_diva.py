"""The background covariance of the Diva analysis."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs._checks import as_float64, is_traced, on_host
from jaxobs._choices import check_choice
from jaxobs._jit import jit
from jaxobs._linalg import Rows, cholesky
from jaxobs.covariance._correlation import Correlation, correlation, shortening_factor
from jaxobs.covariance._factorised import Factorised
from jaxobs.covariance._gridded import Gridded, PerAxis
from jaxobs.covariance._mesh import Mesh, make_mesh
from jaxobs.covariance._norms import LINE_SCALE, Norm
from jaxobs.covariance._operator import Checks, is_positive
from jaxobs.geometry import Grid

# These limit a length, counted in cells.
# Rounding errors grow as (length / cell)^4, to a few parts in 10^4 at the upper limit.
# Below the lower one, the variance on the grid is all but zero.
MIN_CELLS = 0.05
MAX_CELLS = 500.0


class Diva(Gridded):
    """The background error covariance of the Diva analysis, which goes round land.

    Its inverse is a norm that penalises the curvature, the slope and the size of a
    field x, over the sea alone (Beckers et al. 2014, eq. 2). On a plane,

        x' B⁻¹ x = ∫ (L⁴ ∇∇x : ∇∇x + 2 L² ∇x · ∇x + x²) / (4 π L² s²)

    where L is the `length` and s² is the `variance`. In open water the correlation at a
    distance r is (r/L) K1(r/L), which is 0.60 at one length. Correlations go round
    land, and never through it. Near coasts the variance grows.

    The operator needs float64. Its `shortened` divides the length by the
    `shortening_factor` of that correlation.

    Args:
        grid: A grid of one to three dimensions. In one or three, the correlation is the
            second-order autoregressive one that is also 0.60 at L.
        length: L, in the grid's units (km on a sphere). It is a number or a field, or
            one of either for each axis as (x, y). Values on land are ignored. It must
            span from 0.05 to 500 cells.
        variance: The variance in open water: a number or a field.
        norm: "hessian" is the paper's norm, and the default. "laplacian" is DIVAnd's,
            with no slope across the coast, and is the only one in three dimensions.
        edge: "open" lets the sea go on past the box. "closed" makes the box a coast.
            The top and the bottom are always closed.
        velocity: The advection constraint, as (u, v), each a number or a field. It is a
            length: the current times the time over which it carries the field. It
            stretches correlations along the flow, and lowers the variance. By default
            there is none.
        uniform: Whether to rescale, so that `variance` holds at every node, up to the
            coast. That costs one more factorisation.

    Attributes:
        grid: The grid.
        length: A tuple with a number or a field for each axis, x first.
        variance: The variance in open water.
        norm: The name of the norm in use.
        edge: "open" or "closed".
        velocity: A tuple with a number or a field for each axis, or None.
        uniform: Whether the variance is rescaled.

    Examples:
        On a line that ends at a coast, the variance there is twice that far from it.

        >>> from jaxobs import covariance, geometry
        >>> grid = geometry.Grid.cartesian(range(100))
        >>> B = covariance.Diva(grid, length=10.0, norm="laplacian", edge="closed")
        >>> variance = B.diagonal()
        >>> print(f"{variance[50]:.1f} {variance[0]:.1f}")
        1.0 2.0
    """

    velocity: tuple[Array, ...] | None
    mesh: Mesh = eqx.field(repr=False)
    norm: str = eqx.field(static=True)
    edge: str = eqx.field(static=True)
    uniform: bool = eqx.field(static=True)

    def __init__(
        self,
        grid: Grid,
        *,
        length: PerAxis,
        variance: ArrayLike = 1.0,
        norm: Literal["hessian", "laplacian"] | None = None,
        edge: Literal["open", "closed"] = "open",
        velocity: PerAxis | None = None,
        uniform: bool = False,
    ) -> None:
        norms = ("laplacian",) if len(grid.shape) == 3 else ("hessian", "laplacian")
        norm = norm or norms[0]
        check_choice("norm", norm, norms)
        check_choice("edge", edge, ("open", "closed"))
        self.grid, self.norm, self.edge, self.uniform = grid, norm, edge, uniform
        self.length = lengths_on(grid, length)
        self.variance = number_or_field("variance", variance, grid)
        self.velocity = None
        if velocity is not None:
            self.velocity = per_axis("velocity", velocity, grid, shared=False)
        self.mesh = make_mesh(grid.frame, edge)
        _raise_on_bad_values(self)

    def apply(self, x: Float[ArrayLike, "*grid"]) -> Float[Array, "*grid"]:
        return self.factorised().apply(x)

    def solve(self, x: Float[ArrayLike, "*grid"]) -> Float[Array, "*grid"]:
        return self.factorised().solve(x)

    @property
    def control_shape(self) -> tuple[int, ...]:
        terms = eqx.filter_eval_shape(_norm_terms, self)
        return (sum(rows.nodes.shape[0] for rows in terms),)

    def sqrt(self, control: Float[ArrayLike, " control"]) -> Float[Array, "*grid"]:
        return self.factorised().sqrt(control)

    @jit
    def diagonal(self) -> Float[Array, "*grid"]:
        """Return the exact variance at every node, which grows near coasts."""
        if self.uniform:
            return jnp.where(self.grid.mask & self.is_valid(), self.variance, jnp.nan)
        return self.factorised().diagonal()

    def log_det(self) -> Float[Array, ""]:
        return self.factorised().log_det()

    def shortened(self) -> "Diva":
        """Return a copy whose length, and any velocity, are divided by one factor."""
        factor = shortening_factor(self._open_water_correlation(), len(self.shape))
        length = tuple(length / factor for length in self.length)
        shorter = with_parameters(self, length, self.variance)
        if self.velocity is None:
            return shorter
        velocity = tuple(component / factor for component in self.velocity)
        return eqx.tree_at(lambda B: B.velocity, shorter, velocity)

    def factorised(self) -> Factorised:
        factor = cholesky(self.mesh.plan, precision_terms(self))
        return Factorised(self.mesh, self.grid.mask, factor)

    @jit
    def is_valid(self) -> Bool[Array, ""]:
        """Return whether the length, the variance and the velocity are all usable."""
        return _inspect(self).all_usable()

    def _checks(self) -> Checks:
        return {}  # `_raise_on_bad_values` can say more.

    def _for_products(self) -> Factorised:
        return self.factorised()

    def _open_water_variance(self) -> Array:
        return self.variance

    def _open_water_correlation(self) -> Correlation:
        return correlation("diva") if len(self.shape) == 2 else in_odd_dimensions


def in_odd_dimensions(r: ArrayLike) -> Array:
    """Return Diva's open-water correlation on a line or in a volume."""
    return correlation("soar")(LINE_SCALE * jnp.asarray(r))


def with_parameters(B: Diva, length: PerAxis, variance: ArrayLike) -> Diva:
    """Return `B` with another length and variance, and the same mesh."""
    parameters = per_axis("length", length, B.grid), as_float64("variance", variance)
    return eqx.tree_at(lambda B: (B.length, B.variance), B, parameters)


def precision_terms(B: Diva) -> tuple[Rows, ...]:
    """Return rows D such that B⁻¹ is the sum of D'D. They are NaN if B is invalid."""
    terms = _norm_terms(B)
    if B.uniform:
        terms = _rescale_to_variance(
            B, terms, cholesky(B.mesh.plan, terms).inverse_diagonal()
        )
    return terms


def cells_per_length(B: Diva) -> Float[Array, " axis"]:
    """Return the length in cells along each axis, averaged to favour the largest."""
    return _inspect(B).cells_per_length


def parameter_checks(B: Diva) -> Checks:
    """Return the conditions on B's parameters, which `Diva._checks` leaves out."""
    inspection = _inspect(B)
    return {
        "`length` must be positive, and of a size that the grid can hold.": (
            inspection.length_is_positive & inspection.length_suits_grid
        ),
        "`variance` must be positive and finite.": inspection.variance_is_positive,
        "`velocity` must be finite.": inspection.velocity_is_finite,
    }


class _Inspection(NamedTuple):
    """All that needs checking about B's parameters, from one compiled program."""

    length_is_positive: Bool[Array, ""]
    length_suits_grid: Bool[Array, ""]
    variance_is_positive: Bool[Array, ""]
    velocity_is_finite: Bool[Array, ""]
    cells_per_length: Float[Array, " axis"]

    def all_usable(self) -> Bool[Array, ""]:
        length_is_usable = self.length_is_positive & self.length_suits_grid
        return length_is_usable & self.variance_is_positive & self.velocity_is_finite


@jit
def _inspect(B: Diva) -> _Inspection:
    """Check B's parameters at the sea nodes."""
    mesh = B.mesh
    B = lax.stop_gradient(B)
    area = jnp.where(mesh.spread(B.grid.mask) & ~mesh.in_halo, mesh.widths.prod(0), 0)
    cells = jnp.stack([_at_sea(B, length) for length in B.length]) / mesh.widths
    # The mean is of the fourth power, as rounding errors grow with that.
    mean = (area[None] * cells**4).sum(axis=1) / area.sum()
    cells = jnp.where(area.sum() > 0, mean, 1) ** 0.25

    def holds(test: Callable[[Array], Array], parameters: Iterable[Array]) -> Array:
        at_sea = (_at_sea(B, value) if value.ndim else value for value in parameters)
        return jnp.array([test(value).all() for value in at_sea], bool).all()

    return _Inspection(
        length_is_positive=holds(is_positive, B.length),
        length_suits_grid=((cells >= MIN_CELLS) & (cells <= MAX_CELLS)).all(),
        variance_is_positive=holds(is_positive, [B.variance]),
        velocity_is_finite=holds(jnp.isfinite, B.velocity or ()),
        cells_per_length=cells,
    )


def _raise_on_bad_values(B: Diva) -> None:
    """Raise `ValueError` if a parameter is known to be unusable."""
    if is_traced(B) or is_traced(inspection := _inspect(B)):
        return
    if not inspection.length_is_positive:
        raise ValueError("`length` must be positive and finite at every sea node.")
    if not inspection.variance_is_positive:
        raise ValueError("`variance` must be positive and finite at every sea node.")
    if not inspection.velocity_is_finite:
        raise ValueError("`velocity` must be finite at every sea node.")
    if not inspection.length_suits_grid:
        cells = " by ".join(
            f"{count:.3g}" for count in inspection.cells_per_length.tolist()
        )
        units = "km" if B.grid.frame.spherical else "the units of the axes"
        raise ValueError(
            f"`length` spans {cells} grid cells, and must span {MIN_CELLS:g} to "
            f"{MAX_CELLS:g}. Give it in {units}, or change the grid's spacing."
        )


def _at_sea(B: Diva, values: Array) -> Array:
    """Return a number or a field at every node, with 1 on land."""
    at_nodes = B.mesh.spread(values) if values.ndim else values
    return jnp.where(B.mesh.spread(B.grid.mask), at_nodes, 1)


@jit
def _norm_terms(B: Diva) -> tuple[Rows, ...]:
    """Return the rows of the norm. For a `uniform` B, they have a variance of 1."""
    variance = jnp.array(1.0) if B.uniform else B.variance
    variance = _at_sea(B, variance) * jnp.where(B.is_valid(), 1, jnp.nan)
    lengths = [_at_sea(B, length) for length in B.length]
    norm = Norm(B.mesh, B.mesh.spread(B.grid.mask), lengths, variance)
    frame = B.grid.frame
    if B.norm == "hessian":
        bent_axes = 2 if frame.curved else int(frame.spherical)  # Parallels bend.
        terms = norm.hessian(bent_axes=bent_axes)
    else:
        terms = norm.laplacian()
    if B.velocity is not None:
        along = [frame.direction(i) * _at_sea(B, u) for i, u in enumerate(B.velocity)]
        terms.append(norm.advection(along))
    return tuple(terms)


@jit
def _rescale_to_variance(
    B: Diva, terms: tuple[Rows, ...], variances: Array
) -> tuple[Rows, ...]:
    """Scale the rows, whose own `variances` are given, so that B's variance holds."""
    scale = jnp.sqrt(variances / _at_sea(B, B.variance))
    return tuple(rows.scaled(rows.gather(scale)) for rows in terms)


def lengths_on(grid: Grid, length: Any) -> tuple[Array, ...]:
    """Return a length for each axis. A volume on the sphere cannot share just one."""
    is_sequence = isinstance(length, tuple | list)
    is_shared = not is_sequence and jnp.shape(length) in ((), grid.shape)
    if is_shared and grid.frame.spherical and len(grid.shape) == 3:
        raise ValueError(
            "`length` needs (x, y, z) here: km across, and the depths' unit down."
        )
    return per_axis("length", length, grid)


def per_axis(
    name: str, value: Any, grid: Grid, *, shared: bool = True
) -> tuple[Array, ...]:
    """Return a number or a field for each axis. If `shared`, one may serve for all."""
    ndim = len(grid.shape)
    if not isinstance(value, tuple | list):
        value = as_float64(name, value)
        if value.shape not in ((ndim,), (ndim, *grid.shape)):
            value = [value] * (ndim if shared else 1)
        else:
            value = on_host(value)
    if len(value) != ndim:
        raise ValueError(
            f"`{name}` needs one entry for each of the grid's {ndim} axes, got "
            f"{len(value)}."
        )
    return tuple(number_or_field(name, entry, grid) for entry in value)


def number_or_field(name: str, value: Any, grid: Grid) -> Array:
    """Return the argument called `name` in float64, after checking its shape."""
    array = as_float64(name, value)
    if array.shape not in ((), grid.shape):
        raise ValueError(
            f"`{name}` must be a number or a field of shape {grid.shape}, got shape "
            f"{array.shape}. Fields are indexed [y, x]."
        )
    return array
