"""Grids, land masks, interpolation to observations, and pairs of them."""

from jaxobs._status import Status
from jaxobs.geometry._grid import Grid
from jaxobs.geometry._interpolation import Interpolation
from jaxobs.geometry._pairs import Pairs

__all__ = ["Grid", "Interpolation", "Pairs", "Status"]
