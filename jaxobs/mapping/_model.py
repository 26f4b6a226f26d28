"""Which components a map has, and the parameters that say how large they are."""

import functools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxobs._checks import as_array, as_float64, is_traced
from jaxobs._choices import check_choice
from jaxobs._linalg import Plan, Rows, make_plan
from jaxobs.covariance import Diva
from jaxobs.covariance._gridded import PerAxis
from jaxobs.covariance._mesh import make_mesh
from jaxobs.geometry import Grid, Interpolation
from jaxobs.geometry._frame import Frame
from jaxobs.mapping._currents import Currents, land_sizes, without_land
from jaxobs.mapping._lattice import broad_modes
from jaxobs.mapping._seasons import Mixing, independent_anomalies
from jaxobs.mapping._timeline import Timeline

Quantity = Literal["scalar", "pair", "vector"]


class Tails(NamedTuple):
    """The shape of the noise's distribution.

    Attributes:
        freedom: The degrees of freedom of Student's t. If infinite, it is Gaussian.
        gross_share: The share of the observations that are wrong by any amount.
    """

    freedom: Any
    gross_share: Any = 0.0


GAUSSIAN = Tails(np.inf)


class Parameters(NamedTuple):
    """The sizes of a model's components. Variances are in the data's units squared.

    The first four and `inflation` are each a number, or an array that broadcasts to
    the grid's shape.

    Attributes:
        length: The correlation length, or a tuple of one for each axis.
        variance: The variance of a season's field about its background.
        noise: The noise variance of one observation. With heavy tails it is the square
            of Student's scale, which leaves the tails out.
        offset_variance: The variance of the offset that a cruise shares.
        mean_variance: The variance of the seasons' means about their common mean, and
            of their rates. It is a number, or one for each of the model's `knots`.
            For a timeline with a span, it is that of the background's slow waves.
        trend_variance: The variance of the background's trend.
        seasonal_share: The share of `variance` that differs from map to map.
        site_share: The share of `noise` that all samples at a site have in common.
        tails: The shape of the noise's distribution.
        coastal_length: For a `uniform` model whose parameters vary in space: a tuple of
            the usual lengths. Only the coasts' effect on the variance at those lengths
            is then taken out, and `variance` weights the norm as in the paper.
        inflation: The factor by which doubt about these parameters raises the error
            variance.
        doubt: The standard deviation that this doubt gives to the logarithm of a
            predicted variance.
        time_length: For a timeline: the days over which the correlation of the
            changing share falls by e.
        cycle_variance: That of the background's line in time, and of its annual cycle.
        divergent_share: For a vector: the share of `variance` that the potential gives.
        correlation: For a pair: that between the two variables' fields.
        variance_ratio, noise_ratio, offset_ratio: The second variable's variances over
            the first's.
    """

    length: Any
    variance: Any
    noise: Any
    offset_variance: Any = 0.0
    mean_variance: Any = 0.0
    trend_variance: Any = 0.0
    seasonal_share: Any = 0.5
    site_share: Any = 0.5
    tails: Tails = GAUSSIAN
    coastal_length: Any = None
    inflation: Any = 1.0
    doubt: Any = 0.0
    time_length: Any = 1.0
    cycle_variance: Any = 0.0
    divergent_share: Any = 0.2
    correlation: Any = 0.0
    variance_ratio: Any = 1.0
    noise_ratio: Any = 1.0
    offset_ratio: Any = 1.0


