"""Errors that are correlated in time, made white by carrying them in the state.

Each follows e(t+1) = m e(t) + sqrt(1 - m^2) w(t), and so has the variance of w.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxobs.matching._basis import side_by_side
from jaxobs.matching._system import System


def with_model_memory(system: System, memory: Array) -> System:
    """The state (p, q)."""
    A, H, B = system.A, system.H, _input(system)
    (N, J), M = B.shape[-2:], H.shape[-2]
    kept, renewed = _process(memory, J)
    return system._replace(
        A=_blocks([A, B], [_zeros(J, N, A), kept]),
        H=_blocks([H, _zeros(M, J, A)]),
        B=_blocks([_zeros(N, J, A)], [renewed]),
    )


def with_observation_memory(system: System, memory: Array) -> System:
    """The state (p, r), seen without noise. The parameters keep their order."""
    A, H, B = system.A, system.H, _input(system)
    (N, J), M = B.shape[-2:], H.shape[-2]
    kept, renewed = _process(memory, M)
    seen = jnp.eye(M, dtype=A.dtype)
    if system.scale is not None:
        seen = seen[None] * system.scale[:, None, :]
    return system._replace(
        A=_blocks([A, _zeros(N, M, A)], [_zeros(M, N, A), kept]),
        H=_blocks([H, seen]),
        B=_blocks([B, _zeros(N, M, A)], [_zeros(M, J, A), renewed]),
        model_basis=side_by_side(system.model_basis, system.observation_basis),
        observation_basis=_zeros(0, M, A),
        scale=None,
    )


def _input(system: System) -> Array:
    A = system.A
    return jnp.eye(A.shape[-1], dtype=A.dtype) if system.B is None else system.B


def _process(memory: Array, size: int) -> tuple[Array, Array]:
    memory = jnp.broadcast_to(memory, size)
    return jnp.diag(memory), jnp.diag(jnp.sqrt(1 - memory**2))


def _zeros(rows: int, columns: int, like: Array) -> Array:
    return jnp.zeros((rows, columns), like.dtype)


def _blocks(*rows: list[Array]) -> Array:
    """A block matrix, with a time axis if any block has one."""
    time = max(block.shape[:-2] for row in rows for block in row)
    return jnp.block(
        [[jnp.broadcast_to(b, time + b.shape[-2:]) for b in row] for row in rows]
    )
