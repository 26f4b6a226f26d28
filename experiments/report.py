"""Options, tables and figures, as every experiment has them."""

import argparse
from pathlib import Path

import jax
import numpy as np


def parser(description):
    """Return a parser that has `--out` and `--small`, and turn float64 on."""
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results"), help="for figures")
    parser.add_argument(
        "--small", action="store_true", help="a small size, whose result is checked"
    )
    return parser


def parse(parser, **small):
    """Return the options. With `--small`, those given here override them."""
    options = parser.parse_args()
    return argparse.Namespace(**vars(options) | small) if options.small else options


def rms(values, axis=None):
    return np.sqrt(np.nanmean(np.square(values), axis))


def print_table(title, rows):
    """Print a Markdown table, whose rows are dictionaries with the same keys."""
    print(f"\n{title}\n")
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"Wrote {folder / name}.png")
