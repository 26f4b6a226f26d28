"""Files of differing lengths share their compiled programs."""

import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas
import pytest
import xarray

from experiments.benchmarks.timing import compilations
from jaxobs import xr

START, SECOND = np.datetime64("2005", "s"), np.timedelta64(1, "s")
_RNG = np.random.default_rng(0)
ENSEMBLE = xarray.DataArray(
    _RNG.normal(size=(4, 2, 5, 6)),
    {"depth": [0, 100], "lat": np.linspace(0, 20, 5), "lon": np.linspace(0, 20, 6)},
    dims=("member", "depth", "lat", "lon"),
    name="salt",
)


def departures(reports):
    """Two channels, from ten stations that report again and again."""
    rng, size = np.random.default_rng(reports), 2 * reports
    lon, lat = rng.uniform(0, 20, (2, reports)).repeat(2, axis=1)
    members = rng.normal(size=(4, size))
    observed = np.sin(lon / 2) + np.sin(lat / 2) + rng.normal(0, 0.5, size)
    columns = {
        "observed": observed,
        "background": members.mean(axis=0),
        "analysis": observed / 2,
        "analysis_spread": np.full(size, 0.3),
        "assigned_variance": np.ones(size),
        "status": np.zeros(size, int),
        "channel": np.tile([1, 2], reports),
        "report": np.arange(reports).repeat(2),
        "station": np.arange(size) // 2 % 10,
        "longitude": lon,
        "latitude": lat,
        "time": START
        + SECOND * (86400 * 31 * (reports % 12) + rng.integers(0, 9999, size)),
    }
    dataset = xarray.Dataset({name: ("obs", x) for name, x in columns.items()})
    return dataset.assign(members=(("member", "obs"), members))


def table(size):
    lon, lat, depth = np.random.default_rng(size).uniform(0, 20, (3, size))
    return pandas.DataFrame({"lon": lon, "lat": lat, "depth": depth})


def diagnose(sizes):
    result = xr.diagnose(list(map(departures, sizes)))
    assert {"in_space", "in_time", "channels_1"} <= set(result.children)
    for name in ("desroziers", "desroziers_ivanov", "karspeck"):
        assert f"{name}_variance" in result
    assert "hollingsworth_lonnberg_variance" in result
    assert "hollingsworth_lonnberg_covariance" in result["channels_1"]


def diagnose_a_free_run(sizes):
    files = [departures(size).drop_vars("analysis") for size in sizes]
    result = xr.diagnose(files, by=f"box:{len(sizes)}")
    assert {"karspeck_variance", "fu_variance"} <= set(result)


def verify(sizes):
    result = xr.verify(map(departures, sizes), box=len(sizes))
    assert {"ranks", "maps"} <= set(result.children)


def assimilate(sizes):
    for size in sizes:
        data = table(size).assign(observed=1.0, assigned_variance=1.0)
        xr.assimilate(ENSEMBLE, data, jax.random.key(size), half_width=500)


def mapped(sizes, **options):
    options = options or {"pool_depths": True}
    sea = xarray.ones_like(ENSEMBLE[0, 0], bool).drop_vars("depth")
    given = {"grid": sea, "edge": "closed", "length": 900, "variance": 1, "noise": 1}
    for size in sizes:
        data = table(size).assign(salt=1.0, cruise=np.arange(size) % (5 + size % 3))
        xr.map_observations(data, "salt", **given | options)


def climatologies(sizes):
    """The number of maps changes too."""
    by = {"levels": np.linspace(5, 15, min(len(sizes), 4)), "by": "cruise"}
    mapped(sizes, **by, offset_variance=1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "work", [diagnose, diagnose_a_free_run, verify, assimilate, mapped, climatologies]
)
@pytest.mark.slow
def test_more_files_of_other_lengths_compile_nothing_new(work):
    work([140, 201, 250])
    with compilations() as names:
        work([133, 150, 177, 190, 241])
    assert names == []


def test_collocate_compiles_nothing():
    with compilations() as names, warnings.catch_warnings(action="ignore"):
        for size in (10, 300, 2000):
            xr.collocate(table(size).assign(salt=1.0), ENSEMBLE, "salt")
    assert names == []


def test_compilations_are_noticed():
    with compilations() as names:
        jax.jit(lambda x: x + 1)(np.ones(3))
    assert len(names) == 1


@pytest.mark.slow
def test_the_map_command_compiles_few_programs_and_other_data_reuse_them(tmp_path):
    lon, lat = np.linspace(0, 20, 100), np.linspace(0, 20, 90)
    sea = xarray.DataArray(
        np.ones((90, 100), "i1"), {"lat": lat, "lon": lon}, name="mask"
    )
    sea.to_netcdf(tmp_path / "grid.nc")
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}

    def programs_after(size):
        data = table(size).drop(columns="depth")
        noise = np.random.default_rng(0).normal(0, 0.1, size)
        data.assign(salt=np.sin(data.lon / 3) + noise).to_csv(
            tmp_path / "obs.csv", index=False
        )
        command = sys.executable, "-m", "jaxobs", "map", "obs.csv", "--grid", "grid.nc"
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)
        return set((tmp_path / "cache").glob("*-cache"))

    programs = programs_after(200)
    assert 0 < len(programs) <= 10
    assert programs_after(1500) == programs
