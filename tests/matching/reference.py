"""Covariance matching in dense NumPy, from the covariance of the whole record."""

import numpy as np
import scipy.linalg

from jaxobs import matching

EXAMPLE = {
    "transition": [[0.8, 0.2], [-0.1, 0.9]],
    "observation_operator": [[1, 1]],
    "model_basis": [[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[1, 1], [1, 1]]],
    "observation_basis": [[1]],
}
# Three series of three states, with nothing symmetric about them.
A = np.array([[0.7, 0.4, 0.0], [-0.2, 0.6, 0.1], [0.1, 0.0, 0.3]])
H = np.array([[1.0, 0.5, 0.0], [0.0, 1.0, -1.0], [0.3, 0.0, 2.0]])
Q_TERMS = np.array([np.diag([1.0, 0, 0]), [[0, 0, 0], [0, 1, 0.5], [0, 0.5, 1]]])
R_TERMS = np.array([[1.0, 2.0, 1.0]])
TRUTH, STEPS = np.array([2.0, 1.0, 0.5]), 30


def example():
    """Section 2d of Menemenlis and Chechelnitsky (2000)."""
    return matching.ErrorModel(**EXAMPLE)


def small(transition=A, **options):
    return matching.ErrorModel(transition, H, Q_TERMS, R_TERMS, **options)


def terms(parameters):
    return np.tensordot(parameters[:2], Q_TERMS, 1), np.diag(parameters[2] * R_TERMS[0])


def joint(A, H, Q, R, steps=STEPS, start=None):
    """The covariance of (time, series), flattened. Each matrix may have a time axis."""
    A, H, Q, R = (np.broadcast_to(x, (steps, *x.shape[-2:])) for x in (A, H, Q, R))
    N = A.shape[-1]
    start = scipy.linalg.solve_discrete_lyapunov(A[0], Q[0]) if start is None else start
    dynamics = np.eye(steps * N)
    dynamics[N:, :-N] -= scipy.linalg.block_diag(*A[:-1])
    seen = scipy.linalg.block_diag(*H) @ np.linalg.inv(dynamics)
    forcing = scipy.linalg.block_diag(start, *Q[:-1])
    return seen @ forcing @ seen.T + scipy.linalg.block_diag(*R)


def record_covariance(parameters=TRUTH, steps=STEPS):
    return joint(A, H, *terms(parameters), steps)


def draw(covariance, count, series=3, seed=0):
    white = np.random.default_rng(seed).normal(size=(count, len(covariance)))
    return (white @ np.linalg.cholesky(covariance).T).reshape(count, -1, series)


def regressors(steps=STEPS, period=12):
    time = np.arange(steps)
    angle = 2 * np.pi * time / period
    return np.c_[time**0, time - time.mean(), np.cos(angle), np.sin(angle)]


def forms(lags=(), covariance_lags=(), removed=None, steps=STEPS):
    """For each statistic, the W of y' W y."""
    Y = np.eye(steps)
    if removed is not None:
        Y = Y - removed @ np.linalg.pinv(removed)
    pairs = [(Y[s:] - Y[:-s],) * 2 if s else (Y, Y) for s in lags]
    pairs += [(Y[s:], Y[:-s]) for s in covariance_lags]
    return [(f - f.mean(0)).T @ (g - g.mean(0)) / len(f) for f, g in pairs]


def rows(forms, series=3, diagonal=False):
    """Each distinct element of each statistic, as a symmetric form of the record."""
    unit, elements = np.eye(series), []
    for W in forms:
        for i, j in np.ndindex(series, series):
            if i == j or not (diagonal or (i > j and np.allclose(W, W.T))):
                form = np.kron(W, np.outer(unit[i], unit[j]))
                elements.append((form + form.T) / 2)
    return np.array(elements)


def green(rows, steps=STEPS):
    units = [record_covariance(unit, steps) for unit in np.eye(3)]
    return np.einsum("rab,kab->rk", rows, units)


def sampling_covariance(rows, covariance):
    products = rows @ covariance
    return 2 * np.einsum("rab,sba->rs", products, products)


def sample(rows, record):
    return rows @ record.ravel() @ record.ravel()
