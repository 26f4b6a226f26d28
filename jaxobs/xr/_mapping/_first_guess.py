"""The part of a map's background that is settled before the model is solved.

In the paper's linear analysis it is the whole background. Otherwise the model estimates
the rest, and the first guess only centres the values.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from jaxobs.geometry import Grid
from jaxobs.xr._common import Field, Observations, load_field, on_grid, split_reference
from jaxobs.xr._mapping._domain import Domain

FORMULAS = ("zero", "mean", "plane")
# The standard deviation of positions, as a share of the grid, that can set a slope.
_MIN_SPREAD = 0.04


class FirstGuess(NamedTuple):
    """The sum of a constant for each map, and a field for each level."""

    means: NDArray  # On (season, component, level).
    fields: NDArray  # On (level, y, x).


def given_field(
    choice: Field | None, data: Observations, domain: Domain, *, log: bool
) -> tuple[NDArray | None, str]:
    """Return the user's background on the grid, if it is a field, and a name for it."""
    if choice is None or (isinstance(choice, str) and choice in FORMULAS):
        return None, choice or "mean"
    if isinstance(choice, str) and not split_reference(choice)[0].exists():
        raise ValueError(
            f"`background` must be zero, mean, plane or a file, got {choice!r}."
        )
    field = load_field(choice, "background", (data.name, "analysis"))
    source = field.encoding["source"]
    if np.isin(field.fillna(0), (0, 1)).all() and "mask" in str(field.name).lower():
        raise ValueError(f"{source}: {field.name!r} is a mask, not a background.")
    if log:
        if (field <= 0).any():
            raise ValueError(
                f"{source}: with `log`, {field.name!r} must be positive, in the data's "
                "own units. Make it NaN on land."
            )
        field = field.copy(data=np.log(field.values))
    return on_grid(
        field, domain.grid, tuple(data.positions)
    ), f"{field.name} of {source}"


def ramps(grid: Grid) -> NDArray:
    """Return a field that rises from 0 to 1 along each axis that is not periodic."""
    pairs = zip(np.meshgrid(*grid.axes), grid.frame.periods, strict=True)
    rising = [(x - x.min()) / np.ptp(x) for x, period in pairs if period is None]
    return np.reshape(rising, (-1, *grid.shape))


def plane_directions(fields: NDArray, at_rows: NDArray) -> NDArray:
    """Return the mixtures of the ramps along which the rows can set a slope.

    `at_rows` has the ramps on (row, ramp). The mixtures are 0 at the rows' centre.
    """
    centre = at_rows.mean(axis=0)
    spread, directions = np.linalg.svd(at_rows - centre, full_matrices=False)[1:]
    directions = directions[spread / np.sqrt(len(at_rows)) > _MIN_SPREAD]
    return np.tensordot(directions, (fields.T - centre).T, axes=1)


def level_means(
    values: NDArray, level: NDArray, levels: NDArray, depth: NDArray | None
) -> NDArray:
    """Return the mean at each level. One with no data lies between its neighbours.

    Given each row's own `depth`, the profile through the means fits the rows best. The
    rows nearest to a level lie unevenly about it, so in a thermocline their own mean
    is not the level's.
    """
    counts = np.bincount(level, minlength=levels.size)
    sampled = levels[counts > 0]
    means = np.bincount(level, values, levels.size)[counts > 0] / counts[counts > 0]
    if depth is not None:
        place = np.interp(depth, sampled, np.arange(sampled.size))
        ends, share = np.r_[np.floor(place), np.ceil(place)].astype(int), place % 1
        at = ends, np.tile(np.arange(depth.size), 2)
        shares = csr_array((np.r_[1 - share, share], at), (sampled.size, depth.size))
        # A level that few samples see is held back, as if by one more.
        normal = (shares @ shares.T).toarray() + np.eye(sampled.size)
        means += np.linalg.solve(normal, shares @ (values - shares.T @ means))
    return np.interp(levels, sampled, means)
