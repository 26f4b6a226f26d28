"""Reading and writing netCDF."""

import os
from contextlib import suppress
from pathlib import Path

import xarray

from jaxobs.io._whole import written_whole

FORMAT_VERSION = 1

_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


def read_netcdf(path: Path) -> xarray.Dataset:
    if not is_netcdf(path):
        raise ValueError(f"{path}: not a netCDF file.")
    try:
        dataset = xarray.load_dataset(path, engine="netcdf4", decode_times=False)
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path}: damaged or cut short ({error}).") from None
    # The classic formats read the part of a file that is not there as zeros.
    stored = sum(
        variable.size * variable.encoding["dtype"].itemsize
        for variable in dataset.variables.values()
        if variable.dtype.kind in "fiu" and "chunksizes" not in variable.encoding
    )
    if path.stat().st_size < stored:
        raise ValueError(f"{path}: cut short, being smaller than the data it declares.")
    source = {"source": str(path)}
    with suppress(ValueError, OverflowError):  # Times in "months since" stay numbers.
        dataset = xarray.decode_cf(dataset, decode_timedelta=False)
    dataset.encoding = source
    return dataset


def write(result: xarray.DataTree, path: str | os.PathLike[str]) -> None:
    """Write a result as compressed netCDF, whole or not at all."""
    result = result.copy()
    for node in result.subtree:
        for name, variable in node.to_dataset(inherit=False).variables.items():
            encoding = node[str(name)].encoding
            if name in node.dims:
                encoding["_FillValue"] = None  # CF allows no gaps in an axis.
            elif variable.ndim and variable.dtype.kind in "fiu":
                encoding.update(zlib=True, complevel=1)
    with written_whole(Path(path)) as scratch:
        result.to_netcdf(scratch, engine="netcdf4")
