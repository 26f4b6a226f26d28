"""`--help` explains every command, and `jaxobs examples` overwrites nothing."""

import re
import shlex

import pandas
import pytest
import typer
from typer.testing import CliRunner

from jaxobs._cli import app
from jaxobs._examples import CONTENTS

COMMANDS = typer.main.get_command(app).commands


def jaxobs(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_a_valid_example_and_a_sentence_for_each_option(name):
    command = COMMANDS[name]
    printed = jaxobs(name, "--help").stdout
    assert f"Example:\n  jaxobs {name}" in printed
    assert not re.search(r"<\w[^ ]*>|\bNone\b", printed)
    for rows in command.sections().values():
        for typed, meaning in rows:
            assert typed in printed
            assert re.fullmatch(r"[A-Z].*\.", meaning), typed
    example = shlex.split(command.epilog.partition("&&")[0])
    command.make_context(name, example[2:])  # It raises if the example does not parse.


def test_the_options_of_a_map_are_grouped():
    sections = COMMANDS["map"].sections()
    assert {"Input", "Grid", "Model", "Output"} <= sections.keys()
    assert "--box W,E,S,N" in dict(sections["Grid"])


def test_examples_are_written_once_and_never_over_a_users_files(tmp_path):
    folder = tmp_path / "new" / "examples"
    assert jaxobs("examples", "--out", folder).exit_code == 0
    named = {path for name in CONTENTS for path in folder.glob(name.rstrip("/"))}
    assert set(folder.iterdir()) == named
    assert len(pandas.read_csv(folder / "stations.csv", comment="#")) == 300

    (folder / "stations.csv").write_text("mine")
    again = jaxobs("examples", "--out", folder)
    assert (again.exit_code, "is not an empty folder" in again.stderr) == (2, True)
    assert (folder / "stations.csv").read_text() == "mine"
