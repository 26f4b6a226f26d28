"""All that a map is made from: its sea, its rows, and the parts of its background."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.xr._common import Observations, Report
from jaxobs.xr._mapping import _samples
from jaxobs.xr._mapping._covariates import Covariate, load_covariate
from jaxobs.xr._mapping._data import BEARING, COMPONENT, labels_of, offset_column
from jaxobs.xr._mapping._domain import USUAL_NODES, Domain, make_domain
from jaxobs.xr._mapping._first_guess import (
    FirstGuess,
    given_field,
    level_means,
    plane_directions,
    ramps,
)
from jaxobs.xr._mapping._keys import Keys, keys_for
from jaxobs.xr._mapping._layers import Layer, Points, layers_of, with_basin_means
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._placement import Placed
from jaxobs.xr._mapping._seas import Seas, seas_at
from jaxobs.xr._mapping._times import AnnualCycle, Clock, annual_cycle, clock_for
from jaxobs.xr._mapping._values import ABOVE_LIMIT, BELOW_LIMIT

# Each offset costs a solve at every step. Smaller cruises beyond these count as noise.
_MOST_CRUISES, _CRUISE_STEP = 4096, 8
# Models of several fields cost more, so their grids are no finer than the data ask.
_FEWEST_NODES, _NODES_PER_ROW = 12_000, 2


@dataclass(frozen=True)
class Problem:
    """A map's inputs, which stay the same whichever values are left out.

    Attributes:
        data, points: The rows. With levels there is one for each level of each profile.
        level: The nearest level to each row.
        placed: The rows of each layer, on its grid.
        cruises: How many offsets the model has, which is a round number.
        background: The user's field, if there is one.
        planes: The shapes whose sum is the background's plane, if it has one.
        clock: The maps' times, if each borrows from its neighbours in time.
        cycle: For maps by year, the covariates that follow those and the planes.
    """

    options: MapOptions
    data: Observations
    points: Points
    level: NDArray
    domain: Domain
    seas: Seas
    keys: Keys
    layers: list[Layer]
    placed: list[Placed]
    offset_by: str | None
    cruises: int
    covariates: list[Covariate]
    background: NDArray | None
    background_name: str
    planes: NDArray
    clock: Clock | None
    cycle: AnnualCycle | None

    @property
    def components(self) -> int:
        return 1 + (self.options.quantity != "scalar")

    @property
    def map_axes(self) -> dict[str, list]:
        """The values of the keys, or else the times, that each get a map."""
        times = self.options.times
        return self.keys.axes if times is None else {"time": list(times)}

    @property
    def map_count(self) -> int:
        return math.prod(map(len, self.map_axes.values()))

    @property
    def has_mean(self) -> bool:
        return self.background_name in ("mean", "plane")

    def status(self, values: NDArray) -> NDArray:
        status = np.concatenate([placed.status for placed in self.placed])
        points = self.points
        numbers = (
            points.noise + points.time + points.bearing + points.columns.sum(axis=0)
        )
        is_known = np.isfinite(values + numbers)
        return np.where(is_known & (points.season >= 0), status, Status.MISSING).astype(
            np.int8
        )

    def first_guess(self, values: NDArray, *, is_final: bool) -> FirstGuess:
        """Return the first guess from the rows whose `values` are known.

        If it `is_final`, each season has its own mean, and any plane is fitted here.
        """
        levels, points, is_known = self.seas.levels, self.points, np.isfinite(values)
        fields = np.zeros(self.seas.masks.shape)
        means = np.zeros((self.keys.size, self.components, levels.size))
        if not self.has_mean:
            return FirstGuess(
                means, fields + (0 if self.background is None else self.background)
            )

        def means_of(values: NDArray, chosen: NDArray) -> NDArray:
            depth = points.depth[chosen] if self.options.three_d else None
            return level_means(values[chosen], self.level[chosen], levels, depth)

        def at_rows(profile: NDArray) -> NDArray:
            return np.interp(points.depth, levels, profile)

        anomalies = values.copy()
        for component in np.unique(points.component[is_known]):
            chosen = is_known & (points.component == component)
            means[:, component] = common = means_of(values, chosen)
            anomalies[chosen] -= at_rows(common)[chosen]
        if not is_final:
            return FirstGuess(means, fields)
        for season in np.unique(points.season[is_known]):
            chosen = is_known & (points.season == season)
            shifts = means_of(anomalies, chosen)
            means[season] += shifts
            anomalies[chosen] -= at_rows(shifts)[chosen]
        if len(self.planes):
            surface = Placed(self.domain.grid, points.positions)
            design = np.column_stack(
                [np.ones(values.size), *map(surface.apply, self.planes)]
            )
            for level in np.unique(self.level[is_known]):
                chosen = is_known & (self.level == level)
                constant, *slopes = np.linalg.lstsq(
                    design[chosen], anomalies[chosen], 0.01
                )[0]
                fields[level] = constant + np.tensordot(slopes, self.planes, axes=1)
        return FirstGuess(means, fields)


def pose(data: Observations, options: MapOptions, report: Report) -> Problem:
    """Build the grid round the data, and bring the data to its levels."""
    nodes = USUAL_NODES
    if options.times is not None or options.quantity == "vector":
        nodes = int(np.clip(_NODES_PER_ROW * data.values.size, _FEWEST_NODES, nodes))
    domain = make_domain(data, options.grid, options.resolution, options.box, nodes)
    seas, notes = seas_at(options.levels, domain, options.grid)
    report.note("grid", *domain.notes, *notes)
    if options.sea_floor and np.isinf(seas.bottom).any():
        raise ValueError("The `sea_floor` needs a bathymetry as `grid`.")
    if not options.has("uniform") and options.quantity != "vector":
        report.note("grid", *domain.notes_on_small_basins)
    choice = "zero" if options.quantity == "vector" else options.background
    background, name = given_field(choice, data, domain, log=options.log)
    if background is not None and seas.levels.size > 1:
        raise ValueError(
            "A field has no depths, so with several `levels`, `background` is zero, "
            "mean or plane. A field that suits them all can be a `covariate`."
        )
    has_mean = name in ("mean", "plane")
    covariates = [
        load_covariate(x, data, domain, centred=has_mean) for x in options.covariates
    ]
    covariates.sort(key=lambda covariate: covariate.field is not None)
    planes = (
        _planes(domain, report) if name == "plane" else np.zeros((0, *domain.sea.shape))
    )
    fields = [
        0 * domain.sea.values if x.field is None else x.field - x.reference
        for x in covariates
    ]
    fields = np.nan_to_num(
        np.reshape([*fields, *planes], (-1, *domain.sea.shape))
    ).astype(float)

    offset_by = offset_column(data, options)
    keys = keys_for(
        data.metadata,
        np.isfinite(data.values),
        options.by,
        options.seasons,
        data.source,
    )
    columns = [x.name for x in covariates if x.field is None]
    samples = _sampled(data, options, keys, offset_by, columns)
    report.note("levels", *samples.notes)
    data = samples.data
    points = points_of(
        data,
        keys,
        covariates,
        seas.levels[samples.level] if not options.three_d else None,
    )
    points = points._replace(phase=keys.phases(data.metadata, points.season))
    if cycle := annual_cycle(data, keys, options):
        points = with_cycle(points, cycle, data, len(fields))
        fields = np.concatenate(
            [fields, np.zeros((len(cycle.directions), *domain.sea.shape))]
        )
    if clock := clock_for(data, keys, options):
        points = points._replace(time=clock.of_rows(data, points.season))
    if options.quantity == "pair":
        points = points._replace(component=data.metadata[COMPONENT].values)
    if options.quantity == "vector":
        points = points._replace(bearing=data.metadata[BEARING].values)
    cruises = 0
    if offset_by:
        label = 2 * labels_of(data, offset_by) + points.component
        cruise, cruises = _cruise_numbers(label, data.values, report)
        points = points._replace(cruise=cruise)
    if data.noise is not None:
        if (data.noise <= 0).any():
            raise ValueError(
                f"{data.source}: the `noise` must be positive in every row."
            )
        points = points._replace(noise=data.noise)
    layers = layers_of(seas, data.values.size, fields, three_d=options.three_d)
    placed = [layer.placed(points.only(layer.rows)) for layer in layers]
    if options.has("basins"):
        layers = with_basin_means(layers, placed, np.isfinite(data.values))
    return Problem(
        *(options, data, points, samples.level, domain, seas, keys, layers, placed),
        *(offset_by, cruises, covariates, background, name, planes, clock, cycle),
    )


def points_of(
    rows: Observations, keys: Keys, covariates: list[Covariate], depth: NDArray | None
) -> Points:
    """Return rows as points of no cruise. They have their own `depth` if it is None."""
    size = rows.values.size
    columns = [
        rows.metadata[x.name].values - x.reference
        if x.name in rows.metadata
        else np.zeros(size)
        for x in covariates
        if x.field is None
    ]
    return Points(
        positions=np.array(list(rows.positions.values())),
        depth=rows.metadata["depth"].values if depth is None else depth,
        season=keys.numbers(rows.metadata, size, rows.source),
        cruise=np.full(size, -1),
        columns=np.reshape(columns, (-1, size)).astype(float),
        noise=np.ones(size),
        phase=np.zeros(size),
        duration=np.zeros(size),
        time=np.zeros(size),
        component=np.zeros(size, int),
        bearing=np.full(size, 90.0),
    )


def with_cycle(
    points: Points, cycle: AnnualCycle, rows: Observations, after: int
) -> Points:
    """Add the cycle's columns, `after` so many covariates."""
    others = np.pad(points.columns, ((0, after - len(points.columns)), (0, 0)))
    return points._replace(columns=np.vstack([others, cycle.columns(rows)]))


