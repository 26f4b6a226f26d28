"""From profiles to maps by level and season."""

import dataclasses
import re

import numpy as np
import xarray
from numpy.typing import NDArray
from scipy.sparse import csr_array

from jaxobs.geometry import Status
from jaxobs.xr._common import Observations, Report, name_groups
from jaxobs.xr._mapping._background import FORMULAS, make_background
from jaxobs.xr._mapping._climatology import _samples
from jaxobs.xr._mapping._climatology._keys import keys_for
from jaxobs.xr._mapping._climatology._result import assemble
from jaxobs.xr._mapping._climatology._seas import seas_at
from jaxobs.xr._mapping._climatology._slices import Slices
from jaxobs.xr._mapping._climatology._stages import Stages
from jaxobs.xr._mapping._climatology._volume import Volume
from jaxobs.xr._mapping._domain import make_domain
from jaxobs.xr._mapping._notes import notes_on_data
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._placed import Placed

_CRUISES, _MOST_CRUISES = r"cruise(_id)?|float(_id)?|platform(_number)?|wmo", 200


class Climatology:
    """Set up once, and then run on the samples' values with any of them left out."""

    def __init__(self, data: Observations, request: MapOptions, report: Report) -> None:
        self.request, levels = request, request.levels
        self.offset_by, self.notes = _offset_column(data, request.offset_by)
        if self.offset_by is None and "offset_variance" in request.given:
            raise ValueError("`offset_variance` needs `offset_by`.")
        formula = (
            isinstance(request.first_guess, str) and request.first_guess in FORMULAS
        )
        if levels is not None and levels.size > 1 and not formula:
            raise ValueError(
                "With several `levels`, `background` is zero, mean or plane."
            )
        domain = make_domain(data, request.grid, request.resolution)
        seas, notes = seas_at(levels, domain, request.grid)
        self.notes += (
            domain.notes + notes + (notes_on_data(data) if levels is None else [])
        )
        samples = self._sampled(data)
        self.notes += samples.notes
        self.data = data = samples.data
        placed = Placed(domain.grid, data.positions.values())
        self.domain = domain._replace(placed=placed)
        self.keys = (
            None
            if request.by is None
            else keys_for(data.metadata, request.by, data.source)
        )
        cruise = _samples.labels_of(data, self.offset_by) if self.offset_by else None
        kind = Volume if request.three_d else Slices
        self.model = kind(seas, samples, cruise, request, report)
        member = None if self.keys is None else self.keys.member
        self.stages = Stages(self.model, self._background, member)

    def __call__(self, values: NDArray) -> tuple[dict[str, xarray.Dataset], list[str]]:
        status = self.model.status().copy()
        known = np.isfinite(
            values if self.data.noise is None else values + self.data.noise
        )
        status[~known] = Status.MISSING
        values = np.where(status == Status.USED, values, np.nan)
        if np.isnan(values).all():
            raise ValueError(
                f"{self.data.source}: no observation is at sea at its level."
            )
        maps, withheld = self.stages.run(values), None
        if self.request.cross_validate:
            label = _samples.labels_of(self.data, self.request.cross_validate)
            withheld = self.stages.withheld(values, maps, label)
        if self.keys is not None:
            keyless = (status == Status.USED) & ~self.keys.member.any(axis=0)
            status[keyless] = Status.MISSING
            if keyless.any():
                maps.notes.append(
                    f"{keyless.sum():,} values have no {' or '.join(self.keys.axes)}. "
                    "They inform the background alone, and count as missing."
                )
        axes = {} if self.keys is None else dict(self.keys.axes)
        if self.request.levels is not None:
            axes["depth"] = self.request.levels.tolist()
        datasets = assemble(self.stages, maps, withheld, status, axes, self.domain)
        background = self.request.first_guess
        datasets["parameters"].attrs |= {
            "background": str(getattr(background, "name", background)),
            "offset_by": self.offset_by or "none",
            "cross_validate": self.request.cross_validate or "none",
        }
        notes = [
            *self.notes,
            *maps.notes,
            *self._on_gaps(datasets["/"]["count"].values),
        ]
        if (method := self.model.error_method) in ("clever", "poor"):
            notes.append(
                f"The {method} error is approximate: among dense data it can be ten "
                "times too small, and in places zero. Use it only to mask the map."
            )
        return datasets, list(dict.fromkeys(notes))

    def _sampled(self, data: Observations) -> _samples.Samples:
        request = self.request
        if request.levels is None:
            return _samples.Samples(data, np.zeros(data.values.size, int))
        if request.three_d:
            return _samples.nearest_level(data, request.levels)
        columns = filter(None, (self.offset_by, request.cross_validate))
        apart = [_samples.labels_of(data, column) for column in columns]
        if request.by is not None:
            apart.append(
                keys_for(data.metadata, request.by, data.source).member.argmax(axis=0)
            )
        return _samples.at_levels(data, request.levels, request.max_gap, apart)

    def _background(self, values: NDArray) -> NDArray:
        """A level with no data lies between those above and below it."""
        seas, choice = self.model.seas, self.request.first_guess
        data, fields = dataclasses.replace(self.data, values=values), {}
        for level in np.unique(self.model.samples.level[np.isfinite(values)]):
            used = np.isfinite(values) & (self.model.samples.level == level)
            used &= self.domain.placed.status == Status.USED
            fields[level], _, doubts = make_background(
                choice, data, self.domain._replace(used=used)
            )
            self.notes += doubts
        means = [np.nanmean(each) for each in fields.values()]
        between = np.interp(seas.levels, seas.levels[list(fields)], means)
        levels = [
            np.full(seas.grid.shape, fields.get(k, x)) for k, x in enumerate(between)
        ]
        background = np.where(seas.masks, levels, np.nan)
        if self.request.three_d and choice != "zero":
            departures = values - self.model.see(background)
            departures -= self.model.unseen(background)
            background += self._shifts(departures, list(fields))[:, None, None]
        return background

    def _shifts(self, departures: NDArray, sampled: list[int]) -> NDArray:
        """For each level, so that the profile through them fits the samples best.

        The samples nearest to a level lie unevenly about it, and below the first, so
        in a thermocline their mean is not the level's.
        """
        levels, known = self.model.seas.levels, np.isfinite(departures)
        depth, size = self.data.metadata["depth"].values[known], len(sampled)
        place = np.interp(depth, levels[sampled], np.arange(size))
        ends, share = np.r_[np.floor(place), np.ceil(place)].astype(int), place % 1
        at = ends, np.tile(np.arange(depth.size), 2)
        shares = csr_array((np.r_[1 - share, share], at), (size, depth.size))
        # A level that few samples see is held back, as if by one more.
        normal = (shares @ shares.T).toarray() + np.eye(size)
        shifts = np.linalg.solve(normal, shares @ departures[known])
        return np.interp(levels, levels[sampled], shifts)

    def _on_gaps(self, counts: NDArray) -> list[str]:
        levels = (
            [""]
            if self.request.levels is None
            else [f"{x:g} m" for x in self.request.levels]
        )
        sets = [""] if self.keys is None else self.keys.labels()
        empty = counts.reshape(len(sets), len(levels)) == 0
        no_set, no_level = empty.all(axis=1), empty.all(axis=0)
        rest = empty & ~no_set[:, None] & ~no_level
        names = [*sets, *levels, *(f"{a} at {b}" for a in sets for b in levels)]
        if not (chosen := np.r_[no_set, no_level, rest.ravel()]).any():
            return []
        result = "the map is the background, with its full error"
        if self.request.three_d:
            result += ", but for what any data at other levels tell"
        return [f"No data for {name_groups(names, chosen)}: there {result}."]


def _offset_column(
    data: Observations, given: str | None
) -> tuple[str | None, list[str]]:
    if given is not None:
        return (None if given == "none" else given), []
    is_argo = {"cycle_number", "data_mode"} <= set(data.metadata)
    for name in map(str, data.metadata.variables):
        if re.fullmatch(_CRUISES, name.lower()) or (is_argo and name == "station"):
            count = _samples.labels_of(data, name).max() + 1
            if count > _MOST_CRUISES:
                return None, [
                    f"Errors shared within each of the {count:,} values of {name!r} "
                    "are left out, for speed, so the error may be too small. Give "
                    "`offset_by`."
                ]
            if count > 2:
                return name, []
    return None, []
