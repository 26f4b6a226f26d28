"""Errors that are correlated in time, made white by carrying them in the state.

An error with the *memory* m follows e(t+1) = m e(t) + sqrt(1 - m^2) w(t). The noise w
is white, and e has the same variance as w.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxobs.matching._basis import join_terms
from jaxobs.matching._system import System


def with_model_memory(system: System, memory: Array) -> System:
    """Return the system whose state is (p, q), in which the model's error q lasts."""
    A, H = system.A, system.H
    B = _input_operator(system)
    N, J = B.shape[-2:]
    M = H.shape[-2]
    persistence, renewal = _memory_matrices(memory, J)
    is_model_term = jnp.arange(system.num_parameters) < len(system.model_basis)
    return system._replace(
        A=_block_matrix([A, B], [_zeros(J, N, A), persistence]),
        H=_block_matrix([H, _zeros(M, J, A)]),
        B=_block_matrix([_zeros(N, J, A)], [renewal]),
        spun_up=_extend_spun_up(system, J),
        lead=is_model_term.astype(int),
    )


def with_observation_memory(system: System, memory: Array) -> System:
    """Return the system whose state is (p, r), in which the data's error r lasts.

    That state is seen without noise, and the terms of R join those of Q. The parameters
    keep their order.
    """
    A, H = system.A, system.H
    B = _input_operator(system)
    N, J = B.shape[-2:]
    M = H.shape[-2]
    persistence, renewal = _memory_matrices(memory, M)
    error_operator = jnp.eye(M, dtype=A.dtype)
    if system.noise_scale is not None:
        error_operator = error_operator[None] * system.noise_scale[:, None, :]
    is_observation_term = jnp.arange(system.num_parameters) >= len(system.model_basis)
    lead = is_observation_term.astype(int)
    return system._replace(
        A=_block_matrix([A, _zeros(N, M, A)], [_zeros(M, N, A), persistence]),
        H=_block_matrix([H, error_operator]),
        B=_block_matrix([B, _zeros(N, M, A)], [_zeros(M, J, A), renewal]),
        model_basis=join_terms(system.model_basis, system.observation_basis),
        observation_basis=_zeros(0, M, A),
        noise_scale=None,
        spun_up=_extend_spun_up(system, M),
        lead=lead if system.lead is None else lead + system.lead,
    )


def _extend_spun_up(system: System, added: int) -> Array:
    """Return which elements start in their steady state, once some are `added`.

    Even where p starts from rest, q and r have their full variance at once.
    """
    spun_up = system.spun_up
    if spun_up is None:
        spun_up = jnp.zeros(system.A.shape[-1], bool)
    return jnp.pad(spun_up, (0, added), constant_values=True)


def _input_operator(system: System) -> Array:
    """Return B, written out even if it is the identity."""
    A = system.A
    return jnp.eye(A.shape[-1], dtype=A.dtype) if system.B is None else system.B


def _memory_matrices(memory: Array, size: int) -> tuple[Array, Array]:
    """Return the diagonal matrices of m and of sqrt(1 - m^2)."""
    memory = jnp.broadcast_to(memory, size)
    return jnp.diag(memory), jnp.diag(jnp.sqrt(1 - memory**2))


def _zeros(rows: int, columns: int, like: Array) -> Array:
    return jnp.zeros((rows, columns), like.dtype)


def _block_matrix(*rows: list[Array]) -> Array:
    """Join rows of blocks into a matrix, which has a time axis if any block has one."""
    time_axis = max(block.shape[:-2] for row in rows for block in row)

    def over_time(block: Array) -> Array:
        return jnp.broadcast_to(block, time_axis + block.shape[-2:])

    return jnp.block([[over_time(block) for block in row] for row in rows])
