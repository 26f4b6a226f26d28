"""A sparse direct solver as the peer of ours, and the arithmetic that ours needs."""

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from experiments.benchmarks.timing import Row, checked, in_turns, peak_bytes, timed
from jaxobs import analysis


@jax.jit
def with_error(B, H, departures, noise):
    result = analysis.analyse(B, H, departures, noise)
    return result.increment, result.error_variance()


def beside_peer(work, build, departures, noise, repeats):
    """Time an analysis with its exact error, for the B and H that `build` gives.

    The peer only orders and factorises the same matrix. Its solves are the check.
    """

    def ours():
        result = analysis.analyse(*build(), departures, noise)
        return result, result.error_variance()

    first, (result, variance) = timed(ours, 1)
    peak, (name, factorise) = peak_bytes(), _peer()
    matrix, unknowns = _as_scipy(result)
    sea = np.asarray(result.covariance.mask)
    sides = np.zeros((matrix.shape[0], 21))
    sides[unknowns, 0] = build()[1].transpose(departures / noise)[sea]
    probes = np.linspace(0, unknowns.size - 1, 20).astype(int)
    columns = range(1, 21)
    sides[unknowns[probes], columns] = 1
    solved = factorise(matrix)(sides)[unknowns]
    difference = max(
        checked(np.asarray(result.increment)[sea], solved[:, 0], 1e-6),
        checked(np.asarray(variance)[sea][probes], solved[probes, columns], 1e-6),
    )
    flops = arithmetic(result.covariance.mesh.plan)
    del result, variance
    warm, theirs = in_turns([ours, lambda: factorise(matrix)], repeats)
    work = f"{work}, {sea.sum():,} sea nodes, with exact error"
    return Row(work, first, warm, peak, name, theirs, difference, flops)


def arithmetic(plan):
    """Return the flops of Cholesky's factorisation, and twice as many to invert."""
    p, b = 1.0 * plan.tree.pivot_counts, 1.0 * plan.tree.boundary_sizes
    return 3 * (p**3 / 3 + p**2 * b + p * b**2).sum()


def _peer():
    """Return the peer's name, and a function from a matrix to a solver for it."""
    try:
        from sksparse.cholmod import cholesky
    except ImportError:
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        name = "SuperLU (CHOLMOD is missing)"
        return name, lambda A: splu(A, "MMD_AT_PLUS_A", **options).solve
    return "CHOLMOD's factor", cholesky


def _as_scipy(result):
    """Return an analysis's matrix for SciPy, and the row of each sea node in it.

    It is in the grid's own order, so that the peer gets no hint of ours.
    """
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
