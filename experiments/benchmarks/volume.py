"""Time the three-dimensional analysis of the Mediterranean, on ETOPO5's bathymetry.

"direct" is the analysis with its exact error, beside CHOLMOD's factorisation of the
same matrix. "multigrid" is the analysis and the clever poor man's error. The 15,000
bottles are simulated, in 1,500 casts. Each case runs in a process of its own.
"""

import argparse
import functools
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np

from experiments.benchmarks.diva import as_scipy, peer
from experiments.benchmarks.timing import alone, peak_bytes, timed
from experiments.report import print_table
from jaxobs import analysis, covariance, geometry
from jaxobs._data import sea_depth, sea_depth_at
from jaxobs._linalg import Helmholtz

NOISE, TOLERANCE = 0.1, 1e-6


def problem(nodes):
    """On a grid of about that many sea nodes, refined alike along all three axes."""
    jax.config.update("jax_enable_x64", True)
    scale = (nodes / 1.05e6) ** (1 / 3)
    lon = np.linspace(-5.5, 36.5, round(500 * scale))
    lat = np.linspace(30, 46, round(250 * scale))
    depth = 2500 * np.linspace(0, 1, round(32 * scale)) ** 2
    sea = sea_depth(lon, lat) > depth[:, None, None]
    grid = geometry.Grid.spherical(lon, lat, depth, mask=sea)
    rng = np.random.default_rng(0)
    x, y = rng.uniform([-5, 31], [36, 45], (20_000, 2)).T
    x, y = (each[sea_depth_at(x, y) > 100][:1500].repeat(10) for each in (x, y))
    z = np.minimum(sea_depth_at(x, y), 2500) * rng.random(x.size) ** 2
    length = 100.0, 100.0, np.broadcast_to(50 + depth[:, None, None] / 4, sea.shape)
    values = np.sin(x / 2 + y / 3 + z / 300) + rng.normal(0, NOISE**0.5, x.size)
    return grid, length, grid.interpolation(x, y, z), values


def direct(nodes, repeats):
    grid, length, H, values = problem(nodes)

    def ours():
        B = covariance.Diva(grid, length=length, edge="closed")
        result = analysis.analyse(B, H, values, NOISE)
        return jax.block_until_ready((result, result.error_variance()))[0]

    first, result = timed(ours, 1)
    (name, factorise), (matrix, unknowns) = peer(), as_scipy(result)
    sea, side = np.asarray(grid.mask), np.zeros(matrix.shape[0])
    side[unknowns] = H.transpose(values / NOISE)[sea]
    difference = np.abs(factorise(matrix)(side)[unknowns] - result.increment[sea]).max()
    del result
    works = ours, lambda: factorise(matrix)
    warm, theirs = np.median(
        [[timed(x, 1)[0] for x in works] for _ in range(repeats)], 0
    )
    return {
        "sea nodes": f"{sea.sum():,}",
        "first call": f"{first:.0f} s",
        "warm": f"{warm:.1f} s",
        name: f"{theirs:.1f} s",
        "ratio": f"{warm / theirs:.1f}",
        "difference": f"{difference:.0e}",
    }


def multigrid(nodes):
    grid, length, H, values = problem(nodes)
    B, applications = covariance.MultigridDiva(grid, length=length), []
    plain = Helmholtz.apply

    def counted(self, columns, x):
        if x.shape == B.widths[0].shape:
            jax.debug.callback(lambda _: applications.append(1), x[0, 0])
        return plain(self, columns, x)

    Helmholtz.apply = counted
    tool = functools.partial(analysis.analyse, tolerance=TOLERANCE)
    first, result = timed(lambda: jax.block_until_ready(tool(B, H, values, NOISE)), 1)
    steps, count = result.convergence.iterations, len(applications)
    del result
    options = {"method": "clever", "background_variance": 1.0, "tool": tool}
    error = timed(lambda: analysis.error_field(B, H, values, NOISE, **options), 1)[0]
    return {
        "sea nodes": f"{grid.mask.sum():,}",
        "analysis, compiling included": f"{first:.0f} s",
        "steps": int(steps),
        "fine-grid stencils": f"{count:,}",
        "clever error": f"{error:.0f} s",
        "peak memory": f"{peak_bytes() / 1e9:.1f} GB",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--direct", type=float, nargs="*", default=[46_000])
    parser.add_argument("--multigrid", type=float, nargs="*", default=[1e5])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if options.direct:
        print_table(
            "direct", [alone(direct, n, options.repeats) for n in options.direct]
        )
    if options.multigrid:
        print_table("multigrid", [alone(multigrid, n) for n in options.multigrid])


if __name__ == "__main__":
    main()
