"""A monthly climatology of ten levels: 120 maps with their exact errors.

The profiles are simulated, on the Mediterranean grid, and the parameters are given. The
baseline is the same call for two levels and two months, times the ratio of their maps.
"""

import warnings
from functools import partial

import numpy as np
import pandas
import xarray

from experiments.benchmarks import direct, diva
from experiments.benchmarks.timing import Row, checked, compilations, peak_bytes, timed
from jaxobs import covariance, xr

LEVELS = [0, 10, 20, 50, 100, 200, 300, 500, 750, 1000]


def monthly(scale):
    grid = diva.mediterranean(scale)
    lon, lat, values = diva.simulated(grid, 2400)
    casts = {"lon": lon, "lat": lat, "salinity": values, "batch": np.arange(2400) % 12}
    table = pandas.DataFrame(casts).merge(pandas.DataFrame({"depth": LEVELS}), "cross")
    mask = xarray.DataArray(grid.mask, {"lat": grid.axes[1], "lon": grid.axes[0]})

    def mapped(levels, months):
        with warnings.catch_warnings(action="ignore"):
            return xr.map_observations(
                table.assign(batch=table.batch % months),
                "salinity",
                grid=mask,
                levels=levels,
                by="batch",
                length=diva.LENGTH,
                variance=diva.VARIANCE,
                noise=diva.NOISE,
            )

    with compilations() as compiled:
        first = timed(lambda: mapped(LEVELS, 12)["background"][0, :2].values, 1)
    peak = peak_bytes()
    warm = timed(lambda: mapped(LEVELS, 12), 1)[0]
    mapped(LEVELS[:2], 2)
    few, expected = timed(lambda: mapped(LEVELS[:2], 2)["background"][0].values, 1)
    plan = covariance.Diva(grid, length=diva.LENGTH).mesh.plan
    return Row(
        f"120 maps of {grid.mask.sum():,} sea nodes, with exact errors",
        first[0],
        warm,
        peak,
        "4 maps, times 30",
        30 * few,
        checked(*np.nan_to_num([first[1], expected]), 1e-9),
        140 * direct.arithmetic(plan),  # Each level's annual map and B as well.
        note=f"compilations of the analysis: {compiled.count('jit(_analyses)')}",
    )


def cases(small):
    return [partial(monthly, 0.02 if small else 1)]
