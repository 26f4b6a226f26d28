"""Covariance matching on the 512-state substitute model, with simulated data.

The peer is the same fit in NumPy, with `scipy.linalg.solve_discrete_lyapunov`.
"""

import itertools
from functools import partial

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal

from experiments.benchmarks.timing import Row, checked, in_turns, peak_bytes, timed
from experiments.north_pacific import TRUTH, Basin
from jaxobs import matching

MONTHS, LAGS = 14, (1, 2)
LARGE = "diagonals", "whole matrices", "free variances"


def ours(A, H, terms, record):
    model = matching.ErrorModel(A, H, terms, np.ones((1, len(H))))
    match = matching.fit(model, record, lags=LAGS)
    return np.array([match.parameters, match.standard_error])


def theirs(A, H, terms, record):
    T = len(record)
    (i, j) = np.triu_indices(len(H))
    seen = np.array(list(itertools.accumulate([H, *[A] * (T - 1)], np.matmul)))
    ahead = [
        seen @ (scipy.linalg.solve_discrete_lyapunov(A, np.diag(term)) @ H.T)
        for term in terms
    ]
    ahead = np.array([*ahead, np.eye(T, 1)[..., None] * np.eye(len(H))])
    lagged = np.concatenate([ahead[:, :0:-1].mT, ahead], axis=1)

    differences = [np.eye(T)[lag:] - np.eye(T)[:-lag] for lag in LAGS]
    forms = [np.cov(D, rowvar=False, bias=True) for D in differences]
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
            blocks = [[between(overlap, gamma) for overlap in row] for row in overlaps]
            lower = np.linalg.cholesky(np.block(blocks))
    covariance = np.linalg.inv(design.T @ design)
    return np.array([covariance @ design.T @ target, np.sqrt(np.diag(covariance))])


def compare(cells, repeats):
    basin = Basin(*cells)
    model = basin.model(basin.acoustics, noisy=True)
    record = np.asarray(model.simulate([*TRUTH, 1], jax.random.key(0), MONTHS))
    case = basin.transition, basin.acoustics, np.asarray(model.model_basis), record
    first, estimates = timed(lambda: ours(*case), 1)
    peak = peak_bytes()
    difference = checked(estimates / theirs(*case), 1, 1e-5)
    warm, peer = in_turns([partial(ours, *case), partial(theirs, *case)], repeats)
    size = len(basin.transition)
    return Row(
        f"matching, {size} states, {record.shape[1]} acoustic series",
        first,
        warm,
        peak,
        "SciPy's Lyapunov solver",
        peer,
        difference,
        flops=(25 + 10 * len(TRUTH)) * size**3,  # A Schur form, and a solve a term.
    )


def large(name, cells):
    basin = Basin(*cells)
    H = basin.altimetry
    model = basin.model(basin.altimetry)
    options = {"lags": range(6)}
    record = model.simulate(TRUTH, jax.random.key(0), 48)
    if name == "free variances":
        each_cell = matching.basis(np.tile(np.arange(basin.cells), 4))
        model = matching.ErrorModel(basin.transition, H, each_cell, np.eye(len(H)))
        record = model.simulate(np.ones(2 * len(H)), jax.random.key(0), 48)
        options = {"lags": range(4)}
    elif name == "whole matrices":
        options = {"lags": (0, 1)}
    options["diagonal"] = name != "whole matrices"
    seconds, match = timed(lambda: matching.fit(model, record, **options), 1)
    work = (
        f"matching, {len(H)} altimetric series, {name}, {len(match.names)} parameters"
    )
    return Row(work, seconds, None, peak_bytes())


def cases(small):
    if small:
        return [partial(compare, (7, 3), 1), partial(large, LARGE[0], (4, 3))]
    return [partial(compare, (16, 8), 3), *(partial(large, x, (16, 8)) for x in LARGE)]
