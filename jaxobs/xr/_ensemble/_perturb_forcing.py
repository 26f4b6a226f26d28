"""An ensemble of forcings, from one forcing and the modes of its error."""

import jax
import numpy as np
import xarray

from jaxobs.ensemble import Forcing
from jaxobs.io._standard import listed
from jaxobs.xr._ensemble._forcing_modes import elapsed_days


def perturb_forcing(
    forcing: xarray.Dataset,
    modes: xarray.Dataset,
    key: jax.Array,
    *,
    members: int,
    previous: xarray.Dataset | None = None,
) -> xarray.Dataset:
    """Make an ensemble of forcings, by adding random sums of the modes to one forcing.

    Each member gets its own series of each mode's coefficient a, which has unit
    variance and is correlated in time (Leeuwenburgh 2007, section 2):

        a(t + Δt) = f a(t) + √(1 - f²) w,    f = exp(-Δt / timescale)

    Δt is the time between two steps, and w is white noise of unit variance. Nothing
    bounds the result, so clip any field that must be positive.

    Args:
        forcing: The fields along `time`, at any spacing, on the grid of the modes.
            Variables that have no modes, and points where the modes are NaN, are left
            as they are.
        modes: The result of `forcing_modes`.
        key: The random key. Use a new one for each period.
        members: The number of members.
        previous: The result for the period before, whose series this one carries on.
            By default the series start afresh.

    Returns:
        The forcing along `member`, and the `coefficients` along (member, time, mode).

    Examples:
        One made-up mode gives a steady stress a spread of about 0.02.

        >>> import jax
        >>> import xarray
        >>> from jaxobs import xr
        >>> time = xarray.date_range("2001-01-01", periods=3)
        >>> forcing = xarray.Dataset({"stress": ("time", [0.1] * 3)}, {"time": time})
        >>> modes = xarray.Dataset(
        ...     {"stress": ("mode", [0.02])}, {"timescale": ("mode", [30.0])}
        ... )
        >>> result = xr.perturb_forcing(forcing, modes, jax.random.key(0), members=500)
        >>> stress = result["stress"]
        >>> print(stress.shape, stress.std("member").values.round(2))
        (500, 3) [0.02 0.02 0.02]
    """
    if "timescale" not in modes.coords or members < 1:
        raise ValueError(
            "`modes` must come from `forcing_modes`, and `members` be 1 or more."
        )
    _check_modes_suit_forcing(forcing, modes)
    last_time = last_coefficients = None
    if previous is not None:
        last = previous["coefficients"].isel(time=-1)
        if last.shape != (members, modes.sizes["mode"]):
            raise ValueError(
                f"`previous` has {last.shape[0]} members and {last.shape[1]} modes, "
                f"and this needs {members} and {modes.sizes['mode']}."
            )
        last_time, last_coefficients = last["time"].values, last.values
    intervals = np.diff(elapsed_days(forcing, "`forcing`", last_time), prepend=0)
    if (intervals[1:] <= 0).any() or intervals[0] < 0:
        raise ValueError("The times must ascend, and not start before `previous` ends.")

    with jax.enable_x64(True):
        # Only the coefficients are drawn here, so the patterns are mere stand-ins.
        timescale = modes["timescale"].values
        series = Forcing(np.ones_like(timescale), timescale).coefficients(
            key,
            members=members,
            steps=len(intervals),
            interval=intervals,
            previous=last_coefficients,
        )
        coefficients = xarray.DataArray(
            np.array(series), dims=("member", "time", "mode")
        )
    result = forcing.copy()
    for name, pattern in modes.reset_coords(drop=True).data_vars.items():
        original = forcing[name]
        change = xarray.dot(coefficients, pattern.fillna(0), dim="mode", optimize=True)
        perturbed = (original + change).transpose("member", *original.dims)
        dtype = np.promote_types(original.dtype, np.float32)
        result[name] = perturbed.astype(dtype).assign_attrs(original.attrs)
    return result.assign(coefficients=coefficients)


def _check_modes_suit_forcing(forcing: xarray.Dataset, modes: xarray.Dataset) -> None:
    """Raise an error unless the forcing has the modes' variables, units and grid."""
    for name, pattern in modes.data_vars.items():
        dims = ["time", *(str(dim) for dim in pattern.dims if dim != "mode")]
        if name not in forcing or set(forcing[name].dims) != set(dims):
            raise ValueError(f"`forcing` needs {name!r}, along {listed(dims)}.")
        units = forcing[name].attrs.get("units")
        mode_units = pattern.attrs.get("units")
        if units and mode_units and units != mode_units:
            raise ValueError(
                f"{name!r} is in {units!r}, and its modes in {mode_units!r}. "
                "Convert one."
            )
    try:
        xarray.align(forcing, modes, join="exact")
    except ValueError:
        raise ValueError(
            "`forcing` and `modes` are on different grids. Try "
            "`modes.interp_like(forcing)`."
        ) from None
