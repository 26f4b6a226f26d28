"""The manual's examples print what it shows, and its links and names are right."""

import json
import re
import shutil

import pytest

import jaxobs
from jaxobs._examples import write_examples
from tools import manual
from tools.command_reference import command_reference
from tools.manual import PAGES, ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
NUMBER = re.compile(r"(?<![\w.)])[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?|(?<=-)\d+\.?\d*")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def differences(shown, printed):
    """Return how two outputs differ, beyond their spacing and their rounding.

    A fit may end a step sooner on another machine. So a number may be off by 5%, or by
    one in its last decimal.
    """
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return [f"The words differ:\n{printed}"]
    faults = []
    for expected, actual in zip(*map(NUMBER.findall, (shown, printed)), strict=True):
        decimals = len(expected.partition(".")[2])
        last_digit = 1.01 * 10.0**-decimals if decimals and "e" not in expected else 0
        first, second = (float(text.replace(",", "")) for text in (expected, actual))
        if second != pytest.approx(first, rel=0.05, abs=last_digit):
            faults.append(f"{actual} is shown as {expected}")
    return faults


def test_outputs_may_differ_only_in_spacing_and_rounding():
    shown = "Used 1,200 rows.\nnoise  0.0503 (0.04-0.06), mean -0.1"
    assert not differences(shown, "Used 1,200 rows. noise 0.051 (0.04-0.06), mean -0.1")
    assert differences(shown, shown.replace("0.0503", "0.06"))
    assert differences(shown, shown.replace("-0.1", "0.1"))
    assert differences(shown, shown.replace("rows", "columns"))


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    write_examples(folder)
    return folder


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("page", list(filter(manual.examples_in, PAGES)), ids=name_of)
def test_examples_print_and_draw_what_the_page_shows(page, example_files, tmp_path):
    shutil.copytree(example_files, tmp_path, dirs_exist_ok=True)
    for example, printed in manual.run_page(page, tmp_path):
        if example.output is not None:
            assert differences(example.output, printed) == []
        elif example.language == "python":
            promised = re.findall(r"^print\(.*\)  # (.*)$", example.code, re.MULTILINE)
            assert printed.splitlines() == promised
    for figure in manual.figures_of(page):
        assert list(tmp_path.rglob(figure.name)), f"Nothing drew {figure.name}."


def test_only_examples_for_a_cluster_escape_that_test():
    unrun = [page.name for page in PAGES if "```py\n" in page.read_text("utf-8")]
    assert unrun == ["devices.md"]


def test_the_reference_for_the_commands_is_up_to_date():
    assert manual.COMMAND_REFERENCE.read_text("utf-8") == command_reference()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings}


def test_links_lead_somewhere_in_the_repository():
    others = ROOT / "experiments" / "README.md", ROOT / "CHANGELOG.md"
    broken = []
    for page in (*PAGES, *NOTEBOOKS, *others):
        text = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{name_of(page)}: {path}#{anchor}")
    assert broken == []


def test_the_readme_lists_every_page_and_notebook():
    readme, *pages = PAGES
    text = readme.read_text("utf-8")
    pages = [x for x in pages if x.parent.name != "api" or x.stem == "index"]
    assert [x for x in (*pages, *NOTEBOOKS) if f"({name_of(x)})" not in text] == []


def test_every_stored_figure_is_shown():
    shown = {figure for page in PAGES for figure in manual.figures_of(page)}
    assert set((ROOT / "docs" / "figures").resolve().iterdir()) == shown


def test_functions_that_the_manual_names_are_public():
    pattern = rf"`({'|'.join(jaxobs.__all__)})\.(?!nc\b|png\b)(\w+)"
    named = {x for page in PAGES for x in re.findall(pattern, page.read_text("utf-8"))}
    assert {(p, n) for p, n in named if n not in getattr(jaxobs, p).__all__} == set()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)
def test_notebooks_are_stored_without_outputs(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    assert not any(x.get("outputs") or x.get("execution_count") for x in cells)
    assert "simulated" in "".join(cells[0]["source"])
