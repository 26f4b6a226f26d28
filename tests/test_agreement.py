"""One table means the same to every command, and ocean depth to every format."""

import json
import subprocess
import sys

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

from jaxobs import io, xr
from jaxobs._cli import app
from jaxobs.estimate import Flag
from tests import obs_seq
from tests.io import constructed

pytestmark = pytest.mark.filterwarnings("ignore::jaxobs.JaxobsWarning")

HEADER = (
    "Lon_W,Lat,Lat min,year,month,day,Time (UTC+10),{},observed,background,observed_qc"
)
ROWS = (
    "25.5,34,15,98,Jan,13,14:30,{},37.1,37,1",
    "26.5,33,30,04,Feb,14,09:15,{},37.2,37,2",
    "27.5,34,45,24,Mar,15,24:00,{},30.0,37,4",
    "27.0,34,00,24,Mar,16,00:05,{},n.d.,37,9",
    "26.0,,,24,Mar,17,12:00,{},37.3,37,1",
)
EXPECTED = {
    "longitude": [-25.5, -26.5, -27.5, -27, -26],
    "latitude": [34.25, 33.5, 34.75, 34, np.nan],
    "status": [0, 0, 5, 1, 1],
}
TIMES = (
    "1998-01-13T04:30",
    "2004-02-13T23:15",
    "2024-03-15T14:00",
    "2024-03-15T14:05",
    "2024-03-17T02:00",
)


def jaxobs(command):
    run = CliRunner().invoke(app, command.split())
    assert run.exit_code == 0, run.output
    return run.stdout


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("vertical", "cell", "depth"),
    [
        ("depth [cm]", 5000, 50),
        ("depth", -50, 50),
        ("pressure [dbar]", 50, 49.6),
        ("PRES", 50, 49.6),
    ],
)
def test_one_table_through_every_command(tmp_path, vertical, cell, depth):
    lines = HEADER.format(vertical), *(row.format(cell) for row in ROWS)
    (tmp_path / "t.csv").write_text("\n".join(lines))
    axes = {
        "time": np.array(["1990", "2030"], "M8[s]"),
        "depth": [0.0, 100],
        "lat": np.arange(32.0, 37),
        "lon": np.arange(-29.0, -23),
    }
    model = xarray.DataArray(np.ones((2, 2, 5, 6)), axes, name="observed")
    model.to_netcdf("model.nc")
    model[0, 0].drop_vars(["time", "depth"]).rename("mask").to_netcdf("sea.nc")
    table, parameters = "t.csv --missing n.d.", "--length 300 --variance 1 --noise 0.1"
    printed = [
        jaxobs(f"map {table} --var observed --grid sea.nc {parameters} --out map.nc"),
        jaxobs(f"collocate {table} model.nc --var observed --out out.nc"),
        jaxobs(f"diagnose {table} --by month"),
    ]
    for rows in (
        xarray.load_dataset("map.nc", group="obs"),
        xarray.load_dataset("out.nc"),
        io.read_departures("t.csv", missing=["n.d."]),
    ):
        for name, values in EXPECTED.items():
            assert_array_equal(rows[name], values)
        assert_array_equal(rows.time, np.array(TIMES, "M8[s]"))
        assert_allclose(rows.depth, depth, rtol=1e-3)

    for var in ("", "--var observed"):
        summary = json.loads(jaxobs(f"inspect {table} {var} --json"))
        assert (summary["format"], summary["rows"]) == ("text table", 5)
        assert summary["status"] == {"used": 2, "missing": 2, "rejected": 1}
        ranges = {k: [x["min"], x["max"]] for k, x in summary["columns"].items()}
        assert ranges["longitude"] == [-26.5, -25.5]
        assert ranges["latitude"] == [33.5, 34.25]
        assert ranges["time"] == [f"{time}:00" for time in TIMES[:2]]
        assert ranges["observed"] == [37.1, 37.2]
        assert_allclose(ranges["depth"], depth, rtol=1e-3)
        assert summary["columns"]["latitude"]["source"] == "Lat, Lat min"
    for text in printed:
        first, second = text.splitlines()[:2]
        assert first == (
            "Read t.csv (text table): 5 rows, 2 usable, 2 missing, 1 rejected. "
            "Flags: observed_qc."
        )
        assert second.startswith("It has longitude -26.5 to -25.5 from Lon_W; ")


