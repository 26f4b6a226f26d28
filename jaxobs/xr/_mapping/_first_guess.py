"""The first guess: the part of the background that is settled before the solve.

In the linear analysis it is the whole background. Otherwise the model estimates the
rest, and the first guess only centres the values.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from jaxobs.geometry import Grid
from jaxobs.xr._common import (
    Field,
    Observations,
    Report,
    load_field,
    on_grid,
    split_reference,
)
from jaxobs.xr._mapping._domain import Domain

_FORMULAS = ("zero", "mean", "plane")
# The standard deviation of positions, as a share of the grid, that can set a slope.
_LEAST_SPREAD = 0.04


class FirstGuess(NamedTuple):
    """The sum of a constant for each map, and a field for each level."""

    means: NDArray  # On (season, component, level).
    fields: NDArray  # On (level, y, x).


def load_background(
    choice: Field | None, data: Observations, domain: Domain, *, log: bool
) -> tuple[NDArray | None, str]:
    """Return the user's background on the grid, or None for a formula, and its name."""
    if choice is None or (isinstance(choice, str) and choice in _FORMULAS):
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
    values = on_grid(field, domain.grid, tuple(data.positions))
    return values, f"{field.name} of {source}"


def make_planes(domain: Domain, report: Report) -> NDArray:
    """Return the sloping fields that a background plane is made of, on (plane, *grid).

    There is one for each direction along which the rows are spread widely enough to
    set a slope. Each is 0 at the rows' centre.
    """
    ramps = _make_ramps(domain.grid)
    at_rows = [domain.placement.interpolate(ramp) for ramp in ramps]
    at_rows = np.reshape(at_rows, (len(ramps), -1)).T[domain.is_used]
    centre = at_rows.mean(axis=0)
    _, spread, directions = np.linalg.svd(at_rows - centre, full_matrices=False)
    directions = directions[spread / np.sqrt(len(at_rows)) > _LEAST_SPREAD]
    if len(directions) < len(ramps):
        report.note(
            "background",
            "The observations cover too narrow a part of the grid to set the plane's "
            "slope across it. The background is level that way.",
        )
    return np.tensordot(directions, (ramps.T - centre).T, axes=1)


def _make_ramps(grid: Grid) -> NDArray:
    """Return a field that rises from 0 to 1 along each axis that is not periodic."""
    ramps = [
        (axis - axis.min()) / np.ptp(axis)
        for axis, period in zip(
            np.meshgrid(*grid.axes), grid.frame.periods, strict=True
        )
        if period is None
    ]
    return np.reshape(ramps, (-1, *grid.shape))


def level_means(
    values: NDArray, level: NDArray, levels: NDArray, depth: NDArray | None
) -> NDArray:
    """Return the mean at each level. One with no data lies between its neighbours.

    `level` numbers the level that is nearest to each row. With each row's own `depth`,
    the result is the profile that fits the rows best. The rows nearest to a level lie
    unevenly about it, so in a thermocline their plain mean is not the level's.
    """
    counts = np.bincount(level, minlength=levels.size)
    has_rows = counts > 0
    sampled_levels = levels[has_rows]
    means = np.bincount(level, values, levels.size)[has_rows] / counts[has_rows]
    if depth is not None:
        weights = _interpolation_weights(depth, sampled_levels)
        # A level that few samples see is held back, as if by one more.
        normal = (weights @ weights.T).toarray() + np.eye(sampled_levels.size)
        means += np.linalg.solve(normal, weights @ (values - weights.T @ means))
    return np.interp(levels, sampled_levels, means)


def _interpolation_weights(depth: NDArray, levels: NDArray) -> csr_array:
    """Return the weights that interpolate from levels to depths, on (level, depth)."""
    fractional_level = np.interp(depth, levels, np.arange(levels.size))
    lower_share = fractional_level % 1
    weights = np.r_[1 - lower_share, lower_share]
    level = np.r_[np.floor(fractional_level), np.ceil(fractional_level)].astype(int)
    row = np.tile(np.arange(depth.size), 2)
    return csr_array((weights, (level, row)), (levels.size, depth.size))
