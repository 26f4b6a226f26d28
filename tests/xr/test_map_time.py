"""Series of maps in time, of a simulated field with a cycle, a trend and a wave."""

import warnings

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import io, plot, xr
from jaxobs.geometry import Status
from jaxobs.xr._mapping._times import parse_times

LON, LAT = np.linspace(3, 8, 18), np.linspace(38, 42, 16)
SEA = xarray.DataArray(np.ones((16, 18), bool), {"lat": LAT, "lon": LON}, name="mask")
START, YEAR = np.datetime64("2010-01-01", "s"), np.timedelta64(31_556_952, "s")
GIVEN = {"length": 120, "variance": 0.2, "noise": 0.01, "time_length": 60}


def truth(lon, lat, time):
    years = (time - START) / YEAR
    wave = 0.4 * np.sin(1.1 * lon + 0.6 * lat - 9 * years)
    return (
        18 + 0.3 * lat - 12 + 3 * np.sin(2 * np.pi * years) + 0.05 * lon * years + wave
    )


def stations(count, seed=0):
    rng = np.random.default_rng(seed)
    table = pandas.DataFrame(
        {"lon": rng.uniform(3, 8, count), "lat": rng.uniform(38, 42, count)}
    )
    table["time"] = START + rng.integers(0, 4 * 365 * 24, count).astype("m8[h]")
    table["cruise"] = (table.time - START).dt.days // 15
    return table.assign(
        v=truth(table.lon, table.lat, table.time) + rng.normal(0, 0.1, count)
    )


TABLE, WITHHELD = stations(1500), stations(200, 1).query("time < '2010-07-01'")


def mapped(table=TABLE, **options):
    with warnings.catch_warnings(action="ignore"):
        return xr.map_observations(table, "v", **{"grid": SEA} | options)


@pytest.fixture(scope="module")
def series():
    spoiled = TABLE.assign(v=TABLE.v.where(TABLE.index != 7, 0))
    late = WITHHELD[:1].assign(time=np.datetime64("2019-01-01"))
    return mapped(
        spoiled, times="2010-02-01/2013-12-01/5M", at=pandas.concat([WITHHELD, late])
    )


@pytest.mark.slow
def test_the_maps_follow_the_field(series):
    misses = series["analysis"] - truth(SEA.lon, SEA.lat, series["time"])
    assert series["analysis"].dims == ("time", "lat", "lon")
    assert np.sqrt((misses**2).mean()) < 0.13  # The wave's own is 0.28.
    assert (abs(misses) < 1.96 * series["error_std"]).mean() > 0.92
    assert series["obs/weight"][7] < 1e-3
    assert "row 7 of `obs`" in series.attrs["warnings"]
    assert series["count"].sum() == (series["obs/nearest_map"] >= 0).sum()


@pytest.mark.slow
def test_places_between_the_maps_get_their_own_time(series):
    at = series["at"].to_dataset(inherit=False)
    assert_array_equal(at.status, [0] * len(WITHHELD) + [Status.OUTSIDE])
    misses = at.analysis[:-1].values - truth(WITHHELD.lon, WITHHELD.lat, WITHHELD.time)
    assert np.sqrt(np.mean(misses**2)) < 0.18


@pytest.mark.slow
def test_the_trend_and_the_basins_mean(series):
    misses = series["trend"] - 0.05 * SEA.lon
    assert (abs(misses) < 1.96 * series["trend_error_std"]).mean() > 0.92
    assert np.sqrt((misses**2).mean()) < 0.06 < series["trend_error_std"].max() < 0.25
    field = truth(SEA.lon, SEA.lat, series["time"])
    misses = series["average/area_mean"][0] - field.weighted(
        np.cos(np.radians(SEA.lat))
    ).mean(["lon", "lat"])
    assert (abs(misses) < 3 * series["average/area_mean_error_std"][0]).all()
    assert series["average/area_mean_error_std"].max() < 0.08


@pytest.mark.slow
def test_a_series_is_written_and_drawn(series, tmp_path):
    io.write(series, tmp_path / "series.nc")
    saved = xarray.open_datatree(tmp_path / "series.nc")
    assert_array_equal(
        saved["time"][:2], np.array(["2010-02-01", "2010-07-01"], "M8[D]")
    )
    assert "2010-02-01" in plot.analysis_map(saved).axes[0].get_title("left")
    means = plot.map_products(saved).axes[0].lines[0].get_ydata()
    assert_allclose(means, series["average/area_mean"][0])


