"""The DART reader on real files, against statistics worked out apart from it."""

import json

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

from jaxobs.geometry import Status
from jaxobs.io import read_departures
from jaxobs.io._formats._dart._rewrite import rewrite_dart
from jaxobs.io._standard._roles import VALUES

WITH_DEPARTURES = [
    "aircraft_80members.final",
    "failed_posterior.final",
    "gpsro_airs_prior_only.final",
    "lorenz63_20members.final",
    "lorenz63_no_dart_qc.final",
    "lorenz96_truth.final",
    "small_ascii.final",
    "small_binary.final",
    "streamflow_identity.final",
]
SAMPLES = [*WITH_DEPARTURES, "external_fo.out"]


@pytest.fixture(scope="module")
def expected(shared):
    files = json.loads((shared / "reference/departures_expected.json").read_text())
    by_name = {k[5:]: v for k, v in files["files"].items() if k.startswith("dart/")}
    assert set(by_name) == set(SAMPLES)
    return by_name


@pytest.fixture
def folder(shared):
    return shared / "data/departures/dart"


def statistics(rows):
    used = rows.isel(obs=rows.status.values == Status.USED)
    computed = {"n": rows.sizes["obs"], "n_used": used.sizes["obs"]}
    if not computed["n_used"]:
        return computed
    observed = used.observed.values
    omb, prior = observed - used.background.values, np.mean(used.spread.values**2)
    size = rows.attrs.get("ensemble_size", np.inf)
    karspeck = "karspeck_F" if np.isfinite(size) else "karspeck_F_infinite_k"
    computed |= {
        "omb_mean": omb.mean(),
        "omb_rms": np.mean(omb**2) ** 0.5,
        "assigned_sigma_o": used.assigned_variance.values.mean() ** 0.5,
        "mean_prior_variance": prior,
        karspeck: np.mean(omb**2) - (1 + 1 / size) * prior,
    }
    if "truth" in used:
        computed["true_var_o"] = np.mean((observed - used.truth.values) ** 2)
    oma = observed - np.asarray(used.get("analysis", np.nan))
    omb, oma = omb[np.isfinite(oma)], oma[np.isfinite(oma)]
    computed["n_paired"] = oma.size
    if oma.size:
        product = np.mean(oma * omb)
        computed |= {
            "oma_mean": oma.mean(),
            "oma_rms": np.mean(oma**2) ** 0.5,
            "desroziers_var_o": product,
            "desroziers_sigma_o": product**0.5 if product > 0 else None,
            "desroziers_var_o_centred": product - oma.mean() * omb.mean(),
            "desroziers_var_b": np.mean((omb - oma) * omb),
        }
    return computed


def assert_statistics(rows, expected):
    computed = statistics(rows)
    assert {key: computed[key] for key in expected} == pytest.approx(expected, 1e-6, 0)


def assert_first_row(departures, expected):
    assert departures.sizes["obs"] == expected["n"]
    row, first = departures.isel(obs=0), expected["first_obs"]
    assert row.type == first["type"]
    assert_allclose(row.observed, first["value"], 1e-6)
    assert_allclose(row.assigned_variance, first["error_variance"], 1e-6)
    elapsed = (row.time.values - np.datetime64("1601-01-01", "s")).astype(int)
    assert [elapsed % 86400, elapsed // 86400] == first["seconds_days"]
    if "x_position" in row.coords:
        location = [row.x_position]
    else:
        vertical = [row.pressure * 100, 2] if "pressure" in row else [row.height, 3]
        location = [*np.radians([row.longitude, row.latitude]), *vertical]
    assert_allclose(location, first["location_as_stored"], 1e-6)


@pytest.mark.parametrize("name", WITH_DEPARTURES)
def test_expected_statistics(folder, expected, name):
    departures, expected = read_departures(folder / name), expected[name]
    assert_first_row(departures, expected)
    assert departures.attrs.get("ensemble_size", 0) == expected["members"]
    if expected["members"]:
        miss = abs(departures.members.values.std(0, ddof=1) - departures.spread.values)
        assert np.nanmax(miss) < expected["max_abs_spread_minus_member_std"] + 1e-12
    copies = [
        departures[k] for k in VALUES if k in departures and k != "assigned_variance"
    ]
    assert sum(x.size for x in copies) == expected["num_copies"] * expected["n"]
    assert sum("qc" in str(key) for key in departures) == expected["num_qc"]
    counts = None
    if "dart_qc" in departures:
        counts = zip(*np.unique(departures.dart_qc, return_counts=True), strict=True)
        counts = {f"{code:g}": count for code, count in counts}
    assert counts == expected["dart_qc_counts"]
    assert set(departures.type.values) == set(expected["types"])
    for kind, numbers in expected["types"].items():
        assert_statistics(departures.isel(obs=departures.type.values == kind), numbers)
    if name == "lorenz96_truth.final":
        spun_up = departures.isel(obs=departures.cycle.values >= 40)
        assert_statistics(spun_up, expected["without_first_1600"])
    for column in departures.variables.values():
        assert column.dtype.kind != "f" or not (column == -888888).any()


def test_both_encodings_hold_the_same(folder):
    names = "small_ascii.final", "small_binary.final"
    text, binary = (read_departures(folder / name) for name in names)
    xarray.testing.assert_allclose(text, binary)


def test_an_input_file_holds_no_departures(folder):
    with pytest.raises(ValueError, match=r"external_fo\.out: holds no departures"):
        read_departures(folder / "external_fo.out")


@pytest.mark.parametrize("name", SAMPLES)
def test_only_variances_are_rewritten(folder, expected, tmp_path, name):
    template, out, count = folder / name, tmp_path / "new", expected[name]["n"]

    def tripled(rows):
        assert_first_row(rows, expected[name])
        return 3 * rows.assigned_variance.values

    assert rewrite_dart(template, out, tripled) == count
    if "binary" in name:
        before, after = (read_departures(path) for path in (template, out))
        before["assigned_variance"] *= 3
        xarray.testing.assert_equal(before, after)
        return
    lines = zip(*(x.read_bytes().split(b"\n") for x in (template, out)), strict=True)
    ratios = [float(new) / float(old) for old, new in lines if old != new]
    assert_allclose(ratios, np.full(count, 3))
