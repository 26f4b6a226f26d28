"""The gradient and the average information of a Diva analysis's likelihood.

Let D = H B H' + R be the covariance of the departures d, and w = D^-1 d their weights.
The loss is (log det D + d' w) / 2. If D_i is the derivative of D in a parameter's
logarithm, and u_i = D_i w, then the slope is (tr(D^-1 D_i) - w' u_i) / 2.

The average information u_i' D^-1 u_j / 2 is the mean of the observed and the expected
Hessians, near the minimum. It needs no trace, so it costs one solve for each parameter,
and Newton's steps with it converge in about five factorisations of each matrix.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxobs._linalg import Rows, dot, gram_product, keeping_inverses
from jaxobs._stats import Scores
from jaxobs.analysis import analyse
from jaxobs.analysis._diva import Direct
from jaxobs.covariance import Diva
from jaxobs.covariance._diva import precision_terms, with_parameters
from jaxobs.geometry import Interpolation


def likelihood_scores(
    free: dict[str, Array],
    held: dict[str, Array],
    B: Diva,
    H: Interpolation,
    departures: Array,
) -> Scores:
    """Return the loss and its derivatives in the `free` parameters' logarithms."""
    parameters = free | held
    B = with_parameters(B, parameters["length"], parameters["variance"])
    analysis = keeping_inverses(analyse(B, H, departures, parameters["noise"]))
    solver = analysis._solver
    assert isinstance(solver, Direct)
    weights, _, influence = solver.inverse(analysis._increment_at_sea())

    # `traces` holds tr(D^-1 D_i), and `changes` holds u_i. Each variance scales one
    # part of D, so its D_i is that part.
    residuals = solver.noise * weights
    signal_freedom = influence.sum()
    traces = {"variance": signal_freedom, "noise": analysis.count - signal_freedom}
    changes = {"variance": solver.problem.departures - residuals, "noise": residuals}
    if "length" in free:
        traces["length"], changes["length"] = _length_terms(solver, B, free["length"])

    names = sorted(free)
    trace = jnp.hstack([traces[name] for name in names])
    change = jnp.vstack([changes[name] for name in names])
    information = dot(change, jax.vmap(solver.solve_departures)(change).T) / 2
    gradient = (trace - dot(change, weights)) / 2
    return Scores(-analysis.log_likelihood(), gradient, information)


def _length_terms(
    solver: Direct, B: Diva, length: Array
) -> tuple[Float[Array, " length"], Float[Array, "length obs"]]:
    """Return tr(D^-1 D_i) and u_i for each length.

    With dQ for the change of B^-1, P for the analysis's error covariance and x for its
    increment, they are tr((P - B) dQ) and -H B dQ x.
    """
    prior = solver.prior()
    increment = solver.at_nodes(solver.problem.departures)
    difference = solver.posterior.factor.selected_inverse() - prior.selected_inverse()
    weighted = [rows.times(prior.plan, difference) for rows in prior.terms]

    def antiderivatives(log_change: Array) -> tuple[Array, Array]:
        """Return two values whose derivatives are tr((P - B) dQ) and dQ x."""
        new_length = length * jnp.exp(log_change.reshape(length.shape))
        terms: tuple[Rows, ...] = precision_terms(
            with_parameters(B, new_length, B.variance)
        )
        # dQ = dG' G + G' dG, for each term G'G of B^-1.
        pairs = zip(terms, weighted, strict=True)
        trace = 2 * jnp.stack([rows.dot(product) for rows, product in pairs]).sum()
        return trace, gram_product(terms, increment)

    def apply_h_b(field: Array) -> Array:
        return solver.rows.apply(prior.solve(field))

    traces, dq_x = jax.jacfwd(antiderivatives)(jnp.zeros(length.size))
    return traces, -jax.vmap(apply_h_b)(dq_x.T) * solver.problem.used[None]
