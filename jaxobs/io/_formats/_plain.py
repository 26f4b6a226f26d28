"""Tables and netCDF files of no particular system, which are read as they are."""

from pathlib import Path

import xarray

from jaxobs.io._files import read_netcdf
from jaxobs.io._formats._format import Format
from jaxobs.io._standard import ReadingOptions, heading_test
from jaxobs.io._tables import is_workbook, read_table


def _read_table(file: Path, name: Path, options: ReadingOptions) -> xarray.Dataset:
    table = read_table(file, name, heading_test(options), sheet=options.sheet)
    if table.attrs.get("system") == "ODV":
        table.encoding["format"] = "ODV spreadsheet"
    return table


def _read_arrays(file: Path, name: Path, _: ReadingOptions) -> xarray.Dataset:
    dataset = read_netcdf(file, name)
    dataset.encoding["is_archive"] = True
    return dataset


WORKBOOK = Format("workbook", _read_table, by_head=is_workbook)
TEXT = Format("text table", _read_table, by_head=lambda _: True)
NETCDF = Format("netCDF", _read_arrays, by_root=lambda _: True)
ZARR = Format("Zarr", _read_arrays)
