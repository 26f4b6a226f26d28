"""Choosing the sparse solver in a test, and random matrices to give it."""

import contextlib
import os

import jax
import numpy as np
import pytest

from jaxobs._linalg import Rows, _native

_TRACING_FOR = jax.make_user_context()


@contextlib.contextmanager
def using(solver):
    """Use the "native" solver, the "plain" one, or an accelerator's "batched" one.

    Programs traced for one solver are kept from the others.
    """
    with pytest.MonkeyPatch.context() as patch, _TRACING_FOR(solver):
        patch.setenv("JAXOBS_SOLVER", "auto" if solver == "native" else "jax")
        if solver != "native":
            backend = "gpu" if solver == "batched" else "cpu"
            patch.setattr(jax, "default_backend", lambda: backend)
        if solver == "native" and not _native.is_native():
            stop = pytest.fail if os.environ.get("CI") else pytest.skip
            stop(_native.kernel_fault() or "The native solver runs only on a CPU.")
        yield


def random_terms(plan, rng):
    """Return random rows that fill the stencil, and a diagonal to make it definite."""
    here = plan.offsets[plan.diagonal_slot]
    steps = np.abs(plan.offsets)[:, : len(here) - (plan.per_node > 1)].sum(axis=1)
    nearby_offsets = [
        x for x, n in zip(plan.offsets, steps, strict=True) if n <= steps.max() // 2
    ]
    pairs = [(here, offset) for offset in plan.offsets if offset > here]
    terms = []
    for offsets in [tuple(nearby_offsets), *pairs, (here,)]:
        nodes = np.asarray(plan.neighbours)[:, [plan.offsets.index(o) for o in offsets]]
        size = rng.choice([-1, 1], nodes.shape) * rng.uniform(0.5, 1, nodes.shape)
        terms.append(Rows(nodes, size * (nodes < plan.size), offsets))
    return terms
