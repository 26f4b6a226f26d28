"""Run every experiment, or those named, each in a process of its own.

Real data are looked for in the folder named by JAXOBS_DATA, else in ../shared.
"""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from experiments import report

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("JAXOBS_DATA", ROOT.parent / "shared")).resolve() / "data"
# Each experiment's arguments. A path is a file of real data.
EXPERIMENTS = {
    "beckers_error_fields": ["--salinity", DATA / "diva" / "med_salinity_30m.csv"],
    "nmc": [],
    "interval_coverage": [],
    "bottles": [DATA / "diva" / "med_bottles.csv"],
    "desroziers_circle": [],
    "desroziers_1dvar": [],
    "desroziers_density": [],
    "channel_recovery": [],
    "estimator_coverage": [],
    "karspeck_monte_carlo": [],
    "karspeck_global": [],
    "matching_tables": [],
    "matching_error_models": [],
    "matching_sst": [DATA / "gridded" / "fosi_kaplan_annual.nc"],
    "lorenz96": [],
    "closed_loop": [],
    "stale_mean": [],
}
PEERS = {"bottles": "gstools"}


def run(name, options):
    """What came of it, in words, and whether that is a failure."""
    arguments, note = EXPERIMENTS[name], ""
    if absent := [x for x in arguments if isinstance(x, Path) and not x.exists()]:
        note = f"{absent[0]} is missing: set JAXOBS_DATA"
        if os.environ.get("CI"):
            return f"FAILED: {note}", True
        if arguments[0] in absent:  # Not an option, so it cannot be left out.
            return f"skipped: {note}", False
        arguments, note = [], f", on simulated data only: {note}"
    if name in PEERS and not importlib.util.find_spec(PEERS[name]):
        return f"skipped: it needs `pip install {PEERS[name]}`", False

    print(f"\n## {name}", flush=True)
    command = [sys.executable, "-m", f"experiments.{name}", *arguments]
    command += ["--out", options.out.resolve(), *["--small"] * options.small]
    environment = {"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ)
    before = os.times()
    status = subprocess.run(command, cwd=ROOT, env=environment).returncode
    if status:
        return f"FAILED with status {status}", True
    *_, user, system, wall = np.subtract(os.times(), before)
    return f"{wall:.0f} s, with {user + system:.0f} s of processor time{note}", False


def main():
    parser = report.parser(__doc__)
    parser.prog = "python -m experiments"
    parser.add_argument("names", nargs="*", help=", ".join(EXPERIMENTS))
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in EXPERIMENTS]:
        parser.error(f"no experiment {unknown[0]!r}: try {', '.join(EXPERIMENTS)}")
    ended = {name: run(name, options) for name in options.names or EXPERIMENTS}
    rows = [{"experiment": name, "ran": words} for name, (words, _) in ended.items()]
    report.print_table("Summary", rows)
    sys.exit(any(failed for _, failed in ended.values()))


if __name__ == "__main__":
    main()
