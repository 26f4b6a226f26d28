"""Each system's real output against statistics computed independently."""

import json

import numpy as np
import pytest

from jaxobs.geometry import Status
from jaxobs.io._formats._roms import rewrite_roms
from jaxobs.io._read import read_departures


@pytest.fixture(scope="module")
def load(shared):
    reference = json.loads((shared / "reference/departures_expected.json").read_text())

    def load(name, **options):
        if name.startswith("odb"):
            pytest.importorskip("pyodc")
        path = shared / "data/departures" / name
        return read_departures(path, **options), reference.get("files", reference)[name]

    return load


def assert_statistics(rows, expected):
    used = rows.isel(obs=rows.status.values == Status.USED)
    computed = {"n": rows.sizes["obs"], "n_used": used.sizes["obs"]}
    if computed["n_used"]:
        omb = (used.observed - used.background).values
        computed |= {"omb_mean": omb.mean(), "omb_rms": np.mean(omb**2) ** 0.5}
        if "assigned_variance" in used:
            computed["assigned_sigma_o"] = used.assigned_variance.values.mean() ** 0.5
        if "analysis" in used:
            oma = (used.observed - used.analysis).values
            product = np.mean(oma * omb)
            computed |= {
                "n_paired": np.isfinite(oma).sum(),
                "oma_mean": oma.mean(),
                "oma_rms": np.mean(oma**2) ** 0.5,
                "desroziers_var_o": product,
                "desroziers_sigma_o": product**0.5,
                "desroziers_var_o_centred": product - oma.mean() * omb.mean(),
                "desroziers_var_b": np.mean((omb - oma) * omb),
            }
        if "obs_type" in used:
            (computed["obs_type"],) = set(used.obs_type.values)
    assert computed == pytest.approx(expected, rel=1e-6)


def assert_groups(departures, column, expected):
    keys = departures[column].values
    keys = keys if keys.dtype == object else keys.astype(int).astype(str)
    assert set(keys) == set(expected)
    for key, statistics in expected.items():
        assert_statistics(departures.isel(obs=keys == key), statistics)


def tally(column):
    codes, counts = np.unique(column, return_counts=True)
    return dict(zip(map(str, codes), counts, strict=True))


@pytest.mark.parametrize(
    ("name", "column", "options"),
    [
        ("ioda/scatwind.nc4", "type", {}),
        ("ioda/sondes_q_hofx_v2.nc4", "type", {}),
        ("odb/amsua_ch5.odb", "varno", {}),
        ("odb/radiosondes.odb", "varno", {}),
        ("roms/wc13_mod.nc", "obs_provenance", {}),
        ("nemo/synthetic_feedback.nc", "type", {"accept": (1, 129)}),
    ],
)
def test_statistics_by_type(load, name, column, options):
    departures, expected = load(name, **options)
    assert_groups(departures, column, expected["types"])
    for flag in {"datum_status", "VAR_QC", "EffectiveQC"} & set(departures):
        counts = expected.get("qc_counts") or expected["datum_status_counts"]
        assert tally(departures[flag]) == counts
    if "fg_depar_missing" in expected:
        assert departures.sizes["obs"] == expected["rows"]
        assert departures.background.isnull().sum() == expected["fg_depar_missing"]


def test_radiances_by_channel(load):
    departures, expected = load("ioda/amsua_n19.nc4")
    assert_groups(departures, "channel", expected["channels"])
    used = departures.status.values == Status.USED
    assert used.sum() == expected["n_used"] == (departures.PreQC == 0).sum()
    assert departures.observed.isnull().sum() == expected["n_obsvalue_missing"]
    table = np.zeros((expected["locations"], 15), int)
    table[departures.report, departures.channel.astype(int) - 1] = used
    assert (table.T @ table).tolist() == expected["omb_channel_covariance"]["counts"]
    assert "sensorScanPosition" in departures


def test_an_empty_cycle_has_no_rows(load):
    assert load("ioda/satwind_empty.nc4")[0].sizes["obs"] == 0


def test_renamed_columns_need_a_map(load):
    with pytest.raises(ValueError, match=r"renamed_columns.*no departures.*'fg_dep'"):
        load("odb/renamed_columns.odb")
    columns = {"background_departure": "fg_dep", "analysis_departure": "an_dep"}
    departures, expected = load("odb/renamed_columns.odb", columns=columns)
    assert_statistics(departures, expected["types"]["all"])
    assert departures.departures_only == 1


def test_roms_costs(load):
    departures, expected = load("roms/wc13_mod.nc")
    omb, oma = (departures.observed - departures[k] for k in ("background", "analysis"))
    weight = 1 / departures.assigned_variance
    computed = {
        "n": departures.sizes["obs"],
        "Jo_background": float((omb**2 * weight).sum() / 2),
        "Jo_analysis": departures.nonlinear_cost,
        "final_linear_Jo_in_file": departures.linear_cost,
        "two_Jmin_over_n_in_file": departures.cost_per_observation,
        "mean_oma_omb_over_r": float((oma * omb * weight).mean()),
    }
    assert computed == pytest.approx({key: expected[key] for key in computed})
    assert (oma**2 * weight).sum() / 2 == pytest.approx(expected["Jo_analysis"])


def test_rewriting_roms_with_its_own_variances_changes_no_byte(shared, tmp_path):
    template, out = shared / "data/departures/roms/wc13_mod.nc", tmp_path / "new.nc"
    assert rewrite_roms(template, out, lambda rows: rows.assigned_variance.values) == 0
    assert out.read_bytes() == template.read_bytes()


def test_argo_profiles_have_no_departures(load):
    with pytest.raises(ValueError, match=r"2901780_prof.*no departures"):
        load("argo/2901780_prof.nc")
