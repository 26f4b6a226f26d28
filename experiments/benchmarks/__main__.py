"""Run the benchmarks, each beside its peer or baseline, on the device that JAX finds.

Each module's `cases(small)` lists functions that give a `Row`, or several. Each runs in
a process of its own. A result that differs from the peer's is reported as a failure.
"""

import argparse
import importlib
import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from experiments.benchmarks.timing import Row, alone, machine

CORE = (
    *("diva", "solver", "volume", "spectral", "pairs"),
    *("gradients", "matching", "kalman", "lorenz96", "enkf"),
)
WITH_FILES = (
    *("commands", "maps", "series", "boxes"),
    *("archive", "dart", "tables", "withheld"),
)
COLUMNS = "work", "first call", "warm", "peak memory", "peer", "ratio", "difference"


def cells(row, flop_rate, byte_rate):
    def seconds(time):
        return f"{time:.3g} s" if time else ""

    time, peer, ratio, share = row.warm or row.first, "", "", ""
    if row.peer:
        peer = f"{row.peer}: {seconds(row.theirs) or 'missing'}"
    if row.theirs:
        ratio = f"{time / row.theirs:.2g}"
    if row.flops:
        share = f"{100 * row.flops / time / flop_rate:.2g}% of arithmetic"
    elif row.traffic:
        share = f"{100 * row.traffic / time / byte_rate:.2g}% of memory"
    return (
        f"{row.work} ({row.note})" if row.note else row.work,
        seconds(row.first),
        seconds(row.warm),
        f"{row.peak / 1e9:.2f} GB" if row.peak else "",
        peer,
        ratio,
        "" if row.difference is None else f"{row.difference:.0e}",
        share,
    )


def measured(name, small):
    for case in importlib.import_module(f"{__package__}.{name}").cases(small):
        row_or_rows = alone(case)
        yield from [row_or_rows] if isinstance(row_or_rows, Row) else row_or_rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = *CORE, *WITH_FILES
    parser.add_argument("names", nargs="*", help=f"core, or of: {', '.join(names)}")
    parser.add_argument(
        "--small", action="store_true", help="only to see that they run"
    )
    options = parser.parse_args()
    chosen = [
        x
        for asked_for in options.names
        for x in (CORE if asked_for == "core" else [asked_for])
    ]
    if unknown := set(chosen) - set(names):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")

    def show(row):
        print("|", " | ".join(row), "|", flush=True)

    device, *rates = alone(machine)
    print(
        f"{device}: "
        f"{rates[0] / 1e9:.0f} GFLOP/s in a matrix product, {rates[1] / 1e9:.0f} GB/s "
        "through memory.\n"
    )
    show([*COLUMNS, "share of the machine's rate"])
    show(["---"] * (len(COLUMNS) + 1))
    failed = []
    for name in chosen or names:
        try:
            for row in measured(name, options.small):
                show(cells(row, *rates))
        except ModuleNotFoundError as error:
            if error.name != "netCDF4" or name in CORE:
                raise
            print(f"{name} is not run: {error.name} is missing.", file=sys.stderr)
        except RuntimeError as error:
            failed.append(f"{name} failed: {error}")
    sys.exit("\n".join(failed) or None)


if __name__ == "__main__":
    main()
