"""Forecasts and analyses in turn, as one `scan` (Leeuwenburgh 2007, section 6a)."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import (
    as_array,
    checked_key,
    is_sparse,
    number_or_shaped,
    require,
    shaped,
)
from jaxobs._devices import placed
from jaxobs._jit import jit
from jaxobs._linalg import Sparse
from jaxobs.ensemble._enkf import make_scheme
from jaxobs.ensemble._forcing import Forcing
from jaxobs.ensemble._localisation import Localisation
from jaxobs.ensemble._noise import split_noise
from jaxobs.ensemble._run import Run
from jaxobs.ensemble._state import Layout, as_members
from jaxobs.ensemble._update import Scheme, analyse, is_usable
from jaxobs.geometry import Status

_BLOWN_UP = "`step` or `after` gave a value that is not finite."


class Now(NamedTuple):
    """What the functions that are given to `cycle` are told."""

    cycle: Array
    inputs: Any
    key: Array | None = None  # For `after`, or for `step` the member's own.
    coefficients: Float[Array, "step mode"] | None = None  # Only for `step`.


class _Filter(NamedTuple):
    step: Callable
    observe: Callable | Sparse
    after: Callable | None
    record: Callable
    layout: Layout
    scheme: Scheme
    checks: dict[str, Array]
    forcing: Forcing | None
    forcing_steps: int

    def predict(self, state: Array, now: Now, like: Array) -> Float[Array, " obs"]:
        """Return one packed state's values at the observations."""
        if isinstance(self.observe, Sparse):
            values = self.observe.apply(state.ravel())
        else:
            values = self.observe(self.layout.unpacked(state), now)
        return shaped("observe(state, now)", values, like.shape).astype(like.dtype)


def _mean(members: Any) -> Any:
    return jax.tree.map(lambda x: x.mean(axis=0), members)


