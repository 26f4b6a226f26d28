"""Maximum likelihood for any parametrised B and R (Desroziers, eq. 11-12)."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_array, is_traced, require, with_closure, without_slope
from jaxobs._linalg import dot, triangular_factors
from jaxobs._stats import Estimate, Flag, Progress, fit, flagged
from jaxobs.analysis import Analysis, analyse
from jaxobs.analysis._observer import ObservationOperator, Points
from jaxobs.analysis._problem import Noise, pose
from jaxobs.covariance import Covariance, Diagonal, Diva
from jaxobs.covariance._operator import is_positive
from jaxobs.estimate._cost import Departures, as_batch

Build = Callable[[dict[str, Array]], tuple[Covariance | ArrayLike, Noise]]

_ENTANGLED = 0.99  # The correlation at which two estimates are all but one.


class Likelihood(NamedTuple):
    """The result of `likelihood`.

    Attributes:
        parameters: An `Estimate` for each name.
        B, R: What `build` makes of their values.
        loss: The negative log likelihood.
        information: Fisher's, as observed, in the logarithms of the free parameters,
            taken in order of name. Its inverse is their covariance.
        converged: Whether the fit ended at a maximum.
    """

    parameters: dict[str, Estimate]
    B: Any
    R: Any
    loss: Array
    information: Float[Array, "free free"]
    converged: Array


def likelihood(
    build: Build,
    start: dict[str, ArrayLike],
    H: ObservationOperator,
    departures: Departures,
    *,
    fixed: Collection[str] = (),
    progress: Progress | None = None,
) -> Likelihood:
    """Fit the parameters under which departures from N(0, H B H' + R) are likeliest.

    Args:
        build: From a dictionary of parameters to (B, R), as `analyse` takes them.
        start: Each parameter's first guess: positive numbers or arrays. The search is
            local, so start within a factor of ten or so.
        H: The observation operator, which must be linear.
        departures: O-B: one vector, or independent ones along a first axis.
        fixed: Names to hold at their first guess.
        progress: Called with the number of evaluations and the loss, as they go.

    It runs under `jit` and `vmap`, without `progress`. It is differentiable in the
    departures, H, the fixed parameters, and whatever `build` closes over.

    >>> def build(parameters):
    ...     return jnp.ones(2), parameters["noise"]
    >>> found = likelihood(build, {"noise": 1.0}, [0, 1], [[3.0, 1.0], [-1.0, 3.0]])
    >>> print(f"{found.parameters['noise'].value:.1f}")
    4.0
    """
    batch = as_batch(departures)
    guess = {name: as_array(value, batch.dtype) for name, value in start.items()}
    if unknown := set(fixed) - set(guess):
        raise ValueError(f"`fixed` names {sorted(unknown)}, which `start` lacks.")
    free = sorted(set(guess) - set(fixed))
    require(
        {f"`{name}` must start positive.": is_positive(guess[name]) for name in free}
    )
    known = jnp.isfinite(batch)
    B, R = build(guess)
    problem = pose(B, H, jnp.where(known.any(axis=0), 0.0, jnp.nan), R)
    sparse = isinstance(problem.B, Diva) and isinstance(problem.H, Points)
    solver = "diva" if sparse and isinstance(problem.R.whole, Diagonal) else "oi"
    shared = len(batch) == 1 or not (is_traced(known) or np.any(known != known[:1]))

    def loss(parameters: dict[str, Array], batch: Array) -> Array:
        B, R = build(parameters)

        def run(departures: Array) -> Analysis:
            return analyse(B, H, departures, R, solver=solver)

        if shared:
            return _of_many(
                run(
                    jnp.where(jnp.isfinite(batch[0]), jnp.zeros_like(batch[0]), jnp.nan)
                ),
                batch,
            )
        return -jax.lax.map(lambda d: run(d).log_likelihood(), batch).sum()

    count = (known & problem.used[None]).sum()
    data = with_closure(loss, guess, batch), batch
    found = fit(_called, guess, *data, count=count, fixed=fixed, progress=progress)
    message = (
        "The likelihood is not finite at `start`: H B H' + R cannot be factorised."
    )
    require({message: jnp.isfinite(found.loss)})
    estimates = found.estimates
    alike = _entangled(without_slope(found.hessian)) if free else None
    for name in free:
        assert alike is not None
        own, alike = jnp.split(alike, [guess[name].size])
        flags = estimates[name].flags | own.reshape(guess[name].shape)
        estimates[name] = estimates[name]._replace(flags=flags)
    B, R = build({name: each.value for name, each in estimates.items()})
    return Likelihood(estimates, B, R, found.loss, found.hessian, found.converged)


def _called(parameters: dict[str, Array], loss: Callable, batch: Array) -> Array:
    return loss(parameters, batch)


def _of_many(empty: Analysis, batch: Array) -> Array:
    """The loss of many vectors, from the one analysis of no departures."""
    exact = empty._exact()
    batch = jnp.where(exact.problem.used[None], batch, 0)
    squares = (batch * jax.vmap(exact.divided)(batch)).sum()
    return squares / 2 - len(batch) * empty.log_likelihood()


def _entangled(information: Array) -> Array:
    ridge = 1e-6 * jnp.diag(jnp.abs(jnp.diag(information)))
    whitener = triangular_factors(information + ridge)[1]
    # One less the share of each estimate's variance that the others cannot explain.
    explained = 1 - 1 / (jnp.diag(dot(whitener.T, whitener)) * jnp.diag(information))
    return flagged({Flag.SHAPES_ALIKE: ~(explained < _ENTANGLED**2)})
