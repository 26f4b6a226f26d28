"""A cycled filter's run, as the departures dataset."""

from typing import Any

import numpy as np
import xarray

from jaxobs.ensemble import Run
from jaxobs.geometry import Status
from jaxobs.io._datasets import POSITION_NAMES, departures_dataset, result_attributes
from jaxobs.io._standard import AXIS_ATTRIBUTES
from jaxobs.xr._common import Report


def run_departures(run: Run, *, time: Any = None, **columns: Any) -> xarray.Dataset:
    """Turn the result of `ensemble.cycle` into the departures dataset.

    `diagnose` and `verify` take that dataset. A run does not keep the positions or the
    types of its data, so give them here.

    Args:
        run: One run, and not a batch of them.
        time: The time of each cycle, of shape (cycle,). By default there are no times.
        **columns: What is known of the data: `lon` and `lat` or `x` and `y`, `depth`,
            `type`, and any others. Each is one value, or has shape (obs,) or
            (cycle, obs).

    Returns:
        One row for each cycle and observation, with `cycle` and any `control` beside
        the usual columns.

    Raises:
        ValueError: If the run is not valid. The message names the cycle and the cause.

    Examples:
        A constant is observed twice to be 2, by a filter whose mean starts at 0.

        >>> import jax
        >>> from jaxobs import ensemble, xr
        >>> def unchanged(state, now):
        ...     return state
        >>> members, observed = [[-1.0], [0.0], [1.0]], [[2.0], [2.0]]
        >>> run = ensemble.cycle(
        ...     unchanged, unchanged, members, observed, 1.0, jax.random.key(0),
        ...     deterministic=True,
        ... )
        >>> departures = xr.run_departures(run, lon=180.0, lat=0.0, type="sst")
        >>> print(departures["cycle"].values, departures["analysis"].values.round(2))
        [0 1] [1.   1.36]
    """
    shape = run.status.shape
    if len(shape) != 2:
        raise ValueError(f"`run` is a batch of runs, of shape {shape[:-2]}. Give one.")
    cycles, observations = shape
    valid = np.asarray(run.valid)
    if not valid.all():
        reasons = " ".join(text for text, holds in run.checks.items() if not holds)
        raise ValueError(f"The run failed in cycle {valid.argmin()}. {reasons}")
    report = Report()
    report.note("run", *_notes_on_idle_data(run))
    report.finish()
    if time is not None and np.shape(time) != (cycles,):
        raise ValueError(f"`time` needs shape {(cycles,)}, got {np.shape(time)}.")

    members = (
        np.asarray(run.predicted).swapaxes(0, 1).reshape(-1, cycles * observations)
    )
    values: dict[str, Any] = {
        name: np.ravel(np.asarray(getattr(run, name)))
        for name in ("observed", "analysis", "analysis_spread", "assigned_variance")
    }
    values["background"] = members.mean(axis=0, dtype=np.float64)
    values["spread"] = members.std(axis=0, ddof=1, dtype=np.float64)
    values["members"] = members

    others = {name: _as_column(name, column, shape) for name, column in columns.items()}
    positions = _pop_positions(others)
    others["cycle"] = xarray.Variable("obs", np.arange(cycles).repeat(observations))
    if time is not None:
        others["time"] = xarray.Variable("obs", np.asarray(time).repeat(observations))
    if run.control is not None:
        others["control"] = _as_column("control", run.control, shape)
        others["control"].attrs["long_name"] = "control run at the observation"
    dataset = departures_dataset(
        values, np.ravel(run.status), positions, xarray.Dataset(others), None
    )
    attributes = result_attributes("Departures of an ensemble Kalman filter")
    return dataset.assign_attrs(attributes, ensemble_size=len(members))


def _notes_on_idle_data(run: Run) -> list[str]:
    """Return warnings if the ensemble collapsed, or most data could not be used."""
    notes = []
    collapsed = np.asarray(run.collapsed)
    if collapsed.any():
        notes.append(
            f"The ensemble had no spread in {collapsed.sum()} cycles, from cycle "
            f"{collapsed.argmax()}, so their data did nothing. Perturb the members."
        )
    has_value = np.isfinite(run.observed)
    lost = np.count_nonzero(has_value & (np.asarray(run.status) == Status.MISSING))
    if not has_value.any():
        notes.append("The run had no data: all of `observed` is NaN.")
    elif 2 * lost > has_value.sum():
        notes.append(
            f"{lost:,} of {has_value.sum():,} data were not used: their prediction, "
            "variance or position is NaN. Check that `observe` keeps clear of land."
        )
    return notes


def _as_column(name: str, values: Any, shape: tuple[int, ...]) -> xarray.Variable:
    """Spread values over the (cycle, obs) of a run, and flatten them into rows."""
    values = np.asarray(values)
    if values.shape not in ((), shape[1:], shape):
        raise ValueError(
            f"`{name}` must be one value, or have shape {shape[1:]} or {shape}; "
            f"got {values.shape}."
        )
    if values.dtype.kind == "U":
        values = values.astype(object)
    return xarray.Variable("obs", np.broadcast_to(values, shape).ravel())


def _pop_positions(columns: dict[str, xarray.Variable]) -> dict[str, xarray.Variable]:
    """Take the positions out of the columns, under their short or their long names."""
    positions = {}
    for axis, long_name in POSITION_NAMES.items():
        for name in (axis, long_name):
            if name in columns:
                values = columns.pop(name).data
                positions[axis] = xarray.Variable("obs", values, AXIS_ATTRIBUTES[axis])
    if "lat" in positions and (abs(positions["lat"].values) > 90).any():
        raise ValueError(
            "A latitude is beyond 90 degrees. Are `lon` and `lat` swapped?"
        )
    return positions
