"""A series of 12 maps in time and one of 120, with their errors, trend and mean.

Each month has 300 simulated stations on a Mediterranean grid, so the longer series also
has ten times the data. The parameters are given.
"""

import warnings
from functools import partial

import numpy as np
import pandas
import xarray

from experiments.benchmarks import diva
from experiments.benchmarks.timing import Row, peak_bytes, timed
from jaxobs import xr


def series(months, scale):
    grid = diva.mediterranean(scale)
    lon, lat, values = diva.simulated(grid, 300 * months)
    days = np.linspace(0, 30 * months, values.size).astype("m8[D]")
    start = np.datetime64("2000-01-01")
    table = pandas.DataFrame(
        {"lon": lon, "lat": lat, "v": values, "time": start + days}
    )
    options = {
        "grid": xarray.DataArray(grid.mask, {"lat": grid.axes[1], "lon": grid.axes[0]}),
        "times": start + 15 + 30 * np.arange(months),
        "length": diva.LENGTH,
        "variance": diva.VARIANCE,
        "noise": diva.NOISE,
        "time_length": 45,
    }

    def mapped():
        with warnings.catch_warnings(action="ignore"):
            return xr.map_observations(table, "v", **options).nbytes

    first, size = timed(mapped, 1)
    work = f"{months} maps in time of {grid.mask.sum():,} sea nodes"
    note = f"a result of {size / 1e6:.0f} MB"
    return Row(work, first, timed(mapped, 1)[0], peak_bytes(), note=note)


def cases(small):
    if small:
        return [partial(series, 2, 0.02)]
    return [partial(series, months, 0.2) for months in (12, 120)]
