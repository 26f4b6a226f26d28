"""One analysis of a labelled ensemble."""

import jax
import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import io, xr
from jaxobs.geometry import Status

_RNG = np.random.default_rng(0)
ENSEMBLE = xarray.Dataset(
    {
        "temp": (
            ("lon", "depth", "member", "lat"),
            _RNG.normal(size=(5, 3, 8, 4)),
            {"units": "K"},
        ),
        "ssh": (
            ("member", "lat", "lon"),
            _RNG.normal(size=(8, 4, 5)).astype("float32"),
        ),
        "area": ("lat", np.ones(4)),
    },
    {"lon": np.arange(170, 195, 5), "lat": [6, 2, -2, -6], "depth": [5, 50, 200]},
)
ENSEMBLE["temp"][0, 2, :, 0] = np.nan
TABLE = pandas.DataFrame(
    [
        ("temp", -177.0, 1.0, 20.0, False),
        ("ssh", 172.0, -3.0, np.nan, False),
        ("temp", 175.0, 2.0, 0.0, False),
        ("temp", 180.0, 2.0, 50.0, False),
        ("ssh", 185.0, 2.0, 0.0, True),
        ("temp", 170.0, 6.0, 150.0, False),
        ("temp", 175.0, 2.0, 900.0, False),
    ],
    columns=["type", "lon", "lat", "depth", "withheld"],
).assign(observed=1.0, assigned_variance=0.5)


def analysed(ensemble=ENSEMBLE, table=TABLE, **options):
    return xr.assimilate(
        ensemble, table, deterministic=True, **{"half_width": np.inf} | options
    )


def test_the_kalman_update_of_every_variable(tmp_path):
    table = TABLE.assign(withheld=TABLE["type"] == "ssh")
    result = analysed(table=table)
    obs, temp = result["obs"], ENSEMBLE["temp"]
    assert_array_equal(obs["status"], [0, 4, 0, 0, 4, Status.ON_LAND, Status.OUTSIDE])
    places = (183, 1, 20), (175, 2, 5), (180, 2, 50)
    seen = np.stack(
        [temp.fillna(0).interp(lon=x, lat=y, depth=z) for x, y, z in places]
    )
    assert_allclose(obs["members"][:, [0, 2, 3]], seen.T)
    weights = np.linalg.solve(np.cov(seen) + 0.5 * np.eye(3), 1 - seen.mean(axis=1))
    mix = xarray.DataArray(
        weights @ (seen - seen.mean(1, keepdims=True)) / 7, dims="member"
    )
    for name in ("temp", "ssh"):
        updated, before = result["ensemble"][name], ENSEMBLE[name]
        expected = before.mean("member") + (before * mix).sum("member", skipna=False)
        assert_allclose(updated.mean("member"), expected, atol=1e-6)
        assert (updated.dims, updated.dtype, updated.attrs) == (
            before.dims,
            before.dtype,
            before.attrs,
        )
    after = result["ensemble"]["temp"].sel(lon=180, lat=2, depth=50).mean()
    assert_allclose(obs["analysis"][3], after)
    io.write(result, tmp_path / "analysis.nc")
    assert io.read_departures(tmp_path / "analysis.nc").sizes["obs"] == 7


def test_reach_and_given_predictions():
    table = TABLE.assign(withheld=TABLE.index != 2)
    table.loc[5:, "depth"] = 5
    options = {"half_width": (400, 200), "vertical_half_width": 30}
    result = analysed(table=table, **options)
    moved = (abs(result["ensemble"]["temp"] - ENSEMBLE["temp"]) > 0).any("member")
    assert moved.sum() == 6
    assert moved.sel(lon=[170, 175, 180], lat=2, depth=[5, 50]).all()
    lon, lat = xarray.broadcast(ENSEMBLE["lon"], ENSEMBLE["lat"])
    curved = ENSEMBLE.drop_vars(["lon", "lat"]).rename(lon="i", lat="j")
    curved = curved.assign_coords(
        lon=(("j", "i"), lon.values.T), lat=(("j", "i"), lat.values.T)
    )
    again = analysed(curved, result["obs"].to_dataset(), **options)
    assert_allclose(again["ensemble"]["temp"], result["ensemble"]["temp"])
    with pytest.raises(ValueError, match="rectilinear"):
        analysed(curved)


