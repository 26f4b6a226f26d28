"""The gradient of each fit in its simulated data, beside the fit alone."""

from functools import partial

import jax
import numpy as np

from experiments.benchmarks.timing import Row, checked, in_turns, peak_bytes, timed
from jaxobs import covariance, estimate, geometry, mapping, matching


def stations(side, count):
    """Return a grid, positions on it, and their departures."""
    rng = np.random.default_rng(0)
    axis = np.arange(float(side))
    grid = geometry.Grid.cartesian(axis, axis)
    places = rng.uniform(0, side - 1, (count, 2))
    B = covariance.Diva(grid, length=side / 12, variance=1.0)
    field = B.sample(jax.random.key(0))
    return (
        grid,
        places,
        grid.interpolation(*places.T).apply(field) + rng.normal(0, 0.3, count),
    )


def diva(size):
    grid, places, data = stations(size, size**2 // 4)
    H = grid.interpolation(*places.T)
    return lambda data: estimate.diva(grid, H, data).noise.value, data


def mapping_model(size):
    grid, places, data = stations(size, size**2 // 4)
    model = mapping.Model(grid)
    H = grid.interpolation(*places.T)
    return (
        lambda x: mapping.fit(model, mapping.Data(H, x)).estimates["noise"].value,
        data,
    )


def kernel(places, length=8.0, variance=1.0):
    return covariance.Kernel(
        places, length=length, variance=variance, correlation="soar"
    )


def likelihood(size):
    _, places, data = stations(100, 4 * size)
    start = {"length": 5.0, "variance": 1.0, "noise": 0.2}

    def build(p):
        return kernel(places, p["length"], p["variance"]), p["noise"]

    fit = partial(estimate.likelihood, build, start, np.arange(len(places)))
    return lambda data: fit(data).parameters["noise"].value, data


def tune(size):
    _, places, data = stations(100, 4 * size)
    fit = partial(estimate.tune, kernel(places), np.arange(len(places)), noise=0.2)
    return lambda data: fit(data).observation[-1, 0], data


def hollingsworth_lonnberg(size):
    _, places, data = stations(100, 100 * size)
    fit = partial(
        estimate.hollingsworth_lonnberg, geometry.Pairs(places, np.arange(12.0))
    )
    return lambda data: fit(data).observation.variance, data


def fit_nonlinear(method, size):
    def build(p):
        Q, R = (p[name] * np.ones((1, 4)) for name in "QR")
        return matching.ErrorModel(p["A"] * np.eye(4), np.eye(4), Q, R)

    start = {"A": 0.7, "Q": 1.0, "R": 1.0}
    record = build(start).simulate([1, 1], jax.random.key(0), 5 * size)
    fit = partial(matching.fit_nonlinear, build, start, method=method)
    return lambda record: fit(record).parameters["R"].value, record


FITS = {
    "estimate.diva": diva,
    "estimate.likelihood": likelihood,
    "estimate.hollingsworth_lonnberg": hollingsworth_lonnberg,
    "estimate.tune": tune,
    "matching.fit_nonlinear, by matching": partial(fit_nonlinear, "exact"),
    "matching.fit_nonlinear, by likelihood": partial(fit_nonlinear, "likelihood"),
    "mapping.fit": mapping_model,
}


def measure(name, size):
    function, data = FITS[name](size)
    alone, both = jax.jit(function), jax.jit(jax.value_and_grad(function))
    first, (_, gradient) = timed(lambda: both(data), 1)
    slope = (alone(data * 1.001) - alone(data * 0.999)) / 0.002
    warm, baseline = in_turns([partial(f, data) for f in (both, alone)], 5)
    difference = checked((gradient * data).sum(), slope, 0.03)
    work = f"The value and gradient of `{name}`, {data.size:,} data"
    return Row(work, first, warm, peak_bytes(), "the fit alone", baseline, difference)


def cases(small):
    if small:
        return [partial(measure, "estimate.diva", 24)]
    return [partial(measure, name, 100) for name in FITS]
