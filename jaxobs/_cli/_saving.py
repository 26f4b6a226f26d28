"""A result and its figure, on disk."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import xarray

from jaxobs.io import write
from jaxobs.io._files import check_outputs, written_whole

_FIGURE_TYPES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_names(out: Path | None, figure: Path | None, inputs: Iterable[Path]) -> None:
    check_outputs([path for path in (out, figure) if path], inputs)
    if figure and figure.suffix.lower() not in _FIGURE_TYPES:
        raise ValueError(
            f"{figure}: a figure's name must end in {', '.join(_FIGURE_TYPES)}."
        )


def save(
    result: xarray.DataTree, out: Path | None, figure: Path | None, drawing: str
) -> None:
    """Write both, or neither. `drawing` names a function of `plot`."""
    with ExitStack() as stack:
        if figure:
            from jaxobs import plot

            getattr(plot, drawing)(result).savefig(
                stack.enter_context(written_whole(figure))
            )
        if out:
            write(result, out)
