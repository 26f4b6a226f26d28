"""Clocks and gauges for the benchmarks."""

import resource
import sys
import time

import numpy as np


def timed(function, repeats):
    """The median time, and the last result."""
    times = []
    for _ in range(repeats):
        result = None  # Or two results would be in memory at once.
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def peak_bytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)
