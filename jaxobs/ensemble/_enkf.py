"""One analysis of the ensemble Kalman filter (Leeuwenburgh 2007, eq. 6)."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxobs._checks import checked_key, number_or_shaped, require, shaped
from jaxobs._devices import divided
from jaxobs._jit import jit
from jaxobs.covariance import Covariance, Diagonal
from jaxobs.ensemble import _gain
from jaxobs.ensemble._blocks import map_blocks
from jaxobs.ensemble._localisation import Localisation
from jaxobs.geometry import Status


class Update(NamedTuple):
    """The analysed ensemble, and how far to trust it."""

    members: Float[Array, " member *state"]
    status: Int[Array, " obs"]
    valid: Bool[Array, ""]  # If not, the members are NaN.
    collapsed: Bool[Array, ""]  # No spread at any observation, so the data do nothing.


def enkf(
    members: Float[ArrayLike, " member *state"] | list,
    predicted: Float[ArrayLike, "member obs"] | list,
    observed: Float[ArrayLike, " obs"] | list,
    noise: Any,
    key: Array | None = None,
    *,
    localisation: Localisation | None = None,
    inflation: ArrayLike = 1.0,
    deterministic: bool = False,
    perturbations: Float[ArrayLike, "member obs"] | None = None,
) -> Update:
    """Update an ensemble A with perturbed observations D.

    A + (C o P H') [C o (H P H') + R]^-1 (D - H A), where P is the members' covariance
    and C the taper. P is never formed, and P H' only a block at a time.

    Args:
        members: A. A value that is NaN in any member is land, and stays as it is.
        predicted: H A, each member's values at the observations.
        observed: NaN here, in `noise` or in any member's prediction means missing.
        noise: The variance R, as a number, one for each observation, or a `Diagonal`.
        key: For the perturbations, whose mean over the members is removed.
        localisation: C, with the types of observation and the way to solve.
        inflation: Multiplies the anomalies after an analysis that used any data.
        deterministic: Perturb nothing, and give the anomalies half the gain (DEnKF).
        perturbations: Your own, in the data's units, in place of a `key`.

    Returns:
        `members`, each observation's `status`, and the flags `valid` and `collapsed`.

    >>> members = [[-1.0], [0.0], [1.0]]
    >>> found = enkf(members, members, [2.0], 1.0, deterministic=True)
    >>> found.members.ravel().round(6).tolist()
    [0.25, 1.0, 1.75]
    """
    members = as_members(members)
    observed = jnp.asarray(observed, members.dtype)
    if observed.ndim != 1:
        raise ValueError(f"`observed` needs shape (obs,), got {observed.shape}.")
    shape = len(members), len(observed)
    predicted = shaped("predicted", predicted, shape)
    noise = number_or_shaped("noise", as_variance(noise), observed.shape)
    inflation = number_or_shaped("inflation", inflation, ())
    if localisation is not None:
        check_localisation(localisation, members, [observed.shape])
    if perturbations is not None:
        if deterministic:
            raise ValueError("The deterministic update takes no `perturbations`.")
        perturbations = shaped("perturbations", perturbations, shape)
    elif key is None and not deterministic:
        raise ValueError("Give a `key` to perturb the data, or `deterministic=True`.")
    key = None if key is None else checked_key(key)
    require(value_checks(observed, noise, inflation))
    return analyse(
        *(members, predicted, observed, noise, key, localisation, inflation),
        deterministic=deterministic,
        perturbations=perturbations,
    )[0]


def as_members(members: Any) -> Array:
    if isinstance(members, Mapping):
        raise TypeError("`members` must be one array. Stack the variables in it.")
    members = jnp.asarray(members)
    if members.ndim < 2 or len(members) < 2:
        raise ValueError(
            f"`members` needs shape (2 or more, ...), got {members.shape}. Put members "
            "first; one member has no covariance."
        )
    return members.astype(jnp.result_type(members, 1.0))


def as_variance(noise: Any) -> Any:
    if isinstance(noise, Diagonal):
        return noise.diagonal()
    if isinstance(noise, Covariance):
        raise TypeError(
            "The filter takes independent errors, and `noise` is a "
            f"{type(noise).__name__}. To ignore correlations, pass its `diagonal()`."
        )
    return noise


def check_localisation(
    localisation: Localisation, members: Array, shapes: list[tuple[int, ...]]
) -> None:
    localisation.check_state(members.shape[1:])
    if (own := localisation.observations.shape[:-1]) not in shapes:
        raise ValueError(
            f"The localisation is for observations of shape {own}, and `observed` has "
            f"shape {shapes[0]}."
        )


@jit
def value_checks(observed: Array, noise: Array, inflation: Array) -> dict[str, Array]:
    bad = jnp.isfinite(observed) & ((noise <= 0) | jnp.isinf(noise))
    return {
        "`noise` must be positive and finite, or NaN to leave a datum out.": ~bad.any(),
        "`inflation` must be positive and finite. It is a factor: 1 means none.": (
            (inflation > 0) & jnp.isfinite(inflation)
        ),
    }


@functools.partial(jax.jit, static_argnames="deterministic")
def analyse(
    members: Array,
    predicted: Array,
    observed: Array,
    noise: Array,
    key: Any,
    localisation: Localisation | None,
    inflation: Array,
    *,
    deterministic: bool,
    perturbations: Array | None = None,
    shares: Float[Array, " type"] | None = None,
) -> tuple[Update, Array | None]:
    """The update, and the sum of each type's mean increment times its share."""
    dtype, size = members.dtype, len(members)
    predicted, noise, inflation, perturbations, localisation, shares = jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x,
        (predicted, noise, inflation, perturbations, localisation, shares),
    )
    used = is_usable(predicted, observed, noise, localisation)
    checks = list(value_checks(observed, noise, inflation).values())
    std = jnp.sqrt(jnp.where(used & (noise > 0), noise, 1))[None]
    observed, predicted = (
        jnp.where(used[None], x, 0) / std for x in (observed[None], predicted)
    )
    if perturbations is not None:
        observed += _anomalies(jnp.where(used[None], perturbations, 0) / std)
    elif not deterministic:
        observed += _anomalies(
            used[None] * jax.random.normal(key, predicted.shape, dtype)
        )
    stretch = jnp.where(used.any(), inflation, 1) - 1

    def normalised(observed: Array, predicted: Array) -> tuple[Array, Array]:
        anomalies = _anomalies(predicted)
        departures = observed - predicted
        departures += anomalies / 2 if deterministic else 0
        return anomalies / math.sqrt(size - 1), departures

    if localisation is None:
        gain = eqx.Partial(_gain.unlocalised, *normalised(observed, predicted))
        analysed, drift = divided(
            eqx.Partial(_updated, [gain], 0, stretch, shares),
            members.reshape(size, -1),
            axes=[1],
            out_axis=1,
        )
    else:
        checks += [x for reach in localisation.reaches for x in reach.checks().values()]
        gains = _gains(predicted, observed, used, localisation, normalised)
        analysed, drift = map_blocks(
            eqx.Partial(_updated, gains, -1, stretch, shares),
            members.reshape(size, -1, len(localisation.columns)),
            localisation.columns,
            localisation.depth,
            by_column=localisation.nearest is not None,
        )
    analysed = analysed.reshape(members.shape)
    solved = (jnp.isfinite(analysed) == jnp.isfinite(members)).all()
    valid = functools.reduce(jnp.logical_and, checks, solved)
    rounding = 4 * jnp.finfo(dtype).eps * jnp.abs(predicted[:1])
    collapsed = used.any() & (jnp.abs(predicted - predicted[:1]) <= rounding).all()
    status = jnp.where(used, Status.USED, Status.MISSING).astype(jnp.int8)
    return (
        Update(jnp.where(valid, analysed, jnp.nan), status, valid, collapsed),
        None if drift is None else drift.reshape(members.shape[1:]),
    )


