"""Users' files through the commands. Every map is on one tiny grid, compiled once."""

import json
import signal
import subprocess
import sys

import numpy as np
import openpyxl
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

from jaxobs._cli import app
from jaxobs._cli._printing import print_table
from jaxobs._cli._running import _progress
from jaxobs.plot._text import plain
from tests.io.diva_case import SEA, write_case

MAP_OPTIONS = "--grid case --length 166.7924 --variance 2 --noise noise"
HOSTILE = "$x^$ [bold]\x1b[2J"


def jaxobs(command):
    return CliRunner().invoke(app, command.split())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    write_case(tmp_path / "case")
    return tmp_path


def test_a_diva_case_equals_an_awkward_workbook_with_its_settings():
    assert "Used 3 observations" in jaxobs("map case --out case.nc").stdout
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("data")):
        sheet.append(["LON", "LAT", "sst [K]", "noise", "date"])
        sheet.append([40.6, 0.6, 10, 0.5, "01/02/2024"])
        sheet.append([40.9, 2.9, 12, 0.25])
        sheet.append([42.4, 1.0, 11, 0.5])
    book.save("obs.xlsx")

    command = f"map obs.xlsx {MAP_OPTIONS} --out book.nc"
    swap = "--column lon=lat --column lat=lon"
    for remedy, addition in (("--sheet", "--sheet data"), (swap, swap)):
        run = jaxobs(command)
        (line,) = run.stderr.splitlines()
        assert (run.exit_code, remedy in line) == (2, True)
        command += f" {addition}"
    assert "--date-order" in jaxobs(command).stderr
    assert "warning" not in jaxobs(f"{command} --date-order day-first").stderr

    case, book = map(xarray.load_dataset, ("case.nc", "book.nc"))
    assert_array_equal(case["mask"], SEA)
    for name in ("analysis", "error_std"):
        assert_allclose(case[name], book[name], rtol=1e-5)
    time = xarray.load_dataset("book.nc", group="obs").time
    assert time[0] == np.datetime64("2024-02-01")


def test_a_case_with_relative_errors_says_so(folder):
    write_case(folder / "case", varbak=1)
    (note,) = json.loads(jaxobs("map case --json").stdout)["warnings"]
    assert "the errors are relative" in note


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("map case --out case/data.dat", "is an input"),
        ("map case/data.dat --grid case --out case/coast.cont", "is an input"),
        ("map .", "no param.par"),
        ("map case --column lon", "takes NAME=VALUE"),
    ],
)
def test_bad_folders(command, message):
    run = jaxobs(command)
    assert (run.exit_code, message in run.stderr) == (2, True)


def test_flagged_rows_are_kept_and_text_stays_text(folder):
    (folder / "obs.csv").write_text(
        f"lon,lat,{HOSTILE}x,noise,qc,ship\n.6,40.6,10,.5,1,=1+1\n2.9,40.9,12,.25,4,@a\n"
        "1,42.4,11,.5,2,-2+3\n"
    )
    run = jaxobs(f"map obs.csv {MAP_OPTIONS} --flag qc --out map.nc --plot map.svg")
    assert r"$x^$ [bold]\x1b[2Jx on 29 sea nodes" in run.stdout
    assert "Used 2 observations" in run.stdout
    assert "Left out 1 rejected." in run.stdout
    # Matplotlib notes each text in a comment; as mathematics, this one would raise.
    assert "$x^$ [bold] [2Jx" in (folder / "map.svg").read_text()
    obs = xarray.load_dataset("map.nc", group="obs")
    assert_array_equal(obs.observed, [10, 12, 11])
    assert_array_equal(obs.ship, ["=1+1", "@a", "-2+3"])


def test_diagnose_and_collocate_take_the_same_options(folder):
    rows = "".join(f"{HOSTILE};41;1;{k % 7},5;0;1;01/02/2024\n" for k in range(40))
    header = "type;lon;lat;observed;background;analysis;date\n"
    (folder / "obs.csv").write_text(header + rows, encoding="utf-16")
    options = "--date-order day-first --column lon=lat --column lat=lon"
    printed = jaxobs(f"diagnose obs.csv --by type,month {options}").stdout
    assert r"$x^$ [bold]\x1b[2J  2      40" in printed

    axes = {"lat": [40, 42], "lon": [0, 2]}
    xarray.DataArray(np.ones((2, 2)), axes, name="observed").to_netcdf("model.nc")
    jaxobs(f"collocate obs.csv model.nc --var observed --out out.nc {options}")
    first = xarray.load_dataset("out.nc").isel(obs=0)
    assert (first.background, first.time) == (1, np.datetime64("2024-02-01"))


def test_progress_shows_markup_and_control_codes_as_text(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with _progress() as report:
        report(f"[/] {HOSTILE}")
    assert r"[/] $x^$ [bold]\x1b[2J" in capsys.readouterr().err


def test_wide_and_long_labels_keep_their_place(capsys):
    print_table([["海面", "1"], ["abcde", "2"]])
    assert capsys.readouterr().out == "海面   1\nabcde  2\n"
    assert len(plain("a" * 10_000)) == 120


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_run_interrupted_while_writing_leaves_what_was_there(folder, number):
    script = f"""
import signal, pathlib, xarray
from jaxobs.io import write
from jaxobs.io._files._atomic import written_whole

def half_written(self, path, **options):
    path.write_text("half")
    signal.raise_signal({number})

signal.signal(signal.SIGINT, signal.default_int_handler)
xarray.DataTree.to_netcdf = half_written
with written_whole(pathlib.Path("map.png")) as figure:
    figure.write_text("whole")
    write(xarray.Dataset(), "map.nc")
"""
    (folder / "map.nc").write_text("earlier")
    run = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert run.returncode == -number
    assert {path.name for path in folder.iterdir()} == {"case", "map.nc"}
    assert (folder / "map.nc").read_text() == "earlier"
