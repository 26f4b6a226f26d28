"""The workflow behind `jaxobs collocate`."""

from jaxobs.xr._collocation._api import collocate

__all__ = ["collocate"]
