"""The Lyapunov solver, against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

from jaxobs._linalg import is_stable, lyapunov


def case(radius, size=6):
    A, root = np.random.default_rng(0).normal(size=(2, size, size))
    return radius * A / abs(np.linalg.eigvals(A)).max(), root @ root.T


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-3)]
)
def test_agrees_with_scipy_at_any_speed_of_decay(dtype, tolerance):
    A, Q = np.array([case(r) for r in (0, 0.5, 0.995)], dtype).swapaxes(0, 1)
    solutions = jax.jit(jax.vmap(lyapunov))(A, Q)
    assert solutions.dtype == dtype
    for P, a, q in zip(solutions, A.astype(float), Q.astype(float), strict=True):
        expected = solve_discrete_lyapunov(a, q)
        assert_allclose(P, expected, atol=tolerance * abs(expected).max())


def test_derivatives():
    check_grads(jax.jit(lyapunov), tuple(map(jnp.asarray, case(0.7))), order=1)


def test_growth_before_decay_is_not_taken_for_instability():
    A = np.array([[0.9, 1e4], [0, 0.9]])
    assert is_stable(A)
    powers = [np.linalg.matrix_power(A, m) for m in range(400)]
    assert_allclose(lyapunov(A, jnp.eye(2)), sum(x @ x.T for x in powers))


def test_no_number_for_a_matrix_that_does_not_decay():
    turn = [[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]]
    bad = np.array([np.eye(2), turn, np.diag([0.1, -1.001]), np.full((2, 2), np.nan)])
    assert not jax.vmap(is_stable)(bad).any()
    assert np.isnan(jax.vmap(lyapunov, (0, None))(bad, jnp.eye(2))).all()
