"""`prepare` on small constructed sets of departures."""

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

from jaxobs import xr
from jaxobs.geometry import Status

START = np.datetime64("2005-01-01", "s")
KM = 1 / 111.195  # In degrees.


def departures(size, seconds=0, **columns):
    usual = {"longitude": 0.0, "latitude": 0.0, "observed": np.arange(size) * 1.0}
    columns = (
        usual | {"status": 0, "time": START + np.asarray(seconds, "m8[s]")} | columns
    )
    rows = xarray.Dataset({k: ("obs", np.full(size, x)) for k, x in columns.items()})
    members = np.outer([1, 3], rows.observed)
    return rows.assign(
        members=(("member", "obs"), members), background=2 * rows.observed
    )


def kept(rows, **options):
    return np.flatnonzero(xr.prepare(rows, **options).status == Status.USED).tolist()


def test_limits_on_depth():
    rows = departures(3, depth=[10, 900, 10], bottom_depth=[400, 4000, 4000])
    assert kept(rows, max_depth=800, min_bottom_depth=500) == [2]
    assert not rows.status.any()
    north_sea_and_atlantic = departures(2, longitude=[3.0, -30], latitude=55.0)
    assert kept(north_sea_and_atlantic, min_bottom_depth=500) == [1]


def test_duplicates():
    rows = departures(
        6,
        seconds=[0, 60, 0, 0, 7200, 0],
        longitude=[180, -179.995, 180, 180, 180, 180],
        depth=[5, 5, 10, 5, 5, 5],
        observed=[1, 1, 1, 2, 1, 1.0],
        type=[*"aaaaab"],
    )
    assert kept(rows, drop_duplicates=True) == [0, 2, 3, 4, 5]


def test_superobservations_average_the_members_too():
    rows = departures(
        5,
        seconds=[0, 3600, 7200, 90_000, 0],
        longitude=[179.9, -179.9, -179.7, 0, 0],
        status=[0, 0, 0, 0, 5],
    )
    prepared = xr.prepare(rows, superobs="time:1D")
    assert prepared.status.values.tolist() == [Status.MERGED] * 3 + [0, 5, 0]
    mean = prepared.isel(obs=5)
    assert_allclose([mean.observed, mean.longitude, mean.merged], [1, 180.1, 3])
    assert_allclose(mean.members, [1, 3])
    assert mean.time == START + np.timedelta64(1, "h")
    assert_allclose(xr.prepare(prepared, superobs="year").observed[-1], 1.5)


def test_thinning_by_layer_and_by_box():
    depth = np.r_[np.arange(0, 80, 10), 5, 15]
    rows = departures(10, depth=depth, longitude=np.r_[[0.2] * 8, 0.1, 0.1])
    assert kept(rows, thin="profile,depth:40", keep=2) == [1, 3, 5, 7, 8, 9]
    for mixing in ({"superobs": "box"}, {"smooth": 100}):
        with pytest.raises(ValueError, match="depth"):
            xr.prepare(rows, **mixing)
    assert kept(rows, thin_profiles="box:1") == list(range(8))
    backwards = rows.isel(obs=slice(None, None, -1))
    assert [9 - k for k in kept(backwards, thin="box:1")] == kept(rows, thin="box:1")


def test_along_track():
    km = np.tile(np.arange(0, 1000, 5), 2)
    waves = np.r_[np.sin(2 * np.pi * km[:200] / 100), np.full(200, 7)]
    seconds = np.r_[np.arange(200), 6000 + np.arange(200)]
    rows = departures(400, seconds, longitude=179 + km * KM, observed=waves)
    shuffled = np.random.default_rng(0).permutation(400)
    prepared = xr.prepare(rows.isel(obs=shuffled), smooth=100, spacing=50).sortby(
        "time"
    )
    assert_allclose(prepared.observed[20:180], waves[20:180] / 2, atol=1e-3)
    assert_allclose(prepared.observed[200:], 7)
    assert_allclose(prepared.members[1], 3 * prepared.observed, atol=1e-12)
    assert np.flatnonzero(prepared.status == 0).tolist() == list(range(0, 400, 10))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_depth": 10}, "needs the observations' `depth`"),
        ({"smooth": -1}, "must be positive"),
        ({"smooth": 10}, "do not lie along tracks"),
        ({"thin": "cruise"}, "cannot group by 'cruise'"),
        ({"keep": 2}, "needs `thin`"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        xr.prepare(departures(4, longitude=[0.0, 10, 20, 30]), **options)
