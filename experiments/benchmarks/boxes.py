"""Karspeck's estimate in 5-degree boxes, beside NumPy with pandas' `groupby`.

The data are simulated, and in memory. Ours is the whole of `xr.diagnose`, with its
intervals and maps; the peer gives the estimate alone.
"""

import warnings
from functools import partial

import numpy as np
import pandas
import xarray

from experiments.benchmarks.timing import Row, checked, in_turns, peak_bytes, timed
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


def measure(count, repeats):
    dataset = simulated(count)
    members = dataset["members"].values
    works = [partial(ours, dataset, x) for x in (True, False)]
    firsts = [timed(work, 1) for work in works]
    peak = peak_bytes()
    *warm, peer, total = in_turns(
        [*works, partial(theirs, dataset), members.sum], repeats
    )
    names = ("`--independent`", "with n_eff")
    expected = theirs(dataset)
    return [
        Row(
            f"`diagnose` in boxes, {count:,} x 30, {name}",
            first,
            seconds,
            peak,
            "NumPy and pandas",
            peer,
            checked(variances, expected, 1e-9),
            traffic=members.nbytes,
            note=f"{seconds / total:.1f} times `members.sum()`",
        )
        for name, (first, variances), seconds in zip(names, firsts, warm, strict=True)
    ]


def cases(small):
    return [partial(measure, 50_000, 1) if small else partial(measure, 10_000_000, 3)]
