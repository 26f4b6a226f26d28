"""What an error model's shapes and values must be."""

import warnings
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxobs._checks import is_traced
from jaxobs._jit import jit
from jaxobs._linalg import dot, is_stable
from jaxobs.matching._basis import are_symmetric, is_covariance

if TYPE_CHECKING:
    from jaxobs.matching._model import ErrorModel

TOO_SLOW = (
    "`transition` is not stable, or damps errors too slowly for the precision: in "
    "float32 they must fade within some thousands of steps. Damp the slowest mode, or "
    "use float64."
)
_AXES_WITH_TIME = {
    "transition": 3,
    "observation_operator": 3,
    "input_operator": 3,
    "noise_scale": 2,
    "profile": 2,
}


def time_axes(model: "ErrorModel") -> dict[str, int]:
    arrays = {name: getattr(model, name) for name in _AXES_WITH_TIME}
    return {
        name: len(array)
        for name, array in arrays.items()
        if array is not None and array.ndim == _AXES_WITH_TIME[name]
    }


def check_shapes(model: "ErrorModel") -> None:
    def check(name: str, *allowed: tuple[int | str, ...]) -> None:
        """Letters stand for any length."""
        if (array := getattr(model, name)) is None:
            return
        for shape in allowed:
            sizes = zip(shape, array.shape, strict=False)
            if len(shape) == array.ndim and all(
                isinstance(wanted, str) or wanted == got for wanted, got in sizes
            ):
                return
        listed = " or ".join(str(shape).replace("'", "") for shape in allowed)
        raise ValueError(f"`{name}` needs shape {listed}, got {array.shape}.")

    check("transition", ("N", "N"), ("time", "N", "N"))
    N = model.transition.shape[-1]
    check("transition", (N, N), ("time", N, N))
    check("observation_operator", ("M", N), ("time", "M", N))
    check("input_operator", (N, "J"), ("time", N, "J"))
    M = model.num_series
    J = N if model.input_operator is None else model.input_operator.shape[-1]
    check("model_basis", ("K", J, J), ("K", J))
    check("observation_basis", ("L", M, M), ("L", M))
    count = len(model.model_basis) + len(model.observation_basis)
    check("noise_scale", ("time", M))
    check("profile", ("time", count))
    check("model_memory", (), (J,))
    check("observation_memory", (), (M,))
    if not len(model.model_basis):
        raise ValueError("`model_basis` needs at least one term.")
    if len(model.names) != count or len(set(model.names)) != count:
        raise ValueError(f"`names` needs {count} different names, got {model.names}.")
    if len(set(time_axes(model).values())) > 1:
        raise ValueError(f"The time axes differ in length: {time_axes(model)}.")


def warn_of_whole_matrices(model: "ErrorModel") -> None:
    """A covariance matrix has the shape of diagonals, and is then misread."""
    for name in ("model_basis", "observation_basis"):
        terms = getattr(model, name)
        if terms.shape != (len(terms),) * 2 or is_traced(terms):
            continue
        terms = np.asarray(terms)
        plain = (terms == np.diag(np.diag(terms))).all() or (terms == terms[:1]).all()
        if not plain and np.allclose(terms, terms.T, atol=1e-6 * abs(terms).max()):
            warnings.warn(
                f"`{name}` is read as {len(terms)} terms, each row a diagonal, but "
                "looks like one covariance matrix. If it is, pass `matrix[None]`.",
                stacklevel=2,
            )


def parameter_conditions(model: "ErrorModel", parameters: Array) -> dict[str, Array]:
    """Return whether Q and R are covariances, by the message for when they are not."""
    system = model._system(augmented=False)._replace(profile=None)
    weights = parameters[None] * (1 if model.profile is None else model.profile)

    def judge(weights: Array) -> tuple[Array, Array]:
        step = system.at(0, weights)
        return is_covariance(step.Q), is_covariance(step.R)

    of_model, of_data = lax.map(judge, weights)
    return {
        "`parameters` give a Q with a negative eigenvalue.": of_model.all(),
        "`parameters` give an R with a negative eigenvalue.": of_data.all(),
    }


@jit
def conditions(model: "ErrorModel") -> dict[str, Array]:
    """Whether each holds, by the message to give if it does not."""
    finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(model)]
    finite = jnp.stack(finite).all()
    found = {}
    for name in ("model_basis", "observation_basis"):
        message = f"Every term of `{name}` must be symmetric."
        found[message] = are_symmetric(getattr(model, name))
    for name in ("model_memory", "observation_memory"):
        if (memory := getattr(model, name)) is not None:
            found[f"`{name}` must lie between -1 and 1."] = (jnp.abs(memory) < 1).all()
    if model.profile is not None:
        found["`profile` must not be negative."] = (model.profile >= 0).all()
    A = model.transition
    if A.ndim == 2:
        message = (
            "`transition` is not stable: it has an eigenvalue on or outside the unit "
            "circle, so errors would grow without limit. Damp that mode or remove it."
        )
        found[message] = is_steady = is_stable(A)
        if A.dtype == np.float32:  # It cannot tell a slow decay from none.
            found[message] = is_steady | is_stable(0.995 * A)
            found[TOO_SLOW] = is_steady | ~found[message]
    elif not model.from_rest:
        message = (
            "The first `transition` is not stable, so there is no steady state to "
            "start in. Pass `from_rest=True`."
        )
        found[message] = is_stable(A[0])
    if A.ndim == 3:
        # Single steps may amplify, as a season or a Jacobian does.
        message = (
            "`transition` is not stable: its product over the record has an eigenvalue "
            "on or outside the unit circle. Damp that mode or remove it."
        )
        whole = lax.scan(lambda x, step: (dot(step, x), None), A[0], A[1:])[0]
        found[message] = is_stable(whole)
    # A NaN fails the other tests too, and only its own message is of use.
    found = {message: holds | ~finite for message, holds in found.items()}
    return found | {"The error model holds NaN or infinite values.": finite}
