"""The sizes and the parentage of a factorisation's fronts."""

import hashlib
import os
from typing import Any

import numpy as np

from jaxobs._linalg._dissection import Indices


class Tree:
    """The tree of fronts, held in NumPy and static because it shapes the sweeps.

    Front i eliminates `pivot_counts[i]` unknowns, and touches `boundary_sizes[i]` later
    ones. Its panel of the factor is stored row by row, with a row for each pivot, and a
    column for each pivot and each boundary unknown. Children come before their parent,
    and -1 means no front.
    """

    def __init__(
        self, pivot_counts: Indices, boundary_sizes: Indices, parent: Indices
    ) -> None:
        self.pivot_counts, self.boundary_sizes = pivot_counts, boundary_sizes
        self.parent = parent
        sizes = pivot_counts + boundary_sizes
        self.children = np.full((parent.size, 2), -1)
        # A front has two children or none. The root sorts first, and is left out.
        siblings = np.argsort(parent, kind="stable")[1:].reshape(-1, 2)
        self.children[parent[siblings[:, 0]]] = siblings
        self.panel_lengths = pivot_counts * sizes
        self.factor_length = int(self.panel_lengths.sum())
        # Each thread of the native sweeps may hold two whole fronts. Only the first few
        # threads matter, because a tree has few fronts near the largest.
        largest = np.sort(sizes)[-min(os.cpu_count() or 1, 8) :]
        self.scratch_length = 2 * int((largest**2).sum())
        self._digest = hashlib.blake2b(self.table().tobytes()).digest()

    def table(self) -> Indices:
        """Return a row for each front: its pivots, its boundary and its children."""
        return np.column_stack([self.pivot_counts, self.boundary_sizes, self.children])

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Tree) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"<{self.parent.size:,} fronts>"
