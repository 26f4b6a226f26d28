"""The parts of a map that are solved apart: each level, or else the whole volume."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.geometry import Grid
from jaxobs.geometry._frame import Frame
from jaxobs.mapping import Places
from jaxobs.xr._mapping._domain import basins
from jaxobs.xr._mapping._first_guess import FirstGuess
from jaxobs.xr._mapping._placement import Placed
from jaxobs.xr._mapping._seas import Seas

_MOST_BASINS, _BASIN_STEP = 16, 4


class Points(NamedTuple):
    """Observations, or places to predict, with the points along each last axis.

    Attributes:
        positions: The horizontal ones.
        columns: On (covariate, point): the values of covariates that are columns.
        noise, phase, duration, time, component, bearing: As `Places` takes them.
    """

    positions: NDArray
    depth: NDArray
    season: NDArray
    cruise: NDArray
    columns: NDArray
    noise: NDArray
    phase: NDArray
    duration: NDArray
    time: NDArray
    component: NDArray
    bearing: NDArray

    def only(self, chosen: NDArray | slice) -> "Points":
        return Points(*(part[..., chosen] for part in self))

    def of_the_map(self) -> "Points":
        """Return them in no cruise, and at the middle of their seasons."""
        return self._replace(cruise=np.full_like(self.cruise, -1), phase=0 * self.phase)

    def then(self, others: "Points") -> "Points":
        return Points(*(np.concatenate(x, -1) for x in zip(self, others, strict=True)))


class Layer(NamedTuple):
    """One level, or the volume.

    Attributes:
        levels: Which of the map's levels it has.
        rows: Which of the observations it has.
        covariates: Their fields on its grid. Those of columns are 0.
    """

    grid: Grid
    levels: slice
    rows: slice
    covariates: NDArray

    @property
    def is_volume(self) -> bool:
        return len(self.grid.shape) == 3

    def coordinates(self, points: Points) -> list[NDArray]:
        if not self.is_volume:
            return list(points.positions)
        # Points just beyond the first or last level count as at it.
        depth, (top, bottom) = points.depth, self.grid.axes[2][[0, -1]]
        is_near = near_levels(depth, top, bottom)
        return [*points.positions, np.where(is_near, depth.clip(top, bottom), depth)]

    def placed(self, points: Points) -> Placed:
        return Placed(self.grid, self.coordinates(points))

    def covariates_at(self, points: Points, placed: Placed) -> NDArray:
        """Return the covariates on (point, covariate)."""
        values = np.reshape(
            list(map(placed.apply, self.covariates)), (-1, placed.count)
        )
        values[: len(points.columns)] += points.columns
        return values.T

    def places(self, points: Points, placed: Placed) -> Places:
        """Return the points as the core takes them, padded."""
        return Places(
            placed.H,
            season=np.nan_to_num(placed.padded(points.season), nan=-1),
            cruise=np.nan_to_num(placed.padded(points.cruise), nan=-1),
            covariates=placed.padded(self.covariates_at(points, placed).T).T,
            noise=placed.padded(points.noise),
            phase=placed.padded(points.phase),
            duration=placed.padded(points.duration),
            time=placed.padded(points.time),
            component=np.nan_to_num(placed.padded(points.component)),
            bearing=placed.padded(points.bearing),
        )

    def guess_on_grid(self, guess: FirstGuess) -> NDArray:
        """Return the first guess on (map, *grid)."""
        fields, means = (
            guess.fields[self.levels],
            np.concatenate(guess.means)[:, self.levels],
        )
        total = fields + means.reshape(*means.shape, *[1] * (fields.ndim - 1))
        return total.reshape(len(means), *self.grid.shape)

    def guess_at(self, guess: FirstGuess, points: Points, placed: Placed) -> NDArray:
        """A sample below its column's last level takes the mean of its own depth."""
        means = guess.means[..., self.levels]
        at_points = placed.apply(guess.fields[self.levels].reshape(self.grid.shape))
        if not self.is_volume:
            return at_points + means[points.season, points.component, 0]
        for season, profile in enumerate(means[:, 0]):
            chosen = points.season == season
            at_points[chosen] += np.interp(
                points.depth[chosen], self.grid.axes[2], profile
            )
        return at_points


def near_levels(depth: NDArray, top: float, bottom: float) -> NDArray:
    return (depth >= top - 10 - top / 20) & (depth <= max(1.05 * bottom, bottom + 5))


def layers_of(
    seas: Seas, count: int, covariates: NDArray, *, three_d: bool
) -> list[Layer]:
    """Split `count` rows, which unless `three_d` are as many for each level in turn."""
    if three_d:
        flat = seas.grid.frame
        axes, periods = (*flat.axes, seas.levels.copy()), (*flat.periods, None)
        kind: Any = {"spherical": flat.spherical, "curved": flat.curved}
        frame = Frame(axes, periods, seas.masks.copy(), **kind)
        fields = np.broadcast_to(
            covariates[:, None], (len(covariates), *seas.masks.shape)
        )
        return [Layer(Grid._from(frame), slice(None), slice(None), fields.copy())]
    size = count // seas.levels.size
    return [
        Layer(
            seas.grid.restrict(mask),
            slice(k, k + 1),
            slice(k * size, (k + 1) * size),
            covariates,
        )
        for k, mask in enumerate(seas.masks)
    ]


def with_basin_means(
    layers: list[Layer], placed: list[Placed], is_known: NDArray
) -> list[Layer]:
    """Add a covariate that is 1 in each basin with data, but for the best observed.

    Water that land or a sill cuts off may differ by any amount from the rest. Without
    a mean of its own, its few observations would pass for outliers.
    """
    indicators = []
    for layer, rows in zip(layers, placed, strict=True):
        label = basins(layer.grid)
        counts = np.bincount(
            label.ravel()[rows.nodes(is_known[layer.rows])], minlength=1
        )
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        indicators.append(
            label == order[1 : 1 + _MOST_BASINS].reshape(-1, *[1] * label.ndim)
        )
    most = max(map(len, indicators))
    most += -most % _BASIN_STEP  # All layers have as many, and so share their programs.
    return [
        layer._replace(
            covariates=np.concatenate(
                [
                    layer.covariates,
                    fields,
                    np.zeros((most - len(fields), *layer.grid.shape)),
                ]
            )
        )
        for layer, fields in zip(layers, indicators, strict=True)
    ]
