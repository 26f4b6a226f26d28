"""Multigrid and conjugate residuals, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxobs._linalg import (
    ConjugateGradients,
    Helmholtz,
    coarsenings,
    conjugate_residuals,
    multigrid,
)
from jaxobs._linalg._multigrid import _cycle


@pytest.mark.parametrize("shape", [(9, 15), (1, 1)], ids=["odd seam", "one colour"])
def test_the_cycle_is_positive_definite_and_the_solve_exact(shape):
    rng = np.random.default_rng(0)
    grids = coarsenings(rng.random(shape) < 0.9, (True, False))
    column = np.arange(grids[0].sites.size)
    faces = [np.tile(50.0 * (at != column), (2, 1)) for at in grids[0].neighbours]
    mass = rng.uniform(1, 2, (2, column.size))
    operator = Helmholtz(mass, tuple(faces), mass * [[9], [0]])

    @jax.jit
    def matrices(operator):
        units = jnp.eye(mass.size).reshape(-1, *mass.shape)
        maps = lambda x: operator.apply(grids[0], x), _cycle(grids, operator)
        dense = [
            jax.lax.map(function, units).reshape(mass.size, -1) for function in maps
        ]
        return *dense, multigrid(grids, operator, 1e-12)(units[0])

    matrix, cycle, solved = matrices(operator)
    assert_allclose(cycle, cycle.T, atol=1e-6)
    assert min(spectrum := np.linalg.eigvals(cycle @ matrix).real) > 0.05
    assert max(spectrum) < 2
    assert_allclose(solved.ravel(), np.linalg.inv(matrix)[0], atol=1e-11)


def test_large_eigenvalues_cost_a_step_each_even_with_rough_products():
    rng = np.random.default_rng(0)
    spectrum = np.r_[np.geomspace(1e2, 1e5, 20), rng.uniform(1, 2, 280)]
    side, method = rng.normal(size=300), ConjugateGradients(1e-9, 1000)

    def rough(x, fallen):
        return spectrum * x + 1e-10 * fallen * jnp.roll(x, 1)

    x, convergence = conjugate_residuals(rough, side, method)
    assert_allclose(x, side / spectrum, atol=1e-7)
    plain = method.iterate(lambda x: spectrum * x, side)[1]
    assert convergence.iterations < plain.iterations / 2
    x, convergence = conjugate_residuals(rough, side, method._replace(max_iterations=5))
    assert not convergence.converged
    assert np.isnan(x).all()
