"""Running the manual's examples, and writing their output and figures into it.

`python -m tools.manual [PAGE...]` does so for the pages named, or for all of them. The
tests run the same examples, and compare what they print with the pages.

An example is a fenced `python` block, or an `sh` block with commands of `jaxobs`. A
`text` block directly after it holds its output.
"""

import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxobs._examples import write_examples
from tools.command_reference import command_reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
COMMAND_REFERENCE = ROOT / "docs" / "reference" / "commands.md"

_EXAMPLE = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```text\n(?P<output>(?:(?!```).*\n)*)```\n)?",
    re.MULTILINE,
)
_PROGRESS = re.compile(r"[A-Z][^\n]*\.\.\.$|note: ")
_LINE_WIDTH = 88
_FIGURE_PIXELS = 1600


class Example(NamedTuple):
    """A block of code, with the output that the page shows for it and its place."""

    language: str
    code: str
    output: str | None
    output_span: tuple[int, int]


def examples_in(page: Path) -> list[Example]:
    """Return the examples of a page, in its order."""
    return [
        Example(match["language"], match["code"], match["output"], match.span("output"))
        for match in _EXAMPLE.finditer(page.read_text("utf-8"))
        if match["language"] == "python" or commands_in(match["code"])
    ]


def commands_in(code: str) -> list[str]:
    """Return the commands of `jaxobs` in a shell script, each on one line."""
    lines = code.replace("\\\n", "").splitlines()
    return [line for line in lines if line.startswith("jaxobs ")]


def figures_of(page: Path) -> list[Path]:
    """Return the figures that a page under docs shows, which its examples must draw."""
    if page.parent == ROOT:
        return []
    links = re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text("utf-8"))
    return [(page.parent / link).resolve() for link in links]


def public_names(package: str) -> dict[str, list[str]]:
    """Return the names on a package's page of the reference, with their methods."""
    text = (ROOT / "docs" / "reference" / "api" / f"{package}.md").read_text("utf-8")
    entry = rf"^::: jaxobs\.{package}\.(\w+)(?:\s+options:\s+members:\s+\[([^]]*)\])?"
    return {
        name: re.findall(r"\w+", methods)
        for name, methods in re.findall(entry, text, re.MULTILINE)
    }


def run_command(command: str, folder: Path) -> subprocess.CompletedProcess[str]:
    """Run a command in a shell, with its warnings and errors among its output."""
    script = f'jaxobs() {{ "$PYTHON" -m jaxobs "$@"; }}; {command}'
    return subprocess.run(
        ["bash", "-c", script],
        cwd=folder,
        env=dict(os.environ, PYTHON=sys.executable, PYTHONPATH=str(ROOT)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )


def run_page(page: Path, folder: Path) -> Iterator[tuple[Example, str]]:
    """Run a page's examples in a folder of example files, and yield their output."""
    variables: dict[str, Any] = {}
    for example in examples_in(page):
        if example.language == "sh":
            yield example, _run_commands(example, folder)
            continue
        printed = io.StringIO()
        with contextlib.chdir(folder), contextlib.redirect_stdout(printed):
            exec(compile(example.code, page.name, "exec"), variables)
        yield example, printed.getvalue()


def _run_commands(example: Example, folder: Path) -> str:
    """Return what a block's commands print, without the lines that show progress."""
    shows_a_refusal = (example.output or "").startswith("error:")
    lines = []
    for command in commands_in(example.code):
        process = run_command(command, folder)
        if process.returncode != (2 if shows_a_refusal else 0):
            raise RuntimeError(f"{command}\n{process.stdout}")
        lines += process.stdout.splitlines()
    return "".join(f"{_folded(line)}\n" for line in lines if not _PROGRESS.match(line))


def _folded(line: str) -> str:
    """Fold a long sentence as a terminal would. A row of a table stays whole."""
    if "  " in line:
        return line
    return textwrap.fill(line, _LINE_WIDTH, break_on_hyphens=False)


def refresh(page: Path) -> None:
    """Replace the output and the figures of a page by those that it gives now."""
    from PIL import Image

    with tempfile.TemporaryDirectory() as name:
        write_examples(Path(name))
        results = list(run_page(page, Path(name)))
        for figure in figures_of(page):
            (drawn,) = Path(name).rglob(figure.name)
            image = Image.open(drawn).convert("RGB")
            image.thumbnail((_FIGURE_PIXELS, _FIGURE_PIXELS))
            image.quantize(256).save(figure, optimize=True)  # A third of the size.
    text = page.read_text("utf-8")
    for example, printed in reversed(results):  # So that the earlier spans stay put.
        if example.output is not None:
            start, end = example.output_span
            text = text[:start] + printed + text[end:]
    page.write_text(text, "utf-8")


def main() -> None:
    COMMAND_REFERENCE.write_text(command_reference(), "utf-8")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if examples_in(page):
            print(page.relative_to(ROOT), flush=True)
            refresh(page)


if __name__ == "__main__":
    main()
