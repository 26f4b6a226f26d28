"""All that a map is made from: its sea, its rows, and the parts of its background."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.xr._common import Observations, Report
from jaxobs.xr._mapping._covariates import Covariate, load_covariate
from jaxobs.xr._mapping._data import BEARING, COMPONENT, number_by_column, offset_column
from jaxobs.xr._mapping._domain import USUAL_NODES, Domain, make_domain
from jaxobs.xr._mapping._first_guess import (
    FirstGuess,
    level_means,
    load_background,
    make_planes,
)
from jaxobs.xr._mapping._keys import Keys, find_keys
from jaxobs.xr._mapping._layers import Layer, Points, add_basin_means, make_layers
from jaxobs.xr._mapping._options import BACKGROUNDS_WITH_A_MEAN, MapOptions
from jaxobs.xr._mapping._placement import Placement
from jaxobs.xr._mapping._samples import Samples, assign_to_levels, interpolate_to_levels
from jaxobs.xr._mapping._seas import Seas, make_seas
from jaxobs.xr._mapping._times import AnnualCycle, Clock, make_annual_cycle, make_clock
from jaxobs.xr._mapping._values import ABOVE_LIMIT, BELOW_LIMIT

# Each offset costs a solve at every step. Smaller cruises beyond these count as noise.
_MOST_CRUISES = 4096
_CRUISE_STEP = 8  # The number of offsets is padded to a multiple of this.
# Models of several fields cost more, so their grids are no finer than the data ask.
_FEWEST_NODES = 12_000
_NODES_PER_ROW = 2


@dataclass(frozen=True)
class Problem:
    """A map's inputs, which stay the same whichever values are left out.

    Attributes:
        options: What the user asked for.
        data: The rows. With levels, and unless the map is 3-D, there is one for each
            level of each profile.
        points: The same rows, with all that the model must know of them.
        level: The number of the level that is nearest to each row.
        domain: The horizontal grid.
        seas: The sea at each level.
        keys: The seasons.
        layers: The parts that are solved apart.
        placements: Where each layer's rows lie on its grid.
        offset_by: The column that names the cruises, if there is one.
        cruise_count: How many offsets the model has, which is a round number.
        covariates: The user's covariates, with the columns before the fields.
        background: The user's background field, if there is one.
        background_name: "zero", "mean", "plane", or the name of that field.
        planes: The fields that the background's plane is made of, if it has one.
        clock: The maps' times, if each borrows from its neighbours in time.
        cycle: For maps by year, the annual cycle. In a layer's covariates it follows
            the user's and the planes.
    """

    options: MapOptions
    data: Observations
    points: Points
    level: NDArray
    domain: Domain
    seas: Seas
    keys: Keys
    layers: list[Layer]
    placements: list[Placement]
    offset_by: str | None
    cruise_count: int
    covariates: list[Covariate]
    background: NDArray | None
    background_name: str
    planes: NDArray
    clock: Clock | None
    cycle: AnnualCycle | None

    @property
    def component_count(self) -> int:
        """The number of components: 1 for a scalar, and 2 for a pair or a current."""
        return 1 if self.options.quantity == "scalar" else 2

    @property
    def map_axes(self) -> dict[str, list]:
        """The values of the keys, or else the times, that each get a map."""
        times = self.options.times
        return self.keys.axes if times is None else {"time": list(times)}

    @property
    def map_count(self) -> int:
        """The number of maps of each component at each level."""
        return math.prod(map(len, self.map_axes.values()))

    @property
    def has_mean(self) -> bool:
        """Whether the background has a mean that is taken from the data."""
        return self.background_name in BACKGROUNDS_WITH_A_MEAN

    def row_status(self, values: NDArray) -> NDArray:
        """Return each row's status, if the rows have these values."""
        points = self.points
        needed = [values, points.noise, points.time, points.bearing, *points.columns]
        is_complete = np.isfinite(needed).all(axis=0) & (points.season >= 0)
        on_grid = np.concatenate([placement.status for placement in self.placements])
        return np.where(is_complete, on_grid, Status.MISSING).astype(np.int8)

    def first_guess(self, values: NDArray, *, is_final: bool) -> FirstGuess:
        """Return the first guess from the rows whose `values` are known.

        It `is_final` if the model will not estimate the background. Each season then
        has its own mean, and any plane is fitted here.
        """
        points = self.points
        levels = self.seas.levels
        fields = np.zeros(self.seas.masks.shape)
        means = np.zeros((self.keys.size, self.component_count, levels.size))
        if not self.has_mean:
            if self.background is not None:
                fields += self.background
            return FirstGuess(means, fields)

        is_known = np.isfinite(values)
        anomalies = values.copy()

        def take_out_means(is_chosen: NDArray) -> NDArray:
            """Subtract each level's mean from some anomalies, and return the means."""
            depth = points.depth[is_chosen]
            exact_depth = depth if self.options.three_d else None
            profile = level_means(
                anomalies[is_chosen], self.level[is_chosen], levels, exact_depth
            )
            anomalies[is_chosen] -= np.interp(depth, levels, profile)
            return profile

        for component in np.unique(points.component[is_known]):
            means[:, component] = take_out_means(
                is_known & (points.component == component)
            )
        if is_final:
            for season in np.unique(points.season[is_known]):
                means[season] += take_out_means(is_known & (points.season == season))
            if len(self.planes):
                fields = self._fit_planes(anomalies, is_known)
        return FirstGuess(means, fields)

    def _fit_planes(self, anomalies: NDArray, is_known: NDArray) -> NDArray:
        """Return the plane that fits each level's known rows, on (level, *grid)."""
        surface = Placement(self.domain.grid, self.points.positions)
        design = np.column_stack(
            [np.ones(anomalies.size), *map(surface.interpolate, self.planes)]
        )
        fields = np.zeros(self.seas.masks.shape)
        for level in np.unique(self.level[is_known]):
            at_level = is_known & (self.level == level)
            solution = np.linalg.lstsq(
                design[at_level], anomalies[at_level], rcond=0.01
            )
            constant, *slopes = solution[0]
            fields[level] = constant + np.tensordot(slopes, self.planes, axes=1)
        return fields


