"""Calling a function on many chunks, of which only a few are in memory at once."""

import itertools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

_MOST_THREADS, _DASK_BATCH = 8, 32


def in_batches(
    function: Callable, tasks: Iterable[tuple[Any, tuple]], *, lazy: bool
) -> Iterator[tuple[Any, Any]]:
    """For each tag and arguments, the tag and the function's result, in their order.

    With `lazy`, the arguments hold Dask collections, and Dask's current scheduler runs
    the calls. The function must not rely on JAX's float64 switch, which is per thread.
    """
    return _on_dask(function, iter(tasks)) if lazy else _on_threads(function, tasks)


def reduced(
    function: Callable, merge: Callable, calls: Iterable[tuple], *, lazy: bool
) -> Any:
    """`merge` of the function's results. Dask merges them where they are made."""
    if not lazy:
        results = _on_threads(function, ((None, each) for each in calls))
        return merge(result for _, result in results)
    from dask.delayed import delayed

    parts = [delayed(function)(*each) for each in calls]
    while len(parts) > 1:
        parts = [delayed(merge)(parts[k : k + 4]) for k in range(0, len(parts), 4)]
    return parts[0].compute() if parts else merge([])


def _on_dask(function: Callable, tasks: Iterator) -> Iterator[tuple[Any, Any]]:
    from dask.base import compute
    from dask.delayed import delayed

    while batch := list(itertools.islice(tasks, _DASK_BATCH)):
        calls = [delayed(function)(*arguments) for _, arguments in batch]
        yield from zip([tag for tag, _ in batch], compute(*calls), strict=True)


def _on_threads(function: Callable, tasks: Iterable) -> Iterator[tuple[Any, Any]]:
    usable = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))
    threads, waiting = min(len(usable(0)), _MOST_THREADS), deque()
    with ThreadPoolExecutor(threads) as pool:
        for tag, arguments in tasks:
            waiting.append((tag, pool.submit(function, *arguments)))
            if len(waiting) > threads:
                tag, future = waiting.popleft()
                yield tag, future.result()
        while waiting:
            tag, future = waiting.popleft()
            yield tag, future.result()
