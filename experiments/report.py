"""Tables and figures, as every experiment makes them."""

import argparse
from pathlib import Path

import jax


def parser(description):
    """A command line with `--out`. Also turns float64 on."""
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results"), help="for figures")
    return parser


def print_table(title, rows):
    """Rows that are dictionaries with the same keys, in Markdown."""
    print(f"\n{title}\n")
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"Wrote {folder / name}.png")