class Model(eqx.Module):
    """The components of a map. Build it outside `jit`.

    Args:
        grid: The grid of the map.
        seasons: How many maps there are. A season is any set of observations that has
            a map of its own. The work grows as the cube of their number.
        cruises: How many offsets there are.
        mean: Whether the background has a constant, which is estimated from the data.
        season_means: Whether each season departs from it by a constant of its own.
        rates: Whether each season also changes at a rate of its own, which the data's
            `phase` shows. Its map is then that of its middle.
        knots: On a grid with depths, those between which the constants are linear in
            depth. By default they are all the levels.
        trend: How many smooth modes make up the background's broad shape, such as 11.
            They span the grid and take no notice of coasts. A volume has none.
        covariates: Fields on (covariate, *grid) that the background is linear in.
        uniform: Whether `variance` holds up to the coast. If not, it is open water's,
            and the variance grows in bays as in the paper.
        quantity: "pair" maps two variables together, and "vector" maps currents. Each
            season then has two maps: the first and the second variable, or the
            eastward and the northward velocity. Currents have no background.
        timeline: Makes a scalar field change in time, in place of by season.
        norm, edge, velocity: As for `covariance.Diva`.
    """

    B: Diva  # Only its mesh and its options matter.
    plan: Plan = eqx.field(repr=False)
    # The fields are copies of one, whose prior is on `norm_plan`. This has the unknown
    # of `plan` for each of that plan's in each copy, and last for the one that is none.
    unknowns: Int[Array, "unknown field"] = eqx.field(repr=False)
    currents: Currents | None = eqx.field(repr=False)
    timeline: Timeline | None
    mixing: Mixing
    knots: Float[Array, " knot"]
    covariates: Float[Array, " covariate *grid"]
    trends: Float[Array, " mode *grid"]
    seasons: int = eqx.field(static=True)
    quantity: Quantity = eqx.field(static=True)
    cruises: int = eqx.field(static=True)
    mean: bool = eqx.field(static=True)
    season_means: bool = eqx.field(static=True)
    rates: bool = eqx.field(static=True)
    uniform: bool = eqx.field(static=True)

    def __init__(
        self,
        grid: Grid,
        *,
        seasons: int | Mixing = 1,
        cruises: int = 0,
        mean: bool = True,
        season_means: bool = True,
        rates: bool = False,
        knots: Sequence[float] | ArrayLike | None = None,
        trend: int = 0,
        covariates: ArrayLike | None = None,
        uniform: bool = True,
        quantity: Quantity = "scalar",
        timeline: Timeline | None = None,
        norm: Literal["hessian", "laplacian"] | None = None,
        edge: Literal["open", "closed"] = "open",
        velocity: PerAxis | None = None,
    ) -> None:
        if not isinstance(seasons, Mixing):
            if seasons < 1 or cruises < 0:
                raise ValueError(
                    "`seasons` must be 1 or more, and `cruises` 0 or more."
                )
            seasons = independent_anomalies(seasons)
        check_choice("quantity", quantity, get_args(Quantity))
        self.quantity, self.timeline, self.currents = quantity, timeline, None
        self.seasons = len(seasons.loadings)
        _check_components(grid, quantity, timeline, len(seasons.shares))
        cells = tuple(np.median(grid.frame.widths(k)) for k in range(len(grid.axes)))
        self.B = Diva(grid, length=cells, norm=norm, edge=edge, velocity=velocity)
        if quantity == "vector":
            frame = without_land(grid.frame)
            self.plan, unknowns = _plan_for(frame, "open", 2, derivatives=3)
            self.currents = Currents(frame, unknowns, grid.frame.footprint)
            self.unknowns = as_array(np.arange(self.plan.size + 1)[:, None], np.int32)
            mean, season_means, trend, covariates, uniform = (
                False,
                False,
                0,
                None,
                False,
            )
        else:
            fields = timeline.fields if timeline else len(seasons.shares)
            self.plan, self.unknowns = _plan_for(
                grid.frame, edge, fields * self.variables
            )
        self.mixing = Mixing(*(as_array(part, np.float64) for part in seasons))
        depths = grid.axes[2] if len(grid.axes) == 3 else np.zeros(1)
        self.knots = as_array(np.sort(depths if knots is None else knots), np.float64)
        covariates = np.zeros((0, *grid.shape)) if covariates is None else covariates
        self.covariates = as_float64("covariates", covariates)
        if self.covariates.shape[1:] != grid.shape:
            raise ValueError(
                f"`covariates` needs a first axis and then the shape {grid.shape}, got "
                f"{self.covariates.shape}."
            )
        has_trend = trend and len(grid.shape) < 3
        self.trends = as_array(
            broad_modes(grid.frame, trend) if has_trend else np.zeros((0, *grid.shape))
        )
        self.cruises, self.mean, self.uniform = int(cruises), bool(mean), bool(uniform)
        self.season_means = season_means and self.seasons > 1
        self.rates = rates and self.season_means

    @property
    def grid(self) -> Grid:
        return self.B.grid

    @property
    def fields(self) -> int:
        return self.unknowns.shape[1]

    @property
    def norm_plan(self) -> Plan:
        """The plan of one field's prior, or for currents, of both fields'."""
        return self.plan if self.currents else self.B.mesh.plan

    @property
    def variables(self) -> int:
        """How many variables have a background and parameters of their own."""
        return 1 + (self.quantity == "pair")

    @property
    def components(self) -> int:
        """How many maps each season has."""
        return 1 + (self.quantity != "scalar")

    def restrict(self, mask: ArrayLike) -> "Model":
        """Return this model with land added wherever `mask` is false."""
        model = eqx.tree_at(lambda model: model.B.grid, self, self.grid.restrict(mask))
        if self.currents is None or is_traced(model.grid):
            return model
        sizes = land_sizes(self.currents.frame, np.asarray(model.grid.mask))
        return eqx.tree_at(lambda model: model.currents.land_sizes, model, sizes)


def at_sea(model: Model, value: Any) -> Float[Array, "*grid"]:
    """Return a number or an array at every node, with 1 on land."""
    mask = model.grid.mask
    return jnp.where(mask, jnp.broadcast_to(jnp.asarray(value, float), mask.shape), 1)


def at_places(model: Model, value: Any, H: Interpolation) -> Float[Array, " point"]:
    """Return a number or an array at each point, and 0 where H does not reach."""
    if not jnp.ndim(value):
        return jnp.full(H.status.shape, value, float)
    return H.rows.apply(at_sea(model, value).ravel())


def scaled_rows(model: Model, scale: Array, H: Interpolation) -> Rows:
    """Return H over the mesh's nodes, for a field that is first times a `scale`."""
    return model.B.mesh.renumber(H.rows.scaled(H.rows.gather(scale.ravel())))


def _check_components(
    grid: Grid, quantity: Quantity, timeline: Timeline | None, fields: int
) -> None:
    if timeline and (quantity != "scalar" or len(grid.shape) == 3):
        raise ValueError("A `timeline` is for a scalar, on a line or a plane.")
    if quantity == "vector" and (len(grid.shape) != 2 or fields > 1):
        raise ValueError("Currents need a grid of two axes, and one season at a time.")


@functools.lru_cache(maxsize=4)
def _plan_for(
    frame: Frame, edge: str, fields: int, derivatives: int = 2
) -> tuple[Plan, Array]:
    """Plan the factorisation for so many unknowns at each node of a grid's mesh."""
    with jax.ensure_compile_time_eval():
        plan = single = make_mesh(frame, edge, derivatives).plan
        if fields > 1:
            is_node = np.asarray(single.numbers) < single.size
            periodic = tuple(period is not None for period in reversed(frame.periods))
            reach = max(is_node.ndim, derivatives)
            plan = make_plan(is_node, reach=reach, periodic=periodic, per_node=fields)
        unknowns = np.asarray(plan.numbers).reshape(-1, fields)[
            np.asarray(single.sites)
        ]
        none = np.full((1, fields), plan.size, unknowns.dtype)
        return plan, as_array(np.concatenate([unknowns, none]))
