"""The entry point for reading any file, whose format is recognised by its content.

A format's reader gives *raw columns*: a dataset with the file's own names and units.
`_standard` then gives those columns their meaning, in the same way for every format.

Throughout `io`, `file` is the path that is opened, which may be an unzipped copy, and
`name` is the path that the user gave, which messages show.
"""

import math
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import xarray

from jaxobs.io._datasets import as_departures, check_format
from jaxobs.io._files import (
    NETCDF_SIGNATURES,
    attribute_of,
    count_of,
    head_of,
    is_netcdf,
    is_zarr,
    opened_lazily,
    opened_netcdf,
    unzipped,
)
from jaxobs.io._formats import (
    ARGO_PROFILES,
    BINARY_GSI,
    CCHDO,
    DART,
    EN4,
    GSI,
    IODA,
    NCCSV,
    NEMO,
    NETCDF,
    ODB,
    OLD_DART,
    ROMS,
    SAVED,
    SEABIRD,
    TEXT,
    WORKBOOK,
    ZARR,
    Format,
    is_collocated,
)
from jaxobs.io._standard import (
    ColumnMap,
    DateOrder,
    ReadingOptions,
    source_of,
    with_iso_dates,
)
from jaxobs.io._tables import MOST_BYTES

FilePath = str | os.PathLike[str]

# The first that recognises a file reads it. A new format needs one line here.
_FORMATS = (
    SAVED,
    IODA,
    GSI,
    ROMS,
    NEMO,
    EN4,
    ARGO_PROFILES,
    NETCDF,
    DART,
    OLD_DART,
    ODB,
    BINARY_GSI,
    CCHDO,
    NCCSV,
    SEABIRD,
    WORKBOOK,
    TEXT,
)


def read_observations(
    path: FilePath, *, sheet: str | None = None, date_order: DateOrder | None = None
) -> xarray.Dataset:
    """Read a file of observations as it is, before any column is given a meaning.

    Use it to look at a file, or to edit its columns before you pass it to a function of
    `xr`. The format is recognised by content: a text table, an .xlsx workbook, netCDF,
    a Zarr store, Argo profiles, an ODV spreadsheet, CCHDO exchange, Sea-Bird .cnv or
    NCCSV.

    Args:
        path: The file, gzipped or not.
        sheet: The sheet to read from a workbook. It is needed only if several sheets
            hold a table.
        date_order: How to read dates such as 01/02/2024: "day-first", "month-first" or
            "year-first". The dates are then rewritten as ISO 8601 text. By default they
            stay as they are written.

    Returns:
        The file's columns. A netCDF file or a Zarr store keeps its dimensions, except
        that Argo profiles get a row for each level. Any other format gives one variable
        for each column, along `obs`. Units in a header become the attribute `units`. A
        table with no header has the columns `lon`, `lat`, `value`, `column_4` and so
        on.

    Raises:
        ValueError: The file is damaged, is too large, or has no row of data.
        OSError: The file does not exist.

    Examples:
        This made-up table has semicolons, decimal commas and units in its header.

        >>> import pathlib, tempfile
        >>> from jaxobs import io
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "stations.csv")
        ...     _ = path.write_text("Lon;Lat;Salinity [PSU]\\n4,25;42,5;37,91\\n")
        ...     table = io.read_observations(path)
        >>> list(table)
        ['Lon', 'Lat', 'Salinity']
        >>> table.Salinity.item(), table.Salinity.units
        (37.91, 'PSU')
    """
    options = ReadingOptions(sheet=sheet, date_order=date_order)
    return with_iso_dates(require_rows(read_raw(Path(path), options)), date_order)


def read_departures(
    path: FilePath,
    *,
    analysis: FilePath | None = None,
    columns: ColumnMap | None = None,
    missing: Sequence[float | str] = (),
    units: Mapping[str, str] | None = None,
    ignore: Collection[str] = (),
    flag: str | None = None,
    accept: Collection[int | str] | None = None,
    sheet: str | None = None,
    date_order: DateOrder | None = None,
) -> xarray.Dataset:
    """Read an assimilation system's output as the departures dataset.

    A *departure* is an observation minus a model's value at its place. Each system
    stores them in its own way, and this gives all of them one layout, in which

        O-B = observed - background
        O-A = observed - analysis

    The format is recognised by content, gzipped or not: DART, JEDI IODA, GSI, ODB-2,
    ROMS, NEMO feedback, a map or departures saved by jaxobs, or a table in text, .xlsx
    or netCDF. No option is needed unless an error message names it.

    Args:
        path: The file.
        analysis: The `anl` file that goes with a GSI `ges` file, and gives its O-A.
        columns: The file's column for each role whose name is not a customary one, as
            in `{"background_departure": "fg_dep", "members": "hx_*", "depth": "z_m"}`.
        missing: The numbers and words that mean missing, such as -999 or "n.d.". NaN
            among them says that the values that look like fills are real.
        units: A column's units, where the file gives none or the wrong ones, as in
            `{"pressure": "dbar", "lon": "degrees_west", "time": "UTC+10"}`.
        ignore: Columns to keep as they are, though they look like part of a position, a
            time, a depth or a quality flag.
        flag: The column of the variable's quality flags, or "none" to use no flags. By
            default the flags are found by their names and attributes.
        accept: The flags that count as good. By default they are those of the file's
            own scheme.
        sheet: The sheet to read from a workbook. It is needed only if several sheets
            hold a table.
        date_order: How to read dates such as 01/02/2024: "day-first", "month-first" or
            "year-first". By default, dates that can be read in two ways are refused.

    Returns:
        A dataset with a row along `obs` for each observation, used or not, and none for
        an empty cycle. It has `observed`, `background`, `status` and `type`, and
        whatever else the file gives: `analysis`, `assigned_variance`, `spread`,
        `members`, the position, `time`, `platform`, `channel`, `report` and so on.
        Missing values are NaN. The attribute `notes` says what you should know about
        the file, with a sentence on each line.

    Raises:
        ValueError: The file is unknown, damaged or inconsistent, or has no departures.

    Examples:
        The second of these made-up buoys has no value, so its status is 1, missing.

        >>> import pathlib, tempfile
        >>> from jaxobs import io
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "buoys.csv")
        ...     _ = path.write_text("sst,model\\n15.5,15\\n-999,14\\n")
        ...     columns = {"observed": "sst", "background": "model"}
        ...     departures = io.read_departures(path, columns=columns, missing=[-999])
        >>> (departures.observed - departures.background).values
        array([0.5, nan])
        >>> departures.status.values.tolist()
        [0, 1]
    """
    options = ReadingOptions(
        missing=missing,
        columns=columns,
        units=units,
        ignore=ignore,
        sheet=sheet,
        date_order=date_order,
        flag=flag,
        accept=accept,
        analysis=None if analysis is None else Path(analysis),
    )
    return _read_departures(Path(path), options)


