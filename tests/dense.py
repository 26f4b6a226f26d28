"""Covariances and analyses written out in dense matrices, apart from the package."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import k1


class Posterior(NamedTuple):
    increment: jnp.ndarray
    covariance: jnp.ndarray
    log_likelihood: jnp.ndarray


def library(*values):
    """Return NumPy, which compiles nothing, unless some value is a JAX array."""
    leaves = jax.tree.leaves(values)
    return jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np


def distances(a, b=None):
    return np.linalg.norm(a[:, None] - (a if b is None else b)[None], axis=-1)


def bessel(r):
    """Return Diva's correlation r K1(r), which is 1 at no distance."""
    return np.where(r > 0, r * k1(np.where(r > 0, r, 1)), 1)


def scaled(matrix, std):
    return matrix * np.outer(std, std)


def correlations(matrix):
    return scaled(matrix, np.diag(matrix) ** -0.5)


def hessian_covariance(mask, dx, dy, length, variance, velocity=(0.0, 0.0)):
    """Return B on the sea nodes of an even grid with closed edges."""
    number = {site: k for k, site in enumerate(zip(*np.nonzero(mask), strict=True))}

    def difference(weights):
        matrix = np.zeros((len(number), len(number)))
        for (j, i), row in number.items():
            sites = [(j + dj, i + di) for dj, di in weights]
            if all(site in number for site in sites):
                matrix[row, [number[site] for site in sites]] = list(weights.values())
        return matrix

    xp = library(length, variance, velocity)
    lx, ly = xp.broadcast_to(xp.asarray(length), 2)
    fx = difference({(0, 0): -1, (0, 1): 1}) / dx
    fy = difference({(0, 0): -1, (1, 0): 1}) / dy
    fxx = difference({(0, -1): 1, (0, 0): -2, (0, 1): 1}) / dx**2
    fyy = difference({(-1, 0): 1, (0, 0): -2, (1, 0): 1}) / dy**2
    fxy = difference({(0, 0): 1, (0, 1): -1, (1, 0): -1, (1, 1): 1}) / (dx * dy)
    along = velocity[0] * (fx + difference({(0, -1): -1, (0, 0): 1}) / dx) / 2
    along += velocity[1] * (fy + difference({(-1, 0): -1, (0, 0): 1}) / dy) / 2
    norm = (
        np.eye(len(number))
        + 2 * (lx**2 * fx.T @ fx + ly**2 * fy.T @ fy)
        + lx**4 * fxx.T @ fxx
        + ly**4 * fyy.T @ fyy
        + 2 * (lx * ly) ** 2 * fxy.T @ fxy
        + along.T @ along
    )
    return xp.linalg.inv(norm) * 4 * np.pi * lx * ly * variance / (dx * dy)


def bilinear(mask, dx, dy, obs_x, obs_y):
    """Return H on the sea nodes. A point on land has a row of zeros."""
    H = np.zeros((len(obs_x), *mask.shape))
    for k, (x, y) in enumerate(zip(obs_x / dx, obs_y / dy, strict=True)):
        for j, i in itertools.product(*map(range, mask.shape)):
            H[k, j, i] = max(0, 1 - abs(x - i)) * max(0, 1 - abs(y - j))
        corners = np.argwhere(H[k] * mask)
        if len(corners) == 2 and (corners[0] != corners[1]).all():
            H[k] *= H[k] == (H[k] * mask).max()  # Diagonal neighbours are not joined.
    H = H[:, mask]
    total = H.sum(axis=1, keepdims=True)
    return H / np.where(total > 0, total, 1)


def posterior(B, H, departures, noise):
    """Solve an analysis by optimal interpolation, in the observations' space."""
    xp = library(B, departures, noise)
    R = noise if np.ndim(noise) == 2 else xp.diag(noise * np.ones(len(H)))
    total = H @ B @ H.T + R
    gain = xp.linalg.solve(total, H @ B).T
    fit = departures @ xp.linalg.solve(total, departures)
    log_likelihood = -(fit + xp.linalg.slogdet(2 * np.pi * total)[1]) / 2
    return Posterior(gain @ departures, B - gain @ H @ B, log_likelihood)
