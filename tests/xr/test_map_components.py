"""Simulated maps of currents, of two variables, and of a variable with bounds."""

import warnings

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import io, plot, xr
from jaxobs.xr._mapping._values import Scale

AXIS = np.arange(26.0)
SEA = xarray.DataArray(np.ones((26, 26), bool), {"y": AXIS, "x": AXIS}, name="mask")
RNG = np.random.default_rng(0)
TABLE = pandas.DataFrame({"x": RNG.uniform(0, 25, 400), "y": RNG.uniform(0, 25, 400)})
NOISE = RNG.normal(0, 0.05, (2, 400))


def mapped(table, var=None, **options):
    with warnings.catch_warnings(action="ignore"):
        return xr.map_observations(table, var, **{"grid": SEA} | options)


def eddies(x, y):
    return np.sin(x / 4) * np.sin(y / 4 + 1), np.cos(x / 4) * np.cos(y / 4 + 1)


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


FLOW = xarray.concat(eddies(SEA.x, SEA.y), "component").transpose(..., "y", "x").values
DRIFTERS = TABLE.assign(
    **dict(zip("uv", eddies(TABLE.x, TABLE.y) + NOISE, strict=True))
)


@pytest.mark.slow
def test_a_current_beats_two_separate_maps(tmp_path):
    table = DRIFTERS[:60]
    result = mapped(table, vector="u,v", at=TABLE[:3], average="all")
    misses = result["analysis"].values - FLOW
    apart = np.array([mapped(table, name)["analysis"] for name in "uv"])
    assert rms(misses) < 0.85 * rms(apart - FLOW)
    assert np.mean(np.abs(misses) < 1.96 * result["error_std"].values) > 0.92
    assert result["parameters/divergent_share"] < 0.1
    assert_allclose(result["at/analysis"], eddies(TABLE.x[:3], TABLE.y[:3]), atol=0.2)
    assert_allclose(
        result["average/area_mean"][:, 0], result["analysis"].mean(["x", "y"])
    )
    io.write(result, tmp_path / "current.nc")
    saved = xarray.open_datatree(tmp_path / "current.nc")
    assert_array_equal(saved["component"], ["eastward", "northward"])
    assert_allclose(
        plot.analysis_map(saved).axes[0].collections[1].U,
        saved["analysis"][0].values.ravel(),
    )


def test_two_radars_give_the_current():
    angle = np.arctan2(TABLE.x - 25 * (TABLE.index % 2), TABLE.y + 5)
    speed = DRIFTERS.u * np.sin(angle) + DRIFTERS.v * np.cos(angle)
    table = TABLE.assign(speed=speed, heading=np.degrees(angle))
    result = mapped(
        table, "speed", bearing="heading", length=5, variance=0.3, noise=0.0025
    )
    assert rms(result["analysis"].values - FLOW) < 0.3 * rms(FLOW)
    assert_allclose(result["obs/bearing"], table.heading % 360)
    with pytest.raises(ValueError, match="looks like a direction"):
        mapped(table, vector="speed,heading")
    with pytest.raises(ValueError, match="radians"):
        mapped(table.assign(heading=angle), "speed", bearing="heading")


@pytest.mark.slow
def test_dense_temperature_sharpens_sparse_salinity(tmp_path):
    def salinity(x, y):
        return 38 - 0.1 * eddies(x, y)[0] + 0.02 * np.sin(x / 5 - y / 3)

    table = TABLE.assign(
        T=15 + 2 * DRIFTERS.u,
        S=(salinity(TABLE.x, TABLE.y) + NOISE[1] / 10).where(TABLE.index < 25),
    )
    both = mapped(table, ["S", "T"], at=TABLE[:2], units={"T": "degC"})
    truth = salinity(SEA.x, SEA.y)
    misses = both["analysis"] - truth
    assert rms(misses) < 0.75 * rms(mapped(table, "S")["analysis"] - truth)
    assert (abs(misses) < 1.96 * both["error_std"]).mean() > 0.9
    assert both["parameters/correlation"] < both["parameters/correlation_high"] < -0.4
    assert_array_equal(both["obs/observed"], table.S)
    io.write(both, tmp_path / "both.nc")
    second = xarray.open_datatree(tmp_path / "both.nc")["second"]
    assert rms(second["analysis"] - 15 - 2 * FLOW[0]) < 0.1
    assert second["analysis"].units == "degC"
    assert_allclose(second["at/analysis"], table["T"][:2], atol=0.3)
    assert_allclose(second["parameters/noise"], 0.01, rtol=0.4)
    assert "of T" in plot.analysis_map(second).get_suptitle()


@pytest.mark.slow
def test_an_ice_fraction_stays_between_its_bounds():
    def ice(x, y):
        return 0.5 + (y - 12) / 8 + 0.4 * eddies(x, y)[0]

    table = TABLE.assign(ice=(ice(TABLE.x, TABLE.y) + NOISE[0]).clip(0, 1))
    result = mapped(
        table, "ice", minimum=0, maximum=1, at=TABLE, draws=2, average="all"
    )
    truth = ice(SEA.x, SEA.y).clip(0, 1)
    for name in (
        "analysis",
        "analysis_low",
        "analysis_high",
        "analysis_mean",
        "at/predictive_quantile",
        "draws/analysis",
    ):
        assert 0 <= result[name].min() < 1e-3 < 0.999 < result[name].max() <= 1
    assert rms(result["analysis"] - truth) < 0.025
    is_held = (result["analysis_low"] <= truth) & (truth <= result["analysis_high"])
    assert is_held.where((truth > 0) & (truth < 1)).mean() > 0.92
    mean, std = (result[f"average/area_mean{x}"].item() for x in ("", "_error_std"))
    assert abs(mean - truth.mean()) < 3 * std < 0.01
    assert result.attrs["warnings"] == ""


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, 1), (0, 1)])
def test_the_moments_of_a_bounded_variable(bounds):
    means, variances = (
        np.array([-3, -0.2, 0.5, 1.1, 50]),
        np.array([1, 0.1, 4, 0.01, 1]),
    )
    draws = np.clip(means + variances**0.5 * RNG.normal(size=(400_000, 1)), *bounds)
    assert_allclose(
        Scale(False, *bounds).moments(means, variances),
        [draws.mean(0), draws.var(0)],
        rtol=0.01,
        atol=0.002,
    )


@pytest.mark.parametrize(
    ("var", "options", "message"),
    [
        ("u", {"minimum": 2}, "Check their units"),
        ("u", {"minimum": 1, "maximum": 0}, "below `maximum`"),
        ("u", {"minimum": 0, "log": True}, "`log` or the bounds"),
        ("u", {"vector": "u,v"}, "names the values"),
        (None, {"vector": "u"}, "two columns"),
        (None, {"vector": "v,u"}, "other way round"),
        (None, {"vector": "u,v", "background": "mean"}, "through the coast"),
        (None, {"vector": "u,v", "times": "2010"}, "one scalar"),
        (["u", "u"], {}, "named twice"),
        (["u", "v"], {"noise": 0.1}, "Only `length`"),
        (["u", "v"], {"background": "zero"}, "share no `background`"),
        (["u", "v"], {"background": 1.0 * SEA}, "share no `background`"),
    ],
)
def test_refusals(var, options, message):
    with pytest.raises(ValueError, match=message):
        mapped(DRIFTERS, var, **options)
