"""`jax.jit` that keeps the function's signature for type checkers."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(function: Function) -> Function:
    """Return `jax.jit(function)`, typed as the function itself."""
    return cast(Function, jax.jit(function))
