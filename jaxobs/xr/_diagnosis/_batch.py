"""One file's observations that are used, with what sorts them into blocks."""

from dataclasses import dataclass, field

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.xr._common import numbered, times_of

_LONGEST_CYCLE = np.timedelta64(10, "D")
_ONE_CYCLE = ("DART", "GSI", "IODA", "NEMO", "ROMS")  # A file of theirs is one.
_EPOCH = np.datetime64("0001", "s")
_STATIONS = ("station", "station_id", "stationidentification", "statid")
_BITS = 24


@dataclass
class Batch:
    """Rows of a departures dataset. A column that it lacks reads as NaN."""

    dataset: xarray.Dataset
    group: NDArray
    cycle: NDArray  # Codes that ascend with time.
    spherical: bool = field(init=False)
    positions: NDArray | None = field(init=False)

    def __post_init__(self) -> None:
        self.spherical = "longitude" in self.dataset and "latitude" in self.dataset
        axes = (
            ("longitude", "latitude")
            if self.spherical
            else ("x_position", "y_position")
        )
        columns = [self[name] for name in axes if name in self.dataset]
        self.positions = np.stack(columns, axis=1) if columns else None

    def __getitem__(self, name: str) -> NDArray:
        if name in self.dataset and self.dataset[name].dtype.kind in "fiu":
            return np.asarray(self.dataset[name].values, np.float64)
        return np.full(self.group.size, np.nan)

    def departures(self) -> tuple[NDArray, NDArray]:
        """O-B and O-A."""
        observed = self["observed"]
        return observed - self["background"], observed - self["analysis"]

    def place(self) -> NDArray:
        """Codes whose leading bits are boxes, each half the last. Zero if unknown."""
        if self.positions is None:
            return np.zeros(self.group.size, np.int64)
        if self.spherical:
            lon, lat = self.positions.T
            unit = np.c_[lon % 360 / 360, (np.sin(np.radians(lat)) + 1) / 4]
        else:  # A span that files of one domain will nearly always agree on.
            largest = np.nan_to_num(np.abs(self.positions)).max(initial=0) or 1
            unit = self.positions / 2 / 256 ** np.ceil(np.log2(largest) / 8 + 0.6) + 0.5
        steps = (np.nan_to_num(unit).clip(0, 1 - 1e-9) * 2**_BITS).astype(np.int64)
        code = np.zeros(len(steps), np.int64)
        for bit in reversed(range(_BITS)):
            for along in steps.T:
                code = code << 1 | along >> bit & 1
        return code

    def layer(self) -> NDArray:
        """Numbers that observations share if they are at about the same level."""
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
        rows, times = np.isnan(levels).all(axis=0), times_of(self.dataset)
        if self.positions is None or times is None or not rows.any():
            return np.zeros(rows.size, bool)
        keys = (
            self.group,
            *self.positions.T,
            times,
            self["channel"],
            self["height"] // 400,
        )
        types = [self.dataset["type"].values] if "type" in self.dataset else []
        profile = numbered(*keys, *types)[0]
        is_placed = np.isfinite(self.positions).all(axis=1)
        return rows & is_placed & (np.bincount(profile)[profile] > 2)

    def station(self) -> NDArray | None:
        for name, column in self.dataset.variables.items():
            if (
                str(name).lower() in _STATIONS
                and pandas.Series(column.values).nunique() > 1
            ):
                return numbered(column.values)[0]
        return None if self.positions is None else numbered(*self.positions.T)[0]


def cycles_of(
    dataset: xarray.Dataset, number: int, length: np.timedelta64 | None
) -> tuple[NDArray, str | None]:
    """A code for each row's cycle: its time, or else its or its file's number.

    Also a note, if they had to be guessed, so that pairs may mix cycles.
    """
    size, times, note = dataset.sizes["obs"], times_of(dataset), None
    own = dataset["cycle"].values if "cycle" in dataset else None
    if times is None or np.isnat(times).all():
        if length is not None:
            raise ValueError(f"{dataset.attrs.get('source')}: `cycle` needs times.")
        ranks = 0 if own is None else pandas.factorize(own, sort=True)[0] + 1
        return np.zeros(size, np.int64) + (number << 24) + ranks, None
    known = times[~np.isnat(times)]
    times = np.where(np.isnat(times), known.min(), times)
    if length is None and own is None and np.ptp(times) > np.timedelta64(13, "h"):
        windowed = dataset.attrs.get("system") in _ONE_CYCLE
        if not windowed and size >= 20 * np.unique(times).size:
            own = times  # Many rows at each of a few times: those of the analyses.
        elif np.ptp(times) > _LONGEST_CYCLE:
            length, note = np.timedelta64(1, "D"), "each day is taken as a cycle"
        elif not windowed:
            note = "it is taken as one cycle"
    note = note and (
        f"It spans a long time, and {note}. If that is wrong, Hollingsworth-Lönnberg "
        "counts background error as noise. Give `cycle` or `max_lag`."
    )
    seconds = np.asarray(times - _EPOCH).astype(np.int64)
    if length is not None:  # Windows under a day are centred on their hours.
        step = int(length / np.timedelta64(1, "s"))
        return (seconds + step // 2 * (step < 86_400)) // step * step, note
    cycle = np.zeros(size, int) if own is None else numbered(own)[0]
    return pandas.Series(seconds).groupby(cycle).transform("min").to_numpy(), note
