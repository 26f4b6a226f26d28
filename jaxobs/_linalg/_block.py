"""Solving with a block of a sparse matrix that SciPy holds."""

from typing import Any

import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from scipy.sparse import csr_array

from jaxobs._jit import jit
from jaxobs._linalg import _dispatch
from jaxobs._linalg._plan import Plan


def invert_block(
    plan: Plan, matrix: csr_array, right_sides: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the inverse's diagonal, and the solution for each right side.

    The matrix has a row for each of the plan's sites, in the lattice's own order.
    """
    row_of_unknown = np.argsort(np.argsort(plan.sites))
    unknown_of_row = np.argsort(row_of_unknown)
    unknown, slot = np.nonzero(np.asarray(plan.places) >= 0)
    neighbour = np.asarray(plan.neighbours)[unknown, slot]
    entries = np.zeros(plan.places.shape)
    entries[unknown, slot] = matrix[row_of_unknown[unknown], row_of_unknown[neighbour]]
    diagonal, solutions = _diagonal_and_solutions(
        plan, entries, right_sides[:, row_of_unknown]
    )
    return np.asarray(diagonal)[unknown_of_row], np.asarray(solutions)[
        :, unknown_of_row
    ]


@jit
def _diagonal_and_solutions(
    plan: Plan, entries: Any, right_sides: Any
) -> tuple[Array, Array]:
    panels, _ = _dispatch.eliminate(plan, entries)
    diagonal = _dispatch.invert(plan, panels)[:, plan.diagonal_slot]
    return diagonal, _dispatch.substitute(plan, panels, right_sides)