@contextmanager
def opened_departures(name: Path, options: ReadingOptions) -> Iterator[xarray.Dataset]:
    """Open a file as the departures dataset, for the length of a `with` block.

    A file that `collocate` wrote is opened lazily, since it may be very large. Any
    other is read whole, as `read_departures` reads it.
    """
    is_lazy = False
    if not options.reinterprets and name.is_file() and is_netcdf(name):
        with opened_netcdf(name, name) as root:
            check_format(attribute_of(root, "jaxobs_format"), name)
            is_lazy = is_collocated(root)
    if is_lazy:
        with opened_lazily(name, decode_times=True) as dataset:
            reading = (
                f"Read {name} ({SAVED.name}): {count_of(dataset.sizes['obs'], 'row')}."
            )
            dataset.attrs["source"] = str(name)
            dataset.encoding["reading"] = reading
            yield dataset
    else:
        yield _read_departures(name, options)


def read_raw(
    name: Path, options: ReadingOptions, *, departures: bool = False
) -> xarray.Dataset:
    """Return a file's raw columns, with the name of its format in their `encoding`.

    With `departures`, a netCDF file in an assimilation system's layout goes to that
    system's reader. Without it, such a file is read as any other netCDF file.
    """
    if not departures:
        name.stat()  # An absent file is an OSError.
    with unzipped(name, _size_limit) as file:
        file_format = _recognise_format(file, name, departures)
        if options.analysis is not None and file_format is not GSI:
            raise ValueError(f"{name}: not a GSI file, so it takes no `analysis` file.")
        raw = file_format.read(file, name, options)
    raw.encoding.setdefault("format", file_format.name)
    return raw


def require_rows(raw: xarray.Dataset) -> xarray.Dataset:
    """Return `raw`, and refuse a table that has a header and nothing else."""
    if raw.sizes.get("obs") == 0:
        raise ValueError(f"{source_of(raw)}: no row of data.")
    return raw


def _read_departures(name: Path, options: ReadingOptions) -> xarray.Dataset:
    """Read a whole file as the departures dataset."""
    if not name.is_dir() and not head_of(name):
        raise ValueError(f"{name}: the file has no bytes at all.")
    raw = read_raw(name, options, departures=True)
    if raw.encoding["format"] == ARGO_PROFILES.name:
        raise ValueError(
            f"{name}: an Argo profile file has no departures, only observations. "
            "Compare them with a model first, by `collocate`."
        )
    return as_departures(raw, options)


def _recognise_format(file: Path, name: Path, departures: bool) -> Format:
    """Return the first format that recognises a file. See `read_raw`."""
    if is_zarr(file):
        return ZARR
    head = head_of(file)
    if head[257:262] == b"ustar":  # This marks a tar archive.
        raise ValueError(f"{name}: is an archive. Extract it.")
    if is_netcdf(file):
        with opened_netcdf(file, name) as root:
            check_format(attribute_of(root, "jaxobs_format"), name)
            candidates = (x for x in _FORMATS if departures or not x.of_departures)
            return next(x for x in candidates if x.by_root and x.by_root(root))
    file_format = next(x for x in _FORMATS if x.by_head and x.by_head(head))
    is_utf_16 = head.startswith((b"\xff\xfe", b"\xfe\xff"))
    is_binary = b"\0" in head and not is_utf_16
    if departures and file_format is TEXT and is_binary:
        raise ValueError(
            f"{name}: unknown format. It is not DART, IODA, GSI, ODB-2, ROMS, NEMO "
            "feedback, or a netCDF, .xlsx or text table."
        )
    return file_format


def _size_limit(head: bytes) -> float:
    """Return the most bytes that a file may unzip to. Only tables are limited."""
    is_from_a_system = any(
        x.of_departures and x.by_head and x.by_head(head) for x in _FORMATS
    )
    if is_from_a_system or head.startswith(NETCDF_SIGNATURES):
        return math.inf
    return MOST_BYTES
