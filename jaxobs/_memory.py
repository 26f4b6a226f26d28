"""How much memory is free, so that work that cannot fit is refused before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# A cgroup is Linux's way to limit the memory of a container or a batch job.
_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# For cgroups of version 2 and then of version 1: the file of the limit, the file of the
# use, and the line of memory.stat that counts cached files, which the kernel frees on
# demand.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
}


def available_bytes(in_host_memory: bool = False) -> int:
    """Return the bytes that work may use, on JAX's default device or in host memory.

    For an accelerator that is all of its memory. For the host it is what is free,
    within any limit that is set on this process.
    """
    if not in_host_memory:
        import jax  # Only here, since files are read without it.

        if statistics := jax.local_devices()[0].memory_stats():
            return statistics["bytes_limit"]
    rooms = [psutil.virtual_memory().available]
    if psutil.LINUX:
        rooms += [*_room_in_cgroups(), *_room_under_rlimits()]
    return max(min(rooms), 0)


def require_bytes(
    needed: int, what: str, remedy: str, *, in_host_memory: bool = False
) -> None:
    """Raise `MemoryError` unless the `needed` bytes are available.

    The message begins with `what` needs them, and ends with the sentence `remedy`.
    """
    if needed > (available := available_bytes(in_host_memory)):
        raise MemoryError(
            f"{what} needs at least {needed / 1e9:.3g} GB, "
            f"and {available / 1e9:.3g} GB is available. {remedy}"
        )


def require_memory(needed: int, nodes: int) -> None:
    """Raise `MemoryError` unless the bytes needed for a grid's sea `nodes` fit."""
    remedy = "Use a coarser grid or a smaller region."
    require_bytes(needed, f"A grid of {nodes:,} sea nodes", remedy)


def _room_in_cgroups() -> Iterator[int]:
    """Yield the room left in this process's cgroup, and in each one above it.

    A container's limit is at the top of the tree, and a batch job's lies deep in it.
    """
    if not _MEMBERSHIP.exists():
        return
    for line in _MEMBERSHIP.read_text().splitlines():
        _, controller, place = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit_file, use_file, cache_line = _CGROUP_FILES[controller]
        for group in (Path(place), *Path(place).parents):
            folder = _CGROUPS / controller / group.relative_to("/")
            with suppress(OSError, ValueError):  # It has no limit, or that is "max".
                limit = int((folder / limit_file).read_text())
                yield limit - _bytes_in_use(folder, use_file, cache_line)


def _bytes_in_use(folder: Path, use_file: str, cache_line: str) -> int:
    """Return the bytes that a cgroup uses, less its cached files.

    If its use cannot be read, this process's own use stands in for it.
    """
    used = psutil.Process().memory_info().rss
    with suppress(OSError):
        used = int((folder / use_file).read_text())
        lines = (folder / "memory.stat").read_text().splitlines()
        used -= int(dict(line.split() for line in lines).get(cache_line, 0))
    return used


def _room_under_rlimits() -> Iterator[int]:
    """Yield the room left under the limits of `ulimit -d` and `-v`, if they are set."""
    process = psutil.Process()
    held = process.memory_info()
    for kind, used in ((psutil.RLIMIT_DATA, held.data), (psutil.RLIMIT_AS, held.vms)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit - used
