import jax
import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import analysis, covariance, geometry, io, plot
from jaxobs.xr import map_observations
from tests.bay import LAT, LON, PARAMETERS, SEA, stations, truth

# These options give poor fits on purpose.
misfit = pytest.mark.filterwarnings("ignore:Leave-one-out residuals")


def mapped(table=None, **options):
    table = stations() if table is None else table
    return map_observations(table, **{"grid": SEA} | PARAMETERS | options)


@pytest.fixture(scope="module")
def result():
    return mapped()


def test_result_is_the_cores_with_the_mean_put_back(result):
    table = stations()
    grid = geometry.Grid.spherical(LON, LAT, mask=SEA)
    mean = table.salinity[3:].mean()
    H = grid.interpolation(table.lon, table.lat)
    core = analysis.analyse(
        covariance.Diva(grid, length=250.0), H, table.salinity - mean, 0.01
    )
    assert_allclose(result["analysis"], mean + core.increment)
    assert_allclose(result["error_std"] ** 2, core.error_variance())
    assert_allclose(result["relative_error_variance"], core.relative_error_variance())

    obs = result["obs"]
    assert_array_equal(obs["status"][:4], [1, 3, 2, 0])
    assert_array_equal(obs["observed"], table.salinity)
    assert_array_equal(obs["longitude"], table.lon)
    assert_allclose(obs["loo_residual"], core.cross_validation().residual)
    assert obs["time"][5] == np.datetime64("2020-03-01")


@pytest.mark.filterwarnings("ignore:The almost-exact error variance is negative")
@pytest.mark.parametrize(
    ("method", "miss"), [("almost-exact", 0.1), ("lanczos", 0.05), ("randomised", 0.1)]
)
def test_approximate_errors_are_close_and_labelled(result, method, miss):
    approximate = mapped(error_method=method)
    assert abs(approximate["error_std"] / result["error_std"] - 1).median() < miss
    assert_allclose(approximate["analysis"], result["analysis"], rtol=1e-13)
    assert (
        approximate["error_std"].error_method
        == approximate["parameters"].error_method
        == method
    )


@pytest.mark.parametrize("method", ["hybrid", "clever", "poor"])
def test_crude_errors_are_clipped_and_warned_of(method):
    with pytest.warns(UserWarning, match=f"{method} error") as caught:
        approximate = mapped(error_method=method)
    assert any("negative at" in str(warning.message) for warning in caught)
    assert approximate["relative_error_variance"].min() == 0
    assert approximate["error_std"].count() == SEA.sum()


def test_fit_recovers_the_noise_and_the_errors_cover_the_truth():
    fitted = map_observations(stations(), grid=SEA)
    assert fitted["parameters/noise_low"] < 0.01 < fitted["parameters/noise_high"]
    score = (fitted["analysis"] - truth(LON[None], LAT[:, None])) / fitted["error_std"]
    assert 0.4 < np.sqrt((score**2).mean()) < 1.2


def test_file_reopens_whole_and_draws(result, tmp_path):
    io.write(result, tmp_path / "map.nc")
    with xarray.open_datatree(tmp_path / "map.nc") as reopened:
        xarray.testing.assert_identical(reopened, result)
        figure = plot.analysis_map(reopened)
    assert figure.axes[0].collections[0].get_offsets().shape == (147, 2)
    assert "length 250 km" in figure.get_suptitle()


def test_x64_is_left_as_it_was(result):
    with jax.enable_x64(False):
        again = mapped()
        assert not jax.config.jax_enable_x64
    assert_allclose(again["analysis"], result["analysis"], rtol=1e-13)


def test_descending_transposed_grid_in_the_other_longitude_convention(result):
    turned = SEA[::-1].assign_coords(lon=LON % 360).T.rename(lon="Longitude")
    table = stations().rename(columns={"lat": "LATITUDE"})
    reordered = mapped(table.assign(lon=table.lon + 360), grid=turned)
    for name in ("analysis", "error_variance"):
        assert_allclose(reordered[name][::-1], result[name], rtol=1e-7)


