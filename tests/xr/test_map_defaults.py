"""Maps with no options, of simulated stations that are spoiled as real tables are."""

import warnings

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import estimate, geometry, xr
from jaxobs.geometry import Status

LON, LAT = np.linspace(3, 8, 26), np.linspace(38, 42, 22)
SEA = xarray.DataArray(np.ones((22, 26), bool), {"lat": LAT, "lon": LON}, name="mask")
MOORING = {"lon": 5.53, "lat": 40.21}


def truth(lon, lat):
    return 38 + 0.3 * np.sin(0.9 * lon) * np.cos(1.1 * lat) + 0.1 * (lat - 40)


def stations(count=240):
    rng = np.random.default_rng(0)
    table = pandas.DataFrame(
        {"lon": rng.uniform(3, 8, count), "lat": rng.uniform(38, 42, count)}
    )
    return table.assign(v=truth(table.lon, table.lat) + rng.normal(0, 0.05, count))


def mapped(table, **options):
    with warnings.catch_warnings(action="ignore"):
        return xr.map_observations(table, "v", **{"grid": SEA} | options)


def misses(result):
    return result["analysis"] - truth(SEA.lon, SEA.lat)


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


def with_mooring(errors):
    return pandas.concat(
        [CLEAN, pandas.DataFrame(MOORING | {"v": truth(**MOORING) + errors})]
    )


CLEAN = stations()
SPOILED = {
    "a zero": CLEAN.assign(v=CLEAN.v.where(CLEAN.index != 7, 0)),
    "three wrong values": CLEAN.assign(v=CLEAN.v + np.r_[1.5, -2, 1.8, np.zeros(237)]),
    "twelve wrong values": CLEAN.assign(v=CLEAN.v + (CLEAN.index < 12)),
    "a quiet mooring": with_mooring(0.08 + 0.01 * np.sin(np.arange(3000) / 200)),
    "a biased mooring": with_mooring(np.random.default_rng(1).normal(0.3, 0.05, 3000)),
    "copies": pandas.concat([CLEAN, CLEAN]),
    "rounded copies": pandas.concat([CLEAN, CLEAN.round(2)]),
}


@pytest.fixture(scope="module")
def clean():
    return mapped(CLEAN)


def test_clean_stations_need_no_tails_no_variation_and_no_warning(clean):
    parameters = clean["parameters"]
    assert parameters["noise_low"] < 0.05**2 < parameters["noise_high"] * 1.2
    assert parameters["degrees_of_freedom"] > 15
    assert_allclose(parameters["noise_field"], parameters["noise"].item(), rtol=1e-5)
    assert clean.attrs["warnings"] == ""


@pytest.mark.parametrize("fault", SPOILED)
def test_a_spoiled_table_gives_nearly_the_clean_map(clean, fault):
    result = mapped(SPOILED[fault])
    assert rms(misses(result)) < 1.25 * rms(misses(clean))
    assert (abs(misses(result)) < 1.96 * result["error_std"]).mean() > 0.92
    assert abs(misses(result).interp(MOORING)) < 2 * result["error_std"].interp(MOORING)


def test_spoiled_rows_keep_their_status_and_weight_and_are_named():
    result = mapped(SPOILED["a zero"])
    assert (result["obs/status"][7], result["obs/weight"].argmin("obs")) == (
        Status.USED,
        7,
    )
    assert result["obs/weight"][7] < 1e-4 < 0.8 < result["obs/weight"].median()
    assert "The worst: 0 at (" in result.attrs["warnings"]
    assert "row 7 of `obs`" in result.attrs["warnings"]
    assert_array_equal(
        mapped(SPOILED["copies"])["obs/status"], np.repeat([0, Status.DUPLICATE], 240)
    )
    result = mapped(SPOILED["a quiet mooring"])
    assert result["obs/weight"][240:].sum() < 3
    assert (
        "3,000 observations of one level are at (5.53, 40.21)"
        in result.attrs["warnings"]
    )


def test_the_result_follows_a_change_of_units(clean):
    result = mapped(CLEAN.assign(v=1e-6 * CLEAN.v + 3))
    assert_allclose(1e6 * (result["analysis"] - 3), clean["analysis"], atol=1e-5)
    assert_allclose(1e6 * result["error_std"], clean["error_std"], rtol=1e-3)


def test_zeros_lie_somewhere_below_the_least_value():
    logs = 8 * (CLEAN.v - 38)
    table = CLEAN.assign(v=np.where(logs < -0.7, 0, np.exp(logs)))
    assert 0.25 < (table.v == 0).mean() < 0.4
    result = mapped(table, log=True)
    wanted = 8 * (truth(SEA.lon, SEA.lat) - 38)
    is_below = wanted < -2
    # Half of the limit in their place would give -1.4 there, and -2.7 is right.
    assert abs((np.log(result["analysis"]) - wanted).where(is_below).mean()) < 0.6
    assert (
        (result["analysis_low"] < np.exp(wanted))
        & (np.exp(wanted) < result["analysis_high"])
    ).mean() > 0.9
    assert result["obs/below_limit"].sum() == (table.v == 0).sum()


