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
from jaxobs.matching._algebra import looped_on_cpu
from jaxobs.matching._arrays import ModelArrays
from jaxobs.matching._basis import as_matrix
from jaxobs.matching._states import (
    StateEstimates,
    checked_log_likelihood,
    estimate_states,
)
from jaxobs.matching._system import System
from jaxobs.matching._validity import (
    all_hold,
    check_shapes,
    model_checks,
    parameter_checks,
    warn_of_whole_matrices,
)


class ErrorCovariances(NamedTuple):
    """The result of `ErrorModel.covariances`.

    If the model has a time axis, each matrix has it as a first axis.

    Attributes:
        Q: The covariance of the errors that the model makes in a step, of shape (J, J).
        R: The covariance of the data's errors, of shape (M, M).
        P: The covariance of the errors in the model's state, of shape (N, N).

    Examples:
        Half of an error outlasts each step, so P = Q / (1 - 0.5²).

        >>> from jaxobs import matching
        >>> model = matching.ErrorModel([[0.5]], [[1.0]], [[1.0]], [[1.0]])
        >>> Q, R, P = model.covariances([3.0, 1.0])
        >>> print(Q, R, P.round(6))
        [[3.]] [[1.]] [[4.]]
    """

    Q: Array
    R: Array
    P: Array