@pytest.mark.parametrize(
    "grid",
    [
        xarray.where(SEA, -500, 20).rename("elevation"),
        xarray.where(SEA, 500, -20).rename("depth"),
        xarray.where(SEA, 500, np.nan).rename("h"),
        xarray.where(SEA, 500, -20).assign_attrs(positive="down"),
        (~SEA).assign_attrs(standard_name="land_binary_mask"),
        xarray.Dataset({"elevation": SEA * 0 - 5, "mask": SEA}),
    ],
)
def test_masks_and_bathymetries(grid):
    assert_array_equal(mapped(grid=grid)["mask"], SEA)


def test_netcdf_observations_of_any_shape(result, tmp_path):
    columns = {
        k: (("a", "b"), v.to_numpy().reshape(10, 15)) for k, v in stations().items()
    }
    dataset = xarray.Dataset(columns).rename(lon="xx", lat="yy")
    dataset.xx.attrs["units"], dataset.yy.attrs["standard_name"] = (
        "degrees_east",
        "latitude",
    )
    dataset.salinity.attrs["units"] = "PSU"
    dataset.to_netcdf(tmp_path / "obs.nc")
    from_file = mapped(tmp_path / "obs.nc")
    assert_allclose(from_file["analysis"], result["analysis"])
    assert from_file["error_variance"].units == "(PSU)^2"


@misfit
def test_backgrounds():
    def tilted(lon, lat):
        return 3 + 2 * lon - lat

    table = stations()
    table = table[np.hypot(table.lon - 1, table.lat - 42.5) > 1.4]  # Whole cells only.
    table["salinity"] = tilted(table.lon, table.lat)
    expected = tilted(SEA.lon, SEA.lat).where(SEA).T
    assert_allclose(mapped(table, background="plane")["background"], expected)
    coarse = xarray.Dataset(coords={"lon": [-10.0, 10], "lat": [30.0, 50]})
    gridded = mapped(table, background=tilted(coarse.lon, coarse.lat))
    assert_allclose(gridded["analysis"], expected)
    assert np.nanmax(abs(mapped(table, background="zero")["background"])) == 0


@misfit
def test_fields_as_parameters_and_a_noise_column():
    table = stations().assign(error=np.linspace(0.01, 0.02, 150))
    length = 200 + 10 * SEA.lon + 0 * SEA.lat
    options = {"length": (length, 150.0), "velocity": (100.0, 0.0), "uniform": True}
    tree = mapped(table, noise="error", variance=length / 100, **options)
    assert_array_equal(tree["obs/assigned_variance"], table.error)
    assert_allclose(tree["background_variance"], (length / 100).where(SEA).T)
    assert tree["parameters/length"].dims == ("axis", "lat", "lon")


def test_automatic_grid_crosses_the_date_line_and_knows_the_coast():
    table = stations()[3:]
    table = table.assign(lon=(table.lon + 358) % 360 - 180, lat=table.lat - 82)
    tree = mapped(table, grid=None, resolution=0.25, error_method="none")
    assert 172 < tree["lon"][0] < 180 < tree["lon"][-1] < 184
    assert tree["mask"].sel(lon=176, lat=-39, method="nearest") == 0  # New Zealand.
    assert tree["mask"].sel(lon=181, lat=-39, method="nearest") == 1
    assert "error_std" not in tree
    assert len(plot.analysis_map(tree).axes) == 2


def test_a_line():
    x = np.linspace(0, 10, 60)
    noisy = np.sin(x) + np.random.default_rng(0).normal(0, 0.1, 60)
    table = pandas.DataFrame({"x": x, "v": noisy})
    tree = mapped(table, grid=None, length=2.0, resolution=0.1)
    assert_allclose(tree["analysis"].interp(x=x), np.sin(x), atol=0.25)
    assert_array_equal(
        plot.analysis_map(tree).axes[0].lines[0].get_ydata(), tree["analysis"]
    )


