"""Grids, land masks, interpolation to observations, and pairs of them."""

from jaxobs.geometry._grid import Grid
from jaxobs.geometry._interpolation import Interpolation
from jaxobs.geometry._pairs import Pairs
from jaxobs.geometry._status import Status

__all__ = ["Grid", "Interpolation", "Pairs", "Status"]
