"""The workflow behind `jaxobs map` and `xr.map_observations`.

A map is made in these steps:

1. `_api` checks the options and reads the observations.
2. `_problem` builds the grid, and brings the observations to its levels.
3. `_strategy` chooses the model and the solver.
4. `_pipeline` fits the parameters, solves each layer, and cross-validates.
5. `_assembly` writes the numbers into datasets, and notes what they show.

These terms are used throughout:

- A *row* is one observation. With `levels`, it is one level of one profile.
- A *layer* is a part that is solved alone: one level, or in 3-D the whole volume.
- A *season* is any set of rows that gets a map, such as a month or a year.
- A *cruise* is any set of rows that share an error, which is its *offset*.
- A *site* is a quarter of a grid cell in one season. A *visit* is the rows that one
  cruise has at one site, which the core sees as one observation.
- A *target* is a place at which the user asks for the map's value.
- The *first guess* is the part of the background that is settled before the model is
  solved. A *departure* is a row's value less the first guess.
- The *linear analysis* is the plain Diva analysis, which is made when the user
  gives the length, the variance and the noise.
"""

from jaxobs.xr._mapping._api import map_observations
from jaxobs.xr._mapping._diva_case import is_case

__all__ = ["is_case", "map_observations"]
