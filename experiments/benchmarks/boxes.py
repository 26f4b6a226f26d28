"""Time Karspeck's estimate in 5-degree boxes, beside NumPy with pandas' `groupby`.

The data are simulated, and in memory. Ours is the whole of `xr.diagnose`, with its
intervals and maps; the peer gives the estimate alone.
"""

import argparse
import warnings

import numpy as np
import pandas
import xarray

from experiments.benchmarks.timing import timed
from experiments.report import print_table
from jaxobs import xr


def simulated(count, members=30):
    rng = np.random.default_rng(0)
    ensemble = rng.random((members, count))
    ensemble += 290
    columns = {
        "longitude": rng.uniform(-180, 180, count),
        "latitude": rng.uniform(-90, 90, count),
        "observed": rng.normal(290.5, 1, count),
    }
    dataset = xarray.Dataset({name: ("obs", x) for name, x in columns.items()})
    return dataset.assign(members=(("member", "obs"), ensemble))


def ours(dataset, independent):
    with warnings.catch_warnings(action="ignore"):
        maps = xr.diagnose(dataset, by="box", keep_mean=True, independent=independent)
    return maps["karspeck_variance"].values.ravel()


def theirs(dataset):
    members, lon, lat = (
        dataset[x].values for x in ("members", "longitude", "latitude")
    )
    box = np.floor(lat / 5).astype(int) * 72 + np.floor(lon / 5).astype(int)
    excess = (dataset["observed"].values - members.mean(axis=0)) ** 2
    excess -= (1 + 1 / len(members)) * members.var(axis=0, ddof=1)
    return pandas.Series(excess).groupby(box).mean().to_numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--observations", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    dataset = simulated(options.observations)
    works = {
        "members.sum()": dataset["members"].values.sum,
        "NumPy and pandas": lambda: theirs(dataset),
        "jaxobs, `independent`": lambda: ours(dataset, True),
        "jaxobs, with n_eff": lambda: ours(dataset, False),
    }
    first, results = zip(*(timed(work, 1) for work in works.values()), strict=True)
    turns = [[timed(x, 1)[0] for x in works.values()] for _ in range(options.repeats)]
    warm = np.median(turns, axis=0)
    rows = [
        {
            "": name,
            "first call": f"{cold:.2f} s",
            "warm": f"{time:.2f} s",
            "times the sum": f"{time / warm[0]:.1f}",
            "times as fast as pandas": f"{warm[1] / time:.1f}",
        }
        for name, cold, time in zip(works, first, warm, strict=True)
    ]
    print_table(f"{options.observations:,} observations of 30 members", rows)
    print(f"Largest difference: {np.abs(np.array(results[2:]) - results[1]).max():.0e}")


if __name__ == "__main__":
    main()
