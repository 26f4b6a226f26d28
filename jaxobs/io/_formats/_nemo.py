"""NEMO feedback files."""

from collections import Counter
from pathlib import Path

import netCDF4
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.io._datasets import Columns, repeated, stack_blocks
from jaxobs.io._files import (
    attribute_of,
    labels,
    opened_netcdf,
    read_numbers,
    read_variable,
    required_variable,
    value_dimensions,
)
from jaxobs.io._formats._format import Format
from jaxobs.io._formats._rows import empty_cycle, mark_as_carried, raw_columns
from jaxobs.io._standard import ReadingOptions, cf_times, parse_time, times_after

_GOOD_FLAGS = (1, 2)
_PLACE_FLAGS = ("POSITION_QC", "JULD_QC", "DEPTH_QC")
_FILL = 99999
_COORDINATES = {"lon": "LONGITUDE", "lat": "LATITUDE", "depth": "DEPTH"}
_PROFILE_DIMENSIONS = ("N_OBS",)
_LEVEL_DIMENSIONS = ("N_OBS", "N_LEVELS")


def _is_nemo(root: netCDF4.Dataset) -> bool:
    return set(_LEVEL_DIMENSIONS) <= set(root.dimensions) and bool(_quantities(root))


def _quantities(root: netCDF4.Dataset) -> list[str]:
    """Return the observed quantities, such as POTM, each of which has a NAME_OBS."""
    return [
        label.removesuffix("_OBS")
        for label, variable in root.variables.items()
        if label.endswith("_OBS") and variable.dimensions == _LEVEL_DIMENSIONS
    ]


def _read(file: Path, name: Path, options: ReadingOptions) -> xarray.Dataset:
    """Read every quantity that has a model's value, one after another."""
    accepted = sorted(map(int, options.accept or _GOOD_FLAGS))
    rejected_counts: Counter[int] = Counter()
    with opened_netcdf(file, name) as root:
        if not all(len(root.dimensions[key]) for key in _LEVEL_DIMENSIONS):
            return empty_cycle(name, "NEMO")
        quantities = [
            quantity
            for quantity in _quantities(root)
            if f"{quantity}_Hx" in root.variables
        ]
        if not quantities:
            raise ValueError(
                f"{name}: a NEMO feedback file with no departures, such as a run's "
                f"input: it lacks '{_quantities(root)[0]}_Hx'."
            )
        blocks = [
            _read_quantity(root, quantity, accepted, rejected_counts, name)
            for quantity in quantities
        ]
    notes = []
    if rejected_counts:
        tally = ", ".join(
            f"{n:,} with flag {flag}" for flag, n in sorted(rejected_counts.items())
        )
        notes.append(
            f"Values were rejected: {tally}. The flags accepted are "
            f"{', '.join(map(str, accepted))}; choose others with `accept` (--accept)."
        )
    return raw_columns(name, "NEMO", stack_blocks(blocks), notes=notes)


def _without_fill(values: NDArray) -> NDArray:
    if values.dtype.kind == "O" or not (absent := np.abs(values) == _FILL).any():
        return values
    return np.where(absent, np.nan, values)


def _read_quantity(
    root: netCDF4.Dataset,
    quantity: str,
    accepted: list[int],
    rejected_counts: Counter[int],
    name: Path,
) -> Columns:
    """Return one quantity's rows, with the status that the `accepted` flags give.

    The values that each other flag rejects are added to `rejected_counts`.
    """
    shape = tuple(len(root.dimensions[key]) for key in _LEVEL_DIMENSIONS)

    def read_column(label: str) -> NDArray:
        variable = required_variable(root, label, name)
        return _without_fill(
            read_numbers(variable, shape[: max(variable.ndim, 1)], name)
        )

    observed = read_column(f"{quantity}_OBS")
    background = read_column(f"{quantity}_Hx")
    if background.shape != shape:
        raise ValueError(f"{name}: '{quantity}_Hx' lacks the dimension 'N_LEVELS'.")
    # Short profiles are padded to the longest, and the padding is not observations.
    is_a_row = np.isfinite(observed) | np.isfinite(background)
    if "DEPTH" in root.variables:
        is_a_row |= np.isfinite(read_column("DEPTH")).reshape(shape[0], -1)
    is_a_row[:, 0] = True
    profile, level = np.nonzero(is_a_row)

    def at_rows(values: NDArray) -> NDArray:
        return values[profile] if values.ndim == 1 else values[profile, level]

    rows = {
        k: at_rows(read_column(v))
        for k, v in _COORDINATES.items()
        if v in root.variables
    }
    rows |= {"observed": at_rows(observed), "background": at_rows(background)}
    rows |= {"type": repeated(quantity, len(profile)), "report": profile}

    is_good = np.ones(len(profile), bool)
    value_flags = ("OBSERVATION_QC", f"{quantity}_QC", f"{quantity}_LEVEL_QC")
    for label in (*value_flags, *_PLACE_FLAGS):
        if label in root.variables:
            flags = at_rows(read_column(label))
            fails = is_good & np.isfinite(flags) & ~np.isin(flags, accepted)
            if label in _PLACE_FLAGS:  # These are often unset, which is 0.
                fails &= flags != 0
            counted = flags[fails & np.isfinite(rows["observed"])]
            rejected_counts.update(counted.astype(int).tolist())
            is_good &= ~fails
    rows["status"] = np.where(is_good, Status.USED, Status.REJECTED)

    taken = {*_COORDINATES.values(), f"{quantity}_OBS", f"{quantity}_Hx"}
    times = _times(root, read_column("JULD")) if "JULD" in root.variables else None
    if times is not None:
        rows["time"] = at_rows(times)
        taken.add("JULD")
    other_prefixes = tuple(
        f"{other}_" for other in _quantities(root) if other != quantity
    )
    others = {
        label: at_rows(_without_fill(read_variable(variable)))
        for label, variable in root.variables.items()
        if value_dimensions(variable) in (_PROFILE_DIMENSIONS, _LEVEL_DIMENSIONS)
        and label not in taken
        and not label.startswith(other_prefixes)
    }
    if "STATION_TYPE" in others:
        rows["platform"] = labels(others.pop("STATION_TYPE"))
    return rows | mark_as_carried(others)


def _times(root: netCDF4.Dataset, days: NDArray) -> NDArray | None:
    """Return the times of JULD's days, or None if the file names no epoch."""
    days = np.where(days == 999999, np.nan, days)  # Argo's fill, carried over.
    if "JULD_REFERENCE" in root.variables:
        epoch = parse_time(
            "".join(map(str, read_variable(root["JULD_REFERENCE"]).flat))
        )
        if epoch is not None:
            return times_after(epoch, 86400 * days)
    return cf_times(days, attribute_of(root["JULD"], "units"))


NEMO = Format("NEMO feedback", _read, by_root=_is_nemo, of_departures=True)
