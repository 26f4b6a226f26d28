"""Observation files, recognised by their content."""

import os
from pathlib import Path

import xarray

from jaxobs.io._netcdf import is_netcdf, read_netcdf
from jaxobs.io._table import read_table


def read_observations(path: str | os.PathLike[str]) -> xarray.Dataset:
    """Read a netCDF file, or a text table with one variable a column along `obs`.

    A table with no header is taken as `lon`, `lat`, `value`, `column_4`, ...
    """
    path = Path(path)
    return read_netcdf(path) if is_netcdf(path) else read_table(path)
