"""Refuse a factorisation that cannot fit, before anything is allocated."""

from pathlib import Path

import jax
import psutil

_CONTAINER_LIMITS = ("memory.max", "memory/memory.limit_in_bytes")


def available_bytes(in_host_memory: bool = False) -> int:
    """Return the default device's memory, or on a CPU what this process may take."""
    if not in_host_memory and (statistics := jax.local_devices()[0].memory_stats()):
        return statistics["bytes_limit"]
    limits, process = [psutil.virtual_memory().available], psutil.Process()
    held = process.memory_info()
    for name in _CONTAINER_LIMITS:
        path = Path("/sys/fs/cgroup", name)
        if path.is_file() and (limit := path.read_text().strip()).isdigit():
            limits.append(int(limit) - held.rss)
    if psutil.LINUX:  # Batch systems set these.
        for kind, used in (
            (psutil.RLIMIT_DATA, held.data),
            (psutil.RLIMIT_AS, held.vms),
        ):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(limit - used)
    return max(min(limits), 0)


def require_bytes(
    needed: int, what: str, remedy: str, *, in_host_memory: bool = False
) -> None:
    if needed > (available := available_bytes(in_host_memory)):
        raise MemoryError(
            f"{what} needs at least {needed / 1e9:.3g} GB, "
            f"and {available / 1e9:.3g} GB is available. {remedy}"
        )


def require_memory(needed: int, nodes: int) -> None:
    remedy = "Use a coarser grid or a smaller region."
    require_bytes(needed, f"A grid of {nodes:,} sea nodes", remedy)
