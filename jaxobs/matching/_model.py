"""The linear model of how errors arise, spread and are seen."""

import cmath
import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs._checks import as_array, nan_unless, require, shaped
from jaxobs._choices import check_choice
from jaxobs._jit import jit
from jaxobs._linalg import dot
from jaxobs.matching._algebra import in_turn
from jaxobs.matching._augment import with_model_memory, with_observation_memory
from jaxobs.matching._basis import as_matrix
from jaxobs.matching._states import States, log_likelihood, states
from jaxobs.matching._system import System
from jaxobs.matching._validity import (
    check_shapes,
    conditions,
    parameter_conditions,
    time_axes,
    warn_of_whole_matrices,
)


class Covariances(NamedTuple):
    """Of the errors made in a step, of the data's, and of those in the state."""

    Q: Array
    R: Array
    P: Array


class ErrorModel(eqx.Module):
    """p(t+1) = A p(t) + B q(t), seen in departures d(t) = r(t) - H p(t).

    p is the model minus the truth, and r the data minus the truth. The covariances of
    q and r are sums of known terms: Q = sum a_k Q_k and R = sum a_(K+l) R_l. The
    parameters are the a, Q's first (Menemenlis and Chechelnitsky 2000, eq. 2-7).

    Args:
        transition: A, (N, N) or (time, N, N). It, or its product, must be stable.
        observation_operator: H, (M, N) or (time, M, N).
        model_basis: Q's terms, (K, J, J), or their diagonals, (K, J). See `basis`.
        observation_basis: R's terms, (L, M, M) or (L, M). None means perfect data.
        input_operator: B, (N, J) or (time, N, J). By default the identity.
        noise_scale: (time, M), a known factor on each datum's standard deviation.
        profile: (time, K + L), a known factor on each parameter. See `varying`.
        model_memory, observation_memory: The correlation of q or r from one step to
            the next: a number, or one for each element. The state is augmented.
        from_rest: Start with p = 0. By default p starts in the steady state of the
            first step's A, B and Q.
        names: One for each parameter. By default Q1, Q2, ..., R1, ...

    >>> model = ErrorModel([[0.5]], [[1.0]], [[1.0]], [[1.0]])
    >>> print(model.names, model.covariances([3.0, 1.0]).P.round(6))
    ('Q1', 'R1') [[4.]]
    """

    transition: Array
    observation_operator: Array
    model_basis: Array
    observation_basis: Array
    input_operator: Array | None
    noise_scale: Array | None
    profile: Array | None
    model_memory: Array | None
    observation_memory: Array | None
    from_rest: bool = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        transition: Any,
        observation_operator: Any,
        model_basis: Any,
        observation_basis: Any = None,
        *,
        input_operator: Any = None,
        noise_scale: Any = None,
        profile: Any = None,
        model_memory: Any = None,
        observation_memory: Any = None,
        from_rest: bool = False,
        names: Sequence[str] | None = None,
    ) -> None:
        required = transition, observation_operator, model_basis
        A, H, Q = (as_array(each) for each in required)
        dtype = jnp.result_type(A, H, Q, 1.0)

        def optional(value: Any) -> Array | None:
            return None if value is None else as_array(value, dtype)

        self.transition, self.observation_operator = A.astype(dtype), H.astype(dtype)
        self.model_basis = Q.astype(dtype)
        if observation_basis is None:
            observation_basis = jnp.zeros((0, *H.shape[-2:-1]))
        self.observation_basis = R = as_array(observation_basis, dtype)
        self.input_operator = optional(input_operator)
        self.noise_scale, self.profile = optional(noise_scale), optional(profile)
        self.model_memory = optional(model_memory)
        self.observation_memory = optional(observation_memory)
        self.from_rest = from_rest
        if names is None:
            counts = {"Q": math.prod(Q.shape[:1]), "R": math.prod(R.shape[:1])}
            names = [f"{x}{k + 1}" for x, n in counts.items() for k in range(n)]
        self.names = tuple(names)

    def __check_init__(self) -> None:
        check_shapes(self)
        warn_of_whole_matrices(self)
        require(conditions(self))

    @property
    def num_series(self) -> int:
        return self.observation_operator.shape[-2]

    @property
    def steps(self) -> int | None:
        """The length of the time axis, if anything has one."""
        return next(iter(time_axes(self).values()), None)

    @property
    def is_stationary(self) -> bool:
        return self.steps is None and not self.from_rest

    def is_valid(self) -> Bool[Array, ""]:
        """Under `jit` and `vmap`, what stands in for the constructor's errors."""
        return jnp.stack(list(conditions(self).values())).all()

    def covariances(self, parameters: ArrayLike | Sequence[float]) -> Covariances:
        """Q, R and P (eq. 6-8). If the model has a time axis, so has each of them."""
        return _covariances(self, self._parameters(parameters))

    def simulate(
        self,
        parameters: ArrayLike | Sequence[float],
        key: Array,
        steps: int,
        shape: tuple[int, ...] = (),
    ) -> Float[Array, "... time series"]:
        """Gaussian records of departures."""
        self._check_steps(steps)
        records, checks = _simulate(
            self, self._parameters(parameters), key, steps, math.prod(shape)
        )
        require(checks)
        return records.reshape(*shape, steps, self.num_series)

    def filter(
        self, parameters: ArrayLike | Sequence[float], departures: Any
    ) -> States:
        """Estimate p at each step from the departures up to it, by the Kalman filter.

        The departures are (time, M), with NaN in any gaps. Their expectation is taken
        to be zero, so first subtract any mean, trend or cycle that `fit` removed.

        >>> model = ErrorModel([[0.5]], [[1.0]], [[3.0]], [[4.0]])
        >>> print(model.filter([1, 1], [[2.0], [float("nan")]]).correction.ravel())
        [1.  0.5]
        """
        record = self._record(departures)
        result = states(self, self._parameters(parameters), record, smooth=False)
        require(result.checks)
        return result

    def smooth(
        self, parameters: ArrayLike | Sequence[float], departures: Any
    ) -> States:
        """Do as `filter` does, but from the whole record, by the Kalman smoother."""
        record = self._record(departures)
        result = states(self, self._parameters(parameters), record, smooth=True)
        require(result.checks)
        return result

    def log_likelihood(
        self, parameters: ArrayLike | Sequence[float], departures: Any
    ) -> Float[Array, ""]:
        """Return the log density that `filter` gives, without keeping any state."""
        record = self._record(departures)
        density, checks = log_likelihood(self, self._parameters(parameters), record)
        require(checks)
        return density

    def response(self, period: float | None = None) -> Array:
        """The departures, (M, J), that each unit of a lasting model error q leaves.

        This is -H (I - A)^-1 B for a bias or a trend's slope (eq. 25 and 30). For a
        cycle exp(iwt) of that `period`, in steps, it is complex, with exp(iw) I in
        place of I (eq. 28-29). The sign is that of data minus model.
        """
        if self.steps is not None:
            raise ValueError("A model that varies in time has no steady response.")
        if period is not None and not period > 0:
            raise ValueError(f"`period` must be positive, or None, got {period}.")
        B = self.input_operator
        B = (
            jnp.eye(len(self.transition), dtype=self.transition.dtype)
            if B is None
            else B
        )
        return -dot(self.observation_operator, self._accumulated(B, period))

    def varying(self, forms: ArrayLike, *, of: str = "both") -> "ErrorModel":
        """The model in which each parameter is a(t) = sum_f a_f `forms`[t, f].

        Forms must not be negative: steps for piecewise parameters, or two ramps for a
        linear change. `of` is "model", "observation" or "both". Q1 becomes Q1.1 etc.
        """
        check_choice("of", of, ("model", "observation", "both"))
        forms = as_array(forms, self.transition.dtype)
        if forms.ndim != 2:
            raise ValueError(f"`forms` needs shape (time, form), got {forms.shape}.")
        self._check_steps(len(forms))
        K, count, columns, names = len(self.model_basis), forms.shape[1], [], []
        for k, name in enumerate(self.names):
            split = of in ("both", "model" if k < K else "observation")
            own = forms if split else jnp.ones_like(forms[:, :1])
            columns.append(own if self.profile is None else own * self.profile[:, [k]])
            names += [f"{name}.{f + 1}" for f in range(count)] if split else [name]
        return self._replace(
            model_basis=self.model_basis.repeat(1 if of == "observation" else count, 0),
            observation_basis=self.observation_basis.repeat(
                1 if of == "model" else count, 0
            ),
            profile=jnp.concatenate(columns, axis=1),
            names=names,
        )

    def _replace(self, **changes: Any) -> "ErrorModel":
        return dataclasses.replace(self, **changes)

    def _accumulated(self, forcing: Array, period: float | None = None) -> Array:
        turn = 1.0 if period is None else cmath.exp(2j * math.pi / period)
        identity = jnp.eye(len(self.transition), dtype=self.transition.dtype)
        return in_turn(jnp.linalg.solve)(turn * identity - self.transition, forcing)

    def _parameters(self, parameters: Any) -> Array:
        parameters = shaped("parameters", parameters, (len(self.names),))
        message = "`parameters` must be finite. A fit gives NaN for an unresolved one."
        require({message: jnp.isfinite(parameters)})
        return parameters.astype(self.transition.dtype)

    def _record(self, departures: Any) -> Float[Array, "time series"]:
        record = as_array(departures)
        if record.ndim != 2 or record.shape[1] != self.num_series or not len(record):
            raise ValueError(
                f"`departures` needs shape (time, {self.num_series}), a series for "
                f"each row of the observation operator, got {record.shape}."
            )
        self._check_steps(len(record))
        return record.astype(self.transition.dtype)

    def _check_steps(self, steps: int) -> None:
        if self.steps not in (None, steps):
            raise ValueError(
                f"The model varies over {self.steps} steps, the record over {steps}."
            )

    def _system(self, augmented: bool = True) -> System:
        system = System(
            self.transition,
            self.observation_operator,
            self.input_operator,
            self.model_basis,
            self.observation_basis,
            self.profile,
            self.noise_scale,
            None if self.from_rest else jnp.ones(self.transition.shape[-1], bool),
        )
        if augmented and self.model_memory is not None:
            system = with_model_memory(system, self.model_memory)
        if augmented and self.observation_memory is not None:
            system = with_observation_memory(system, self.observation_memory)
        return system


@jit
def _covariances(model: ErrorModel, parameters: Array) -> Covariances:
    plain, system = model._system(augmented=False), model._system()
    size = model.transition.shape[-1]

    def advance(P: Array, time: Any) -> tuple[Array, Covariances]:
        step = plain.at(time, parameters)
        now = Covariances(as_matrix(step.Q), step.noise(), P[:size, :size])
        return system.at(time, parameters).advance(P), now

    if model.steps is None:
        steady = system._replace(spun_up=jnp.ones(len(system.A), bool))
        return advance(steady.start(parameters), 0)[1]
    return lax.scan(advance, system.start(parameters), jnp.arange(model.steps))[1]


@partial(jax.jit, static_argnums=(3, 4))
def _simulate(
    model: ErrorModel, parameters: Array, key: Array, steps: int, samples: int
) -> tuple[Array, dict[str, Array]]:
    checks = parameter_conditions(model, parameters)
    valid = jnp.stack([model.is_valid(), *checks.values()]).all()
    records = model._system().simulate(parameters, key, steps, samples)
    return nan_unless(valid, records, model, parameters), checks
