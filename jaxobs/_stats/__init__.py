"""Estimates, and the routine that fits them."""

from jaxobs._stats._estimate import Estimate, Flag, normal_estimate
from jaxobs._stats._fit import Fit, Progress, fit

__all__ = ["Estimate", "Fit", "Flag", "Progress", "fit", "normal_estimate"]
