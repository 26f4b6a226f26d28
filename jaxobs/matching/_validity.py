"""What an error model's shapes and values must be.

Values are judged by *checks*: a mapping from the message to give if a requirement
fails, to whether it holds. Those can be raised outside `jit`, and returned inside it.
"""

import warnings
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxobs._checks import is_traced
from jaxobs._jit import jit
from jaxobs._linalg import dot, is_stable
from jaxobs.matching._arrays import ModelArrays
from jaxobs.matching._basis import are_symmetric, is_covariance

INFINITE_DEPARTURES = "`departures` has infinite values. Mark gaps as NaN."
NOT_SEMIDEFINITE = (
    "Monte Carlo needs every term of Q and R to be positive semidefinite."
)
TOO_SLOW = (
    "`transition` is not stable, or damps errors too slowly for the precision: in "
    "float32 they must fade within some thousands of steps. Damp the slowest mode, or "
    "use float64."
)
_UNSTABLE = (
    "`transition` is not stable: it has an eigenvalue on or outside the unit "
    "circle, so errors would grow without limit. Damp that mode or remove it."
)
_FIRST_UNSTABLE = (
    "The first `transition` is not stable, so there is no steady state to "
    "start in. Pass `from_rest=True`."
)
_PRODUCT_UNSTABLE = (
    "`transition` is not stable: its product over the record has an eigenvalue "
    "on or outside the unit circle. Damp that mode or remove it."
)


def all_hold(checks: Mapping[str, Array]) -> Bool[Array, ""]:
    return jnp.stack(list(checks.values())).all()


def check_shapes(arrays: ModelArrays, names: Sequence[str]) -> None:
    """Raise an error unless the arrays and the parameters' names fit each other."""

    def check(name: str, *allowed: tuple[int | str, ...]) -> None:
        """Check one array, if it was given, against the shapes that it may have."""
        array = getattr(arrays, name)
        if array is None or any(_has_shape(array, shape) for shape in allowed):
            return
        wanted = " or ".join(str(shape).replace("'", "") for shape in allowed)
        raise ValueError(f"`{name}` needs shape {wanted}, got {array.shape}.")

    check("transition", ("N", "N"), ("time", "N", "N"))
    N = arrays.transition.shape[-1]
    check("transition", (N, N), ("time", N, N))
    check("observation_operator", ("M", N), ("time", "M", N))
    check("input_operator", (N, "J"), ("time", N, "J"))
    M = arrays.observation_operator.shape[-2]
    J = N if arrays.input_operator is None else arrays.input_operator.shape[-1]
    check("model_basis", ("K", J, J), ("K", J))
    check("observation_basis", ("L", M, M), ("L", M))
    count = len(arrays.model_basis) + len(arrays.observation_basis)
    check("noise_scale", ("time", M))
    check("profile", ("time", count))
    check("model_memory", (), (J,))
    check("observation_memory", (), (M,))
    if not len(arrays.model_basis):
        raise ValueError("`model_basis` needs at least one term.")
    if len(names) != count or len(set(names)) != count:
        raise ValueError(f"`names` needs {count} different names, got {names}.")
    lengths = arrays.time_lengths()
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The time axes differ in length: {lengths}.")


def _has_shape(array: Array, shape: tuple[int | str, ...]) -> bool:
    """Return whether an array has a shape in which letters stand for any length."""
    return len(shape) == array.ndim and all(
        isinstance(wanted, str) or wanted == length
        for wanted, length in zip(shape, array.shape, strict=True)
    )


def warn_of_whole_matrices(arrays: ModelArrays) -> None:
    """Warn if a basis looks like one covariance matrix, which would be misread.

    Such a matrix has the same shape as a set of diagonals.
    """
    for name in ("model_basis", "observation_basis"):
        terms = getattr(arrays, name)
        if terms.shape != (len(terms), len(terms)) or is_traced(terms):
            continue
        terms = np.asarray(terms)
        is_diagonal = (terms == np.diag(np.diag(terms))).all()
        has_equal_rows = (terms == terms[:1]).all()
        if is_diagonal or has_equal_rows:
            continue
        if np.allclose(terms, terms.T, atol=1e-6 * abs(terms).max()):
            warnings.warn(
                f"`{name}` is read as {len(terms)} terms, each row a diagonal, but "
                "looks like one covariance matrix. If it is, pass `matrix[None]`.",
                stacklevel=2,
            )


def parameter_checks(arrays: ModelArrays, parameters: Array) -> dict[str, Array]:
    """Return the checks that the parameters make Q and R covariances at every time."""
    system = arrays.system_without_memory()._replace(profile=None)
    weights_by_time = parameters[None]
    if arrays.profile is not None:
        weights_by_time = weights_by_time * arrays.profile

    def are_covariances(weights: Array) -> tuple[Array, Array]:
        step = system.at(0, weights)
        return is_covariance(step.Q), is_covariance(step.R)

    is_Q_sound, is_R_sound = lax.map(are_covariances, weights_by_time)
    return {
        "`parameters` give a Q with a negative eigenvalue.": is_Q_sound.all(),
        "`parameters` give an R with a negative eigenvalue.": is_R_sound.all(),
    }


@jit
def model_checks(arrays: ModelArrays) -> dict[str, Array]:
    """Return the checks on the values of an error model."""
    leaves = jax.tree.leaves(arrays)
    is_finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()
    checks = {}
    for name in ("model_basis", "observation_basis"):
        message = f"Every term of `{name}` must be symmetric."
        checks[message] = are_symmetric(getattr(arrays, name))
    for name in ("model_memory", "observation_memory"):
        if (memory := getattr(arrays, name)) is not None:
            checks[f"`{name}` must lie between -1 and 1."] = (jnp.abs(memory) < 1).all()
    if arrays.profile is not None:
        checks["`profile` must not be negative."] = (arrays.profile >= 0).all()
    checks |= _stability_checks(arrays.transition, arrays.from_rest)
    # A NaN fails the other tests too, and only its own message is of use.
    checks = {message: holds | ~is_finite for message, holds in checks.items()}
    return checks | {"The error model holds NaN or infinite values.": is_finite}


def _stability_checks(A: Array, from_rest: bool) -> dict[str, Array]:
    """Return the checks that errors die away under the transition matrix A."""
    if A.ndim == 3:
        # Single steps may amplify, as a season or a Jacobian does.
        product, _ = lax.scan(lambda x, step: (dot(step, x), None), A[0], A[1:])
        checks = {_PRODUCT_UNSTABLE: is_stable(product)}
        if not from_rest:
            checks[_FIRST_UNSTABLE] = is_stable(A[0])
        return checks
    decays = is_stable(A)
    if A.dtype != np.float32:
        return {_UNSTABLE: decays}
    # In float32 a slow decay cannot be told from none, so the message allows for both.
    may_decay = decays | is_stable(0.995 * A)
    return {_UNSTABLE: may_decay, TOO_SLOW: decays | ~may_decay}
