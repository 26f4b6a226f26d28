"""`jaxobs diagnose` and `jaxobs export`, from files to files."""

import json

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from jaxobs import io
from jaxobs._cli import app
from jaxobs.io._formats._rcov import read_rcov
from tests import run


def jaxobs(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.fixture(scope="module")
def diagnosed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    for number in range(12):
        table = (
            run.cycle(number).drop_vars("members").rename(analysis="final").to_pandas()
        )
        table.to_csv(folder / f"cycle_{number}.csv.gz", index=False)
    options = (
        "--column",
        "analysis=final",
        "--out",
        folder / "errors.nc",
        "--plot",
        folder / "errors.png",
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder / "cache"))
        printed = jaxobs("diagnose", *folder.glob("*.gz"), *options, "--json")
        yield folder, json.loads(printed.stdout)


def test_json_file_and_table_agree(diagnosed):
    folder, summary = diagnosed
    first, saved = summary["groups"][0], xarray.load_dataset(folder / "errors.nc")
    assert first["key"] == {"type": "radiance", "platform": "sounder_1", "channel": 4}
    assert (
        first["desroziers"]["low"]
        < 1
        < first["desroziers"]["high"]
        < first["assigned_variance"]
    )
    assert first["desroziers"]["variance"] == saved["desroziers_variance"][0]
    assert first["karspeck"] is None
    assert any("No Karspeck estimate" in note for note in summary["warnings"])
    table = jaxobs("diagnose", *folder.glob("*.gz"), "--column", "analysis=final")
    assert f"{first['desroziers']['variance'] ** 0.5:.3g} (" in table.stdout
    assert first["recommended_basis"] == "iterated"
    assert table.stdout.index("recommended") < table.stdout.index("Desroziers")
    assert "The recommended error is Desroziers' estimate carried" in table.stdout
    assert "warning: No Karspeck" in table.stderr


def test_export_to_gsi_and_jedi(diagnosed):
    folder, summary = diagnosed
    variances = np.array(
        [group["recommended"]["variance"] for group in summary["groups"]]
    )
    common = "export", folder / "errors.nc", "--to"
    printed = jaxobs(*common, "gsi", "--out", folder / "Rcov", "--total-channels", 15)
    rcov = read_rcov(folder / "Rcov")
    assert (rcov.channels.tolist(), rcov.total_channels) == ([4, 7, 9], 15)
    assert_allclose(np.diag(rcov.covariance), variances, rtol=1e-6)
    deviations = np.sqrt(np.diag(run.R) / variances)
    assert_allclose(
        rcov.covariance * np.outer(deviations, deviations), run.R, atol=0.15
    )
    assert "sounder_1  2  0.0  1.0  sea  Rcov" in printed.stdout

    options = (
        "--select",
        "channel=4",
        "--select",
        "channel=7",
        "--condition-number",
        2,
        "--scale",
    )
    printed = jaxobs(*common, "jedi", "--out", folder / "r.nc4", *options)
    assert f"inflation factor: {(variances[0] / 2) ** 0.5:.7f}"[:-3] in printed.stdout
    assert "before, 2 after" in printed.stdout
    with pytest.warns(UserWarning, match="Duplicate dimension"):
        written = xarray.load_dataset(folder / "r.nc4")["obserror_correlations"].values
    assert_allclose(written, [[1, 1 / 3], [1 / 3, 1]], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--to", "dart"], "`template` is the observation file"),
        (
            ["--to", "gsi", "--estimator", "karspeck"],
            "They have: recommended, desroziers",
        ),
        (["--to", "gsi", "--select", "channel=5"], "No group has channel 5"),
        (["--to", "gsi"], "Give `total_channels`"),
        (["--to", "gsi", "--select", "5"], "NAME=VALUE"),
    ],
)
def test_bad_export_writes_nothing(diagnosed, arguments, message):
    folder = diagnosed[0]
    printed = jaxobs(
        "export", folder / "errors.nc", "--out", folder / "none", *arguments
    )
    assert printed.exit_code == 2
    assert message in printed.stderr
    assert not (folder / "none").exists()


def test_a_matrix_that_is_not_positive_definite_is_refused(diagnosed):
    folder = diagnosed[0]
    with xarray.open_datatree(folder / "errors.nc") as saved:
        changed = saved.load().copy(deep=True)
    changed["channels_1/desroziers_covariance"].values[0, 1] = 9
    io.write(changed, folder / "indefinite.nc")
    command = "export", folder / "indefinite.nc", "--to", "gsi", "--out", folder / "R"
    command += "--total-channels", 15
    assert "positive definite" in jaxobs(*command, "--condition-number", "inf").stderr
    assert "inf before, 100 after" in jaxobs(*command).stdout


def test_flagged_channels_can_be_skipped(diagnosed):
    folder = diagnosed[0]
    with xarray.open_datatree(folder / "errors.nc") as saved:
        changed = saved.load().copy(deep=True)
    changed["recommended_flags"].values[1] = 64
    io.write(changed, folder / "flagged.nc")
    command = "export", folder / "flagged.nc", "--to", "gsi", "--out", folder / "two"
    assert "channel 7: the estimate is flagged (biased)" in jaxobs(*command).stderr
    assert jaxobs(*command, "--skip-flagged", "--total-channels", 3).exit_code == 0
    rcov = read_rcov(folder / "two")
    assert (rcov.channels.tolist(), rcov.total_channels) == ([4, 9], 3)


def test_a_file_given_twice(diagnosed):
    path = diagnosed[0] / "cycle_0.csv.gz"
    assert "given twice" in jaxobs("diagnose", path, path).stderr


@pytest.mark.parametrize(
    ("name", "system", "group"),
    [
        ("dart/aircraft_80members.final", "dart", "type=AIRCRAFT_TEMPERATURE"),
        ("roms/wc13_mod.nc", "roms", "platform=blended_SST"),
    ],
)
def test_flagged_estimates_need_force_and_only_variances_change(
    diagnosed, shared, name, system, group
):
    folder, _ = diagnosed
    source = shared / "data" / "departures" / name
    result = folder / f"{system}.nc"
    out = folder / system
    summary = json.loads(jaxobs("diagnose", source, "--out", result, "--json").stdout)
    command = (
        "export",
        result,
        "--to",
        system,
        "--template",
        source,
        "--out",
        out,
        "--select",
        group,
    )
    assert "is flagged" in jaxobs(*command).stderr
    assert jaxobs(*command, "--force", "--scale").exit_code == 0
    key, value = group.split("=")
    (chosen,) = (entry for entry in summary["groups"] if entry["key"][key] == value)
    old, new = io.read_departures(source), io.read_departures(out)
    is_chosen = (old[key] == value).values
    before, after = (x["assigned_variance"].values for x in (old, new))
    is_used = is_chosen & (old["status"] == 0).values
    assert_allclose(after[is_used].mean(), chosen["recommended"]["variance"], rtol=1e-6)
    assert_allclose(after[~is_chosen], before[~is_chosen], rtol=0)
    assert new.drop_vars("assigned_variance").equals(old.drop_vars("assigned_variance"))