@pytest.mark.slow
def test_a_month_with_no_data_borrows_from_those_beside_it():
    def field(lon, month):
        return np.sin(lon + np.pi * month / 6) + 5 * np.cos(np.pi * month / 6)

    month = TABLE.time.dt.month
    table = TABLE.assign(
        v=field(TABLE.lon, month) + np.random.default_rng(2).normal(0, 0.1, 1500)
    )
    result = mapped(table[month != 1], by="month")
    misses = result["analysis"].sel(month=1) - field(SEA.lon, 1)
    assert np.sqrt((misses**2).mean()) < 0.35  # The pattern's own is 0.7, the mean's 4.
    assert result["parameters"].attrs["seasons_solved"] == "in time"


@pytest.mark.slow
def test_a_map_by_year_does_not_take_the_seasons_for_places():
    """Winter's stations are all in the west, and summer's in the east."""
    table = TABLE[(TABLE.time.dt.month > 6) == (TABLE.lon > 5.5)]
    cycle = 3 * np.sin(2 * np.pi * (table.time - START) / YEAR)
    noise = np.random.default_rng(3).normal(0, 0.1, len(table))
    table = table.assign(v=0.2 * table.time.dt.year + np.sin(table.lat) + cycle + noise)
    result = mapped(table, by="year", offset_by="none")
    assert abs(result["analysis"] - 0.2 * result["year"] - np.sin(SEA.lat)).max() < 0.3
    assert_allclose(result["trend"].mean(), 0.2, atol=0.05)


@pytest.mark.slow
def test_the_dates_asked_for_do_not_change_a_map():
    parameters = GIVEN | {"offset_by": "cruise", "offset_variance": 0.01}
    alone, among = (
        mapped(times=x, **parameters) for x in ("2011-03", "2011-03,2016-01")
    )
    assert_allclose(among["analysis"][0], alone["analysis"][0])
    assert_allclose(among["trend"], alone["trend"])
    assert among["error_std"][1].min() > GIVEN["variance"] ** 0.5


def test_given_parameters_and_a_folds_residuals():
    result = mapped(
        times=["2011-03-01", "2011-03-11"], cross_validate="cruise", draws=2, **GIVEN
    )
    assert result["parameters"].attrs["fitted"] == ""
    assert_allclose(result["background"], TABLE.v.mean())
    obs = result["obs"].to_dataset(inherit=False).to_pandas().query("nearest_map >= 0")
    assert obs.loo_residual.std() < obs.withheld_residual.std() < TABLE.v.std() / 3
    scores = (result["draws/analysis"] - result["analysis"]) / result["error_std"]
    assert 0.6 < scores.std() < 1.4


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2016-01-31/2016-04-01/1M", ["2016-01-31", "2016-02-29", "2016-03-31"]),
        ("2016/2018/P1Y", ["2016", "2017", "2018"]),
        ("2016-01-01/2016-01-21/10", ["2016-01-01", "2016-01-11", "2016-01-21"]),
        ("2016-01-01/2016-01-01T13:00/12h", ["2016-01-01T00", "2016-01-01T12"]),
        ("2016-01-01/2016-01-01T00:40/PT30M", ["2016-01-01T00", "2016-01-01T00:30"]),
        ("2016-03-01T02:00+02:00, 2016-01", ["2016-01-01", "2016-03-01"]),
    ],
)
def test_times_as_people_type_them(text, expected):
    assert_array_equal(parse_times(text), np.array(expected, "M8[s]"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": "01/02/2011"}, "takes dates"),
        ({"times": "2011-13-01"}, "takes dates"),
        ({"times": "2011/2012/0D"}, "step"),
        ({"times": "2012/2011/1M"}, "from 1 to"),
        ({"times": "1950"}, "runs from 2010-01"),
        ({"times": "2011", "by": "cruise"}, "give it or `by`"),
        ({"times": "2011", "error_method": "clever"}, "exact errors"),
        ({"time_length": 10}, "needs `times`"),
        ({"times": "2011", "table": TABLE.drop(columns="time")}, "need a `time`"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        mapped(**options)


def test_too_many_maps_are_refused_with_what_would_fit(monkeypatch):
    for module in ("jaxobs._memory", "jaxobs.xr._mapping._strategy"):
        monkeypatch.setattr(f"{module}.available_bytes", lambda *_, **__: 4_000_000)
    with pytest.raises(MemoryError, match=r"366 maps.* 108 would fit"):
        mapped(times="2011/2012/1D")