def is_usable(
    predicted: Array, observed: Array, noise: Array, localisation: Localisation | None
) -> Bool[Array, " obs"]:
    known = jnp.isfinite(observed) & ~jnp.isnan(noise)
    if localisation is not None:
        known &= jnp.isfinite(localisation.observations).all(axis=1)
        known &= jnp.isfinite(localisation.observation_depth)
    return known & jnp.isfinite(predicted).all(axis=0)


def _anomalies(values: Array, axis: int = 0) -> Array:
    return values - values.mean(axis=axis, keepdims=True)


def _updated(
    gains: list[Callable],
    axis: int,
    stretch: Any,
    shares: Array | None,
    state: Array,
    *where: Array,
) -> tuple[Array, Array | None]:
    """`state`, with members along `axis`, after each gain in turn and the inflation."""
    sea = jnp.isfinite(state).all(axis=axis, keepdims=True)
    anomalies = _anomalies(jnp.where(sea, state, 0), axis)
    drift = None if shares is None else jnp.zeros(sea.shape, state.dtype)
    for number, gain in enumerate(gains):
        increment = gain(anomalies, *where)
        mean = increment.mean(axis=axis, keepdims=True)
        state, anomalies = state + increment, anomalies + (increment - mean)
        if shares is not None:
            drift += shares[number] * mean
    return state + stretch * anomalies, drift


def _gains(
    predicted: Array,
    observed: Array,
    used: Array,
    localisation: Localisation,
    normalised: Callable,
) -> list[Callable]:
    """For each type, the increment as a function of a block's anomalies and place.

    The predictions of later types are updated as if they were part of the state. That
    needs no state, so that one pass over it then serves all the types.
    """
    positions = jnp.where(used[:, None], localisation.observations, 0)
    depth = jnp.where(used, localisation.observation_depth, 0)
    nearest, gains = localisation.nearest, []
    for number, rows in enumerate(localisation.rows):
        if not len(rows):
            continue
        reach = localisation.reaches[number]
        # This order makes the system banded, and keeps unused data out of the band.
        rows = rows[jnp.argsort(jnp.where(used[rows], positions[rows, -1], jnp.inf))]
        anomalies, departures = normalised(observed[:, rows], predicted[:, rows])
        where = reach.points(positions[rows]), depth[rows]
        data = _gain.Data(anomalies.T, departures.T, *where, used[rows])
        if nearest is None:
            gain = eqx.Partial(_gain.from_solved, _gain.solved(data, reach), reach)
        else:
            gain = eqx.Partial(_gain.from_own_solve, nearest[number], data, reach)
        gains.append(gain)
        if localisation.rows[number + 1 :]:
            later = jnp.concatenate(localisation.rows[number + 1 :])
            change = map_blocks(
                gain,
                _anomalies(predicted[:, None, later]),
                positions[later],
                depth[None, later],
                by_column=nearest is not None,
            )
            predicted = predicted.at[:, later].add(change[:, 0])
    return gains