class ErrorModel(eqx.Module):
    """A linear model of how errors arise, spread and are seen in the departures.

    It is what `fit` needs to know, besides the departures themselves. It also simulates
    them, and runs a Kalman filter or smoother on them. The model is that of Menemenlis
    and Chechelnitsky (2000, eq. 2-7):

        p(t+1) = A p(t) + B q(t)
        d(t) = r(t) - H p(t)
        Q = Σ a(k) Q(k),    R = Σ a(K + l) R(l)

    p holds the N values of the model's state minus the truth, and q the J errors that
    the model makes in a step. d holds the M departures, data minus model, and r is the
    data minus the truth. Q and R, the covariances of q and r, are sums of the K known
    terms Q(k) and the L known terms R(l). The *parameters* are the weights a, with
    those of Q first.

    Args:
        transition: A, of shape (N, N) or (time, N, N). It must be stable, or if it
            varies, its product over the record must be.
        observation_operator: H, of shape (M, N) or (time, M, N).
        model_basis: The terms of Q, of shape (K, J, J), or their diagonals, of shape
            (K, J). See `basis`.
        observation_basis: The terms of R, of shape (L, M, M), or their diagonals, of
            shape (L, M). None means perfect data.
        input_operator: B, of shape (N, J) or (time, N, J). By default it is the
            identity.
        noise_scale: A known factor on each datum's standard deviation, of shape
            (time, M).
        profile: A known factor on each parameter, of shape (time, K + L). See
            `varying`.
        model_memory: The correlation of q from one step to the next: a number, or one
            for each element. q is then carried in the state. By default it is white.
        observation_memory: The correlation of r from one step to the next: a number,
            or one for each series. r is then carried in the state. By default it is
            white.
        from_rest: Whether to start with p = 0. By default p starts in the steady state
            of the first step's A, B and Q.
        names: A name for each parameter. By default they are Q1, Q2, ..., R1, ...

    Attributes:
        transition: A.
        observation_operator: H.
        model_basis: The terms of Q.
        observation_basis: The terms of R. There are none for perfect data.
        input_operator: B, or None for the identity.
        noise_scale: The factor on each datum's standard deviation, or None.
        profile: The factor on each parameter, or None.
        model_memory: The correlation of q from one step to the next, or None.
        observation_memory: The correlation of r from one step to the next, or None.
        from_rest: Whether p starts at zero.
        names: The names of the parameters.

    Raises:
        ValueError: If the shapes do not fit, a term is not symmetric, or A is not
            stable. Under `jit` and `vmap`, `is_valid` judges the values instead.

    Examples:
        One error, of which half outlasts a step, is seen in one series.

        >>> from jaxobs import matching
        >>> model = matching.ErrorModel([[0.5]], [[1.0]], [[1.0]], [[1.0]])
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
        A = as_array(transition)
        H = as_array(observation_operator)
        Q_terms = as_array(model_basis)
        dtype = jnp.result_type(A, H, Q_terms, 1.0)
        if observation_basis is None:
            observation_basis = jnp.zeros((0, *H.shape[-2:-1]))

        def optional(value: Any) -> Array | None:
            return None if value is None else as_array(value, dtype)

        self.transition = A.astype(dtype)
        self.observation_operator = H.astype(dtype)
        self.model_basis = Q_terms.astype(dtype)
        self.observation_basis = as_array(observation_basis, dtype)
        self.input_operator = optional(input_operator)
        self.noise_scale = optional(noise_scale)
        self.profile = optional(profile)
        self.model_memory = optional(model_memory)
        self.observation_memory = optional(observation_memory)
        self.from_rest = from_rest
        if names is None:
            names = _numbered("Q", Q_terms) + _numbered("R", self.observation_basis)
        self.names = tuple(names)

    def __check_init__(self) -> None:
        arrays = self._arrays()
        check_shapes(arrays, self.names)
        warn_of_whole_matrices(arrays)
        require(model_checks(arrays))

    @property
    def num_series(self) -> int:
        """Return M, the number of series of departures."""
        return self.observation_operator.shape[-2]

    @property
    def steps(self) -> int | None:
        """Return the length of the time axis, or None if no array has one."""
        return next(iter(self._arrays().time_lengths().values()), None)

    @property
    def is_stationary(self) -> bool:
        """Tell whether the model is constant in time, and starts in a steady state."""
        return self.steps is None and not self.from_rest

    def is_valid(self) -> Bool[Array, ""]:
        """Judge the model's values where the constructor cannot: in `jit` or `vmap`.

        Returns:
            False for a model that would otherwise have raised an error.
        """
        return all_hold(model_checks(self._arrays()))

    def covariances(self, parameters: ArrayLike | Sequence[float]) -> ErrorCovariances:
        """Work out Q, R and the state's covariance P (eq. 6-8).

        For a model that does not vary, P is the steady solution of P = APA' + BQB'.

        Args:
            parameters: The weight of each term, of shape (K + L,).

        Returns:
            The three matrices. If the model has a time axis, so has each of them.
        """
        return _covariances(self, self._checked_parameters(parameters))

    def simulate(
        self,
        parameters: ArrayLike | Sequence[float],
        key: Array,
        steps: int,
        shape: tuple[int, ...] = (),
    ) -> Float[Array, "... time series"]:
        """Draw Gaussian records of departures.

        Args:
            parameters: The weight of each term, of shape (K + L,).
            key: The random key.
            steps: The length of a record.
            shape: The shape of a batch of records. By default there is one record.

        Returns:
            The records, with the axes of `shape` and then (time, M).
        """
        self._check_steps(steps)
        parameters = self._checked_parameters(parameters)
        records, checks = _simulate(self, parameters, key, steps, math.prod(shape))
        require(checks)
        return records.reshape(*shape, steps, self.num_series)

    def filter(
        self, parameters: ArrayLike | Sequence[float], departures: Any
    ) -> StateEstimates:
        """Estimate p at each step from the departures up to it, by the Kalman filter.

        Args:
            parameters: The weight of each term, of shape (K + L,).
            departures: The record, of shape (time, M), with NaN in any gaps. Its
                expectation is taken to be zero, so first subtract any mean, trend or
                cycle that `fit` removed.

        Returns:
            The estimates of p and of the correction -H p, with their errors.
        """
        return self._estimate_states(parameters, departures, smooth=False)

    def smooth(
        self, parameters: ArrayLike | Sequence[float], departures: Any
    ) -> StateEstimates:
        """Estimate p at each step from the whole record, by the Kalman smoother.

        Args:
            parameters: The weight of each term, of shape (K + L,).
            departures: The record, of shape (time, M), with NaN in any gaps and an
                expectation of zero.

        Returns:
            The estimates of p and of the correction -H p, with their errors.
        """
        return self._estimate_states(parameters, departures, smooth=True)

    def log_likelihood(
        self, parameters: ArrayLike | Sequence[float], departures: Any
    ) -> Float[Array, ""]:
        """Work out the log density of a record, without keeping any state.

        Args:
            parameters: The weight of each term, of shape (K + L,).
            departures: The record, of shape (time, M), with NaN in any gaps and an
                expectation of zero.

        Returns:
            The same log density as `filter` gives.
        """
        record = self._checked_record(departures)
        parameters = self._checked_parameters(parameters)
        density, checks = checked_log_likelihood(self._arrays(), parameters, record)
        require(checks)
        return density

    def response(self, period: float | None = None) -> Array:
        """Work out the departures that each unit of a lasting model error q leaves.

        For a bias, or the slope of a trend, they are the first of these (eq. 25 and
        30). For a cycle exp(iωt) they are the second, which is complex (eq. 28-29):

            -H (I - A)⁻¹ B
            -H (exp(iω) I - A)⁻¹ B,    ω = 2π / period

        Args:
            period: The period of a cycle, in steps. By default the error is steady.

        Returns:
            The response, of shape (M, J), with the sign of data minus model.

        Raises:
            ValueError: If the model varies in time.
        """
        if self.steps is not None:
            raise ValueError("A model that varies in time has no steady response.")
        if period is not None and not period > 0:
            raise ValueError(f"`period` must be positive, or None, got {period}.")
        B = self.input_operator
        if B is None:
            B = jnp.eye(len(self.transition), dtype=self.transition.dtype)
        return -dot(self.observation_operator, self._settled_state(B, period))

    def varying(self, forms: ArrayLike, *, of: str = "both") -> "ErrorModel":
        """Let the parameters vary in time, each as a weighted sum of known forms.

        Args:
            forms: The forms, of shape (time, form). They must not be negative. Give
                steps for piecewise parameters, or two ramps for a linear change.
            of: Whose parameters vary: "model" for Q's, "observation" for R's, or
                "both".

        Returns:
            A model with a parameter for each form in place of each one that varies.
            Q1 becomes Q1.1, Q1.2 and so on.
        """
        check_choice("of", of, ("model", "observation", "both"))
        forms = as_array(forms, self.transition.dtype)
        if forms.ndim != 2:
            raise ValueError(f"`forms` needs shape (time, form), got {forms.shape}.")
        self._check_steps(len(forms))
        num_forms = forms.shape[1]
        Q_varies, R_varies = of != "observation", of != "model"
        profiles, names = [], []
        for index, name in enumerate(self.names):
            varies = Q_varies if index < len(self.model_basis) else R_varies
            if varies:
                profile = forms
                names += [f"{name}.{form + 1}" for form in range(num_forms)]
            else:
                profile = jnp.ones_like(forms[:, :1])
                names.append(name)
            if self.profile is not None:
                profile = profile * self.profile[:, [index]]
            profiles.append(profile)
        Q_copies = num_forms if Q_varies else 1
        R_copies = num_forms if R_varies else 1
        return dataclasses.replace(
            self,
            model_basis=self.model_basis.repeat(Q_copies, axis=0),
            observation_basis=self.observation_basis.repeat(R_copies, axis=0),
            profile=jnp.concatenate(profiles, axis=1),
            names=names,
        )

    def _arrays(self) -> ModelArrays:
        names = [field.name for field in dataclasses.fields(ModelArrays)]
        return ModelArrays(**{name: getattr(self, name) for name in names})

    def _system(self) -> System:
        return self._arrays().system()

    def _estimate_states(
        self, parameters: Any, departures: Any, *, smooth: bool
    ) -> StateEstimates:
        record = self._checked_record(departures)
        parameters = self._checked_parameters(parameters)
        states = estimate_states(self._arrays(), parameters, record, smooth=smooth)
        require(states.checks)
        return states

    def _settled_state(self, forcing: Array, period: float | None = None) -> Array:
        """Return the state that a steady forcing builds up, or one of that period."""
        rotation = 1.0 if period is None else cmath.exp(2j * math.pi / period)
        identity = jnp.eye(len(self.transition), dtype=self.transition.dtype)
        solve = looped_on_cpu(jnp.linalg.solve)
        return solve(rotation * identity - self.transition, forcing)

    def _checked_parameters(self, parameters: Any) -> Array:
        """Return a finite weight for each term, in the model's precision."""
        parameters = shaped("parameters", parameters, (len(self.names),))
        message = "`parameters` must be finite. A fit gives NaN for an unresolved one."
        require({message: jnp.isfinite(parameters)})
        return parameters.astype(self.transition.dtype)

    def _checked_record(self, departures: Any) -> Float[Array, "time series"]:
        """Return the departures in the model's precision, if their shape suits it."""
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


