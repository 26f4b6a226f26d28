"""Linear algebra in plain JAX."""

from jaxobs._linalg._batching import share_across_batch
from jaxobs._linalg._cholesky import Factor, cholesky
from jaxobs._linalg._memory import require_memory
from jaxobs._linalg._plan import Offset, Plan, make_plan, require_plan_memory
from jaxobs._linalg._rows import Rows, gram_product

__all__ = [
    "Factor",
    "Offset",
    "Plan",
    "Rows",
    "cholesky",
    "gram_product",
    "make_plan",
    "require_memory",
    "require_plan_memory",
    "share_across_batch",
]
