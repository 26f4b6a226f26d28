"""Estimates, moments, intervals, the routine that fits, and special functions."""

from jaxobs._stats import _moments as moments
from jaxobs._stats._bessel import bessel_k_times_power
from jaxobs._stats._estimate import (
    Z_95,
    Estimate,
    Flag,
    flagged,
    held_estimate,
    normal_estimate,
)
from jaxobs._stats._fit import Fit, Progress, fit
from jaxobs._stats._intervals import (
    Scatter,
    block_scatter,
    chi_square_quantiles,
    safe_root,
    skewed_interval,
    t_quantile,
)
from jaxobs._stats._moments import Moments, ratio
from jaxobs._stats._search import Scores

__all__ = [
    "Z_95",
    "Estimate",
    "Fit",
    "Flag",
    "Moments",
    "Progress",
    "Scatter",
    "Scores",
    "bessel_k_times_power",
    "block_scatter",
    "chi_square_quantiles",
    "fit",
    "flagged",
    "held_estimate",
    "moments",
    "normal_estimate",
    "ratio",
    "safe_root",
    "skewed_interval",
    "t_quantile",
]
