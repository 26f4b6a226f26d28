"""What a module of a file format provides, so that `io._read` can list it."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import netCDF4
import xarray

from jaxobs.io._standard import ReadingOptions


class Format(NamedTuple):
    """A file format, which is recognised by its first bytes or by its netCDF layout.

    Attributes:
        name: What messages call it.
        read: Given the unzipped file, the name that the user gave it, and the options,
            returns its raw columns. It leaves their meaning to `standardise`.
        by_head: Says whether a file with these first bytes has the format.
        by_root: Says whether an open netCDF file has the format.
        of_departures: Whether it is an assimilation system's. Where observations alone
            are wanted, such a netCDF file is read as any other.
    """

    name: str
    read: Callable[[Path, Path, ReadingOptions], xarray.Dataset]
    by_head: Callable[[bytes], object] | None = None
    by_root: Callable[[netCDF4.Dataset], object] | None = None
    of_departures: bool = False