def pose_problem(data: Observations, options: MapOptions, report: Report) -> Problem:
    """Build the grid round the data, and bring the data to its levels."""
    domain, seas = _make_grids(data, options, report)

    choice = "zero" if options.quantity == "vector" else options.background
    background, background_name = load_background(choice, data, domain, log=options.log)
    if background is not None and seas.levels.size > 1:
        raise ValueError(
            "A field has no depths, so with several `levels`, `background` is zero, "
            "mean or plane. A field that suits them all can be a `covariate`."
        )
    has_mean = background_name in BACKGROUNDS_WITH_A_MEAN
    covariates = [
        load_covariate(choice, data, domain, centre_field=has_mean)
        for choice in options.covariates
    ]
    covariates.sort(key=lambda covariate: covariate.field is not None)
    planes = np.zeros((0, *domain.sea.shape))
    if background_name == "plane":
        planes = make_planes(domain, report)

    offset_by = offset_column(data, options)
    is_known = np.isfinite(data.values)
    keys = find_keys(data.metadata, is_known, options.by, options.seasons, data.source)
    data, level, notes = _bring_to_levels(data, options, keys, offset_by, covariates)
    report.note("levels", *notes)

    depth = None if options.three_d else seas.levels[level]
    points = make_points(data, keys, covariates, depth)
    points = points._replace(phase=keys.phases(data.metadata, points.season))
    if cycle := make_annual_cycle(data, keys, options):
        points = add_cycle_columns(points, cycle, data, len(covariates) + len(planes))
    if clock := make_clock(data, keys, options):
        points = points._replace(time=clock.times_of_rows(data, points.season))
    if options.quantity == "pair":
        points = points._replace(component=data.metadata[COMPONENT].values)
    if options.quantity == "vector":
        points = points._replace(bearing=data.metadata[BEARING].values)
    cruise_count = 0
    if offset_by:
        # Each of two variables has its own offset in a cruise.
        label = 2 * number_by_column(data, offset_by) + points.component
        cruise, cruise_count = _number_cruises(label, data.values, report)
        points = points._replace(cruise=cruise)
    if data.noise is not None:
        if (data.noise <= 0).any():
            raise ValueError(
                f"{data.source}: the `noise` must be positive in every row."
            )
        points = points._replace(noise=data.noise)

    fields = _covariate_fields(covariates, planes, cycle)
    layers = make_layers(seas, data.values.size, fields, three_d=options.three_d)
    placements = [layer.locate(points.select(layer.rows)) for layer in layers]
    if options.has("basins"):
        layers = add_basin_means(layers, placements, np.isfinite(data.values))
    return Problem(
        options=options,
        data=data,
        points=points,
        level=level,
        domain=domain,
        seas=seas,
        keys=keys,
        layers=layers,
        placements=placements,
        offset_by=offset_by,
        cruise_count=cruise_count,
        covariates=covariates,
        background=background,
        background_name=background_name,
        planes=planes,
        clock=clock,
        cycle=cycle,
    )


def make_points(
    rows: Observations, keys: Keys, covariates: list[Covariate], depth: NDArray | None
) -> Points:
    """Return rows as points of no cruise, at some `depth` or else at their own.

    A covariate whose column the rows lack is at its reference value.
    """
    count = rows.values.size
    from_columns = [covariate for covariate in covariates if covariate.field is None]
    columns = np.zeros((len(from_columns), count))
    for index, covariate in enumerate(from_columns):
        if covariate.name in rows.metadata:
            columns[index] = rows.metadata[covariate.name].values - covariate.reference
    return Points(
        positions=np.array(list(rows.positions.values())),
        depth=rows.metadata["depth"].values if depth is None else depth,
        season=keys.season_numbers(rows.metadata, count, rows.source),
        cruise=np.full(count, -1),
        columns=columns,
        noise=np.ones(count),
        phase=np.zeros(count),
        duration=np.zeros(count),
        time=np.zeros(count),
        component=np.zeros(count, int),
        bearing=np.full(count, 90.0),
    )


