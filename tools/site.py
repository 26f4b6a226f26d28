"""Hooks that bring the README, the changelog and the notebooks into the MkDocs site.

Links are written for a reader of the repository, so they are redirected here.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

_ROOT = Path(__file__).parents[1]
_EXECUTED_NOTEBOOKS = _ROOT / "build" / "notebooks"  # `make notebooks` fills it.
# The place in the site of each file that is not under docs.
_SITE_PATHS = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "experiments/README.md": "experiments.md",
} | {
    f"notebooks/{path.name}": f"notebooks/{path.stem}.md"
    for path in sorted(_ROOT.glob("notebooks/*.ipynb"))
}
_REPOSITORY_PATHS = {site: source for source, site in _SITE_PATHS.items()}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages that are not under docs, and the notebooks' figures."""
    for source, site_path in _SITE_PATHS.items():
        if source.endswith(".ipynb"):
            text, figures = _render_notebook(_EXECUTED_NOTEBOOKS / Path(source).name)
        else:
            text, figures = (_ROOT / source).read_text("utf-8"), {}
        files.append(File.generated(config, site_path, content=text))
        for name, image in figures.items():
            files.append(File.generated(config, f"notebooks/{name}", content=image))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point each relative link at its target's place in the site."""
    site_path = page.file.src_uri
    source = _REPOSITORY_PATHS.get(site_path, f"docs/{site_path}")

    def redirect(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[1]))
        target = _SITE_PATHS.get(target, target.removeprefix("docs/"))
        return "](" + posixpath.relpath(target, posixpath.dirname(site_path) or ".")

    return re.sub(r"\]\(([\w./-]+)(?=[#)])", redirect, markdown)


def _render_notebook(path: Path) -> tuple[str, dict[str, bytes]]:
    """Return an executed notebook as Markdown, and its figures by their names."""
    resources = {
        "unique_key": path.stem
    }  # Or all notebooks' figures would share names.
    text, resources = MarkdownExporter().from_filename(str(path), resources=resources)
    return text, resources["outputs"]
