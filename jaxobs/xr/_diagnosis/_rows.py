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
_HEIGHT_LAYER = 400  # Metres.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # The multiplier of Fibonacci hashing.


@dataclass
class Rows:
    """Rows of a dataset. Indexing gives a column of floats, or NaN if it is absent.

    Attributes:
        source: What is known of the dataset.
        columns: Some of the dataset's columns, with `departure` (O-B),
            `analysis_departure` (O-A) if there is an analysis, and `row`, each row's
            number in its dataset.
        group: Each row's group.
        cycle: A code for each row's cycle. The codes ascend with time.
    """

    source: Source
    columns: Columns
    group: NDArray
    cycle: NDArray

    def __getitem__(self, name: str) -> NDArray:
        if name in self.columns and self.columns[name].dtype.kind in "fiu":
            return np.asarray(self.columns[name], np.float64)
        return np.full(self.group.size, np.nan)

    @property
    def is_spherical(self) -> bool:
        return "longitude" in self.columns and "latitude" in self.columns

    @cached_property
    def positions(self) -> NDArray | None:
        """The rows' (lon, lat), or else (x, y), or None if they have no position."""
        axes = POSITIONS[:2] if self.is_spherical else POSITIONS[2:]
        columns = [self[name] for name in axes if name in self.columns]
        return np.stack(columns, axis=1) if columns else None

    @cached_property
    def times(self) -> NDArray | None:
        """The rows' times to the second, or None if they have no dates."""
        times = self.columns.get("time")
        if times is None or times.dtype.kind != "M":
            return None
        return times.astype("M8[s]")

    @cached_property
    def place(self) -> NDArray:
        """A code for each row's position, or zero if the rows have none.

        The axes' bits are interleaved. So rows whose codes have the same leading bits
        lie in one box, and each further bit halves that box.
        """
        if self.positions is None:
            return np.zeros(self.group.size, np.int64)
        if self.is_spherical:
            lon, lat = self.positions.T
            # The sine makes the boxes equal in area.
            shares = np.c_[lon % 360 / 360, (np.sin(np.radians(lat)) + 1) / 4]
        else:  # A span that files of one domain will nearly always agree on.
            span = 2 * 256 ** np.ceil(np.log2(self.source.extent or 1) / 8 + 0.6)
            shares = self.positions / span + 0.5
        steps = (np.nan_to_num(shares).clip(0, 1 - 1e-9) * 2**_BITS).astype(np.int64)
        code = np.zeros(len(steps), np.int64)
        for bit in reversed(range(_BITS)):
            for axis_steps in steps.T:
                code = (code << 1) | ((axis_steps >> bit) & 1)
        return code

    def layer(self) -> NDArray:
        """Return numbers that rows share if they are at about the same level.

        A layer spans 5% in pressure, 10% in depth plus 10 m, or 400 m in height.
        """
        pressure = self["pressure"]
        with np.errstate(invalid="ignore", divide="ignore"):
            coordinates = (
                np.log(pressure) / 0.05,
                np.log(self["depth"] + 10) / 0.1,
                np.where(np.isnan(pressure), self["height"] / _HEIGHT_LAYER, np.nan),
                self["level"],
            )
        layer, _ = numbered(*map(np.round, coordinates))
        return layer

    def in_unresolved_profiles(self) -> NDArray:
        """Say which rows have no level, and share a place and time with two others.

        Such rows are likely a profile whose vertical coordinate was not understood.
        Heights count as none, since their layers are too thick for the ocean.
        """
        levels = np.array([self[name] for name in ("pressure", "depth", "level")])
        lacks_level = np.isnan(levels).all(axis=0)
        if self.positions is None or self.times is None or not lacks_level.any():
            return np.zeros(lacks_level.size, bool)
        keys = [self.group, *self.positions.T, self.times]
        keys += [self["channel"], self["height"] // _HEIGHT_LAYER]
        if "type" in self.columns:
            keys.append(self.columns["type"])
        profile, _ = numbered(*keys)
        is_placed = np.isfinite(self.positions).all(axis=1)
        return lacks_level & is_placed & (np.bincount(profile)[profile] > 2)

    def station(self) -> NDArray | None:
        """Return numbers that rows share if they have one station, or else position."""
        for name, column in self.columns.items():
            if name.lower() in STATIONS and pandas.Series(column).nunique() > 1:
                return numbered(column)[0]
        return None if self.positions is None else numbered(*self.positions.T)[0]


@dataclass
class Chunk(Rows):
    """The rows of one chunk, as the accumulators take them.

    Attributes:
        options: The options of the diagnosis.
        keys: The key of each of the chunk's groups.
        key_names: The names of a key's parts.
        ensemble: What the rows' ensemble says, if they have one.
    """

    options: Options
    keys: list[tuple]
    key_names: list[str]
    ensemble: EnsembleRows | None


def scrambled(numbers: NDArray, bits: int) -> NDArray:
    """Return codes of so many bits that look random, and depend only on the numbers."""
    mixed = numbers.astype(np.uint64) * _GOLDEN
    mixed = (mixed ^ (mixed >> np.uint64(32))) * _GOLDEN
    return (mixed >> np.uint64(64 - bits)).astype(np.int64)
