"""A first model as a CF dataset, and the doubts about it in words."""

import numpy as np
import xarray

from jaxobs._stats import Estimate, Flag
from jaxobs.matching import FirstModel
from jaxobs.matching._damping import LAGS
from jaxobs.xr._matching._series import Series
from jaxobs.xr._matching._variables import (
    EXPLAINED_SHARE,
    cell_variable,
    uncertainty_variables,
    variable,
)

_NOTES_BY_FLAG = {
    Flag.NEGATIVE: (
        "The data's error variance is negative. Within two standard errors of zero "
        "that is chance. Beyond, the departures are smoother in time than any damped "
        "pattern, as time means and analyses are, and show no error that is white."
    ),
    Flag.NOT_IDENTIFIABLE: (
        "The damping is not between 0 and 1: the record has too few values in "
        "successive steps to tell the model's error from the data's."
    ),
    Flag.AT_LIMIT: (
        "A pattern outlasts a quarter of the record, so the model's error variance has "
        "no upper bound. If it is a trend, give `remove_trend=True`."
    ),
    Flag.INCONSISTENT: (
        "Damped patterns and white noise miss the departures' change over three steps "
        "by more than chance allows, so the intervals are too narrow. Remove any cycle "
        "with `period`, or give an `ErrorModel`."
    ),
}


def first_model_dataset(first: FirstModel, series: Series) -> xarray.Dataset:
    """Return a first model's totals and EOFs, with the labels of the data."""
    totals = {
        "model": first.model_variance,
        "observation": first.observation_variance,
        "damping": first.damping,
    }
    # Each field of this has the three totals side by side.
    estimates = Estimate._make(zip(*totals.values(), strict=True))
    eofs = np.asarray(first.model.observation_operator)
    Q, R, P = first.model.covariances([1, 1])
    explained = eofs**2 @ np.diag(P)
    units = series.variance_units
    by_lag = "statistic", "row"
    variables = {
        "estimate": variable(
            "parameter", estimates.value, "mean over the series, or over the EOFs"
        ),
        **uncertainty_variables(estimates),
        "count": variable((), first.model_variance.count, "departures used"),
        "sample": variable(by_lag, first.sample, "sample variance", **units),
        "fitted": variable(by_lag, first.fitted, "its expectation, as fitted", **units),
        "cell": cell_variable(series.kept),
        "pattern": series.lay_out(eofs.T, {"long_name": "EOF", "units": "1"}, ("eof",)),
        "damping": variable(
            "eof", np.diag(first.model.transition), "share that outlasts a step"
        ),
        "forcing_variance": variable(
            "eof", np.diag(Q), "variance added in a step, Q", **units
        ),
        "explained_share": series.lay_out(
            explained / (explained + np.diag(R)),
            {"long_name": EXPLAINED_SHARE, "units": "1"},
        ),
    }
    labels = [f"D{lag}" if lag else "Y" for lag in LAGS]
    dataset = xarray.Dataset(variables, series.layout.coords)
    return dataset.assign_coords(parameter=list(totals), statistic=labels)


def first_model_notes(first: FirstModel) -> list[str]:
    """Return a warning for each reason to doubt a first model."""
    flags = int(first.observation_variance.flags) | int(first.model_variance.flags)
    return [note for flag, note in _NOTES_BY_FLAG.items() if flags & flag]