def cycle(
    step: Callable[[Any, Now], Any],
    observe: Callable[[Any, Now], Array] | Any,
    members: Any,
    observed: Float[ArrayLike, "cycle obs"],
    noise: Any,
    key: Array,
    *,
    inputs: Any = None,
    localisation: Localisation | None = None,
    inflation: ArrayLike = 1.0,
    relaxation: ArrayLike | None = None,
    adaptive: bool = False,
    deterministic: bool = False,
    transform: bool = False,
    after: Callable[[Any, Now], Any] | None = None,
    withheld: ArrayLike = False,
    control: Any = None,
    forcing: Forcing | None = None,
    forcing_steps: int = 1,
    coefficients: Float[ArrayLike, "member mode"] | None = None,
    squared_bias: ArrayLike = 0.0,
    bias_weight: ArrayLike = 1.0,
    bias_rate: Mapping[Any, ArrayLike] | ArrayLike | None = None,
    state_bias: Any = None,
    record: Callable[[Any], Any] = _mean,
) -> Run:
    """Advance every member and analyse, once for each row of `observed`.

    Args:
        step: `step(state, now)` takes one member to the next analysis. `now` has the
            number `cycle`, its `inputs`, and the member's `key` and `coefficients`.
        observe: `observe(state, now)` gives a member's values at the observations.
            It may instead be a sparse matrix over the flattened state, in which a
            dict's arrays come in the order of their sorted keys.
        members: The ensemble, one step before the first analysis: an array or a pytree.
        observed: NaN means missing, and pads the cycles that have fewer.
        noise: R: a variance, as a number, (obs,) or (cycle, obs); or a covariance
            operator, which serves every cycle.
        key: For the data's perturbations, the forcing's, and the model.
        inputs: Arrays with the cycle first, in any pytree, such as the forcing.
        localisation, inflation, relaxation, adaptive, deterministic, transform: As for
            `enkf`. An adaptive factor starts at `inflation`.
        after: `after(members, now)` changes the whole ensemble after each analysis and
            its inflation, as to clip it or to add noise. It gets a `now.key`.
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
    members, layout = as_members(members)
    dtype = members.dtype
    observed = as_array(observed, dtype)
    if observed.ndim != 2:
        raise ValueError(f"`observed` needs shape (cycle, obs), got {observed.shape}.")
    shape = observed.shape
    if is_sparse(observe):
        observe = Sparse.of("observe", observe, math.prod(members.shape[1:]))
    elif not callable(observe):
        raise TypeError("`observe` must be a function, or a sparse matrix.")
    if odd := {jnp.shape(x)[:1] for x in jax.tree.leaves(inputs)} - {shape[:1]}:
        raise ValueError(
            f"All `inputs` need the {shape[0]} cycles first, and one has {odd.pop()}."
        )
    inputs = jax.tree.map(as_array, inputs)
    noise, between = split_noise(noise, shape[1])
    noise = _for_each("noise", noise, shape)
    squared_bias = _for_each("squared_bias", squared_bias, shape)
    weight = number_or_shaped("bias_weight", bias_weight, shape[:1]).reshape(-1, 1)
    scheme = make_scheme(
        layout,
        shape,
        localisation=localisation,
        between=between,
        inflation=inflation,
        relaxation=relaxation,
        adaptive=adaptive,
        deterministic=deterministic,
        transform=transform,
        shares=_rates(bias_rate, localisation),
    )
    checks = scheme.checks(observed, noise)
    require(checks := checks | _bias_checks(squared_bias, weight, scheme.shares))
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
    control, state_bias = (
        None if x is None else layout.packed(name, x)
        for name, x in (("control", control), ("state_bias", state_bias))
    )
    if bias_rate is not None and state_bias is None:
        state_bias = jnp.zeros_like(members[0])
    functions = step, observe, after, record
    return _scan(
        _Filter(*functions, layout, scheme, checks, forcing, forcing_steps),
        (members, control, coefficients, state_bias),
        (inputs, observed, noise, withheld),
        key,
    )


def _for_each(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = as_array(value)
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
def _scan(setup: _Filter, start: tuple, series: tuple, key: Array) -> Run:
    cycles, layout, first = len(series[1]), setup.layout, setup.scheme
    sea = jnp.isfinite(start[0]).all(axis=0, keepdims=True)

    def is_finite(members: Array) -> Array:
        return (jnp.isfinite(members) | ~sea).all()

    # A gradient then holds one ensemble a cycle, and not every step of the model.
    @jax.checkpoint
    def once(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        members, control, coefficients, bias, factor, was_valid = carry
        index, keys, (inputs, observed, noise, withheld) = row
        now = Now(index, inputs)
        members, control, coefficients = _forecast(
            setup, members, control, coefficients, now, keys[0], keys[1]
        )
        localisation = first.localisation and first.localisation.in_cycle(index)
        inflation = first.inflation._replace(factor=factor)
        scheme = dataclasses.replace(
            first, localisation=localisation, inflation=inflation
        )
        predicted = _seen(setup, members, bias, now, observed)
        assimilated = jnp.where(withheld, jnp.nan, observed)
        update, drift = analyse(
            members, predicted, assimilated, noise, keys[2], scheme, None, setup.checks
        )
        has_held, members = is_finite(members), update.members
        if setup.after is not None:
            told = now._replace(key=jax.random.fold_in(keys[2], 1))
            changed = setup.after(layout.unpacked(members), told)
            members = layout.packed("after(members, now)", changed, members.shape[:1])
            has_held &= is_finite(members) | ~update.valid
        # Only the first failure is blamed, since all fails after it.
        checks = update.checks | {_BLOWN_UP: has_held}
        checks = {message: holds | ~was_valid for message, holds in checks.items()}
        valid = was_valid & update.valid & has_held
        analysed = _seen(setup, members, bias, now, observed)
        passive = withheld & is_usable(predicted, observed, noise, localisation)
        outputs = (
            setup.record(layout.unpacked(members)),
            observed,
            predicted,
            analysed.mean(axis=0),
            analysed.std(axis=0, ddof=1),
            None if control is None else setup.predict(control, now, observed),
            noise,
            jnp.where(passive, jnp.int8(Status.PASSIVE), update.status),
            valid,
            update.collapsed,
            update.inflation,
        )
        bias = None if bias is None else bias - drift
        carry = members, control, coefficients, bias, update.inflation, valid
        return carry, (outputs, checks)

    rows = jnp.arange(cycles), jax.random.split(key, (cycles, 3)), series
    start = *start, first.inflation.factor.astype(start[0].dtype), True
    (members, control, coefficients, bias, *_), (outputs, checks) = lax.scan(
        once, start, rows
    )
    members, control, bias = map(layout.unpacked, (members, control, bias))
    end = members, control, coefficients, bias
    return Run._make((*end, *outputs, jax.tree.map(jnp.all, checks)))


def _forecast(
    setup: _Filter,
    members: Array,
    control: Array | None,
    previous: Array | None,
    now: Now,
    for_model: Array,
    for_forcing: Array,
) -> tuple[Array, Array | None, Array | None]:
    def advance(state: Array, key: Array, series: Array | None) -> Array:
        told = now._replace(key=key, coefficients=series)
        advanced = setup.step(setup.layout.unpacked(state), told)
        return setup.layout.packed("step(state, now)", advanced)

    keys, series = jax.random.split(for_model, len(members) + 1), None
    if setup.forcing is not None:
        series = setup.forcing.coefficients(
            for_forcing,
            members=len(members),
            steps=setup.forcing_steps,
            previous=previous,
        )
    members = placed(jax.vmap(advance)(placed(members), keys[1:], series))
    if control is not None:
        calm = None if series is None else jnp.zeros_like(series[0])
        control = advance(control, keys[0], calm)
    return members, control, None if series is None else series[:, -1]


def _seen(
    setup: _Filter, members: Array, bias: Array | None, now: Now, like: Array
) -> Float[Array, "member obs"]:
    """The members at the observations, less the bias for the types that see it."""

    def observe(state: Array) -> Array:
        return setup.predict(state, now, like)

    rates, localisation = setup.scheme.shares, setup.scheme.localisation
    plain = jax.vmap(observe)(members)
    if bias is None or rates is None:
        return plain
    rate = jnp.broadcast_to(rates[0], like.shape)
    if localisation is not None:
        for rows, of_type in zip(localisation.rows, rates, strict=True):
            rate = rate.at[rows].set(of_type)
    return jnp.where(rate[None] > 0, jax.vmap(observe)(members - bias[None]), plain)