def add_cycle_columns(
    points: Points, cycle: AnnualCycle, rows: Observations, start: int
) -> Points:
    """Add the annual cycle's columns, as the covariates from number `start` on."""
    earlier = np.pad(points.columns, ((0, start - len(points.columns)), (0, 0)))
    return points._replace(columns=np.vstack([earlier, cycle.columns(rows)]))


def rank_from_largest(sizes: NDArray, count: int) -> NDArray:
    """Number the `count` largest of some sizes from 0, and give the others -1."""
    rank = np.argsort(np.argsort(-sizes, kind="stable"))
    return np.where(rank < count, rank, -1)


def _make_grids(
    data: Observations, options: MapOptions, report: Report
) -> tuple[Domain, Seas]:
    """Return the horizontal grid and the sea at each level, and note their doubts."""
    node_count = USUAL_NODES
    if options.times is not None or options.quantity == "vector":
        node_count = int(
            np.clip(_NODES_PER_ROW * data.values.size, _FEWEST_NODES, USUAL_NODES)
        )
    domain = make_domain(
        data, options.grid, options.resolution, options.box, node_count
    )
    seas, notes = make_seas(options.levels, domain, options.grid)
    report.note("grid", *domain.notes, *notes)
    if options.sea_floor and np.isinf(seas.bottom).any():
        raise ValueError("The `sea_floor` needs a bathymetry as `grid`.")
    if not options.has("uniform") and options.quantity != "vector":
        report.note("grid", *domain.notes_on_small_basins)
    return domain, seas


def _covariate_fields(
    covariates: list[Covariate], planes: NDArray, cycle: AnnualCycle | None
) -> NDArray:
    """Return the user's covariates, the planes and the cycle, on (covariate, *grid).

    Those that are columns are 0 on the grid.
    """
    cycle_count = len(cycle.directions) if cycle else 0
    fields = np.zeros((len(covariates) + len(planes) + cycle_count, *planes.shape[1:]))
    for index, covariate in enumerate(covariates):
        if covariate.field is not None:
            fields[index] = covariate.field - covariate.reference
    fields[len(covariates) : len(covariates) + len(planes)] = planes
    return np.nan_to_num(fields)


def _bring_to_levels(
    data: Observations,
    options: MapOptions,
    keys: Keys,
    offset_by: str | None,
    covariates: list[Covariate],
) -> Samples:
    """Give each row a level. Levels that are solved apart get rows of their own."""
    if options.levels is None:
        return Samples(data, np.zeros(data.values.size, int))
    if options.three_d:
        return assign_to_levels(data, options.levels)
    metadata = data.metadata
    profile_labels = [keys.season_numbers(metadata, data.values.size, data.source)]
    if offset_by:
        profile_labels.append(number_by_column(data, offset_by))
    if options.quantity == "pair":
        profile_labels.append(metadata[COMPONENT].values)
    if options.quantity == "vector":
        profile_labels.append(metadata[BEARING].values)
    columns = [covariate.name for covariate in covariates if covariate.field is None]
    columns += [name for name in (BELOW_LIMIT, ABOVE_LIMIT) if name in metadata]
    samples = interpolate_to_levels(
        data, options.levels, options.max_gap, profile_labels, columns
    )
    if options.cross_validate is not None:
        _require_constant_in_profiles(options.cross_validate, data, samples)
    return samples


def _require_constant_in_profiles(
    column: str, data: Observations, samples: Samples
) -> None:
    """Raise an error unless the column to cross-validate by survived the sampling."""
    number_by_column(data, column)  # This names the error if there is no such column.
    try:
        number_by_column(samples.data, column)
    except ValueError:
        raise ValueError(
            f"{data.source}: {column!r} changes within a profile, and "
            "`cross_validate` withholds whole profiles."
        ) from None


def _number_cruises(
    label: NDArray, values: NDArray, report: Report
) -> tuple[NDArray, int]:
    """Return each row's cruise, numbered from the largest, and the padded count.

    A cruise of a single row shares nothing, and gets the number -1.
    """
    sizes = np.bincount(label, np.isfinite(values))
    count = int(np.count_nonzero(sizes > 1))
    if count > _MOST_CRUISES:
        report.note(
            "offsets",
            f"The {_MOST_CRUISES:,} largest of {count:,} cruises each share an offset. "
            "In the others, every row has one of its own.",
        )
        count = _MOST_CRUISES
    padded_count = math.ceil(count / _CRUISE_STEP) * _CRUISE_STEP
    return rank_from_largest(sizes, count)[label], padded_count
