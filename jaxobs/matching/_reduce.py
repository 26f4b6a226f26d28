"""A reduced-state transition matrix, from a full model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_floats, require, shaped
from jaxobs._linalg import dot, triangular_factors
from jaxobs.matching._algebra import epsilon, nonzero

_MODES_AT_ONCE = 16


def reduced_transition(
    modes: ArrayLike,
    responses: ArrayLike | Callable[[Array], Array],
    *,
    state: ArrayLike | None = None,
    amplitude: float | None = None,
    weights: ArrayLike | None = None,
) -> Float[Array, "mode mode"]:
    """The A that carries the amplitudes of `modes` through one step of a full model.

    Each mode's response is projected back on the modes by least squares.

    Args:
        modes: (mode, ...) independent patterns, each shaped like the model's state.
        responses: From perturbation runs, (mode, ...): each run minus the control after
            one step, per unit of its mode. Or the model, as a function from one state
            to the next.
        state: Where to linearise a function.
        amplitude: Run the function from `state` plus and minus this much of each mode;
            it need not then be written in JAX. By default its Jacobian is used.
        weights: Of each element of the state in the projection, such as cell volumes.

    >>> def step(x):
    ...     return x**2
    >>> print(reduced_transition([[1.0, 0.0]], step, state=[0.25, 3.0]))
    [[0.5]]
    """
    modes = as_floats(modes)
    if modes.ndim < 2:
        raise ValueError(f"`modes` needs shape (mode, ...), got {modes.shape}.")
    if callable(responses):
        if state is None:
            raise ValueError("A function needs the `state` at which to linearise it.")
        state = shaped("state", state, modes.shape[1:]).astype(modes.dtype)
        responses = _run(responses, state, modes, amplitude)
    elif state is not None or amplitude is not None:
        raise ValueError("`state` and `amplitude` are for a function, not for runs.")
    after = shaped("responses", responses, modes.shape).reshape(len(modes), -1)
    weighted = before = modes.reshape(len(modes), -1)
    if weights is not None:
        weighted = before * shaped("weights", weights, modes.shape[1:]).reshape(1, -1)
    finite = jnp.isfinite(weighted).all() & jnp.isfinite(after).all()
    require({"The modes, responses and weights must be finite: put 0 on land.": finite})

    gram = dot(weighted, before.T)
    size = jnp.sqrt(nonzero(jnp.diag(gram)))
    lower, whitener = triangular_factors(gram / jnp.outer(size, size))
    independent = (jnp.diag(lower) > 100 * epsilon(gram) ** 0.5).all()
    require({"`modes` must be linearly independent.": independent})
    whitener /= size[None]
    found = dot(whitener.T, dot(whitener, dot(weighted, after.T)))
    return jnp.where(independent, found, jnp.nan)


def _run(step: Callable, state: Array, modes: Array, amplitude: Any) -> Array:
    if amplitude is None:
        tangent = jax.linearize(step, state)[1]
        return jax.lax.map(tangent, modes, batch_size=_MODES_AT_ONCE)
    require({"`amplitude` must be positive.": amplitude > 0})
    changes = [step(state + each) - step(state - each) for each in amplitude * modes]
    return jnp.stack(changes) / (2 * amplitude)
