"""A linear system driven by white noise: the form in which an error model is run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxobs._checks import checked_key
from jaxobs._linalg import dot, lyapunov, root_or_zero, symmetric_root
from jaxobs.matching._basis import as_matrix, is_covariance, weighted_sum


class Step(NamedTuple):
    """The system at one time. Q and R are matrices or diagonals."""

    A: Array
    H: Array
    B: Array | None
    Q: Array
    R: Array
    noise_scale: Array | None

    def forcing_covariance(self) -> Array:
        """Return B Q B', the covariance of what this step adds to the state."""
        Q = as_matrix(self.Q)
        return Q if self.B is None else dot(dot(self.B, Q), self.B.T)

    def noise_covariance(self) -> Array:
        """Return R as a matrix, with each datum's scale applied."""
        R = as_matrix(self.R)
        scale = self.noise_scale
        return R if scale is None else R * jnp.outer(scale, scale)

    def advance(self, covariance: Array) -> Array:
        """Return A P A' + B Q B', the state's covariance P one step later."""
        return dot(dot(self.A, covariance), self.A.T) + self.forcing_covariance()


class System(NamedTuple):
    """The system p(t+1) = A p(t) + B q(t), seen as y(t) = H p(t) + noise_scale r(t).

    q and r are white. Whatever varies in time has time as its first axis. y has the
    same distribution as the departures, in which H p has a minus sign.

    Attributes:
        A: The transition matrix.
        H: The observation operator.
        B: The input operator, or None for the identity.
        model_basis: The terms of Q, the covariance of q.
        observation_basis: The terms of R, the covariance of r.
        profile: A known factor on each parameter at each time.
        noise_scale: A known factor on each datum's standard deviation.
        spun_up: Which elements of p start in their steady state. The others start at
            zero, as all do if this is None.
        lead: How many steps ahead each parameter's `profile` is read. An error that is
            carried in the state is drawn a step before it acts, so its terms have 1.
    """

    A: Array
    H: Array
    B: Array | None
    model_basis: Array
    observation_basis: Array
    profile: Float[Array, "time parameter"] | None
    noise_scale: Float[Array, "time series"] | None
    spun_up: Bool[Array, " state"] | None
    lead: Int[Array, " parameter"] | None = None

    @property
    def num_parameters(self) -> int:
        return len(self.model_basis) + len(self.observation_basis)

    def at(self, time: Array | int, parameters: Array) -> Step:
        """Return the matrices of one time, with the terms summed into Q and R."""

        def current(matrix: Array) -> Array:
            return matrix[time] if matrix.ndim == 3 else matrix

        if self.profile is not None:
            steps, count = self.profile.shape
            acting_time = time if self.lead is None else time + self.lead
            acting_time = jnp.minimum(acting_time, steps - 1)
            parameters = parameters * self.profile[acting_time, jnp.arange(count)]
        Q_weights, R_weights = jnp.split(parameters, [len(self.model_basis)])
        return Step(
            A=current(self.A),
            H=current(self.H),
            B=None if self.B is None else current(self.B),
            Q=weighted_sum(self.model_basis, Q_weights),
            R=weighted_sum(self.observation_basis, R_weights),
            noise_scale=None if self.noise_scale is None else self.noise_scale[time],
        )

    def first_covariance(self, parameters: Array) -> Array:
        """Return P, the covariance of the state, at the first time."""
        first = self._replace(lead=None).at(0, parameters)
        if self.spun_up is None:
            return jnp.zeros_like(first.A)
        is_steady = self.spun_up[:, None] & self.spun_up[None]
        return lyapunov(first.A * is_steady, first.forcing_covariance() * is_steady)

    def is_variance(self) -> Bool[Array, " parameter"]:
        """Return which parameters are *variances*, and so should not be negative.

        Those are the ones whose terms are covariances in their own right.
        """
        bases = self.model_basis, self.observation_basis
        return jnp.concatenate([lax.map(is_covariance, terms) for terms in bases])

    def admits(self, parameters: Array) -> Bool[Array, ""]:
        """Return whether the parameters make Q and R covariances, at the first time."""
        first = self._replace(lead=None).at(0, parameters)
        return is_covariance(first.Q) & is_covariance(first.R)

    def simulate(
        self, parameters: Array, key: Array, steps: int, samples: int
    ) -> Float[Array, "sample time series"]:
        """Draw Gaussian records of y."""

        def draw(key: Array, root: Array) -> Array:
            white = jax.random.normal(key, (samples, len(root)), root.dtype)
            return white * root[None] if root.ndim == 1 else dot(white, root)

        def roots(step: Step) -> tuple[Array, Array]:
            return _covariance_root(step.Q), _covariance_root(step.R)

        constant_roots = roots(self.at(0, parameters)) if self.profile is None else None
        start_key, steps_key = jax.random.split(checked_key(key))

        def advance(state: Array, time: Array) -> tuple[Array, Array]:
            """Return the next state, and this time's y."""
            step = self.at(time, parameters)
            q_key, r_key = jax.random.split(jax.random.fold_in(steps_key, time))
            Q_root, R_root = roots(step) if constant_roots is None else constant_roots
            q = draw(q_key, Q_root)
            r = draw(r_key, R_root)
            if step.B is not None:
                q = dot(q, step.B.T)
            if step.noise_scale is not None:
                r = r * step.noise_scale[None]
            return dot(state, step.A.T) + q, dot(state, step.H.T) + r

        start = draw(start_key, _covariance_root(self.first_covariance(parameters)))
        _, records = lax.scan(advance, start, jnp.arange(steps))
        return records.swapaxes(0, 1)


def _covariance_root(covariance: Array) -> Array:
    """Return the symmetric square root of a matrix, or the roots of a diagonal."""
    if covariance.ndim == 1:
        return root_or_zero(covariance)
    return symmetric_root(covariance)
