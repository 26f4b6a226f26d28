"""A seed given in place of a key is refused in words."""

import jax
import numpy as np
import pytest

from jaxobs import analysis, covariance, ensemble, estimate, geometry, matching
from jaxobs._checks import checked_key

MEMBERS, DATA = np.array([[0.0, 1], [2, 0]]), np.zeros(2)
PROBLEM = np.ones(2), np.arange(2), DATA, 1.0
CALLS_WITH_A_KEY = {
    "enkf": lambda key: ensemble.enkf(MEMBERS, MEMBERS, DATA, 1.0, key),
    "cycle": lambda key: ensemble.cycle(None, abs, MEMBERS, MEMBERS, 1.0, key),
    "forcing": lambda key: ensemble.Forcing(MEMBERS, DATA + 1).coefficients(
        key, members=2, steps=1
    ),
    "sample": lambda key: covariance.Diagonal(DATA + 1).sample(key),
    "truncated": lambda key: covariance.Truncated(
        covariance.Diagonal(DATA + 1), key, rank=1
    ),
    "randomised": lambda key: analysis.randomised(*PROBLEM, key),
    "error_field": lambda key: analysis.error_field(
        *PROBLEM, method="lanczos", key=key
    ),
    "cost_test": lambda key: estimate.cost_test(*PROBLEM, key=key),
    "pseudo_points": lambda key: analysis.pseudo_points(
        geometry.Grid.cartesian(np.arange(4.0)), key, length=1.0
    ),
    "simulate": lambda key: matching.ErrorModel([[0.5]], [[1.0]], [[1.0]]).simulate(
        [1.0], key, 5
    ),
}


@pytest.mark.parametrize("name", CALLS_WITH_A_KEY)
def test_a_seed_is_not_a_key(name):
    with pytest.raises(TypeError, match=r"`key` must be one JAX random key"):
        CALLS_WITH_A_KEY[name](0)


def test_one_key_of_either_kind_is():
    for key in (jax.random.key(0), jax.random.PRNGKey(0)):
        assert checked_key(key) is key
        with pytest.raises(TypeError, match=r"of shape \(3"):
            checked_key(jax.random.split(key, 3))
