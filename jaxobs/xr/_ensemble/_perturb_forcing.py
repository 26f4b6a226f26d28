"""An ensemble of forcings, from one forcing and the modes of its error."""

import jax
import numpy as np
import xarray

from jaxobs.ensemble import Forcing
from jaxobs.io._standard import listed
from jaxobs.xr._ensemble._forcing_modes import days_of


def perturb_forcing(
    forcing: xarray.Dataset,
    modes: xarray.Dataset,
    key: jax.Array,
    *,
    members: int,
    previous: xarray.Dataset | None = None,
) -> xarray.Dataset:
    """`forcing` plus random sums of the `modes`, correlated in time.

    Args:
        forcing: Along `time`, at any spacing, on the grid of the modes. Variables that
            have no modes, and points where the modes are NaN, are left as they are.
        modes: From `forcing_modes`.
        key: Use a new one for each period.
        members: How many.
        previous: The result for the period before, whose series this one carries on.

    Returns:
        The forcing along `member`, and the `coefficients` (member, time, mode).
    """
    if "timescale" not in modes.coords or members < 1:
        raise ValueError(
            "`modes` must come from `forcing_modes`, and `members` be 1 or more."
        )
    for name, pattern in modes.data_vars.items():
        dims = ["time", *(str(dim) for dim in pattern.dims if dim != "mode")]
        if name not in forcing or set(forcing[name].dims) != set(dims):
            raise ValueError(f"`forcing` needs {name!r}, along {listed(dims)}.")
        ours, theirs = (x.attrs.get("units") for x in (forcing[name], pattern))
        if ours and theirs and ours != theirs:
            raise ValueError(
                f"{name!r} is in {ours!r}, and its modes in {theirs!r}. Convert one."
            )
    try:
        xarray.align(forcing, modes, join="exact")
    except ValueError:
        raise ValueError(
            "`forcing` and `modes` are on different grids. Try "
            "`modes.interp_like(forcing)`."
        ) from None
    last = None
    if previous is not None:
        last = previous["coefficients"].isel(time=-1)
        if last.shape != (members, modes.sizes["mode"]):
            raise ValueError(
                f"`previous` has {last.shape[0]} members and {last.shape[1]} modes, "
                f"and this needs {members} and {modes.sizes['mode']}."
            )
    days = days_of(forcing, "`forcing`", None if last is None else last["time"].values)
    gaps = np.diff(days, prepend=0)
    if (gaps[1:] <= 0).any() or gaps[0] < 0:
        raise ValueError("The times must ascend, and not start before `previous` ends.")
    with jax.enable_x64(True):
        timescale = modes["timescale"].values
        series = Forcing(np.ones_like(timescale), timescale).coefficients(
            key,
            members=members,
            steps=len(gaps),
            interval=gaps,
            previous=None if last is None else last.values,
        )
        coefficients = xarray.DataArray(
            np.array(series), dims=("member", "time", "mode")
        )
    result = forcing.copy()
    for name, pattern in modes.reset_coords(drop=True).data_vars.items():
        original = forcing[name]
        added = xarray.dot(coefficients, pattern.fillna(0), dim="mode", optimize=True)
        total = (original + added).transpose("member", *original.dims)
        dtype = np.promote_types(original.dtype, np.float32)
        result[name] = total.astype(dtype).assign_attrs(original.attrs)
    return result.assign(coefficients=coefficients)
