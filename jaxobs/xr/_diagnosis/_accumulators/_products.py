"""The products of O-B and O-A, for the estimates of Desroziers."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from jaxobs._stats import Moments
from jaxobs.estimate import Flag, VarianceEstimate, _desroziers, _scaled
from jaxobs.estimate._units import rescaled
from jaxobs.xr._common import unpadded
from jaxobs.xr._diagnosis._accumulators._base import Accumulator, Estimates, Groups
from jaxobs.xr._diagnosis._accumulators._ledger import MOST_BLOCKS, Ledger, best_blocks
from jaxobs.xr._diagnosis._accumulators._totals import mean_of
from jaxobs.xr._diagnosis._options import Options
from jaxobs.xr._diagnosis._rows import POSITIONS, Chunk, scrambled
from jaxobs.xr._diagnosis._source import Source

_BLOCK_KINDS = np.array(["cycles", "boxes", "values"], object)
_PLAIN = len(_desroziers.PRODUCTS)  # The scaled products follow these.


class Products(Accumulator):
    """Blocks are kept three ways, and a group uses the first that gives it enough."""

    def __init__(self) -> None:
        self.cycles, self.boxes, self.values = Ledger(), Ledger(), Ledger()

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
        after = chunk["analysis_departure"]
        before = np.where(np.isfinite(after), chunk["departure"], np.nan)
        kinds = before, after, before - after
        pairs = [(kinds[i], kinds[j]) for i, j in _desroziers.PRODUCTS]

        assigned = chunk["assigned_variance"]
        std = np.sqrt(np.where(assigned > 0, assigned, np.nan))
        before, after = before / std, after / std
        influence = np.where(
            np.isfinite(after), _analysis_variance(chunk) / std**2, np.nan
        )
        misfit = np.where(np.isfinite(influence), after, np.nan)
        pairs += [(before, before), (after, before), (after, after)]
        pairs += [(misfit, misfit), (influence, influence)]

        at_random = scrambled(chunk.columns["row"], MOST_BLOCKS.bit_length() - 1)
        self.cycles.add(chunk.group, chunk.cycle, *pairs)
        self.boxes.add(chunk.group, chunk.place, *pairs)
        self.values.add(chunk.group, at_random, *pairs)

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        cells, choice = best_blocks([self.cycles, self.boxes, self.values], groups.size)
        parts, blocks = cells.for_core(groups.size)
        plain = parts.take(..., slice(_PLAIN))
        scaled = _scaled.ScaledProducts(
            *(parts.take(..., _PLAIN + k) for k in range(5))
        )
        are_cycles = np.pad(choice == 0, (0, blocks.count - groups.size))
        desroziers, factors = unpadded(
            (
                _desroziers.from_moments(
                    plain, blocks, groups.removes_mean, are_cycles
                ),
                _scaled.from_moments(scaled, blocks, groups.removes_mean),
            ),
            groups.size,
        )
        observation, background, analysis = desroziers
        is_correlated = earlier.get("is_correlated_in_space", False)
        flags = observation.flags | is_correlated * Flag.SHAPES_ALIKE
        whole = self.cycles.cells().by_group(groups.size)
        after = whole.take(..., _desroziers.PRODUCTS.index((1, 1)))
        return {
            "blocks": _BLOCK_KINDS[choice],
            "analysis_departure_mean": np.where(after.size > 0, after.mean_a, np.nan),
            "analysis_departure_std": _std(after),
            "desroziers": observation._replace(flags=flags),
            "desroziers_background": _widened(background, earlier, choice == 0),
            "desroziers_analysis": analysis,
            "desroziers_ivanov": rescaled(factors.ivanov, earlier["assigned_variance"]),
            "cost_ratio": factors.cost_ratio,
            "signal_freedom": factors.signal_freedom,
            "factors": factors,
        }


def _analysis_variance(chunk: Chunk) -> NDArray:
    members = chunk.columns.get("analysis_members")
    if members is not None and len(members) > 1:
        return members.var(axis=0, ddof=1, dtype=np.float64)
    return chunk["analysis_spread"] ** 2


def _std(squares: Moments) -> NDArray:
    return np.sqrt(mean_of(np.asarray(squares.comoment), np.asarray(squares.size)))


def _widened(
    background: VarianceEstimate, earlier: Estimates, is_by_cycles: NDArray
) -> VarianceEstimate:
    """Widen the interval of H B H' to a fitted model's, or drop it if there is none.

    The boxes of one cycle share their background errors, which only a model allows for.
    """
    nothing = rescaled(background, np.nan)  # pyright: ignore[reportArgumentType]
    fitted = earlier.get("hollingsworth_lonnberg_background", nothing)
    shift = background.variance - fitted.variance
    wider = {
        "standard_error": np.maximum(background.standard_error, fitted.standard_error),
        "low": np.minimum(background.low, fitted.low + shift),
        "high": np.maximum(background.high, fitted.high + shift),
    }
    return background._replace(
        **{
            k: np.where(is_by_cycles, getattr(background, k), x)
            for k, x in wider.items()
        }
    )
