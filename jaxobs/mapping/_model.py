"""The model of a map, which says what components it has."""

import functools
from collections.abc import Sequence
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.typing import NDArray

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


class Model(eqx.Module):
    """The components of a map.

    An observation y, at a place in season s and on cruise c, is modelled as

        y = m + mₛ + rₛ t + Σⱼ βⱼ zⱼ + Σₖ aₖ Tₖ + fₛ + oᶜ + e

    The first five terms are the background. There m is the mean, mₛ is the season's
    departure from it, rₛ is the season's rate of change, and t is the time from the
    season's middle. The zⱼ are the covariates, with slopes βⱼ, and the Tₖ are the modes
    of the trend, with amplitudes aₖ. Then fₛ is the season's smooth field, which has
    the covariance of Beckers et al. (2014), oᶜ is the cruise's offset, and e is noise.
    The mean and the slopes have flat priors. `Parameters` gives the sizes of the rest.

    Build a model outside `jit`, because that plans a sparse factorisation on the host.
    It can then be passed to a jitted function as an argument.

    Args:
        grid: The grid of the map.
        seasons: How many maps there are. A season is any set of observations that has
            a map of its own. The work grows as the cube of their number.
        cruises: How many offsets there are. By default there are none.
        mean: Whether the background has a constant, which is estimated from the data.
        season_means: Whether each season departs from that constant by one of its own.
        rates: Whether each season also changes at a rate of its own, which the data's
            `phase` shows. Its map is then that of its middle.
        knots: On a grid with depths, the depths between which those constants are
            linear in depth. By default they are all the levels.
        trend: How many smooth modes make up the background's broad shape, such as 11.
            They span the grid and take no notice of coasts. By default there are none,
            and a volume never has any.
        covariates: Fields of shape `(covariate, *grid)` in which the background is
            linear. By default there are none.
        uniform: Whether the parameter `variance` holds up to the coast. If not, it is
            the variance in open water, which grows in bays as in the paper.
        quantity: "scalar" maps one variable, "pair" maps two variables together, and
            "vector" maps currents. With the last two, each season has two maps: the
            first and the second variable, or the eastward and the northward velocity.
            Currents have no background.
        timeline: Makes a scalar field change in time, in place of by season.
        norm: The smoothness norm, as for `covariance.Diva`. By default it is "hessian",
            or in a volume "laplacian".
        edge: "open" lets the sea go on past the grid's box, and "closed" makes the box
            a coast.
        velocity: The advection constraint, as for `covariance.Diva`. By default there
            is none.

    Attributes:
        grid: The grid of the map.
        seasons: How many seasons there are.
        cruises: How many offsets there are.

    Raises:
        ValueError: If the components do not suit each other or the grid.

    Examples:
        Model a winter and a summer along a coastal section, seen by five cruises.

        >>> from jaxobs import geometry, mapping
        >>> grid = geometry.Grid.cartesian(range(19))
        >>> model = mapping.Model(grid, seasons=2, cruises=5)
        >>> model.seasons, model.cruises, model.grid.shape
        (2, 5, (19,))
    """

    B: Diva  # Only its mesh and its options matter, and not its length or variance.
    plan: Plan = eqx.field(repr=False)  # For factorising all the fields together.
    # The fields are independent copies of one field, whose prior is on `norm_plan`.
    # For each unknown of that plan, this has each copy's unknown in `plan`. A last row
    # stands for an absent node.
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
        if isinstance(seasons, Mixing):
            mixing = seasons
        elif seasons < 1 or cruises < 0:
            raise ValueError("`seasons` must be 1 or more, and `cruises` 0 or more.")
        else:
            mixing = independent_anomalies(seasons)
        check_choice("quantity", quantity, get_args(Quantity))
        _check_components(grid, quantity, timeline, len(mixing.shares))
        self.quantity = quantity
        self.timeline = timeline
        self.seasons = len(mixing.loadings)
        self.cruises = int(cruises)

        any_length = tuple(cell_widths(grid.frame))
        self.B = Diva(grid, length=any_length, norm=norm, edge=edge, velocity=velocity)
        if quantity == "vector":
            frame = without_land(grid.frame)
            self.plan, unknowns = _plan_factorisation(frame, "open", 2, derivatives=3)
            self.currents = Currents(frame, unknowns, grid.frame.footprint)
            # The stream function and the potential together count as one field.
            self.unknowns = as_array(np.arange(self.plan.size + 1)[:, None], np.int32)
            # A background would flow through the coast.
            mean = season_means = uniform = False
            trend = 0
            covariates = None
        else:
            fields_per_variable = timeline.fields if timeline else len(mixing.shares)
            self.plan, self.unknowns = _plan_factorisation(
                grid.frame, edge, fields_per_variable * self.variables
            )
            self.currents = None
        self.mixing = Mixing(*(as_array(part, np.float64) for part in mixing))
        self.uniform = bool(uniform)

        is_volume = len(grid.shape) == 3
        if knots is None:
            knots = grid.axes[2] if is_volume else np.zeros(1)
        self.knots = as_array(np.sort(knots), np.float64)
        self.mean = bool(mean)
        self.season_means = season_means and self.seasons > 1
        self.rates = rates and self.season_means
        self.covariates = _checked_covariates(covariates, grid)
        if trend and not is_volume:
            self.trends = as_array(broad_modes(grid.frame, trend))
        else:
            self.trends = as_array(np.zeros((0, *grid.shape)))

    @property
    def grid(self) -> Grid:
        return self.B.grid

    @property
    def fields(self) -> int:
        """The number of independent fields that the maps are mixed from."""
        return self.unknowns.shape[1]

    @property
    def norm_plan(self) -> Plan:
        """The plan for factorising the prior of one field."""
        return self.plan if self.currents else self.B.mesh.plan

    @property
    def variables(self) -> int:
        """The number of variables that have a background and parameters."""
        return 2 if self.quantity == "pair" else 1

    @property
    def components(self) -> int:
        """The number of maps that each season has."""
        return 1 if self.quantity == "scalar" else 2

    def restrict(self, mask: ArrayLike) -> "Model":
        """Return this model with more land, as at a deeper level.

        The result keeps this model's plan, so the two share their compiled programs.

        Args:
            mask: Booleans of the grid's shape, which are false where land is added.

        Returns:
            A model with the same components, on the smaller sea.
        """
        model = eqx.tree_at(lambda model: model.B.grid, self, self.grid.restrict(mask))
        if self.currents is None or is_traced(model.grid):
            return model
        sizes = land_sizes(self.currents.frame, np.asarray(model.grid.mask))
        return eqx.tree_at(lambda model: model.currents.land_sizes, model, sizes)


