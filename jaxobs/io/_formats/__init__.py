"""One module for each file format, with its writer of R where it has one."""

from jaxobs.io._formats._argo import ARGO_PROFILES
from jaxobs.io._formats._cchdo import CCHDO
from jaxobs.io._formats._dart import DART, OLD_DART, rewrite_dart
from jaxobs.io._formats._diva import (
    read_constraint,
    read_data,
    read_gridded,
    read_parameters,
    read_points,
)
from jaxobs.io._formats._diva_case import case_files, case_grid
from jaxobs.io._formats._en4 import EN4
from jaxobs.io._formats._errtable import ERRTABLE_COLUMNS, read_errtable, write_errtable
from jaxobs.io._formats._format import Format
from jaxobs.io._formats._gsi import BINARY_GSI, GSI, paired
from jaxobs.io._formats._ioda import IODA
from jaxobs.io._formats._jedi import (
    JediFilter,
    JediRange,
    jedi_filter_lines,
    write_jedi,
)
from jaxobs.io._formats._nccsv import NCCSV
from jaxobs.io._formats._nemo import NEMO
from jaxobs.io._formats._odb import ODB
from jaxobs.io._formats._plain import NETCDF, TEXT, WORKBOOK, ZARR
from jaxobs.io._formats._rcov import Rcov, anavinfo_lines, write_rcov
from jaxobs.io._formats._roms import ROMS, rewrite_roms
from jaxobs.io._formats._saved import SAVED, as_raw, is_collocated
from jaxobs.io._formats._seabird import SEABIRD

__all__ = [
    "ARGO_PROFILES",
    "BINARY_GSI",
    "CCHDO",
    "DART",
    "EN4",
    "ERRTABLE_COLUMNS",
    "GSI",
    "IODA",
    "NCCSV",
    "NEMO",
    "NETCDF",
    "ODB",
    "OLD_DART",
    "ROMS",
    "SAVED",
    "SEABIRD",
    "TEXT",
    "WORKBOOK",
    "ZARR",
    "Format",
    "JediFilter",
    "JediRange",
    "Rcov",
    "anavinfo_lines",
    "as_raw",
    "case_files",
    "case_grid",
    "is_collocated",
    "jedi_filter_lines",
    "paired",
    "read_constraint",
    "read_data",
    "read_errtable",
    "read_gridded",
    "read_parameters",
    "read_points",
    "rewrite_dart",
    "rewrite_roms",
    "write_errtable",
    "write_jedi",
    "write_rcov",
]
