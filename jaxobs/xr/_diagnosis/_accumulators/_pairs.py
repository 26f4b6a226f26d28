"""Covariances between rows: against distance and lag, and between channels."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.estimate import Flag
from jaxobs.geometry._distance import on_sphere
from jaxobs.io._datasets import GroupKeys
from jaxobs.xr._common import in_seconds, padded
from jaxobs.xr._diagnosis._accumulators._base import (
    Accumulator,
    Estimates,
    Groups,
    flag_where,
)
from jaxobs.xr._diagnosis._accumulators._channels import Instrument
from jaxobs.xr._diagnosis._accumulators._curves import (
    covariance_curves,
    estimates_from_fits,
    fit_models,
    has_correlated_noise,
)
from jaxobs.xr._diagnosis._accumulators._separations import (
    FEWEST_ROWS,
    PairingRule,
    Separations,
)
from jaxobs.xr._diagnosis._inputs import Columns
from jaxobs.xr._diagnosis._options import Options
from jaxobs.xr._diagnosis._rows import (
    POSITIONS,
    STATIONS,
    VERTICALS,
    Chunk,
    Rows,
    scrambled,
)
from jaxobs.xr._diagnosis._source import Source, Survey

MOST_BOXES = 16  # In more, pairs take far longer than all else, and must be asked for.

_MOST_ROWS = 2**20  # Of one dataset, unless it has channels.
_REACH_KM = 1000.0
_REACH_HOURS = 48.0
_LABELS = ("time", "type", "channel", "report")
# The rows' groups and cycles travel as columns, under names that no dataset's can have.
_GROUP = "/group"
_CYCLE = "/cycle"


class _Geometry(NamedTuple):
    """The kind of positions, which all the files must share."""

    is_spherical: bool
    dimensions: int


class PairedRows(Accumulator):
    """The sums over pairs of rows, which are formed once a whole dataset has been read.

    A pair may span two chunks, so the chunks only hand on a few of their columns. The
    pairs are formed when the dataset closes, and then its rows are let go.

    Attributes:
        pieces: The columns from each chunk of the dataset that is being read.
        lags: The pairs at one station, against their lag.
        distances: The pairs in one cycle, against their distance, if there are any.
        geometry: The kind of positions that those have.
        bounds: Each group's largest x, y and z, and then its largest -x, -y and -z.
        instruments: The sums between channels, by a key whose channel is None.
        without_levels: The groups that are mostly profiles with no vertical coordinate.
        are_cycles_guessed: Whether any dataset left it open which rows share a cycle.
    """

    def __init__(self) -> None:
        self.pieces: list[Columns] = []
        self.lags = Separations(_REACH_HOURS)
        self.distances: Separations | None = None
        self.geometry: _Geometry | None = None
        self.bounds = np.zeros((0, 6))
        self.instruments: defaultdict[tuple, Instrument] = defaultdict(Instrument)
        self.without_levels: set[int] = set()
        self.are_cycles_guessed = False

    @staticmethod
    def needs(source: Source, options: Options) -> bool:
        # A free run's errors persist, so no cycle says which rows may be paired.
        if source.is_collocated and not options.asks_for_pairs:
            return False
        places = {*POSITIONS, *STATIONS, "channel"}
        return any(name.lower() in places for name in source.columns)

    @staticmethod
    def reads(source: Source) -> Collection[str]:
        stations = [name for name in source.columns if name.lower() in STATIONS]
        return *POSITIONS, *VERTICALS, *_LABELS, *stations

    def update(self, chunk: Chunk) -> None:
        """Keep the columns that pairs need, until the dataset closes."""
        if _has_too_many_boxes(chunk.keys, chunk.key_names, chunk.options):
            return
        needed = {*self.reads(chunk.source), "departure", "analysis_departure", "row"}
        columns = {name: x for name, x in chunk.columns.items() if name in needed}
        self.pieces.append(columns | {_GROUP: chunk.group, _CYCLE: chunk.cycle})

    def merge(self, other: "PairedRows", numbers: NDArray) -> None:
        """Take the other's columns. It has no sums, as no dataset closed on it."""
        for piece in other.pieces:
            self.pieces.append(piece | {_GROUP: numbers[piece[_GROUP]]})
        if sum(piece["row"].size for piece in self.pieces) > 2 * _MOST_ROWS:
            self.pieces = [_join_and_sample(self.pieces)]

    def close_dataset(self, source: Source, keys: list[tuple], survey: Survey) -> None:
        """Pair the dataset's rows in time, in space and between channels."""
        pieces, self.pieces = self.pieces, []
        options = survey.options
        if not pieces or _has_too_many_boxes(keys, survey.keys, options):
            return
        columns = _join_and_sample(pieces)
        group = columns.pop(_GROUP)
        cycle = columns.pop(_CYCLE)
        rows = Rows(source, columns, group, cycle)

        layer = rows.layer()
        station = rows.station()
        hours = None if rows.times is None else in_seconds(rows.times) / 3600
        if hours is not None and station is not None:
            in_time = PairingRule(self.lags.edges)
            self.lags.add(rows, hours[:, None], [station, layer], in_time)
        pairing = self._add_distances(rows, layer, hours, options)
        if pairing is not None and source.cycles.guess and options.max_lag is None:
            self.are_cycles_guessed = True
            survey.note(
                source.name,
                f"It spans a long time, and {source.cycles.guess}. If that is wrong, "
                "Hollingsworth-Lönnberg counts background error as noise. Give `cycle` "
                "or `max_lag`.",
            )
        is_by_single_channels = survey.keys.get("channel") == ""
        if is_by_single_channels and source.has("channel", "report"):
            self._add_instruments(rows, keys, survey.keys, pairing)

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        """Return the covariance curves, the fits to them, and the instruments."""
        if _has_too_many_boxes(groups.keys, groups.survey.keys, groups.survey.options):
            return {"has_too_many_boxes": True}
        estimates: Estimates = {
            "in_time": covariance_curves(self.lags, groups, units="h"),
            "instruments": self.instruments,
        }
        if self.distances is None or self.geometry is None:
            return estimates
        is_spherical, dimensions = self.geometry
        units = "km" if is_spherical else None
        in_space = covariance_curves(self.distances, groups, units)
        sides = padded(self.bounds, groups.size, np.nan).reshape(-1, 2, 3).sum(axis=1)
        widths = np.linalg.norm(sides, axis=1) / np.sqrt(dimensions)
        fits = fit_models(self.distances, widths, dimensions, groups)

        lacks_levels = np.isin(range(groups.size), list(self.without_levels))
        doubts = (
            flag_where(self.are_cycles_guessed, Flag.SHAPES_ALIKE)
            | flag_where(lacks_levels, Flag.NO_LEVELS)
            | flag_where(earlier["is_biased"], Flag.BIASED)
        )
        estimates |= estimates_from_fits(fits, earlier["count"], doubts)
        return estimates | {
            "is_correlated_in_space": has_correlated_noise(in_space, groups.size),
            "in_space": in_space,
            "fits": fits,
        }

    def _add_distances(
        self, rows: Rows, layer: NDArray, hours: NDArray | None, options: Options
    ) -> PairingRule | None:
        """Pair the rows of a cycle and a layer by distance, and return the rule used.

        If too few rows have a position, nothing is paired and there is no rule.
        """
        name, positions = rows.source.name, rows.positions
        if positions is None or np.isfinite(positions).all(axis=1).sum() < FEWEST_ROWS:
            return None
        geometry = _Geometry(rows.is_spherical, positions.shape[1])
        if self.geometry not in (None, geometry):
            raise ValueError(
                f"{name}: its positions are of another kind than those of the files "
                "before it. Diagnose them separately."
            )
        self.geometry = geometry
        period = rows.source.attributes.get("x_period")
        if self.distances is None:
            reach = options.max_distance or _default_reach(rows, period)
            self.distances = Separations(reach)
        pairing = PairingRule(self.distances.edges, rows.is_spherical, period)
        if options.max_lag is not None:
            if hours is None:
                raise ValueError(f"{name}: `max_lag` needs times.")
            max_lag = options.max_lag / np.timedelta64(1, "h")
            pairing = pairing._replace(hours=hours, max_lag=max_lag)
        self.distances.add(rows, positions, [rows.cycle, layer], pairing)

        unresolved = np.bincount(rows.group, rows.in_unresolved_profiles())
        is_mostly_unresolved = 2 * unresolved > np.bincount(rows.group)
        self.without_levels.update(np.flatnonzero(is_mostly_unresolved).tolist())
        self._widen_bounds(rows, positions)
        return pairing

    def _widen_bounds(self, rows: Rows, positions: NDArray) -> None:
        """Widen each group's box in three dimensions, to hold its new positions."""
        if rows.is_spherical:
            points = on_sphere(positions)
        else:
            points = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
        num_groups = max(len(self.bounds), rows.group.max() + 1)
        self.bounds = padded(self.bounds, num_groups, np.nan)
        np.fmax.at(self.bounds, rows.group, np.c_[points, -points])

    def _add_instruments(
        self,
        rows: Rows,
        keys: list[tuple],
        bins: GroupKeys,
        pairing: PairingRule | None,
    ) -> None:
        """Add the rows to their instruments: groups that differ only in channel."""
        if not np.isfinite(rows["channel"]).any():
            return
        place = list(bins).index("channel")
        groups_by_instrument = defaultdict(list)
        for group in np.unique(rows.group):
            key = keys[group]
            if key[place] is not None:
                instrument = (*key[:place], None, *key[place + 1 :])
                groups_by_instrument[instrument].append(group)
        for instrument, groups in groups_by_instrument.items():
            if len(groups) > 1 or instrument in self.instruments:
                chosen = np.flatnonzero(np.isin(rows.group, groups))
                self.instruments[instrument].add(rows, chosen, pairing)


