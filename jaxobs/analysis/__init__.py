"""Analyses, their error fields, and cross-validation.

The notation is that of Beckers et al. (2014). B and R are the covariances of the
background's errors and of the observations' errors. H is the observation operator, and
d is the departures, observation minus background. The increment is K d, with the gain K
= B H' D⁻¹ and D = H B H' + R. P is the covariance of the analysis's errors.
"""

from jaxobs._linalg import Convergence
from jaxobs.analysis._almost_exact import almost_exact_gain
from jaxobs.analysis._analyse import analyse
from jaxobs.analysis._cross_validation import CrossValidation
from jaxobs.analysis._error_field import ErrorField, error_field, error_scores
from jaxobs.analysis._pseudo_points import pseudo_points
from jaxobs.analysis._randomised import TraceAndDiagonal, randomised
from jaxobs.analysis._result import Analysis, PointValues

__all__ = [
    "Analysis",
    "Convergence",
    "CrossValidation",
    "ErrorField",
    "PointValues",
    "TraceAndDiagonal",
    "almost_exact_gain",
    "analyse",
    "error_field",
    "error_scores",
    "pseudo_points",
    "randomised",
]
