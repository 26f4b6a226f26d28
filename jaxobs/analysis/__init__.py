"""Analyses, their error fields, and cross-validation."""

from jaxobs.analysis._almost_exact import almost_exact_gain
from jaxobs.analysis._analyse import analyse
from jaxobs.analysis._error_field import error_field, error_scores
from jaxobs.analysis._pseudo_points import pseudo_points
from jaxobs.analysis._randomised import randomised
from jaxobs.analysis._result import Analysis

__all__ = [
    "Analysis",
    "almost_exact_gain",
    "analyse",
    "error_field",
    "error_scores",
    "pseudo_points",
    "randomised",
]