def test_inspect_needs_no_variable_and_no_jax(tmp_path):
    (tmp_path / "t.csv").write_text(
        "lon,lat,PRES,temp,sal,qc\n5,40,10,15,38,1\n6,41,20,14,37,4"
    )
    script = (
        "import sys; from jaxobs._cli import app\n"
        "app(['inspect', 't.csv'], standalone_mode=False); assert 'jax' not in "
        "sys.modules"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "2 rows, 1 usable, 1 rejected" in printed
    assert "The flag qc has 1 (1 row), 4 (1 row). Of its codes, 1, 2 pass." in printed
    assert "It has 'temp', 'sal'." in printed


def test_only_a_plain_pressure_depends_on_the_command(tmp_path):
    (tmp_path / "t.csv").write_text("pressure,omb\n500,1\n850,2")
    assert_array_equal(io.read_departures("t.csv").pressure, [500, 850])
    (tmp_path / "t.csv").write_text("pressure,omb\n10,1\n2000,2")
    assert_allclose(io.read_departures("t.csv").depth, [9.9, 1974], rtol=1e-2)


def profiles(count=400):
    """Return simulated departures that are smooth on each level, with noise of 0.3."""
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(0, 12, (2, count))
    apart = 111 * np.hypot(lon[:, None] - lon, lat[:, None] - lat)
    root = np.linalg.cholesky(np.exp(-0.5 * (apart / 150) ** 2) + 0.09 * np.eye(count))
    depths = [10.0, 50, 100, 200]
    return pandas.DataFrame(
        {
            "lon": np.tile(lon, 4),
            "lat": np.tile(lat, 4),
            "time": "2019-12-01",
            "vertical": np.repeat(depths, count),
            "omb": (root @ rng.normal(size=(count, 4))).T.ravel(),
        }
    )


def as_dart(table, path, monkeypatch, name):
    monkeypatch.setitem(obs_seq.TYPES, 68, name)
    size = len(table)
    sequence = obs_seq.Sequence(
        {"observation": table.omb.to_numpy(), "prior ensemble mean": np.zeros(size)},
        {"DART quality control": np.zeros(size)},
        np.c_[np.radians(table[["lon", "lat"]]), table.vertical, np.full(size, 3)],
        np.full(size, 68),
        np.tile([0, 153005], (size, 1)),
        np.ones(size),
        [[]] * size,
    )
    path.write_bytes(sequence.encode("<f8"))


def test_ocean_depth_means_the_same_in_every_format(tmp_path, monkeypatch):
    table = profiles()

    def noise_and_flags(name, **options):
        root = xr.diagnose(name, **options)
        variance = root["hollingsworth_lonnberg_variance"].item()
        return variance**0.5, root["hollingsworth_lonnberg_flags"].item()

    table.rename(columns={"vertical": "depth"}).to_csv("depth.csv", index=False)
    expected, flags = noise_and_flags("depth.csv")
    assert expected == pytest.approx(0.3, abs=0.06)
    assert not flags & Flag.NO_LEVELS
    table.rename(columns={"vertical": "PRES"}).to_csv("pres.csv", index=False)
    assert noise_and_flags("pres.csv")[0] == pytest.approx(expected)
    as_dart(table, tmp_path / "ocean", monkeypatch, "FLOAT_TEMPERATURE")
    assert noise_and_flags("ocean")[0] == pytest.approx(expected)

    # Where the depths are not understood, the estimate is far too large, and flagged.
    as_dart(table, tmp_path / "unknown", monkeypatch, "MY_SENSOR")
    table.to_csv("unnamed.csv", index=False)
    for name, column in (("unknown", "height"), ("unnamed.csv", "vertical")):
        estimate, flags = noise_and_flags(name)
        assert estimate > 2 * expected
        assert flags & Flag.NO_LEVELS
        assert noise_and_flags(name, columns={"depth": column})[0] == pytest.approx(
            expected
        )

    by_layer = xr.diagnose("unknown", by="type,layer", columns={"depth": "height"})
    summary = xr.export(by_layer, "new", to="dart", template="unknown", force=True)
    assert "1,600 of 1,600 variances replaced" in summary


def test_ocean_pressure_has_the_oceans_layers():
    table = pandas.DataFrame(
        {"pressure [dbar]": [5, 40, 250] * 20, "omb": np.cos(range(60))}
    )
    table.to_csv("t.csv", index=False)
    in_memory = xarray.Dataset(
        {
            "observed": ("obs", table.omb),
            "background": ("obs", np.zeros(60)),
            "pressure": ("obs", table["pressure [dbar]"], {"units": "dbar"}),
        }
    )
    for source in ("t.csv", in_memory):
        assert_array_equal(xr.diagnose(source, by="layer")["depth"], [5, 40, 250])


def test_odbs_vertical_codes(tmp_path):
    pytest.importorskip("pyodc")
    changes = {
        "vertco_type@body": [10, 2, 5, 7, 11, 6],
        "vertco_reference_1@body": [50.0, 60, 7, 8, 5e4, 6.4e6],
    }
    path = constructed.odb(tmp_path / "a.odb", constructed.sample(0, 6), **changes)
    rows = io.read_departures(path)
    names = "depth", "height", "level", "channel", "pressure", "impact_parameter"
    values = np.array([rows[name] for name in names])
    assert_array_equal(np.nan_to_num(values), np.diag([50, 60, 7, 8, 500, 6.4e6]))
