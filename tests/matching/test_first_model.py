"""A model learnt from the departures alone, on known truths and on real SST."""

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

from experiments.first_model_coverage import CASES, NOISE, simulate, trials
from jaxobs import io, matching, plot, xr
from jaxobs.estimate import Flag
from jaxobs.matching import _mean_squares


@pytest.mark.parametrize(
    "name",
    ["dampings from 0.95 to 0.5", "30% gaps", "half of the cells begin at step 210"],
)
def test_the_intervals_cover(name):
    values, truth, covered, _ = trials(CASES[name], 40)
    assert covered.min() >= 0.8
    assert_allclose(values.mean(axis=0), truth, rtol=0.06)


def test_each_product_is_a_mean_over_the_times_that_its_series_share(monkeypatch):
    monkeypatch.setattr(_mean_squares, "_PRODUCTS_AT_ONCE", 8)
    rng = np.random.default_rng(0)
    record, patterns = rng.normal(size=(60, 4)), rng.normal(size=(4, 2))
    record[:30, :2] = record[::7, 3] = np.nan
    squares = _mean_squares.mean_squares(record, patterns, blocks=3)
    for sample, rows in (0, record), (3, record[:40]):
        C = np.nanmean(rows[:, :, None] * rows[:, None], axis=0)
        assert_allclose(squares.total[0, sample], C.trace())
        assert_allclose(
            squares.by_pattern[0, sample], np.diag(patterns.T @ C @ patterns)
        )


def test_white_noise_and_a_short_record_are_refused():
    noise = np.random.default_rng(0).normal(size=(300, 60))
    with pytest.raises(ValueError, match="no clear memory"):
        matching.first_model(noise)
    with pytest.raises(ValueError, match="30 or more times"):
        matching.first_model(noise[:20])


def test_a_signal_that_outlasts_the_record_has_no_bound_on_its_variance():
    rng = np.random.default_rng(1)
    record = rng.normal(size=(300, 60)) + np.linspace(0, 9, 300)[:, None]
    first = matching.first_model(record)
    assert first.model_variance.flags & Flag.AT_LIMIT
    assert (first.model_variance.high, first.damping.high) == (np.inf, 1)
    assert_allclose(first.observation_variance.value, 1, atol=0.05)


def test_gridded_data_alone_give_a_smoother_whose_errors_are_right(tmp_path):
    rng, case = np.random.default_rng(0), CASES["3 patterns, one damping"]
    signal = simulate(case, rng, noise=0)[0].reshape(300, 6, 10)
    values = signal + NOISE**0.5 * rng.normal(size=signal.shape)
    values[:, 0, 0] = values[100, 3] = np.nan
    time = xarray.date_range("2001-01-01", periods=300, freq="MS")
    axes = {"time": time, "lat": np.arange(6.0), "lon": np.arange(10.0)}
    departures = xarray.DataArray(values + 5, axes, attrs={"units": "K"})
    result = xr.match_covariances(departures, states="smoothed")
    noise = result.sel(parameter="observation")
    assert noise["low"] < NOISE < noise["high"]
    assert result["correction"].dims == departures.dims
    errors = result["correction"] - (signal - signal.mean(axis=0))
    assert errors.std() < 0.45 * NOISE**0.5
    assert 0.8 < (errors / result["correction_variance"] ** 0.5).std() < 1.2
    io.write(result, tmp_path / "first.nc")
    with xarray.open_datatree(tmp_path / "first.nc") as stored:
        assert len(plot.covariance_match(stored).axes) == 4
    with pytest.raises(TypeError, match="With no `model`"):
        xr.match_covariances(departures, lags=(0, 1))


def test_real_sst(shared):
    folder = shared / "data" / "gridded"
    monthly = xarray.load_dataset(folder / "kaplan_monthly.nc")["sst_anomaly"]
    with pytest.warns(UserWarning, match="smoother in time"):
        result = xr.match_covariances(monthly)
    model, observation, damping = result["estimate"].values
    assert_allclose(model + observation, monthly.var("time").mean(), rtol=0.04)
    assert abs(observation) < 0.05 * model
    assert 0.8 < damping < 0.9
    annual = xarray.load_dataset(folder / "fosi_kaplan_annual.nc")
    with pytest.raises(ValueError, match="no clear memory"):
        xr.match_covariances(annual["observed"] - annual["model"])
