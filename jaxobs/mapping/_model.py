"""Which components a map has, and the parameters that say how large they are."""

import functools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxobs._checks import as_array, as_float64
from jaxobs._linalg import Plan, make_plan
from jaxobs.covariance import Diva
from jaxobs.covariance._gridded import PerAxis
from jaxobs.covariance._mesh import make_mesh
from jaxobs.geometry import Grid
from jaxobs.geometry._frame import Frame
from jaxobs.mapping._lattice import broad_modes
from jaxobs.mapping._seasons import Mixing, independent_anomalies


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
        trend_variance: The variance of the background's trend.
        seasonal_share: The share of `variance` that does not last all year.
        site_share: The share of `noise` that all samples at a site have in common.
        tails: The shape of the noise's distribution.
        coastal_length: For a `uniform` model whose parameters vary in space: a tuple of
            the usual lengths. Only the coasts' effect on the variance at those lengths
            is then taken out, and `variance` weights the norm as in the paper.
        inflation: The factor by which doubt about these parameters raises the error
            variance.
        doubt: The standard deviation that this doubt gives to the logarithm of a
            predicted variance.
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
        norm, edge, velocity: As for `covariance.Diva`.
    """

    B: Diva  # Only its mesh and its options matter.
    plan: Plan = eqx.field(repr=False)
    # Each field's unknown at each node of the mesh, and then at the node that is none.
    unknowns: Int[Array, "node field"] = eqx.field(repr=False)
    mixing: Mixing
    knots: Float[Array, " knot"]
    covariates: Float[Array, " covariate *grid"]
    trends: Float[Array, " mode *grid"]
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
        cells = tuple(np.median(grid.frame.widths(k)) for k in range(len(grid.axes)))
        self.B = Diva(grid, length=cells, norm=norm, edge=edge, velocity=velocity)
        self.plan, self.unknowns = _plan_for(grid.frame, edge, len(seasons.shares))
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
    def seasons(self) -> int:
        return self.mixing.loadings.shape[0]

    @property
    def fields(self) -> int:
        return self.mixing.loadings.shape[1]

    def restrict(self, mask: ArrayLike) -> "Model":
        """Return this model with land added wherever `mask` is false."""
        return eqx.tree_at(lambda model: model.B.grid, self, self.grid.restrict(mask))


@functools.lru_cache(maxsize=4)
def _plan_for(frame: Frame, edge: str, fields: int) -> tuple[Plan, Array]:
    """Plan the factorisation for so many unknowns at each node of a grid's mesh."""
    with jax.ensure_compile_time_eval():
        plan = single = make_mesh(frame, edge).plan
        if fields > 1:
            is_node = np.asarray(single.numbers) < single.size
            periodic = tuple(period is not None for period in reversed(frame.periods))
            reach = max(is_node.ndim, 2)
            plan = make_plan(is_node, reach=reach, periodic=periodic, per_node=fields)
        unknowns = np.asarray(plan.numbers).reshape(-1, fields)[
            np.asarray(single.sites)
        ]
        none = np.full((1, fields), plan.size, unknowns.dtype)
        return plan, as_array(np.concatenate([unknowns, none]))