def cell_widths(frame: Frame) -> NDArray:
    """Return the median width of a grid's cells along each axis."""
    return np.array([np.median(frame.widths(axis)) for axis in range(len(frame.axes))])


def at_nodes(model: Model, value: Any) -> Float[Array, "*grid"]:
    """Broadcast a number or an array to every node, with a harmless 1 on land."""
    mask = model.grid.mask
    return jnp.where(mask, jnp.broadcast_to(jnp.asarray(value, float), mask.shape), 1)


def at_points(model: Model, value: Any, H: Interpolation) -> Float[Array, " point"]:
    """Return a number or a field at each point. A field is 0 where H does not reach."""
    if not jnp.ndim(value):
        return jnp.full(H.status.shape, value, float)
    return H.rows.apply(at_nodes(model, value).ravel())


def scaled_interpolation(model: Model, scale: Array, H: Interpolation) -> Rows:
    """Return the rows of H diag(`scale`), numbered by the nodes of the model's mesh."""
    return model.B.mesh.renumber(H.rows.scaled(H.rows.gather(scale.ravel())))


def _check_components(
    grid: Grid, quantity: Quantity, timeline: Timeline | None, fields: int
) -> None:
    if timeline and (quantity != "scalar" or len(grid.shape) == 3):
        raise ValueError("A `timeline` is for a scalar, on a line or a plane.")
    if quantity == "vector" and (len(grid.shape) != 2 or fields > 1):
        raise ValueError("Currents need a grid of two axes, and one season at a time.")


def _checked_covariates(
    covariates: ArrayLike | None, grid: Grid
) -> Float[Array, " covariate *grid"]:
    """Return the covariates as one array, which is empty if there are none."""
    if covariates is None:
        covariates = np.zeros((0, *grid.shape))
    fields = as_float64("covariates", covariates)
    if fields.shape[1:] != grid.shape:
        raise ValueError(
            f"`covariates` needs a first axis and then the shape {grid.shape}, got "
            f"{fields.shape}."
        )
    return fields


@functools.lru_cache(maxsize=4)
def _plan_factorisation(
    frame: Frame, edge: str, fields: int, derivatives: int = 2
) -> tuple[Plan, Array]:
    """Return the `plan` and the `unknowns` of a model with so many fields."""
    with jax.ensure_compile_time_eval():
        plan = one_field = make_mesh(frame, edge, derivatives).plan
        if fields > 1:
            is_node = np.asarray(one_field.numbers) < one_field.size
            periodic = tuple(period is not None for period in reversed(frame.periods))
            reach = max(is_node.ndim, derivatives)
            plan = make_plan(is_node, reach=reach, periodic=periodic, per_node=fields)
        by_position = np.asarray(plan.numbers).reshape(-1, fields)
        unknowns = by_position[np.asarray(one_field.sites)]
        absent = np.full((1, fields), plan.size, unknowns.dtype)
        return plan, as_array(np.concatenate([unknowns, absent]))
