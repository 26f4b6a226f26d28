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
from jaxobs.mapping._model import scaled_rows
from jaxobs.mapping._prior import Prior
from jaxobs.mapping._seasons import Mixing, one_anomaly, one_map


@jit
def row_sums(prior: Prior, data: Data) -> Float[Array, "2 obs"]:
    """Sum the field's covariance between each row and those of its season, and all."""
    mesh = prior.model.B.mesh
    rows = scaled_rows(prior.model, prior.scale, data.places.H)
    factor = cholesky(mesh.plan, prior.terms)

    # Two variables count as if they were one, each in its own units.
    ratio = ratio_at(prior.model, prior.parameters.variance_ratio, data.places)

    def add(sums: Array, season: Array) -> tuple[Array, None]:
        is_in = data.is_used & (data.places.season == season)
        forcing = rows.transpose(1.0 * is_in, mesh.plan.size)
        covariances = ratio * jnp.abs(rows.apply(factor.solve(forcing)))
        return sums + jnp.stack([is_in * covariances, covariances]), None

    nothing = jnp.zeros((2, data.values.size))
    return lax.scan(add, nothing, jnp.arange(prior.model.seasons))[0]


def focused(
    prior: Prior, data: Data, season: int, sums: ArrayLike, *, apart: bool
) -> tuple[Prior, Data]:
    """Return the problem of one season, for a model with one field or two.

    If it is kept `apart`, the other seasons have nothing in common with it.
    """
    model = prior.model
    seasonal = 1.0 if apart else float(prior.parameters.seasonal_share)
    (in_season, in_all), is_other = on_host(sums), on_host(data.places.season) != season
    mixing, extra = one_anomaly(model.seasons, season), seasonal * in_season
    if model.fields == model.variables:
        # What the others see of this season's own anomaly is an error that all share.
        mixing = one_map(model.seasons, season, 1 - seasonal)
        extra = extra + seasonal * (1 - seasonal) * in_all
    model = eqx.tree_at(lambda x: x.mixing, model, Mixing(*map(as_array, mixing)))
    extra = on_host(data.extra_noise) + is_other * extra
    return dataclasses.replace(prior, model=model), data.replace(
        extra_noise=as_array(extra)
    )
