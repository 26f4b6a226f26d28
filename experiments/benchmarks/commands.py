"""Whole processes, with an empty compilation cache and then with it filled.

The baseline is a process that imports JAX, or for the two that load no JAX, a bare one.
"""

import os
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from experiments.benchmarks import diva
from experiments.benchmarks.timing import Row, in_turns, peak_bytes, timed

SCRIPT = """
import jax, numpy as np
from jaxobs import analysis, covariance, geometry

jax.config.update("jax_enable_x64", True)
case = np.load("case.npz")
grid = geometry.Grid.spherical(case["lon"], case["lat"], mask=case["mask"])
B = covariance.Diva(grid, length=288.0, variance=0.132)
H = grid.interpolation(case["x"], case["y"])
result = analysis.analyse(B, H, case["departures"], 0.0306)
np.save("result.npy", [result.increment, result.error_variance()])
"""
MAP = "-m", "jaxobs", "map", "obs.csv", "--grid", "grid.nc", "--out", "map.nc"
GIVEN = "--length", "288", "--variance", "0.132", "--noise", "0.0306"
FITS = [
    ("with the fit", (), 2000),
    ("with `--stationary`", ("--stationary",), 2000),
    ("with the fit, of 20,000 observations", (), 20_000),
]


def write_case(folder, scale, count, *, netcdf):
    grid = diva.mediterranean(scale)
    (lon, lat) = grid.axes
    (x, y, noise) = diva.simulated(grid, count)
    values = np.sin(x / 3) * np.cos(y / 2) / 2 + diva.NOISE**0.5 * noise
    arrays = {"lon": lon, "lat": lat, "mask": grid.mask, "x": x, "y": y}
    np.savez(folder / "case.npz", departures=values, **arrays)
    if netcdf:
        import xarray

        table = np.c_[x, y, values]
        np.savetxt(
            folder / "obs.csv", table, "%.6f", ",", header="lon,lat,v", comments=""
        )
        mask = xarray.DataArray(grid.mask, {"lat": lat, "lon": lon}, name="mask")
        mask.astype("i1").to_netcdf(folder / "grid.nc")


def process(work, arguments, scale=None, count=2000):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if scale:
            write_case(folder, scale, count, netcdf="map" in arguments)
        environment = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": str(folder / "cache"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }

        def run(*arguments):
            command = [sys.executable, *arguments]
            options = {"cwd": folder, "env": environment, "capture_output": True}
            if (ended := subprocess.run(command, **options)).returncode:
                raise RuntimeError(ended.stderr.decode())

        baseline = "import jax" if scale else "pass"
        first = timed(partial(run, *arguments), 1)[0]
        peak = peak_bytes(resource.RUSAGE_CHILDREN) if scale else None
        programs = len(list((folder / "cache").glob("*-cache")))
        works = partial(run, *arguments), partial(run, "-c", baseline)
        warm, theirs = in_turns(works, 3)
    note = f"{programs} programs" if scale else ""
    return Row(work, first, warm, peak, f"`python -c '{baseline}'`", theirs, note=note)


def cases(small):
    scale, size = (0.02, "a small grid") if small else (1, "500 x 250")
    return [
        partial(process, "`jaxobs --help`", ["-m", "jaxobs", "--help"]),
        partial(process, "`import jaxobs`", ["-c", "import jaxobs"]),
        partial(
            process, f"a script: Diva with exact error, {size}", ["-c", SCRIPT], scale
        ),
        partial(process, f"`jaxobs map`, {size}, given parameters", MAP + GIVEN, scale),
        *[
            partial(process, f"`jaxobs map`, {size}, {work}", MAP + options, 1, count)
            for work, options, count in FITS * (not small)
        ],
    ]
