"""The model's error at each time, by the Kalman filter or smoother, with its labels."""

import jax.numpy as jnp
import numpy as np
import xarray
from jaxtyping import ArrayLike

from jaxobs.matching import ErrorModel
from jaxobs.matching._removal import Removal
from jaxobs.xr._matching._series import Series


def states_dataset(
    kind: str,
    model: ErrorModel,
    parameters: ArrayLike,
    series: Series,
    removal: Removal,
) -> xarray.Dataset:
    """Return the "filtered" or "smoothed" estimates, at the times that were given."""
    present = ~np.isnan(series.departures)
    left = removal.residual(jnp.asarray(series.departures), jnp.asarray(present))
    run = model.smooth if kind == "smoothed" else model.filter
    states = run(parameters, np.where(present, left, np.nan))
    time, steps = str(series.steps.dims[0]), series.steps.values
    mean, variance, correction, correction_variance = (
        np.asarray(x)[steps]
        for x in (
            states.mean,
            jnp.diagonal(states.covariance, axis1=1, axis2=2),
            states.correction,
            states.correction_variance,
        )
    )
    units = {"units": series.units} if series.units else {}
    variables = {
        "state": ((time, "element"), mean, {"long_name": f"{kind} model minus truth"}),
        "state_variance": (
            (time, "element"),
            variance,
            {"long_name": "its error variance"},
        ),
        "correction": (
            *series.laid_out(correction, (time,)),
            {"long_name": f"{kind} truth minus model, less what was removed"} | units,
        ),
        "correction_variance": (
            *series.laid_out(correction_variance, (time,)),
            {"long_name": "error variance of the correction"} | series.squared_units,
        ),
        "log_likelihood": (
            (),
            float(states.log_likelihood),
            {"long_name": "log density of the departures, less what was removed"},
        ),
    }
    return xarray.Dataset(variables, series.steps.coords)