def test_data_that_came_rejected_are_not_used():
    table = TABLE.assign(status=[Status.REJECTED, 0, 0, 0, 0, 0, 0])
    result, without = (
        analysed(table=table),
        analysed(table=table.assign(observed=[9, *[1] * 6])),
    )
    assert result["obs"]["status"][0] == Status.REJECTED
    assert result["ensemble"].identical(without["ensemble"])


def test_doubts_are_warnings():
    for table in (TABLE.assign(observed=np.nan), TABLE[:0]):
        with pytest.warns(UserWarning, match="the ensemble is unchanged"):
            result = analysed(table=table, inflation=1.2)
        assert result["ensemble"].to_dataset().identical(ENSEMBLE)
    with pytest.warns(UserWarning, match="Check their units"):
        analysed(table=TABLE.assign(observed=290.0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ensemble": ENSEMBLE.isel(member=[0])}, "2 or more members"),
        ({"ensemble": ENSEMBLE.isel(member=[0] * 8)}, "collapsed"),
        ({"ensemble": ENSEMBLE.expand_dims(time=2)}, "Select one time"),
        ({"table": TABLE.assign(assigned_variance=0)}, "must be positive"),
        ({"table": TABLE.assign(type="salt")}, "names no variable"),
        ({"table": TABLE.drop(columns="depth")}, "need a `depth`"),
        ({"table": TABLE.assign(depth=5e4)}, "cannot be a depth"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        analysed(**arguments)


def test_a_real_ensemble_moves_towards_real_data(shared):
    folder = shared / "data" / "gridded"
    forecast = xarray.load_dataset(folder / "glosea4_pacific.nc")["surface_temperature"]
    data = xarray.load_dataset(folder / "glosea4_hadisst.nc").isel(time=5)
    table = (
        data[["observed"]]
        .where(data["open_ocean"] == 1)
        .to_dataframe()
        .dropna()
        .reset_index()
    )
    table = table.assign(assigned_variance=0.1, withheld=table.index % 3 == 0)
    inside = table["lon"].between(*forecast["lon"].values[[0, -1]])
    result = xr.assimilate(
        forecast.isel(time=5) - 273.15,
        table[inside],
        jax.random.key(0),
        half_width=(2000, 800),
    )
    rms = xr.verify([result["obs"]])["rms"].sel(use="withheld").squeeze()
    assert rms.sel(source="analysis") < 0.7 * rms.sel(source="background")


def test_depths_in_centimetres_and_a_grid_cut_by_the_date_line():
    expected = analysed(vertical_half_width=50)
    other = ENSEMBLE.assign_coords(
        depth=("depth", [500, 5000, 20000], {"units": "centimeters"}),
        lon=(ENSEMBLE["lon"] + 180) % 360 - 180,
    ).sortby("lon")
    result = analysed(other, vertical_half_width=50)
    assert_allclose(result["obs"]["analysis"], expected["obs"]["analysis"])
    table = TABLE.to_xarray()
    table["depth"] = (table["depth"] / 1000).assign_attrs(units="km")
    result = analysed(table=table, vertical_half_width=50)
    assert_allclose(result["obs"]["analysis"], expected["obs"]["analysis"])


def test_half_widths_in_degrees_get_a_warning():
    with pytest.warns(UserWarning, match="3 of 4 observations reach no grid point"):
        analysed(
            table=TABLE.assign(lon=[183, 172, 177, 180, 185, 170, 175]), half_width=15
        )


def test_verify_takes_the_result_or_its_group():
    result = analysed()
    expected = xr.verify(result["obs"].to_dataset())["rms"]
    for given in result, result["obs"], [result, result]:
        assert_allclose(xr.verify(given)["rms"], expected)


@pytest.mark.parametrize("lon", [[-180, -170, 160, 170], [170, 160, -170, -180]])
def test_four_longitudes_that_the_date_line_cuts(lon):
    ensemble = ENSEMBLE.isel(lon=slice(1, None)).assign_coords(lon=lon)
    departures = analysed(ensemble, TABLE.iloc[[2]])["obs"]
    expected = ensemble["temp"].sel(lon=[170, -180], lat=2, depth=5).mean()
    assert_allclose(departures["background"], expected)
