"""Observation files, recognised by their content."""

import os
from pathlib import Path

import xarray

from jaxobs.io._files._gzip import unzipped
from jaxobs.io._files._netcdf import is_netcdf, opened, read_netcdf
from jaxobs.io._formats._argo import is_argo, read_argo
from jaxobs.io._standard._dates import DateOrder, in_date_order
from jaxobs.io._tables._table import read_table


def read_observations(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    date_order: DateOrder | None = None,
) -> xarray.Dataset:
    """Read a netCDF file; or a table, a workbook, an ODV spreadsheet or Argo profiles,
    with one variable a column along `obs`.

    A table with no header is taken as `lon`, `lat`, `value`, `column_4`, ...

    Args:
        path: The file, gzipped or not.
        sheet: Which of a workbook's, if several hold a table.
        date_order: Rewrite dates such as 01/02/2024 in ISO's way, taking them as
            "day-first", "month-first" or "year-first".
    """
    name = Path(path)
    name.stat()  # An absent file is an OSError.
    with unzipped(name) as file:
        if not is_netcdf(file):
            return in_date_order(read_table(file, name, sheet=sheet), date_order)
        with opened(file, name) as root:
            if is_argo(root):
                return read_argo(root, name)
        return in_date_order(read_netcdf(file, name), date_order)