def _numbered(letter: str, terms: Array) -> list[str]:
    """Return the default names of a basis's terms, such as Q1 and Q2."""
    count = len(terms) if terms.ndim else 1  # A bare number is refused later.
    return [f"{letter}{number + 1}" for number in range(count)]


@jit
def _covariances(model: ErrorModel, parameters: Array) -> ErrorCovariances:
    """Return Q, R and P: the steady ones, or else those of every time."""
    without_memory = model._arrays().system_without_memory()
    system = model._system()
    size = model.transition.shape[-1]

    def covariances_at(time: Any, P: Array) -> ErrorCovariances:
        step = without_memory.at(time, parameters)
        R = step.noise_covariance()
        return ErrorCovariances(as_matrix(step.Q), R, P[:size, :size])

    def advance(P: Array, time: Array) -> tuple[Array, ErrorCovariances]:
        return system.at(time, parameters).advance(P), covariances_at(time, P)

    if model.steps is None:
        steady = system._replace(spun_up=jnp.ones(len(system.A), bool))
        return covariances_at(0, steady.first_covariance(parameters))
    first = system.first_covariance(parameters)
    return lax.scan(advance, first, jnp.arange(model.steps))[1]


@partial(jax.jit, static_argnums=(3, 4))
def _simulate(
    model: ErrorModel, parameters: Array, key: Array, steps: int, samples: int
) -> tuple[Array, dict[str, Array]]:
    """Return simulated records, and the checks on the parameters."""
    checks = parameter_checks(model._arrays(), parameters)
    valid = model.is_valid() & all_hold(checks)
    records = model._system().simulate(parameters, key, steps, samples)
    return nan_unless(valid, records, model, parameters), checks
