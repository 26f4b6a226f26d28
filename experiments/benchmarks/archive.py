"""Time and memory from model files to maps, for an archive and one ten times larger.

A simulated year is a file of 12 months, 30 members and 5 levels on a 2-degree grid, and
a table of observations. Each year is collocated and saved, and all are then diagnosed.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas
import xarray

from experiments.benchmarks.timing import alone, peak_bytes, timed
from experiments.report import print_table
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
    """Seconds to collocate and to diagnose, once compiled; and the peak memory."""
    warnings.simplefilter("ignore")
    years = range(2000, 2000 + years)

    def collocate():
        for year in years:
            files = (folder / f"{kind}_{year}.nc" for kind in ("obs", "model"))
            io.write(xr.collocate(*files, "salinity"), folder / f"departures_{year}.nc")

    def diagnose():
        return xr.diagnose([folder / f"departures_{x}.nc" for x in years], by="box")

    times = timed(collocate, 1)[0], timed(diagnose, 1)[0], timed(diagnose, 1)[0]
    return times[0], times[2], peak_bytes()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=2, help="of the smaller archive")
    parser.add_argument("--observations", type=int, default=200_000, help="a year")
    options = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        alone(write_years, folder, 10 * options.years, options.observations)
        for years in (options.years, 10 * options.years):
            collocating, diagnosing, peak = alone(measure, folder, years)
            size = years * (folder / "model_2000.nc").stat().st_size
            rows.append(
                {
                    "model files": f"{size / 1e9:.1f} GB",
                    "observations": f"{years * options.observations:,}",
                    "collocate": f"{collocating:.1f} s",
                    "diagnose": f"{diagnosing:.1f} s",
                    "peak memory": f"{peak / 1e9:.2f} GB",
                }
            )
    print_table("From files to 5-degree boxes", rows)


if __name__ == "__main__":
    main()
