"""Reading a simulated table of a million rows, beside `pandas.read_csv`.

jaxobs' time includes all that a command does to the rows: their names, ranges, times,
fills and flags. pandas leaves the times as text.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas

from experiments.benchmarks.timing import Row, checked, in_turns, peak_bytes, timed


def simulated(count, is_wide):
    rng = np.random.default_rng(0)
    table = pandas.DataFrame(
        {
            "lon": rng.uniform(0, 30, count).round(4),
            "lat": rng.uniform(30, 45, count).round(4),
            "salinity": rng.normal(38, 0.3, count).round(3),
        }
    )
    if not is_wide:
        return table
    seconds = rng.integers(0, 6e8, count).astype("m8[s]")
    return table.assign(
        time=(np.datetime64("2000-01-01", "s") + seconds).astype(str),
        depth=rng.uniform(0, 2000, count).round(1),
        cruise=[f"cruise {k % 300}" for k in range(count)],
        qc=rng.choice([1, 2, 4], count),
    )


def reading(count, is_wide):
    from jaxobs.io._standard._options import ReadingOptions
    from jaxobs.xr._common._observations import load_observations

    with tempfile.TemporaryDirectory() as folder:
        simulated(count, is_wide).to_csv(path := Path(folder, "t.csv"), index=False)
        ours = partial(load_observations, path, "salinity", ReadingOptions())
        peer = partial(pandas.read_csv, path)
        (first, rows) = timed(ours, 1)
        frame = peer()
        warm, theirs = in_turns([ours, peer], 5)
    columns = (
        "seven columns, with times, names and flags" if is_wide else "three numbers"
    )
    return Row(
        f"reading {count:,} rows of {columns}",
        first,
        warm,
        peak_bytes(),
        peer="pandas",
        theirs=theirs,
        difference=checked(rows.given_values, frame["salinity"], 1e-12),
    )


def cases(small):
    return [partial(reading, 10**4 if small else 10**6, x) for x in (False, True)]
