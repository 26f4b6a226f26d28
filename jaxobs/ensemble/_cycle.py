"""Forecasts and analyses in turn, as one `scan` (Leeuwenburgh 2007, section 6a)."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs._checks import (
    as_array,
    checked_key,
    is_sparse,
    number_or_shaped,
    require,
    shaped,
)
from jaxobs._devices import shard_batch
from jaxobs._jit import jit
from jaxobs._linalg import Sparse
from jaxobs.ensemble._forcing import Forcing
from jaxobs.ensemble._localisation import Localisation
from jaxobs.ensemble._noise import split_noise
from jaxobs.ensemble._run import Run
from jaxobs.ensemble._scheme import Scheme, make_scheme
from jaxobs.ensemble._state import Layout, as_members
from jaxobs.ensemble._update import analyse, is_usable
from jaxobs.geometry import Status

_BLOWN_UP = "`step` or `after` gave a value that is not finite."


class Now(NamedTuple):
    """What `cycle` tells your `step`, `observe` and `after` about the current cycle.

    Attributes:
        cycle: The number of the cycle, counted from 0.
        inputs: This cycle's row of the `inputs` that were given to `cycle`.
        key: A random key. Each member's `step` gets one of its own, and `after` gets
            another. It is None for `observe`.
        coefficients: The member's coefficients of the `forcing`, of shape
            (`forcing_steps`, mode). Only `step` gets them, and only with a `forcing`.

    Examples:
        This model adds the cycle's input to the state. All the data are withheld.

        >>> import jax
        >>> import numpy as np
        >>> from jaxobs import ensemble
        >>> def step(state, now: ensemble.Now):
        ...     return state + now.inputs
        >>> run = ensemble.cycle(
        ...     step, lambda state, now: state, [[-1.0], [1.0]], [[0.0], [0.0]], 1.0,
        ...     jax.random.key(0), inputs=np.array([10.0, 5.0]), withheld=True,
        ... )
        >>> print(run.recorded.ravel())
        [10. 15.]
    """

    cycle: Array
    inputs: Any
    key: Array | None = None
    coefficients: Float[Array, "step mode"] | None = None


class _Setup(NamedTuple):
    """The functions and options that stay the same in every cycle."""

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
        """Return a packed state at the observations, shaped and typed as `like` is."""
        if isinstance(self.observe, Sparse):
            values = self.observe.apply(state.ravel())
        else:
            values = self.observe(self.layout.unpack(state), now)
        return shaped("observe(state, now)", values, like.shape).astype(like.dtype)


class _States(NamedTuple):
    """What is carried from one cycle to the next. Every state is packed."""

    members: Array
    control: Array | None
    coefficients: Float[Array, "member mode"] | None
    bias: Array | None


class _CycleData(NamedTuple):
    """The data of one cycle, or with a first axis of cycles those of the whole run."""

    inputs: Any
    observed: Float[Array, "*cycle obs"]
    noise: Float[Array, "*cycle obs"]
    withheld: Bool[Array, "*cycle obs"]


def _ensemble_mean(members: Any) -> Any:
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
    record: Callable[[Any], Any] = _ensemble_mean,
) -> Run:
    """Run an ensemble Kalman filter with a model that is written in JAX.

    Each row of `observed` makes one *cycle*: `step` advances every member, and the
    analysis of `enkf` then draws the members towards that row (Leeuwenburgh 2007,
    section 6a). The whole run is one `scan`, and can be differentiated to tune the
    inflation, the half-widths or R.

    Args:
        step: The model. `step(state, now)` takes one member to the next analysis.
            `now` is a `Now`, with the number `cycle`, its `inputs`, and the member's
            `key` and `coefficients`.
        observe: The observation operator. `observe(state, now)` gives one member's
            values at the observations, of shape (obs,). It may instead be a sparse
            matrix over the flattened state, in which a dict's arrays come in the order
            of their sorted keys.
        members: The ensemble, one step before the first analysis. It is an array or a
            pytree of arrays, with the members first.
        observed: The data, of shape (cycle, obs). NaN means missing, and pads the
            cycles that have fewer data than others.
        noise: The observation error covariance R. It is a variance, as a number or of
            shape (obs,) or (cycle, obs); or a covariance operator, which serves every
            cycle.
        key: The random key for the perturbations of the data, for those of the
            forcing, and for the model.
        inputs: Any pytree of arrays with the cycle first, such as the forcing. Each
            cycle's row is passed on as `now.inputs`.
        localisation: The taper, and the types of observation. By default every datum
            reaches the whole state.
        inflation: The factor on the anomalies after an analysis that used any data.
            An adaptive factor starts at this value.
        relaxation: The share, from 0 to 1, of the spread lost in an analysis that each
            value gets back. By default it gets none.
        adaptive: Whether to move the inflation, in each cycle, towards what the
            departures ask for. See `enkf`.
        deterministic: Whether to use the DEnKF, which perturbs no data. See `enkf`.
        transform: Whether to use the ETKF or, with a `localisation`, the LETKF.
        after: `after(members, now)` changes the whole ensemble after each analysis and
            its inflation, for example to clip it or to add noise. It gets a `now.key`.
        withheld: True for data that are only compared, and not assimilated. It is one
            value, or has shape (obs,) or (cycle, obs). With a plain `True` the
            ensemble runs free.
        control: A state to run alongside, with no analyses and zero `coefficients`.
        forcing: The source of `now.coefficients`, whose series carry on from cycle to
            cycle. In the model, `forcing.fields` turns them into perturbations.
        forcing_steps: The steps of the forcing in a cycle. `now.coefficients` has
            shape (`forcing_steps`, mode).
        coefficients: The last coefficients of an earlier run, of shape (member, mode),
            from which to go on. By default they are drawn.
        squared_bias: The data's squared bias, which is added to `noise` (section 4 of
            the paper). It is one value, or has shape (obs,) or (cycle, obs).
        bias_weight: The factor on `squared_bias`: a number, or one for each cycle.
        bias_rate: Give this to estimate a bias b of the state, after Dee and da Silva.
            Data are compared with the state less b, and b moves against their mean
            increment by this fraction of it. A mapping from types to fractions names
            the types that see b. By default no bias is estimated.
        state_bias: The first b, shaped as one member. By default it is zero.
        record: `record(members)` gives what to keep of each analysed ensemble. By
            default its mean is kept.

    Returns:
        The final ensemble, what was recorded, and each cycle's values at the data.

    Examples:
        A constant is observed twice to be 2. The mean starts at 0, and approaches it.

        >>> import jax
        >>> from jaxobs import ensemble
        >>> def unchanged(state, now):
        ...     return state
        >>> members, observed = [[-1.0], [0.0], [1.0]], [[2.0], [2.0]]
        >>> run = ensemble.cycle(
        ...     unchanged, unchanged, members, observed, 1.0, jax.random.key(0),
        ...     deterministic=True,
        ... )
        >>> print(run.recorded[:, 0].round(2))
        [1.   1.36]
    """
    members, layout = as_members(members)
    observed = as_array(observed, members.dtype)
    if observed.ndim != 2:
        raise ValueError(f"`observed` needs shape (cycle, obs), got {observed.shape}.")
    shape = observed.shape
    if is_sparse(observe):
        observe = Sparse.of("observe", observe, math.prod(members.shape[1:]))
    elif not callable(observe):
        raise TypeError("`observe` must be a function, or a sparse matrix.")
    inputs = _checked_inputs(inputs, len(observed))

    noise, off_diagonal = split_noise(noise, shape[1])
    noise = _broadcast_to_data("noise", noise, shape)
    squared_bias = _broadcast_to_data("squared_bias", squared_bias, shape)
    bias_weight = number_or_shaped("bias_weight", bias_weight, shape[:1]).reshape(-1, 1)
    scheme = make_scheme(
        layout,
        shape,
        localisation=localisation,
        off_diagonal=off_diagonal,
        inflation=inflation,
        relaxation=relaxation,
        adaptive=adaptive,
        deterministic=deterministic,
        transform=transform,
        bias_rates=_bias_rates_by_type(bias_rate, localisation),
    )
    checks = scheme.checks(observed, noise)
    checks |= _bias_checks(squared_bias, bias_weight, scheme.bias_rates)
    require(checks)
    noise = (noise + bias_weight * squared_bias).astype(members.dtype)
    withheld = _broadcast_to_data("withheld", withheld, shape).astype(bool)

    key, forcing_key = jax.random.split(checked_key(key))
    coefficients = _first_coefficients(forcing, coefficients, len(members), forcing_key)
    if bias_rate is None and state_bias is not None:
        raise ValueError("`state_bias` needs a `bias_rate`.")
    if control is not None:
        control = layout.pack("control", control)
    if state_bias is not None:
        state_bias = layout.pack("state_bias", state_bias)
    elif bias_rate is not None:
        state_bias = jnp.zeros_like(members[0])
    return _run_cycles(
        _Setup(
            step, observe, after, record, layout, scheme, checks, forcing, forcing_steps
        ),
        _States(members, control, coefficients, state_bias),
        _CycleData(inputs, observed, noise, withheld),
        key,
    )


def _checked_inputs(inputs: Any, cycles: int) -> Any:
    """Return the `inputs` as arrays, each of which must have a row for every cycle."""
    first_axes = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(inputs)}
    if wrong := first_axes - {(cycles,)}:
        raise ValueError(
            f"All `inputs` need the {cycles} cycles first, and one has {wrong.pop()}."
        )
    return jax.tree.map(as_array, inputs)


def _broadcast_to_data(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return one value, or one for each datum, for every cycle and datum."""
    array = as_array(value)
    if array.shape not in ((), shape[1:], shape):
        raise ValueError(
            f"`{name}` must be one value, or have shape {shape[1:]} or {shape}; got "
            f"{array.shape}."
        )
    return jnp.broadcast_to(array, shape)


