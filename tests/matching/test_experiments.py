"""The substitute model of the North Pacific, and the benchmark on it."""

import numpy as np
from numpy.testing import assert_allclose

from experiments import matching_tables
from experiments.benchmarks import matching as benchmark
from experiments.north_pacific import Basin
from jaxobs import matching


def test_substitute_model_gives_the_errors_of_table_3():
    basin = Basin()
    assert_allclose(np.trace(basin.transition), 457.757498545)
    model, truth, months, _ = matching_tables.cases(basin)[3]
    found = matching.resolution(model, months, truth, lags=(1, 2)).standard_error
    assert_allclose(found, [4.0252, 2.4348, 1.5822, 1.1161, 0.2342], atol=1e-4)


def test_benchmark_agrees_with_its_peer():
    assert benchmark.compare(Basin(7, 3), repeats=1)[-1] < 1e-5
