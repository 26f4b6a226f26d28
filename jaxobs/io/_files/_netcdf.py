"""Reading and writing netCDF."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import netCDF4
import xarray

from jaxobs import __version__
from jaxobs._linalg import require_bytes
from jaxobs.io._datasets._cf import with_cf_units
from jaxobs.io._files._atomic import interrupt_deferred, written_whole
from jaxobs.io._files._classic import check_length
from jaxobs.io._files._gzip import head_of

FORMAT_VERSION = 1

_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_MOST_VALUES_A_BYTE = 1032  # The best that deflate can do.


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


def is_netcdf(path: Path) -> bool:
    path.stat()  # An absent file is an OSError.
    return head_of(path).startswith(_SIGNATURES)


@contextmanager
def opened(file: Path, name: Path) -> Iterator[netCDF4.Dataset]:
    """The file with its values as stored. The library's errors become ValueError."""
    check_length(file, name)
    try:
        with netCDF4.Dataset(file) as root:
            root.set_auto_maskandscale(False)
            root.set_auto_chartostring(False)
            _check_sizes(root, file.stat().st_size, name)
            yield root
    except (OSError, RuntimeError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"{name}: damaged or cut short ({cause}).") from None
    except AttributeError as error:
        if "NetCDF" not in str(error):
            raise
        raise ValueError(f"{name}: damaged ({error}).") from None


def _check_sizes(group: netCDF4.Dataset, stored: int, name: Path) -> None:
    for label, variable in group.variables.items():
        if math.prod(variable.shape) > _MOST_VALUES_A_BYTE * stored:
            raise ValueError(
                f"{name}: {label!r} claims the shape {variable.shape}, which a file "
                f"of {stored:,} bytes cannot hold."
            )
    for child in group.groups.values():
        _check_sizes(child, stored, name)


def read_netcdf(
    path: Path, name: Path | None = None, group: str | None = None
) -> xarray.Dataset:
    name = name or path
    if not is_netcdf(path):
        raise ValueError(f"{name}: not a netCDF file.")
    check_length(path, name)
    try:
        with xarray.open_dataset(
            path, engine="netcdf4", group=group, decode_times=False
        ) as dataset:
            remedy = "Cut it down to the variables and the region that you need."
            require_bytes(
                2 * dataset.nbytes, f"{name}: reading it", remedy, in_host_memory=True
            )
            dataset.load()
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{name}: damaged or cut short ({error}).") from None
    source = {"source": str(name)}
    with suppress(ValueError, OverflowError):  # Times in "months since" stay numbers.
        dataset = xarray.decode_cf(dataset, decode_timedelta=False)
    dataset.encoding = source
    return dataset


@contextmanager
def opened_lazily(path: Path, *, decode_times: bool) -> Iterator[xarray.Dataset]:
    """A file of any size, of which only what is asked for is read, and none is kept."""
    if not is_netcdf(path):
        raise ValueError(f"{path}: not a netCDF file.")
    check_length(path, path)
    times = decode_times and xarray.coders.CFDatetimeCoder(time_unit="s")
    options = {"decode_times": times, "decode_timedelta": False, "cache": False}
    try:
        with xarray.open_dataset(path, engine="netcdf4", **options) as dataset:
            yield dataset
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path}: damaged or cut short ({error}).") from None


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
        result.to_netcdf(scratch, engine="netcdf4")