@pytest.mark.slow
def test_a_single_map_allows_for_what_cruises_share():
    cruise = (CLEAN.lon * 2.4).astype(int) + 20 * (CLEAN.index % 2)
    offsets = np.random.default_rng(2).normal(0, 0.15, 60)[cruise]
    table = CLEAN.assign(v=CLEAN.v + offsets, cruise=cruise)
    result, ignoring = mapped(table), mapped(table, offset_by="none")
    assert (
        result["parameters/offset_variance_low"]
        < 0.15**2
        < result["parameters/offset_variance_high"]
    )
    assert rms(misses(result)) < rms(misses(ignoring))
    assert (abs(misses(result)) < 1.96 * result["error_std"]).mean() > 0.92


@pytest.mark.slow
def test_a_column_and_a_field_as_covariates():
    rng = np.random.default_rng(3)
    floor = xarray.DataArray(rng.uniform(0, 100, SEA.shape), SEA.coords, name="floor")
    floor_at_rows = floor.interp(
        lon=CLEAN.lon.to_xarray(), lat=CLEAN.lat.to_xarray()
    ).values
    table = CLEAN.assign(depth=rng.uniform(0, 200, 240))
    table["v"] += 0.01 * floor_at_rows - 0.002 * (table.depth - table.depth.mean())
    places = pandas.DataFrame(MOORING | {"depth": [0, 100.0]})
    result = mapped(table, covariate=[floor, "depth"], at=places)
    slopes = result["parameters"].dataset.sel(covariate=["floor", "depth"])
    assert_allclose(slopes.coefficient, [0.01, -0.002], rtol=0.06)
    assert (slopes.coefficient_high - slopes.coefficient_low < 0.001).all()
    assert rms(misses(result) - 0.01 * floor) < 0.03
    assert_allclose(np.diff(result["at/analysis"]), 100 * slopes.coefficient[1].item())


@pytest.mark.slow
def test_a_basin_that_is_cut_off_has_its_own_mean():
    is_in_lagoon = (CLEAN.lon > 7.2) & (CLEAN.lat > 41.2)
    lagoon = pandas.DataFrame(
        {"lon": [7.6, 7.8], "lat": [41.6, 41.8], "v": [18.1, 18.2]}
    )
    shore = ((SEA.lon > 7.1) & (SEA.lat > 41.1)) & ~((SEA.lon > 7.5) & (SEA.lat > 41.5))
    result = mapped(pandas.concat([CLEAN[~is_in_lagoon], lagoon]), grid=SEA & ~shore)
    assert_allclose(result["analysis"][-1, -1], 18.15, atol=0.2)
    assert rms(misses(result)[:15]) < 0.025


@pytest.mark.slow
@pytest.mark.parametrize("fit", ["likelihood", "cross-validation"])
def test_without_any_component_the_fit_is_the_papers(fit):
    grid = geometry.Grid.spherical(LON, LAT)
    H, departures = grid.interpolation(CLEAN.lon, CLEAN.lat), CLEAN.v - CLEAN.v.mean()
    papers = estimate.diva(grid, H, departures.to_numpy(), length=150.0, method=fit)
    ours = mapped(CLEAN, length=150, fit=fit, without="all")["parameters"]
    assert_allclose(
        [ours["variance"], ours["noise"]],
        [papers.variance.value, papers.noise.value],
        rtol=0.05,
    )


def test_an_active_region_beside_a_quiet_one_is_no_outlier():
    def beside_ice(lat):
        return np.maximum(-1.8, -1.8 + 6 * (38.45 - lat))

    noise = np.random.default_rng(0).normal(0, 0.01, 240)
    result = mapped(CLEAN.assign(v=beside_ice(CLEAN.lat) + noise))
    missed = result["analysis"] - beside_ice(SEA.lat)
    assert rms(missed[:2]) < 0.4  # The open water is up to 2.7 above the ice.
    assert (abs(missed) < 3 * result["error_std"]).mean() > 0.9


@pytest.mark.slow
def test_one_cruise_that_is_far_off_does_not_shift_the_map(clean):
    cruise = CLEAN.index % 24
    result = mapped(CLEAN.assign(v=CLEAN.v + 8 * (cruise == 3), cruise=cruise))
    assert rms(misses(result)) < 1.25 * rms(misses(clean))
    assert_allclose(result["obs/offset"][3], 8, atol=0.1)
    assert "'3' by +" in result.attrs["warnings"]
