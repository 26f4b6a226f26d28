"""The localised ensemble Kalman filter, its cycle, and perturbations of the forcing."""

from jaxobs.ensemble._cycle import Now, cycle
from jaxobs.ensemble._enkf import enkf
from jaxobs.ensemble._forcing import Forcing
from jaxobs.ensemble._localisation import Localisation
from jaxobs.ensemble._run import Run
from jaxobs.ensemble._update import Update

__all__ = ["Forcing", "Localisation", "Now", "Run", "Update", "cycle", "enkf"]
