"""The ensemble's update, from arguments that are checked and in one form."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxobs._checks import nan_unless
from jaxobs._devices import divided
from jaxobs._jit import jit
from jaxobs._linalg import dot, symmetric_root, triangular_factors
from jaxobs.ensemble import _gain, _transform
from jaxobs.ensemble._blocks import map_blocks
from jaxobs.ensemble._inflation import Inflation
from jaxobs.ensemble._localisation import Localisation
from jaxobs.ensemble._noise import NOT_DEFINITE, Between, as_correlations, type_checks
from jaxobs.geometry import Status

_BAD_NOISE = "`noise` must be positive and finite, or NaN to leave a datum out."
_NOT_FINITE = (
    "The analysis is not finite. Look for fill values in the ensemble, and for "
    "variances so small beside its spread that the precision is too low."
)


class Update(NamedTuple):
    """The analysed ensemble, and how far to trust it.

    Attributes:
        members: The ensemble, in the form in which it came.
        status: Each observation's `geometry.Status`.
        valid: If this is false, the members and their gradients are NaN.
        collapsed: Whether no observation has any spread, so that the data do nothing.
        inflation: The factor that was used. If it adapts, pass it to the next analysis.
        checks: Whether each requirement held, by the message for when it does not.
    """

    members: Any
    status: Int[Array, " obs"]
    valid: Bool[Array, ""]
    collapsed: Bool[Array, ""]
    inflation: Float[Array, ""]
    checks: dict[str, Bool[Array, ""]]


class Scheme(eqx.Module):
    """How to analyse, whatever the data.

    Attributes:
        between: The covariances between the errors of different observations.
        shares: For each type, the share of its mean increment that a bias takes.
    """

    localisation: Localisation | None
    inflation: Inflation
    between: Between | None
    shares: Float[Array, " type"] | None
    deterministic: bool = eqx.field(static=True)
    transform: bool = eqx.field(static=True)
    adaptive: bool = eqx.field(static=True)

    @property
    def perturbs(self) -> bool:
        return not (self.deterministic or self.transform)

    @jit
    def checks(self, observed: Array, noise: Array) -> dict[str, Array]:
        factor, relaxation, _ = self.inflation
        bad = jnp.isfinite(observed) & ((noise <= 0) | jnp.isinf(noise))
        checks = {
            _BAD_NOISE: ~bad.any(),
            "`inflation` must be positive and finite. It is a factor: 1 means none.": (
                (factor > 0) & jnp.isfinite(factor)
            ),
        }
        if relaxation is not None:
            is_share = (relaxation >= 0) & (relaxation <= 1)
            checks["`relaxation` must be from 0 to 1."] = is_share
        if self.localisation is not None:
            checks |= self.localisation.checks()
        return checks | type_checks(self.between, self.localisation)


@jit
def analyse(
    members: Array,
    predicted: Array,
    observed: Array,
    noise: Array,
    key: Any,
    scheme: Scheme,
    perturbations: Array | None = None,
    checks: dict[str, Array] | None = None,
) -> tuple[Update, Array | None]:
    """Return the update, and the sum of each type's mean increment times its share.

    `checks` are those of the scheme, if they have been made already.
    """
    dtype, size = members.dtype, len(members)
    checks = dict(checks or scheme.checks(observed, noise))
    predicted, noise, perturbations, scheme = jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x,
        (predicted, noise, perturbations, scheme),
    )
    localisation, inflation = scheme.localisation, scheme.inflation
    used = is_usable(predicted, observed, noise, localisation)
    std = jnp.sqrt(jnp.where(used & (noise > 0), noise, 1))
    observed, predicted, perturbations = jax.tree.map(
        lambda x: jnp.where(used[None], x, 0) / std[None],
        (observed[None], predicted, perturbations),
    )
    rounding = 4 * jnp.finfo(dtype).eps * jnp.abs(predicted[:1])
    collapsed = used.any() & (jnp.abs(predicted - predicted[:1]) <= rounding).all()
    if scheme.adaptive:
        inflation = inflation.adapted(predicted, observed[0], used)
    widening = inflation._replace(factor=jnp.where(used.any(), inflation.factor, 1))

    correlations = root = whitener = None
    if scheme.between is not None:
        correlations = as_correlations(scheme.between, std, used)
        root, whitener = triangular_factors(
            correlations + jnp.eye(used.size, dtype=dtype)
        )
        checks[NOT_DEFINITE] = (jnp.diag(root) ** 2 > 100 * jnp.finfo(dtype).eps).all()
    if perturbations is None and scheme.perturbs:
        perturbations = used[None] * jax.random.normal(key, predicted.shape, dtype)
        perturbations = perturbations if root is None else dot(perturbations, root.T)
    if perturbations is not None:
        observed += _anomalies(perturbations)
    if whitener is not None and (localisation is None or scheme.transform):
        if (
            localisation is not None
        ):  # This root keeps each datum nearest its own place.
            whitener = symmetric_root(dot(whitener.T, whitener))
        mean = predicted.mean(axis=0, keepdims=True)
        observed, predicted = (dot(x - mean, whitener.T) for x in (observed, predicted))

    if localisation is None:
        unlocalised = (
            _transform.unlocalised_transform if scheme.transform else _gain.unlocalised
        )
        gain = eqx.Partial(unlocalised, *_normalised(observed, predicted, scheme))
        analysed, drift = divided(
            eqx.Partial(_updated, [gain], 0, widening, scheme.shares),
            members.reshape(size, -1),
            axes=[1],
            out_axis=1,
        )
    else:
        gains = _gains(predicted, observed, used, correlations, scheme)
        analysed, drift = map_blocks(
            eqx.Partial(_updated, gains, -1, widening, scheme.shares),
            members.reshape(size, -1, len(localisation.columns)),
            localisation.columns,
            localisation.depth,
            **_blocking(scheme, size),
        )
    analysed = analysed.reshape(members.shape)
    is_sound = functools.reduce(jnp.logical_and, checks.values())
    is_finite = (jnp.isfinite(analysed) == jnp.isfinite(members)).all()
    checks[_NOT_FINITE], valid = is_finite | ~is_sound, is_finite & is_sound
    widths = localisation and localisation.reaches
    parameters = noise, scheme.between, scheme.inflation, scheme.shares, widths
    status = jnp.where(used, Status.USED, Status.MISSING).astype(jnp.int8)
    analysed = nan_unless(valid, analysed, parameters)
    return (
        Update(analysed, status, valid, collapsed, inflation.factor, checks),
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


def _normalised(
    observed: Array, predicted: Array, scheme: Scheme
) -> tuple[Array, Array]:
    """Return S, the anomalies over sqrt(k - 1), and each member's departures."""
    anomalies, departures = _anomalies(predicted), observed - predicted
    departures += anomalies / 2 if scheme.deterministic else 0
    return anomalies / math.sqrt(len(predicted) - 1), departures


