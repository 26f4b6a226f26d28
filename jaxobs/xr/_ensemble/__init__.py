"""The workflows that perturb, analyse and verify a gridded ensemble."""

from jaxobs.xr._ensemble._assimilate import assimilate
from jaxobs.xr._ensemble._forcing_modes import forcing_modes
from jaxobs.xr._ensemble._perturb_forcing import perturb_forcing
from jaxobs.xr._ensemble._run_departures import run_departures
from jaxobs.xr._ensemble._verify import verify

__all__ = ["assimilate", "forcing_modes", "perturb_forcing", "run_departures", "verify"]
