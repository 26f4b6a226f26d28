"""NEMO feedback files."""

from collections import Counter
from pathlib import Path

import netCDF4
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.io._datasets import Columns, repeated, stacked
from jaxobs.io._files import attribute, axes, labels, numbers, opened, read, required
from jaxobs.io._formats._format import Format
from jaxobs.io._formats._rows import carried, no_rows, raw_columns
from jaxobs.io._standard import ReadingOptions, cf_times, parse_time, times_after

_GOOD_FLAGS = (1, 2)
_OF_THE_PLACE = ("POSITION_QC", "JULD_QC", "DEPTH_QC")
_FILL = 99999
_COORDINATES = {"lon": "LONGITUDE", "lat": "LATITUDE", "depth": "DEPTH"}
_PROFILES, _LEVELS = ("N_OBS",), ("N_OBS", "N_LEVELS")


def _is_nemo(root: netCDF4.Dataset) -> bool:
    return set(_LEVELS) <= set(root.dimensions) and bool(_quantities(root))


def _quantities(root: netCDF4.Dataset) -> list[str]:
    return [
        label.removesuffix("_OBS")
        for label, variable in root.variables.items()
        if label.endswith("_OBS") and variable.dimensions == _LEVELS
    ]


def _read(file: Path, name: Path, options: ReadingOptions) -> xarray.Dataset:
    accepted = sorted(map(int, options.accept or _GOOD_FLAGS))
    refused: Counter[int] = Counter()
    with opened(file, name) as root:
        if not all(len(root.dimensions[key]) for key in _LEVELS):
            return no_rows(name, "NEMO")
        quantities = [
            each for each in _quantities(root) if f"{each}_Hx" in root.variables
        ]
        if not quantities:
            raise ValueError(
                f"{name}: a NEMO feedback file with no departures, such as a run's "
                f"input: it lacks '{_quantities(root)[0]}_Hx'."
            )
        blocks = [
            _read_quantity(root, each, accepted, refused, name) for each in quantities
        ]
    notes = []
    if refused:
        tally = ", ".join(
            f"{n:,} with flag {flag}" for flag, n in sorted(refused.items())
        )
        notes.append(
            f"Values were rejected: {tally}. The flags accepted are "
            f"{', '.join(map(str, accepted))}; choose others with `accept` (--accept)."
        )
    return raw_columns(name, "NEMO", stacked(blocks), notes=notes)


def _without_fill(values: NDArray) -> NDArray:
    if values.dtype.kind == "O" or not (absent := np.abs(values) == _FILL).any():
        return values
    return np.where(absent, np.nan, values)


def _read_quantity(
    root: netCDF4.Dataset,
    quantity: str,
    accepted: list[int],
    refused: Counter[int],
    name: Path,
) -> Columns:
    shape = tuple(len(root.dimensions[key]) for key in _LEVELS)

    def stored(label: str) -> NDArray:
        variable = required(root, label, name)
        return _without_fill(numbers(variable, shape[: max(variable.ndim, 1)], name))

    observed, background = stored(f"{quantity}_OBS"), stored(f"{quantity}_Hx")
    if background.shape != shape:
        raise ValueError(f"{name}: '{quantity}_Hx' lacks the dimension 'N_LEVELS'.")
    # Short profiles are padded to the longest, and the padding is not observations.
    real = np.isfinite(observed) | np.isfinite(background)
    if "DEPTH" in root.variables:
        real |= np.isfinite(stored("DEPTH")).reshape(shape[0], -1)
    real[:, 0] = True
    profile, level = np.nonzero(real)

    def flat(values: NDArray) -> NDArray:
        return values[profile] if values.ndim == 1 else values[profile, level]

    rows = {k: flat(stored(v)) for k, v in _COORDINATES.items() if v in root.variables}
    rows |= {"observed": flat(observed), "background": flat(background)}
    rows |= {"type": repeated(quantity, len(profile)), "report": profile}

    good = np.ones(len(profile), bool)
    for label in (
        "OBSERVATION_QC",
        f"{quantity}_QC",
        f"{quantity}_LEVEL_QC",
        *_OF_THE_PLACE,
    ):
        if label in root.variables:
            flags = flat(stored(label))
            bad = good & np.isfinite(flags) & ~np.isin(flags, accepted)
            if label in _OF_THE_PLACE:  # These are often unset, which is 0.
                bad &= flags != 0
            counted = flags[bad & np.isfinite(rows["observed"])]
            refused.update(counted.astype(int).tolist())
            good &= ~bad
    rows["status"] = np.where(good, Status.USED, Status.REJECTED)

    taken = {*_COORDINATES.values(), f"{quantity}_OBS", f"{quantity}_Hx"}
    if "JULD" in root.variables and (times := _times(root, stored("JULD"))) is not None:
        rows["time"] = flat(times)
        taken.add("JULD")
    foreign = tuple(f"{each}_" for each in _quantities(root) if each != quantity)
    others = {
        label: flat(_without_fill(read(variable)))
        for label, variable in root.variables.items()
        if axes(variable) in (_PROFILES, _LEVELS)
        and label not in taken
        and not label.startswith(foreign)
    }
    if "STATION_TYPE" in others:
        rows["platform"] = labels(others.pop("STATION_TYPE"))
    return rows | carried(others)


def _times(root: netCDF4.Dataset, days: NDArray) -> NDArray | None:
    days = np.where(days == 999999, np.nan, days)  # Argo's fill, carried over.
    if "JULD_REFERENCE" in root.variables:
        epoch = parse_time("".join(map(str, read(root["JULD_REFERENCE"]).flat)))
        if epoch is not None:
            return times_after(epoch, 86400 * days)
    return cf_times(days, attribute(root["JULD"], "units"))


NEMO = Format("NEMO feedback", _read, by_root=_is_nemo, of_departures=True)
