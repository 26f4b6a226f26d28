"""Correlation functions, and covariance operators for any kind of error."""

from jaxobs.covariance._blocks import ChannelBlocks, Serial
from jaxobs.covariance._correlation import correlation, shortening_factor
from jaxobs.covariance._diva import Diva
from jaxobs.covariance._filter import RecursiveFilter
from jaxobs.covariance._kernel import Kernel
from jaxobs.covariance._layered import Layered
from jaxobs.covariance._low_rank import LowRank
from jaxobs.covariance._matrix import Matrix
from jaxobs.covariance._multigrid import MultigridDiva
from jaxobs.covariance._observed import effective_departures
from jaxobs.covariance._offset import SharedOffset
from jaxobs.covariance._operator import Covariance, Diagonal
from jaxobs.covariance._propagated import Propagated
from jaxobs.covariance._recondition import Reconditioned, recondition
from jaxobs.covariance._spatial import Spatial, Truncated
from jaxobs.covariance._spectral import Spectral

__all__ = [
    "ChannelBlocks",
    "Covariance",
    "Diagonal",
    "Diva",
    "Kernel",
    "Layered",
    "LowRank",
    "Matrix",
    "MultigridDiva",
    "Propagated",
    "Reconditioned",
    "RecursiveFilter",
    "Serial",
    "SharedOffset",
    "Spatial",
    "Spectral",
    "Truncated",
    "correlation",
    "effective_departures",
    "recondition",
    "shortening_factor",
]
