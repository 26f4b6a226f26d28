"""The experiments on covariance matching, at a small size."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments import matching_error_models, matching_sst, matching_tables
from experiments.benchmarks import matching as benchmark
from experiments.north_pacific import TRUTH, Basin
from jaxobs import matching


def test_substitute_model_gives_the_errors_of_table_3():
    basin = Basin()
    assert_allclose(np.trace(basin.transition), 457.757498545)
    model, truth, months, _ = matching_tables.cases(basin)[3]
    found = matching.resolution(model, months, truth, lags=(1, 2)).standard_error
    assert_allclose(found, [4.0252, 2.4348, 1.5822, 1.1161, 0.2342], atol=1e-4)


def test_errors_hold_for_fourteen_months():
    basin = Basin(3, 2)
    model = basin.model(basin.acoustics[np.arange(20) % 5 < 2])
    found = matching_tables.trials(model, TRUTH, 14, 1000, lags=(1,))
    bias, *ratios, coverage = found.values()
    assert (abs(bias) < 0.1).all()
    assert_allclose(ratios, 1, atol=0.1)
    assert (coverage > 0.88).all()


def test_benchmark_agrees_with_its_peer():
    assert benchmark.compare(Basin(7, 3), repeats=1)[-1] < 1e-5


def test_twin_of_section_4():
    basin = Basin(4, 3)
    departures = matching_error_models.twin(basin)[2]
    assert np.isfinite(departures[:, -5:]).sum(axis=0).tolist() == [14, 14, 12, 10, 8]
    fits = matching_error_models.altimetry(basin, departures[:, :12], ["homogeneous"])
    _, _, found = next(fits)
    mean = np.array([0.25, 1]) * matching_error_models.energy(basin).mean()
    assert (abs(found.parameters - mean) < 3 * found.standard_error).all()


def test_real_sst_gives_an_r_that_its_error_does_not_cover(shared):
    field = matching_sst.departures(
        shared / "data" / "gridded" / "fosi_kaplan_annual.nc"
    )
    (row,) = matching_sst.sweep(field.values.reshape(66, 12), [1], 30)
    assert row["R"] == pytest.approx(0.031, abs=5e-4)
    assert row["stated error"] < 0.002 < row["bootstrap error"]
