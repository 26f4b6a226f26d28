"""The sums over an ensemble that Karspeck's estimate and a model's bias need."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.estimate._ensemble_sums import (
    EnsembleSums,
    karspeck_from_sums,
    rows_per_sample,
)
from jaxobs.xr._common import padded, round_size, unpadded
from jaxobs.xr._diagnosis._accumulators._base import Accumulator, Estimates, Groups
from jaxobs.xr._diagnosis._accumulators._block_moments import MOST_BLOCKS, BlockMoments
from jaxobs.xr._diagnosis._accumulators._totals import Totals, mean_of
from jaxobs.xr._diagnosis._members import member_sums
from jaxobs.xr._diagnosis._options import Options
from jaxobs.xr._diagnosis._rows import Chunk
from jaxobs.xr._diagnosis._source import Source

# The pairs of columns in `Ensemble.cycles`.
_DEPARTURE, _VARIANCE = range(2)


class Ensemble(Accumulator):
    """The departures from an ensemble's mean, its variance, and its members' products.

    The members' sums are kept apart for each size of ensemble, as files may differ.

    Attributes:
        cycles: The moments of the departures and of the variance, by runs of cycles.
        profiles: The moments of the departures, by random blocks of whole profiles.
        totals: The other sums of each group.
    """

    def __init__(self) -> None:
        self.cycles = BlockMoments()
        self.profiles = BlockMoments()
        self.totals = Totals()

    @staticmethod
    def needs(source: Source, options: Options) -> bool:
        return source.has("members") or source.has("spread")

    @staticmethod
    def reads(source: Source) -> Collection[str]:
        return ("longitude", "latitude") if source.has("depth") else ()

    @staticmethod
    def keeps_anomalies(options: Options) -> bool:
        return not options.independent

    def update(self, chunk: Chunk) -> None:
        """Sum the rows that have a spread, and the products of any members."""
        ensemble, group, size = chunk.ensemble, chunk.group, chunk.source.ensemble_size
        assert ensemble is not None
        departure, variance = ensemble.departure, ensemble.variance
        is_known = np.isfinite(variance)
        if not is_known.all():
            departure = np.where(is_known, departure, np.nan)
        self.cycles.add(
            group, chunk.cycle, (departure, departure), (variance, variance)
        )
        self.totals.arrays["reciprocal_size"] = np.bincount(group, is_known) / size
        if "noise_share" in chunk.columns:
            self.totals.set(group, noise_share=chunk["noise_share"])
        if chunk.source.has("depth", "longitude", "latitude"):
            self.profiles.add(group, _block_of_profile(chunk), (departure, departure))
        if ensemble.anomalies is not None:
            offsets, gram = member_sums(ensemble, group, with_products=True)
            assert gram is not None
            self.totals.arrays[f"offsets {size}"] = offsets
            self.totals.arrays[f"gram {size}"] = gram
            self.totals.set(group, with_members=ensemble.anomaly_rows >= 0)

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        """Return Karspeck's estimate, and what its interval is made of."""
        cycles = self.cycles.table()
        variance = cycles.by_group(groups.size).take(..., _VARIANCE)
        count = np.asarray(variance.size)

        def mean(name: str) -> NDArray:
            return self.totals.get(name, groups.size) / np.maximum(count, 1)

        if groups.survey.options.independent:
            overlap = np.ones(groups.size)
        else:
            overlap = earlier.get("overlap", np.full(groups.size, np.nan))
        gram_square, offset_square, offset_gram = self._gram_sums(count)
        fields: dict[str, Any] = {
            "squared_variances": variance.products_about(0, 0),
            "reciprocal_size": mean("reciprocal_size"),
            "gram_square": gram_square,
            "offset_square": offset_square,
            "offset_gram": offset_gram,
            "overlap": overlap,
            "noise_share": mean("noise_share"),
            "rows_per_sample": self._rows_per_sample(groups.size),
            "kurtosis": np.nan_to_num(earlier["kurtosis"]),
        }
        parts, blocks = cycles.padded_for_jit(groups.size)
        karspeck = karspeck_from_sums(
            parts.take(..., _DEPARTURE),
            parts.take(..., _VARIANCE),
            blocks,
            padded(EnsembleSums(**fields), round_size(groups.size)),
            groups.removes_mean,
        )
        karspeck = unpadded(karspeck, groups.size)
        observation_share, cross_share, model_share = karspeck.shares.T
        return {
            "spread_variance": np.where(count > 0, variance.mean_a, np.nan),
            "karspeck": karspeck.estimate,
            "karspeck_effective_count": karspeck.effective_count,
            "karspeck_inflation": karspeck.inflation,
            "karspeck_observation_share": observation_share,
            "karspeck_cross_share": cross_share,
            "karspeck_model_share": model_share,
            "explained": karspeck.explained,
        }

    def _rows_per_sample(self, num_groups: int) -> NDArray:
        """Return how many of each group's rows are worth one independent sample."""
        if not self.profiles:
            return np.ones(num_groups)
        parts, blocks = self.profiles.table().padded_for_jit(num_groups)
        return unpadded(rows_per_sample(parts.take(..., 0), blocks), num_groups)

    def _gram_sums(self, count: NDArray) -> NDArray:
        """Return tr(G G), o'o and o'G o, as `EnsembleSums` defines them.

        They are NaN unless all of a group's `count` rows have members.
        """
        gram_square, offset_square, offset_gram = np.zeros((3, count.size))
        for name in [x for x in self.totals.arrays if x.startswith("gram")]:
            gram = self.totals.get(name, count.size)
            offsets = self.totals.get(name.replace("gram", "offsets"), count.size)
            gram_square += np.einsum("gab,gab->g", gram, gram)
            offset_square += np.einsum("ga,ga->g", offsets, offsets)
            gram_times_offsets = (offsets[:, None] @ gram)[:, 0]
            offset_gram += np.einsum("gb,gb->g", gram_times_offsets, offsets)
        is_complete = self.totals.get("with_members", count.size) == count
        sums = [gram_square, offset_square, offset_gram]
        return np.where(is_complete & (count > 0), sums, np.nan)


