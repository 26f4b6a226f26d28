"""Files of departures, recognised by their content."""

import os
from collections.abc import Collection, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import xarray

from jaxobs.io._argo import is_argo
from jaxobs.io._column_map import ColumnMap, check_keys
from jaxobs.io._dart import is_dart, read_dart
from jaxobs.io._gsi import ANALYSIS_NAME, is_binary_gsi, is_gsi, read_gsi
from jaxobs.io._gzip import head_of, unzipped
from jaxobs.io._ioda import is_ioda, read_ioda
from jaxobs.io._nemo import is_nemo, read_nemo
from jaxobs.io._netcdf import is_netcdf, opened
from jaxobs.io._odb import is_odb, read_odb
from jaxobs.io._roms import is_roms, read_roms
from jaxobs.io._saved import is_saved, read_saved
from jaxobs.io._tabular import read_netcdf_table, read_text_table


def read_departures(
    path: str | os.PathLike[str],
    *,
    analysis: str | os.PathLike[str] | None = None,
    columns: ColumnMap | None = None,
    missing: Sequence[float] = (),
    accept: Collection[int] | None = None,
) -> xarray.Dataset:
    """Read an assimilation system's output as the departures dataset.

    The format is recognised by content, gzipped or not: DART, JEDI IODA, GSI, ODB-2,
    ROMS, NEMO feedback, a map or departures saved by jaxobs, or a text or netCDF table.

    Args:
        path: The file.
        analysis: The `anl` file that goes with a GSI `ges` file.
        columns: For a table or ODB-2, the file's name for each of ours, such as
            `{"background_departure": "fg_dep", "members": "hx_*"}`. Columns with our
            names, or customary ones such as `omb` and `latitude`, need no entry.
        missing: Fill values that the file does not declare. A customary one, such as
            -999, is an error until it is given here; NaN says that they are all real.
        accept: The quality flags of a NEMO file that count as used; by default 1 and 2.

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
    name, columns, missing = Path(path), columns or {}, list(missing)
    check_keys(columns)
    with ExitStack() as stack:
        file = stack.enter_context(unzipped(name))
        head = head_of(file)
        _refuse_unreadable(head, name)
        layout = _layout(file, name)
        if layout == "GSI":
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
            case "map" | "saved" if layout == "map" or not columns:
                return read_saved(file, name, missing)
            case "saved" | "netCDF":
                return read_netcdf_table(file, name, columns, missing)
        if b"\0" in head and not head.startswith((b"\xff\xfe", b"\xfe\xff")):
            raise ValueError(
                f"{name}: unknown format. It is not DART, IODA, GSI, ODB-2, ROMS, NEMO "
                "feedback, or a netCDF or text table."
            )
        return read_text_table(file, name, columns, missing)


def _refuse_unreadable(head: bytes, name: Path) -> None:
    if not head:
        raise ValueError(f"{name}: the file has no bytes at all.")
    if head[257:262] == b"ustar" or head.startswith(b"PK\x03\x04"):
        raise ValueError(
            f"{name}: is an archive or a workbook. Extract it, or save it as CSV."
        )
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
        found = {
            "map": "obs" in root.groups and is_saved(root.groups["obs"]),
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
