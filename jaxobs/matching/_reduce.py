"""A reduced-state transition matrix, from a full model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_floats, require, shaped
from jaxobs._linalg import dot, triangular_factors
from jaxobs.matching._algebra import epsilon, one_if_zero

_MODES_AT_ONCE = 16


def reduced_transition(
    modes: ArrayLike,
    responses: ArrayLike | Callable[[Array], Array],
    *,
    state: ArrayLike | None = None,
    amplitude: float | None = None,
    weights: ArrayLike | None = None,
) -> Float[Array, "mode mode"]:
    """Find the A that carries the amplitudes of a few modes through a model's step.

    A full model has far too many values for an `ErrorModel`. This gives the transition
    matrix of a small one, by projecting each mode's response back on the modes by least
    squares:

        A = (E' W E)⁻¹ E' W F

    The columns of E are the modes, and those of F are their responses after one step.
    W is diagonal, and holds the weights.

    Args:
        modes: Independent patterns, of shape (mode, ...), each shaped like the model's
            state.
        responses: The results of perturbation runs, of shape (mode, ...): each run
            minus the control after one step, per unit of its mode. Or the model itself,
            as a function from one state to the next.
        state: The state about which to linearise a function.
        amplitude: If given, the function is run from `state` plus and minus this much
            of each mode, and need not be written in JAX. By default its Jacobian is
            used.
        weights: The weight of each element of the state in the projection, such as its
            cell's volume. By default all are equal.

    Returns:
        A, of shape (mode, mode).

    Raises:
        ValueError: If the modes are not linearly independent, or any value is not
            finite. Put 0 on land.

    Examples:
        Where the first value is 0.25, squaring halves a small error in it.

        >>> from jaxobs import matching
        >>> def step(state):
        ...     return state**2
        >>> print(matching.reduced_transition([[1.0, 0.0]], step, state=[0.25, 3.0]))
        [[0.5]]
    """
    modes = as_floats(modes)
    if modes.ndim < 2:
        raise ValueError(f"`modes` needs shape (mode, ...), got {modes.shape}.")
    if callable(responses):
        if state is None:
            raise ValueError("A function needs the `state` at which to linearise it.")
        state = shaped("state", state, modes.shape[1:]).astype(modes.dtype)
        responses = _linear_responses(responses, state, modes, amplitude)
    elif state is not None or amplitude is not None:
        raise ValueError("`state` and `amplitude` are for a function, not for runs.")
    after = shaped("responses", responses, modes.shape).reshape(len(modes), -1)
    before = modes.reshape(len(modes), -1)
    weighted = before
    if weights is not None:
        weighted = before * shaped("weights", weights, modes.shape[1:]).reshape(1, -1)
    message = "The modes, responses and weights must be finite: put 0 on land."
    require({message: jnp.isfinite(weighted).all() & jnp.isfinite(after).all()})

    gram = dot(weighted, before.T)
    norms = jnp.sqrt(one_if_zero(jnp.diag(gram)))
    lower, whitener = triangular_factors(gram / jnp.outer(norms, norms))
    are_independent = (jnp.diag(lower) > 100 * epsilon(gram) ** 0.5).all()
    require({"`modes` must be linearly independent.": are_independent})
    whitener /= norms[None]
    transition = dot(whitener.T, dot(whitener, dot(weighted, after.T)))
    return jnp.where(are_independent, transition, jnp.nan)


def _linear_responses(
    step: Callable, state: Array, modes: Array, amplitude: Any
) -> Array:
    """Return each mode's response, from the Jacobian or from central differences."""
    if amplitude is None:
        _, tangent = jax.linearize(step, state)
        return jax.lax.map(tangent, modes, batch_size=_MODES_AT_ONCE)
    require({"`amplitude` must be positive.": amplitude > 0})
    changes = [step(state + nudge) - step(state - nudge) for nudge in amplitude * modes]
    return jnp.stack(changes) / (2 * amplitude)
