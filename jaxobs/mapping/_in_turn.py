"""Seasons that are too many to solve together, mapped one at a time.

For one season's map, the other seasons' anomalies are errors of their observations.
Those errors are correlated. A covariance matrix with no negative entry is at most the
diagonal matrix of its row sums, so those sums stand in for it. The other seasons then
count for less than they could, and the stated error is never too small.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_array, on_host
from jaxobs._jit import jit
from jaxobs._linalg import cholesky
from jaxobs.mapping._data import Data
from jaxobs.mapping._effects import ratio_at
from jaxobs.mapping._model import scaled_interpolation
from jaxobs.mapping._prior import Prior
from jaxobs.mapping._seasons import Mixing, one_anomaly, one_map


@jit
def covariance_sums(prior: Prior, data: Data) -> Float[Array, "2 obs"]:
    """Sum the field's covariance between each row and the other rows.

    The first sum is over the rows of its own season, and the second is over them all.
    """
    model = prior.model
    plan = model.B.mesh.plan
    rows = scaled_interpolation(model, prior.scale, data.places.H)
    factor = cholesky(plan, prior.terms)
    # Two variables count as if they were one, each in its own units.
    ratio = ratio_at(model, prior.parameters.variance_ratio, data.places)

    def add_season(sums: Array, season: Array) -> tuple[Array, None]:
        is_in_season = data.is_used & (data.places.season == season)
        forcing = rows.transpose(1.0 * is_in_season, plan.size)
        covariances = ratio * jnp.abs(rows.apply(factor.solve(forcing)))
        return sums + jnp.stack([is_in_season * covariances, covariances]), None

    zeros = jnp.zeros((2, data.values.size))
    sums, _ = lax.scan(add_season, zeros, jnp.arange(model.seasons))
    return sums


def focus_on_season(
    prior: Prior, data: Data, season: int, sums: ArrayLike, *, apart: bool
) -> tuple[Prior, Data]:
    """Return the prior and the data for the map of one season.

    The model has one field for each variable, which is that season's map, or two, which
    are the lasting field and that season's anomaly. `sums` is from `covariance_sums`.
    If the season is kept `apart`, the others have nothing in common with it.
    """
    model = prior.model
    seasonal_share = 1.0 if apart else float(prior.parameters.seasonal_share)
    within_season, over_all = on_host(sums)
    anomaly_noise = seasonal_share * within_season
    if model.fields == model.variables:
        mixing = one_map(model.seasons, season, 1 - seasonal_share)
        # What the others see of this season's own anomaly is an error that all share.
        anomaly_noise = anomaly_noise + seasonal_share * (1 - seasonal_share) * over_all
    else:
        mixing = one_anomaly(model.seasons, season)
    mixing = Mixing(*map(as_array, mixing))
    model = eqx.tree_at(lambda model: model.mixing, model, mixing)

    is_other_season = on_host(data.places.season) != season
    extra_noise = on_host(data.extra_noise) + is_other_season * anomaly_noise
    data = data.replace(extra_noise=as_array(extra_noise))
    return dataclasses.replace(prior, model=model), data
