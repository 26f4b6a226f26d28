"""The model's error at each time, by the Kalman filter or smoother, with its labels."""

import jax.numpy as jnp
import numpy as np
import xarray
from jaxtyping import ArrayLike

from jaxobs.matching import ErrorModel
from jaxobs.matching._removal import Removal
from jaxobs.xr._matching._series import Series
from jaxobs.xr._matching._variables import variable


def states_dataset(
    kind: str,
    model: ErrorModel,
    parameters: ArrayLike,
    series: Series,
    removal: Removal,
) -> xarray.Dataset:
    """Return the "filtered" or "smoothed" estimates, at the times that were given."""
    present = ~np.isnan(series.departures)
    anomalies = removal.residual(jnp.asarray(series.departures), jnp.asarray(present))
    run = model.smooth if kind == "smoothed" else model.filter
    states = run(parameters, np.where(present, anomalies, np.nan))
    state_variance = jnp.diagonal(states.covariance, axis1=1, axis2=2)

    def at_given_times(values: ArrayLike) -> np.ndarray:
        return np.asarray(values)[series.steps.values]

    time = str(series.steps.dims[0])
    by_element = time, "element"
    units = {"units": series.units} if series.units else {}
    variables = {
        "state": variable(
            by_element, at_given_times(states.mean), f"{kind} model minus truth"
        ),
        "state_variance": variable(
            by_element, at_given_times(state_variance), "its error variance"
        ),
        "correction": series.lay_out(
            at_given_times(states.correction),
            {"long_name": f"{kind} truth minus model, less what was removed"} | units,
            (time,),
        ),
        "correction_variance": series.lay_out(
            at_given_times(states.correction_variance),
            {"long_name": "error variance of the correction"} | series.variance_units,
            (time,),
        ),
        "log_likelihood": variable(
            (),
            float(states.log_likelihood),
            "log density of the departures, less what was removed",
        ),
    }
    return xarray.Dataset(variables, series.steps.coords)
