"""The experiments, at a small size."""

import subprocess
import sys
from pathlib import Path

import numpy as np

from experiments import interval_coverage


def test_intervals_cover_the_truth():
    rows = list(interval_coverage.trials(20, observations=400))
    for name in interval_coverage.TRUTH:
        assert sum(bool(row[name]) for row in rows) >= 16  # Fails 0.3% of true 95%s.
    assert 0.93 < np.mean([row["field at a sea node"] for row in rows]) < 0.97


def test_benchmark_agrees_with_its_peer():
    script = Path(__file__).parents[1] / "experiments" / "benchmarks" / "diva.py"
    command = [sys.executable, script, "--scales", "0.02", "--repeats", "1"]
    *_, difference, _ = subprocess.check_output(command, text=True).split()
    assert float(difference) < 1e-9
