"""Cheap checks of the experiments. `python -m experiments --small` runs them all."""

import argparse
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments import __main__ as runner
from experiments import (
    beckers_cases,
    desroziers_density,
)
from experiments.benchmarks import pairs
from experiments.benchmarks.__main__ import CORE, cells
from experiments.benchmarks.timing import Row, checked


def test_the_core_benchmarks_need_no_netcdf():
    imports = "; ".join(f"import experiments.benchmarks.{name}" for name in CORE)
    check = f"import sys; sys.modules['netCDF4'] = None; {imports}"
    assert (
        subprocess.run([sys.executable, "-c", check], cwd=runner.ROOT).returncode == 0
    )


def test_a_benchmark_shows_its_ratio_or_that_its_peer_is_missing():
    row = Row("work", 9.0, 2.0, 1e9, "peer", flops=1e9)
    assert cells(row, 1e9, 1)[4:] == ("peer: missing", "", "", "50% of arithmetic")
    assert cells(row._replace(theirs=4.0), 1e9, 1)[4:6] == ("peer: 4 s", "0.5")
    with pytest.raises(RuntimeError, match="differs from the peer's by 1"):
        checked([1.0, 2.02], [1.0, 2.0], 1e-3)


def test_every_experiment_is_run_and_listed():
    folder = runner.ROOT / "experiments"
    texts = {path.stem: path.read_text("utf-8") for path in folder.glob("[a-z]*.py")}
    scripts = {name for name, text in texts.items() if "report.print_table" in text}
    assert scripts == set(runner.EXPERIMENTS)
    page = (folder / "README.md").read_text("utf-8")
    assert [name for name in scripts if f"`{name}" not in page] == []


def test_missing_data_are_a_reason_to_skip_except_in_ci(monkeypatch, tmp_path):
    monkeypatch.setitem(runner.EXPERIMENTS, "matching_sst", [tmp_path / "absent.nc"])
    options = argparse.Namespace(out=tmp_path, small=True)
    monkeypatch.delenv("CI", raising=False)
    words, failed = runner.run("matching_sst", options)
    assert (words.startswith("skipped"), "absent.nc" in words) == (True, True)
    assert not failed
    monkeypatch.setenv("CI", "true")
    assert runner.run("matching_sst", options)[1]


def test_scores_on_the_open_plane():
    # Worked out apart from the package, in dense algebra.
    scores = beckers_cases.open_plane_scores("line", alphas=[1]).values()
    expected = [(15.0745, 798), (2.8678, 152), (0.2060, 3)]
    assert_allclose(list(scores), expected, atol=1e-4)


def test_pairs_benchmark_counts_what_a_uniform_globe_holds():
    counts = pairs.ours(*pairs.simulated(5000))
    caps = (1 - np.cos(pairs.EDGES / pairs.RADIUS)) / 2
    assert_allclose(counts, np.diff(caps) * 5000 * 4999 / 2, rtol=0.1)


def test_density_and_inflation():
    *errors, inflation = desroziers_density.errors(spacing=50).values()
    assert_allclose(errors, [0.398139, 0.648081, 0.738764, 0.649985], atol=1e-5)
    assert_allclose(inflation, 4.353, atol=1e-3)
