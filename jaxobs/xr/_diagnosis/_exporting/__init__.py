"""Handing a diagnosis on: to an assimilation system, or to new observations."""

from jaxobs.xr._diagnosis._exporting._api import export
from jaxobs.xr._diagnosis._exporting._assigned import assigned_variance

__all__ = ["assigned_variance", "export"]
