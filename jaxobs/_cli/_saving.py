"""A result and its figures, on disk."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray

from jaxobs.io import write
from jaxobs.io._files import check_outputs, written_whole

_FIGURE_TYPES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_names(
    out: Path | None, figures: Iterable[Path | None], inputs: Iterable[Path]
) -> None:
    drawn = [figure for figure in figures if figure]
    check_outputs([out, *drawn] if out else drawn, inputs)
    for figure in drawn:
        if figure.suffix.lower() not in _FIGURE_TYPES:
            raise ValueError(
                f"{figure}: a figure's name must end in {', '.join(_FIGURE_TYPES)}."
            )


def save(
    result: xarray.DataTree,
    out: Path | None,
    figures: Mapping[str, Path | None],
    **options: Any,
) -> None:
    """Write all, or none. `figures` are by the names of the functions of `plot`.

    The `options` go to the first of those functions.
    """
    with ExitStack() as stack:
        for drawing, path in figures.items():
            if path:
                from jaxobs import plot

                figure = getattr(plot, drawing)(result, **options)
                figure.savefig(stack.enter_context(written_whole(path)))
            options = {}
        if out:
            write(result, out)
