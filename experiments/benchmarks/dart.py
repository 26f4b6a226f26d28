"""Time the reading of a simulated obs_seq.final, beside pyDARTdiags.

Each reader has a process of its own, and they take turns. Times leave out the imports
and peak memory includes them. pyDARTdiags may be in another environment.
"""

import argparse
import importlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.benchmarks.timing import peak_bytes, timed

TYPES = {66: "ACARS_U_WIND_COMPONENT", 68: "ACARS_TEMPERATURE"}
DISTINCT_RECORDS = 1000
# As filter writes a real when gfortran builds it, and as pyDARTdiags writes it back.
LAYOUTS = {"padded": "{:#21.17g}     \n", "compact": "{:.15g}\n"}


def write_simulated(path, count, members, layout):
    rng, real = np.random.default_rng(0), LAYOUTS[layout].format
    kinds = ["mean", "spread", *(f"member {i + 1:6}" for i in range(members))]
    copies = [
        f"{at} ensemble {kind}" for kind in kinds for at in ("prior", "posterior")
    ]

    def record():
        ensemble = rng.normal(250, [1, 0.8], (members, 2))
        summary = [ensemble.mean(0), ensemble.std(0, ddof=1)]
        values = [rng.normal(250, 2), *np.ravel([*summary, *ensemble]), 1, 0]
        lon, lat, pressure = rng.uniform([0, -1.5, 2e4], [6.28, 1.5, 1e5])
        return "".join(map(real, values)), (
            f"obdef\nloc3d\n {lon:.16g} {lat:.16g} {pressure:.16g} 2\n"
            f"kind\n {rng.choice(list(TYPES))}\n 75603 153005\n{real(6.25)}"
        )

    records = [record() for _ in range(min(count, DISTINCT_RECORDS))]
    header = [
        " obs_sequence",
        "obs_type_definitions",
        f" {len(TYPES)}",
        *(f" {code} {name}" for code, name in TYPES.items()),
        f" num_copies: {1 + len(copies)} num_qc: 2",
        f" num_obs: {count} max_num_obs: {count}",
        *("observation", *copies, "Data QC", "DART quality control"),
        f" first: 1 last: {count}",
    ]
    with path.open("w") as file:
        file.writelines(f"{line}\n" for line in header)
        for row in range(count):
            values, definition = records[row % len(records)]
            links = f" {row or -1} {row + 2 if row + 1 < count else -1} -1\n"
            file.write(f" OBS {row + 1}\n{values}{links}{definition}")


def jaxobs_reader():
    from jaxobs.io._dart import read_dart

    def sums(found):
        names = "observed", "background", "assigned_variance"
        members = found.members[-1], found.analysis_members[-1]
        return [float(x.sum()) for x in (*(found[name] for name in names), *members)]

    return (lambda path: read_dart(path, path)), sums


def peer_reader():
    peer = importlib.import_module("pydartdiags.obs_sequence.obs_sequence")

    def sums(found):
        members = [name for name in found.df if "member" in name][-2:]
        names = "observation", "prior_ensemble_mean", "obs_err_var", *members
        return [float(found.df[name].sum()) for name in names]

    return (lambda path: peer.ObsSequence(str(path))), sums


READERS = {"jaxobs": jaxobs_reader, "pyDARTdiags": peer_reader}


def measure_here(reader, path):
    read, sums = READERS[reader]()
    start = time.process_time()
    wall, found = timed(lambda: read(path), 1)
    return [wall, time.process_time() - start, peak_bytes() / 1e6, *sums(found)]


def measure_apart(python, reader, path):
    command = [python, "-m", "experiments.benchmarks.dart", "--read", reader, path]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    return json.loads(printed.splitlines()[-1])


def has_peer(python):
    try:
        found = subprocess.run(
            [python, "-c", "import pydartdiags"], capture_output=True
        )
    except OSError:
        return False
    return found.returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200_000, help="observations")
    parser.add_argument("--members", type=int, default=80)
    parser.add_argument("--layout", choices=LAYOUTS, default="padded")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peer-python", default=sys.executable, help="has pyDARTdiags")
    parser.add_argument("--read", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.read:
        print(json.dumps(measure_here(options.read[0], Path(options.read[1]))))
        return
    if not has_peer(options.peer_python):
        sys.exit(
            f"{options.peer_python} cannot import pyDARTdiags. Run `pip install "
            "pydartdiags`, here or in an environment that --peer-python names."
        )
    pythons = {"jaxobs": sys.executable, "pyDARTdiags": options.peer_python}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "obs_seq.final")
        write_simulated(path, options.count, options.members, options.layout)
        print(
            f"{options.count:,} observations, {options.members} prior and posterior "
            f"members, {path.stat().st_size / 1e6:,.0f} MB",
            flush=True,
        )
        runs = [
            [measure_apart(python, reader, path) for reader, python in pythons.items()]
            for _ in range(options.repeats)
        ]
    ours, theirs = np.median(runs, axis=0)
    if not np.allclose(ours[3:], theirs[3:], rtol=1e-10, atol=0):
        sys.exit(f"The readers' column sums differ: {ours[3:]} and {theirs[3:]}.")
    print(f"{'':12}{'wall, s':>10}{'CPU, s':>10}{'peak, MB':>10}")
    for name, row in {
        "jaxobs": ours,
        "pyDARTdiags": theirs,
        "ratio": theirs / ours,
    }.items():
        print(f"{name:12}" + "".join(f"{value:10,.2f}" for value in row[:3]))


if __name__ == "__main__":
    main()
