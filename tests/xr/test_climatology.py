"""Maps by level and season, on simulated profiles whose truth is known."""

import json
import warnings

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import _memory, analysis, covariance, geometry, io, plot, xr
from jaxobs._cli._map_json import print_json
from jaxobs._cli._map_summary import print_summary
from jaxobs.geometry import Status
from jaxobs.io._standard._options import ReadingOptions
from jaxobs.xr._common._observations import load_observations
from jaxobs.xr._mapping import _pipeline
from jaxobs.xr._mapping._data import offset_column
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._samples import _interpolate_profiles, interpolate_to_levels

AXIS = np.arange(0.0, 101, 5)
BOTTOM = xarray.DataArray(
    np.broadcast_to(np.where(AXIS < 30, 60.0, 400), (21, 21)),
    {"y": AXIS, "x": AXIS},
    name="bathymetry",
)
LEVELS = [0, 50, 100, 300]


def profiles():
    """Twenty cruises, none in autumn. Noise 0.1, offsets 0.2, and a warm summer."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 100, (2, 400))
    cruise = np.arange(400) % 20
    months = np.array(["2001-01-15", "2001-04-15", "2001-07-15"])[cruise % 3]
    casts = pandas.DataFrame({"x": x, "y": y, "cruise": cruise, "date": months})
    table = casts.merge(pandas.DataFrame({"depth": [0.0, 50, 100]}), how="cross")
    field = np.sin(table.x / 20) * np.cos(table.y / 25) - table.depth / 20
    summer = (table.cruise % 3 == 2) * np.sin(table.y / 30)
    errors = rng.normal(0, 0.2, 20)[table.cruise] + rng.normal(0, 0.1, len(table))
    return table.assign(t=20 + field + summer + errors)


TABLE = profiles()


def mapped(table=TABLE, **options):
    with warnings.catch_warnings(action="ignore"):
        usual = {"grid": BOTTOM, "levels": LEVELS, "edge": "closed"}
        return xr.map_observations(table, "t", **usual | options)


def read(table):
    return load_observations(table, "t", ReadingOptions())


PLACES = pandas.DataFrame(
    {"x": [50.0, 50, 50, 10, 50, 50], "y": 50.0, "depth": [0, 50, 25, 100, 900, 0]}
).assign(season=["JJA"] * 5 + ["monsoon"])


@pytest.fixture(scope="module")
def seasons():
    return mapped(by="season", cross_validate="cruise", at=PLACES)


def test_the_fields_and_their_seas(seasons):
    root = seasons.dataset
    assert root.analysis.dims == ("season", "depth", "y", "x")
    assert (root.analysis.notnull() == (root.depth <= BOTTOM)).all()
    summer = 20 + np.sin(root.x / 20) * np.cos(root.y / 25) + np.sin(root.y / 30)
    assert ((root.analysis.sel(season="JJA", depth=0) - summer) ** 2).mean() < 0.2**2
    assert (seasons["obs/status"] == Status.ON_LAND).sum() > 50


def test_what_has_no_data_has_large_errors_and_is_masked(seasons):
    assert "No data for season SON; 300 m" in seasons.attrs["warnings"]
    error, root = seasons["error_std"].median(["x", "y"]), seasons.dataset
    assert (error.sel(season="SON")[:3] > 2 * error.sel(season="JJA")[:3]).all()
    assert_allclose(root.analysis.sel(depth=300), root.background.sel(depth=300))
    is_kept = seasons["analysis_masked"].notnull().mean(["x", "y"])
    assert is_kept.sel(season="JJA", depth=0) > 0.9
    assert is_kept.sel(season="SON").max() == is_kept.sel(depth=300).max() == 0


def test_a_level_with_no_data_is_as_uncertain_as_the_levels_differ(seasons):
    assert seasons["error_std"].sel(depth=300).min() > 4


def test_a_level_of_constant_values_is_mapped_as_that():
    result = mapped(
        TABLE.assign(t=TABLE.t.where(TABLE.depth > 0, 0)), by="season", at=PLACES
    )
    assert_allclose(result["analysis"].sel(depth=0), 0, atol=1e-9)


def test_places_at_and_between_levels(seasons):
    at, summer = seasons["at"], seasons["analysis"].sel(season="JJA", x=50, y=50)
    assert_array_equal(
        at["status"], [0, 0, 0, Status.ON_LAND, Status.OUTSIDE, Status.MISSING]
    )
    assert_allclose(at["analysis"][:3], summer.interp(depth=[0, 50, 25]))
    # A new observation has a new cruise's offset of 0.2, and a noise of 0.1.
    width = at["predictive_quantile"][0, -1] - at["predictive_quantile"][0, 0]
    assert_allclose(width / 3.92, 0.25, rtol=0.3)


def test_cross_validation_does_not_change_the_map(seasons):
    plain = mapped(by="season", at=PLACES)
    for name in ("analysis", "error_variance", "parameters/noise", "obs/weight"):
        assert_allclose(plain[name], seasons[name], rtol=1e-9)


def test_the_errors_hold_for_withheld_cruises(seasons):
    assert_allclose(seasons["parameters/noise"][:3], 0.01, rtol=0.35)
    assert_allclose(seasons["parameters/offset_variance"][:3], 0.04, rtol=0.6)
    assert 0.75 < (seasons["obs/withheld_score"] ** 2).mean() ** 0.5 < 1.2
    folds = seasons["obs"].to_dataset(inherit=False).to_pandas().groupby("cruise").fold
    assert (folds.nunique() == 1).all()


def test_with_all_given_each_map_is_the_papers_analysis_of_its_own_data():
    by_level = {"length": {0: 20, 100: 45}, "variance": 1.0, "noise": 0.05}
    result = mapped(seasons="warm=6-9,cold=10-5", levels=[0, 50, 100], **by_level)
    assert_allclose(result["parameters/length"], [20, 30, 45])
    rows = TABLE[(TABLE.depth == 100) & (TABLE.cruise % 3 < 2)]
    grid = geometry.Grid.cartesian(AXIS, AXIS, mask=BOTTOM >= 100)
    H, B = (
        grid.interpolation(rows.x, rows.y),
        covariance.Diva(grid, length=45.0, edge="closed"),
    )
    mean = rows.t[np.asarray(H.status) == 0].mean()
    expected = analysis.analyse(B, H, rows.t.to_numpy() - mean, 0.05)
    cold = result.dataset.sel(season="cold", depth=100)
    assert_allclose(cold.analysis, mean + expected.increment)
    assert_allclose(cold.error_variance, expected.error_variance())
    assert result["climatology_bounds"].values.astype("M8[M]").astype(str).tolist() == [
        ["2001-06", "2001-10"],
        ["2001-10", "2002-06"],
    ]


@pytest.mark.slow
@pytest.mark.parametrize("by", ["season", "month", "year"])
def test_each_season_has_its_own_mean(by):
    """Four seasons are solved together, and more each in its turn."""
    rng, number = np.random.default_rng(0), np.arange(300) % 6
    dates = {
        "season": np.array(
            ["2000-01-15", "2000-04-15", "2000-07-15", "2000-10-15"] * 2
        )[:6],
        "month": np.array([f"2000-{month:02}-15" for month in range(1, 13, 2)]),
        "year": np.array([f"200{k}-06-01" for k in range(6)]),
    }[by]
    means = np.array([13.0, 16, 24, 19, 13, 16])
    x, y = rng.uniform(0, 100, (2, 300))
    table = pandas.DataFrame(
        {"x": x, "y": y, "date": dates[number], "cruise": np.arange(300) % 24}
    )
    table["t"] = means[number] + np.sin(x / 20) + rng.normal(0, 0.3, 300)
    result = mapped(table, levels=None, by=by, grid=BOTTOM[::2, ::2])
    maps = result.dataset.isel({by: result["count"].values > 0})
    misses = maps.analysis - np.sin(maps.x / 20) - means[: maps.sizes[by], None, None]
    assert abs(misses.mean(["x", "y"])).max() < 0.12
    assert (abs(misses) < 1.96 * maps.error_std).mean() > 0.9
    assert result["parameters"].seasons_solved == (
        "together" if by == "season" else "in time"
    )


@pytest.mark.slow
def test_a_season_that_is_sampled_early_is_mapped_at_its_middle():
    """Most cruises sail early in their season, and some run on from the last."""
    rng, cruise = np.random.default_rng(0), np.arange(400) % 40
    start = 59 + 91.3 * (np.arange(40) % 4) + 90 * rng.uniform(size=40) ** 3
    day = start[cruise] + rng.uniform(-6, 6, 400)
    x, y = rng.uniform(0, 100, (2, 400))
    table = pandas.DataFrame({"x": x, "y": y, "cruise": cruise})
    table["date"] = np.datetime64("2001-01-01") + day.astype("m8[D]")

    def cycle(day):
        return 18 - 6 * np.cos(2 * np.pi * (day - 40) / 365)

    table["t"] = cycle(day) + np.sin(x / 20) + rng.normal(0, 0.2, 400)
    maps = mapped(table, levels=None, by="season", grid=BOTTOM[::2, ::2]).dataset
    wanted = [cycle(first + np.arange(91)).mean() for first in (-31, 59, 151, 243)]
    misses = (maps.analysis - np.sin(maps.x / 20)).mean(["x", "y"]) - wanted
    raw = (table.t - np.sin(x / 20)).groupby(table.date.dt.month % 12 // 3).mean()
    assert np.abs(misses).max() < np.abs(raw - wanted).max() / 2


def test_the_file_the_summary_and_the_figure(seasons, tmp_path, capsys):
    io.write(seasons, tmp_path / "map.nc")
    assert io.read_departures(tmp_path / "map.nc").depth.max() == 300
    print_json(seasons)
    groups = json.loads(capsys.readouterr().out)["groups"]
    assert (groups[1]["key"], groups[1]["count"]) == (
        {"season": "DJF", "depth": 50},
        140,
    )
    print_summary(seasons)
    assert "With each cruise withheld" in capsys.readouterr().out
    titles = {axes.get_title("left") for axes in plot.analysis_map(seasons).axes}
    assert {"season JJA, 50 m", "Error, season JJA, 50 m"} <= titles
    with xarray.open_datatree(tmp_path / "map.nc") as reopened:
        assert reopened.sel(season="JJA")["time"].dt.month == 7
        assert reopened["time"].climatology == "climatology_bounds"
        assert "season" in reopened.encoding["unlimited_dims"]
        dots = plot.map_check(reopened, select={"depth": 50}).axes[0].collections[0]
        assert len(dots.get_offsets()) == 400
        assert len(plot.map_parameters(reopened).axes) == 16


def test_the_section_of_a_coarse_grid_goes_through_the_data(seasons):
    coarse = seasons.isel(y=slice(None, None, 5)).copy()
    coarse["obs/y_position"].values[:] = 65
    figure = plot.analysis_map(coarse, select={"season": "JJA", "depth": [0, 50]})
    assert "y 75" in {axes.get_title("left") for axes in figure.axes}


def test_profiles_are_not_bridged_across_long_gaps():
    profile, depth = np.array([0, 0, 0, 0, 1]), np.array([0.0, 20, 20, 200, 30])
    values = np.array([[0.0, 1, 3, 9, 7]])
    at_levels = _interpolate_profiles(
        profile, depth, values, np.array([10.0, 26, 100]), np.full(3, 50)
    )
    assert_allclose(at_levels[0], [[1, np.nan], [2, 7], [np.nan, np.nan]])


@pytest.mark.slow
def test_three_dimensions_with_fitted_lengths():
    tree = mapped(
        three_d=True, levels=[0, 25, 50, 100], grid=BOTTOM[::2, ::2], length=30
    )
    root = tree.dataset
    assert tree["parameters"].attrs["solver"] == "direct"
    assert (tree["parameters/vertical_length_low"] > 50).all()  # The truth has no end.
    truth = 20 + np.sin(root.x / 20) * np.cos(root.y / 25) + np.sin(root.y / 30) / 3
    unsampled = root.sel(depth=25)  # Informed by the levels beside it.
    assert ((unsampled.analysis - (truth - 1.25)) ** 2).mean() < 0.2**2
    assert unsampled.relative_error_variance.mean() < 0.3


def test_a_logarithm_and_outliers():
    surface = TABLE[TABLE.depth == 0].drop(columns="depth")
    parameters = {"levels": None, "length": 30, "variance": 1.0, "noise": 0.5}
    plain = mapped(surface.assign(t=surface.t.where(surface.index != 30)), **parameters)
    surface.loc[30, "t"] = 0
    tree = mapped(
        surface.assign(t=np.exp(surface.t)), log=True, drop_outliers=5, **parameters
    )
    assert np.flatnonzero(tree["obs/status"]).tolist() == [10]
    assert tree["obs/status"][10] == Status.OUTLIER
    assert_allclose(np.log(tree["analysis"]), plain["analysis"])
    high = plain["analysis"] + 1.959964 * plain["error_std"]
    assert_allclose(np.log(tree["analysis_high"]), high)
    dots = [x.get_array() for x in plot.analysis_map(tree).axes[0].collections]
    assert min(x.min() for x in dots if x is not None and x.size == 399) > np.exp(18)


@pytest.mark.parametrize(
    "visits",
    [
        {"year": 2001, "month": [1, 1, 7, 7], "day": 15},
        {"Date_UTC": ["2001-01-15"] * 2 + ["2001-07-15"] * 2},
        {"station": [1, 1, 2, 2]},
    ],
)
def test_visits_to_one_place_are_not_averaged(visits):
    rows = {"x": 1, "y": 2, "depth": [0, 20, 0, 20], "t": [1.0, 3, 11, 13]}
    samples = interpolate_to_levels(
        read(pandas.DataFrame(rows | visits)), np.array([10.0]), None, []
    )
    assert samples.data.values.tolist() == [2, 12]
    assert not samples.notes


def test_samples_that_reach_no_level_are_not_lost_in_silence():
    rows = {"x": range(4), "y": 2, "depth": [0, 9, 30, np.nan], "t": [1.0, 3, 5, 7]}
    samples = interpolate_to_levels(
        read(pandas.DataFrame(rows)), np.array([10.0]), None, []
    )
    assert "1 value has no usable depth, and was left out" in samples.notes[0]
    assert "form no profiles" in samples.notes[1]


def test_argo_floats_share_errors_and_other_stations_do_not():
    table = TABLE.rename(columns={"cruise": "station"})
    assert offset_column(read(table), MapOptions()) is None
    argo = table.assign(cycle_number=1, data_mode="D")
    assert offset_column(read(argo), MapOptions()) == "station"
    floats = TABLE.assign(cruise=np.arange(len(TABLE)) // 2).rename(
        columns={"cruise": "WMO id"}
    )
    assert offset_column(read(floats), MapOptions()) == "WMO id"


def test_the_background_of_a_volume_follows_a_thermocline():
    table = TABLE.assign(depth=np.linspace(0, 100, len(TABLE)))
    parameters = {"length": 30, "vertical_length": 50, "variance": 1, "noise": 1}
    tree = mapped(
        table.assign(t=20 - table.depth / 10),
        three_d=True,
        levels=[0, 25, 50, 100],
        grid=BOTTOM[::2, ::2],
        **parameters,
        offset_variance=1,
    )
    assert_allclose(tree["background"][:, 5, 5], [20, 17.5, 15, 10], atol=0.05)
    # Samples over the shelf lie below its last level, and are no anomaly there.
    assert abs(tree["analysis"] - tree["background"]).max() < 0.05
    assert abs(tree["obs/analysis"] - tree["obs/observed"]).max() < 0.05


@pytest.mark.slow
def test_multigrid_gives_the_direct_solvers_errors_with_no_warning():
    parameters = {"length": 30, "vertical_length": 50, "variance": 1, "noise": 0.01}
    options = {
        "levels": [0, 25, 50, 100],
        "grid": BOTTOM[::2, ::2],
        "offset_variance": 0.04,
        "table": TABLE.assign(t=TABLE.t - 17),
        "background": "zero",
    }
    direct = mapped(three_d=True, **parameters, **options)
    iterated = mapped(three_d=True, solver="multigrid", **parameters, **options)
    assert direct["parameters"].attrs["solver"] == "direct"
    assert iterated["error_std"].attrs["error_method"] == "rao-blackwellised"
    assert "approximate" not in iterated.attrs["warnings"]
    assert_allclose(iterated["background_variance"], direct["background_variance"])
    ratio = (iterated["error_std"] / direct["error_std"]).values[direct["mask"] == 1]
    assert np.mean(abs(ratio - 1) < 0.15) > 0.95


def test_auto_turns_to_multigrid_only_when_the_factor_does_not_fit(monkeypatch):
    def solver_with(available):
        monkeypatch.setattr(_memory, "available_bytes", lambda *_: available)
        levels, chosen = [0, 25, 50, 100 + available / 1e12], []

        def stop(_, strategy, *__):
            chosen.append(strategy.solver)
            raise StopIteration

        monkeypatch.setattr(_pipeline, "fit_layers", stop)
        with pytest.raises(StopIteration):
            mapped(three_d=True, levels=levels)
        return chosen

    assert solver_with(1e9) + solver_with(3e6) == ["direct", "multigrid"]


def test_a_background_is_in_the_datas_units_with_a_logarithm():
    surface = TABLE[TABLE.depth == 0].drop(columns="depth").assign(t=20.0)
    parameters = {
        "levels": None,
        "length": 30,
        "variance": 1.0,
        "noise": 0.5,
        "log": True,
    }
    tree = mapped(surface, background=0 * BOTTOM + 20, **parameters)
    assert_allclose([tree["background"], tree["analysis"]], 20)
    with pytest.raises(ValueError, match="must be positive"):
        mapped(surface, background=-BOTTOM, **parameters)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": [0, -50]}, "positive downwards"),
        ({"levels": [0, 500]}, "500 m lies below the deepest sea.*400 m"),
        ({"levels": [350]}, "no profile has a value"),
        ({"table": TABLE.drop(columns="depth")}, "needs a `depth` or a `pressure`"),
        (
            {"table": TABLE.assign(pressure=-TABLE.depth).drop(columns="depth")},
            "most pressures are negative",
        ),
        ({"by": "ship"}, "cannot group by 'ship'"),
        ({"offset_by": "ship"}, "no variable 'ship'"),
        ({"three_d": True, "levels": [0, 50]}, "three `levels` or more"),
        ({"three_d": True, "solver": "multigrid", "drop_outliers": 5}, "needs scores"),
        ({"vertical_length": 50}, "need `three_d`"),
        ({"variance": (10, 20)}, "must be one number"),
        ({"pool_depths": True}, "give it or `levels`"),
        ({"at": TABLE[["x", "y"]]}, "needs a `depth`"),
        (
            {"cross_validate": "t2", "table": TABLE.assign(t2=TABLE.depth)},
            "within a profile",
        ),
        (
            {"three_d": True, "solver": "multigrid", "covariate": "cruise"},
            "only the direct",
        ),
        ({"table": TABLE.assign(t=-1), "log": True}, "needs positive values"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        mapped(**options)
