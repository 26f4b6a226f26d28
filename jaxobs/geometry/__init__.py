"""Grids, land masks, and interpolation to observations."""

from jaxobs.geometry._grid import Grid
from jaxobs.geometry._interpolation import Interpolation
from jaxobs.geometry._status import Status

__all__ = ["Grid", "Interpolation", "Status"]