def _blocking(scheme: Scheme, members: int) -> dict[str, Any]:
    assert scheme.localisation is not None
    most = _transform.values_in_a_block(members) if scheme.transform else None
    return {"by_column": scheme.localisation.nearest is not None, "most": most}


def _updated(
    gains: list[Callable],
    axis: int,
    inflation: Inflation,
    shares: Array | None,
    state: Array,
    *where: Array,
) -> tuple[Array, Array | None]:
    """`state`, with members along `axis`, after each gain in turn and the inflation."""
    sea = jnp.isfinite(state).all(axis=axis, keepdims=True)
    before = anomalies = _anomalies(jnp.where(sea, state, 0), axis)
    drift = None if shares is None else jnp.zeros(sea.shape, state.dtype)
    for number, gain in enumerate(gains):
        increment = gain(anomalies, *where)
        mean = increment.mean(axis=axis, keepdims=True)
        state, anomalies = state + increment, anomalies + (increment - mean)
        if shares is not None:
            drift += shares[number] * mean
    return state + inflation.stretch(before, anomalies, axis) * anomalies, drift


def _gains(
    predicted: Array,
    observed: Array,
    used: Array,
    correlations: Between | None,
    scheme: Scheme,
) -> list[Callable]:
    """For each type, the increment as a function of a block's anomalies and place.

    The predictions of later types are updated as if they were part of the state. That
    needs no state, so that one pass over it then serves all the types.
    """
    localisation = scheme.localisation
    assert localisation is not None
    positions = jnp.where(used[:, None], localisation.observations, 0)
    depth = jnp.where(used, localisation.observation_depth, 0)
    nearest, gains = localisation.nearest, []
    for number, rows in enumerate(localisation.rows):
        if not len(rows):
            continue
        reach = localisation.reaches[number]
        if not scheme.transform:
            # This order makes the system banded, and keeps unused data out of the band.
            rows = rows[
                jnp.argsort(jnp.where(used[rows], positions[rows, -1], jnp.inf))
            ]
        anomalies, departures = _normalised(
            observed[:, rows], predicted[:, rows], scheme
        )
        where = reach.points(positions[rows]), depth[rows]
        data = _gain.Data(anomalies.T, departures.T, *where, used[rows], rows)
        if scheme.transform:
            gain = eqx.Partial(_transform.local_transform, data, reach)
        elif nearest is None:
            solved = _gain.solved(data, reach, correlations)
            gain = eqx.Partial(_gain.from_solved, solved, reach)
        else:
            gain = eqx.Partial(
                _gain.from_own_solve, nearest[number], data, reach, correlations
            )
        gains.append(gain)
        if localisation.rows[number + 1 :]:
            later = jnp.concatenate(localisation.rows[number + 1 :])
            change = map_blocks(
                gain,
                _anomalies(predicted[:, None, later]),
                positions[later],
                depth[None, later],
                **_blocking(scheme, len(predicted)),
            )
            predicted = predicted.at[:, later].add(change[:, 0])
    return gains
