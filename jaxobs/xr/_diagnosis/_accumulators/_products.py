"""The products of O-B and O-A, for the estimates of Desroziers."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from jaxobs.estimate import Flag, VarianceEstimate
from jaxobs.estimate._desroziers import PRODUCTS, variances_from_moments
from jaxobs.estimate._scaled import ScaledProducts, factors_from_moments
from jaxobs.estimate._units import rescaled
from jaxobs.xr._common import unpadded
from jaxobs.xr._diagnosis._accumulators._base import (
    Accumulator,
    Estimates,
    Groups,
    flag_where,
)
from jaxobs.xr._diagnosis._accumulators._block_moments import (
    MOST_BLOCKS,
    BlockMoments,
    best_blocks,
)
from jaxobs.xr._diagnosis._accumulators._totals import mean_of
from jaxobs.xr._diagnosis._options import Options
from jaxobs.xr._diagnosis._rows import POSITIONS, Chunk, scrambled
from jaxobs.xr._diagnosis._source import Source

_BLOCK_KINDS = np.array(["cycles", "boxes", "values"], object)


class Products(Accumulator):
    """The moments of Desroziers' `PRODUCTS`, followed by those of `ScaledProducts`.

    They are kept in blocks of three kinds: runs of cycles, boxes, and values taken at
    random. A group uses the first kind that gives it enough blocks.
    """

    def __init__(self) -> None:
        self.cycles = BlockMoments()
        self.boxes = BlockMoments()
        self.values = BlockMoments()

    @staticmethod
    def needs(source: Source, options: Options) -> bool:
        return source.has("analysis")

    @staticmethod
    def reads(source: Source) -> Collection[str]:
        spread = (
            "analysis_spread" if source.has("analysis_spread") else "analysis_members"
        )
        return "analysis", "assigned_variance", spread, *POSITIONS

    def update(self, chunk: Chunk) -> None:
        """Sum the rows that have both departures, into all three kinds of block."""
        after = chunk["analysis_departure"]
        before = np.where(np.isfinite(after), chunk["departure"], np.nan)
        departures = {"before": before, "after": after, "increment": before - after}
        pairs = [(departures[left], departures[right]) for left, right in PRODUCTS]
        pairs += _scaled_pairs(before, after, chunk)
        at_random = scrambled(chunk.columns["row"], MOST_BLOCKS.bit_length() - 1)
        self.cycles.add(chunk.group, chunk.cycle, *pairs)
        self.boxes.add(chunk.group, chunk.place, *pairs)
        self.values.add(chunk.group, at_random, *pairs)

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        """Return Desroziers' variances, and the factors on the assigned ones."""
        table, choice = best_blocks([self.cycles, self.boxes, self.values], groups.size)
        block_kind = _BLOCK_KINDS[choice]
        is_by_cycles = block_kind == "cycles"
        parts, blocks = table.padded_for_jit(groups.size)
        variances = variances_from_moments(
            parts.take(..., slice(len(PRODUCTS))),
            blocks,
            groups.removes_mean,
            np.pad(is_by_cycles, (0, blocks.num_groups - groups.size)),
        )
        places = range(len(PRODUCTS), parts.size.shape[1])
        scaled = ScaledProducts._make(parts.take(..., place) for place in places)
        factors = factors_from_moments(scaled, blocks, groups.removes_mean)
        variances, factors = unpadded((variances, factors), groups.size)

        is_correlated = earlier.get("is_correlated_in_space", False)
        noise = variances.observation
        noise_flags = noise.flags | flag_where(is_correlated, Flag.SHAPES_ALIKE)
        background = _widen_to_fit(variances.background, earlier, is_by_cycles)
        whole = self.cycles.table().by_group(groups.size)
        after = whole.take(..., PRODUCTS.index(("after", "after")))
        after_variance = mean_of(np.asarray(after.comoment), np.asarray(after.size))
        return {
            "blocks": block_kind,
            "analysis_departure_mean": np.where(after.size > 0, after.mean_a, np.nan),
            "analysis_departure_std": np.sqrt(after_variance),
            "desroziers": noise._replace(flags=noise_flags),
            "desroziers_background": background,
            "desroziers_analysis": variances.analysis,
            "desroziers_ivanov": rescaled(factors.ivanov, earlier["assigned_variance"]),
            "cost_ratio": factors.cost_ratio,
            "signal_freedom": factors.signal_freedom,
            "factors": factors,
        }


def _scaled_pairs(
    before: NDArray, after: NDArray, chunk: Chunk
) -> list[tuple[NDArray, NDArray]]:
    """Return the pairs of columns for the fields of `ScaledProducts`, in order."""
    assigned = chunk["assigned_variance"]
    std = np.sqrt(np.where(assigned > 0, assigned, np.nan))
    before = before / std
    after = after / std
    influence = np.where(np.isfinite(after), _analysis_variance(chunk) / std**2, np.nan)
    misfit = np.where(np.isfinite(influence), after, np.nan)
    return [
        (before, before),
        (after, before),
        (after, after),
        (misfit, misfit),
        (influence, influence),
    ]


def _analysis_variance(chunk: Chunk) -> NDArray:
    """Return the variance of the ensemble of analyses, or NaN if there is none."""
    members = chunk.columns.get("analysis_members")
    if members is not None and len(members) > 1:
        return members.var(axis=0, ddof=1, dtype=np.float64)
    return chunk["analysis_spread"] ** 2


def _widen_to_fit(
    background: VarianceEstimate, earlier: Estimates, is_by_cycles: NDArray
) -> VarianceEstimate:
    """Widen the interval of HBH' to a fitted model's, or drop it if there is none.

    The boxes of one cycle share their background errors, which only a model allows for.
    An interval that came from the scatter between cycles stays as it is.
    """
    no_fit = rescaled(background, np.nan)  # pyright: ignore[reportArgumentType]
    fitted = earlier.get("hollingsworth_lonnberg_background", no_fit)
    shift = background.variance - fitted.variance
    error = np.maximum(background.standard_error, fitted.standard_error)
    low = np.minimum(background.low, fitted.low + shift)
    high = np.maximum(background.high, fitted.high + shift)
    return background._replace(
        standard_error=np.where(is_by_cycles, background.standard_error, error),
        low=np.where(is_by_cycles, background.low, low),
        high=np.where(is_by_cycles, background.high, high),
    )
