"""The observations that a mapping model is given, and the places that it predicts."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from numpy.typing import NDArray

from jaxobs._checks import as_array, as_float64, is_traced, on_host, require, unmasked
from jaxobs.geometry import Interpolation, Status
from jaxobs.mapping._neighbours import NEIGHBOURS, nearest_rows


class Places(eqx.Module):
    """Points, with all that the model must know of them.

    They say where the `Data` were observed, or where `Posterior.at` is to predict. A
    model with one season and no other labels needs only their H, which both of those
    accept in place of `Places`.

    Every argument but `H` and `covariates` is one number for all the points, or an
    array of shape `(point,)`. Each is kept as an attribute of the same name.

    Args:
        H: The points, from `Grid.interpolation`.
        season: The number of the map that each point belongs to, from 0. A point with
            a negative one is left out.
        cruise: The number of the offset that each point shares, from 0. With the
            default of -1, a point has an offset that no other shares.
        covariates: The covariates' values, of shape `(point, covariate)`. By default
            they are interpolated from the model's fields.
        noise: A positive factor on the noise variance of each point.
        phase: The time from the middle of the point's season, in quarters of a year.
            It matters only to a model with `rates`.
        duration: The span about that time within which a new observation may fall, in
            the same units.
        time: For a model with a timeline, the time in days.
        component: For a pair, 0 for the first variable and 1 for the second. For a
            vector, 0 for the eastward velocity and 1 for the northward.
        bearing: For a vector, the direction of the speed that is measured, in degrees
            clockwise from north, or from the y axis. By default it is the direction of
            the `component`.

    Examples:
        Label three stations with their seasons. The last is beyond the grid.

        >>> from jaxobs import geometry, mapping
        >>> grid = geometry.Grid.cartesian(range(19))
        >>> H = grid.interpolation([4.0, 9.0, 99.0])
        >>> places = mapping.Places(H, season=[0, 1, 1], cruise=0)
        >>> places.cruise.tolist(), places.is_reached.tolist()
        ([0, 0, 0], [True, True, False])
    """

    H: Interpolation
    season: Int[Array, " point"]
    cruise: Int[Array, " point"]
    covariates: Float[Array, "point covariate"] | None
    noise: Float[Array, " point"]
    phase: Float[Array, " point"]
    duration: Float[Array, " point"]
    time: Float[Array, " point"]
    component: Int[Array, " point"]
    bearing: Float[Array, " point"]

    def __init__(
        self,
        H: Interpolation,
        *,
        season: ArrayLike = 0,
        cruise: ArrayLike = -1,
        covariates: ArrayLike | None = None,
        noise: ArrayLike = 1.0,
        phase: ArrayLike = 0.0,
        duration: ArrayLike = 0.0,
        time: ArrayLike = 0.0,
        component: ArrayLike = 0,
        bearing: ArrayLike | None = None,
    ) -> None:
        if not isinstance(H, Interpolation):
            raise TypeError("`H` must come from `Grid.interpolation`.")
        self.H = H
        self.season = _per_point("season", season, H, np.int32)
        self.cruise = _per_point("cruise", cruise, H, np.int32)
        self.noise = _per_point("noise", noise, H, np.float64)
        self.phase = _per_point("phase", phase, H, np.float64)
        self.duration = _per_point("duration", duration, H, np.float64)
        self.time = _per_point("time", time, H, np.float64)
        self.component = _per_point("component", component, H, np.int32)
        if bearing is None:
            bearing = bearing_of(on_host(self.component))
        self.bearing = _per_point("bearing", bearing, H, np.float64)
        self.covariates = None
        if covariates is not None:
            self.covariates = as_float64("covariates", covariates)
            if self.covariates.shape[:-1] != H.status.shape:
                raise ValueError(
                    f"`covariates` needs shape ({H.status.size}, covariate), got "
                    f"{self.covariates.shape}."
                )
        noises, components = on_host((self.noise, self.component))
        require(
            {
                "`noise` must be positive.": ~(noises <= 0),  # NaN means missing.
                "`component` must be 0 or 1.": (components == 0) | (components == 1),
            }
        )

    @property
    def is_reached(self) -> Bool[Array, " point"]:
        """Whether each point is at sea, and has all that the model must know."""
        # The sum is finite only if all its terms are.
        total = self.noise + self.phase + self.time + self.bearing
        is_known = (self.season >= 0) & jnp.isfinite(total)
        if self.covariates is not None:
            is_known &= jnp.isfinite(self.covariates).all(axis=1)
        return is_known & (self.H.status == Status.USED)


class Learnt(NamedTuple):
    """The columns of the `Data` that a fit changes.

    Attributes:
        weights: The factor on each row's precision, which is small for an outlier.
        values: The observations. A row that is known only to be beyond a limit gets
            the value that informs the map as that fact does.
        limit_noise: The variance that is added to the noise of such a row.
        offset_weights: The factor on the prior precision of the row's offset, which is
            small for a cruise that is far off. All its rows hold the same one.
    """

    weights: Any
    values: Any
    limit_noise: Any
    offset_weights: Any


class Data(eqx.Module):
    """Observed values at some places.

    Each entry is called a row. A row is one sample, or else a visit: the mean of
    several samples that one cruise took at one site. `find_visits` makes such rows,
    with their `site`, `count` and `scatter`.

    Every argument after `values` is one number for all the rows, or an array of shape
    `(obs,)`. Each is kept as an attribute of the same name.

    Args:
        places: The `Places` of the rows, or just their H.
        values: The observations, of shape `(obs,)`. NaN means missing.
        weights: A positive factor on the precision of each row. A fit gives outliers
            small ones.
        site: A number from 0 to below the count of rows. Rows with the same one share a
            part of their noise, and must have the same place: its position, season,
            time, component and bearing. By default each row is a site of its own.
        count: How many samples each row is the mean of.
        scatter: The variance of those samples about their mean.
        limit: For a row that was below a detection limit, that limit, and otherwise
            NaN. The row's value is then only a first guess, which a fit replaces.
        is_above: Marks the rows that were above their `limit` instead.
        extra_noise: A known variance that is added to each row's noise.

    Examples:
        A row with no value keeps its place, but is not used.

        >>> import numpy as np
        >>> from jaxobs import geometry, mapping
        >>> grid = geometry.Grid.cartesian(range(19))
        >>> H = grid.interpolation([4.0, 9.0, 14.0])
        >>> data = mapping.Data(H, [38.0, np.nan, 39.0])
        >>> data.is_used.tolist()
        [True, False, True]
    """

    places: Places
    values: Float[Array, " obs"]
    weights: Float[Array, " obs"]
    site: Int[Array, " obs"]
    count: Float[Array, " obs"]
    scatter: Float[Array, " obs"]
    limit: Float[Array, " obs"]
    is_above: Bool[Array, " obs"]
    limit_noise: Float[Array, " obs"]  # See `Learnt`.
    extra_noise: Float[Array, " obs"]
    offset_weights: Float[Array, " obs"]  # See `Learnt`.
    neighbours: Int[Array, "obs neighbour"]  # The nearest rows, or -1 for none.

    def __init__(
        self,
        places: Places | Interpolation,
        values: Float[ArrayLike, " obs"],
        *,
        weights: ArrayLike = 1.0,
        site: ArrayLike | None = None,
        count: ArrayLike = 1.0,
        scatter: ArrayLike = 0.0,
        limit: ArrayLike = np.nan,
        is_above: ArrayLike = False,
        extra_noise: ArrayLike = 0.0,
    ) -> None:
        self.places = places if isinstance(places, Places) else Places(places)
        H = self.places.H
        self.values = _per_point("values", as_float64("values", values), H, np.float64)
        site = np.arange(H.status.size) if site is None else site
        self.site = _per_point("site", site, H, np.int32)
        self.weights = _per_point("weights", weights, H, np.float64)
        self.count = _per_point("count", count, H, np.float64)
        self.scatter = _per_point("scatter", scatter, H, np.float64)
        self.limit = _per_point("limit", limit, H, np.float64)
        self.is_above = _per_point("is_above", is_above, H, np.bool_)
        self.limit_noise = _per_point("limit_noise", 0.0, H, np.float64)
        self.extra_noise = _per_point("extra_noise", extra_noise, H, np.float64)
        self.offset_weights = _per_point("offset_weights", 1.0, H, np.float64)
        self.neighbours = as_array(_find_neighbours(self.places, self.values))

        sites, row_weights, counts = on_host((self.site, self.weights, self.count))
        is_site_in_range = (sites >= 0) & (sites < sites.size)
        is_positive = (row_weights > 0) & (counts > 0)
        require(
            {
                "`site` must lie from 0 to below the count of rows.": is_site_in_range,
                "`weights` and `count` must be positive.": is_positive,
            }
        )

    @property
    def is_used(self) -> Bool[Array, " obs"]:
        """Whether each row has a value, at a place that the model reaches."""
        return self.places.is_reached & jnp.isfinite(self.values)

    @property
    def learnt(self) -> Learnt:
        """The columns that a fit changes."""
        return Learnt(self.weights, self.values, self.limit_noise, self.offset_weights)

    def with_learnt(self, learnt: Learnt) -> "Data":
        """Return a copy with other values in the columns that a fit changes."""
        return self.replace(**jax.tree.map(as_array, learnt)._asdict())

    def replace(self, **columns: Any) -> "Data":
        """Return a copy with other `values`, `weights` or the like.

        Nothing is checked or converted, so this is cheap under `jit`, `vmap` or `grad`.

        Args:
            **columns: The new columns by name, each an array of shape `(obs,)`.

        Returns:
            Data at the same places.
        """

        def old_columns(data: Data) -> list:
            return [getattr(data, name) for name in columns]

        return eqx.tree_at(old_columns, self, list(columns.values()))


def bearing_of(component: Any) -> Any:
    """Return 90 degrees for a current's eastward component, 0 for the northward."""
    return 90.0 - 90 * component


