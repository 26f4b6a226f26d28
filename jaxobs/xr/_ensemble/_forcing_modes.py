"""From two products of the forcing to the modes of its error."""

import math
from collections.abc import Hashable
from contextlib import suppress

import jax
import numpy as np
import xarray
from numpy.typing import NDArray
from scipy import fft

from jaxobs._choices import check_choice
from jaxobs.ensemble import Forcing
from jaxobs.io._datasets import result_attributes
from jaxobs.io._standard import find_positions, listed

_YEAR, _MONTH, _HARMONICS = 365.2425, 27, 3


def forcing_modes(
    first: xarray.Dataset,
    second: xarray.Dataset | None = None,
    *,
    taper: tuple[float, float] | None = (-40, 50),
    taper_width: float = 20,
    seasonal: str = "auto",
    shortest_period: float = 20,
    variance_fraction: float = 0.99,
) -> xarray.Dataset:
    """The combined EOFs of the differences of two products (Leeuwenburgh, section 2).

    Args:
        first, second: The same variables on one grid, along `time`. Their common times
            must be evenly spaced. Without `second`, `first` is the difference.
        taper: The latitudes beyond which differences fade, as a squared cosine, to
            zero at `taper_width` degrees further. None leaves them whole.
        seasonal: Remove each calendar month's mean ("months"), three annual
            "harmonics", or only the "mean". "auto" takes the first for monthly data,
            and otherwise the second.
        shortest_period: In days. Shorter ones are removed.
        variance_fraction: Keep the fewest modes that explain this much.

    Returns:
        Each variable's patterns along `mode`, at one standard deviation, with the
        coordinates `timescale` in days and `explained`. `perturb_forcing` takes it.
    """
    check_choice("seasonal", seasonal, ("auto", "months", "harmonics", "mean"))
    if taper is not None and not (taper[0] < taper[1] and taper_width > 0):
        raise ValueError("`taper` must be (south, north), and `taper_width` positive.")
    differences = _differences(first, second)
    days = days_of(differences, "The products")
    if len(days) < 3 or np.ptp(gaps := np.diff(days)) > 0.12 * gaps.mean():
        raise ValueError(
            "The products need three or more common times, evenly spaced. Resample "
            "them, and fill any gaps."
        )
    stacked = differences.to_dataarray().transpose("time", "variable", ...)
    values = stacked.values.astype(np.float64)
    land = np.isnan(values).all(axis=0)
    if (broken := np.asarray(~np.isfinite(values).all(axis=0) & ~land)).any():
        names = stacked["variable"].values[broken.reshape(len(broken), -1).any(axis=1)]
        raise ValueError(
            f"There are gaps in time in {listed(map(str, names))}. Fill them, as with "
            "`interpolate_na('time')`, or make those points NaN throughout."
        )
    latitude, area = _latitude(differences, stacked), None
    values = np.where(land, 0, values)
    if latitude is not None:
        area = np.cos(np.radians(latitude)).clip(0)
        if taper is not None:
            beyond = np.maximum(taper[0] - latitude, latitude - taper[1]) / taper_width
            values *= (1 + np.cos(np.pi * beyond.clip(0, 1))) / 2
    size = np.abs(values).max()
    values = _without_seasons(values, days, stacked["time"].dt.month.values, seasonal)
    if shortest_period > 2 * gaps.mean():
        # In cosines, which unlike a Fourier series do not join the end to the start.
        spectrum = np.asarray(fft.dct(values, axis=0))
        spectrum[math.floor(2 * len(days) * gaps.mean() / shortest_period) + 1 :] = 0
        values = np.asarray(fft.idct(spectrum, axis=0))
    if np.ptp(values, axis=0).max() <= 1e-12 * size:
        raise ValueError(
            "Nothing is left of the differences once the seasons, the short periods "
            "and the tapered latitudes are removed."
        )
    with jax.enable_x64(True):
        found = Forcing.from_differences(
            np.where(land, np.nan, values),
            area=area,
            variance_fraction=variance_fraction,
        )
        found = jax.tree.map(np.array, found)
    space = stacked.dims[2:]
    return xarray.Dataset(
        {
            name: (("mode", *space), found.patterns[:, index], _units(first[name]))
            for index, name in enumerate(differences)
        },
        {
            "timescale": (
                "mode",
                found.timescale * gaps.mean(),
                {"long_name": "decorrelation time in days"},
            ),
            "explained": ("mode", found.explained, {"long_name": "share of variance"}),
            **differences.drop_dims("time").coords,
        },
        result_attributes("Modes of the error of the forcing"),
    )


