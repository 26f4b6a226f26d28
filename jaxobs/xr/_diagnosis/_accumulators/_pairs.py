"""Covariances between rows: against distance and lag, and between channels."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxobs.estimate import Flag
from jaxobs.geometry._distance import on_sphere
from jaxobs.io._datasets import GroupKeys
from jaxobs.xr._common import in_seconds, padded
from jaxobs.xr._diagnosis._accumulators import _curves
from jaxobs.xr._diagnosis._accumulators._base import Accumulator, Estimates, Groups
from jaxobs.xr._diagnosis._accumulators._channels import Instrument
from jaxobs.xr._diagnosis._accumulators._separations import FEWEST_ROWS, Separations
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
_REACH_KM, _REACH_HOURS = 1000.0, 48.0
_LABELS = ("time", "type", "channel", "report")


class Pairs(Accumulator):
    """Chunks only hand on a few of their columns, since a pair may span two chunks.

    The pairs are formed when a dataset closes, and then its rows are let go.
    """

    def __init__(self) -> None:
        self.pieces: list[Columns] = []
        self.lags = Separations(_REACH_HOURS)
        self.distances: Separations | None = None
        self.geometry: tuple[bool, int] | None = None  # Whether spherical; the axes.
        self.bounds = np.zeros((0, 6))  # Each group's largest x and -x, on each axis.
        self.instruments: defaultdict[tuple, Instrument] = defaultdict(Instrument)
        self.without_levels: set[int] = set()  # Groups that are mostly flat profiles.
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
        if not _is_too_fine(chunk.keys, chunk.key_names, chunk.options):
            names = {
                *self.reads(chunk.source),
                "departure",
                "analysis_departure",
                "row",
            }
            columns = {k: x for k, x in chunk.columns.items() if k in names}
            self.pieces.append(columns | {"/group": chunk.group, "/cycle": chunk.cycle})

    def merge(self, other: "Pairs", numbers: NDArray) -> None:
        self.pieces += [x | {"/group": numbers[x["/group"]]} for x in other.pieces]
        if sum(x["row"].size for x in self.pieces) > 2 * _MOST_ROWS:
            self.pieces = [_sampled(self.pieces)]

    def close_dataset(self, source: Source, keys: list[tuple], survey: Survey) -> None:
        pieces, self.pieces, options = self.pieces, [], survey.options
        if not pieces or _is_too_fine(keys, survey.keys, options):
            return
        columns = _sampled(pieces)
        rows = Rows(source, columns, columns.pop("/group"), columns.pop("/cycle"))
        pairing = self._add_separations(rows, options)
        if pairing and source.cycles.guess and options.max_lag is None:
            self.are_cycles_guessed = True
            survey.note(
                source.name,
                f"It spans a long time, and {source.cycles.guess}. If that is wrong, "
                "Hollingsworth-Lönnberg counts background error as noise. Give `cycle` "
                "or `max_lag`.",
            )
        if survey.keys.get("channel") == "" and source.has("channel", "report"):
            self._add_channels(rows, keys, survey.keys, pairing)

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        if _is_too_fine(groups.keys, groups.survey.keys, groups.survey.options):
            return {"has_too_many_boxes": True}
        in_time = _curves.covariances(self.lags, groups)
        estimates: Estimates = {"in_time": in_time, "instruments": self.instruments}
        if self.distances is None or self.geometry is None:
            return estimates
        in_space = _curves.covariances(self.distances, groups)
        sides = padded(self.bounds, groups.size, np.nan).reshape(-1, 2, 3).sum(axis=1)
        widths = np.linalg.norm(sides, axis=1) / np.sqrt(self.geometry[1])
        fits = _curves.fitted_models(self.distances, widths, self.geometry[1], groups)
        doubts = self.are_cycles_guessed * Flag.SHAPES_ALIKE
        doubts |= np.isin(range(groups.size), [*self.without_levels]) * Flag.NO_LEVELS
        doubts |= earlier["is_biased"] * Flag.BIASED
        return (
            estimates
            | _curves.estimates_of(fits, earlier["count"], doubts)
            | {
                "is_correlated_in_space": _curves.correlated(in_space, groups.size),
                "in_space": in_space._replace(units="km" if self.geometry[0] else None),
                "fits": fits,
            }
        )

    def _add_separations(self, rows: Rows, options: Options) -> dict[str, Any] | None:
        """Bin the pairs, and return the options with which to pair the reports too."""
        name, layer, station = rows.source.name, rows.layer(), rows.station()
        hours = None if rows.times is None else in_seconds(rows.times) / 3600
        if hours is not None and station is not None:
            self.lags.add(rows, hours[:, None], [station, layer])
        positions = rows.positions
        if positions is None or np.isfinite(positions).all(axis=1).sum() < FEWEST_ROWS:
            return None
        geometry = rows.is_spherical, positions.shape[1]
        if geometry != (self.geometry or geometry):
            raise ValueError(
                f"{name}: its positions are of another kind than those of the files "
                "before it. Diagnose them separately."
            )
        self.geometry, period = geometry, rows.source.attributes.get("x_period")
        pairing = {"spherical": rows.is_spherical, "period": period, "time": None}
        if options.max_lag is not None:
            if hours is None:
                raise ValueError(f"{name}: `max_lag` needs times.")
            pairing |= {
                "time": hours,
                "max_lag": options.max_lag / np.timedelta64(1, "h"),
            }
        if self.distances is None:
            self.distances = Separations(options.max_distance or _reach(rows, period))
        self.distances.add(rows, positions, [rows.cycle, layer], **pairing)

        unresolved = np.bincount(rows.group, rows.in_unresolved_profiles())
        is_flat = 2 * unresolved > np.bincount(rows.group)
        self.without_levels.update(np.flatnonzero(is_flat).tolist())
        points = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
        points = on_sphere(positions) if rows.is_spherical else points
        self.bounds = padded(self.bounds, max(len(self.bounds), is_flat.size), np.nan)
        np.fmax.at(self.bounds, rows.group, np.c_[points, -points])
        return pairing | {"edges": self.distances.edges}

    def _add_channels(
        self, rows: Rows, keys: list[tuple], bins: GroupKeys, pairing: dict | None
    ) -> None:
        column, together = list(bins).index("channel"), defaultdict(list)
        for group in np.unique(rows.group):
            if (key := keys[group])[column] is not None:
                together[*key[:column], None, *key[column + 1 :]].append(group)
        if np.isfinite(rows["channel"]).any():
            for key, members in together.items():
                if len(members) > 1 or key in self.instruments:
                    chosen = np.flatnonzero(np.isin(rows.group, members))
                    self.instruments[key].add(rows, chosen, pairing)


def _is_too_fine(keys: list[tuple], names: Iterable[str], options: Options) -> bool:
    names = list(names)
    if options.asks_for_pairs or not (options.by and options.by.has_boxes):
        return False
    lon, lat = names.index("lon"), names.index("lat")
    return len({(key[lon], key[lat]) for key in keys}) > MOST_BOXES


def _sampled(pieces: list[Columns]) -> Columns:
    """Join the pieces. Of too many rows, keep the first cycles and part of one."""
    columns = {name: np.concatenate([x[name] for x in pieces]) for name in pieces[0]}
    if columns["row"].size <= _MOST_ROWS or "channel" in columns:
        return columns
    order = np.lexsort((scrambled(columns["row"], 62), columns["/cycle"]))
    kept = np.sort(order[:_MOST_ROWS])
    return {name: column[kept] for name, column in columns.items()}


def _reach(rows: Rows, period: float | None) -> float:
    if rows.is_spherical:
        return _REACH_KM
    assert rows.positions is not None
    extent = np.max(np.nanmax(rows.positions, 0) - np.nanmin(rows.positions, 0))
    # Rounded, so that it hardly depends on which file comes first.
    return period / 2 if period else 2.0 ** np.round(np.log2(extent or 1) - 1)
