"""The parts of a map that are solved apart: each level, or else the whole volume."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.geometry import Grid
from jaxobs.geometry._frame import Frame
from jaxobs.mapping import Places
from jaxobs.xr._mapping._domain import label_basins
from jaxobs.xr._mapping._first_guess import FirstGuess
from jaxobs.xr._mapping._placement import Placement
from jaxobs.xr._mapping._seas import Seas

_MOST_BASINS = 16
_BASIN_STEP = 4  # The number of basins with a mean is padded to a multiple of this.


class Points(NamedTuple):
    """Rows or targets, with the points along the last axis of every attribute.

    The attributes that are not listed here are as `mapping.Places` takes them.

    Attributes:
        positions: The horizontal positions, on (axis, point).
        depth: The depth in metres.
        columns: The values of the covariates that are columns, on (covariate, point).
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

    def select(self, chosen: NDArray | slice) -> "Points":
        """Return some of the points."""
        return Points._make(attribute[..., chosen] for attribute in self)

    def as_on_the_map(self) -> "Points":
        """Return the points in no cruise, and at the middle of their seasons."""
        return self._replace(
            cruise=np.full_like(self.cruise, -1), phase=np.zeros_like(self.phase)
        )

    def followed_by(self, others: "Points") -> "Points":
        """Return these points and then some others."""
        pairs = zip(self, others, strict=True)
        return Points._make(np.concatenate(pair, axis=-1) for pair in pairs)


class Layer(NamedTuple):
    """One level, or the volume.

    Attributes:
        grid: Its own sea.
        levels: Which of the map's levels it has.
        rows: Which of the map's rows it has.
        covariates: The covariates on (covariate, *grid). Those of columns are 0.
    """

    grid: Grid
    levels: slice
    rows: slice
    covariates: NDArray

    @property
    def is_volume(self) -> bool:
        return len(self.grid.shape) == 3

    def coordinates(self, points: Points) -> list[NDArray]:
        """Return the points' coordinates along each of the grid's axes."""
        if not self.is_volume:
            return list(points.positions)
        # Points just beyond the first or last level count as at it.
        depth = points.depth
        top, bottom = self.grid.axes[2][[0, -1]]
        is_near = is_near_levels(depth, top, bottom)
        return [*points.positions, np.where(is_near, depth.clip(top, bottom), depth)]

    def locate(self, points: Points) -> Placement:
        """Find where some points lie on the layer's grid."""
        return Placement(self.grid, self.coordinates(points))

    def covariates_at(self, points: Points, placement: Placement) -> NDArray:
        """Return the covariates at some points, on (point, covariate)."""
        values = [placement.interpolate(field) for field in self.covariates]
        values = np.reshape(values, (-1, placement.count))
        values[: len(points.columns)] += points.columns
        return values.T

    def make_places(
        self, points: Points, placement: Placement, *, with_covariates: bool
    ) -> Places:
        """Return the points as the core takes them, with their padding."""
        layer = (
            self if with_covariates else self._replace(covariates=self.covariates[:0])
        )
        pad = placement.pad
        return Places(
            placement.H,
            season=np.nan_to_num(pad(points.season), nan=-1),
            cruise=np.nan_to_num(pad(points.cruise), nan=-1),
            covariates=pad(layer.covariates_at(points, placement).T).T,
            noise=pad(points.noise),
            phase=pad(points.phase),
            duration=pad(points.duration),
            time=pad(points.time),
            component=np.nan_to_num(pad(points.component)),
            bearing=pad(points.bearing),
        )

    def guess_on_grid(self, guess: FirstGuess) -> NDArray:
        """Return the first guess on (map, *grid)."""
        fields = guess.fields[self.levels]
        means = np.concatenate(guess.means)[:, self.levels]  # On (map, level).
        horizontal_axes = tuple(range(2, 1 + fields.ndim))
        total = fields + np.expand_dims(means, horizontal_axes)
        return total.reshape(len(means), *self.grid.shape)

    def guess_at(
        self, guess: FirstGuess, points: Points, placement: Placement
    ) -> NDArray:
        """Return the first guess at some points.

        In a volume the means are interpolated in depth alone, so a point that lies
        below the last level of its water column still takes the mean of its own depth.
        """
        means = guess.means[..., self.levels]
        field = guess.fields[self.levels].reshape(self.grid.shape)
        at_points = placement.interpolate(field)
        if not self.is_volume:
            return at_points + means[points.season, points.component, 0]
        levels = self.grid.axes[2]
        for season, profile in enumerate(means[:, 0]):
            in_season = points.season == season
            at_points[in_season] += np.interp(points.depth[in_season], levels, profile)
        return at_points


def is_near_levels(depth: NDArray, top: float, bottom: float) -> NDArray:
    """Mark the depths between the first and the last level, or just beyond them."""
    return (depth >= top - 10 - top / 20) & (depth <= max(1.05 * bottom, bottom + 5))


def make_layers(
    seas: Seas, row_count: int, covariates: NDArray, *, three_d: bool
) -> list[Layer]:
    """Return the volume if `three_d`, or else a layer for each level.

    In the second case the rows are ordered by level, and every level has as many.
    """
    if three_d:
        return [_make_volume(seas, covariates)]
    per_level = row_count // seas.levels.size
    return [
        Layer(
            grid=seas.grid.restrict(mask),
            levels=slice(level, level + 1),
            rows=slice(level * per_level, (level + 1) * per_level),
            covariates=covariates,
        )
        for level, mask in enumerate(seas.masks)
    ]


def _make_volume(seas: Seas, covariates: NDArray) -> Layer:
    surface = seas.grid.frame
    frame = Frame(
        (*surface.axes, seas.levels.copy()),
        (*surface.periods, None),
        seas.masks.copy(),
        spherical=surface.spherical,
        curved=surface.curved,
    )
    fields = np.repeat(covariates[:, None], seas.levels.size, axis=1)
    return Layer(Grid._from(frame), slice(None), slice(None), fields)


def add_basin_means(
    layers: list[Layer], placements: list[Placement], is_known: NDArray
) -> list[Layer]:
    """Add a covariate that is 1 in each basin with data, but for the best observed.

    Water that land or a sill cuts off may differ by any amount from the rest. Without
    a mean of its own, its few observations would pass for outliers.
    """
    all_masks = [
        _masks_of_lesser_basins(layer.grid, placement.nodes_of(is_known[layer.rows]))
        for layer, placement in zip(layers, placements, strict=True)
    ]
    # All layers get as many covariates, and so share their programs.
    count = max(map(len, all_masks))
    count += -count % _BASIN_STEP
    extended = []
    for layer, masks in zip(layers, all_masks, strict=True):
        padding = np.zeros((count - len(masks), *layer.grid.shape))
        covariates = np.concatenate([layer.covariates, masks, padding])
        extended.append(layer._replace(covariates=covariates))
    return extended


def _masks_of_lesser_basins(grid: Grid, observed_nodes: NDArray) -> NDArray:
    """Return a mask of each observed basin but the best observed, on (basin, *grid)."""
    basin = label_basins(grid)
    counts = np.bincount(basin.ravel()[observed_nodes], minlength=1)
    best_first = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    return np.equal.outer(best_first[1 : 1 + _MOST_BASINS], basin)
