"""Maps by level and season, on simulated profiles whose truth is known."""

import json
import warnings

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose

from jaxobs import _memory, analysis, covariance, geometry, io, plot, xr
from jaxobs._cli._map_output import print_summary
from jaxobs.geometry import Status
from jaxobs.io._standard._options import ReadingOptions
from jaxobs.plot._climatology import climatology
from jaxobs.xr._common._observations import load_observations
from jaxobs.xr._mapping._climatology._map import _offset_column
from jaxobs.xr._mapping._climatology._samples import _interpolated, at_levels
from jaxobs.xr._mapping._climatology._volume import Volume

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


@pytest.fixture(scope="module")
def seasons():
    return mapped(by="season", cross_validate="cruise")


def test_the_fields_and_their_seas(seasons):
    root = seasons.dataset
    assert root.analysis.dims == ("season", "depth", "y", "x")
    assert (root.analysis.notnull() == (root.depth <= BOTTOM)).all()
    summer = 20 + np.sin(root.x / 20) * np.cos(root.y / 25) + np.sin(root.y / 30)
    assert ((root.analysis.sel(season="JJA", depth=0) - summer) ** 2).mean() < 0.2**2
    assert (seasons["obs/status"] == Status.ON_LAND).sum() > 50


def test_what_has_no_data_keeps_the_background(seasons):
    assert "No data for season SON; 300 m" in seasons.attrs["warnings"]
    for empty in (seasons.dataset.sel(season="SON"), seasons.dataset.sel(depth=300)):
        assert_allclose(empty.analysis, empty.background)
        assert_allclose(empty.error_variance, empty.background_variance)
    masked = seasons["analysis_masked"].sel(season="SON")
    assert masked[0].notnull().mean() > 0.2 > masked[3].notnull().mean()


def test_the_errors_hold_for_withheld_cruises(seasons):
    assert_allclose(seasons["parameters/noise"][:3], 0.01, rtol=0.35)
    assert_allclose(seasons["parameters/offset_variance"][:3], 0.04, rtol=0.6)
    assert 0.75 < (seasons["obs/withheld_score"] ** 2).mean() ** 0.5 < 1.2
    folds = seasons["obs"].to_dataset(inherit=False).to_pandas().groupby("cruise").fold
    assert (folds.nunique() == 1).all()


def test_the_background_is_the_cores_analysis_of_all_seasons(seasons):
    own, rows = seasons["parameters"].dataset.sel(depth=100), TABLE[TABLE.depth == 100]
    grid = geometry.Grid.cartesian(AXIS, AXIS, mask=BOTTOM >= 100)
    H = grid.interpolation(rows.x, rows.y)
    length, variance, noise, offset = (
        own[f"background_{name}"].item()
        for name in ("length", "variance", "noise", "offset_variance")
    )
    B = covariance.Diva(grid, length=length, variance=variance, edge="closed")
    R = covariance.SharedOffset(rows.cruise, variance=noise, offset_variance=offset)
    mean = rows.t[np.asarray(H.status) == 0].mean()
    expected = mean + analysis.analyse(B, H, rows.t.to_numpy() - mean, R).increment
    assert_allclose(seasons["background"].sel(depth=100)[0], expected)


def test_the_file_the_summary_and_the_figure(seasons, tmp_path, capsys):
    io.write(seasons, tmp_path / "map.nc")
    assert io.read_departures(tmp_path / "map.nc").depth.max() == 300
    print_summary(seasons, as_json=True)
    groups = json.loads(capsys.readouterr().out)["groups"]
    assert (groups[1]["key"], groups[1]["count"]) == (
        {"season": "DJF", "depth": 50},
        140,
    )
    print_summary(seasons, as_json=False)
    assert "With each cruise withheld" in capsys.readouterr().out
    titles = {axes.get_title("left") for axes in plot.analysis_map(seasons).axes}
    assert "season JJA, 50 m" in titles


def test_the_section_of_a_coarse_grid_goes_through_the_data(seasons):
    fields = seasons.to_dataset().isel(season=0, depth=[0, 1], y=slice(None, None, 5))
    obs = xarray.Dataset({"y_position": ("obs", [65.0])})
    figure = climatology(fields, obs, "t")
    assert "y 75" in {axes.get_title("left") for axes in figure.axes}


def test_profiles_are_not_bridged_across_long_gaps():
    profile, depth = np.array([0, 0, 0, 0, 1]), np.array([0.0, 20, 20, 200, 30])
    values = np.array([[0.0, 1, 3, 9, 7]])
    found = _interpolated(
        profile, depth, values, np.array([10.0, 26, 100]), np.full(3, 50)
    )
    assert_allclose(found[0], [[1, np.nan], [2, 7], [np.nan, np.nan]])


