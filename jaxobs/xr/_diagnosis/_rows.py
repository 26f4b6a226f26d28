"""Rows that are used, with what sorts them into groups, blocks and pairs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.xr._common import numbered
from jaxobs.xr._diagnosis._inputs import Columns
from jaxobs.xr._diagnosis._members import EnsembleRows
from jaxobs.xr._diagnosis._options import Options
from jaxobs.xr._diagnosis._source import Source

POSITIONS = ("longitude", "latitude", "x_position", "y_position")
VERTICALS = ("pressure", "depth", "height", "level")
STATIONS = ("station", "station_id", "stationidentification", "statid")

_BITS = 24  # Of each axis, in the code of a place.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass
class Rows:
    """Rows of a dataset. Indexing gives a column of floats, or NaN if it is absent.

    Beside the dataset's own, the columns are `departure` (O-B), `analysis_departure`
    (O-A) if there is an analysis, and `row`, each row's number in its dataset.
    """

    source: Source
    columns: Columns
    group: NDArray
    cycle: NDArray  # Codes that ascend with time.

    def __getitem__(self, name: str) -> NDArray:
        if name in self.columns and self.columns[name].dtype.kind in "fiu":
            return np.asarray(self.columns[name], np.float64)
        return np.full(self.group.size, np.nan)

    @property
    def is_spherical(self) -> bool:
        return "longitude" in self.columns and "latitude" in self.columns

    @cached_property
    def positions(self) -> NDArray | None:
        axes = POSITIONS[:2] if self.is_spherical else POSITIONS[2:]
        columns = [self[name] for name in axes if name in self.columns]
        return np.stack(columns, axis=1) if columns else None

    @cached_property
    def times(self) -> NDArray | None:
        times = self.columns.get("time")
        return (
            times.astype("M8[s]")
            if times is not None and times.dtype.kind == "M"
            else None
        )

    @cached_property
    def place(self) -> NDArray:
        """Codes whose leading bits are boxes, each half the last. Zero if unknown."""
        if self.positions is None:
            return np.zeros(self.group.size, np.int64)
        if self.is_spherical:
            lon, lat = self.positions.T
            unit = np.c_[lon % 360 / 360, (np.sin(np.radians(lat)) + 1) / 4]
        else:  # A span that files of one domain will nearly always agree on.
            span = 2 * 256 ** np.ceil(np.log2(self.source.extent or 1) / 8 + 0.6)
            unit = self.positions / span + 0.5
        steps = (np.nan_to_num(unit).clip(0, 1 - 1e-9) * 2**_BITS).astype(np.int64)
        code = np.zeros(len(steps), np.int64)
        for bit in reversed(range(_BITS)):
            for along in steps.T:
                code = code << 1 | along >> bit & 1
        return code

    def layer(self) -> NDArray:
        """Return numbers that rows share if they are at about the same level."""
        with np.errstate(invalid="ignore", divide="ignore"):
            kinds = (
                np.log(self["pressure"]) / 0.05,
                np.log(self["depth"] + 10) / 0.1,
                np.where(np.isnan(self["pressure"]), self["height"] / 400, np.nan),
                self["level"],
            )
        return numbered(*map(np.round, kinds))[0]

    def in_unresolved_profiles(self) -> NDArray:
        """Return the rows that share a group, a place and a time, and have no level.

        Such rows are likely a profile whose vertical coordinate was not understood.
        Heights count as none, since their layers are too thick for the ocean.
        """
        levels = np.array([self[name] for name in ("pressure", "depth", "level")])
        is_flat = np.isnan(levels).all(axis=0)
        if self.positions is None or self.times is None or not is_flat.any():
            return np.zeros(is_flat.size, bool)
        keys = [self.group, *self.positions.T, self.times]
        keys += [self["channel"], self["height"] // 400]
        keys += [self.columns["type"]] if "type" in self.columns else []
        profile = numbered(*keys)[0]
        is_placed = np.isfinite(self.positions).all(axis=1)
        return is_flat & is_placed & (np.bincount(profile)[profile] > 2)

    def station(self) -> NDArray | None:
        """Return a number for each station, or else for each position."""
        for name, column in self.columns.items():
            if name.lower() in STATIONS and pandas.Series(column).nunique() > 1:
                return numbered(column)[0]
        return None if self.positions is None else numbered(*self.positions.T)[0]


@dataclass
class Chunk(Rows):
    """The rows of one chunk, as the accumulators take them.

    Attributes:
        keys: The key of each of the chunk's groups, and `key_names` their names.
        ensemble: What the rows' ensemble says, if they have one.
    """

    options: Options
    keys: list[tuple]
    key_names: list[str]
    ensemble: EnsembleRows | None


def scrambled(numbers: NDArray, bits: int) -> NDArray:
    """Return codes of so many bits that look random, and depend only on the numbers."""
    mixed = numbers.astype(np.uint64) * _GOLDEN
    mixed = (mixed ^ mixed >> np.uint64(32)) * _GOLDEN
    return (mixed >> np.uint64(64 - bits)).astype(np.int64)
