"""The experiments, at a small size."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from experiments import (
    beckers_cases,
    beckers_error_fields,
    channel_recovery,
    desroziers_1dvar,
    desroziers_density,
    estimator_coverage,
    interval_coverage,
    karspeck_global,
    karspeck_monte_carlo,
    nmc,
)
from experiments.benchmarks import boxes, pairs, spectral


def test_intervals_cover_the_truth():
    rows = list(interval_coverage.trials(20, observations=400))
    for name in interval_coverage.TRUTH:
        assert sum(bool(row[name]) for row in rows) >= 16  # Fails 0.3% of true 95%s.
    assert 0.93 < np.mean([row["field at a sea node"] for row in rows]) < 0.97


def test_diva_benchmark_agrees_with_its_peer():
    command = [sys.executable, "-m", "experiments.benchmarks.diva", "--scales", "0.02"]
    printed = subprocess.check_output(
        [*command, "--repeats", "1"], text=True, cwd=Path(__file__).parents[1]
    )
    assert float(printed.split()[-2]) < 1e-9


def test_spectral_benchmark_agrees_with_its_peer():
    found = spectral.measure(side=300, repeats=1)
    assert found["difference"] < 1e-6
    assert abs(found["iterations"] - found["SciPy's iterations"]) < 5


def test_scores_on_the_open_plane():
    # Worked out apart from the package, in dense algebra.
    found = beckers_cases.open_plane_scores("line", alphas=[1]).values()
    expected = [(15.0745, 798), (2.8678, 152), (0.2060, 3)]
    assert_allclose(list(found), expected, atol=1e-4)


def test_almost_exact_error_in_the_mediterranean(shared):
    table = shared / "data" / "diva" / "med_salinity_30m.csv"
    case = beckers_cases.mediterranean(table)[0]
    found = beckers_error_fields.compare(case, alpha=3.0, only=["almost exact"])
    miss = found["almost exact"].field - found["selected inverse"].field
    assert np.nanmean(miss**2) ** 0.5 < 0.025
    assert found["almost exact bnd"].scores[0] < 3


def test_pairs_benchmark_counts_what_a_uniform_globe_holds():
    counts = pairs.ours(*pairs.simulated(5000))
    caps = (1 - np.cos(pairs.EDGES / pairs.RADIUS)) / 2
    assert_allclose(counts, np.diff(caps) * 5000 * 4999 / 2, rtol=0.1)


def test_a_hundred_channels_are_recovered():
    truth, history = channel_recovery.experiment(reports=5000, steps=4)
    first, last = (
        list(channel_recovery.scores(truth, history[k]).values()) for k in (0, -1)
    )
    assert max(last[:2]) < 0.025 < min(first[:2])


def test_estimators_intervals_cover_the_truth():
    twin = estimator_coverage.Twin("gaussian", count=400, trials=150)
    for method in (
        estimator_coverage.karspeck,
        estimator_coverage.hollingsworth_lonnberg,
    ):
        assert all(share > 0.86 for _, share in method(twin))


def test_density_and_inflation():
    *errors, inflation = desroziers_density.errors(spacing=50).values()
    assert_allclose(errors, [0.398139, 0.648081, 0.738764, 0.649985], atol=1e-5)
    assert_allclose(inflation, 4.353, atol=1e-3)


def test_channel_correlations_give_smaller_increments_and_honest_errors():
    rms, vapour = desroziers_1dvar.rms, desroziers_1dvar.VAPOUR
    diagonal, correct = desroziers_1dvar.experiment(columns=200).values()
    assert rms(correct["seen"][vapour]) < 0.8 * rms(diagonal["seen"][vapour])
    assert_allclose(rms(correct["error"][1]), rms(correct["claimed"][1]), rtol=0.04)
    assert rms(diagonal["error"][1]) > 1.1 * rms(diagonal["claimed"][1])


def test_calibrated_background_and_its_cheap_errors():
    fitted, exact, fields = nmc.experiment(side=32, pairs=300, profiles=6)
    length, vertical, std, expansion = fitted
    assert_allclose([length, *std], [nmc.LENGTH, *nmc.STD], rtol=0.05)
    assert_allclose(expansion, nmc.EXPANSION, atol=0.005)
    assert_allclose(vertical, nmc.VERTICAL, atol=0.05)
    clever, almost = (abs(f.relative_variance - exact).mean() for f in fields.values())
    assert almost < 0.02 < clever < 0.1


def test_karspecks_monte_carlo():
    cases = [karspeck_monte_carlo.CONTROL | {"rho": rho} for rho in (0.5, 0.9)]
    found = karspeck_monte_carlo.simulate(cases, 5000)
    assert_allclose(found.mean(axis=1), 5, atol=0.12)
    assert_allclose(found.var(axis=1), [1.9126, 4.5353], rtol=0.1)


def test_a_global_error_map_is_recovered():
    dataset = karspeck_global.departures(profiles=30_000, members=10, step=6.0)
    found = karspeck_global.scores(karspeck_global.diagnose(dataset, bias_period=2005))
    assert 0.92 < found["intervals that hold"] < 0.98
    assert abs(found["mean estimate / truth"] - 1) < 0.04
    assert found["correlation of std"] > 0.8


def test_boxes_benchmark_agrees_with_its_peer():
    dataset = boxes.simulated(50_000)
    assert_allclose(boxes.ours(dataset, independent=True), boxes.theirs(dataset))
