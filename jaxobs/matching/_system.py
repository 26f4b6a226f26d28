"""A linear system driven by white noise: the form in which an error model is run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxobs._checks import checked_key
from jaxobs._linalg import dot, lyapunov, root_or_zero, symmetric_root
from jaxobs.matching._basis import as_matrix, combined, is_covariance


class Step(NamedTuple):
    """The system at one time. Q and R are matrices or diagonals."""

    A: Array
    H: Array
    B: Array | None
    Q: Array
    R: Array
    scale: Array | None

    def forcing(self) -> Array:
        """B Q B'."""
        Q = as_matrix(self.Q)
        return Q if self.B is None else dot(dot(self.B, Q), self.B.T)

    def noise(self) -> Array:
        R = as_matrix(self.R)
        return R if self.scale is None else R * jnp.outer(self.scale, self.scale)

    def advance(self, covariance: Array) -> Array:
        return dot(dot(self.A, covariance), self.A.T) + self.forcing()


class System(NamedTuple):
    """p(t+1) = A p + B q and y = H p + scale r. Whatever varies has time first."""

    A: Array
    H: Array
    B: Array | None
    model_basis: Array
    observation_basis: Array
    profile: Float[Array, "time parameter"] | None
    scale: Float[Array, "time series"] | None
    # Which elements start in their steady state. The others, or all if None, at zero.
    spun_up: Bool[Array, " state"] | None
    # An error carried in the state is drawn a step before it acts: 1 for its terms.
    lead: Int[Array, " parameter"] | None = None

    @property
    def num_parameters(self) -> int:
        return len(self.model_basis) + len(self.observation_basis)

    def at(self, time: Array | int, parameters: Array) -> Step:
        def now(matrix: Array) -> Array:
            return matrix[time] if matrix.ndim == 3 else matrix

        if self.profile is not None:
            steps, count = self.profile.shape
            acts = jnp.minimum(
                time if self.lead is None else time + self.lead, steps - 1
            )
            parameters = parameters * self.profile[acts, jnp.arange(count)]
        first, second = jnp.split(parameters, [len(self.model_basis)])
        return Step(
            now(self.A),
            now(self.H),
            None if self.B is None else now(self.B),
            combined(self.model_basis, first),
            combined(self.observation_basis, second),
            None if self.scale is None else self.scale[time],
        )

    def start(self, parameters: Array) -> Array:
        """P at the first time."""
        first = self._replace(lead=None).at(0, parameters)
        if self.spun_up is None:
            return jnp.zeros_like(first.A)
        steady = self.spun_up[:, None] & self.spun_up[None]
        return lyapunov(first.A * steady, first.forcing() * steady)

    def variances(self) -> Bool[Array, " parameter"]:
        """Which terms are covariances in their own right, and so take no minus sign."""
        both = self.model_basis, self.observation_basis
        return jnp.concatenate([lax.map(is_covariance, terms) for terms in both])

    def admits(self, parameters: Array) -> Bool[Array, ""]:
        """Whether Q and R, at the first time, are covariances."""
        first = self._replace(lead=None).at(0, parameters)
        return is_covariance(first.Q) & is_covariance(first.R)

    def simulate(
        self, parameters: Array, key: Array, steps: int, samples: int
    ) -> Float[Array, "sample time series"]:
        def draw(key: Array, root: Array) -> Array:
            white = jax.random.normal(key, (samples, len(root)), root.dtype)
            return white * root[None] if root.ndim == 1 else dot(white, root)

        def roots(step: Step) -> tuple[Array, Array]:
            return _root(step.Q), _root(step.R)

        constant = roots(self.at(0, parameters)) if self.profile is None else None

        def advance(state: Array, time: Array) -> tuple[Array, Array]:
            step = self.at(time, parameters)
            keys = jax.random.split(jax.random.fold_in(later, time))
            q, r = map(draw, keys, constant or roots(step))
            q = q if step.B is None else dot(q, step.B.T)
            r = r if step.scale is None else r * step.scale[None]
            return dot(state, step.A.T) + q, dot(state, step.H.T) + r

        first, later = jax.random.split(checked_key(key))
        state = draw(first, _root(self.start(parameters)))
        return lax.scan(advance, state, jnp.arange(steps))[1].swapaxes(0, 1)


def _root(covariance: Array) -> Array:
    return (root_or_zero if covariance.ndim == 1 else symmetric_root)(covariance)
