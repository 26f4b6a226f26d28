"""Clocks and gauges for the benchmarks, and the row that each of them gives."""

import contextlib
import importlib.util
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxobs._linalg import describe_solver


class Row(NamedTuple):
    """One line of the benchmarks' table.

    Times are in seconds. None is for what does not apply, or was not measured.
    """

    work: str
    first: float | None  # With planning and compiling.
    warm: float | None
    peak: float | None  # Bytes.
    peer: str = ""  # Or baseline. With no time, it is missing.
    theirs: float | None = None
    difference: float | None = None  # From the peer's result, relative.
    flops: float | None = None  # The least arithmetic that the work needs,
    traffic: float | None = None  # or the least bytes that it moves.
    note: str = ""


def timed(function, repeats):
    """Return the median time of some calls, and the last result."""
    times = []
    for _ in range(repeats):
        result = None  # Or two results would be in memory at once.
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def in_turns(functions, repeats):
    """Return each function's median time. They take turns, to share any load alike."""
    turns = [[timed(function, 1)[0] for function in functions] for _ in range(repeats)]
    return np.median(turns, axis=0).tolist()


def checked(ours, theirs, tolerance):
    """Return the largest difference over the peer's largest value. Raise if large."""
    difference = float(np.abs(np.subtract(ours, theirs)).max() / np.abs(theirs).max())
    if not difference <= tolerance:
        raise RuntimeError(f"The result differs from the peer's by {difference:.1e}.")
    return difference


def has(module):
    return importlib.util.find_spec(module) is not None


def peak_bytes(who=resource.RUSAGE_SELF):
    """Return the peak memory of the process, or of the accelerator if one is used."""
    if who == resource.RUSAGE_SELF and (device := jax.devices()[0].memory_stats()):
        return device["peak_bytes_in_use"]
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@contextlib.contextmanager
def compilations():
    """Collect the names of the programs lowered, even if a cache on disk has them."""
    names = []

    def listen(event, _seconds, fun_name="", **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def alone(function, *arguments):
    """Call a function in a new process, which has its own peak memory and no cache."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=_set_up) as pool:
        return pool.submit(function, *arguments).result()


def machine():
    """Return the device's name, and its best flop/s and bytes a second."""
    matrix, vector = jnp.ones((2000, 2000)), jnp.ones(50_000_000)
    product = min(timed(lambda: matrix @ matrix, 1)[0] for _ in range(8))
    add = jax.jit(lambda x: x + 1, donate_argnums=0)
    passes = []
    for _ in range(8):
        seconds, vector = timed(lambda vector=vector: add(vector), 1)
        passes.append(seconds)
    name = f"jax {jax.__version__}, {describe_solver()}"
    return name, 2 * len(matrix) ** 3 / product, 2 * vector.nbytes / min(passes)


def _set_up():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
