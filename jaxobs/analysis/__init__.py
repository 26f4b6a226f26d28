"""Analyses, their error fields, and cross-validation."""

from jaxobs.analysis._analyse import analyse
from jaxobs.analysis._result import Analysis, CrossValidation, PointValues

__all__ = ["Analysis", "CrossValidation", "PointValues", "analyse"]
