"""All the data together, and then each season as a change to that analysis."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.xr._common import Report
from jaxobs.xr._mapping._climatology._model import Fields, Model, Parameters, Profile

_MOST_FOLDS, _LEAST_LEFT = 10, 0.25


class Maps(NamedTuple):
    background: NDArray  # On (level, y, x).
    unseen: NDArray  # At the rows: see `Model.unseen`.
    fields: Fields
    uninformed: NDArray  # The error variance with no data at either stage.
    parameters: list[Parameters]  # Of each stage.
    notes: list[str]


class Stages(NamedTuple):
    model: Model
    background_of: Callable[[NDArray], NDArray]
    member: NDArray | None  # On (set, row): whether a row is in a season, or the like.

    def run(self, values: NDArray, known: list[Parameters] | None = None) -> Maps:
        """With the `known` parameters, or fitted ones."""
        parameters, notes = [], []

        def stage(
            background: NDArray, member: NDArray, first: Fields | None = None
        ) -> Fields:
            departures = values - self.model.see(background) - unseen
            # What rounding leaves of constant data must not be fitted as a signal.
            departures[np.abs(departures) < 1e-13 * np.abs(values)] = 0
            departures = np.where(member, departures, np.nan)
            if known:
                own, doubts = known[len(parameters)], []
            else:
                own, doubts = self.model.fit(departures, self._held(parameters))
                own = self._unshrunk(own, first) if first else own
                noise_fitted = "noise" in own and own["noise"].log_error is not None
                if first and noise_fitted and np.isnan(first.left_out).all():
                    doubts.append(
                        "With multigrid, a `noise` fitted to the groups' residuals is "
                        "too small. Give it, or use the direct solver."
                    )
            parameters.append(own)
            notes.extend(doubts)
            fields = self.model.analyse(own, departures)
            if np.isnan(fields.increment[:, self.model.seas.masks]).any():
                raise ValueError(
                    "The analysis cannot be computed with these parameters. Check the "
                    "units of `length`, `variance` and `noise`."
                )
            return fields

        background = self.background_of(values)
        unseen = self.model.unseen(background)
        fields = stage(background, np.ones((1, values.size), bool))
        uninformed = fields.prior
        if self.member is not None:
            background, inherited = background + fields.increment[0], fields.variance[0]
            fields = stage(background, self.member, fields)
            # The season's data have been used once, and cannot lower that error again.
            uninformed = fields.prior + uninformed
            fields = fields._replace(
                variance=fields.variance + inherited, prior=fields.prior + inherited
            )
        return Maps(background, unseen, fields, uninformed, parameters, notes)

    def _held(self, earlier: list[Parameters]) -> Parameters:
        """The first analysis takes the long scales, so what it leaves shows none."""
        size = self.model.seas.levels.size
        held = {
            name: Profile(np.full(size, x))
            for name, x in self.model.request.given.items()
        }
        return held | {k: x for own in earlier for k, x in own.items() if "length" in k}

    def _unshrunk(self, parameters: Parameters, first: Fields) -> Parameters:
        """An analysis leaves only 1 - influence of the noise in its own residuals."""
        if (noise := parameters.get("noise")) is None or noise.log_error is None:
            return parameters
        influence, size = first.left_out[0, 0], noise.value.size
        known = np.isfinite(influence)
        level = self.model.samples.level[known]
        total, count = (np.bincount(level, x, size) for x in (influence[known], None))
        left = np.clip(1 - total / np.maximum(count, 1), _LEAST_LEFT, 1)
        return parameters | {"noise": noise._replace(value=noise.value / left)}

    def own(self, by_set: NDArray) -> NDArray:
        """For each row, the value of its own set; NaN if it is in none."""
        if self.member is None:
            return by_set[0]
        chosen = np.take_along_axis(by_set, self.member.argmax(axis=0)[None], axis=0)[0]
        return np.where(self.member.any(axis=0), chosen, np.nan)

    def at_rows(self, fields: NDArray) -> NDArray:
        return self.own(np.array([self.model.see(each) for each in fields]))

    def predicted(self, maps: Maps) -> NDArray:
        return self.at_rows(maps.background + maps.fields.increment) + maps.unseen

    def withheld(
        self, values: NDArray, maps: Maps, label: NDArray
    ) -> tuple[NDArray, ...]:
        """Each row's fold; and its residual and variance, from the maps without it.

        Folds hold whole groups. The parameters stay, and the rest is redone.
        """
        fold = _folds(label, np.isfinite(values))
        residual, variance = np.full((2, values.size), np.nan)
        report, self.model.report = self.model.report, Report()
        for number in range(fold.max() + 1):
            report.stage("Cross-validating", number, fold.max() + 1)
            out = fold == number
            found = self.run(np.where(out, np.nan, values), maps.parameters)
            residual[out] = (values - self.predicted(found))[out]
            variance[out] = self.at_rows(found.fields.variance)[out]
        self.model.report = report
        for name in ("noise", "offset_variance"):
            variance += self.model.at_rows(maps.parameters[-1], name)
        return fold, residual, variance


def _folds(label: NDArray, known: NDArray) -> NDArray:
    """Of about equal size: each group, from the largest, joins the smallest so far."""
    sizes = np.bincount(label, known)
    if np.count_nonzero(sizes) < 2:
        raise ValueError("`cross_validate` needs a column with two values or more.")
    totals = np.zeros(min(np.count_nonzero(sizes), _MOST_FOLDS))
    fold = np.zeros(sizes.size, int)
    for group in np.argsort(-sizes, kind="stable"):
        fold[group] = totals.argmin()
        totals[fold[group]] += sizes[group]
    return fold[label]
