"""The Diva analysis with its exact error variance; and the likelihood's gradient.

The grid is the Mediterranean on 500 x 250 nodes (NOAA's ETOPO5 and GLOBE, public
domain), and that with ten times the nodes. The 1,245 observations are simulated.
"""

from functools import partial
from pathlib import Path

import jax
import numpy as np

from experiments.benchmarks import direct
from experiments.benchmarks.timing import Row, checked, in_turns, peak_bytes, timed
from jaxobs import analysis, covariance, geometry

LENGTH, VARIANCE, NOISE, OBSERVATIONS = 288.0, 0.132, 0.0306, 1245


def mediterranean(scale=1.0):
    """Return the Mediterranean grid, with `scale` times its nodes."""
    with np.load(Path(__file__).with_name("mediterranean.npz")) as file:
        mask, axes = file["mask"], (file["lon"], file["lat"])
    at = [np.linspace(0, x.size - 1, round(x.size * scale**0.5)) for x in axes]
    lon, lat = (np.interp(i, range(x.size), x) for i, x in zip(at, axes, strict=True))
    sea = mask[np.ix_(*(np.rint(i).astype(int) for i in reversed(at)))]
    return geometry.Grid.spherical(lon, lat, mask=sea)


def simulated(grid, count=OBSERVATIONS):
    """Return the longitudes, latitudes and departures of random observations."""
    rng = np.random.default_rng(0)
    (lon, lat) = map(np.asarray, grid.axes)
    j, i = rng.choice(np.argwhere(np.asarray(grid.mask)), count).T
    x, y = np.array([lon[i], lat[j]]) + rng.uniform(-0.005, 0.005, (2, count))
    return x, y, rng.normal(size=count)


def with_error(scale, repeats):
    grid = mediterranean(scale)
    x, y, departures = simulated(grid)

    def build():
        B = covariance.Diva(grid, length=LENGTH, variance=VARIANCE)
        return B, grid.interpolation(x, y)

    return direct.beside_peer("Diva", build, departures, NOISE, repeats)


def gradient(scale, repeats):
    """Time the likelihood's gradient, beside the analysis with its error.

    The gradient is checked by central differences.
    """
    grid = mediterranean(scale)
    x, y, departures = simulated(grid)
    logs = np.log([LENGTH, VARIANCE, NOISE])
    B = covariance.Diva(grid, length=LENGTH, variance=VARIANCE)

    def analysed(logs):
        length, variance, noise = jax.numpy.exp(logs)
        B = covariance.Diva(grid, length=length, variance=variance)
        return analysis.analyse(B, grid.interpolation(x, y), departures, noise)

    both = jax.jit(jax.value_and_grad(lambda logs: analysed(logs).log_likelihood()))
    first, (_, slopes) = timed(lambda: both(logs), 1)
    peak = peak_bytes()
    steps = 1e-3 * np.eye(3)
    expected = [(both(logs + h)[0] - both(logs - h)[0]) / 2e-3 for h in steps]
    works = [lambda: both(logs), lambda: analysed(logs).error_variance()]
    works[1]()
    warm, baseline = in_turns(works, repeats)
    return Row(
        f"Diva, {grid.mask.sum():,} sea nodes, likelihood and gradient",
        first,
        warm,
        peak,
        "the analysis with exact error",
        baseline,
        checked(slopes, expected, 1e-4),
        2 * direct.arithmetic(B.mesh.plan),
    )


def cases(small):
    if small:
        return [partial(with_error, 0.02, 1), partial(gradient, 0.02, 1)]
    return [
        partial(with_error, 1, 9),
        partial(with_error, 10, 5),
        partial(gradient, 1, 9),
    ]
