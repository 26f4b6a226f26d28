"""Covariance matching: model and data error covariances from a record of departures."""

from jaxobs.matching._basis import basis
from jaxobs.matching._first_model import first_model
from jaxobs.matching._fit import fit
from jaxobs.matching._match import Match
from jaxobs.matching._model import ErrorModel
from jaxobs.matching._nonlinear import fit_nonlinear
from jaxobs.matching._planning import green_functions, resolution
from jaxobs.matching._reduce import reduced_transition

__all__ = [
    "ErrorModel",
    "Match",
    "basis",
    "first_model",
    "fit",
    "fit_nonlinear",
    "green_functions",
    "reduced_transition",
    "resolution",
]
