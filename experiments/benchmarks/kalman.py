"""The Kalman filter, its smoother and its likelihood's gradient, beside dynamax's.

The records are simulated, and have no gaps, which dynamax does not take.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks.timing import Row, checked, has, in_turns, peak_bytes, timed
from jaxobs import matching


def ours(model):
    def moments(states):
        return states.mean, states.covariance

    return {
        "filter": lambda weights, record: moments(model.filter(weights, record)),
        "smoother": lambda weights, record: moments(model.smooth(weights, record)),
        "gradient": lambda weights, record: [
            jax.grad(model.log_likelihood)(weights, record)
        ],
    }


def theirs(model):
    from dynamax.linear_gaussian_ssm import inference

    A, H = model.transition, model.observation_operator

    def run(method, weights, record):
        Q, R, P = model.covariances(weights)
        parameters = inference.make_lgssm_params(jnp.zeros(len(A)), P, A, Q, -H, R)
        return method(parameters, record)

    def filtered(weights, record):
        result = run(inference.lgssm_filter, weights, record)
        return result.filtered_means, result.filtered_covariances

    def smoothed(weights, record):
        result = run(inference.lgssm_smoother, weights, record)
        return result.smoothed_means, result.smoothed_covariances

    slope = jax.grad(
        lambda *arguments: run(inference.lgssm_filter, *arguments).marginal_loglik
    )
    return {
        "filter": filtered,
        "smoother": smoothed,
        "gradient": lambda *x: [slope(*x)],
    }


def measure(states, series, steps):
    rng = np.random.default_rng(0)
    A = 0.9 * np.linalg.qr(rng.normal(size=(states, states)))[0]
    H = rng.normal(size=(series, states))
    Q = np.ones((1, states))
    R = np.ones((1, series))
    model = matching.ErrorModel(A, H, Q, R)
    weights = jnp.array([1.0, 0.5])
    record = model.simulate(weights, jax.random.key(0), steps)
    rows = []
    for name, function in ours(model).items():
        run = partial(jax.jit(function), weights, record)
        (first, results) = timed(run, 1)
        work = f"Kalman {name}, N = {states}, M = {series}"
        row = Row(
            f"{work}, {steps:,} steps", first, timed(run, 3)[0], peak_bytes(), "dynamax"
        )
        if has("dynamax"):
            peer = partial(jax.jit(theirs(model)[name]), weights, record)
            difference = max(map(partial(checked, tolerance=1e-6), results, peer()))
            warm, baseline = in_turns([run, peer], 5)
            row = row._replace(warm=warm, theirs=baseline, difference=difference)
        rows.append(row)
    return rows


def cases(small):
    sizes = [(4, 2, 200)] if small else [(4, 2, 10_000), (20, 10, 2000), (100, 50, 500)]
    return [partial(measure, *size) for size in sizes]
