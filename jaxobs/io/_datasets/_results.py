"""The netCDF files in which jaxobs saves its results."""

import os
from pathlib import Path

import xarray

from jaxobs import __version__
from jaxobs.io._datasets._cf import with_cf_units
from jaxobs.io._files import interrupt_deferred, read_netcdf, written_whole

FORMAT_VERSION = 1


def result_attributes(title: str) -> dict[str, str | int]:
    """What the root of every result says of itself."""
    return {
        "Conventions": "CF-1.10",
        "title": title,
        "source": f"jaxobs {__version__}",
        "history": f"Made by jaxobs {__version__}",
        "jaxobs_version": __version__,
        "jaxobs_format": FORMAT_VERSION,
    }


def check_format(version: int | None, name: Path) -> None:
    if version is not None and version > FORMAT_VERSION:
        raise ValueError(f"{name}: has format {version}, from a later jaxobs. Upgrade.")


def read_result(path: Path) -> xarray.DataTree:
    """A file that `write` wrote."""
    check_format(read_netcdf(path).attrs.get("jaxobs_format"), path)
    with xarray.open_datatree(path, engine="netcdf4", decode_timedelta=False) as tree:
        return tree.load()


def write(
    result: xarray.DataTree | xarray.Dataset, path: str | os.PathLike[str]
) -> None:
    """Write a result as compressed netCDF, whole or not at all."""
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
