"""From profiles to maps by level and season."""

import dataclasses
import re
from collections.abc import Callable

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.xr._background import FORMULAS, make_background
from jaxobs.xr._climatology import _samples
from jaxobs.xr._climatology._keys import keys_for
from jaxobs.xr._climatology._model import Request
from jaxobs.xr._climatology._result import assemble
from jaxobs.xr._climatology._seas import seas_at
from jaxobs.xr._climatology._slices import Slices
from jaxobs.xr._climatology._stages import Stages
from jaxobs.xr._climatology._volume import Volume
from jaxobs.xr._diagnosis._notes import listed
from jaxobs.xr._domain import make_domain
from jaxobs.xr._map_notes import notes_on_data
from jaxobs.xr._observations import Observations
from jaxobs.xr._placed import Placed

_CRUISES, _MOST_CRUISES = r"cruise(_id)?|float(_id)?|platform(_number)?|wmo", 200


class Climatology:
    """Set up once, and then run on the samples' values with any of them left out."""

    def __init__(
        self, data: Observations, request: Request, report: Callable[[str], None]
    ) -> None:
        self.request, levels = request, request.levels
        self.offset_by, self.notes = _offset_column(data, request.offset_by)
        if self.offset_by is None and "offset_variance" in request.given:
            raise ValueError("`offset_variance` needs `offset_by`.")
        formula = isinstance(request.background, str) and request.background in FORMULAS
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
            status[(status == Status.USED) & ~self.keys.member.any(axis=0)] = (
                Status.MISSING
            )
        axes = {} if self.keys is None else dict(self.keys.axes)
        if self.request.levels is not None:
            axes["depth"] = self.request.levels.tolist()
        datasets = assemble(self.stages, maps, withheld, status, axes, self.domain)
        datasets["parameters"].attrs |= {
            "background": str(self.request.background),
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
                f"The {method} error is approximate, and among dense data can be ten "
                "times too small. Use it only to mask the map."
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
        seas, choice = self.model.seas, self.request.background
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
        return np.where(seas.masks, levels, np.nan)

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
        result = (
            "the levels beside it alone inform the map"
            if self.request.three_d
            else ("the map is the background, with its full error")
        )
        return [f"No data for {listed(names, chosen)}: there {result}."]


def _offset_column(
    data: Observations, given: str | None
) -> tuple[str | None, list[str]]:
    if given is not None:
        return (None if given == "none" else given), []
    for name in map(str, data.metadata.variables):
        if re.fullmatch(_CRUISES, name.lower()):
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
