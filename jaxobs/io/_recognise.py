"""Files of departures, recognised by their content."""

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray

from jaxobs.io._datasets._tabular import Table
from jaxobs.io._files._gzip import head_of, unzipped
from jaxobs.io._files._netcdf import (
    check_format,
    is_netcdf,
    opened,
    opened_lazily,
    read_netcdf,
)
from jaxobs.io._files._variables import attribute
from jaxobs.io._formats._argo import is_argo
from jaxobs.io._formats._dart._read import is_dart, read_dart
from jaxobs.io._formats._gsi import ANALYSIS_NAME, is_binary_gsi, is_gsi, read_gsi
from jaxobs.io._formats._ioda import is_ioda, read_ioda
from jaxobs.io._formats._nemo import is_nemo, read_nemo
from jaxobs.io._formats._odb import is_odb, read_odb
from jaxobs.io._formats._roms import is_roms, read_roms
from jaxobs.io._formats._saved import is_collocated, is_saved, read_saved
from jaxobs.io._standard._dates import DateOrder, in_date_order
from jaxobs.io._standard._departure_columns import ColumnMap, check_keys, heading_test
from jaxobs.io._tables._table import read_table
from jaxobs.io._tables._workbook import is_workbook


def read_departures(
    path: str | os.PathLike[str],
    *,
    analysis: str | os.PathLike[str] | None = None,
    columns: ColumnMap | None = None,
    missing: Sequence[float] = (),
    accept: Collection[int] | None = None,
    sheet: str | None = None,
    date_order: DateOrder | None = None,
) -> xarray.Dataset:
    """Read an assimilation system's output as the departures dataset.

    The format is recognised by content, gzipped or not: DART, JEDI IODA, GSI, ODB-2,
    ROMS, NEMO feedback, a map or departures saved by jaxobs, or a table: text, .xlsx or
    netCDF.

    Args:
        path: The file.
        analysis: The `anl` file that goes with a GSI `ges` file.
        columns: For a table or ODB-2, the file's name for each of ours, such as
            `{"background_departure": "fg_dep", "members": "hx_*"}`. Columns with our
            names, or customary ones such as `omb` and `latitude`, need no entry.
        missing: Fill values that the file does not declare. A customary one, such as
            -999, is an error until it is given here; NaN says that they are all real.
        accept: The quality flags of a NEMO file that count as used; by default 1 and 2.
        sheet: Which of a workbook's, if several hold a table.
        date_order: For dates such as 01/02/2024: "day-first", "month-first" or
            "year-first".

    Returns:
        A row along `obs` for each observation, used or not, and none for an empty
        cycle. It has `observed`, `background`, `status` and `type`, and whatever else
        the file gives: `analysis`, `assigned_variance`, `spread`, `members`, position,
        `time`, `platform`, `channel`, `report` and so on. Missing values are NaN. The
        attribute `notes` has what you should know about the file, a sentence a line.

    Raises:
        ValueError: The file is unknown, damaged or inconsistent, or has no departures.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "buoys.csv")
        ...     _ = path.write_text("sst,model\\n15.5,15\\n-999,14\\n")
        ...     columns = {"observed": "sst", "background": "model"}
        ...     departures = read_departures(path, columns=columns, missing=[-999])
        >>> (departures.observed - departures.background).values
        array([0.5, nan])
    """
    name = Path(path)
    with unzipped(name) as file:
        return _read(
            file,
            name,
            _layout(file, name),
            analysis=analysis,
            columns=columns,
            missing=missing,
            accept=accept,
            sheet=sheet,
            date_order=date_order,
        )


@contextmanager
def opened_departures(name: Path, **options: Any) -> Iterator[xarray.Dataset]:
    """As `read_departures`, but what `collocate` wrote is read only as it is used."""
    with unzipped(name) as file:
        layout = _layout(file, name)
        if layout == "collocated" and not (options["columns"] or options["missing"]):
            with opened_lazily(file, decode_times=True) as dataset:
                yield dataset.assign_attrs(source=str(name))
        else:
            yield _read(file, name, layout, **options)


