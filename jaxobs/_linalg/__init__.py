"""Linear algebra in JAX, with a native kernel for the sparse solver on a CPU.

The sparse solver is a multifrontal Cholesky factorisation. Read its modules in this
order:

- `_rows` holds a matrix as a sum of squares of finite differences.
- `_dissection`, `_tree` and `_plan` order the unknowns, once for each mask.
- `_sweeps` does the arithmetic in plain JAX, with `_schedule` and `_batch`. `_native`
  calls the same sweeps in C++, and `_dispatch` chooses between the two.
- `_cholesky` is the interface, and gives the derivatives.

The iterative methods are in `_cg`, `_residuals`, `_multigrid`, `_lanczos` and
`_lyapunov`. `_dense` has small dense matrices, and `_maps` has linear functions.
"""

from jaxobs._linalg._batching import share_across_batch
from jaxobs._linalg._block import invert_block
from jaxobs._linalg._cg import (
    ConjugateGradients,
    Convergence,
    Map,
    default_tolerance,
    implicit_root,
    inner,
)
from jaxobs._linalg._cholesky import Factor, cholesky, keeping_inverses
from jaxobs._linalg._dense import (
    dot,
    eigenpairs,
    is_semidefinite,
    root_or_zero,
    symmetric_root,
    triangular_factors,
)
from jaxobs._linalg._lanczos import lanczos
from jaxobs._linalg._lyapunov import is_stable, lyapunov
from jaxobs._linalg._maps import (
    Traced,
    agree,
    stack_over,
    sum_over,
    transpose,
    unit_vector,
)
from jaxobs._linalg._multigrid import Columns, Helmholtz, coarsenings, multigrid
from jaxobs._linalg._native import describe_solver, is_native, kernel_fault
from jaxobs._linalg._plan import Offset, Plan, make_plan, require_plan_memory
from jaxobs._linalg._residuals import conjugate_residuals
from jaxobs._linalg._rows import Rows, gram_product
from jaxobs._linalg._sparse import Sparse

__all__ = [
    "Columns",
    "ConjugateGradients",
    "Convergence",
    "Factor",
    "Helmholtz",
    "Map",
    "Offset",
    "Plan",
    "Rows",
    "Sparse",
    "Traced",
    "agree",
    "cholesky",
    "coarsenings",
    "conjugate_residuals",
    "default_tolerance",
    "describe_solver",
    "dot",
    "eigenpairs",
    "gram_product",
    "implicit_root",
    "inner",
    "invert_block",
    "is_native",
    "is_semidefinite",
    "is_stable",
    "keeping_inverses",
    "kernel_fault",
    "lanczos",
    "lyapunov",
    "make_plan",
    "multigrid",
    "require_plan_memory",
    "root_or_zero",
    "share_across_batch",
    "stack_over",
    "sum_over",
    "symmetric_root",
    "transpose",
    "triangular_factors",
    "unit_vector",
]