@misfit
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": stations().iloc[np.arange(150) % 120]}, "repeat another's"),
        ({"length": 2.5}, "below the grid's resolution.*km"),
        ({"noise": 1e-4, "variance": 1e-2}, "errors are too small"),
    ],
)
def test_doubts_are_warned_of_and_stored(options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        tree = mapped(**options)
    assert str(caught[0].message) in tree.attrs["warnings"]


def with_value(value):
    table = stations().astype({"salinity": type(value) if value != "?" else object})
    table.loc[7, "salinity"] = value
    return table


def test_declared_fill_value_is_missing():
    assert mapped(with_value(-999.0), missing=[-999])["obs/status"][7] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var": "oxygen"}, "no variable 'oxygen'. It has 'lon'"),
        ({"table": stations().assign(t=1.0)}, "say which variable"),
        ({"table": stations().drop(columns="lat")}, "no positions"),
        ({"table": with_value(-999.0)}, "index 7: -999 looks like a fill value"),
        ({"table": with_value("?")}, r"index 7: '\?' is not a number"),
        ({"table": stations()[:3]}, "1 missing, 1 on land, 1 outside"),
        ({"table": stations().rename(columns={"lon": "lat", "lat": "lon"})}, "swapped"),
        (
            {"table": stations().rename(columns={"lon": "x", "lat": "y"})},
            "has axes 'lon'",
        ),
        ({"table": stations().assign(e=-1.0), "noise": "e"}, "must be positive"),
        ({"table": stations().assign(salinity=37.1), "noise": None}, "nothing to fit"),
        ({"length": 250_000}, "Give it in km"),
        ({"variance": np.nan}, "`variance` must be positive"),
        ({"background": "median"}, "zero, mean, plane or a file"),
        ({"background": SEA[:10] + 38.0}, r"no value at \d+ sea nodes"),
        ({"grid": SEA.expand_dims(depth=2)}, "dimensions"),
        ({"background": SEA}, "is a mask"),
        ({"anisotropic": True}, "give it or `length`"),
        ({"resolution": 0.1}, "give it or `grid`"),
        ({"error_method": "guess"}, "'auto', 'exact', 'almost-exact'"),
        (
            {"table": stations().assign(depth=np.arange(150)), "var": "salinity"},
            "149 m, which is not one level.*--levels.*--pool-depths",
        ),
        ({"box": (100, 101, 40, 41)}, "holds none of the grid"),
        ({"grid": None, "box": (0, 4, 44, 41)}, "west, east, south and north"),
        ({"years": (1990, 2000)}, "no value is of the years.*from 2020 to 2020"),
        ({"without": "noise"}, "'variation', 'tails'"),
        ({"covariate": "ice"}, "neither a file nor a column"),
        ({"covariate": "cruise"}, "must hold numbers"),
        ({"covariate": 0 * SEA + 1.0}, "does not vary"),
        ({"length": {10: 100}}, "needs `levels`"),
        ({"seasons": "J"}, "cannot tell which months 'J'"),
        ({"seasons": "DJF,2-4"}, "a month or a name twice"),
        ({"attributes": {"jaxobs_format": 9}}, "cannot be one of your"),
        ({"attributes": {"oxygen:units": "1"}}, "has no 'oxygen'"),
        ({"at": pandas.DataFrame({"x": [1.0], "y": [2.0]})}, "needs the positions"),
        ({"alpha": 0}, "`alpha` must be positive"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        mapped(**options)


def test_grid_beyond_any_memory_is_refused_before_it_is_built():
    with pytest.raises(MemoryError, match="coarser grid"):
        mapped(grid=None, resolution=1e-5)


def test_a_declared_value_spares_real_positions_and_other_fills_are_still_caught():
    table = with_value(0.0)
    table.loc[8, ["lon", "lat"]] = 0.0, 44.0
    assert_array_equal(mapped(table, missing=[0])["obs/status"][7:9], [1, 0])
    with pytest.raises(ValueError, match=r"-1e.10 looks like a fill value"):
        mapped(with_value(-1e10), missing=[-999])


@misfit
def test_plane_is_level_across_a_section():
    along = np.linspace(0, 1, 150)
    table = pandas.DataFrame(
        {"lon": -3.9 + 3.3 * along, "lat": 40.2 + 4.1 * along}
    ).round(2)
    table["salinity"] = 38 + along + np.random.default_rng(0).normal(0, 0.1, 150)
    with pytest.warns(UserWarning, match="too narrow"):
        background = mapped(table, background="plane")["background"]
    assert 37.7 < background.min() < background.max() < 39.6


@misfit
def test_grid_cut_at_greenwich_and_a_result_as_the_next_input(result):
    cut = SEA.assign_coords(lon=LON % 360).sortby("lon")
    assert_allclose(mapped(grid=cut)["analysis"], result["analysis"], rtol=1e-7)
    assert_allclose(
        mapped(grid=result, background=result)["background"], result["analysis"]
    )


def test_places_come_back_in_their_order_with_gaussian_quantiles(result):
    table = stations()
    at = mapped(at=table.drop(columns="salinity"))["at"]
    assert_array_equal(at["status"][:4], [0, 3, 2, 0])
    assert at["predictive_quantile"].dims == ("point", "quantile")
    assert np.isnan(at["predictive_quantile"][1:3]).all()
    for name in ("analysis", "error_variance"):
        assert_allclose(at[name][3:], result["obs"][name][3:])
    half_width = 1.959964 * np.sqrt(at["error_variance"] + PARAMETERS["noise"])
    top = at["predictive_quantile"].sel(quantile=0.975)
    assert_allclose(top, at["analysis"] + half_width, rtol=1e-7)


def test_depths_are_pooled_on_request_and_close_ones_are_one_level(result):
    for depth, options in (
        (np.arange(150), {"pool_depths": True}),
        (np.arange(150) % 8, {}),
    ):
        pooled = mapped(stations().assign(depth=depth), var="salinity", **options)
        assert_allclose(pooled["analysis"], result["analysis"])


def test_a_range_of_years_keeps_the_other_rows_as_outside():
    table = stations().assign(
        date=np.where(np.arange(150) < 50, "1989-12-31", "1990-01-01")
    )
    chosen = mapped(table, years=(1990, 1999))
    assert_allclose(chosen["analysis"], mapped(table[50:])["analysis"])
    assert_array_equal(chosen["obs/status"][3:50], geometry.Status.OUTSIDE)
    assert_array_equal(chosen["obs/observed"], table.salinity)


@misfit
def test_a_box_across_the_date_line():
    table = stations()[3:]
    table = table.assign(lon=(table.lon + 360) % 360 - 180, lat=table.lat - 60)
    boxed = mapped(table, grid=None, box=(178, -177, -19, -16), resolution=0.5)
    ends = [boxed[name].values[[0, -1]] for name in ("lon", "lat")]
    assert_allclose(ends, [[178, 183], [-19, -16]])


def test_a_logarithm_has_the_moments_of_its_draws(result):
    table = stations().assign(salinity=lambda x: np.exp(x.salinity - 38))
    exponential = mapped(table, log=True, at=table[3:5])
    node = {"lon": 0, "lat": 0}
    mean, std = (result[name][node].item() for name in ("analysis", "error_std"))
    draws = np.exp(np.random.default_rng(0).normal(mean - 38, std, 400_000))
    names = "analysis", "analysis_mean", "error_variance", "analysis_high"
    wanted = np.median(draws), draws.mean(), draws.var(), np.quantile(draws, 0.975)
    assert_allclose([exponential[name][node] for name in names], wanted, rtol=0.01)
    assert "median" in exponential["analysis"].long_name
    assert "logarithm" in exponential["obs/observed"].long_name
    at = exponential["at"]
    assert_allclose(
        at["predictive_quantile"].sel(quantile=0.5), at["analysis"], rtol=1e-6
    )
    scale = plot.analysis_map(exponential).axes[1].collections[0].norm
    assert type(scale).__name__ == "LogNorm"


def test_the_file_is_described_for_others(tmp_path):
    stations().to_csv(tmp_path / "obs.csv", index=False)
    attributes_given = {
        "license": "CC-BY-4.0",
        "analysis:long_name": "Salinity in a bay",
    }
    described = mapped(tmp_path / "obs.csv", attributes=attributes_given)
    assert (described.observations, described.license) == ("obs.csv", "CC-BY-4.0")
    assert described["analysis"].attrs == {
        "long_name": "Salinity in a bay",
        "standard_name": "sea_water_practical_salinity",
        "units": "1",
        "ancillary_variables": "error_std relative_error_variance",
    }


def test_the_figures_colours_and_limits(result):
    mesh = (
        plot.analysis_map(result, colours="RdBu_r", limits=(36, 40))
        .axes[1]
        .collections[0]
    )
    assert (mesh.cmap.name, mesh.norm.vmin, mesh.norm.vmax) == ("RdBu_r", 36, 40)
    with pytest.raises(ValueError, match="must name a colour map"):
        plot.analysis_map(result, colours="sea")
    with pytest.raises(ValueError, match="not fields to draw"):
        plot.map_parameters(result)
