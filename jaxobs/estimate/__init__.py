"""Error statistics estimated from data."""

from jaxobs._stats import Estimate, Flag
from jaxobs.estimate._diva import DivaFit, diva

__all__ = ["DivaFit", "Estimate", "Flag", "diva"]
