"""Writing a result together with its figures."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray

from jaxobs.io import write
from jaxobs.io._files import check_outputs, written_whole

_FIGURE_TYPES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_output_names(
    out: Path | None, figures: Iterable[Path | None], inputs: Iterable[Path]
) -> None:
    """Raise, before any long work, if the result or a figure could not be written."""
    figure_paths = [path for path in figures if path]
    check_outputs([out, *figure_paths] if out else figure_paths, inputs)
    for path in figure_paths:
        if path.suffix.lower() not in _FIGURE_TYPES:
            raise ValueError(
                f"{path}: a figure's name must end in {', '.join(_FIGURE_TYPES)}."
            )


def save(
    result: xarray.DataTree,
    out: Path | None,
    figures: Mapping[str, Path | None],
    **map_style: Any,
) -> None:
    """Write a result and its figures, or none of them if any fails.

    Args:
        result: What a workflow returned.
        out: Where to write it, if anywhere.
        figures: Where to draw each figure, by the name of its function in `plot`.
        map_style: The options of `plot.analysis_map`.
    """
    with ExitStack() as unfinished:
        for function_name, path in figures.items():
            if path:
                from jaxobs import plot

                options = map_style if function_name == "analysis_map" else {}
                figure = getattr(plot, function_name)(result, **options)
                figure.savefig(unfinished.enter_context(written_whole(path)))
        if out:
            write(result, out)
