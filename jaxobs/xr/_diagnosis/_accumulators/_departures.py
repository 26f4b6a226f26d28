"""What any departures show: their size, their bias, and signs of trouble."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs.estimate import Flag, _doubts
from jaxobs.estimate._background_check import retained_share
from jaxobs.geometry import Status
from jaxobs.xr._common import by_row
from jaxobs.xr._diagnosis._accumulators._base import (
    Accumulator,
    Estimates,
    Groups,
    flag_where,
)
from jaxobs.xr._diagnosis._accumulators._block_moments import (
    MOST_BLOCKS,
    BlockMoments,
    BlockTable,
)
from jaxobs.xr._diagnosis._accumulators._totals import Totals, mean_of
from jaxobs.xr._diagnosis._options import Options
from jaxobs.xr._diagnosis._rows import Chunk
from jaxobs.xr._diagnosis._source import Source

_FEWEST_IN_A_CYCLE = 25  # For its mean square to count in the test for a drift.
# What a background check may divide O-B by: nothing, the assigned error, or the size
# that the system expects O-B to have.
_CHECK_SCALES = ("plain", "assigned", "expected")

_is_drifting_by_row = jax.jit(jax.vmap(_doubts.is_drifting))


class Departures(Accumulator):
    """The moments of O-B in each run of cycles, and a few sums beside them."""

    def __init__(self) -> None:
        self.cycles = BlockMoments()
        self.totals = Totals()

    @staticmethod
    def reads(source: Source) -> Collection[str]:
        return ("truth",)

    def update(self, chunk: Chunk) -> None:
        """Sum O-B and its powers, and whichever optional columns the chunk has."""
        departure, group = chunk["departure"], chunk.group
        self.cycles.add(group, chunk.cycle, (departure, departure))
        self.totals.set(group, fourth_powers=np.square(departure**2))
        if "truth" in chunk.columns:
            squares = (chunk["observed"] - chunk["truth"]) ** 2
            has_truth = np.isfinite(squares)
            self.totals.set(
                group, true_squares=np.where(has_truth, squares, 0), truths=has_truth
            )
        if "bias_removed" in chunk.columns:
            self.totals.set(group, bias_removed=chunk["bias_removed"])
        if chunk.options.passive and "status" in chunk.columns:
            self.totals.set(group, passive=chunk["status"] == Status.PASSIVE)
        if chunk.source.attributes.get("perturbed_observations"):
            self.totals.set(group, perturbed=np.ones(group.size))

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        """Return each group's count and moments, and the doubts that they raise."""

        def total(name: str) -> NDArray:
            return self.totals.get(name, groups.size)

        cycles = self.cycles.table()
        whole = cycles.by_group(groups.size).take(..., 0)
        count: Any = np.asarray(whole.size)
        squares = np.asarray(whole.products_about(0, 0))
        kurtosis: Any = mean_of(count * total("fourth_powers"), squares**2)
        # Here the rows are taken as independent, and no ensemble explains their mean.
        is_biased = by_row(
            _doubts.is_biased, whole, np.ones_like(count), np.zeros_like(count)
        )
        doubts = flag_where(_doubts.has_gross_values(kurtosis, count), Flag.GROSS)
        doubts |= flag_where(total("perturbed") > 0, Flag.PERTURBED)
        estimates = {
            "count": count.astype(int),
            "outliers": groups.outliers,
            "background_departure_mean": whole.mean_a,
            "background_departure_std": np.sqrt(whole.comoment / count),
            "true_variance": mean_of(total("true_squares"), total("truths")),
            "kurtosis": kurtosis,
            "is_biased": is_biased,
            "is_drifting": _is_drifting(cycles, groups),
            "doubts": doubts,
        }
        if "bias_removed" in self.totals.arrays:
            estimates["bias_removed"] = total("bias_removed") / count
        if "passive" in self.totals.arrays:
            estimates["passive"] = total("passive").astype(int)
        return estimates


def _is_drifting(cycles: BlockTable, groups: Groups) -> NDArray:
    """Say for each group whether the mean square of O-B changes between its cycles."""
    is_drifting = np.zeros(groups.size, bool)
    cycles = cycles.take(cycles.parts.size[:, 0] >= _FEWEST_IN_A_CYCLE)
    is_long = np.bincount(cycles.group, minlength=groups.size) >= _doubts.FEWEST_CYCLES
    if groups.survey.is_collocated or not is_long.any():
        return is_drifting
    cycles = cycles.take(is_long[cycles.group])
    squares = cycles.parts.take(..., 0)
    place = np.arange(cycles.group.size) - np.searchsorted(cycles.group, cycles.group)
    mean_squares = np.full((groups.size, MOST_BLOCKS), np.nan)
    mean_squares[cycles.group, place] = squares.products_about(0, 0) / squares.size
    is_drifting[is_long] = by_row(
        _is_drifting_by_row, mean_squares[is_long], fill=np.nan
    )
    return is_drifting


class BackgroundCheck(Accumulator):
    """How sharply the departures that were kept end, which shows a check's limit.

    A system may limit O-B itself, or O-B over the assigned error, or over the size that
    it expects. The scale on which the departures end most sharply is taken as its own.
    """

    def __init__(self) -> None:
        self.totals = Totals()
        self.largest = Totals(np.maximum)

    @staticmethod
    def needs(source: Source, options: Options) -> bool:
        return source.has("status")

    @staticmethod
    def reads(source: Source) -> Collection[str]:
        return "assigned_variance", "assigned_background_variance"

    def update(self, chunk: Chunk) -> None:
        """Keep the sum and the largest of the squared departures, on each scale."""
        squares = {"plain": chunk["departure"] ** 2}
        if "assigned_variance" in chunk.columns:
            assigned = chunk["assigned_variance"]
            assigned = np.where(assigned > 0, assigned, np.nan)
            if chunk.ensemble is None:
                background = chunk["assigned_background_variance"]
            else:
                background = chunk.ensemble.variance
            squares["assigned"] = squares["plain"] / assigned
            squares["expected"] = squares["plain"] / (assigned + background)
        for scale, values in squares.items():
            is_known = np.isfinite(values)
            values = np.where(is_known, values, 0)
            self.totals.set(chunk.group, **{scale: values, f"{scale} count": is_known})
            self.largest.set(chunk.group, **{scale: values})

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        """Return the share of O-B's variance that a check left, if any was rejected."""
        if not groups.outliers.any():
            return {}
        count = earlier["count"].astype(float)
        # This is the least, over the scales, of the largest square over the mean one.
        least_peak = np.full(groups.size, np.inf)
        for scale in _CHECK_SCALES:
            num_known = self.totals.get(f"{scale} count", groups.size)
            mean_square = mean_of(self.totals.get(scale, groups.size), num_known)
            peak = mean_of(self.largest.get(scale, groups.size), mean_square)
            has_scale = num_known > 0.9 * count
            least_peak = np.fmin(least_peak, np.where(has_scale, peak, np.nan))
        largest = np.sqrt(np.where(np.isfinite(least_peak), least_peak, 0))
        rejected = groups.outliers.astype(float)
        return {"retained": by_row(retained_share, largest, count, rejected)}
