"""A monthly climatology of ten levels: 120 maps with their exact errors.

The profiles are simulated, on the Mediterranean grid, and the parameters are given. The
baseline is the core's analysis of the surface, which has the most sea, once for each
factorisation: 120 months, and B at each level.
"""

import warnings
from functools import partial

import numpy as np
import pandas
import xarray

from experiments.benchmarks import direct, diva
from experiments.benchmarks.timing import Row, checked, compilations, peak_bytes, timed
from jaxobs import analysis, covariance, xr

LEVELS = [0, 10, 20, 50, 100, 200, 300, 500, 750, 1000]


def monthly(scale):
    grid = diva.mediterranean(scale)
    lon, lat, values = diva.simulated(grid, 2400)
    casts = {"lon": lon, "lat": lat, "salinity": values, "batch": np.arange(2400) % 12}
    table = pandas.DataFrame(casts).merge(pandas.DataFrame({"depth": LEVELS}), "cross")
    mask = xarray.DataArray(grid.mask, {"lat": grid.axes[1], "lon": grid.axes[0]})

    parameters = {"length": diva.LENGTH, "variance": diva.VARIANCE}

    def mapped():
        options = {"grid": mask, "levels": LEVELS, "by": "batch", "noise": diva.NOISE}
        with warnings.catch_warnings(action="ignore"):
            result = xr.map_observations(table, "salinity", **parameters, **options)
        return np.array([result[x][0, 0] for x in ("analysis", "error_variance")])

    def at_surface(departures):
        fields = analysis.analyse(B, H, departures, diva.NOISE)
        return np.array([fields.increment, fields.error_variance()])

    with compilations() as compiled:
        first, fields = timed(mapped, 1)
    peak, warm = peak_bytes(), timed(mapped, 1)[0]
    B = covariance.Diva(grid, **parameters)
    H = grid.interpolation(lon, lat)
    january = np.where(casts["batch"] == 0, values, np.nan)
    mean = np.nanmean(january[np.asarray(H.status) == 0])
    one, month = timed(lambda: at_surface(january - mean), 5)
    month[0] += mean
    return Row(
        f"120 maps of {grid.mask.sum():,} sea nodes, with exact errors",
        first,
        warm,
        peak,
        "130 single analyses",
        130 * one,
        checked(*np.nan_to_num([fields, month]), 1e-8),
        130 * direct.arithmetic(B.mesh.plan),
        note=f"compilations of the analysis: {compiled.count('jit(_solve)')}",
    )


def cases(small):
    return [partial(monthly, 0.02 if small else 1)]
