"""Covariance matching: model and data error covariances from a record of departures."""

from jaxobs.matching._basis import basis
from jaxobs.matching._first_model import FirstModel, first_model
from jaxobs.matching._fit import fit
from jaxobs.matching._match import Match, MonteCarloFits
from jaxobs.matching._model import ErrorCovariances, ErrorModel
from jaxobs.matching._nonlinear import NonlinearFit, fit_nonlinear
from jaxobs.matching._planning import green_functions, resolution
from jaxobs.matching._reduce import reduced_transition
from jaxobs.matching._resolution import Resolution, ResolutionLimits
from jaxobs.matching._states import StateEstimates
from jaxobs.matching._systematic import SystematicErrors, SystematicTerms
from jaxobs.matching._whiteness import WhitenessTest

__all__ = [
    "ErrorCovariances",
    "ErrorModel",
    "FirstModel",
    "Match",
    "MonteCarloFits",
    "NonlinearFit",
    "Resolution",
    "ResolutionLimits",
    "StateEstimates",
    "SystematicErrors",
    "SystematicTerms",
    "WhitenessTest",
    "basis",
    "first_model",
    "fit",
    "fit_nonlinear",
    "green_functions",
    "reduced_transition",
    "resolution",
]
