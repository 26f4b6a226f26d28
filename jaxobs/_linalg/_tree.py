"""The sizes and the parentage of a factorisation's fronts."""

import hashlib
from typing import Any

import numpy as np

from jaxobs._linalg._dissection import Indices


class Tree:
    """NumPy data that JAX treats as static, because it sets the shapes of the sweeps.

    Front i has `pivots[i]` unknowns of its own, and `boundary[i]` later ones. Its panel
    of the factor has a row for each pivot, and a column for each of both. Children come
    before their parent, and -1 stands for no front.
    """

    def __init__(self, pivots: Indices, boundary: Indices, parent: Indices) -> None:
        self.pivots, self.boundary, self.parent = pivots, boundary, parent
        self.children = np.full((parent.size, 2), -1)
        # A front has two children or none. The root sorts first, and is left out.
        siblings = np.argsort(parent, kind="stable")[1:].reshape(-1, 2)
        self.children[parent[siblings[:, 0]]] = siblings
        self.panel_lengths = pivots * (pivots + boundary)
        self.factor_length = int(self.panel_lengths.sum())
        # The native sweeps hold a few whole fronts at once.
        self.scratch_length = 4 * int((pivots + boundary).max()) ** 2
        self._digest = hashlib.blake2b(self.table().tobytes()).digest()

    def table(self) -> Indices:
        """Return a row for each front: its pivots, its boundary and its children."""
        return np.column_stack([self.pivots, self.boundary, self.children])

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Tree) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"<{self.parent.size:,} fronts>"