def _has_too_many_boxes(
    keys: list[tuple], key_names: Iterable[str], options: Options
) -> bool:
    """Say whether the groups lie in so many boxes that no pairs are formed unasked."""
    if options.asks_for_pairs or not (options.by and options.by.has_boxes):
        return False
    names = list(key_names)
    lon = names.index("lon")
    lat = names.index("lat")
    return len({(key[lon], key[lat]) for key in keys}) > MOST_BOXES


def _join_and_sample(pieces: list[Columns]) -> Columns:
    """Join the pieces. Of too many rows, keep the first cycles and part of one."""
    columns = {name: np.concatenate([x[name] for x in pieces]) for name in pieces[0]}
    if columns["row"].size <= _MOST_ROWS or "channel" in columns:
        return columns
    order = np.lexsort((scrambled(columns["row"], 62), columns[_CYCLE]))
    sample = np.sort(order[:_MOST_ROWS])
    return {name: column[sample] for name, column in columns.items()}


def _default_reach(rows: Rows, period: float | None) -> float:
    """Return the longest distance of a pair: 1,000 km, or half a Cartesian domain."""
    if rows.is_spherical:
        return _REACH_KM
    if period:
        return period / 2
    assert rows.positions is not None
    extent = np.max(np.nanmax(rows.positions, 0) - np.nanmin(rows.positions, 0))
    # It is rounded, so that it hardly depends on which file comes first.
    return 2.0 ** np.round(np.log2(extent or 1) - 1)