@pytest.mark.slow
def test_three_dimensions_with_fitted_lengths():
    found = mapped(
        three_d=True, levels=[0, 25, 50, 100], grid=BOTTOM[::2, ::2], length=30
    )
    root = found.dataset
    assert found["parameters"].attrs["solver"] == "direct"
    assert (found["parameters/vertical_length_low"] > 50).all()  # The truth has no end.
    truth = 20 + np.sin(root.x / 20) * np.cos(root.y / 25) + np.sin(root.y / 30) / 3
    unsampled = root.sel(depth=25)  # Informed by the levels beside it.
    assert ((unsampled.analysis - (truth - 1.25)) ** 2).mean() < 0.2**2
    assert unsampled.relative_error_variance.mean() < 0.3


def test_a_logarithm_and_outliers():
    surface = TABLE[TABLE.depth == 0].drop(columns="depth")
    given = {"levels": None, "length": 30, "variance": 1.0, "noise": 0.5}
    plain = mapped(surface.assign(t=surface.t.where(surface.index != 30)), **given)
    surface.loc[30, "t"] = 0
    found = mapped(
        surface.assign(t=np.exp(surface.t)), log=True, drop_outliers=5, **given
    )
    assert np.flatnonzero(found["obs/status"]).tolist() == [10]
    assert found["obs/status"][10] == Status.OUTLIER
    assert_allclose(np.log(found["analysis"]), plain["analysis"])
    high = plain["analysis"] + 1.959964 * plain["error_std"]
    assert_allclose(np.log(found["analysis_high"]), high)
    dots = [x.get_array() for x in plot.analysis_map(found).axes[0].collections]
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
    found = at_levels(read(pandas.DataFrame(rows | visits)), np.array([10.0]), None, [])
    assert found.data.values.tolist() == [2, 12]
    assert not found.notes


def test_samples_that_reach_no_level_are_not_lost_in_silence():
    rows = {"x": range(4), "y": 2, "depth": [0, 9, 30, np.nan], "t": [1.0, 3, 5, 7]}
    found = at_levels(read(pandas.DataFrame(rows)), np.array([10.0]), None, [])
    assert "1 values have no usable depth" in found.notes[0]
    assert "form no profiles" in found.notes[1]


def test_argo_floats_share_errors_and_other_stations_do_not():
    table = TABLE.rename(columns={"cruise": "station"})
    assert _offset_column(read(table), None)[0] is None
    argo = table.assign(cycle_number=1, data_mode="D")
    assert _offset_column(read(argo), None)[0] == "station"


def test_the_background_of_a_volume_follows_a_thermocline():
    table = TABLE.assign(depth=np.linspace(0, 100, len(TABLE)))
    given = {"length": 30, "vertical_length": 50, "variance": 1, "noise": 1}
    found = mapped(
        table.assign(t=20 - table.depth / 10),
        three_d=True,
        levels=[0, 25, 50, 100],
        grid=BOTTOM[::2, ::2],
        **given,
        offset_variance=1,
    )
    assert_allclose(found["background"][:, 5, 5], [20, 17.5, 15, 10], atol=0.05)
    # Samples over the shelf lie below its last level, and are no anomaly there.
    assert abs(found["analysis"] - found["background"]).max() < 0.05
    assert abs(found["obs/analysis"] - found["obs/observed"]).max() < 0.05


@pytest.mark.slow
def test_multigrid_gives_the_direct_solvers_errors_with_no_warning():
    given = {"length": 30, "vertical_length": 50, "variance": 1, "noise": 0.01}
    options = {
        "levels": [0, 25, 50, 100],
        "grid": BOTTOM[::2, ::2],
        "offset_variance": 0.04,
    }
    direct = mapped(three_d=True, **given, **options)
    iterated = mapped(three_d=True, solver="multigrid", **given, **options)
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

        def stop(self, *_):
            chosen.append(self.solver)
            raise StopIteration

        monkeypatch.setattr(Volume, "fit", stop)
        with pytest.raises(StopIteration):
            mapped(three_d=True, levels=levels)
        return chosen

    assert solver_with(1e9) + solver_with(3e6) == ["direct", "multigrid"]


def test_a_background_is_in_the_datas_units_with_a_logarithm():
    surface = TABLE[TABLE.depth == 0].drop(columns="depth").assign(t=20.0)
    given = {"levels": None, "length": 30, "variance": 1.0, "noise": 0.5, "log": True}
    found = mapped(surface, background=0 * BOTTOM + 20, **given)
    assert_allclose([found["background"], found["analysis"]], 20)
    with pytest.raises(ValueError, match="must be positive"):
        mapped(surface, background=-BOTTOM, **given)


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
        ({"length": (10, 20)}, "must be one number"),
        ({"table": TABLE.assign(t=-1), "log": True}, "needs positive values"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        mapped(**options)
