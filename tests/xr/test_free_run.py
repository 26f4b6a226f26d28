"""`diagnose` on a free run, against the core and pandas; and reading its maps back."""

import json
import warnings

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose

from jaxobs import estimate, io, plot, xr
from jaxobs.estimate import Flag
from jaxobs.geometry._distance import on_sphere

BY = "box:10,depth:0/100/500"
ESTIMATES = ("karspeck_variance", "karspeck_low", "karspeck_effective_count", "fu_high")


def simulated(size=4000, seed=0):
    """Four boxes across the date line, with model errors that a month shares."""
    rng = np.random.default_rng(seed)
    time = np.datetime64("2005", "s") + rng.integers(0, 730 * 86400, size).astype(
        "m8[s]"
    )
    month = time.astype("M8[M]").astype(int) % 24
    runs = 290 + rng.normal(0, 0.5, (7, size)) + rng.normal(0, 0.5, (7, 24))[:, month]
    columns = {
        "longitude": (rng.uniform(170, 190, size) + 180) % 360 - 180,
        "latitude": rng.uniform(0, 20, size),
        "depth": rng.uniform(0, 520, size),
        "time": time,
        "observed": runs[0] + rng.normal(0.3, 1, size),
        "background": runs[1:].mean(axis=0),
        "status": np.where(rng.random(size) < 0.05, 5, 0),
    }
    runs[2, :10] = np.nan
    dataset = xarray.Dataset({name: ("obs", x) for name, x in columns.items()})
    return dataset.assign(members=(("member", "obs"), runs[1:]))


def quietly(departures, by=BY, **options):
    with warnings.catch_warnings(action="ignore"):
        return xr.diagnose(departures, by=by, **options)


DATA = simulated()
USED = DATA.isel(obs=(DATA.status == 0) & DATA.members.notnull().all("member"))
BOX = {"lon": 185, "lat": 5, "depth": 300}


def in_box(rows):
    layer = (rows.depth > 100) & (rows.depth < 500)
    return rows.isel(obs=(rows.longitude < 0) & (rows.latitude < 10) & layer)


@pytest.fixture(scope="module")
def maps():
    return quietly(DATA)


def test_the_maps_layout(maps, tmp_path):
    assert maps["karspeck_variance"].dims == ("depth", "lat", "lon")
    assert maps["lon_bounds"].values.tolist() == [[170, 180], [180, 190]]
    dropped = json.loads(maps.attrs["dropped"])
    assert set(dropped) == {"rejected", "missing", "outside_bins"}
    assert maps["count"].sum() + sum(dropped.values()) == 4000
    io.write(maps, tmp_path / "maps.nc")
    xarray.testing.assert_equal(xarray.load_datatree(tmp_path / "maps.nc"), maps)
    titles = [axes.get_title("left") for axes in plot.error_maps(maps).axes]
    assert {"Error, 100-500 m", "Error, 10°N to 20°N"} <= set(titles)


@pytest.mark.parametrize("keep_mean", [False, True])
def test_a_box_is_the_cores_estimate(keep_mean):
    result, rows = quietly(DATA, keep_mean=keep_mean).dataset.sel(BOX), in_box(USED)
    core = estimate.karspeck(
        rows.observed.values, rows.members.values, remove_mean=not keep_mean
    )
    assert_allclose(result.karspeck_variance, core.variance)
    error = result.karspeck_standard_error / result.karspeck_inflation**0.5
    assert_allclose(error, core.standard_error, rtol=1e-6)
    assert_allclose(
        result.karspeck_effective_count, core.precision.effective_count, rtol=0.01
    )
    assert_allclose(result.karspeck_model_share, core.precision.shares[2], rtol=1e-6)


def test_fu_and_the_scatter_come_from_monthly_means(maps):
    result, rows = maps.dataset.sel(BOX), in_box(USED).drop_vars("members").to_pandas()
    months = rows.groupby(rows.time.dt.to_period("M"))
    core = estimate.fu(
        months["observed"].mean().values, months.background.mean().values
    )
    assert_allclose([result.fu_variance, result.fu_low], core.observation[:3:2])
    assert_allclose(result.fu_model_variance, core.model.variance)
    assert_allclose(result.fu_squared_bias, core.squared_bias)
    squares = ((rows.observed - months["observed"].transform("mean")) ** 2).sum()
    assert_allclose(result.box_scatter_variance, squares / (len(rows) - 24))


