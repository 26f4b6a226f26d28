"""The substitute model of the North Pacific."""

import numpy as np
from numpy.testing import assert_allclose

from experiments import matching_tables
from experiments.north_pacific import Basin
from jaxobs import matching


def test_substitute_model_gives_the_errors_of_table_3():
    basin = Basin()
    assert_allclose(np.trace(basin.transition), 457.757498545)
    model, truth, months, _ = matching_tables.cases(basin)[3]
    errors = matching.resolution(model, months, truth, lags=(1, 2)).standard_error
    assert_allclose(errors, [4.0252, 2.4348, 1.5822, 1.1161, 0.2342], atol=1e-4)
