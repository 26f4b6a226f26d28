"""From model files to maps, for an archive and one ten times larger.

A simulated year is a file of 12 months, 30 members and 5 levels on a 2-degree grid, and
a table of observations. Each year is collocated and saved, and all are then diagnosed.
"""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas
import xarray

from experiments.benchmarks.timing import Row, alone, peak_bytes, timed
from jaxobs import io, xr


def write_years(folder, years, count):
    rng = np.random.default_rng(0)
    axes = {"depth": np.arange(5) * 100, "lat": np.arange(-80, 81, 2)}
    axes["lon"] = np.arange(0, 360, 2)
    for year in range(2000, 2000 + years):
        coords = {"time": pandas.date_range(str(year), periods=12, freq="MS")} | axes
        values = rng.random((30, *map(len, coords.values())), "f")
        model = xarray.DataArray(values, coords, ("member", *coords), "salinity")
        model.to_netcdf(folder / f"model_{year}.nc")
        columns = {name: rng.uniform(x[0], x[-1], count) for name, x in axes.items()}
        columns["time"] = np.datetime64(str(year), "s") + rng.integers(0, 28e6, count)
        columns["salinity"] = rng.normal(0.5, 1, count)
        table = xarray.Dataset({name: ("obs", x) for name, x in columns.items()})
        table.to_netcdf(folder / f"obs_{year}.nc")


def measure(folder, years):
    """Return the seconds of a first pass and of a second, and the peak memory."""
    warnings.simplefilter("ignore")
    years = range(2000, 2000 + years)

    def collocate():
        for year in years:
            files = (folder / f"{kind}_{year}.nc" for kind in ("obs", "model"))
            io.write(xr.collocate(*files, "salinity"), folder / f"departures_{year}.nc")

    def diagnose():
        return xr.diagnose([folder / f"departures_{x}.nc" for x in years], by="box")

    first, warm = (timed(lambda: (collocate(), diagnose()), 1)[0] for _ in range(2))
    return first, warm, peak_bytes()


def both_sizes(years, count):
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        alone(write_years, folder, 10 * years, count)
        for span in (years, 10 * years):
            size = span * (folder / "model_2000.nc").stat().st_size
            amount = f"{size / 1e9:.1f} GB, {span * count:,} data"
            work = f"`collocate` and `diagnose`, {amount}"
            rows.append(Row(work, *alone(measure, folder, span), traffic=size))
    return rows[0], rows[1]._replace(peer="ten of the above", theirs=10 * rows[0].warm)


def cases(small):
    return [partial(both_sizes, 1, 2000) if small else partial(both_sizes, 2, 200_000)]
