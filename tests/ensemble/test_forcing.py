"""Perturbations of the forcing, in the core and on labelled data."""

import jax
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from jaxobs import xr
from jaxobs.ensemble import Forcing

KEY = jax.random.key(0)
DAYS, LAT = np.arange(2920), np.array([-70.0, -50, 0, 60])


def product(values):
    time = np.datetime64("1992-01-01", "s") + DAYS.astype("timedelta64[D]")
    variables = {
        name: (("time", "lat"), values * scale, {"units": name})
        for name, scale in (("wind", 1), ("heat", 100))
    }
    return xarray.Dataset(variables, {"time": time, "lat": LAT})


def wave(period):
    return np.cos(2 * np.pi * (DAYS + 0.5) / period)[:, None] * np.ones(4)


def test_worked_lag_covariances():
    patterns = np.sqrt([[1.5], [0.5]]) * [[1, 1], [1, -1]] * [2, 0.5]
    forcing = Forcing(patterns, [30, 10])
    draw = jax.jit(lambda x: x.fields(x.coefficients(KEY, members=10**5, steps=11)))
    fields = np.asarray(draw(forcing))
    expected = [[8, 1], [1, 0.5]], [[5.034947, 0.890857], [0.890857, 0.314684]]
    for lag, matrix in zip((0, 10), expected, strict=True):
        assert_allclose(fields[:, 0].T @ fields[:, lag] / 1e5, matrix, rtol=0.03)


def test_all_modes_give_back_the_covariance_under_jit_vmap_and_grad():
    values = np.random.default_rng(0).normal(size=(2, 5, 2, 3)).astype("float32")
    values[..., 1, 2] = np.nan

    def variance(values):
        patterns = Forcing.from_differences(
            values, area=np.arange(1, 4), modes=4
        ).patterns
        flat = jax.numpy.nan_to_num(patterns).reshape(4, -1)
        return (flat**2).sum(), flat.T @ flat

    slope, patterns = jax.jit(jax.vmap(jax.grad(variance, has_aux=True)))(values)
    plain = np.nan_to_num(values[1])
    assert patterns.dtype == np.float32
    assert_allclose(patterns[1], np.cov(plain.reshape(5, -1).T), atol=1e-5)
    assert_allclose(slope[1], (plain - plain.mean(axis=0)) / 2, atol=1e-4)


def test_taper_seasons_and_short_periods():
    kept, rest = wave(73), 5 * wave(365.2425) + 3 * wave(5) + 7
    modes = xr.forcing_modes(product(kept + rest), product(0 * rest))
    assert modes.sizes["mode"] == 1
    assert_allclose(abs(modes["wind"][0]) * 2**0.5, [0, 0.5, 1, 0.5], atol=2e-3)
    assert_allclose(modes["heat"], 100 * modes["wind"], atol=1e-9)
    assert_allclose(modes["timescale"], 73 * np.arccos(1 / np.e) / 2 / np.pi, rtol=0.01)


def test_timescales_are_not_misled_by_smoothing():
    white = np.random.default_rng(0).normal(size=(DAYS.size, 1)) * np.ones(4)
    assert 6 < xr.forcing_modes(product(white))["timescale"].item() < 8
    red = signal.lfilter([1], [1, -np.exp(-1 / 5)], white, axis=0)
    modes = xr.forcing_modes(product(red), shortest_period=0)
    assert_allclose(modes["timescale"], 5, rtol=0.15)


def test_perturbed_forcing_goes_on_from_the_period_before():
    modes = xr.forcing_modes(product(wave(73)))
    modes["wind"][:, 1] = np.nan
    forcing = product(wave(9)).assign(rain=("time", DAYS))
    first = xr.perturb_forcing(forcing.isel(time=[0, 1]), modes, KEY, members=8000)
    later = forcing.isel(time=[11, 14])
    second = xr.perturb_forcing(
        later, modes, jax.random.key(1), members=8000, previous=first
    )
    added = np.hstack([(x - forcing)["wind"].sel(lat=0) for x in (first, second)])
    lags = np.abs(np.subtract.outer(*[[0, 1, 11, 14]] * 2)) / modes["timescale"].item()
    assert_allclose(np.cov(added.T), np.exp(-lags) / 2, atol=0.03)
    assert_array_equal(second["wind"][5, :, 1], later["wind"][:, 1])
    assert second["rain"].identical(later["rain"])
    assert second["heat"].attrs == {"units": "heat"}
    with pytest.raises(ValueError, match="before `previous` ends"):
        xr.perturb_forcing(forcing, modes, KEY, members=8000, previous=second)
    with pytest.raises(ValueError, match="different grids"):
        xr.perturb_forcing(later.assign_coords(lat=LAT + 1), modes, KEY, members=2)


def test_combined_eofs_of_the_real_pacific(shared):
    data = xarray.load_dataset(shared / "data/gridded/pacific_wind_sst_monthly.nc")
    data = data.where(data["sst"].notnull())
    modes = xr.forcing_modes(data, taper=None, variance_fraction=0.9)
    expected = [0.255144, 0.074748, 0.065809, 0.051277, 0.046076]
    assert_allclose(modes["explained"][:5], expected, atol=1e-6)
    assert modes.sizes["mode"] == 45
    whole = xr.forcing_modes(data, taper=None, variance_fraction=1)
    assert whole.sizes["mode"] == 360
    squares = (whole**2).sum("mode", skipna=False) * np.cos(np.radians(whole["lat"]))
    results = [
        (squares[name].mean() * 371 / 372) ** 0.5 for name in ("u10", "v10", "sst")
    ]
    assert_allclose(results, [1.198026, 0.896314, 0.524613], atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.drop_isel(time=9), "evenly spaced"),
        (lambda x: x.isel(time=slice(200)), "years of data"),
        (lambda x: x.where(x["time"] != x["time"][9]), "gaps in time"),
        (lambda x: x.assign_coords(lat=LAT + 1), "different grids"),
        (lambda x: x.drop_vars("heat"), "needs 'heat'"),
        (lambda x: x.assign(heat=x["wind"]), "Convert one"),
        (lambda x: x + 1, "Nothing is left"),
    ],
)
def test_bad_products(change, message):
    with pytest.raises(ValueError, match=message):
        xr.forcing_modes(product(wave(73)), change(product(wave(73))))


def test_modes_in_any_order_but_only_in_the_units_of_the_forcing():
    forcing = product(wave(100)).isel(time=slice(2))
    modes = xarray.Dataset(
        {"wind": (("lat", "mode"), np.ones((4, 1)), {"units": "wind"})},
        {"lat": LAT, "timescale": ("mode", [10.0])},
    )
    perturbed = xr.perturb_forcing(forcing, modes, KEY, members=2)
    added = (perturbed["wind"] - forcing["wind"]).isel(lat=0)
    assert_allclose(added, perturbed["coefficients"].isel(mode=0))
    modes["wind"].attrs["units"] = "knots"
    with pytest.raises(ValueError, match="Convert one"):
        xr.perturb_forcing(forcing, modes, KEY, members=2)
