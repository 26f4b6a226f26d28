"""The filter on the Lorenz-96 benchmark, beside its reference scores.

Forty variables on a ring are all observed at every step, with unit noise. The score is
the analysis mean's RMS error, averaged over the cycles after the first 400.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from experiments import report
from jaxobs import ensemble

SIZE, STEP, SPIN_UP = 40, 0.05, 400


class Case(NamedTuple):
    """The settings of a filter, and the score that it should reach."""

    members: int
    inflation: float
    half_width: float | None
    update: str
    reference: float
    adaptive: bool = False


# The scores that DAPPER lists or gives. It has no localised perturbed filter, so those
# are from an independent implementation in dense algebra. An adaptive factor starts at
# 1, and its reference is the score of the tuned one.
CASES = [
    Case(40, 1.06, None, "perturbed", 0.22),
    Case(28, 1.08, None, "perturbed", 0.24),
    Case(40, 1.01, None, "deterministic", 0.18),
    Case(20, 1.04, 10, "perturbed", 0.217),
    Case(20, 1.04, 7, "perturbed", 0.227),
    Case(10, 1.08, 5, "perturbed", 0.277),
    Case(10, 1.08, None, "perturbed", 4.63),
    Case(24, 1.013, None, "transform", 0.18),
    Case(7, 1.04, 7.28, "transform", 0.22),
    Case(7, 1.0, 7.28, "transform", 0.22, adaptive=True),
]


def step(x, _now=None):
    """Advance the model by one fourth-order Runge-Kutta step."""

    def tendency(x):
        ring = jnp.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - x + 8

    k1 = tendency(x)
    k2 = tendency(x + STEP / 2 * k1)
    k3 = tendency(x + STEP / 2 * k2)
    return x + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + tendency(x + STEP * k3))


def observe(x, _now):
    return x


def near_start(key, *shape):
    """Return states that lie close to the benchmark's starting point."""
    start = jnp.broadcast_to(jnp.eye(SIZE)[0], (*shape, SIZE))
    return start + 0.001**0.5 * jax.random.normal(key, start.shape)


@functools.partial(jax.jit, static_argnums=1)
def simulate(key, cycles):
    """Return the truth and its observations."""
    start_key, noise_key = jax.random.split(key)
    truth = jax.lax.scan(
        lambda x, _: (step(x),) * 2, near_start(start_key), length=cycles
    )
    return truth[1], truth[1] + jax.random.normal(noise_key, truth[1].shape)


def assimilate(case, observed, key, noise=1.0):
    ring = np.arange(SIZE)
    localisation = None
    if case.half_width is not None:
        localisation = ensemble.Localisation(
            ring, ring, half_width=case.half_width, period=SIZE
        )
    members_key, filter_key = jax.random.split(key)
    return ensemble.cycle(
        step,
        observe,
        near_start(members_key, case.members),
        observed,
        noise,
        filter_key,
        localisation=localisation,
        inflation=case.inflation,
        adaptive=case.adaptive,
        deterministic=case.update == "deterministic",
        transform=case.update == "transform",
    )


def score(means, truth):
    """Return the mean over the cycles of the RMS error, after the spin-up."""
    errors = np.asarray(means - truth)[SPIN_UP:]
    return np.sqrt((errors**2).mean(axis=1)).mean()


def scores(case, cycles, runs):
    """Return the error and the spread of each of several independent runs."""
    errors_and_spreads = []
    for truth_key, filter_key in jax.random.split(jax.random.key(0), (runs, 2)):
        truth, observed = simulate(truth_key, cycles)
        run = assimilate(case, observed, filter_key)
        errors_and_spreads.append(
            (score(run.recorded, truth), score(run.analysis_spread, 0))
        )
    return np.array(errors_and_spreads).T


def main():
    parser = report.parser(__doc__)
    parser.add_argument("--cycles", type=int, default=2001)
    parser.add_argument("--runs", type=int, default=8)
    options = report.parse(parser, cycles=1001, runs=1)
    rows = []
    for case in CASES:
        errors, spreads = scores(case, options.cycles, options.runs)
        if options.small:
            assert_allclose(errors, case.reference, rtol=0.2)
        rows.append(
            {
                "update": case.update,
                "members": case.members,
                "inflation": "adaptive" if case.adaptive else case.inflation,
                "half-width": case.half_width or "none",
                "reference": case.reference,
                "RMS error": f"{errors.mean():.3f}",
                "range": f"{errors.min():.3f}-{errors.max():.3f}",
                "spread": f"{spreads.mean():.3f}",
            }
        )
    report.print_table(f"Means of {options.runs} runs", rows)


if __name__ == "__main__":
    main()
