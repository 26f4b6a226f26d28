"""The whole `jaxobs map` command with no options, on real data with a withheld part.

The peer is GPBoost's Vecchia approximation with 20 neighbours, at whichever of two
Matérn smoothnesses scores better, or in time at the first.
Its time is that of its fit and its prediction alone.
The score is the weighted interval score, twice the mean pinball loss of five quantiles,
which ranks forecasts as the CRPS does. The tables are in the folder `data/withheld` of
JAXOBS_DATA.
"""

import os
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas
import xarray
from scipy.special import ndtri

from experiments.benchmarks.timing import Row, has, peak_bytes, timed

SHARED = Path(os.environ.get("JAXOBS_DATA", Path(__file__).parents[3] / "shared"))
FOLDER = SHARED / "data" / "withheld"
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


def scores(quantiles, truth):
    above = truth[:, None] - quantiles
    return {
        "RMSE": np.sqrt(np.mean(above[:, 2] ** 2)),
        "score": 2 * np.mean(np.maximum(LEVELS * above, (LEVELS - 1) * above)),
        "in 95%": np.mean((above[:, 0] > 0) & (above[:, 4] < 0)),
        "in 50%": np.mean((above[:, 1] > 0) & (above[:, 3] < 0)),
    }


def described(quantiles, truth):
    return ", ".join(f"{name} {x:.3f}" for name, x in scores(quantiles, truth).items())


def gpboost_quantiles(train, test, smoothness, in_time):
    import gpboost

    def on_sphere(table):
        lon, lat = np.radians(table.lon), np.radians(table.lat)
        return np.c_[np.cos(lon) * np.cos(lat), np.sin(lon) * np.cos(lat), np.sin(lat)]

    is_global = np.ptp(train.lon) > 180
    known, wanted = (
        on_sphere(x) if is_global else x[["lon", "lat"]].values for x in (train, test)
    )
    if in_time:
        days = (
            pandas.to_datetime(x.time) - pandas.Timestamp("2016") for x in (train, test)
        )
        known, wanted = (
            np.c_[since / pandas.Timedelta(days=1), x]
            for since, x in zip(days, (known, wanted), strict=True)
        )
    model = gpboost.GPModel(
        gp_coords=known,
        cov_function="matern_space_time" if in_time else "matern",
        cov_fct_shape=smoothness,
        gp_approx="vecchia",
        num_neighbors=20,
    )
    model.fit(y=train.value.values, X=np.ones((len(train), 1)))
    predicted = model.predict(
        gp_coords_pred=wanted, X_pred=np.ones((len(test), 1)), predict_var=True
    )
    return predicted["mu"][:, None] + np.sqrt(predicted["var"])[:, None] * ndtri(LEVELS)


def compared(name, every, times=None):
    tables = [
        pandas.read_csv(FOLDER / f"{name}_{x}.csv.gz")[::every]
        for x in ("train", "test")
    ]
    grid = ["--grid", FOLDER / "modis_grid.nc"] * (name == "modis")
    with tempfile.TemporaryDirectory() as folder:
        for table, file in zip(tables, ("train.csv", "test.csv"), strict=True):
            table.to_csv(Path(folder, file), index=False)
        command = [sys.executable, "-m", "jaxobs", "map", "train.csv", "--var", "value"]
        command += [*grid, "--at", "test.csv", "--out", "map.nc"]
        command += ["--times", times] if times else []
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        run = partial(
            subprocess.run, command, cwd=folder, env=environment, capture_output=True
        )
        first, ended = timed(run, 1)
        if ended.returncode:
            raise RuntimeError(ended.stderr.decode())
        peak = peak_bytes(resource.RUSAGE_CHILDREN)
        warm = timed(run, 1)[0]
        ours = xarray.load_dataset(
            Path(folder, "map.nc"), group="at"
        ).predictive_quantile.values

    # Both are scored where we predict. Our grid may put a place on land.
    is_at_sea = np.isfinite(ours[:, 0])
    truth, peer, seconds = tables[1].value.values[is_at_sea], "GPBoost", None
    if has("gpboost"):
        runs = {
            x: timed(partial(gpboost_quantiles, *tables, x, bool(times)), 1)
            for x in ((0.5,) if times else (0.5, 1.5))
        }
        best = min(runs, key=lambda x: scores(runs[x][1][is_at_sea], truth)["score"])
        seconds, theirs = runs[best]
        peer += f" at smoothness {best} ({described(theirs[is_at_sea], truth)})"
    name += " in time" if times else ""
    work = f"`jaxobs map`, {name}, at {truth.size:,} of {is_at_sea.size:,} places"
    return Row(
        work, first, warm, peak, peer, seconds, note=described(ours[is_at_sea], truth)
    )


def cases(small):
    if not FOLDER.is_dir():
        print(f"withheld is not run: {FOLDER} is missing.", file=sys.stderr)
        return []
    if small:
        return [partial(compared, "argo", 20)]
    in_time = partial(compared, "argo", 1, "2016-01-15/2016-03-15/1M")
    return [partial(compared, "argo", 1), in_time, partial(compared, "modis", 1)]