def test_the_bias_from_another_period():
    result = quietly(DATA, bias_period=2005, bias_box=5, bias_smoothing=400)
    year, layer = USED.time.dt.year, (USED.depth > 100) & (USED.depth < 500)
    before, rows = (
        USED.isel(obs=layer & (year == 2005)),
        in_box(USED.isel(obs=year == 2006)),
    )
    a, b = (
        on_sphere(np.c_[x.longitude, x.latitude] // 5 * 5 + 2.5) for x in (rows, before)
    )
    distance = np.linalg.norm(a[:, None] - b, axis=2)
    weights = np.exp(-0.5 * (distance / 400) ** 2) * (distance < 1200)
    weights /= weights.sum(axis=1, keepdims=True)
    bias = (before.members - before.observed).values @ weights.T
    core = estimate.karspeck(rows.observed.values, rows.members.values - bias)
    box = result.dataset.sel(BOX)
    assert_allclose(box.bias_removed, -bias.mean(), rtol=1e-6)
    assert_allclose(
        box.karspeck_variance, core.variance / (1 + (weights**2).sum(1).mean())
    )


def test_a_seasonal_bias_and_seasonal_maps():
    summer = DATA.time.dt.season == "JJA"
    biased = DATA.assign(observed=DATA.observed + 3 * summer)
    options = {"by": "box:10,season", "bias_period": "2005-01/2006-01", "bias_box": 10}
    result = quietly(biased, bias_by_season=True, **options)
    assert result["season"].values.tolist() == ["DJF", "MAM", "JJA", "SON"]
    same(result, quietly(DATA, bias_by_season=True, **options))
    assert (quietly(biased, **options)["karspeck_flags"][2] & Flag.BIASED).all()
    assert plot.error_maps(result).axes[6].get_title("left").endswith("season JJA")


@pytest.mark.parametrize(("profiles", "levels", "days"), [(8, 20, 700), (30, 8, 60)])
def test_errors_shared_within_profiles(profiles, levels, days):
    rng, size = np.random.default_rng(0), 250 * profiles
    by_profile = {
        "longitude": np.arange(size) % 25 * 5 + rng.uniform(0, 5, size),
        "latitude": np.arange(size) // 25 % 10 * 5 + 1.0,
        "time": np.datetime64("2005", "s")
        + rng.integers(0, days * 86400, size).astype("m8[s]"),
        "observed": rng.normal(0, 0.8**0.5, size),
    }
    rows = xarray.Dataset({k: ("obs", x.repeat(levels)) for k, x in by_profile.items()})
    truth, *members = rng.normal(0, 0.3, (7, size)).repeat(levels, axis=1)
    rows["observed"] += rng.normal(truth, 0.2**0.5)
    rows = rows.assign(depth=0 * rows.latitude, members=(("member", "obs"), members))
    result = quietly(rows, by="box").dataset
    assert abs(result.karspeck_variance.mean() - 1) < 0.08
    assert ((result.karspeck_low < 1) & (result.karspeck_high > 1)).mean() > 0.9
    assert (result.karspeck_flags & Flag.BIASED > 0).mean() < 0.05


def same(result, expected):
    assert json.loads(result.attrs["dropped"]) == json.loads(expected.attrs["dropped"])
    for name in ESTIMATES:
        assert_allclose(result[name], expected[name], rtol=1e-5)


def test_files_order_and_chunks_do_not_matter(maps, tmp_path, monkeypatch):
    shuffled = DATA.isel(obs=np.random.default_rng(0).permutation(4000))
    shuffled.status.attrs["flag_meanings"] = "used missing"
    files = [tmp_path / f"{k}.nc" for k in range(3)]
    for k, path in enumerate(files):
        io.write(
            shuffled.isel(obs=slice(k, None, 3)).assign_attrs(system="collocate"), path
        )
    collocated = quietly(DATA.assign_attrs(system="collocate"))
    monkeypatch.setattr("jaxobs.xr._diagnosis._inputs._CHUNK_ROWS", 300)
    same(quietly(files[::-1]), collocated)
    same(quietly(DATA.chunk(obs=700, member=4)), maps)


def test_dask_input_is_read_a_chunk_at_a_time():
    lazy, sizes = DATA.chunk(obs=500), []

    def watched(block):
        sizes.append(block.shape[1])
        return block

    members = lazy.members.data.map_blocks(watched, meta=np.zeros((0, 0)))
    quietly(lazy.assign(members=lazy.members.copy(data=members)))
    assert sizes == [500] * 8


def test_a_table_is_diagnosed_alike_in_memory_and_on_dask():
    table = DATA.drop_vars(["time", "depth"]).isel(obs=slice(250))
    expected = quietly(table, by=None)
    assert "hollingsworth_lonnberg_variance" in expected
    on_dask = quietly(table.chunk(obs=100), by=None)
    for path in ("/", "in_space"):
        xarray.testing.assert_allclose(on_dask[path].dataset, expected[path].dataset)


def test_on_a_cluster():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    expected = quietly(DATA, bias_period=2005)
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        same(quietly(DATA.chunk(obs=450), bias_period=2005), expected)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) >= 18


