import json
import re
import subprocess
import sys

import jax
import pytest
import xarray
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from jaxobs._cli import app
from jaxobs._linalg import _native
from tests.bay import SEA, stations
from tests.solvers import using

FIXED_PARAMETERS = ["--length", "250", "--variance", "1", "--noise", "0.01"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    stations().to_csv(tmp_path / "obs.csv", index=False)
    SEA.astype("int8").to_netcdf(tmp_path / "grid.nc")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path


def run_map(*arguments):
    return CliRunner().invoke(
        app, ["map", "obs.csv", "--grid", "grid.nc:mask", *arguments]
    )


def test_json_summary_agrees_with_the_file(folder):
    run = run_map(
        "--length", "250,200", "--out", "map.nc", "--plot", "map.png", "--json"
    )
    summary = json.loads(run.stdout)
    (group,) = summary["groups"]
    assert summary["dropped"] == {"missing": 1, "on_land": 1, "outside": 1}
    assert summary["warnings"] == []
    assert (group["key"], group["count"]) == ({}, 147)
    assert group["length"] == {"value": [250, 200], "low": None, "high": None}
    assert group["noise"]["low"] < 0.01 < group["noise"]["high"]
    assert (
        xarray.load_dataset("map.nc", group="parameters").noise
        == group["noise"]["value"]
    )
    assert xarray.load_dataset("map.nc", group="obs").sizes == {"obs": 150}
    assert (folder / "map.png").read_bytes().startswith(b"\x89PNG")


def test_error_method_and_alpha(folder):
    options = "--error-method", "almost-exact", "--alpha", "2", "--plot", "map.svg"
    assert run_map(*FIXED_PARAMETERS, *options, "--out", "map.nc").exit_code == 0
    recorded = xarray.load_dataset("map.nc", group="parameters").attrs
    assert (recorded["error_method"], recorded["alpha"]) == ("almost-exact", 2)
    assert "(almost-exact)" in (folder / "map.svg").read_text()


def test_warnings_go_to_standard_error(folder):
    run = run_map(*FIXED_PARAMETERS, "--length", "3")
    assert run.exit_code == 0
    assert "warning: `length` is below" in run.stderr
    assert "Used 147 observations" in run.stdout
    assert "Left out 1 missing, 1 on land and 1 outside." in run.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--grid", "absent.nc"], "absent.nc: No such file"),
        (["--grid", "obs.csv"], "obs.csv: not a netCDF file"),
        (["--grid", "grid.nc:depth"], "grid.nc: no variable 'depth'"),
        (["--var", "cruise"], "obs.csv, 'cruise', line 2"),
        (["--length", "250km"], "with no unit"),
        (["--length", "nan"], "`length` must be positive"),
        (["--noise", "-1"], "must be positive"),
        (["--out", "obs.csv"], "is an input"),
        (["--out", "grid.nc"], "is an input"),
        (["--out", "absent/map.nc"], "there is no folder"),
        (["--plot", "map.nc"], "two outputs"),
        (["--plot", "a.png", "--plot-check", "a.png"], "two outputs"),
        (["--plot-parameters", "a.png"], "not fields to draw"),
        (["--limits", "3,1"], "a low and a high"),
        (["--years", "90s"], "such as 1991-2020"),
        (["--variance", "10:1,50"], "DEPTH:VALUE"),
        (["--attribute", "title"], "NAME=TEXT"),
        (["--plot", "map.doc"], "must end in"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_no_file(folder, arguments, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    run = run_map(*FIXED_PARAMETERS, "--out", "map.nc", *arguments)
    assert (run.exit_code, run.stdout) == (2, "")
    (line,) = run.stderr.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def jaxobs(*arguments):
    command = [sys.executable, "-m", "jaxobs", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@pytest.mark.slow
def test_demo_recovers_its_noise(folder):
    printed = jaxobs("demo", "--out", "demo")
    assert "stations are simulated" in printed
    fitted, true = map(float, re.search(r"fitted (\S+), true (\S+)", printed).groups())
    assert_allclose(fitted, true, rtol=0.15)
    names = {path.name for path in (folder / "demo").iterdir()}
    assert names == {"demo.nc", "demo.png", "stations.csv"}
    salinity = xarray.load_dataset("demo/demo.nc")["analysis"]
    alboran, levant = (salinity.sel(lon=x, lat=y) for x, y in [(-3, 36), (31, 34)])
    assert 36 < alboran < 37.2 < 38.7 < levant < 39.5


@pytest.mark.slow
def test_real_mediterranean_salinity(folder, shared):
    data = shared / "data" / "diva"
    arguments = [data / "med_salinity_30m.csv", "--grid", data / "med_grid_500x250.nc"]
    arguments += ["--var", "salinity", "--out", "med.nc", "--json"]
    (group,) = json.loads(jaxobs("map", *arguments, "--without", "all"))["groups"]
    fitted = [group[name]["value"] for name in ("length", "variance", "noise")]
    # The reference fit is on every second node, with closed edges.
    assert_allclose(fitted, [288, 0.132, 0.0306], rtol=0.1)

    jaxobs("map", *arguments, "--cross-validate", "cruise")
    error = xarray.load_dataset("med.nc")["error_std"]
    assert error.count() == 46_421
    assert error.max() < 5 * error.median()  # It does not swell in the bays.
    obs = xarray.load_dataset("med.nc", group="obs")
    assert_allclose(obs["withheld_score"].std(), 1, atol=0.1)


def test_places_attributes_and_figures(folder):
    stations()[3:6].to_csv("places.csv", index=False)
    options = "--at", "places.csv", "--years", "2020", "--attribute", "title=A=B"
    figures = "--plot", "map.png", "--limits", "37,39", "--plot-check", "check.png"
    run = run_map(*FIXED_PARAMETERS, *options, *figures, "--out", "map.nc")
    assert "the map at 3 places" in run.stdout
    assert xarray.load_dataset("map.nc").title == "A=B"
    assert (folder / "check.png").stat().st_size > 0


def test_one_length_for_each_axis(folder):
    printed = run_map("--anisotropic").stdout
    assert len(re.findall(r"length [xy] +[\d.]+ km +[\d.]+ to [\d.]+", printed)) == 2


def test_the_version_names_the_solver_and_the_device():
    with using("native"):
        result = CliRunner().invoke(app, ["--version"])
    assert "native solver on cpu" in result.stdout
    assert result.stderr == ""


def test_a_missing_kernel_is_mentioned_once_unless_it_is_not_wanted(monkeypatch):
    if jax.default_backend() != "cpu":
        pytest.skip("The native solver is wanted only on a CPU.")
    monkeypatch.setattr(_native, "_load", lambda: "It was not built. Get a compiler.")
    version = CliRunner().invoke(app, ["--version"])
    assert "plain JAX solver on cpu" in version.stdout
    assert version.stderr == "note: It was not built. Get a compiler.\n"
    monkeypatch.setenv("JAXOBS_SOLVER", "jax")
    assert CliRunner().invoke(app, ["--version"]).stderr == ""
