"""What any departures show: their size, their bias, and signs of trouble."""

from collections.abc import Collection

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs.estimate import Flag, _doubts
from jaxobs.estimate._background_check import retained_share
from jaxobs.geometry import Status
from jaxobs.xr._common import by_row
from jaxobs.xr._diagnosis._accumulators._base import Accumulator, Estimates, Groups
from jaxobs.xr._diagnosis._accumulators._ledger import MOST_BLOCKS, Cells, Ledger
from jaxobs.xr._diagnosis._accumulators._totals import Totals, mean_of
from jaxobs.xr._diagnosis._options import Options
from jaxobs.xr._diagnosis._rows import Chunk
from jaxobs.xr._diagnosis._source import Source

_FEWEST_IN_A_CYCLE = 25  # For its mean square to count in the test for a drift.
_SCALES = ("nothing", "assigned", "expected")

_drifts = jax.jit(jax.vmap(_doubts.drifts))


class Departures(Accumulator):
    """The moments of O-B in each run of cycles, and a few sums beside them."""

    def __init__(self) -> None:
        self.cycles, self.totals = Ledger(), Totals()

    @staticmethod
    def reads(source: Source) -> Collection[str]:
        return ("truth",)

    def update(self, chunk: Chunk) -> None:
        departure, group = chunk["departure"], chunk.group
        self.cycles.add(group, chunk.cycle, (departure, departure))
        self.totals.add(group, fourth=np.square(departure**2))
        if "truth" in chunk.columns:
            squares = (chunk["observed"] - chunk["truth"]) ** 2
            has_truth = np.isfinite(squares)
            self.totals.add(
                group, true=np.where(has_truth, squares, 0), truths=has_truth
            )
        if "bias_removed" in chunk.columns:
            self.totals.add(group, bias_removed=chunk["bias_removed"])
        if chunk.options.passive and "status" in chunk.columns:
            self.totals.add(group, passive=chunk["status"] == Status.PASSIVE)
        if chunk.source.attributes.get("perturbed_observations"):
            self.totals.add(group, perturbed=np.ones(group.size))

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        def total(name: str) -> NDArray:
            return self.totals.of(name, groups.size)

        cycles = self.cycles.cells()
        whole = cycles.by_group(groups.size).take(..., 0)
        count = np.asarray(whole.size)
        kurtosis = mean_of(count * total("fourth"), np.asarray(whole.about(0, 0)) ** 2)
        is_biased = by_row(_doubts.is_biased, whole, np.ones_like(count), 0 * count)
        estimates = {
            "count": count.astype(int),
            "outliers": groups.outliers,
            "background_departure_mean": whole.mean_a,
            "background_departure_std": np.sqrt(whole.comoment / count),
            "true_variance": mean_of(total("true"), total("truths")),
            "kurtosis": kurtosis,
            "is_biased": is_biased,
            "is_drifting": _is_drifting(cycles, groups),
            "doubts": _doubts.has_gross_values(kurtosis, count) * Flag.GROSS  # pyright: ignore
            + (total("perturbed") > 0) * Flag.PERTURBED,
        }
        if "bias_removed" in self.totals.arrays:
            estimates["bias_removed"] = total("bias_removed") / count
        if "passive" in self.totals.arrays:
            estimates["passive"] = total("passive").astype(int)
        return estimates


def _is_drifting(cycles: Cells, groups: Groups) -> NDArray:
    is_drifting = np.zeros(groups.size, bool)
    cycles = cycles.take(np.asarray(cycles.parts.size[:, 0] >= _FEWEST_IN_A_CYCLE))
    is_long = np.bincount(cycles.group, minlength=groups.size) >= _doubts.FEWEST_CYCLES
    if is_long.any() and not groups.survey.is_collocated:
        cycles = cycles.take(is_long[cycles.group])
        place = np.arange(cycles.group.size) - np.searchsorted(
            cycles.group, cycles.group
        )
        table = np.full((groups.size, MOST_BLOCKS), np.nan)
        table[cycles.group, place] = (cycles.parts.about(0, 0) / cycles.parts.size)[
            :, 0
        ]
        is_drifting[is_long] = by_row(_drifts, table[is_long], fill=np.nan)
    return is_drifting


class BackgroundCheck(Accumulator):
    """How sharply the departures that were kept end, which shows a check's limit.

    A system may limit O-B itself, or O-B over the assigned error, or over the size that
    it expects. The scale on which the departures end most sharply is taken as its own.
    """

    def __init__(self) -> None:
        self.totals, self.largest = Totals(), Totals(np.maximum)

    @staticmethod
    def needs(source: Source, options: Options) -> bool:
        return source.has("status")

    @staticmethod
    def reads(source: Source) -> Collection[str]:
        return "assigned_variance", "assigned_background_variance"

    def update(self, chunk: Chunk) -> None:
        squares = {"nothing": chunk["departure"] ** 2}
        if "assigned_variance" in chunk.columns:
            assigned = chunk["assigned_variance"]
            assigned = np.where(assigned > 0, assigned, np.nan)
            background = chunk["assigned_background_variance"]
            if chunk.ensemble is not None:
                background = chunk.ensemble.variance
            squares["assigned"] = squares["nothing"] / assigned
            squares["expected"] = squares["nothing"] / (assigned + background)
        for scale, values in squares.items():
            is_known = np.isfinite(values)
            values = np.where(is_known, values, 0)
            self.totals.add(chunk.group, **{scale: values, f"{scale} count": is_known})
            self.largest.add(chunk.group, **{scale: values})

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        if not groups.outliers.any():
            return {}
        sharpest, count = np.full(groups.size, np.inf), 1.0 * earlier["count"]
        for scale in _SCALES:
            known = self.totals.of(f"{scale} count", groups.size)
            mean = mean_of(self.totals.of(scale, groups.size), known)
            largest = mean_of(self.largest.of(scale, groups.size), mean)
            sharpest = np.fmin(sharpest, np.where(known > 0.9 * count, largest, np.nan))
        largest = np.sqrt(np.where(np.isfinite(sharpest), sharpest, 0))
        return {
            "retained": by_row(retained_share, largest, count, 1.0 * groups.outliers)
        }
