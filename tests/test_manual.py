"""The manual's examples run, its links lead somewhere, and its notebooks are clean.

The examples of the released manual run too. They are kept in `data/released_manual`,
and are never edited, because a program that followed them must go on working.
"""

import json
import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import jaxobs
from tests import users_files

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = sorted((ROOT / "tests" / "data" / "released_manual").glob("*.md"))
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = "\n".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [line for line in lines if line.startswith("jaxobs ")]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def pages_with(examples):
    """Return the pages that have such examples, but for those that repeat another's."""
    distinct = {tuple(examples(page)): page for page in (*RELEASED, *PAGES)}
    return [page for code, page in distinct.items() if code]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", pages_with(partial(blocks, language="python")), ids=name_of
)
def test_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(compile(code, page.name, "exec"), {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == promised


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("page", pages_with(commands), ids=name_of)
def test_commands_run_in_a_shell_and_write_what_they_say(page, tmp_path):
    users_files.write_all(tmp_path)
    environment = dict(os.environ) | {"PYTHON": sys.executable, "PYTHONPATH": ROOT}
    for command in commands(page):
        script = f'jaxobs() {{ "$PYTHON" -m jaxobs "$@"; }}; {command}'
        done = subprocess.run(
            ["bash", "-c", script], cwd=tmp_path, env=environment, capture_output=True
        )
        assert done.returncode == 0, f"{command}\n{done.stderr.decode()}"
        for output in re.findall(r"--(?:out|plot) (\S+)", command):
            assert (tmp_path / output).stat().st_size > 0


def test_only_examples_for_a_cluster_escape_those_tests():
    assert [page.name for page in PAGES if blocks(page, "py")] in ([], ["devices.md"])


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings}


def test_links_lead_somewhere():
    broken = []
    for page in (
        *PAGES,
        *NOTEBOOKS,
        ROOT / "experiments" / "README.md",
        ROOT / "CHANGELOG.md",
    ):
        text = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{name_of(page)}: {path}#{anchor}")
    assert broken == []


def test_the_readme_lists_every_page_and_notebook():
    readme, *others = PAGES
    text = readme.read_text("utf-8")
    assert [x for x in (*others, *NOTEBOOKS) if f"({name_of(x)})" not in text] == []


def test_functions_that_the_manual_names_are_public():
    pattern = rf"`({'|'.join(jaxobs.__all__)})\.(?!nc\b|png\b)(\w+)"
    named = {x for page in PAGES for x in re.findall(pattern, page.read_text("utf-8"))}
    assert {(p, n) for p, n in named if n not in getattr(jaxobs, p).__all__} == set()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)
def test_notebooks_are_stored_without_outputs(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    assert not any(x.get("outputs") or x.get("execution_count") for x in cells)
    assert "simulated" in "".join(cells[0]["source"])
