"""One model for every map, with its fit and its posterior.

An observation is the sum of a background, a smooth field, the offset of its cruise and
noise. `Model` says which of these there are, `Parameters` says how large they are,
`fit` learns that from the `Data`, and `condition` gives the map with its errors.
"""

from jaxobs.mapping._data import Data, Places
from jaxobs.mapping._fit import Fit, fit
from jaxobs.mapping._model import Model, Parameters, Tails
from jaxobs.mapping._posterior import (
    LeftOut,
    Map,
    Posterior,
    Prediction,
    condition,
)
from jaxobs.mapping._repeats import Visits, find_visits
from jaxobs.mapping._series import at_time
from jaxobs.mapping._tails import predictive_quantiles
from jaxobs.mapping._timeline import Timeline

__all__ = [
    "Data",
    "Fit",
    "LeftOut",
    "Map",
    "Model",
    "Parameters",
    "Places",
    "Posterior",
    "Prediction",
    "Tails",
    "Timeline",
    "Visits",
    "at_time",
    "condition",
    "find_visits",
    "fit",
    "predictive_quantiles",
]
