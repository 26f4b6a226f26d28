"""A first model as a CF dataset, and the doubts about it in words."""

import numpy as np
import xarray

from jaxobs._stats import Flag
from jaxobs.matching._damping import LAGS
from jaxobs.matching._first_model import FirstModel
from jaxobs.xr._matching._result import FLAGS
from jaxobs.xr._matching._series import Series

_PARAMETERS = "model", "observation", "damping"
_DOUBTS = {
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
    model = first.model
    patterns, (Q, R, P) = (
        np.asarray(model.observation_operator),
        model.covariances([1, 1]),
    )
    explained = patterns**2 @ np.diag(P)
    value, error, low, high, count, flags = zip(
        first.model_variance, first.observation_variance, first.damping, strict=True
    )
    squared, matched = series.squared_units, ("statistic", "row")
    share = "share of the departures' variance that is model error"
    variables = {
        "estimate": ("parameter", value, "mean over the series, or over the EOFs", {}),
        "standard_error": ("parameter", error, "standard error of the estimate", {}),
        "low": ("parameter", low, "low end of the 95% interval", {}),
        "high": ("parameter", high, "high end of the 95% interval", {}),
        "flags": ("parameter", flags, "reasons for doubt", FLAGS),
        "count": ((), count[0], "departures used", {}),
        "sample": (matched, first.sample, "sample variance", squared),
        "fitted": (matched, first.fitted, "its expectation, as fitted", squared),
        "cell": ("row", series.kept, "place of each series in the flattened data", {}),
        "pattern": (*series.laid_out(patterns.T, ("eof",)), "EOF", {"units": "1"}),
        "damping": ("eof", np.diag(model.transition), "share that outlasts a step", {}),
        "forcing_variance": ("eof", np.diag(Q), "variance added in a step, Q", squared),
        "explained_share": (
            *series.laid_out(explained / (explained + np.diag(R))),
            share,
            {"units": "1"},
        ),
    }
    labels = [f"D{lag}" if lag else "Y" for lag in LAGS]
    return xarray.Dataset(
        {
            name: (dims, np.asarray(values), {"long_name": words} | attributes)
            for name, (dims, values, words, attributes) in variables.items()
        },
        series.layout.coords,
    ).assign_coords(parameter=list(_PARAMETERS), statistic=labels)


def first_model_notes(first: FirstModel) -> list[str]:
    flags = int(first.observation_variance.flags) | int(first.model_variance.flags)
    return [words for flag, words in _DOUBTS.items() if flags & flag]
