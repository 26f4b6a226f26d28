"""The workflow that limits, merges and thins departures."""

from jaxobs.xr._preparation._api import prepare

__all__ = ["prepare"]
