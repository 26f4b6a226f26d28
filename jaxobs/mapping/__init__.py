"""One statistical model for every map, with its fit and its posterior.

    observation = background + field + the offset of its cruise + noise

`Model` says which of these components there are, and `Parameters` says how large they
are. `fit` learns the parameters from the `Data`, and `condition` gives the map with its
errors.

The package uses a few words in a narrow sense:

- The *field* is the smooth part of the map, which has Diva's covariance.
- A *season* is any set of observations that has a map of its own.
- A *cruise* is any set of observations that share one error, which is its *offset*.
- A *row* is one entry of the `Data`. It is a single sample, or the mean of a *visit*:
  the samples that one cruise took at one *site*, a place that the grid cannot resolve.
- The *effects* are the few unknowns beside the field: the background's coefficients,
  and the offsets.
"""

from jaxobs.mapping._data import Data, Places
from jaxobs.mapping._fit import Fit, fit
from jaxobs.mapping._model import Model
from jaxobs.mapping._parameters import Parameters, Tails
from jaxobs.mapping._posterior import Posterior, condition
from jaxobs.mapping._quantiles import predictive_quantiles
from jaxobs.mapping._results import LeftOut, Map, Prediction
from jaxobs.mapping._series import at_time
from jaxobs.mapping._timeline import Timeline
from jaxobs.mapping._visits import Visits, find_visits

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
