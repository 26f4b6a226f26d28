"""The ensemble's update, from arguments that are checked and in one form.

The data are first divided by the standard deviations of their errors. A *gain* is then
a function that takes the anomalies of a part of the state, which are its members less
their mean, and returns their increment. Without localisation there is one gain. With
it there is one for each type of observation, and they are applied in turn.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxobs._checks import nan_unless
from jaxobs._devices import run_on_devices
from jaxobs._jit import jit
from jaxobs._linalg import dot, symmetric_root, triangular_factors
from jaxobs.ensemble import _gain, _transform
from jaxobs.ensemble._blocks import map_blocks
from jaxobs.ensemble._inflation import Inflation
from jaxobs.ensemble._localisation import Localisation
from jaxobs.ensemble._noise import NOT_DEFINITE, OffDiagonal, as_correlations
from jaxobs.ensemble._scheme import Scheme
from jaxobs.geometry import Status

_NOT_FINITE = (
    "The analysis is not finite. Look for fill values in the ensemble, and for "
    "variances so small beside its spread that the precision is too low."
)


class Update(NamedTuple):
    """The result of `enkf`: the analysed ensemble, and how far to trust it.

    Attributes:
        members: The ensemble, in the form in which it came.
        status: Each observation's `geometry.Status`, of shape (obs,).
        valid: Whether every requirement held. If it is false, the members and their
            gradients are NaN.
        collapsed: Whether the members agree at every observation, so that the data do
            nothing.
        inflation: The factor that was used. If it adapts, pass it to the next analysis.
        checks: Whether each requirement held, by the message for when it does not.

    Examples:
        >>> from jaxobs import ensemble, geometry
        >>> members = [[-1.0], [0.0], [1.0]]
        >>> missing = [float("nan")]
        >>> update = ensemble.enkf(members, members, missing, 1.0, deterministic=True)
        >>> print(update.valid, geometry.Status(int(update.status[0])).name)
        True MISSING
    """

    members: Any
    status: Int[Array, " obs"]
    valid: Bool[Array, ""]
    collapsed: Bool[Array, ""]
    inflation: Float[Array, ""]
    checks: dict[str, Bool[Array, ""]]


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
    """Update a packed ensemble.

    Args:
        members: The ensemble as one array, with the members first.
        predicted: Each member's values at the observations.
        observed: The data, in which NaN means missing.
        noise: The variances of the data's errors. The scheme holds any covariances.
        key: The random key, if the scheme perturbs the data.
        scheme: The way to analyse.
        perturbations: The caller's own, in the data's units, in place of the `key`.
        checks: The scheme's checks, if they have been made already.

    Returns:
        The update, and what to take from the state's bias. That is the sum of each
        type's mean increment times its bias rate, or None if no bias is estimated.
    """
    dtype = members.dtype
    checks = dict(checks or scheme.checks(observed, noise))
    predicted, noise, perturbations, scheme = jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x,
        (predicted, noise, perturbations, scheme),
    )
    localisation, inflation = scheme.localisation, scheme.inflation

    # From here on the data are in units of their error, and zero if they are not used.
    used = is_usable(predicted, observed, noise, localisation)
    std = jnp.sqrt(jnp.where(used & (noise > 0), noise, 1))
    observed, predicted, perturbations = jax.tree.map(
        lambda x: jnp.where(used[None], x, 0) / std[None],
        (observed[None], predicted, perturbations),
    )
    collapsed = used.any() & _members_agree(predicted)
    if scheme.adaptive:
        inflation = inflation.adapted(predicted, observed[0], used)
    applied_inflation = inflation._replace(
        factor=jnp.where(used.any(), inflation.factor, 1)
    )

    correlations = root = whitener = None
    if scheme.off_diagonal is not None:
        correlations = as_correlations(scheme.off_diagonal, std, used)
        identity = jnp.eye(used.size, dtype=dtype)
        root, whitener = triangular_factors(correlations + identity)
        checks[NOT_DEFINITE] = (jnp.diag(root) ** 2 > 100 * jnp.finfo(dtype).eps).all()
    if perturbations is None and scheme.perturbs:
        perturbations = used[None] * jax.random.normal(key, predicted.shape, dtype)
        if root is not None:
            perturbations = dot(perturbations, root.T)
    if perturbations is not None:
        observed += _anomalies(perturbations)
    # The localised gain takes the correlations into its system. The others need
    # data whose errors are independent.
    if whitener is not None and (localisation is None or scheme.transform):
        if localisation is not None:
            # The symmetric root keeps each datum nearest its own place.
            whitener = symmetric_root(dot(whitener.T, whitener))
        mean = predicted.mean(axis=0, keepdims=True)
        observed = dot(observed - mean, whitener.T)
        predicted = dot(predicted - mean, whitener.T)

    if localisation is None:
        analysed, bias_change = _update_unlocalised(
            members, predicted, observed, scheme, applied_inflation
        )
    else:
        gains = _localised_gains(predicted, observed, used, correlations, scheme)
        analysed, bias_change = _map_blocks_of_scheme(
            eqx.Partial(_apply_gains, gains, -1, applied_inflation, scheme.bias_rates),
            members.reshape(len(members), -1, len(localisation.columns)),
            localisation.columns,
            localisation.depth,
            scheme,
        )
    analysed = analysed.reshape(members.shape)
    if bias_change is not None:
        bias_change = bias_change.reshape(members.shape[1:])

    is_input_sound = functools.reduce(jnp.logical_and, checks.values())
    is_finite = (jnp.isfinite(analysed) == jnp.isfinite(members)).all()
    checks[_NOT_FINITE] = is_finite | ~is_input_sound  # Bad input has its own message.
    valid = is_finite & is_input_sound
    reaches = None if localisation is None else localisation.reaches
    tunable = noise, scheme.off_diagonal, scheme.inflation, scheme.bias_rates, reaches
    update = Update(
        members=nan_unless(valid, analysed, tunable),
        status=jnp.where(used, Status.USED, Status.MISSING).astype(jnp.int8),
        valid=valid,
        collapsed=collapsed,
        inflation=inflation.factor,
        checks=checks,
    )
    return update, bias_change


def is_usable(
    predicted: Array, observed: Array, noise: Array, localisation: Localisation | None
) -> Bool[Array, " obs"]:
    """Return which data have a value, a variance, a place and every prediction."""
    usable = jnp.isfinite(observed) & ~jnp.isnan(noise)
    if localisation is not None:
        usable &= jnp.isfinite(localisation.observations).all(axis=1)
        usable &= jnp.isfinite(localisation.observation_depth)
    return usable & jnp.isfinite(predicted).all(axis=0)


def _members_agree(predicted: Float[Array, "member obs"]) -> Bool[Array, ""]:
    """Return whether the members differ by no more than rounding at every datum."""
    rounding = 4 * jnp.finfo(predicted.dtype).eps * jnp.abs(predicted[:1])
    return (jnp.abs(predicted - predicted[:1]) <= rounding).all()


def _anomalies(values: Array, axis: int = 0) -> Array:
    return values - values.mean(axis=axis, keepdims=True)


def _anomalies_and_departures(
    observed: Array, predicted: Array, scheme: Scheme
) -> tuple[Array, Array]:
    """Return S and D, each of shape (member, obs).

    S is the anomalies of the k predictions over sqrt(k - 1), and D is each member's
    departures.
    """
    anomalies = _anomalies(predicted)
    departures = observed - predicted
    if scheme.deterministic:  # The anomalies then get half the gain.
        departures += anomalies / 2
    return anomalies / math.sqrt(len(predicted) - 1), departures


def _update_unlocalised(
    members: Array,
    predicted: Array,
    observed: Array,
    scheme: Scheme,
    inflation: Inflation,
) -> tuple[Array, Array | None]:
    """Return the analysed members, flattened, and what to take from their bias."""
    if scheme.transform:
        increment = _transform.unlocalised_increment
    else:
        increment = _gain.unlocalised_increment
    anomalies, departures = _anomalies_and_departures(observed, predicted, scheme)
    gain = eqx.Partial(increment, anomalies, departures)
    return run_on_devices(
        eqx.Partial(_apply_gains, [gain], 0, inflation, scheme.bias_rates),
        members.reshape(len(members), -1),
        axes=[1],
        out_axis=1,
    )


def _map_blocks_of_scheme(
    function: Callable, state: Array, positions: Array, depth: Array, scheme: Scheme
) -> Any:
    """Call `map_blocks`, with blocks of the shape and size that the scheme needs."""
    assert scheme.localisation is not None
    most_values = _transform.most_block_values(len(state)) if scheme.transform else None
    by_column = scheme.localisation.nearest is not None
    return map_blocks(
        function, state, positions, depth, by_column=by_column, most_values=most_values
    )


def _apply_gains(
    gains: list[Callable],
    member_axis: int,
    inflation: Inflation,
    bias_rates: Array | None,
    state: Array,
    *place: Array,
) -> tuple[Array, Array | None]:
    """Apply each gain in turn to a part of the state, and then the inflation.

    `place` is the part's positions and depths, if the gains are localised. The second
    result is what to take from the part's bias, if there are `bias_rates`.
    """
    is_sea = jnp.isfinite(state).all(axis=member_axis, keepdims=True)
    prior_anomalies = _anomalies(jnp.where(is_sea, state, 0), member_axis)
    anomalies = prior_anomalies
    bias_change = None if bias_rates is None else jnp.zeros(is_sea.shape, state.dtype)
    for number, gain in enumerate(gains):
        increment = gain(anomalies, *place)
        mean_increment = increment.mean(axis=member_axis, keepdims=True)
        state = state + increment
        anomalies = anomalies + (increment - mean_increment)
        if bias_rates is not None:
            bias_change += bias_rates[number] * mean_increment
    stretch = inflation.stretch(prior_anomalies, anomalies, member_axis)
    return state + stretch * anomalies, bias_change


def _localised_gains(
    predicted: Array,
    observed: Array,
    used: Array,
    correlations: OffDiagonal | None,
    scheme: Scheme,
) -> list[Callable]:
    """Return each type's gain, a function of a block's anomalies, positions and depths.

    The predictions of later types are updated as if they were part of the state. That
    needs no state, so that one pass over it then serves all the types.
    """
    localisation = scheme.localisation
    assert localisation is not None
    positions = jnp.where(used[:, None], localisation.observations, 0)
    depth = jnp.where(used, localisation.observation_depth, 0)
    gains = []
    for number, rows in enumerate(localisation.rows):
        if not len(rows):
            continue
        reach = localisation.reaches[number]
        if not scheme.transform:
            # This order makes the system banded, and keeps unused data out of the band.
            sort_key = jnp.where(used[rows], positions[rows, -1], jnp.inf)
            rows = rows[jnp.argsort(sort_key)]
        anomalies, departures = _anomalies_and_departures(
            observed[:, rows], predicted[:, rows], scheme
        )
        data = _gain.TypeData(
            anomalies=anomalies.T,
            targets=departures.T,
            points=reach.points(positions[rows]),
            depth=depth[rows],
            used=used[rows],
            row=rows,
        )
        if scheme.transform:
            gain = eqx.Partial(_transform.local_increment, data, reach)
        elif localisation.nearest is None:
            solved = _gain.solve_system(data, reach, correlations)
            gain = eqx.Partial(_gain.block_increment, solved, reach)
        else:
            nearest = localisation.nearest[number]
            gain = eqx.Partial(
                _gain.column_increment, nearest, data, reach, correlations
            )
        gains.append(gain)

        if later_types := localisation.rows[number + 1 :]:
            later = jnp.concatenate(later_types)
            increment = _map_blocks_of_scheme(
                gain,
                _anomalies(predicted[:, None, later]),
                positions[later],
                depth[None, later],
                scheme,
            )
            predicted = predicted.at[:, later].add(increment[:, 0])
    return gains
