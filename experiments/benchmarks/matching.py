"""Time covariance matching on the 512-state substitute model, with simulated data.

The peer is the same fit in NumPy, with `scipy.linalg.solve_discrete_lyapunov`. The two
take turns. Each large case runs in a process of its own, so that its memory is its own.
"""

import argparse
import itertools
import multiprocessing

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal

from experiments.benchmarks.timing import peak_bytes, timed
from experiments.north_pacific import TRUTH, Basin
from jaxobs import matching

MONTHS, LAGS = 14, (1, 2)
LARGE = "diagonals", "whole matrices", "free variances"


def ours(A, H, terms, record):
    model = matching.ErrorModel(A, H, terms, np.ones((1, len(H))))
    found = matching.fit(model, record, lags=LAGS)
    return np.array([found.parameters, found.standard_error])


def theirs(A, H, terms, record):
    T, (i, j) = len(record), np.triu_indices(len(H))
    seen = np.array(list(itertools.accumulate([H, *[A] * (T - 1)], np.matmul)))
    ahead = [
        seen @ (scipy.linalg.solve_discrete_lyapunov(A, np.diag(term)) @ H.T)
        for term in terms
    ]
    ahead = np.array([*ahead, np.eye(T, 1)[..., None] * np.eye(len(H))])
    lagged = np.concatenate([ahead[:, :0:-1].mT, ahead], axis=1)

    differences = [np.eye(T)[lag:] - np.eye(T)[:-lag] for lag in LAGS]
    forms = [np.cov(each, rowvar=False, bias=True) for each in differences]
    sums = [[np.trace(W, -lag) for lag in range(1 - T, T)] for W in forms]
    green = np.einsum("as,kse->aek", sums, lagged[..., i, j]).reshape(-1, len(lagged))
    sample = np.concatenate([(record.T @ W @ record)[i, j] for W in forms])
    overlaps = [[scipy.signal.correlate(a, b) for b in forms] for a in forms]

    def between(overlap, gamma):
        both = np.tensordot(gamma, np.tensordot(overlap, gamma, 1), (0, 0))[i, :, j]
        return both[:, i, j] + both[:, j, i]

    std = record.std(axis=0)
    lower = np.diag(np.tile(std[i] * std[j], len(LAGS)))
    for last in (False, False, False, True):
        design = scipy.linalg.solve_triangular(lower, green, lower=True)
        target = scipy.linalg.solve_triangular(lower, sample, lower=True)
        if not last:
            positive = np.maximum(scipy.optimize.nnls(design, target)[0], 1e-6)
            gamma = np.tensordot(positive, lagged, 1)
            blocks = [[between(each, gamma) for each in row] for row in overlaps]
            lower = np.linalg.cholesky(np.block(blocks))
    covariance = np.linalg.inv(design.T @ design)
    return np.array([covariance @ design.T @ target, np.sqrt(np.diag(covariance))])


def compare(basin, repeats):
    """The first call's time, the best of ours and of the peer's, and the difference."""
    model = basin.model(basin.acoustics, noisy=True)
    record = np.asarray(model.simulate([*TRUTH, 1], jax.random.key(0), MONTHS))
    case = basin.transition, basin.acoustics, np.asarray(model.model_basis), record
    first, found = timed(lambda: ours(*case), 1)
    turns = [
        [timed(lambda f=f: f(*case), 1) for f in (ours, theirs)] for _ in range(repeats)
    ]
    best = [min(turn[who][0] for turn in turns) for who in (0, 1)]
    return first, *best, np.abs(found / turns[-1][1][1] - 1).max()


def large(name, cells):
    jax.config.update("jax_enable_x64", True)
    basin = Basin(*cells)
    H, model, options = (
        basin.altimetry,
        basin.model(basin.altimetry),
        {"lags": range(6)},
    )
    record = model.simulate(TRUTH, jax.random.key(0), 48)
    if name == "free variances":
        each_cell = matching.basis(np.tile(np.arange(basin.cells), 4))
        model = matching.ErrorModel(basin.transition, H, each_cell, np.eye(len(H)))
        record = model.simulate(np.ones(2 * len(H)), jax.random.key(0), 48)
        options = {"lags": range(4)}
    elif name == "whole matrices":
        options = {"lags": (0, 1)}
    options["diagonal"] = name != "whole matrices"
    seconds, found = timed(lambda: matching.fit(model, record, **options), 1)
    return (
        f"Altimetry, {name}: {len(found.names)} parameters of rank "
        f"{found.resolution.rank}, first call {seconds:.1f} s, "
        f"peak memory {peak_bytes() / 1e9:.2f} GB"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs=2, default=[16, 8])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=["speed", "memory"])
    options = parser.parse_args()
    # These go first: a child's peak memory starts from its parent's.
    for name in LARGE if options.only != "speed" else ():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(large, (name, options.cells)), flush=True)
    if options.only == "memory":
        return
    jax.config.update("jax_enable_x64", True)
    first, warm, peer, difference = compare(Basin(*options.cells), options.repeats)
    print(
        f"Acoustics: first call {first:.1f} s, warm {warm:.2f} s. SciPy and NumPy: "
        f"{peer:.2f} s, {peer / warm:.1f} times as long. Difference {difference:.0e}."
    )


if __name__ == "__main__":
    main()
