"""A cycled filter's run, as the departures dataset."""

from typing import Any

import numpy as np
import xarray

from jaxobs.ensemble._run import Run
from jaxobs.geometry import Status
from jaxobs.io._datasets import POSITION_NAMES, departures_dataset, result_attributes
from jaxobs.io._standard import AXIS_ATTRIBUTES
from jaxobs.xr._common import Report


def run_departures(run: Run, *, time: Any = None, **columns: Any) -> xarray.Dataset:
    """The result of `ensemble.cycle`, for `diagnose` and `verify`.

    Args:
        run: One run, not a batch of them.
        time: Of each cycle.
        columns: `lon` and `lat` or `x` and `y`, `depth`, `type`, and any others. Each
            is one value, or has shape (obs,) or (cycle, obs).

    Returns:
        One row for each cycle and observation, with `cycle` and any `control` beside
        the usual columns. A run that is not valid is an error.
    """
    shape = run.status.shape
    if len(shape) != 2:
        raise ValueError(f"`run` is a batch of runs, of shape {shape[:-2]}. Give one.")
    if not (valid := np.asarray(run.valid)).all():
        reasons = " ".join(text for text, holds in run.checks.items() if not holds)
        raise ValueError(f"The run failed in cycle {valid.argmin()}. {reasons}")
    report = Report()
    if (collapsed := np.asarray(run.collapsed)).any():
        report.note(
            "run",
            f"The ensemble had no spread in {collapsed.sum()} cycles, from cycle "
            f"{collapsed.argmax()}, so their data did nothing. Perturb the members.",
        )
    given = np.isfinite(run.observed)
    lost = np.count_nonzero(given & (np.asarray(run.status) == Status.MISSING))
    if not given.any():
        report.note("run", "The run had no data: all of `observed` is NaN.")
    elif 2 * lost > given.sum():
        report.note(
            "run",
            f"{lost:,} of {given.sum():,} data were not used: their prediction, "
            "variance or position is NaN. Check that `observe` keeps clear of land.",
        )
    report.finish()
    if time is not None and np.shape(time) != shape[:1]:
        raise ValueError(f"`time` needs shape {shape[:1]}, got {np.shape(time)}.")

    def flat(name: str, values: Any) -> xarray.Variable:
        values = np.asarray(values)
        if values.shape not in ((), shape[1:], shape):
            raise ValueError(
                f"`{name}` must be one value, or have shape {shape[1:]} or {shape}; "
                f"got {values.shape}."
            )
        values = values.astype(object) if values.dtype.kind == "U" else values
        return xarray.Variable("obs", np.broadcast_to(values, shape).ravel())

    members = np.asarray(run.predicted).swapaxes(0, 1).reshape(-1, np.prod(shape))
    values = {
        name: np.ravel(np.asarray(getattr(run, name)))
        for name in ("observed", "analysis", "analysis_spread", "assigned_variance")
    } | {
        "background": members.mean(axis=0, dtype=np.float64),
        "spread": members.std(axis=0, ddof=1, dtype=np.float64),
        "members": members,
    }
    others = {name: flat(name, column) for name, column in columns.items()}
    positions = {
        axis: xarray.Variable("obs", others.pop(name).data, AXIS_ATTRIBUTES[axis])
        for axis, long in POSITION_NAMES.items()
        for name in (axis, long)
        if name in others
    }
    if "lat" in positions and (abs(positions["lat"].values) > 90).any():
        raise ValueError(
            "A latitude is beyond 90 degrees. Are `lon` and `lat` swapped?"
        )
    others["cycle"] = xarray.Variable("obs", np.arange(shape[0]).repeat(shape[1]))
    if time is not None:
        others["time"] = xarray.Variable("obs", np.asarray(time).repeat(shape[1]))
    if run.control is not None:
        others["control"] = flat("control", run.control)
        others["control"].attrs["long_name"] = "control run at the observation"
    dataset = departures_dataset(
        values, np.ravel(run.status), positions, xarray.Dataset(others), None
    )
    attributes = result_attributes("Departures of an ensemble Kalman filter")
    return dataset.assign_attrs(attributes, ensemble_size=len(members))