def _bias_rates_by_type(
    bias_rate: Any, localisation: Localisation | None
) -> Float[Array, " type"] | None:
    """Return each type's bias rate, which is zero for one that a mapping leaves out."""
    if bias_rate is None:
        return None
    if localisation is not None:
        rates = localisation.values_by_type("bias_rate", bias_rate, default=0.0)
    elif isinstance(bias_rate, Mapping):
        raise ValueError("A `bias_rate` by type needs a `localisation` with types.")
    else:
        rates = [bias_rate]
    return jnp.stack([number_or_shaped("bias_rate", rate, ()) for rate in rates])


@jit
def _bias_checks(
    squared_bias: Array, weight: Array, rates: Array | None
) -> dict[str, Any]:
    """Return whether each bias option is in range, by the message for if it is not."""
    return {
        "`squared_bias` and `bias_weight` must not be negative, nor a weight NaN.": (
            ~(squared_bias < 0).any() & (weight >= 0).all()
        ),
        "`bias_rate` must be from 0 to 1.": (
            rates is None or ((rates >= 0) & (rates <= 1)).all()
        ),
    }


def _first_coefficients(
    forcing: Forcing | None, coefficients: Any, members: int, key: Array
) -> Float[Array, "member mode"] | None:
    """Return the forcing's coefficients before the first cycle, drawn if need be."""
    if forcing is None:
        if coefficients is not None:
            raise ValueError("`coefficients` need their `forcing`.")
        return None
    if coefficients is None:
        coefficients = forcing.coefficients(key, members=members, steps=1)[:, 0]
    shape = members, len(forcing.timescale)
    return shaped("coefficients", coefficients, shape).astype(forcing.patterns.dtype)


