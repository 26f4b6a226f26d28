"""The sums over an ensemble that Karspeck's estimate and a model's bias need."""

from collections.abc import Collection

import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.estimate import _ensemble_sums
from jaxobs.xr._common import padded, round_size, unpadded
from jaxobs.xr._diagnosis._accumulators._base import Accumulator, Estimates, Groups
from jaxobs.xr._diagnosis._accumulators._ledger import MOST_BLOCKS, Ledger
from jaxobs.xr._diagnosis._accumulators._totals import Totals, mean_of
from jaxobs.xr._diagnosis._members import member_sums
from jaxobs.xr._diagnosis._options import Options
from jaxobs.xr._diagnosis._rows import Chunk
from jaxobs.xr._diagnosis._source import Source

_SHARES = ("observation", "cross", "model")


class Ensemble(Accumulator):
    """The departures from an ensemble's mean, its variance, and its members' products.

    The members' sums are kept apart for each size of ensemble, as files may differ.
    """

    def __init__(self) -> None:
        self.cycles, self.profiles, self.totals = Ledger(), Ledger(), Totals()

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
        assert chunk.ensemble is not None
        group, size = chunk.group, chunk.source.ensemble_size
        departure, variance, anomalies, anomaly_rows = chunk.ensemble
        is_known = np.isfinite(variance)
        if not is_known.all():
            departure = np.where(is_known, departure, np.nan)
        self.cycles.add(
            group, chunk.cycle, (departure, departure), (variance, variance)
        )
        totals = self.totals.arrays
        totals["reciprocal_size"] = np.bincount(group, is_known) / size
        if "noise_share" in chunk.columns:
            self.totals.add(group, noise_share=chunk["noise_share"])
        if chunk.source.has("depth", "longitude", "latitude"):
            self.profiles.add(group, _block_of_profile(chunk), (departure, departure))
        if anomalies is not None:
            offsets, gram = member_sums(chunk.ensemble, group, products=True)
            totals[f"offsets {size}"], totals[f"gram {size}"] = offsets, gram  # pyright: ignore
            totals["with_members"] = np.bincount(group, anomaly_rows >= 0)

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        cycles = self.cycles.cells()
        spread = cycles.by_group(groups.size).take(..., 1)
        count = np.asarray(spread.size)

        def mean(name: str) -> NDArray:
            return self.totals.of(name, groups.size) / np.maximum(count, 1)

        alike, overlap = np.ones(groups.size), np.full(groups.size, np.nan)
        if self.profiles:
            parts, blocks = self.profiles.cells().for_core(groups.size)
            alike = _ensemble_sums.rows_alike(parts.take(..., 0), blocks)
        overlap = earlier.get("overlap", overlap)
        sums = _ensemble_sums.EnsembleSums._make(
            [
                spread.about(0, 0),
                mean("reciprocal_size"),
                *self._gram_sums(count),
                np.ones(groups.size) if groups.survey.options.independent else overlap,
                mean("noise_share"),
                unpadded(alike, groups.size),
                np.nan_to_num(earlier["kurtosis"]),
            ]
        )
        parts, blocks = cycles.for_core(groups.size)
        sums = padded(sums, round_size(groups.size))
        result = _ensemble_sums.from_sums(parts, blocks, sums, groups.removes_mean)
        result = unpadded(result, groups.size)
        shares = zip(_SHARES, result.shares.T, strict=True)
        return {f"karspeck_{name}_share": share for name, share in shares} | {
            "spread_variance": np.where(count > 0, spread.mean_a, np.nan),
            "karspeck": result.estimate,
            "karspeck_effective_count": result.effective_count,
            "karspeck_inflation": result.inflation,
            "explained": result.explained,
        }

    def _gram_sums(self, count: NDArray) -> NDArray:
        """Return tr(G G), o'o and o'G o, or NaN unless all of a group has members."""
        sums = np.zeros((3, count.size))
        for name in [x for x in self.totals.arrays if x.startswith("gram")]:
            gram = self.totals.of(name, count.size)
            offsets = self.totals.of(name.replace("gram", "offsets"), count.size)
            sums[0] += np.einsum("gab,gab->g", gram, gram)
            sums[1] += np.einsum("ga,ga->g", offsets, offsets)
            sums[2] += np.einsum("gb,gb->g", (offsets[:, None] @ gram)[:, 0], offsets)
        is_whole = self.totals.of("with_members", count.size) == count
        return np.where(is_whole & (count > 0), sums, np.nan)


def _block_of_profile(chunk: Chunk) -> NDArray:
    """Return a hash of place and time, which is the same in any chunk."""
    frame = pandas.DataFrame({name: chunk[name] for name in ("longitude", "latitude")})
    if chunk.times is not None:
        frame["time"] = chunk.times.view(np.int64)
    hashed = pandas.util.hash_pandas_object(frame, index=False).to_numpy()  # pyright: ignore
    return (hashed % MOST_BLOCKS).astype(np.int64)


class MemberMeans(Accumulator):
    """Each member's mean of model less observed, or the one run's."""

    def __init__(self) -> None:
        self.totals = Totals()

    @staticmethod
    def keeps_anomalies(options: Options) -> bool:
        return True

    def update(self, chunk: Chunk) -> None:
        departure, ensemble = chunk["departure"], chunk.ensemble
        sums = np.zeros((1, 1))
        if ensemble is not None and ensemble.anomalies is not None:
            departure = ensemble.departure
            sums = member_sums(ensemble, chunk.group, products=False)[0]
        self.totals.arrays["count"] = np.bincount(chunk.group)
        self.totals.arrays["bias"] = sums - np.bincount(chunk.group, departure)[:, None]

    def finish(self, groups: Groups, earlier: Estimates) -> Estimates:
        count, bias = (self.totals.of(name, groups.size) for name in ("count", "bias"))
        return {"count": count, "bias": mean_of(bias, count[:, None])}
