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

# Rounding errors grow as (length / cell)^4, to a few parts in 10^4 at the upper limit.
# Below the lower one, the variance on the grid is all but zero.
MIN_CELLS, MAX_CELLS = 0.05, 500.0


class Diva(Gridded):
    """The covariance whose inverse is Diva's norm (Beckers et al. 2014, eq. 2).

    In open water the correlation is (r/L) K1(r/L), which is 0.60 at one `length` L.
    It goes round land, and never through it. Near coasts the variance grows.

    Args:
        grid: Of one to three dimensions. In one or three, the correlation is the
            second-order autoregressive one that is also 0.60 at L.
        length: In the grid's units (km on a sphere). A number or a field, or one of
            either for each axis as (x, y). Values on land are ignored.
        variance: The variance in open water: a number or a field.
        norm: "hessian" is the paper's, and the default. "laplacian" is DIVAnd's, with
            no slope across the coast, and the only one in three dimensions.
        edge: "open" lets the sea go on past the box. "closed" makes the box a coast.
            The top and the bottom are always closed.
        velocity: The advection constraint, as (u, v), each a number or a field. It
            is a length: the current times the time over which it carries the field.
            It stretches correlations along the flow, and lowers the variance.
        uniform: Rescale so that `variance` holds at every node, up to the coast.

    `shortened` divides the length by the kernel's `shortening_factor`.

    >>> grid = Grid.cartesian(jnp.arange(100.0))
    >>> round(Diva(grid, length=10.0, variance=2.0).diagonal()[50].item(), 1)
    2.0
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
        return (
            sum(rows.nodes.shape[0] for rows in eqx.filter_eval_shape(_terms, self)),
        )

    def sqrt(self, control: Float[ArrayLike, " control"]) -> Float[Array, "*grid"]:
        return self.factorised().sqrt(control)

    @jit
    def diagonal(self) -> Float[Array, "*grid"]:
        if self.uniform:
            return jnp.where(self.grid.mask & self.is_valid(), self.variance, jnp.nan)
        return self.factorised().diagonal()

    def log_det(self) -> Float[Array, ""]:
        return self.factorised().log_det()

    def shortened(self) -> "Diva":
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
        return jnp.stack(list(_inspect(self).usable.values())).all()

    def _checks(self) -> Checks:
        return {}  # `_raise_on_bad_values` can say more.

    def _for_products(self) -> Factorised:
        return self.factorised()

    def _open_water_variance(self) -> Array:
        return self.variance

    def _open_water_correlation(self) -> Correlation:
        return correlation("diva") if len(self.shape) == 2 else in_odd_dimensions


def in_odd_dimensions(r: ArrayLike) -> Array:
    return correlation("soar")(LINE_SCALE * jnp.asarray(r))


def with_parameters(B: Diva, length: PerAxis, variance: ArrayLike) -> Diva:
    """`B` with another length and variance, and the same mesh."""
    parameters = per_axis("length", length, B.grid), as_float64("variance", variance)
    return eqx.tree_at(lambda B: (B.length, B.variance), B, parameters)


def precision_terms(B: Diva) -> tuple[Rows, ...]:
    """Rows D such that B^-1 is the sum of D'D. They are NaN unless `B` is valid."""
    terms = _terms(B)
    if B.uniform:
        terms = _rescaled(B, terms, cholesky(B.mesh.plan, terms).inverse_diagonal())
    return terms


def cells_per_length(B: Diva) -> Float[Array, " axis"]:
    """Return the length in cells along each axis, averaged to favour the largest."""
    return _inspect(B).cells_per_length


class _Inspection(NamedTuple):
    """What one compiled program tells of B's values."""

    usable: dict[str, Array]  # Whether each is, by its name.
    cells_per_length: Float[Array, " axis"]


@jit
def _inspect(B: Diva) -> _Inspection:
    B, mesh = lax.stop_gradient(B), B.mesh
    area = jnp.where(mesh.spread(B.grid.mask) & ~mesh.in_halo, mesh.widths.prod(0), 0)
    cells = jnp.stack([_at_sea(B, length) for length in B.length]) / mesh.widths
    mean = (area[None] * cells**4).sum(axis=1) / area.sum()
    cells = jnp.where(area.sum() > 0, mean, 1) ** 0.25

    def holds(test: Callable[[Array], Array], parameters: Iterable[Array]) -> Array:
        at_sea = (_at_sea(B, value) if value.ndim else value for value in parameters)
        return jnp.array([test(value).all() for value in at_sea], bool).all()

    checks = {
        "length": holds(is_positive, B.length),
        "units": ((cells >= MIN_CELLS) & (cells <= MAX_CELLS)).all(),
        "variance": holds(is_positive, [B.variance]),
        "velocity": holds(jnp.isfinite, B.velocity or ()),
    }
    return _Inspection(checks, cells)


def _raise_on_bad_values(B: Diva) -> None:
    if is_traced(B) or is_traced(passed := _inspect(B).usable):
        return
    for name in ("length", "variance"):
        if not passed[name]:
            raise ValueError(f"`{name}` must be positive and finite at every sea node.")
    if not passed["velocity"]:
        raise ValueError("`velocity` must be finite at every sea node.")
    if not passed["units"]:
        cells = " by ".join(f"{count:.3g}" for count in cells_per_length(B).tolist())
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
def _terms(B: Diva) -> tuple[Rows, ...]:
    variance = jnp.array(1.0) if B.uniform else B.variance
    variance = _at_sea(B, variance) * jnp.where(B.is_valid(), 1, jnp.nan)
    lengths = [_at_sea(B, length) for length in B.length]
    norm = Norm(B.mesh, B.mesh.spread(B.grid.mask), lengths, variance)
    frame = B.grid.frame
    if B.norm == "hessian":
        terms = norm.hessian(bent_axes=2 if frame.curved else int(frame.spherical))
    else:
        terms = norm.laplacian()
    if B.velocity is not None:
        along = [frame.direction(i) * _at_sea(B, u) for i, u in enumerate(B.velocity)]
        terms.append(norm.advection(along))
    return tuple(terms)


@jit
def _rescaled(B: Diva, terms: tuple[Rows, ...], variances: Array) -> tuple[Rows, ...]:
    scale = jnp.sqrt(variances / _at_sea(B, B.variance))
    return tuple(rows.scaled(rows.gather(scale)) for rows in terms)


def lengths_on(grid: Grid, length: Any) -> tuple[Array, ...]:
    single = not isinstance(length, tuple | list) and jnp.shape(length) in (
        (),
        grid.shape,
    )
    if single and grid.frame.spherical and len(grid.shape) == 3:
        raise ValueError(
            "`length` needs (x, y, z) here: km across, and the depths' unit down."
        )
    return per_axis("length", length, grid)


def per_axis(
    name: str, value: Any, grid: Grid, *, shared: bool = True
) -> tuple[Array, ...]:
    """One number or field for each axis; if `shared`, a single one serves them all."""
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
    array = as_float64(name, value)
    if array.shape not in ((), grid.shape):
        raise ValueError(
            f"`{name}` must be a number or a field of shape {grid.shape}, got shape "
            f"{array.shape}. Fields are indexed [y, x]."
        )
    return array
