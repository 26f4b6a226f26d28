"""The Met Office's EN4 profiles, which look like Argo's and have other variables."""

from pathlib import Path

import netCDF4
import xarray

from jaxobs.io._files import read_netcdf
from jaxobs.io._formats._format import Format
from jaxobs.io._standard import ReadingOptions


def _is_en4(root: netCDF4.Dataset) -> bool:
    return {"POTM_CORRECTED", "DEPH_CORRECTED"} <= set(root.variables)


def _read(file: Path, name: Path, _: ReadingOptions) -> xarray.Dataset:
    """Read the file as any netCDF archive, and say which variables flag which."""
    dataset = read_netcdf(file, name)
    if "TEMP" in dataset:  # It is checked as a potential temperature, and has no flags.
        dataset["TEMP"].attrs["ancillary_variables"] = (
            "POTM_CORRECTED_QC PROFILE_POTM_QC"
        )
    # These bits give the reasons for the flags, and are not flags themselves.
    reasons = [str(label) for label in dataset if str(label).startswith("QC_FLAGS_")]
    dataset.encoding |= {"is_archive": True, "carried": reasons}
    return dataset


EN4 = Format("EN4 profiles", _read, by_root=_is_en4)
