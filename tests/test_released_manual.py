"""The examples of the released manual still run, and still give the right values.

They are kept in `data/released_manual`, and are never edited, because a program that
followed them must go on working.
"""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray
from matplotlib.image import imread
from numpy.testing import assert_allclose

from jaxobs import io
from tests import users_files
from tools.manual import commands_in, run_command

pytestmark = pytest.mark.slow
PAGES = sorted((Path(__file__).parent / "data" / "released_manual").glob("*.md"))


def code_in(page, language):
    fenced = re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    return "\n".join(fenced)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_in(page, "python")], ids=lambda x: x.name
)
def test_examples_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = code_in(page, "python")
    exec(compile(code, page.name, "exec"), {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == promised


@pytest.mark.timeout(1800)
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if commands_in(code_in(page, "sh"))],
    ids=lambda x: x.name,
)
def test_commands_write_what_their_data_imply(page, tmp_path):
    users_files.write_all(tmp_path)
    for command in commands_in(code_in(page, "sh")):
        process = run_command(command, tmp_path)
        assert process.returncode == 0, f"{command}\n{process.stdout}"
        for name in re.findall(r"--out (\S+)", command):
            CHECKS[command.split()[1]](tmp_path / name)
        for name in re.findall(r"--plot (\S+)", command):
            colours = imread(tmp_path / name)[..., :3]
            assert (np.ptp(colours, axis=-1) > 0.2).any()  # More than text and axes.


def check_map(path):
    """A map passes through its observations, about as closely as it says."""
    obs = xarray.load_dataset(path, group="obs")
    used = obs.isel(obs=obs["status"] == 0)
    assert used.sizes["obs"] >= 60
    misfit = (used["observed"] - used["analysis"]).std()
    assert misfit < min(
        used["observed"].std(), 2 * used["assigned_variance"].mean() ** 0.5
    )


def check_departures(path):
    """The profiles have a noise of 0.5, beside which that of the runs is small."""
    departures = io.read_departures(path)
    differences = departures["observed"] - departures["background"]
    assert_allclose([differences.mean(), differences.std()], [0, 0.5], atol=0.06)


def check_diagnosis(path):
    """The true error variance is 0.25 in the profiles, and 1 in the assimilation."""
    result = xarray.load_dataset(path)
    truth = 1 if "desroziers_variance" in result else 0.25
    assert_allclose(result["recommended_variance"].median(), truth, rtol=0.25)


def check_export(path):
    """Each observation has the diagnosed variance, where the template had exactly 1."""
    diagnosed = xarray.load_dataset(path.parent / "errors.nc")["recommended_variance"]
    assert_allclose(io.read_departures(path)["assigned_variance"], diagnosed.item())


CHECKS = {
    "map": check_map,
    "collocate": check_departures,
    "diagnose": check_diagnosis,
    "export": check_export,
}
