"""`jaxobs collocate` and then `jaxobs diagnose`, from files to maps."""

import json

import numpy as np
import pandas
import pytest
import xarray
from typer.testing import CliRunner

from jaxobs._cli import app


def jaxobs(command):
    return CliRunner().invoke(app, command.split())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    rng = np.random.default_rng(0)
    time = pandas.date_range("2005", periods=13, freq="MS")
    coords = {"time": time, "lat": np.arange(0, 41, 5), "lon": np.arange(0, 41, 5)}
    for member in range(4):
        field = xarray.DataArray(rng.normal(290, 0.01, (13, 9, 9)), coords, name="sst")
        field.assign_attrs(units="K").to_netcdf(f"member_{member}.nc")
    lon, lat = rng.uniform(0, 41, (2, 4000))
    date = np.datetime64("2005-01-01") + rng.integers(0, 365, 4000).astype("m8[D]")
    table = {
        "lon": lon,
        "lat": lat,
        "date": date,
        "sst [degC]": rng.normal(17, 2, 4000),
    }
    pandas.DataFrame(table).to_csv("obs.csv", index=False)
    return tmp_path


def test_from_files_to_maps(folder):
    files = " ".join(f"member_{k}.nc" for k in range(4))
    collocated = jaxobs(
        f"collocate obs.csv {files} --member member_* --var sst --out d.nc"
    )
    assert "with the mean of 4 members" in collocated.stdout
    assert "outside.\nObserved minus modelled has a mean of +0.1" in collocated.stdout

    summary = json.loads(jaxobs("diagnose d.nc --by box:20 --json").stdout)
    first = summary["groups"][0]
    assert (first["key"], first["desroziers"]) == ({"lon": 10, "lat": 10}, None)
    assert first["karspeck"]["low"] < 4 < first["karspeck"]["high"]
    assert set(summary["dropped"]) == {"outside"}
    printed = jaxobs("diagnose d.nc --by box --out maps.nc --plot maps.png").stdout
    assert "80% of the boxes" in printed
    assert xarray.load_dataset("maps.nc").karspeck_variance.units == "(degC)^2"
    assert (folder / "maps.png").exists()
    assert "Karspeck" in jaxobs("diagnose d.nc --plot all.png").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("member_0.nc member_1.nc --out d.nc", "tell them apart"),
        ("member_0.nc --member member_* --out d.nc", "has one member"),
        ("member_0.nc --out member_0.nc", "would be overwritten"),
        ("absent.nc --out d.nc", "No such file"),
        ("obs.csv --out d.nc", "not a netCDF file"),
        ("member_0.nc --max-depth 5 --out d.nc", "`depth`"),
    ],
)
def test_bad_input_gives_one_line(folder, arguments, message):
    printed = jaxobs(f"collocate obs.csv {arguments} --var sst")
    assert (printed.exit_code, printed.stderr.count("\n")) == (2, 1)
    assert message in printed.stderr
    assert not (folder / "d.nc").exists()
