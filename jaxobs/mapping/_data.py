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

    Args:
        H: The points, from `Grid.interpolation`.
        season: The number of the map that each belongs to, from 0.
        cruise: The number of the offset that each shares, from 0. With -1, a point has
            an offset that no other shares.
        covariates: The covariates' values, on (point, covariate). By default they are
            interpolated from the model's fields.
        noise: A factor on the noise variance of each.
        phase: The time from the middle of its season, in quarters of a year.
        duration: The span about that time within which a new observation may fall, in
            the same units.
        time: For a model with a timeline, the time in days.
        component: For a pair, 0 or 1 for the variable. For a vector, 0 for the eastward
            velocity and 1 for the northward.
        bearing: For a vector, in place of `component`: the direction of the speed that
            is measured, in degrees clockwise from north, or from the y axis.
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
        self.season = _for_each("season", season, H, np.int32)
        self.cruise = _for_each("cruise", cruise, H, np.int32)
        self.noise = _for_each("noise", noise, H, np.float64)
        self.phase = _for_each("phase", phase, H, np.float64)
        self.duration = _for_each("duration", duration, H, np.float64)
        self.time = _for_each("time", time, H, np.float64)
        self.component = _for_each("component", component, H, np.int32)
        bearing = 90 - 90 * on_host(self.component) if bearing is None else bearing
        self.bearing = _for_each("bearing", bearing, H, np.float64)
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
                "`noise` must be positive.": ~(noises <= 0),
                "`component` must be 0 or 1.": (components == 0) | (components == 1),
            }
        )

    @property
    def is_reached(self) -> Bool[Array, " point"]:
        """Whether each is at sea, and has all that the model must know."""
        numbers = self.noise + self.phase + self.time + self.bearing
        is_known = (self.season >= 0) & jnp.isfinite(numbers)
        if self.covariates is not None:
            is_known &= jnp.isfinite(self.covariates).all(axis=1)
        return is_known & (self.H.status == Status.USED)


class Learnt(NamedTuple):
    """The columns of the `Data` that a fit changes.

    A row beyond a limit stands for that fact by a value and an added noise.
    An offset's weight is a factor on its prior precision, which all its rows hold.
    """

    weights: Any
    values: Any
    limit_noise: Any
    offset_weights: Any


class Data(eqx.Module):
    """Observed values at some places.

    A row may be a visit: the mean of several samples that one cruise took at one site.
    `find_visits` makes such rows, with their `site`, `count` and `scatter`.

    Args:
        places: `Places`, or just their H.
        values: The observations. NaN means missing.
        weights: A factor on the precision of each. A fit gives outliers small ones.
        site: A number below the count of rows. Rows with the same one share a part of
            their noise, and must have the same place: its position, season, time,
            component and bearing.
        count: How many samples each row is the mean of.
        scatter: The variance of those samples about their mean.
        limit: For a row that was below a detection limit, that limit, and else NaN.
            The row's value is then only a first guess, which a fit replaces.
        is_above: Marks the rows that were above their `limit` instead.
        extra_noise: A known variance that is added to each row's noise.
    """

    places: Places
    values: Float[Array, " obs"]
    weights: Float[Array, " obs"]
    site: Int[Array, " obs"]
    count: Float[Array, " obs"]
    scatter: Float[Array, " obs"]
    limit: Float[Array, " obs"]
    is_above: Bool[Array, " obs"]
    limit_noise: Float[Array, " obs"]
    extra_noise: Float[Array, " obs"]
    offset_weights: Float[Array, " obs"]
    neighbours: Int[Array, "obs neighbour"]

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
        self.values = _for_each("values", as_float64("values", values), H, np.float64)
        site = np.arange(H.status.size) if site is None else site
        self.site = _for_each("site", site, H, np.int32)
        self.weights = _for_each("weights", weights, H, np.float64)
        self.count = _for_each("count", count, H, np.float64)
        self.scatter = _for_each("scatter", scatter, H, np.float64)
        self.limit = _for_each("limit", limit, H, np.float64)
        self.is_above = _for_each("is_above", is_above, H, np.bool_)
        self.limit_noise = _for_each("limit_noise", 0.0, H, np.float64)
        self.extra_noise = _for_each("extra_noise", extra_noise, H, np.float64)
        self.offset_weights = _for_each("offset_weights", 1.0, H, np.float64)
        self.neighbours = as_array(_neighbours(self.places, self.values))
        sites, positive = on_host((self.site, (self.weights, self.count)))
        require(
            {
                "`site` must lie from 0 to below the count of rows.": (sites >= 0)
                & (sites < sites.size),
                "`weights` and `count` must be positive.": (positive[0] > 0)
                & (positive[1] > 0),
            }
        )

    @property
    def is_used(self) -> Bool[Array, " obs"]:
        return self.places.is_reached & jnp.isfinite(self.values)

    @property
    def learnt(self) -> Learnt:
        return Learnt(self.weights, self.values, self.limit_noise, self.offset_weights)

    def with_learnt(self, learnt: Learnt) -> "Data":
        return self.replace(**jax.tree.map(as_array, learnt)._asdict())

    def replace(self, **columns: Any) -> "Data":
        """Return a copy with other `values`, `weights` or the like."""

        def chosen(data: Data) -> list:
            return [getattr(data, name) for name in columns]

        return eqx.tree_at(chosen, self, list(columns.values()))


def _neighbours(places: Places, values: Array) -> NDArray:
    """They are found on the host, so places that are traced have none."""
    H, season = places.H, places.season
    if is_traced(H, season):
        return np.full((season.size, NEIGHBOURS), -1, np.int32)
    is_used = np.asarray(H.status) == Status.USED
    is_used &= is_traced(values) or np.isfinite(np.asarray(values))
    return nearest_rows(np.asarray(H.in_nodes), np.asarray(season), is_used)


def _for_each(name: str, value: Any, H: Interpolation, dtype: type) -> Array:
    """Return a number or an array as one entry for each point."""
    if np.shape(value) not in ((), H.status.shape):
        raise ValueError(
            f"`{name}` must be a number or have shape {H.status.shape}, got "
            f"{np.shape(value)}."
        )
    if np.ma.is_masked(value) and np.issubdtype(dtype, np.integer):
        value = np.ma.filled(value, -1)  # No season, or no cruise.
    xp = jnp if is_traced(value) else np  # On the host, nothing is compiled.
    return as_array(
        xp.broadcast_to(xp.asarray(unmasked(value), dtype), H.status.shape).copy()
    )
