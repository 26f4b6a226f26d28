"""Opening netCDF files and Zarr stores."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import netCDF4
import xarray

from jaxobs._memory import require_bytes
from jaxobs.io._files._classic import check_length
from jaxobs.io._files._gzip import head_of

MOST_NODES = 50_000_000  # No gridded input may have more.

NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_MOST_VALUES_A_BYTE = 1032  # The best that deflate can do.


def is_netcdf(path: Path) -> bool:
    path.stat()  # An absent file is an OSError.
    return not path.is_dir() and head_of(path).startswith(NETCDF_SIGNATURES)


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


@contextmanager
def opened_netcdf(file: Path, name: Path) -> Iterator[netCDF4.Dataset]:
    """Open a netCDF file with its values as stored: not masked, scaled or decoded.

    Within the block, the library's errors become a `ValueError` that names the file.
    """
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


def _check_sizes(group: netCDF4.Dataset, file_bytes: int, name: Path) -> None:
    """Refuse a variable that claims more values than the file could ever hold."""
    for label, variable in group.variables.items():
        if math.prod(variable.shape) > _MOST_VALUES_A_BYTE * file_bytes:
            raise ValueError(
                f"{name}: {label!r} claims the shape {variable.shape}, which a file "
                f"of {file_bytes:,} bytes cannot hold."
            )
    for child in group.groups.values():
        _check_sizes(child, file_bytes, name)


def read_netcdf(
    path: Path, name: Path | None = None, group: str | None = None
) -> xarray.Dataset:
    """Read a whole netCDF file or Zarr store, and decode its times where xarray can."""
    name = name or path
    with opened_lazily(path, name, group=group, decode_times=False) as dataset:
        remedy = "Cut it down to the variables and the region that you need."
        require_bytes(
            2 * dataset.nbytes, f"{name}: reading it", remedy, in_host_memory=True
        )
        dataset.load()
    for label, variable in list(dataset.variables.items()):
        fill = netCDF4.default_fillvals.get(variable.dtype.str[1:])
        if variable.dtype.kind in "fi" and (unwritten := variable == fill).any():
            dataset[label] = variable.where(~unwritten)
    dataset = _with_decoded_times(dataset)
    dataset.encoding = {"source": str(name)}
    return dataset


def _with_decoded_times(dataset: xarray.Dataset) -> xarray.Dataset:
    """Decode the times that NumPy can hold. Others keep their numbers and units.

    Times with bounds stay as numbers too, so that both are later read in the same way.
    """
    coder = xarray.coders.CFDatetimeCoder(use_cftime=False, time_unit="s")
    bounds_names = {x.attrs.get("bounds") for x in dataset.variables.values()}
    for label, variable in list(dataset.variables.items()):
        units = str(variable.attrs.get("units"))
        is_modern = re.search(r"since +(1[6-9]|2\d)\d\d", units)
        if is_modern and label not in bounds_names and "bounds" not in variable.attrs:
            with suppress(ValueError, OverflowError), warnings.catch_warnings():
                warnings.simplefilter("ignore", xarray.SerializationWarning)
                dataset[label] = coder.decode(variable, label).load()
    return dataset


@contextmanager
def opened_lazily(
    path: Path,
    name: Path | None = None,
    *,
    group: str | None = None,
    decode_times: bool,
) -> Iterator[xarray.Dataset]:
    """Open a netCDF file or Zarr store, of which only what is asked for is read."""
    name = name or path
    times = decode_times and xarray.coders.CFDatetimeCoder(time_unit="s")
    options: dict[str, Any] = {"decode_times": times, "decode_timedelta": False}
    if is_zarr(path):
        if not find_spec("zarr"):
            raise ValueError(
                f"{name}: is a Zarr store, which needs `pip install zarr`."
            )
        options |= {"engine": "zarr", "consolidated": False}
    elif is_netcdf(path):
        check_length(path, name)
        options |= {
            "engine": "netcdf4",
            "drop_variables": _scalars_named_like_dimensions(path),
        }
    else:
        raise ValueError(f"{name}: not a netCDF file or a Zarr store.")
    try:
        with warnings.catch_warnings():
            # xarray masks all of them, which is what is wanted.
            warnings.filterwarnings("ignore", ".*has multiple fill values")
            dataset = xarray.open_dataset(path, group=group, cache=False, **options)
        with dataset:
            yield dataset
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{name}: damaged or cut short ({error}).") from None


def _scalars_named_like_dimensions(path: Path) -> list[str]:
    """Return the scalars that are named like a dimension, which xarray cannot hold."""
    with suppress(OSError, RuntimeError), netCDF4.Dataset(path) as root:
        return [x for x in root.dimensions if x in root.variables and not root[x].ndim]
    return []  # The file is damaged, and opening it will say so.