def _read(
    file: Path,
    name: Path,
    layout: str | None,
    *,
    analysis: str | os.PathLike[str] | None,
    columns: ColumnMap | None,
    missing: Sequence[float],
    accept: Collection[int] | None,
    sheet: str | None,
    date_order: DateOrder | None,
) -> xarray.Dataset:
    columns, missing, head = columns or {}, list(missing), head_of(file)
    check_keys(columns)
    _refuse_unreadable(head, name)
    if layout == "GSI":
        with ExitStack() as stack:
            partner = None
            if analysis is not None:
                partner = stack.enter_context(unzipped(Path(analysis))), Path(analysis)
                _refuse_unreadable(head_of(partner[0]), partner[1])
            return read_gsi(file, name, partner, missing)
    if analysis is not None:
        raise ValueError(f"{name}: not a GSI file, so it takes no `analysis` file.")
    if is_dart(head):
        return read_dart(file, name)
    if is_odb(head):
        return read_odb(file, name, columns, missing)
    match layout:
        case "IODA":
            return read_ioda(file, name, missing)
        case "ROMS":
            return read_roms(file, name, missing)
        case "NEMO":
            return read_nemo(file, name, accept, missing)
        case "Argo":
            raise ValueError(
                f"{name}: an Argo profile file has no departures, only "
                "observations. Compare them with a model first, by `collocate`."
            )
        case "map" | "saved" | "collocated" if layout == "map" or not columns:
            return read_saved(file, name, missing)
        case "saved" | "collocated" | "netCDF":
            table = read_netcdf(file, name)
        case _:
            wide = head.startswith((b"\xff\xfe", b"\xfe\xff"))
            if b"\0" in head and not (wide or is_workbook(head)):
                raise ValueError(
                    f"{name}: unknown format. It is not DART, IODA, GSI, ODB-2, ROMS, "
                    "NEMO feedback, or a netCDF, .xlsx or text table."
                )
            table = read_table(file, name, heading_test(columns), sheet=sheet)
    table = in_date_order(table, date_order, [str(columns.get("time", ""))])
    return Table(table, name, columns, missing).departures("table")


def _refuse_unreadable(head: bytes, name: Path) -> None:
    if not head:
        raise ValueError(f"{name}: the file has no bytes at all.")
    if head[257:262] == b"ustar":
        raise ValueError(f"{name}: is an archive. Extract it.")
    if is_binary_gsi(head):
        raise ValueError(
            f"{name}: GSI's older binary diag format is not read. Run GSI with "
            "netcdf_diag=.true., or convert the file to netCDF."
        )


def _layout(file: Path, name: Path) -> str | None:
    """Whose netCDF file it is; None if it is not netCDF."""
    if not is_netcdf(file):
        return None
    with opened(file, name) as root:
        check_format(attribute(root, "jaxobs_format"), name)
        found = {
            "map": "obs" in root.groups and is_saved(root.groups["obs"]),
            "collocated": is_collocated(root),
            "saved": is_saved(root),
            "IODA": is_ioda(root),
            "GSI": is_gsi(root),
            "ROMS": is_roms(root),
            "NEMO": is_nemo(root),
            "Argo": is_argo(root),
        }
    return next((layout for layout, matches in found.items() if matches), "netCDF")


def paired(paths: Iterable[str | os.PathLike[str]]) -> list[tuple[Path, Path | None]]:
    """Each GSI `ges` file with its `anl` file if given, and other files with None.

    Partners have the same name but for `_ges` and `_anl`, and perhaps `.gz`. They are
    in one folder, or in any two if no other file has that name.
    """
    files = [Path(path) for path in paths]
    finals = dict.fromkeys(filter(_is_gsi_analysis, files))
    firsts = [path for path in files if path not in finals]
    by_name: dict[str, list[Path]] = {}
    for path in dict.fromkeys(firsts):
        by_name.setdefault(path.name.removesuffix(".gz"), []).append(path)
    partners: dict[Path, Path] = {}
    for final in finals:
        wanted = ANALYSIS_NAME.sub("_ges", final.name.removesuffix(".gz"))
        found = by_name.get(wanted, [])
        folder = final.parent.resolve()
        found = [path for path in found if path.parent.resolve() == folder] or found
        if not found:
            raise ValueError(
                f"{final}: a GSI anl file holds O-A, which alone would pass for O-B. "
                f"Give its ges file too, {wanted}."
            )
        if len(found) > 1 or found[0] in partners:
            raise ValueError(
                f"{final}: cannot tell which {wanted} it goes with. Put each pair in "
                "one folder, and give each file once."
            )
        partners[found[0]] = final
    return [(path, partners.get(path)) for path in firsts]


def _is_gsi_analysis(path: Path) -> bool:
    if not ANALYSIS_NAME.search(path.name):
        return False
    if path.name.startswith("diag_") or not path.is_file():
        return True
    with unzipped(path) as file:  # Another system's file may have _anl in its name.
        return _layout(file, path) == "GSI"
