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

_DAYS_IN_YEAR = 365.2425
_LONGEST_SUBMONTHLY_STEP = 27  # In days.
_UNEVENNESS = 0.12  # Steps may differ by this share of their mean, as months do.
_HARMONICS = 3
_YEARS_NEEDED = {"months": 2, "harmonics": 1, "mean": 0}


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
    """Find the modes of the forcing's error, from the differences of two products.

    The differences stand for the error of one product (Leeuwenburgh 2007, section 2).
    They are tapered towards the poles, and lose their seasonal cycle and short periods.
    They are then weighted by area, and each variable is divided by its RMS. The modes
    are their combined EOFs, which `perturb_forcing` takes.

    Args:
        first: One product, with its variables on one grid, along `time`.
        second: Another product, with the same variables on the same grid. The times
            that the two share must be evenly spaced. Without it, `first` is taken to
            be the difference.
        taper: The southern and northern latitudes beyond which the differences fade,
            as a squared cosine. None leaves them whole.
        taper_width: The degrees of latitude in which they fade to zero.
        seasonal: What to remove: each calendar month's mean ("months"), three annual
            "harmonics", or only the "mean". "auto" takes the first for monthly data,
            and otherwise the second.
        shortest_period: The shortest period to keep, in days.
        variance_fraction: The fewest modes that explain this share of the variance are
            kept.

    Returns:
        Each variable's patterns along `mode`, at one standard deviation. The coordinate
        `timescale` is each mode's decorrelation time in days, and `explained` is its
        share of the variance.

    Examples:
        These made-up differences have one pattern, which is twice as strong in the
        east as in the west.

        >>> import numpy as np
        >>> import xarray
        >>> from jaxobs import xr
        >>> time = xarray.date_range("2001-01-01", periods=24, freq="MS")
        >>> stress = np.outer(np.sin(np.arange(24)), [1.0, 2.0])
        >>> differences = xarray.Dataset(
        ...     {"stress": (("time", "lon"), stress)}, {"time": time, "lon": [170, 190]}
        ... )
        >>> modes = xr.forcing_modes(differences, seasonal="mean")
        >>> west, east = modes["stress"].values[0]
        >>> print(modes["explained"].values.round(3), round(east / west, 3))
        [1.] 2.0
    """
    check_choice("seasonal", seasonal, ("auto", "months", "harmonics", "mean"))
    if taper is not None and not (taper[0] < taper[1] and taper_width > 0):
        raise ValueError("`taper` must be (south, north), and `taper_width` positive.")
    differences = _product_differences(first, second)
    days = elapsed_days(differences, "The products")
    step = _even_step(days)
    stacked = differences.to_dataarray().transpose("time", "variable", ...)
    values = stacked.values.astype(np.float64)
    is_land = np.asarray(np.isnan(values).all(axis=0))
    _check_no_gaps(values, is_land, stacked["variable"].values)
    values = np.where(is_land, 0, values)

    latitude = _find_latitude(differences, stacked)
    area = None
    if latitude is not None:
        area = np.cos(np.radians(latitude)).clip(0)
        if taper is not None:
            values *= _latitude_taper(latitude, taper, taper_width)
    largest = np.abs(values).max()
    values = _remove_seasons(values, days, stacked["time"].dt.month.values, seasonal)
    values = _remove_short_periods(values, step, shortest_period)
    if np.ptp(values, axis=0).max() <= 1e-12 * largest:
        raise ValueError(
            "Nothing is left of the differences once the seasons, the short periods "
            "and the tapered latitudes are removed."
        )

    with jax.enable_x64(True):
        forcing = Forcing.from_differences(
            np.where(is_land, np.nan, values),
            area=area,
            variance_fraction=variance_fraction,
        )
        forcing = jax.tree.map(np.array, forcing)
    dims = "mode", *stacked.dims[2:]
    patterns = {
        name: (dims, forcing.patterns[:, index], _units_attribute(first[name]))
        for index, name in enumerate(differences)
    }
    coords = {
        "timescale": (
            "mode",
            forcing.timescale * step,
            {"long_name": "decorrelation time in days"},
        ),
        "explained": ("mode", forcing.explained, {"long_name": "share of variance"}),
        **differences.drop_dims("time").coords,
    }
    attributes = result_attributes("Modes of the error of the forcing")
    return xarray.Dataset(patterns, coords, attributes)


def elapsed_days(
    dataset: xarray.Dataset, subject: str, since: object = None
) -> NDArray:
    """Return each `time` in days since some date, by default the first time.

    Any calendar will do. `subject` is what an error calls the dataset.
    """
    _check_has_dates(dataset, subject)
    times = dataset["time"].values
    elapsed = times - (times[0] if since is None else since)
    return elapsed.astype("timedelta64[s]") / np.timedelta64(1, "D")


def _check_has_dates(dataset: xarray.Dataset, subject: str) -> None:
    if "time" not in dataset.indexes or dataset["time"].dtype.kind not in "MO":
        raise ValueError(f"{subject} must have a dimension `time` of dates.")