def _planes(domain: Domain, report: Report) -> NDArray:
    rising = ramps(domain.grid)
    at_rows = np.reshape(list(map(domain.placed.apply, rising)), (len(rising), -1))
    planes = plane_directions(rising, at_rows.T[domain.used])
    if len(planes) < len(rising):
        report.note(
            "background",
            "The observations cover too narrow a part of the grid to set the plane's "
            "slope across it. The background is level that way.",
        )
    return planes


def _sampled(
    data: Observations,
    options: MapOptions,
    keys: Keys,
    offset_by: str | None,
    columns: list[str],
) -> _samples.Samples:
    if options.levels is None:
        return _samples.Samples(data, np.zeros(data.values.size, int))
    if options.three_d:
        return _samples.nearest_level(data, options.levels)
    apart = [keys.numbers(data.metadata, data.values.size, data.source)]
    apart += [labels_of(data, offset_by)] if offset_by else []
    if kind := {"pair": COMPONENT, "vector": BEARING}.get(options.quantity):
        apart.append(data.metadata[kind].values)
    carried = [*columns, *(x for x in (BELOW_LIMIT, ABOVE_LIMIT) if x in data.metadata)]
    samples = _samples.at_levels(data, options.levels, options.max_gap, apart, carried)
    name = options.cross_validate
    if name is not None:
        labels_of(data, name)
        try:
            labels_of(samples.data, name)
        except ValueError:
            raise ValueError(
                f"{data.source}: {name!r} changes within a profile, and "
                "`cross_validate` withholds whole profiles."
            ) from None
    return samples


def _cruise_numbers(
    label: NDArray, values: NDArray, report: Report
) -> tuple[NDArray, int]:
    """Number the cruises from the largest. One with a single row shares nothing."""
    sizes = np.bincount(label, np.isfinite(values))
    rank = np.argsort(np.argsort(-sizes, kind="stable"))
    count = int(np.count_nonzero(sizes > 1))
    if count > _MOST_CRUISES:
        report.note(
            "offsets",
            f"The {_MOST_CRUISES:,} largest of {count:,} cruises each share an offset. "
            "In the others, every row has one of its own.",
        )
        count = _MOST_CRUISES
    return np.where(rank < count, rank, -1)[label], count + -count % _CRUISE_STEP