@eqx.filter_jit
def _run_cycles(setup: _Setup, start: _States, data: _CycleData, key: Array) -> Run:
    """Run every cycle, from arguments that have been checked."""
    cycles = len(data.observed)
    layout = setup.layout
    is_sea = jnp.isfinite(start.members).all(axis=0, keepdims=True)

    def is_finite_at_sea(members: Array) -> Array:
        return (jnp.isfinite(members) | ~is_sea).all()

    # A gradient then holds one ensemble a cycle, and not every step of the model.
    @jax.checkpoint
    def run_one_cycle(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        """Forecast, analyse, and return this cycle's row of the fields of a `Run`."""
        states, inflation_factor, was_valid = carry
        index, keys, (inputs, observed, noise, withheld) = row
        model_key, forcing_key, analysis_key = keys
        now = Now(index, inputs)
        scheme = _scheme_in_cycle(setup.scheme, index, inflation_factor)

        states = _forecast(setup, states, now, model_key, forcing_key)
        predicted = _predict_members(setup, states.members, states.bias, now, observed)
        assimilated = jnp.where(withheld, jnp.nan, observed)
        update, bias_change = analyse(
            states.members,
            predicted,
            assimilated,
            noise,
            analysis_key,
            scheme,
            checks=setup.checks,
        )
        stayed_finite = is_finite_at_sea(states.members)
        members = update.members
        if setup.after is not None:
            with_key = now._replace(key=jax.random.fold_in(analysis_key, 1))
            changed = setup.after(layout.unpack(members), with_key)
            members = layout.pack("after(members, now)", changed, members.shape[:1])
            stayed_finite &= is_finite_at_sea(members) | ~update.valid

        # Only the first failure is blamed, since all fails after it.
        checks = update.checks | {_BLOWN_UP: stayed_finite}
        checks = {message: holds | ~was_valid for message, holds in checks.items()}
        valid = was_valid & update.valid & stayed_finite

        analysed = _predict_members(setup, members, states.bias, now, observed)
        usable = is_usable(predicted, observed, noise, scheme.localisation)
        status = jnp.where(withheld & usable, jnp.int8(Status.PASSIVE), update.status)
        control = None
        if states.control is not None:
            control = setup.predict(states.control, now, observed)
        outputs = {
            "observed": observed,
            "predicted": predicted,
            "analysis": analysed.mean(axis=0),
            "analysis_spread": analysed.std(axis=0, ddof=1),
            "control": control,
            "assigned_variance": noise,
            "status": status,
            "valid": valid,
            "collapsed": update.collapsed,
            "inflation": update.inflation,
            "recorded": setup.record(layout.unpack(members)),
        }
        bias = states.bias
        if bias is not None and bias_change is not None:
            bias = bias - bias_change
        states = states._replace(members=members, bias=bias)
        return (states, update.inflation, valid), (outputs, checks)

    first_factor = setup.scheme.inflation.factor.astype(start.members.dtype)
    keys = jax.random.split(key, (cycles, 3))
    (end, _, _), (outputs, checks) = lax.scan(
        run_one_cycle, (start, first_factor, True), (jnp.arange(cycles), keys, data)
    )
    return Run(
        members=layout.unpack(end.members),
        control_state=layout.unpack(end.control),
        coefficients=end.coefficients,
        state_bias=layout.unpack(end.bias),
        checks=jax.tree.map(jnp.all, checks),
        **outputs,
    )


def _scheme_in_cycle(scheme: Scheme, index: Array, inflation_factor: Array) -> Scheme:
    """Return the scheme with one cycle's positions of the data and its inflation."""
    localisation = scheme.localisation
    if localisation is not None:
        localisation = localisation.in_cycle(index)
    inflation = scheme.inflation._replace(factor=inflation_factor)
    return dataclasses.replace(scheme, localisation=localisation, inflation=inflation)


def _forecast(
    setup: _Setup, states: _States, now: Now, model_key: Array, forcing_key: Array
) -> _States:
    """Advance the members, the control and the forcing to the next analysis."""

    def advance(state: Array, key: Array, coefficients: Array | None) -> Array:
        for_member = now._replace(key=key, coefficients=coefficients)
        advanced = setup.step(setup.layout.unpack(state), for_member)
        return setup.layout.pack("step(state, now)", advanced)

    size = len(states.members)
    keys = jax.random.split(model_key, size + 1)  # The first is the control's.
    series = None
    if setup.forcing is not None:
        series = setup.forcing.coefficients(
            forcing_key,
            members=size,
            steps=setup.forcing_steps,
            previous=states.coefficients,
        )
    members = shard_batch(
        jax.vmap(advance)(shard_batch(states.members), keys[1:], series)
    )
    control = states.control
    if control is not None:
        unperturbed = None if series is None else jnp.zeros_like(series[0])
        control = advance(control, keys[0], unperturbed)
    last_coefficients = None if series is None else series[:, -1]
    return _States(members, control, last_coefficients, states.bias)


def _predict_members(
    setup: _Setup, members: Array, bias: Array | None, now: Now, like: Array
) -> Float[Array, "member obs"]:
    """Return the members at the observations, less the bias for types that see it."""
    predict = jax.vmap(lambda state: setup.predict(state, now, like))
    rates, localisation = setup.scheme.bias_rates, setup.scheme.localisation
    uncorrected = predict(members)
    if bias is None or rates is None:
        return uncorrected
    rate_by_datum = jnp.broadcast_to(rates[0], like.shape)
    if localisation is not None:
        for rows, rate in zip(localisation.rows, rates, strict=True):
            rate_by_datum = rate_by_datum.at[rows].set(rate)
    corrected = predict(members - bias[None])
    return jnp.where(rate_by_datum[None] > 0, corrected, uncorrected)
