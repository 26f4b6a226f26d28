"""Analyses, their error fields, and cross-validation."""

from jaxobs._linalg import Convergence
from jaxobs.analysis._almost_exact import almost_exact_gain
from jaxobs.analysis._analyse import analyse
from jaxobs.analysis._error_field import ErrorField, error_field, error_scores
from jaxobs.analysis._pseudo_points import pseudo_points
from jaxobs.analysis._randomised import Randomised, randomised
from jaxobs.analysis._result import Analysis, CrossValidation, PointValues

__all__ = [
    "Analysis",
    "Convergence",
    "CrossValidation",
    "ErrorField",
    "PointValues",
    "Randomised",
    "almost_exact_gain",
    "analyse",
    "error_field",
    "error_scores",
    "pseudo_points",
    "randomised",
]
