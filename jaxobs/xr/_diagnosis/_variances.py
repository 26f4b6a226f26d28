"""Each group's variances: the sums kept as files pass, and the estimates from them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxobs._stats import Flag, Moments, flagged, ratio, safe_root
from jaxobs.estimate import VarianceEstimate, _desroziers, _karspeck
from jaxobs.estimate._results import as_variance, summarised
from jaxobs.estimate._samples import Blocks
from jaxobs.xr._common import numbered, padded, round_size
from jaxobs.xr._diagnosis._batch import Batch
from jaxobs.xr._diagnosis._ledger import MOST_BLOCKS, Ledger, joined

# After the six products of Desroziers.
BEFORE, ASSIGNED, WITH_SPREAD, SPREAD, COST, MISFIT, INFLUENCE, TRUE = range(6, 14)
ENOUGH_BLOCKS = 8

_ROWS = 2**16  # At a time.


class Variances:
    """Blocks are kept three ways, and a group uses the first that gives it enough."""

    def __init__(self) -> None:
        self.ledgers = {name: Ledger() for name in ("cycles", "boxes", "values")}
        # For each group: tr(S S), the sum of all S, the sum of 1 / members, and how
        # many values have a spread but no members.
        self.ensemble = np.zeros((0, 4))

    def add(self, batch: Batch, members: int | None) -> None:
        spread = _ensemble_variance(batch.dataset, "members", "spread")
        first, second = _factors(batch, spread, members)
        scrambled = np.random.default_rng(batch.group.size).permutation(
            batch.group.size
        )
        codes = batch.cycle, batch.place(), scrambled % MOST_BLOCKS
        for start in range(0, batch.group.size, _ROWS):
            rows = slice(start, start + _ROWS)
            known = np.isfinite(first[rows]) & np.isfinite(second[rows])
            a, b = (np.where(known, x[rows], 0) for x in (first, second))
            each: Any = 1.0 * known, a, b, 0 * a
            for ledger, code in zip(self.ledgers.values(), codes, strict=True):
                ledger.add(batch.group[rows], code[rows], Moments(*each))
        self._add_ensemble(batch, spread, members)

    def estimates(self, groups: int, remove_mean: bool) -> dict[str, Any]:
        ledgers = list(self.ledgers.values())
        enough = [each.blocks(groups, BEFORE) >= ENOUGH_BLOCKS for each in ledgers[:2]]
        choice = np.select(enough, [0, 1], 2)
        kept = [choice[each.group] == k for k, each in enumerate(ledgers)]
        pairs = list(zip(ledgers, kept, strict=True))
        parts = joined([each.parts and each.parts.take(own) for each, own in pairs])
        owners = np.concatenate([each.group[own] for each, own in pairs])
        size, count = round_size(owners.size), round_size(groups)
        blocks = Blocks(padded(owners, size, -1), count)
        found = _estimates(
            padded(parts, size), blocks, padded(self.ensemble, count), remove_mean
        )
        found = jax.tree.map(lambda field: np.asarray(field)[:groups], found)
        drifts = [
            _drifts(ledgers[0].of(group).take(..., BEFORE)) for group in range(groups)
        ]
        return found | {
            "blocks": np.array(list(self.ledgers))[choice],
            "drifts": np.array(drifts),
        }

    def _add_ensemble(self, batch: Batch, spread: NDArray, members: int | None) -> None:
        known = np.flatnonzero(np.isfinite(spread))
        self.ensemble = padded(
            self.ensemble, max(len(self.ensemble), batch.group.max() + 1)
        )
        # With no members to say more, errors at different points count as independent.
        ones = np.ones_like(spread)
        sums = np.c_[spread**2, spread, ones / (members or np.inf), ones][known]
        values = batch.dataset.get("members")
        if values is not None and values.sizes["member"] == members and known.size:
            values = values.transpose("member", "obs").values
            cell = numbered(batch.group[known], batch.cycle[known])[0]
            order = np.argsort(cell, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(cell[order])) + 1):
                if np.isfinite(own := values[:, known[rows]]).all():
                    sums[rows[:, None], [0, 1, 3]] = 0
                    sums[rows[0], :2] = _correlated_sums(own)
        np.add.at(self.ensemble, batch.group[known], sums)


def _ensemble_variance(dataset: Any, members: str, spread: str) -> NDArray:
    if spread in dataset:
        return np.asarray(dataset[spread].values, np.float64) ** 2
    if members in dataset and dataset.sizes["member"] > 1:
        values = dataset[members].transpose("member", "obs").values
        return values.var(axis=0, ddof=1, dtype=np.float64)
    return np.full(dataset.sizes["obs"], np.nan)


def _correlated_sums(members: NDArray) -> tuple[float, float]:
    size = len(members)
    anomalies = (members - members.mean(axis=0, dtype=np.float64)) / np.sqrt(size - 1)
    gram = anomalies @ anomalies.T
    square = _karspeck.trace_of_square(np.trace(gram), (gram**2).sum(), size)
    return square, (anomalies.sum(axis=1) ** 2).sum()


def _factors(
    batch: Batch, spread: NDArray, members: int | None
) -> tuple[NDArray, NDArray]:
    before, after = batch.departures()
    from_mean = before  # The background need not be the ensemble's mean.
    if "members" in batch.dataset and batch.dataset.sizes["member"] == members:
        values = batch.dataset["members"].transpose("member", "obs").values
        from_mean = batch["observed"] - values.mean(axis=0, dtype=np.float64)
    assigned = batch["assigned_variance"]
    std = np.sqrt(np.where(assigned > 0, assigned, np.nan))
    influence = (
        _ensemble_variance(batch.dataset, "analysis_members", "analysis_spread")
        / std**2
    )
    own = [
        before,
        std**2,
        from_mean + 0 * spread,
        spread + 0 * from_mean,
        before / std,
        after / std + 0 * influence,
        influence + 0 * after,
        batch["observed"] - batch["truth"],
    ]
    first, second = (
        np.c_[x, np.stack(own, axis=1)] for x in _desroziers.factors(before, after)
    )
    second[:, COST] = after / std
    return first, second


@functools.partial(jax.jit, static_argnums=3)
def _estimates(
    parts: Moments, blocks: Blocks, ensemble: Array, remove_mean: bool
) -> dict[str, Any]:
    whole, products = blocks.pooled(parts), blocks.products(parts, remove_mean)
    means = jnp.where(whole.size > 0, whole.mean_a, jnp.nan)
    stds = safe_root(ratio(whole.comoment, whole.size)) + 0 * means
    after = 4  # The square of O-A, among Desroziers' products.

    def mean(sums: Array, sizes: Array, scale: Array, count: Array) -> VarianceEstimate:
        value, scatter = blocks.mean(sums, sizes)
        scale = jnp.maximum(scale, jnp.abs(value))
        return as_variance(
            summarised(value, scatter, scale, count, fewest=1 + remove_mean)
        )

    size, none = parts.size, jnp.zeros(blocks.count)
    # Eq. 10 of Desroziers, with the trace from the spread of the analyses.
    unexplained = size[:, MISFIT] * (1 - parts.mean_a[:, INFLUENCE])
    misfits = products[:, MISFIT] * blocks.own(jnp.nan_to_num(means[:, ASSIGNED]))
    left = jnp.where(blocks.total(unexplained) > 0, whole.size[:, MISFIT], 0)
    return {
        "count": whole.size[:, BEFORE].astype(int),
        "assigned_variance": means[:, ASSIGNED],
        "spread_variance": means[:, SPREAD],
        "true_variance": means[:, TRUE] ** 2 + stds[:, TRUE] ** 2,
        "signal_freedom": means[:, INFLUENCE] * whole.size[:, INFLUENCE],
        "background_departure_mean": means[:, BEFORE],
        "background_departure_std": stds[:, BEFORE],
        "analysis_departure_mean": means[:, after],
        "analysis_departure_std": stds[:, after],
        "gross": _has_gross(parts.take(..., BEFORE), blocks),
        "biased": _desroziers.is_biased(parts.take(..., BEFORE), blocks),
        "desroziers": _desroziers.from_moments(
            parts.take(..., slice(6)), blocks, remove_mean
        ),
        "desroziers_ivanov": mean(misfits, jnp.maximum(unexplained, 0), none, left),
        "karspeck": _karspeck_estimate(parts, blocks, ensemble, remove_mean),
        "cost_ratio": mean(
            parts.about(0.0, 0.0)[:, COST], size[:, COST], none, whole.size[:, COST]
        ),
    }


def _has_gross(squares: Moments, blocks: Blocks) -> Array:
    """Whether one small block holds most of the sum of squares."""
    sums, count = blocks.products(squares, True), blocks.total(squares.size)
    excess = ratio(sums, blocks.own(blocks.total(sums)))
    excess -= ratio(squares.size, blocks.own(count))
    return (blocks.total(1 * (excess > 0.5)) > 0) & (count >= 100)


def _karspeck_estimate(
    parts: Moments, blocks: Blocks, ensemble: Array, remove_mean: bool
) -> VarianceEstimate:
    """With an interval that holds both the ensemble's own and that of the blocks."""
    square_trace, of_mean, reciprocals, without_members = ensemble.T
    squares = blocks.products(parts, remove_mean)[:, WITH_SPREAD]
    size = parts.size[:, SPREAD]
    count, spread = blocks.total(size), size * parts.mean_a[:, SPREAD]
    reciprocal = jnp.maximum(ratio(reciprocals, count), 1e-30)
    centred = blocks.total(spread) - remove_mean * ratio(of_mean, count)
    found = _karspeck.from_sums(
        count, blocks.total(squares), centred, square_trace, 1 / reciprocal, remove_mean
    )
    scatter = blocks.mean(squares - blocks.own(1 + reciprocal) * spread, size)[1]
    other = summarised(
        found.variance, scatter, ratio(blocks.total(squares), count), count
    )
    # Only members can say how much of the mean that was removed the spread explains.
    mean = blocks.pooled(parts).mean_a[:, WITH_SPREAD]
    unknown = jnp.minimum(mean**2, ratio(blocks.total(spread), count))
    unknown *= remove_mean & (without_members > 0)
    return found._replace(
        standard_error=jnp.fmax(found.standard_error, other.standard_error),
        low=jnp.fmin(found.low, other.low),
        high=jnp.fmax(found.high, other.high) + unknown,
        flags=found.flags
        | flagged({Flag.BIASED: unknown > 0.25 * jnp.abs(found.variance)}),
    )


def _drifts(cycles: Moments) -> bool:
    """Whether some cycles' mean square, above all at one end, is unlike the rest's."""
    present = np.asarray(cycles.size) >= 10
    squares = (
        np.asarray(cycles.about(0.0, 0.0))[present] / np.asarray(cycles.size)[present]
    )
    if squares.size < ENOUGH_BLOCKS or not squares.all():
        return False
    logs = np.log(squares)
    scatter = np.median(np.abs(np.diff(logs))) / 0.954  # Whatever a few cycles do.
    if np.abs(logs - np.median(logs)).max() > max(1, (5 + 20 / logs.size) * scatter):
        return True
    for series in (logs, logs[::-1]):
        for count in (squares.size // 8, squares.size // 4):
            end, rest = series[:count], series[squares.size // 4 :]
            change = abs(end.mean() - rest.mean())
            # Steps between neighbours give the scatter, whatever the trend.
            error = np.sqrt(
                np.mean(np.diff(rest) ** 2) / 2 * (1 / count + 1 / rest.size)
            )
            if change > max(np.log(1.3), (4 + 20 / rest.size) * error):
                return True
    return False
