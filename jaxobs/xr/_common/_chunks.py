"""Calling a function on many chunks, of which only a few are in memory at once."""

import itertools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

_MOST_THREADS = 8
_DASK_BATCH = 32  # Dask is given this many calls at a time.
_MERGED_AT_ONCE = 4


def in_batches(
    function: Callable, tasks: Iterable[tuple[Any, tuple]], *, lazy: bool
) -> Iterator[tuple[Any, Any]]:
    """Call a function for each task, and yield each task's tag and result in order.

    A *task* is a tag, which is passed through, and the function's arguments. With
    `lazy`, the arguments hold Dask collections, and Dask's current scheduler runs the
    calls. Otherwise threads do. The function must not rely on JAX's float64 switch,
    which is per thread.
    """
    return _on_dask(function, iter(tasks)) if lazy else _on_threads(function, tasks)


def reduced(
    function: Callable, merge: Callable, calls: Iterable[tuple], *, lazy: bool
) -> Any:
    """Call a function with each of the `calls`, and return `merge` of the results.

    With `lazy`, Dask runs the calls, and merges the results where they are made.
    """
    if not lazy:
        results = _on_threads(function, ((None, arguments) for arguments in calls))
        return merge(result for _, result in results)
    from dask.delayed import delayed

    parts = [delayed(function)(*arguments) for arguments in calls]
    while len(parts) > 1:
        parts = [
            delayed(merge)(parts[start : start + _MERGED_AT_ONCE])
            for start in range(0, len(parts), _MERGED_AT_ONCE)
        ]
    return parts[0].compute() if parts else merge([])


def _on_dask(function: Callable, tasks: Iterator) -> Iterator[tuple[Any, Any]]:
    from dask.base import compute
    from dask.delayed import delayed

    while batch := list(itertools.islice(tasks, _DASK_BATCH)):
        calls = [delayed(function)(*arguments) for _, arguments in batch]
        yield from zip([tag for tag, _ in batch], compute(*calls), strict=True)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # Linux may allow a process only some of them.
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _on_threads(function: Callable, tasks: Iterable) -> Iterator[tuple[Any, Any]]:
    """Run the tasks on threads, taking a new one only as an earlier one is yielded."""
    threads = min(_usable_cores(), _MOST_THREADS)
    waiting = deque()
    with ThreadPoolExecutor(threads) as pool:
        for tag, arguments in tasks:
            waiting.append((tag, pool.submit(function, *arguments)))
            if len(waiting) > threads:
                tag, future = waiting.popleft()
                yield tag, future.result()
        while waiting:
            tag, future = waiting.popleft()
            yield tag, future.result()
