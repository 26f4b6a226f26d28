"""Compiling with less effort, for programs that run only a few times."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jaxobs._checks import is_staged, is_traced
from jaxobs._linalg import is_native

Function = TypeVar("Function", bound=Callable[..., Any])


def jit_lightly(level: int, *static: str) -> Callable[[Function], Function]:
    """Return a `jit` that optimises at this level, of 0 to 3, where that saves time.

    The native kernel does the heavy work of these programs. Optimising the rest of them
    would take longer than running it as it is. `static` names the static arguments.
    """

    def decorate(function: Function) -> Function:
        options = {"xla_backend_optimization_level": level}
        light = jax.jit(function, static_argnames=static, compiler_options=options)
        usual = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            # JAX takes such options only for an outermost program.
            is_outermost = not (is_staged() or is_traced(arguments))
            jitted = light if is_outermost and is_native() else usual
            return jitted(*arguments, **keywords)

        return cast(Function, call)

    return decorate
