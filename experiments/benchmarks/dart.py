"""Reading a simulated obs_seq.final, beside pyDARTdiags.

Each reader has a process of its own. Times leave out the imports, and peak memory
includes them.
"""

import importlib
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from experiments.benchmarks.timing import Row, alone, checked, has, peak_bytes, timed

TYPES = {66: "ACARS_U_WIND_COMPONENT", 68: "ACARS_TEMPERATURE"}
DISTINCT_RECORDS = 1000


def write_simulated(path, count, members):
    rng = np.random.default_rng(0)
    real = "{:.15g}\n".format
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
    from jaxobs.io import read_departures

    def sums(contents):
        names = "observed", "background", "assigned_variance"
        members = contents.members[-1], contents.analysis_members[-1]
        return [float(x.sum()) for x in (*(contents[name] for name in names), *members)]

    return (lambda path: read_departures(path)), sums


def peer_reader():
    peer = importlib.import_module("pydartdiags.obs_sequence.obs_sequence")

    def sums(contents):
        members = [name for name in contents.df if "member" in name][-2:]
        names = "observation", "prior_ensemble_mean", "obs_err_var", *members
        return [float(contents.df[name].sum()) for name in names]

    return (lambda path: peer.ObsSequence(str(path))), sums


def read_with(reader, path):
    read, sums = reader()
    first, contents = timed(lambda: read(path), 1)
    return first, peak_bytes(), sums(contents)


def measure(count, members=80):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "obs_seq.final")
        write_simulated(path, count, members)
        size = path.stat().st_size
        (seconds, peak, sums) = alone(read_with, jaxobs_reader, path)
        work = f"reading DART, {count:,} observations, {size / 1e6:,.0f} MB"
        row = Row(work, seconds, None, peak, "pyDARTdiags", traffic=size)
        if not has("pydartdiags"):
            return row
        seconds, peak, expected = alone(read_with, peer_reader, path)
    return row._replace(
        theirs=seconds,
        difference=checked(np.divide(sums, expected), 1, 1e-10),
        note=f"pyDARTdiags needs {peak / 1e9:.2f} GB",
    )


def cases(small):
    return [partial(measure, 500 if small else 200_000)]
