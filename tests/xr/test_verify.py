"""Verification and its figures."""

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import io, plot, xr

COUNT = 40_000


def ranked(members, observed, variance):
    columns = {
        "observed": observed,
        "background": members.mean(axis=0),
        "assigned_variance": np.full(len(observed), variance),
        "status": np.zeros(len(observed), int),
    }
    dataset = xarray.Dataset({name: ("obs", x) for name, x in columns.items()})
    return xr.verify(dataset.assign(members=(("member", "obs"), members)))["ranks"]


@pytest.mark.parametrize(
    ("variance", "shift", "expected"),
    [
        (1, 0, [1 / 65] * 3),
        (0, 0, [0.056670177, 0.010944448, 0.056670177]),
        (4, 0, [0.000809300, 0.023898747, 0.000809300]),
        (1, 0.5, [0.006375354, 0.014474209, 0.033605125]),
    ],
)
def test_ranks_follow_their_exact_law(variance, shift, expected):
    rng = np.random.default_rng(0)
    members, observed = rng.normal(size=(64, COUNT)), rng.normal(shift, 2**0.5, COUNT)
    frequency = ranked(members, observed, variance)["frequency"].values[
        0, 0, [0, 32, 64]
    ]
    assert (abs(frequency - expected) < 4 * np.sqrt(np.array(expected) / COUNT)).all()


def test_ties_are_broken_at_random():
    histogram = ranked(np.zeros((64, COUNT)), np.zeros(COUNT), 0)
    assert_allclose(
        histogram["unevenness"], histogram["unevenness_by_chance"], rtol=0.3
    )


def test_ranks_of_a_real_forecast(shared):
    data = xarray.load_dataset(shared / "data/gridded/glosea4_hadisst.nc")
    observed = data["observed"].where(data["open_ocean"] == 1).values.ravel()
    known = np.isfinite(observed)
    histogram = ranked(
        data["forecast"].values.reshape(13, -1)[:, known], observed[known], 0
    )
    expected = [292, 90, 83, 107, 81, 94, 98, 87, 102, 123, 131, 142, 226, 630]
    assert_array_equal(histogram["count"].squeeze(), expected)


T = np.arange(1, 25)
Y, MODEL = 2 * np.sin(T) + np.cos(3 * T) + 0.5, 2 * np.sin(T) + 0.7 * np.sin(5 * T)


def cycles():
    """A station that is used, one that is withheld, and one that is missing."""
    for t, y, m in zip(T, Y, MODEL, strict=True):
        columns = {
            "observed": [y, 2 * y, np.nan],
            "control": [m] * 3,
            "background": [y - 1] * 3,
            "analysis": [y] * 3,
            "spread": [3.0, 4.0, 9.0],
            "assigned_variance": [1.0] * 3,
            "status": [0, 4, 1],
            "longitude": [178.0, -172.0, 178.0],
            "latitude": [1.0] * 3,
            "depth": [10.0, 80.0, 10.0],
            "time": np.full(
                3, np.datetime64("2000-01-01", "s") + np.timedelta64(t, "D")
            ),
        }
        dataset = xarray.Dataset({name: ("obs", x) for name, x in columns.items()})
        yield dataset.assign(members=(("member", "obs"), np.eye(3)))


@pytest.fixture(scope="module")
def result():
    regions = {"both": {"lon": (170, -170)}, "deep": {"depth": (50, 100)}}
    return xr.verify(cycles(), regions=regions, box=10, layers=(0, 50, 100))


def test_scores_series_and_maps(result):
    held = result.to_dataset().sel(source="control", use="withheld", region="deep")
    misfit = 2 * Y - MODEL
    expected = (
        misfit.mean(),
        np.mean(misfit**2) ** 0.5,
        misfit.std(),
        np.corrcoef(Y, MODEL)[0, 1],
    )
    assert_allclose(
        [held[x].item() for x in ("bias", "rms", "std", "correlation")], expected
    )
    assert_array_equal(result["count"].squeeze(), [[24, 24], [0, 24]])
    series = (
        result["series"].to_dataset().sel(region="both", use="assimilated", type="all")
    )
    assert_allclose(series["bias"], [Y - MODEL, T * 0 + 1, T * 0])
    assert_allclose(series["rms"][0], abs(Y - MODEL))
    assert_allclose(series["spread"][:, 0], [np.nan, 3, np.nan])
    box = (
        result["maps"].to_dataset().sel(source="control", layer="0-50", lon=175, lat=5)
    )
    estimates = [
        box[x].item() for x in ("observation_variance", "model_variance", "bias")
    ]
    assert_allclose(estimates, [0.622681723, 0.169311605, 0.454550913], atol=1e-9)
    assert_array_equal(result["maps"]["count"].squeeze(), [[24, 0], [0, 24]])


def test_figures_show_the_numbers_of_a_saved_result(result, tmp_path):
    io.write(result, tmp_path / "verified.nc")
    saved = xarray.load_datatree(tmp_path / "verified.nc")
    line = plot.verification(saved).axes[2].lines[0]
    assert_allclose(line.get_ydata(), Y - MODEL)
    bar = plot.verification(saved, "scores").axes[1].patches[0]
    assert_allclose(bar.get_height(), np.mean(2 * Y - MODEL))
    bars = plot.verification(saved, "ranks").axes[0].patches
    assert_allclose(sum(bar.get_height() for bar in bars), 1)
    for show, value in (
        ("bias", 0.4545509),
        ("model_error", 0.1693116**0.5),
        ("data_error", 0.6226817**0.5),
    ):
        mesh = plot.verification(saved, show).axes[0].collections[0]
        assert_allclose(mesh.get_array().max(), value, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skip": 24}, "from 0 to 23"),
        ({"regions": {"a": {"height": (0, 1)}}}, "no column"),
        ({"regions": {"a": {"lat": (50, 60)}}}, "any of the regions"),
        ({"box": -1}, "positive size"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        xr.verify(cycles(), **options)


def dated():
    columns = {
        "observed": Y,
        "background": MODEL,
        "control": 2 * MODEL,
        "assigned_variance": np.ones(24),
        "status": np.zeros(24, int),
        "type": np.tile(["sst", "ssh"], 12),
        "longitude": np.full(24, 180.0),
        "latitude": np.zeros(24),
        "time": np.datetime64("2000-01-01", "s") + (T - 1).astype("timedelta64[D]"),
        "cycle": T,
    }
    dataset = xarray.Dataset({name: ("obs", x) for name, x in columns.items()})
    return dataset.assign(members=(("member", "obs"), [MODEL - 1, MODEL + 1]))


def test_regions_bound_dates_and_refuse_odd_bounds():
    result = xr.verify(dated(), regions={"a": {"time": ("2000-01-03", "2000-01-10")}})
    assert result["count"].sum() == 7
    for regions in {"lat": (-5, 5)}, {"a": {"lat": slice(5)}}, {"a": {"lat": (5, -5)}}:
        with pytest.raises(ValueError, match="needs"):
            xr.verify(dated(), regions=regions)


@pytest.mark.parametrize("show", ["series", "ranks", "bias", "scores"])
def test_figures_of_one_type_and_region(show):
    result = xr.verify(dated(), box=5).sel(type="ssh", region="all")
    first = plot.verification(result, show).axes[0]
    assert "ssh" in first.get_ylabel() + first.get_title()
