"""The ocean twins and the filter's benchmark, at a small size."""

import jax
import numpy as np

from experiments import closed_loop, ocean, stale_mean
from experiments.benchmarks import enkf

SMALL = {"cycles": 30, "members": 16}


def test_a_kelvin_wave_crosses_the_ocean_at_its_speed():
    speed, y = 2.6, 1e3 * ocean.DEGREE * ocean.LAT[:, None]
    bump = np.exp(-2.29e-11 * y**2 / (2 * speed) - ((ocean.LON - 170) / 12) ** 2)
    state = np.zeros(ocean.SHAPE)
    state[0, 0], state[2, 0] = 9.81 / speed * bump, bump
    after = jax.jit(ocean.advance)(state, np.zeros((25, 2, *ocean.GRID.shape)))
    peak = ocean.LON[np.asarray(after)[2, 0, 8].argmax()]
    assert abs(peak - 170 - 25 * 86.4 * speed / ocean.DEGREE) < 4


def test_estimated_errors_make_the_analysis_better():
    found = closed_loop.experiment(**SMALL)[0]["sea level"]
    error, ranks = found["truth"], found["ranks"]
    for estimated in ("Karspeck", "Fu"):
        assert error[estimated] < 1.1 * error["true"] < error["instrument only"]
        assert (
            ranks[estimated]
            < 0.5 * ranks[["instrument only", "Karspeck, std doubled"]].min()
        )
    assert error["true"] < 0.8 * error["control"]


def test_a_stale_mean_biases_the_temperature_until_corrected():
    errors = stale_mean.temperature_errors(*stale_mean.experiment(**SMALL))
    bias = {name: stale_mean.bias_and_error(x)[0] for name, x in errors.items()}
    assert 1.2 * bias["profiles only"] < bias["stale mean"] < bias["control"]
    assert bias["stale mean, corrected"] < 0.9 * bias["stale mean"]


def test_the_benchmark_counts_the_pairs_that_the_taper_holds():
    localisation = enkf.simulated(0.002)[3]
    products = enkf.arithmetic(localisation)[0]
    pairs = np.count_nonzero(localisation.taper())
    assert 1 < products / (4 * enkf.MEMBERS * pairs) < 1.1  # The data's own add 5%.
