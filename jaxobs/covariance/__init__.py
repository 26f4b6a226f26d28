"""Covariance operators, for background and observation errors alike."""

from jaxobs.covariance._diva import Diva
from jaxobs.covariance._operator import Covariance, Diagonal

__all__ = ["Covariance", "Diagonal", "Diva"]