def values_or_zero(data: Data) -> Float[Array, " obs"]:
    """Return the observed values, with 0 in the rows that are not used."""
    return jnp.where(data.is_used, data.values, 0)


def _find_neighbours(places: Places, values: Array) -> NDArray:
    """Return each row's nearest rows. Traced places have none, as this needs NumPy."""
    H, season = places.H, places.season
    if is_traced(H, season):
        return np.full((season.size, NEIGHBOURS), -1, np.int32)
    is_used = np.asarray(H.status) == Status.USED
    if not is_traced(values):
        is_used &= np.isfinite(np.asarray(values))
    return nearest_rows(np.asarray(H.in_nodes), np.asarray(season), is_used)


def _per_point(name: str, value: Any, H: Interpolation, dtype: type) -> Array:
    """Broadcast the argument called `name` to one entry for each point."""
    shape = H.status.shape
    if np.shape(value) not in ((), shape):
        raise ValueError(
            f"`{name}` must be a number or have shape {shape}, got {np.shape(value)}."
        )
    if np.ma.is_masked(value) and np.issubdtype(dtype, np.integer):
        value = np.ma.filled(value, -1)  # This means no season, or no cruise.
    xp = jnp if is_traced(value) else np  # On the host, nothing is compiled.
    return as_array(xp.broadcast_to(xp.asarray(unmasked(value), dtype), shape).copy())
