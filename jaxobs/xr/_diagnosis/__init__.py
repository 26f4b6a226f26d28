"""The workflows behind `jaxobs diagnose` and `jaxobs export`."""

from jaxobs.xr._diagnosis._api import diagnose
from jaxobs.xr._diagnosis._exporting import assigned_variance, export
from jaxobs.xr._diagnosis._notes import words_for

__all__ = ["assigned_variance", "diagnose", "export", "words_for"]
