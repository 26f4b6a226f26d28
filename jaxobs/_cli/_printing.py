"""Text for the terminal: sentences, tables, numbers and warnings."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import typer

_LINE_WIDTH = 88


def printable(text: str) -> str:
    """Return text from a user's file with its control codes spelt out, not obeyed."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def rounded(value: float, digits: int, sign: str = "") -> str:
    """Return a number to so many significant digits, as 1230 and not 1.23e+03."""
    return f"{float(f'{value:.{digits}g}'):{sign}g}"


def in_words(items: Iterable[object]) -> str:
    """Return the items as a list in a sentence: "a, b and c"."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def print_paragraph(*sentences: str) -> None:
    """Print sentences as one wrapped paragraph."""
    text = " ".join(sentences)
    typer.echo(textwrap.fill(text, _LINE_WIDTH, break_on_hyphens=False))


def print_table(rows: Sequence[Sequence[str]], indent: str = "") -> None:
    """Print rows of cells in aligned columns."""
    from rich.cells import cell_len, set_cell_size  # Some characters are twice as wide.

    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = map(set_cell_size, row, widths)
        typer.echo((indent + "  ".join(cells)).rstrip())


def print_warnings(warnings: Iterable[str]) -> None:
    """Print each warning on a line of standard error."""
    for warning in warnings:
        typer.echo(f"warning: {printable(warning)}", err=True)


def print_left_out(counts: Mapping[str, int]) -> None:
    """Say how many observations were left out for each reason, if any were."""
    if counts:
        reasons = [
            f"{count:,} {reason.replace('_', ' ')}" for reason, count in counts.items()
        ]
        typer.echo(f"Left out {in_words(reasons)}.")


def print_written(paths: Iterable[Path | None], result: str) -> None:
    """Say which files were written, or else how to keep the `result`."""
    written = [path for path in paths if path]
    if written:
        typer.echo(f"\nWrote {in_words(written)}.")
    else:
        typer.echo(f"\nWrote nothing. Give --out to keep the {result}.")
