"""Error statistics estimated from data."""

from jaxobs._stats import Estimate, Flag
from jaxobs.estimate._binned import pair_covariance
from jaxobs.estimate._channels import hollingsworth_lonnberg_matrix
from jaxobs.estimate._cost import cost_test, tune
from jaxobs.estimate._desroziers import desroziers, desroziers_matrix
from jaxobs.estimate._diva import diva
from jaxobs.estimate._free_run_matrices import fu_matrix, karspeck_matrix
from jaxobs.estimate._fu import fu
from jaxobs.estimate._hollingsworth import hollingsworth_lonnberg
from jaxobs.estimate._karspeck import karspeck
from jaxobs.estimate._likelihood import likelihood
from jaxobs.estimate._precision import karspeck_precision
from jaxobs.estimate._results import CovarianceEstimate, VarianceEstimate
from jaxobs.estimate._triple import triple_collocation

__all__ = [
    "CovarianceEstimate",
    "Estimate",
    "Flag",
    "VarianceEstimate",
    "cost_test",
    "desroziers",
    "desroziers_matrix",
    "diva",
    "fu",
    "fu_matrix",
    "hollingsworth_lonnberg",
    "hollingsworth_lonnberg_matrix",
    "karspeck",
    "karspeck_matrix",
    "karspeck_precision",
    "likelihood",
    "pair_covariance",
    "triple_collocation",
    "tune",
]