def _block_of_profile(chunk: Chunk) -> NDArray:
    """Give each row a block by a hash of its place and time, the same in any chunk."""
    frame = pandas.DataFrame({name: chunk[name] for name in ("longitude", "latitude")})
    if chunk.times is not None:
        frame["time"] = chunk.times.view(np.int64)
    hashed = pandas.util.hash_pandas_object(frame, index=False).to_numpy()  # pyright: ignore
    return (hashed % MOST_BLOCKS).astype(np.int64)


class MemberMeans(Accumulator):
    """Each member's mean of model minus observed values, or that of the one run."""

    def __init__(self) -> None:
        self.totals = Totals()

    @staticmethod
    def keeps_anomalies(options: Options) -> bool:
        return True

    def update(self, chunk: Chunk) -> None:
        """Sum model minus observed, which is a member's anomaly less the departure."""
        ensemble = chunk.ensemble
        if ensemble is not None and ensemble.anomalies is not None:
            departure = ensemble.departure
            anomaly_sums, _ = member_sums(ensemble, chunk.group, with_products=False)
        else:
            departure = chunk["departure"]
            anomaly_sums = np.zeros((1, 1))
        departure_sums = np.bincount(chunk.group, departure)
        self.totals.arrays["count"] = np.bincount(chunk.group)
        self.totals.arrays["bias"] = anomaly_sums - departure_sums[:, None]

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        """Return each group's `count`, and its `bias` with shape (group, member)."""
        count = self.totals.get("count", groups.size)
        sums = self.totals.get("bias", groups.size)
        return {"count": count, "bias": mean_of(sums, count[:, None])}