def _product_differences(
    first: xarray.Dataset, second: xarray.Dataset | None
) -> xarray.Dataset:
    """Return `first` minus `second`, for the numbers that lie along `time`."""
    if not all(isinstance(x, xarray.Dataset | None) for x in (first, second)):
        raise TypeError("The products must be Datasets. Try `to_dataset()`.")
    _check_has_dates(first, "The products")
    names: list[Hashable] = [
        name
        for name, variable in first.data_vars.items()
        if "time" in variable.dims and variable.dtype.kind in "fiu"
    ]
    if len({frozenset(first[name].dims) for name in names}) != 1:
        raise ValueError(
            "The variables along `time` must share their dimensions, and "
            f"{listed(map(str, names))} do not. Select those to perturb."
        )
    if second is None:
        return first[names]
    _check_has_dates(second, "The products")
    for name in names:
        if name not in second or set(second[name].dims) != set(first[name].dims):
            raise ValueError(f"`second` needs {name!r}, on {first[name].dims}.")
        units = first[name].attrs.get("units")
        other_units = second[name].attrs.get("units")
        if units and other_units and units != other_units:
            raise ValueError(
                f"{name!r} is in {units!r} and in {other_units!r}. Convert one."
            )
    try:
        xarray.align(first[names], second[names], join="exact", exclude=["time"])
    except ValueError:
        raise ValueError(
            "The products are on different grids. Try `second.interp_like(first)`."
        ) from None
    differences = first[names].astype(np.float64) - second[names]
    if not differences.sizes["time"]:
        raise ValueError("The products have no time in common.")
    return differences


def _even_step(days: NDArray) -> float:
    """Return the mean step between the times, which must be evenly spaced."""
    steps = np.diff(days)
    if len(days) < 3 or np.ptp(steps) > _UNEVENNESS * steps.mean():
        raise ValueError(
            "The products need three or more common times, evenly spaced. Resample "
            "them, and fill any gaps."
        )
    return steps.mean()


def _check_no_gaps(values: NDArray, is_land: NDArray, names: NDArray) -> None:
    """Raise an error that names any variables that are missing at only some times."""
    has_gap = np.asarray(~np.isfinite(values).all(axis=0) & ~is_land)
    with_gaps = names[has_gap.reshape(len(names), -1).any(axis=1)]
    if with_gaps.size:
        raise ValueError(
            f"There are gaps in time in {listed(map(str, with_gaps))}. Fill them, as "
            "with `interpolate_na('time')`, or make those points NaN throughout."
        )


def _find_latitude(
    dataset: xarray.Dataset, stacked: xarray.DataArray
) -> NDArray | None:
    """Return the latitude of every point of the `stacked` fields, if they have one."""
    name = next((x for x in ("lat", "latitude") if x in dataset.coords), None)
    with suppress(ValueError):
        name = find_positions(dataset, "").get("lat", name)
    if name is None:
        return None
    space = {dim: stacked.sizes[dim] for dim in stacked.dims[2:]}
    return dataset[name].variable.set_dims(space).values.astype(np.float64)


def _latitude_taper(
    latitude: NDArray, limits: tuple[float, float], width: float
) -> NDArray:
    """Return a factor that is 1 between the limits, and 0 from `width` beyond them."""
    south, north = limits[0], limits[1]
    beyond = np.maximum(south - latitude, latitude - north) / width
    return (1 + np.cos(np.pi * beyond.clip(0, 1))) / 2


def _remove_seasons(
    values: NDArray, days: NDArray, month: NDArray, method: str
) -> NDArray:
    """Take each point's seasonal cycle out of it, by least squares."""
    step = np.diff(days).mean()
    if method == "auto":
        method = "months" if step > _LONGEST_SUBMONTHLY_STEP else "harmonics"
    years = _YEARS_NEEDED[method]
    duration = days[-1] + step
    if duration < 0.98 * years * _DAYS_IN_YEAR:
        raise ValueError(
            f"The seasonal cycle by {method} needs {years} years of data, and there "
            f"are {duration:.0f} days. Give more, or seasonal='mean'."
        )
    regressors = np.ones((len(days), 1))
    if method == "months":
        regressors = (month[:, None] == np.unique(month)).astype(float)
    elif method == "harmonics":
        phase = 2 * np.pi * np.outer(days / _DAYS_IN_YEAR, np.arange(1, _HARMONICS + 1))
        regressors = np.hstack([regressors, np.cos(phase), np.sin(phase)])
    amplitudes = np.tensordot(np.linalg.pinv(regressors), values, 1)
    return values - np.tensordot(regressors, amplitudes, 1)


def _remove_short_periods(values: NDArray, step: float, shortest: float) -> NDArray:
    """Cut the periods below the `shortest` out of each point's series, sharply."""
    if shortest > 2 * step:  # Or else the series holds none.
        # In cosines, which unlike a Fourier series do not join the end to the start.
        spectrum = np.asarray(fft.dct(values, axis=0))
        spectrum[math.floor(2 * len(values) * step / shortest) + 1 :] = 0
        values = np.asarray(fft.idct(spectrum, axis=0))
    return values


def _units_attribute(variable: xarray.DataArray) -> dict[str, str]:
    return {"units": variable.attrs["units"]} if "units" in variable.attrs else {}
