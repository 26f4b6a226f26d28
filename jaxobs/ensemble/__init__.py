"""The localised ensemble Kalman filter, its cycle, and perturbations of the forcing."""

from jaxobs.ensemble._cycle import cycle
from jaxobs.ensemble._enkf import enkf
from jaxobs.ensemble._forcing import Forcing
from jaxobs.ensemble._localisation import Localisation

__all__ = ["Forcing", "Localisation", "cycle", "enkf"]
