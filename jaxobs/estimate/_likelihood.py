"""Maximum likelihood for any parametrised B and R (Desroziers, eq. 11-12)."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_array, is_traced, require, with_closure, without_slope
from jaxobs._linalg import dot, triangular_factors
from jaxobs._stats import Estimate, Fit, Flag, Progress, fit, flagged
from jaxobs.analysis import Analysis, analyse
from jaxobs.analysis._observer import ObservationOperator, Points
from jaxobs.analysis._problem import Noise, pose
from jaxobs.covariance import Covariance, Diagonal, Diva
from jaxobs.covariance._operator import is_positive
from jaxobs.estimate._cost import Departures, as_batch

Build = Callable[[dict[str, Array]], tuple[Covariance | ArrayLike, Noise]]

# An estimate that is this well correlated with the others cannot be told from them.
_INSEPARABLE_CORRELATION = 0.99


class LikelihoodFit(NamedTuple):
    """The result of `likelihood`.

    Attributes:
        parameters: An `Estimate` of each parameter, by its name. One that the data
            cannot tell from the others has the flag `SHAPES_ALIKE`.
        B: The background error covariance that `build` makes of their values.
        R: The observation error covariance that `build` makes of their values.
        loss: The negative log likelihood.
        information: The observed Fisher information, in the logarithms of the free
            parameters, taken in order of name. Its inverse is their covariance.
        converged: Whether the fit ended at a maximum of the likelihood.

    Examples:
        >>> import numpy as np
        >>> from jaxobs import estimate
        >>> def build(parameters):
        ...     return np.ones(2), parameters["noise"]
        >>> departures = [[3.0, 1.0], [-1.0, 3.0]]
        >>> fitted = estimate.likelihood(build, {"noise": 1.0}, [0, 1], departures)
        >>> print(f"{fitted.R:.1f} {fitted.converged}")
        4.0 True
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
) -> LikelihoodFit:
    """Fit any positive parameters of B and R by maximum likelihood.

    The departures are taken as normal, with a mean of zero and the covariance D. The
    fit minimises their negative log likelihood (Desroziers, "Observation error
    specifications", eq. 11-12), summed over the vectors that are given:

        loss = (p log 2π + log det D + d' D⁻¹ d) / 2,    D = HBH' + R

    where d is a vector of p departures. The loss's curvature gives the intervals. The
    data fix only D, so B and R can be told apart only if their correlations differ.

    It runs under `jit` and `vmap`, without `progress`. It is differentiable in the
    departures, H, the fixed parameters, and whatever `build` closes over.

    Args:
        build: A function from a dictionary of parameters to (B, R), in any form that
            `analysis.analyse` takes.
        start: Each parameter's first guess, by name: a positive number or array. The
            search is local, so start within a factor of ten or so.
        H: The observation operator, which must be linear.
        departures: O-B, with shape (obs,), or (sample, obs) for independent vectors.
            NaN means missing.
        fixed: The names of the parameters to hold at their first guess. By default all
            are fitted.
        progress: A function that is called with the number of evaluations and the loss,
            as the search goes.

    Returns:
        The parameters with their intervals and flags, and the B and R that they give.

    Raises:
        ValueError: D cannot be factorised at the first guess.

    Examples:
        The departures' mean square is 5, and B is 1. That leaves 4 for the noise.

        >>> import numpy as np
        >>> from jaxobs import estimate
        >>> def build(parameters):
        ...     return np.ones(2), parameters["noise"]
        >>> departures = [[3.0, 1.0], [-1.0, 3.0]]
        >>> fitted = estimate.likelihood(build, {"noise": 1.0}, [0, 1], departures)
        >>> print(f"{fitted.parameters['noise'].value:.1f}")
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
    is_known = jnp.isfinite(batch)
    B, R = build(guess)
    problem = pose(B, H, jnp.where(is_known.any(axis=0), 0.0, jnp.nan), R)
    is_sparse = isinstance(problem.B, Diva) and isinstance(problem.H, Points)
    solver = "diva" if is_sparse and isinstance(problem.R.whole, Diagonal) else "oi"
    have_same_gaps = len(batch) == 1 or (
        not is_traced(is_known) and np.all(is_known == is_known[:1])
    )

    def loss(parameters: dict[str, Array], batch: Array) -> Array:
        """Return the negative log likelihood of the whole batch."""
        B, R = build(parameters)

        def run(departures: Array) -> Analysis:
            return analyse(B, H, departures, R, solver=solver)

        if have_same_gaps:
            zeros = jnp.where(jnp.isfinite(batch[0]), jnp.zeros_like(batch[0]), jnp.nan)
            return _loss_from_one_factorisation(run(zeros), batch)
        return -jax.lax.map(lambda d: run(d).log_likelihood(), batch).sum()

    # The loss is passed as data, so that derivatives reach what it closes over.
    fitted = fit(
        _call_loss,
        guess,
        with_closure(loss, guess, batch),
        batch,
        count=(is_known & problem.used[None]).sum(),
        fixed=fixed,
        progress=progress,
    )
    message = (
        "The likelihood is not finite at `start`: H B H' + R cannot be factorised."
    )
    require({message: jnp.isfinite(fitted.loss)})
    estimates = _flag_inseparable(fitted, free)
    B, R = build({name: estimate.value for name, estimate in estimates.items()})
    return LikelihoodFit(estimates, B, R, fitted.loss, fitted.hessian, fitted.converged)


def _call_loss(parameters: dict[str, Array], loss: Callable, batch: Array) -> Array:
    return loss(parameters, batch)


def _loss_from_one_factorisation(of_zeros: Analysis, batch: Array) -> Array:
    """Return the loss of vectors that have the same gaps, from an analysis of zeros.

    That analysis's likelihood holds the determinant, and its solver applies D^-1.
    """
    solver = of_zeros._exact_solver()
    batch = jnp.where(solver.problem.used[None], batch, 0)
    squares = (batch * jax.vmap(solver.solve_departures)(batch)).sum()
    return squares / 2 - len(batch) * of_zeros.log_likelihood()


def _flag_inseparable(fitted: Fit, free: list[str]) -> dict[str, Estimate]:
    """Return the estimates, flagged where the others all but determine one's error.

    `free` names the fitted parameters, in the order of the Hessian's rows.
    """
    estimates = dict(fitted.estimates)
    if not free:
        return estimates
    information = without_slope(fitted.hessian)
    ridge = 1e-6 * jnp.diag(jnp.abs(jnp.diag(information)))
    _, whitener = triangular_factors(information + ridge)
    variances = jnp.diag(dot(whitener.T, whitener))
    # This is the share of each estimate's variance that the others explain.
    explained = 1 - 1 / (variances * jnp.diag(information))
    flags = flagged({Flag.SHAPES_ALIKE: ~(explained < _INSEPARABLE_CORRELATION**2)})
    start = 0
    for name in free:
        estimate = estimates[name]
        stop = start + estimate.value.size
        new_flags = flags[start:stop].reshape(estimate.value.shape)
        estimates[name] = estimate._replace(flags=estimate.flags | new_flags)
        start = stop
    return estimates
