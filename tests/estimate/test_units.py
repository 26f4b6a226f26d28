"""The moment estimators in float32, in any units, and on masked arrays."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxobs import estimate

TRUTH, *NOISE = np.random.default_rng(0).normal(size=(8, 300))
VALUES = TRUTH + np.array(NOISE) * np.c_[[2, 1, 1, 1, 1, 1, 1]]


def columns(values):
    return values.reshape(*values.shape[:-1], -1, 2)


ESTIMATORS = {
    "desroziers": lambda x: estimate.desroziers(x[0], x[0] / 2).background,
    "desroziers_matrix": lambda x: (
        estimate.desroziers_matrix(columns(x[0]), columns(x[1])).observation
    ),
    "karspeck": lambda x: estimate.karspeck(x[0], x[1:]),
    "karspeck_matrix": lambda x: estimate.karspeck_matrix(
        columns(x[0]), columns(x[1:])
    ),
    "fu": lambda x: estimate.fu(x[0], x[1]).observation,
    "fu_matrix": lambda x: estimate.fu_matrix(columns(x[0]), columns(x[1])).model,
    "triple_collocation": lambda x: estimate.triple_collocation(*x[:3]),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_float32_follows_a_change_of_units_and_a_mask_is_a_gap(name):
    is_gap = np.broadcast_to(np.arange(300) % 50 == 0, VALUES.shape)
    with jax.enable_x64(False):
        expected = ESTIMATORS[name](np.where(is_gap, np.nan, VALUES))
        assert (expected.standard_error > 0).all()
        for unit in (1e-12, 1e-9, 1e12):
            masked = np.ma.array(np.where(is_gap, -999, unit * VALUES), mask=is_gap)
            scaled = ESTIMATORS[name](masked)
            assert scaled.low.dtype == "float32"
            assert_allclose(np.array(scaled[:4]) / unit**2, expected[:4], rtol=2e-3)
            assert_allclose(scaled[4:6], expected[4:6])


def test_groups_may_differ_in_their_units_and_so_may_karspecks_precision():
    units, group = np.array([1e-12, 1e12]), np.arange(2).repeat(300)
    values = (np.tile(VALUES, 2) * units[group]).astype("f4")
    karspeck = estimate.karspeck(values[0], values[1:], group=group)
    desroziers = estimate.desroziers(values[0], values[0] / 2, group=group).observation
    for error in (karspeck.precision.standard_error, desroziers.standard_error):
        assert_allclose(*(np.array(error) / units**2), rtol=1e-3)
        assert error[0] > 0
    assert_allclose(*karspeck.precision.shares, rtol=1e-3)


def test_float64_may_be_turned_on_after_a_first_call():
    for is_on in (False, True):
        with jax.enable_x64(is_on):
            result = estimate.desroziers(TRUTH[:50], TRUTH[:50] / 2).observation
        assert result.variance.dtype == ("float64" if is_on else "float32")
        assert_allclose(result.variance, np.mean(TRUTH[:50] ** 2) / 2, rtol=1e-5)