def days_of(dataset: xarray.Dataset, who: str, since: object = None) -> NDArray:
    """Each `time`, in days since the first. Any calendar will do."""
    if "time" not in dataset.indexes or dataset["time"].dtype.kind not in "MO":
        raise ValueError(f"{who} must have a dimension `time` of dates.")
    times = dataset["time"].values
    elapsed = times - (times[0] if since is None else since)
    return elapsed.astype("timedelta64[s]") / np.timedelta64(1, "D")


def _differences(
    first: xarray.Dataset, second: xarray.Dataset | None
) -> xarray.Dataset:
    if not all(isinstance(x, xarray.Dataset | None) for x in (first, second)):
        raise TypeError("The products must be Datasets. Try `to_dataset()`.")
    days_of(first, "The products")
    names: list[Hashable] = [
        name
        for name, variable in first.data_vars.items()
        if "time" in variable.dims and variable.dtype.kind in "fiu"
    ]
    shapes = {frozenset(first[name].dims) for name in names}
    if len(shapes) != 1:
        raise ValueError(
            "The variables along `time` must share their dimensions, and "
            f"{listed(map(str, names))} do not. Select those to perturb."
        )
    if second is None:
        return first[names]
    days_of(second, "The products")
    for name in names:
        if name not in second or set(second[name].dims) != set(first[name].dims):
            raise ValueError(f"`second` needs {name!r}, on {first[name].dims}.")
        ours, theirs = (x[name].attrs.get("units") for x in (first, second))
        if ours and theirs and ours != theirs:
            raise ValueError(f"{name!r} is in {ours!r} and in {theirs!r}. Convert one.")
    try:
        xarray.align(first[names], second[names], join="exact", exclude=["time"])
    except ValueError:
        raise ValueError(
            "The products are on different grids. Try `second.interp_like(first)`."
        ) from None
    difference = first[names].astype(np.float64) - second[names]
    if not difference.sizes["time"]:
        raise ValueError("The products have no time in common.")
    return difference


def _latitude(dataset: xarray.Dataset, stacked: xarray.DataArray) -> NDArray | None:
    name = next((n for n in ("lat", "latitude") if n in dataset.coords), None)
    with suppress(ValueError):
        name = find_positions(dataset, "").get("lat", name)
    if name is None:
        return None
    space = dict(list(stacked.sizes.items())[2:])
    return dataset[name].variable.set_dims(space).values.astype(np.float64)


def _without_seasons(
    values: NDArray, days: NDArray, month: NDArray, how: str
) -> NDArray:
    step = np.diff(days).mean()
    if how == "auto":
        how = "months" if step > _MONTH else "harmonics"
    needed = {"months": 2, "harmonics": 1, "mean": 0}[how]
    if days[-1] + step < 0.98 * needed * _YEAR:
        raise ValueError(
            f"The seasonal cycle by {how} needs {needed} years of data, and there are "
            f"{days[-1] + step:.0f} days. Give more, or seasonal='mean'."
        )
    basis = np.ones((len(days), 1))
    if how == "months":
        basis = (month[:, None] == np.unique(month)).astype(float)
    elif how == "harmonics":
        phase = 2 * np.pi * np.outer(days / _YEAR, np.arange(1, _HARMONICS + 1))
        basis = np.hstack([basis, np.cos(phase), np.sin(phase)])
    fitted = np.tensordot(np.linalg.pinv(basis), values, 1)
    return values - np.tensordot(basis, fitted, 1)


def _units(variable: xarray.DataArray) -> dict[str, str]:
    return {"units": variable.attrs["units"]} if "units" in variable.attrs else {}
