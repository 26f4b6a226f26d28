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
    opened_lazily,
    opened_netcdf,
    read_netcdf,
)
from jaxobs.io._files._plurals import by_count, count_of
from jaxobs.io._files._variables import (
    HUGE,
    attribute_of,
    labels,
    read_numbers,
    read_others_along,
    read_variable,
    required_variable,
    value_dimensions,
)

__all__ = [
    "HUGE",
    "MOST_NODES",
    "NETCDF_SIGNATURES",
    "RecordError",
    "as_record",
    "attribute_of",
    "by_count",
    "check_outputs",
    "count_of",
    "head_of",
    "interrupt_deferred",
    "is_netcdf",
    "is_zarr",
    "labels",
    "length_marker",
    "opened_lazily",
    "opened_netcdf",
    "read_netcdf",
    "read_numbers",
    "read_others_along",
    "read_record",
    "read_variable",
    "required_variable",
    "scratch_folder",
    "unzipped",
    "value_dimensions",
    "written_whole",
]
