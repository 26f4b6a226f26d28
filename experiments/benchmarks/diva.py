"""Time the Diva analysis with its exact error variance, beside a sparse direct solver.

The grid is the Mediterranean on 500 x 250 nodes (NOAA's ETOPO5 and GLOBE, public
domain), refined by `--scales`; the 1,245 observations are simulated. The peer orders
and factorises the same matrix. Each size runs in a process of its own, with no
compilation cache.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import xarray
from scipy import sparse
from scipy.sparse.linalg import splu

from experiments.benchmarks.timing import peak_bytes, timed
from jaxobs import analysis, covariance, geometry

LENGTH, VARIANCE, NOISE, OBSERVATIONS = 288.0, 0.132, 0.0306, 1245


def problem(scale):
    mask = xarray.load_dataset(Path(__file__).with_name("med_grid_500x250.nc"))["mask"]
    lon, lat = (
        np.linspace(axis[0], axis[-1], round(axis.size * scale**0.5))
        for axis in (mask.lon.values, mask.lat.values)
    )
    sea = mask.sel(lon=lon, lat=lat, method="nearest").values
    rng = np.random.default_rng(0)
    j, i = rng.choice(np.argwhere(sea), OBSERVATIONS).T
    x, y = np.array([lon[i], lat[j]]) + rng.uniform(-0.005, 0.005, (2, OBSERVATIONS))
    return geometry.Grid.spherical(lon, lat, mask=sea), x, y, rng.normal(size=x.size)


def analyse(grid, x, y, departures):
    B = covariance.Diva(grid, length=LENGTH, variance=VARIANCE)
    result = analysis.analyse(B, grid.interpolation(x, y), departures, NOISE)
    return jax.block_until_ready((result, result.error_variance()))


def peer():
    """Its name, and a function from a matrix to a function that solves with it."""
    try:
        from sksparse.cholmod import cholesky
    except ImportError:
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        return "SuperLU", lambda A: splu(A, "MMD_AT_PLUS_A", **options).solve
    return "CHOLMOD", cholesky


def as_scipy(result):
    """The matrix in the grid's own order, so that the peer gets no hint of ours."""
    factor = result.covariance.factor
    place = np.append(np.argsort(np.argsort(factor.plan.sites)), 0)
    blocks = []
    for term in factor.terms:
        rows = np.indices(term.nodes.shape)[0].ravel()
        entries = np.ravel(term.coefficients), (rows, place[np.ravel(term.nodes)])
        blocks.append(sparse.csr_matrix(entries, (len(term.nodes), factor.plan.size)))
    root = sparse.vstack(blocks)
    root.eliminate_zeros()
    sea = np.asarray(result.covariance.mask)
    return (root.T @ root).tocsc(), place[np.asarray(result.covariance.mesh.nodes)[sea]]


def measure(scale, repeats):
    grid, x, y, departures = case = problem(scale)
    first = timed(lambda: analyse(*case), 1)[0]
    warm, (result, error_variance) = timed(lambda: analyse(*case), repeats)
    peak = peak_bytes()

    name, factorise = peer()
    matrix, unknowns = as_scipy(result)
    theirs, solve = timed(lambda: factorise(matrix), repeats)
    sea = np.asarray(grid.mask)
    sides = np.zeros((matrix.shape[0], 21))
    sides[unknowns, 0] = grid.interpolation(x, y).transpose(departures / NOISE)[sea]
    probes = np.linspace(0, unknowns.size - 1, 20).astype(int)
    sides[unknowns[probes], np.arange(1, 21)] = 1
    solved = solve(sides)[unknowns]
    pairs = [
        (np.asarray(result.increment)[sea], solved[:, 0]),
        (np.asarray(error_variance)[sea][probes], solved[probes, np.arange(1, 21)]),
    ]
    difference = max(np.abs(a - b).max() / np.abs(b).max() for a, b in pairs)
    if not difference < 1e-4:
        raise SystemExit(f"The result differs from {name}'s by {difference:.1e}.")
    return {
        "sea nodes": f"{sea.sum():,}",
        "first call": f"{first:.1f} s",
        "warm": f"{warm:.2f} s",
        name: f"{theirs:.2f} s",
        "ratio": f"{warm / theirs:.1f}",
        "peak memory": f"{peak / 1e9:.1f} GB",
        "difference": f"{difference:.0e}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scales", type=float, nargs="+", default=[1, 10])
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_enable_compilation_cache", False)
        row = measure(options.scales[0], options.repeats)
        print(json.dumps(row | {"device": jax.devices()[0].device_kind}))
        return
    print(f"jax {jax.__version__}, BLAS threads {os.environ['OPENBLAS_NUM_THREADS']}")
    for index, scale in enumerate(options.scales):
        arguments = ["--worker", f"--scales={scale}", f"--repeats={options.repeats}"]
        row = json.loads(
            subprocess.check_output([sys.executable, "-m", __spec__.name, *arguments])
        )
        for cells in [row.keys()] * (index == 0) + [row.values()]:
            print("".join(f"{cell:>13}" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
