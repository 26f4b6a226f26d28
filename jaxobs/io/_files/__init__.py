"""Files as bytes and as netCDF variables, and files that are written whole."""

from jaxobs.io._files._atomic import (
    check_outputs,
    interrupt_deferred,
    scratch_folder,
    written_whole,
)
from jaxobs.io._files._fortran import RecordError, as_record, length_marker, read_record
from jaxobs.io._files._gzip import head_of, unzipped
from jaxobs.io._files._netcdf import (
    MOST_NODES,
    NETCDF_SIGNATURES,
    is_netcdf,
    is_zarr,
    opened,
    opened_lazily,
    read_netcdf,
)
from jaxobs.io._files._variables import (
    HUGE,
    attribute,
    axes,
    labels,
    numbers,
    others_along,
    read,
    required,
)

__all__ = [
    "HUGE",
    "MOST_NODES",
    "NETCDF_SIGNATURES",
    "RecordError",
    "as_record",
    "attribute",
    "axes",
    "check_outputs",
    "head_of",
    "interrupt_deferred",
    "is_netcdf",
    "is_zarr",
    "labels",
    "length_marker",
    "numbers",
    "opened",
    "opened_lazily",
    "others_along",
    "read",
    "read_netcdf",
    "read_record",
    "required",
    "scratch_folder",
    "unzipped",
    "written_whole",
]
