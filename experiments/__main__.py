"""Run every experiment, or those named, each in a process of its own.

Real data are looked for in the folder named by JAXOBS_DATA, else in ../shared.
"""

import importlib.util
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from experiments import report

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("JAXOBS_DATA", ROOT.parent / "shared")).resolve() / "data"
# Each experiment's arguments. A path is a file of real data.
EXPERIMENTS = {
    "beckers_error_fields": ["--salinity", DATA / "diva" / "med_salinity_30m.csv"],
    "nmc": [],
    "interval_coverage": [],
    "mapping_defaults": [],
    "bottles": [DATA / "diva" / "med_bottles.csv"],
    "mapping_components": [],
    "two_variables": [DATA / "diva" / "med_bottles.csv"],
    "desroziers_circle": [],
    "desroziers_1dvar": [],
    "desroziers_density": [],
    "channel_recovery": [],
    "estimator_coverage": [],
    "recommended": [],
    "karspeck_monte_carlo": [],
    "karspeck_global": [],
    "matching_tables": [],
    "matching_error_models": [],
    "matching_sst": [DATA / "gridded" / "fosi_kaplan_annual.nc"],
    "first_model_coverage": [],
    "lorenz96": [],
    "closed_loop": [],
    "stale_mean": [],
}
PEERS = {"bottles": "gstools"}


def run(name, options):
    """Run one experiment, and return its outcome in words and whether it failed."""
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

    command = [sys.executable, "-m", f"experiments.{name}", *arguments]
    command += ["--out", options.out.resolve()]
    if options.small:
        command.append("--small")
    environment = {"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ)
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    print(f"Running {name}...", file=sys.stderr)
    start = time.perf_counter()
    process = subprocess.run(command, cwd=ROOT, env=environment, **output)
    print(f"\n## {name}\n{process.stdout}", flush=True)
    if process.returncode:
        return f"FAILED with status {process.returncode}", True
    return f"in {time.perf_counter() - start:.0f} s{note}", False


def main():
    parser = report.parser(__doc__)
    parser.prog = "python -m experiments"
    parser.add_argument("names", nargs="*", help=", ".join(EXPERIMENTS))
    parser.add_argument("--jobs", type=int, default=1, help="how many at once")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in EXPERIMENTS]:
        parser.error(f"no experiment {unknown[0]!r}: try {', '.join(EXPERIMENTS)}")
    names = options.names or list(EXPERIMENTS)
    with ThreadPoolExecutor(options.jobs) as pool:
        outcomes = pool.map(lambda name: run(name, options), names)
        outcome_by_name = dict(zip(names, outcomes, strict=True))
    rows = [
        {"experiment": name, "ran": words}
        for name, (words, _) in outcome_by_name.items()
    ]
    report.print_table("Summary", rows)
    sys.exit(any(failed for _, failed in outcome_by_name.values()))


if __name__ == "__main__":
    main()
