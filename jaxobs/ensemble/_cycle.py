"""Forecasts and analyses in turn, as one `scan` (Leeuwenburgh 2007, section 6a)."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import checked_key, number_or_shaped, require, shaped
from jaxobs._devices import placed
from jaxobs._jit import jit
from jaxobs.ensemble._enkf import (
    analyse,
    as_members,
    as_variance,
    check_localisation,
    is_usable,
    value_checks,
)
from jaxobs.ensemble._forcing import Forcing
from jaxobs.ensemble._localisation import Localisation
from jaxobs.ensemble._run import Run
from jaxobs.geometry import Status


class Now(NamedTuple):
    """What the model and the observation operator are told."""

    cycle: Array
    inputs: Any
    key: Array | None = None  # The member's own. Only the model gets these two.
    coefficients: Float[Array, "step mode"] | None = None


class _Filter(NamedTuple):
    step: Callable
    observe: Callable
    record: Callable
    localisation: Localisation | None
    inflation: Array
    deterministic: bool
    forcing: Forcing | None
    forcing_steps: int
    rates: Array | None


def _mean(members: Array) -> Array:
    return members.mean(axis=0)


def cycle(
    step: Callable[[Array, Now], Array],
    observe: Callable[[Array, Now], Array],
    members: Float[ArrayLike, " member *state"],
    observed: Float[ArrayLike, "cycle obs"],
    noise: Any,
    key: Array,
    *,
    inputs: Any = None,
    localisation: Localisation | None = None,
    inflation: ArrayLike = 1.0,
    deterministic: bool = False,
    withheld: ArrayLike = False,
    control: Float[ArrayLike, "*state"] | None = None,
    forcing: Forcing | None = None,
    forcing_steps: int = 1,
    coefficients: Float[ArrayLike, "member mode"] | None = None,
    squared_bias: ArrayLike = 0.0,
    bias_weight: ArrayLike = 1.0,
    bias_rate: Mapping[Any, ArrayLike] | ArrayLike | None = None,
    state_bias: Float[ArrayLike, "*state"] | None = None,
    record: Callable[[Array], Any] = _mean,
) -> Run:
    """Advance every member and analyse, once for each row of `observed`.

    Args:
        step: `step(state, now)` takes one member to the next analysis. `now` has the
            number `cycle`, its `inputs`, and the member's `key` and `coefficients`.
        observe: `observe(state, now)` gives a member's values at the observations.
        members: The ensemble, one step before the first analysis.
        observed: NaN means missing, and pads the cycles that have fewer.
        noise: The variance R: a number, (obs,) or (cycle, obs).
        key: For the data's perturbations, the forcing's, and the model.
        inputs: Arrays with the cycle first, in any pytree, such as the forcing.
        localisation, inflation, deterministic: As for `enkf`.
        withheld: True for data that are only compared, shaped as `noise` may be. With
            plain `True` the ensemble runs free.
        control: A state to run alongside, with no analyses and zero `coefficients`.
        forcing: Gives `now.coefficients`, as (`forcing_steps`, mode), carried on from
            cycle to cycle. `forcing.fields` makes them perturbations.
        coefficients: Those of an earlier run, to go on from.
        squared_bias: Added to `noise`, times each cycle's `bias_weight` (section 4).
        bias_rate: Estimate a bias b of the state, after Dee and da Silva. Data are
            compared with the state less b, and b moves against their mean increment
            by this fraction of it. A mapping names the types that see b.
        state_bias: The first b, by default zero.
        record: What to keep of each analysed ensemble. By default, its mean.

    >>> run = cycle(
    ...     lambda x, now: x, lambda x, now: x, [[-1.0], [0.0], [1.0]], [[2.0], [2.0]],
    ...     1.0, jax.random.key(0), deterministic=True,
    ... )
    >>> print(*(f"{mean:.2f}" for mean in run.recorded[:, 0]))
    1.00 1.36
    """
    members = as_members(members)
    dtype, state = members.dtype, members.shape[1:]
    observed = jnp.asarray(observed, dtype)
    if observed.ndim != 2:
        raise ValueError(f"`observed` needs shape (cycle, obs), got {observed.shape}.")
    shape = observed.shape
    if localisation is not None:
        check_localisation(localisation, members, [shape, shape[1:]])
    if odd := {jnp.shape(x)[:1] for x in jax.tree.leaves(inputs)} - {shape[:1]}:
        raise ValueError(
            f"All `inputs` need the {shape[0]} cycles first, and one has {odd.pop()}."
        )
    noise = _for_each("noise", as_variance(noise), shape)
    squared_bias = _for_each("squared_bias", squared_bias, shape)
    weight = number_or_shaped("bias_weight", bias_weight, shape[:1]).reshape(-1, 1)
    inflation = number_or_shaped("inflation", inflation, ())
    rates = _rates(bias_rate, localisation)
    checks = value_checks(observed, noise, inflation)
    checks |= _bias_checks(squared_bias, weight, rates)
    require(checks)
    # Traced values cannot raise. Every analysis flags an inflation of NaN.
    inflation = jnp.where(jnp.stack(list(checks.values())).all(), inflation, jnp.nan)
    noise = (noise + weight * squared_bias).astype(dtype)
    withheld = _for_each("withheld", withheld, shape).astype(bool)

    key, first = jax.random.split(checked_key(key))
    if forcing is None and coefficients is not None:
        raise ValueError("`coefficients` need their `forcing`.")
    if forcing is not None:
        if coefficients is None:
            series = forcing.coefficients(first, members=len(members), steps=1)
            coefficients = series[:, 0]
        own = len(members), len(forcing.timescale)
        coefficients = shaped("coefficients", coefficients, own)
        coefficients = coefficients.astype(forcing.patterns.dtype)
    if bias_rate is None and state_bias is not None:
        raise ValueError("`state_bias` needs a `bias_rate`.")
    if bias_rate is not None and state_bias is None:
        state_bias = jnp.zeros(state)
    control, state_bias = (
        None if x is None else shaped(name, x, state).astype(dtype)
        for name, x in (("control", control), ("state_bias", state_bias))
    )
    return _scan(
        _Filter(
            *(step, observe, record, localisation, inflation, deterministic),
            *(forcing, forcing_steps, rates),
        ),
        (members, control, coefficients, state_bias),
        (inputs, observed, noise, withheld),
        key,
    )


def _for_each(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = jnp.asarray(value)
    if array.shape not in ((), shape[1:], shape):
        raise ValueError(
            f"`{name}` must be one value, or have shape {shape[1:]} or {shape}; got "
            f"{array.shape}."
        )
    return jnp.broadcast_to(array, shape)


def _rates(given: Any, localisation: Localisation | None) -> Array | None:
    if given is None:
        return None
    if localisation is not None:
        rates = localisation.for_each_type("bias_rate", given, default=0.0)
    elif isinstance(given, Mapping):
        raise ValueError("A `bias_rate` by type needs a `localisation` with types.")
    else:
        rates = [given]
    return jnp.stack([number_or_shaped("bias_rate", rate, ()) for rate in rates])


@jit
def _bias_checks(squared: Array, weight: Array, rates: Array | None) -> dict[str, Any]:
    return {
        "`squared_bias` and `bias_weight` must not be negative, nor a weight NaN.": (
            ~(squared < 0).any() & (weight >= 0).all()
        ),
        "`bias_rate` must be from 0 to 1.": (
            rates is None or ((rates >= 0) & (rates <= 1)).all()
        ),
    }


@eqx.filter_jit
def _scan(own: _Filter, start: tuple, series: tuple, key: Array) -> Run:
    cycles = len(series[1])
    sea = jnp.isfinite(start[0]).all(axis=0, keepdims=True)

    # A gradient then holds one ensemble a cycle, and not every step of the model.
    @jax.checkpoint
    def once(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        members, control, coefficients, bias = carry
        index, keys, (inputs, observed, noise, withheld) = row
        now = Now(index, inputs)
        members, control, coefficients = _forecast(
            own, members, control, coefficients, now, keys[0], keys[1]
        )
        localisation = own.localisation and own.localisation.in_cycle(index)
        predicted = _seen(own, members, bias, now, observed)
        found, drift = analyse(
            *(members, predicted, jnp.where(withheld, jnp.nan, observed), noise),
            *(keys[2], localisation, own.inflation),
            deterministic=own.deterministic,
            shares=own.rates,
        )
        analysed = _seen(own, found.members, bias, now, observed)
        passive = withheld & is_usable(predicted, observed, noise, localisation)
        outputs = (
            own.record(found.members),
            observed,
            predicted,
            analysed.mean(axis=0),
            analysed.std(axis=0, ddof=1),
            None if control is None else own.observe(control, now),
            noise,
            jnp.where(passive, jnp.int8(Status.PASSIVE), found.status),
            found.valid & (jnp.isfinite(members) | ~sea).all(),
            found.collapsed,
        )
        bias = None if bias is None else bias - drift
        return (found.members, control, coefficients, bias), outputs

    rows = jnp.arange(cycles), jax.random.split(key, (cycles, 3)), series
    end, outputs = lax.scan(once, start, rows)
    return Run(*end, *outputs)


def _forecast(
    own: _Filter,
    members: Array,
    control: Array | None,
    previous: Array | None,
    now: Now,
    for_model: Array,
    for_forcing: Array,
) -> tuple[Array, Array | None, Array | None]:
    def advance(state: Array, key: Array, series: Array | None) -> Array:
        after = own.step(state, now._replace(key=key, coefficients=series))
        return shaped("step(state, now)", after, state.shape).astype(state.dtype)

    keys, series = jax.random.split(for_model, len(members) + 1), None
    if own.forcing is not None:
        series = own.forcing.coefficients(
            for_forcing,
            members=len(members),
            steps=own.forcing_steps,
            previous=previous,
        )
    members = placed(jax.vmap(advance)(placed(members), keys[1:], series))
    if control is not None:
        calm = None if series is None else jnp.zeros_like(series[0])
        control = advance(control, keys[0], calm)
    return members, control, None if series is None else series[:, -1]


def _seen(
    own: _Filter, members: Array, bias: Array | None, now: Now, like: Array
) -> Float[Array, "member obs"]:
    """The members at the observations, less the bias for the types that see it."""

    def observe(state: Array) -> Array:
        found = shaped("observe(state, now)", own.observe(state, now), like.shape)
        return found.astype(like.dtype)

    plain = jax.vmap(observe)(members)
    if bias is None or own.rates is None:
        return plain
    rate = jnp.broadcast_to(own.rates[0], like.shape)
    if own.localisation is not None:
        for rows, each in zip(own.localisation.rows, own.rates, strict=True):
            rate = rate.at[rows].set(each)
    return jnp.where(rate[None] > 0, jax.vmap(observe)(members - bias[None]), plain)
