"""Triple collocation against pytesmo, and on simulated series with known errors."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from jaxobs import estimate
from jaxobs.estimate import Flag

TIME = np.arange(200.0)
SIGNAL = 2 * np.sin(TIME / 3)
SERIES = (
    SIGNAL + 0.4 * np.sin(TIME**2),
    5 + 0.8 * SIGNAL + 0.6 * np.cos(TIME**2 * 1.3),
    -1 + 1.5 * SIGNAL + 0.9 * np.sin(TIME**2 * 2.1),
)
# From `tcol_metrics` of pytesmo 0.18.1, on those series.
PYTESMO_DECIBELS = [12.808733842299, 9.936122707844, 10.412458820681]
PYTESMO_STD = [0.31963601648, 0.44492444388, 0.421181668437]
PYTESMO_BETA = [1, 1.225380430334, 0.684198959459]


def test_it_agrees_with_pytesmo_and_leaves_gaps_out():
    with_gaps = [np.r_[x, 1, 2, 3] for x in SERIES]
    for number, series in enumerate(with_gaps):
        series[200 + number] = np.nan
    triple = estimate.triple_collocation(*with_gaps)
    assert_allclose(triple.calibration.value, PYTESMO_BETA)
    assert_allclose(triple.variance**0.5 * triple.calibration.value, PYTESMO_STD)
    decibels = 10 * np.log10(triple.signal_variance / triple.variance)
    assert_allclose(decibels, PYTESMO_DECIBELS)
    assert (triple.count.tolist(), triple.flags.tolist()) == ([200] * 3, [0] * 3)


@pytest.mark.parametrize("memory", [0, 0.6])
def test_its_intervals_hold_under_jit_and_vmap(memory):
    white = np.random.default_rng(0).normal(size=(4, 1000, 600))
    signal, *errors = lfilter([(1 - memory**2) ** 0.5], [1, -memory], white)
    variances, gains = np.array([[0.1, 0.3, 0.6]]), np.array([[1, 0.8, 1.2]])
    series = [
        gains[0, k] * signal + variances[0, k] ** 0.5 * errors[k] for k in range(3)
    ]
    triple = jax.device_get(jax.jit(jax.vmap(estimate.triple_collocation))(*series))
    assert_allclose(triple.variance.mean(axis=0), variances[0], atol=0.008)
    held = (triple.low < variances) & (variances < triple.high)
    assert_allclose(held.mean(axis=0), 0.95, atol=0.025)
    held = (triple.calibration.low < 1 / gains) & (1 / gains < triple.calibration.high)
    assert_allclose(held.mean(axis=0)[1:], 0.95, atol=0.025)


def test_its_gradient_is_that_of_the_formula():
    def by_hand(third):
        C = np.cov([*SERIES[:2], third])
        return C[0, 0] - C[0, 1] * C[0, 2] / C[1, 2]

    def variance(third):
        padded = [np.r_[x, np.nan] for x in SERIES[:2]]
        return estimate.triple_collocation(*padded, third).variance[0]

    slope = jax.jit(jax.grad(variance))(np.r_[SERIES[2], 1])
    step = 1e-5 * np.cos(TIME)
    change = (by_hand(SERIES[2] + step) - by_hand(SERIES[2] - step)) / 2
    assert_allclose(slope[:-1] @ step, change, rtol=1e-6)
    assert slope[-1] == 0


def test_series_with_no_common_signal_are_flagged():
    unrelated = estimate.triple_collocation(*SERIES[:2], np.sin(TIME**2 * 2.1))
    assert (unrelated.flags & int(Flag.NOT_IDENTIFIABLE)).all()
    assert np.isnan(estimate.triple_collocation(*SERIES[:2], 0 * TIME).variance).all()
    with pytest.raises(ValueError, match=r"`third` needs shape \(200,\)"):
        estimate.triple_collocation(*SERIES[:2], TIME[:5])


@pytest.mark.parametrize("spoilt", range(3))
def test_a_gross_value_is_flagged_though_the_signal_hides_it(spoilt):
    series = [
        x + 20 * gain * SIGNAL for x, gain in zip(SERIES, (1, 0.8, 1.5), strict=True)
    ]
    assert not estimate.triple_collocation(*series).flags.any()
    series[spoilt][50] += 30
    assert (estimate.triple_collocation(*series).flags & int(Flag.GROSS)).all()


def test_a_series_that_copies_another_is_flagged():
    triple = estimate.triple_collocation(*SERIES[:2], 32 + 1.8 * SERIES[0])
    assert (triple.flags & int(Flag.INCONSISTENT)).all()
