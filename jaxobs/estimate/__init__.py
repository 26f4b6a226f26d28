"""Error statistics estimated from data.

A *departure* is an observation minus a model's value at its place. O-B is the departure
from the background, and O-A that from the analysis. B and R are the covariances of the
background and observation errors, and H takes a state to the observations.
"""

from jaxobs._stats import Estimate, Flag
from jaxobs.estimate._binned import PairCovariance, pair_covariance
from jaxobs.estimate._cost import CostTest, Tuning, cost_test, tune
from jaxobs.estimate._desroziers import (
    DesroziersEstimates,
    desroziers,
    desroziers_matrix,
)
from jaxobs.estimate._diva import DivaFit, diva
from jaxobs.estimate._free_run_matrices import FuMatrices, fu_matrix, karspeck_matrix
from jaxobs.estimate._fu import FuEstimates, fu
from jaxobs.estimate._hollingsworth import (
    HollingsworthLonnbergFit,
    VarianceSplit,
    hollingsworth_lonnberg,
)
from jaxobs.estimate._hollingsworth_matrix import (
    HollingsworthLonnbergMatrices,
    hollingsworth_lonnberg_matrix,
)
from jaxobs.estimate._karspeck import KarspeckEstimate, karspeck
from jaxobs.estimate._likelihood import LikelihoodFit, likelihood
from jaxobs.estimate._precision import KarspeckPrecision, karspeck_precision
from jaxobs.estimate._results import CovarianceEstimate, VarianceEstimate
from jaxobs.estimate._triple import TripleCollocation, triple_collocation

__all__ = [
    "CostTest",
    "CovarianceEstimate",
    "DesroziersEstimates",
    "DivaFit",
    "Estimate",
    "Flag",
    "FuEstimates",
    "FuMatrices",
    "HollingsworthLonnbergFit",
    "HollingsworthLonnbergMatrices",
    "KarspeckEstimate",
    "KarspeckPrecision",
    "LikelihoodFit",
    "PairCovariance",
    "TripleCollocation",
    "Tuning",
    "VarianceEstimate",
    "VarianceSplit",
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