def test_one_run_or_a_spread_alone(maps):
    single = quietly(USED.drop_vars("members"))
    assert "observations on average" in single.attrs["warnings"]
    assert "No Karspeck estimate" in single.attrs["warnings"]
    assert_allclose(single["fu_variance"], maps["fu_variance"])
    spread = USED.assign(spread=USED.members.std("member", ddof=1)).drop_vars("members")
    result = quietly(spread, ensemble_size=6)["karspeck_variance"]
    assert_allclose(result, quietly(DATA, independent=True)["karspeck_variance"])


def test_reading_the_maps_back(maps):
    places = pandas.DataFrame(
        {"lon": [-175, 175, 165, 175], "lat": [5, 15, 1, 5], "depth": [300, 9, 9, 900]}
    )
    variance = maps["recommended_variance"].values
    with pytest.warns(UserWarning, match="1 of 4 observations get NaN"):
        result = xr.assigned_variance(maps, places)
    assert_allclose(result, [*variance[[1, 0, 0], [0, 1, 0], [1, 0, 0]], np.nan])
    assert result.filled.values.tolist() == [False, False, True, False]
    places = places[:3]
    assert xr.assigned_variance(maps, places, fill="median")[2] == np.median(
        variance[0]
    )
    assert (xr.assigned_variance(maps, places, floor=9) == 9).all()
    box = maps.dataset.sel(BOX)
    result = xr.assigned_variance(maps, places, estimator="fu", bias_weight=0.1)
    assert_allclose(result[0], box.fu_variance + 0.1 * box.fu_squared_bias)
    assert (xr.assigned_variance(maps, in_box(USED)) == box.recommended_variance).all()
    with pytest.raises(ValueError, match="by `depth`, which the observations lack"):
        xr.assigned_variance(maps, places.drop(columns="depth"))
    with pytest.warns(UserWarning, match="3 observations lie over 2,000 km"):
        xr.assigned_variance(maps.to_dataset(), places.assign(lon=0))
    with pytest.raises(ValueError, match="map is of 'TEMP'"):
        xr.assigned_variance(
            maps.to_dataset().assign_attrs(variable="TEMP"),
            DATA.assign_attrs(variable="so"),
        )


@pytest.mark.parametrize(
    ("departures", "options", "message"),
    [
        (DATA.isel(member=[0]).drop_vars("background"), {}, "has one member"),
        ([DATA, DATA.isel(member=[0, 1])], {"bias_period": 2005}, "ensemble size, 2"),
        (DATA, {"bias_period": 1999}, "No observation to use lies in"),
        (DATA, {"bias_period": "2005/2007"}, "No departures to use.*bias period"),
        (DATA, {"bias_period": "spring"}, "must be a time"),
        (DATA, {"bias_by_season": True}, "need `bias_period`"),
        (iter([DATA]), {"bias_period": 2005}, "reads the data twice"),
        (DATA.drop_vars("time"), {"bias_period": 2005}, "no times"),
        (DATA.assign(analysis=DATA.observed), {"bias_period": 2005}, "for a free run"),
    ],
)
def test_bad_input(departures, options, message):
    with pytest.raises(ValueError, match=message):
        quietly(departures, **options)


def test_a_real_forced_runs_negative_model_error_is_explained(shared):
    data = xarray.load_dataset(shared / "data" / "gridded" / "fosi_kaplan_annual.nc")
    with warnings.catch_warnings(action="ignore"):
        result = quietly(xr.collocate(data.observed, data.model, "observed"), by="box")
    weights = np.cos(np.radians(result["lat"]))
    split = (
        result.dataset[["fu_variance", "fu_model_variance"]].weighted(weights).mean()
    )
    assert_allclose(split.to_dataarray() * 65 / 66, [0.177401, -0.054838], atol=1e-6)
    assert (result["fu_model_flags"] == Flag.NEGATIVE).all()
    assert "negative in 12 of 12 groups" in result.attrs["warnings"]
    assert "too small an amplitude" in result.attrs["warnings"]
