"""The netCDF files in which jaxobs saves its results."""

import os
from pathlib import Path

import xarray

from jaxobs import __version__
from jaxobs.io._datasets._cf import with_cf_units
from jaxobs.io._files import interrupt_deferred, read_netcdf, written_whole

FORMAT_VERSION = 1


def result_attributes(title: str) -> dict[str, str | int]:
    """Return the attributes that the root of every result has."""
    return {
        "Conventions": "CF-1.10",
        "title": title,
        "source": f"jaxobs {__version__}",
        "history": f"Made by jaxobs {__version__}",
        "jaxobs_version": __version__,
        "jaxobs_format": FORMAT_VERSION,
    }


def check_format(version: int | None, name: Path) -> None:
    """Refuse a file whose format `version` is later than this jaxobs knows."""
    if version is not None and version > FORMAT_VERSION:
        raise ValueError(f"{name}: has format {version}, from a later jaxobs. Upgrade.")


def read_result(path: Path) -> xarray.DataTree:
    """Read the whole of a file that `write` wrote."""
    check_format(read_netcdf(path).attrs.get("jaxobs_format"), path)
    with xarray.open_datatree(path, engine="netcdf4", decode_timedelta=False) as tree:
        return tree.load()


def write(
    result: xarray.DataTree | xarray.Dataset, path: str | os.PathLike[str]
) -> None:
    """Write a result as compressed netCDF, whole or not at all.

    The file is written in a hidden folder beside its place, and is moved there once it
    is whole. So an interruption leaves no partial file, and leaves any earlier file of
    that name as it was. Units are spelled as the CF conventions ask, and your own
    spelling is kept in the attribute `units_as_given`.

    Args:
        result: What a function of `xr` returned, or a departures dataset. It is not
            changed.
        path: The file to write, in a folder that exists. Any file of that name is
            replaced.

    Raises:
        ValueError: The path is a folder, or its folder is absent or cannot be written
            to.
        OSError: The disk is full.

    Examples:
        >>> import pathlib, tempfile
        >>> import xarray
        >>> from jaxobs import io
        >>> result = xarray.Dataset({"salinity": ("obs", [35.1], {"units": "PSU"})})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "result.nc")
        ...     io.write(result, path)
        ...     saved = xarray.load_dataset(path)
        >>> saved.salinity.attrs
        {'units': '1', 'units_as_given': 'PSU'}
    """
    is_tree = isinstance(result, xarray.DataTree)
    result = result.copy() if is_tree else xarray.DataTree(result.copy())
    for node in result.subtree:
        for name, variable in node.to_dataset(inherit=False).variables.items():
            node[str(name)].attrs = with_cf_units(variable.attrs)
            encoding = node[str(name)].encoding
            if name in node.dims or "bounds" in variable.dims:
                encoding["_FillValue"] = None  # CF allows no gaps in an axis.
            elif variable.ndim and variable.dtype.kind in "fiu":
                encoding.update(zlib=True, complevel=1)
    with written_whole(Path(path)) as scratch, interrupt_deferred():
        unlimited = {"/": result.encoding.get("unlimited_dims", ())}
        result.to_netcdf(scratch, engine="netcdf4", unlimited_dims=unlimited)
