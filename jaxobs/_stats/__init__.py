"""Estimates, the routine that fits them, and special functions."""

from jaxobs._stats._bessel import bessel_k_times_power
from jaxobs._stats._estimate import Estimate, Flag, normal_estimate
from jaxobs._stats._fit import Fit, Progress, fit

__all__ = [
    "Estimate",
    "Fit",
    "Flag",
    "Progress",
    "bessel_k_times_power",
    "fit",
    "normal_estimate",
]
