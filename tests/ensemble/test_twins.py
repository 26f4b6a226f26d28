"""The twins' ocean and the filter's benchmark. `make experiments` runs the twins."""

import jax
import numpy as np

from experiments import ocean
from experiments.benchmarks import enkf


def test_a_kelvin_wave_crosses_the_ocean_at_its_speed():
    speed, y = 2.6, 1e3 * ocean.DEGREE * ocean.LAT[:, None]
    bump = np.exp(-2.29e-11 * y**2 / (2 * speed) - ((ocean.LON - 170) / 12) ** 2)
    state = np.zeros(ocean.SHAPE)
    state[0, 0], state[2, 0] = 9.81 / speed * bump, bump
    after = jax.jit(ocean.advance)(state, np.zeros((25, 2, *ocean.GRID.shape)))
    peak = ocean.LON[np.asarray(after)[2, 0, 8].argmax()]
    assert abs(peak - 170 - 25 * 86.4 * speed / ocean.DEGREE) < 4


def test_the_benchmark_counts_the_pairs_that_the_taper_holds():
    localisation = enkf.simulated(0.002)[3]
    products = enkf.arithmetic(localisation)[0]
    pairs = np.count_nonzero(localisation.taper())
    assert 1 < products / (4 * enkf.MEMBERS * pairs) < 1.1  # The data's own add 5%.
