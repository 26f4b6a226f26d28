"""The one estimate to use: each group's best, checked against the others."""

from typing import Any

import jax
import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.estimate import Flag, VarianceEstimate
from jaxobs.estimate._background_check import LEAST_RETAINED, uncut
from jaxobs.estimate._iteration import Iterated, iterated
from jaxobs.estimate._reconciling import reconciled, with_doubt_on_spread
from jaxobs.estimate._results import FEWEST_VALUES
from jaxobs.estimate._shrinking import shrunk_to_layer
from jaxobs.estimate._units import rescaled
from jaxobs.io._datasets import BASES, GroupKeys
from jaxobs.xr._common import by_row, by_set
from jaxobs.xr._diagnosis._accumulators import Estimates
from jaxobs.xr._diagnosis._patterns import pattern_of, with_pattern

_FIT = "hollingsworth_lonnberg"
_RIVALS = ("karspeck", _FIT, "fu")
# If this share of a layer's boxes reject the assumed errors, the rest only lack data.
_MANY_BOXES = 0.2


def recommend(estimates: Estimates, keys: list[tuple], bins: GroupKeys) -> Estimates:
    """Return `recommended` and what it rests on, and flag the estimates that differ."""
    size, layer = len(keys), _layers(keys, bins)
    estimates = {"retained": np.ones(size)} | estimates
    candidates = _candidates(estimates)
    one_step, is_iterated = np.full(size, np.nan), np.zeros(size, bool)
    if "desroziers" in estimates:
        candidates["desroziers"], one_step, is_iterated = _from_desroziers(
            estimates, layer
        )
    basis, lead = _basis(candidates, bins.has_boxes, size), _absent(size)
    for name, candidate in candidates.items():
        lead = _where(basis == name, candidate, lead)
    is_analysed = basis == "desroziers"
    is_iterated = is_iterated & is_analysed
    if (pattern := pattern_of(estimates, lead, is_analysed, is_iterated)) is not None:
        lead = with_pattern(lead, pattern, is_analysed, estimates)

    fallback = np.where(is_iterated, one_step, lead.variance)
    lead, is_contradicted = _checked(lead, basis, candidates, fallback, estimates)
    if layer is not None:
        lead = _shrunk(lead, layer)
    lead = _flagged(lead, (estimates["retained"] <= LEAST_RETAINED) * Flag.TAILS_CUT)
    is_given = lead.variance > 0
    lead = _where(is_given, lead._replace(low=np.maximum(lead.low, 0)), _absent(size))

    basis = np.where(is_given, np.where(is_iterated, "iterated", basis), "none")
    factor = lead.variance / estimates["assigned_variance"]
    if pattern is not None:
        pattern = pattern.with_mean(lead.variance)
        factor = np.where(pattern.has_pattern(size), pattern.mean_factor(size), factor)
    return {
        name: _flagged(estimates[name], groups * Flag.CONTRADICTED)
        for name, groups in is_contradicted.items()
    } | {
        "recommended": lead,
        "recommended_basis": pandas.Index(list(BASES))
        .get_indexer(pandas.Index(basis))
        .astype(np.int8),
        "recommended_factor": factor,
        "pattern": pattern,
    }


def _layers(keys: list[tuple], bins: GroupKeys) -> NDArray | None:
    """Return a number that boxes share if their other keys are the same."""
    if not bins.has_boxes:
        return None
    others = [k for k, name in enumerate(bins) if name not in ("lon", "lat")]
    numbers: dict[tuple, int] = {}
    layers = (tuple(key[k] for k in others) for key in keys)
    return np.array([numbers.setdefault(layer, len(numbers)) for layer in layers])


def _candidates(estimates: Estimates) -> dict[str, VarianceEstimate]:
    """Return the errors of one observation that need no O-A, as if nothing was cut."""
    retained, candidates = estimates["retained"], {}

    def corrected(name: str, background: NDArray, power: float) -> VarianceEstimate:
        if (retained == 1).all():
            return estimates[name]
        powers = np.full(retained.size, power)
        return by_row(uncut, estimates[name], background, retained, powers)

    if "triple_collocation" in estimates:
        candidates["triple_collocation"] = estimates["triple_collocation"]
    if _FIT in estimates:
        candidates[_FIT] = corrected(
            _FIT, estimates[f"{_FIT}_background"].variance, 2.0
        )
    if "karspeck" in estimates:
        candidates["karspeck"] = corrected("karspeck", estimates["explained"], 0.0)
    elif "fu" in estimates:  # With an ensemble, Fu counts its mean's error in R.
        candidates["fu"] = rescaled(estimates["fu_of_one"], 1 / retained)
    return candidates


def _from_desroziers(
    estimates: Estimates, layer: NDArray | None
) -> tuple[VarianceEstimate, NDArray, NDArray]:
    """Return the estimate from O-A, its one step, and whether it goes beyond that."""
    plain, factors = estimates["desroziers"], estimates["factors"]
    has_assigned = 2 * factors.step.count > plain.count
    # With no assigned error, the step itself is all that is known of the assumed R.
    positive: Any = np.where(plain.variance > 0, plain.variance, np.nan)
    step = _where(has_assigned, factors.step, rescaled(plain, 1 / positive))
    before = (positive + estimates["desroziers_background"].variance) / positive
    after = (positive - estimates["desroziers_analysis"].variance) / positive
    squares = _where(has_assigned, (factors.before, factors.after), (before, after))

    def iterate(is_known_wrong: NDArray) -> Iterated:
        arguments = step, *squares, estimates["retained"], is_known_wrong, has_assigned
        return by_row(iterated, *arguments)

    result = iterate(np.zeros_like(has_assigned))
    if layer is not None:
        rejections = np.bincount(layer, result.is_iterated)
        is_wrong = rejections >= np.maximum(_MANY_BOXES * np.bincount(layer), 2)
        result = iterate(is_wrong[layer])
    # An assigned R that is too large correlates the products, and is allowed for.
    is_explained = result.is_iterated & (result.one_step < 1)
    flags = plain.flags & ~(is_explained * int(Flag.SHAPES_ALIKE))
    estimate = result.estimate._replace(count=plain.count, flags=flags)
    unit: Any = np.where(has_assigned, estimates["assigned_variance"], positive)
    unit[~((step.variance > 0) & (plain.variance > 0))] = np.nan
    return (
        rescaled(estimate, unit),
        result.one_step * unit,
        np.asarray(result.is_iterated),
    )


def _checked(
    lead: VarianceEstimate,
    basis: NDArray,
    candidates: dict[str, VarianceEstimate],
    fallback: NDArray,
    estimates: Estimates,
) -> tuple[VarianceEstimate, dict[str, NDArray]]:
    """Hold the leading estimate against the sound others, and widen its interval.

    Also return, for each estimator, the groups in which it is part of a contradiction.
    """
    rivals = dict.fromkeys(_RIVALS, _absent(basis.size))
    is_contradicted = {name: np.zeros(basis.size, bool) for name in candidates}
    for name in filter(candidates.__contains__, _RIVALS):
        is_rival = (basis != name) & _is_sound(candidates[name])
        if is_rival.any():
            rivals[name] = _where(is_rival, candidates[name], rivals[name])
            unflagged = lead._replace(flags=np.zeros_like(lead.flags))
            checked = by_row(reconciled, unflagged, rivals[name], fallback)
            is_contradicted[name] = checked.flags != 0
            lead = _flagged(checked, lead.flags)
    for name in candidates:
        is_contradicted[name] |= (basis == name) & np.asarray(
            lead.flags & int(Flag.CONTRADICTED) > 0
        )
    if (basis == "karspeck").any():
        spread, assigned = estimates["explained"], estimates["assigned_variance"]
        wider = by_row(with_doubt_on_spread, lead, spread, assigned, rivals[_FIT])
        lead = _where(basis == "karspeck", wider, lead)
    return lead, is_contradicted


def _basis(
    candidates: dict[str, VarianceEstimate], has_boxes: bool, size: int
) -> NDArray:
    """Name each group's leading estimator: the first usable one in a fixed order."""

    def is_usable(name: str) -> NDArray:
        if name not in candidates:
            return np.zeros(size, bool)
        variance = np.asarray(candidates[name].variance)
        # A box that is negative by chance still says something of its layer.
        return np.isfinite(variance) if has_boxes else variance > 0

    order = ["triple_collocation", "desroziers", "karspeck", _FIT, "fu", _FIT]
    usable = list(map(is_usable, order))
    if _FIT in candidates:  # A doubtful fit comes last.
        usable[order.index(_FIT)] &= _is_sound(candidates[_FIT])
    return np.select(usable, order, "none")


def _is_sound(estimate: VarianceEstimate) -> NDArray:
    return np.asarray(estimate.flags == 0) & np.isfinite(estimate.low + estimate.high)


def _shrunk(lead: VarianceEstimate, layer: NDArray) -> VarianceEstimate:
    """Shrink each box towards its layer, whose data make up for its own few."""
    count = np.where(np.isfinite(lead.variance), 1.0 * lead.count, 0)
    variance = by_set(shrunk_to_layer, layer, lead.variance, lead.standard_error, count)
    has_help = np.bincount(layer, count)[layer] - count >= FEWEST_VALUES
    has_help &= ~np.isclose(variance, lead.variance, rtol=1e-6, atol=0)
    mended = has_help * int(Flag.TOO_FEW | Flag.NEGATIVE)
    return lead._replace(
        variance=variance,
        low=np.minimum(lead.low, variance),
        high=np.maximum(lead.high, variance),
        flags=lead.flags & ~mended,
    )


def _absent(size: int) -> VarianceEstimate:
    return VarianceEstimate._make(
        [np.full(size, np.nan)] * 4 + [np.zeros(size, int)] * 2
    )


def _where(condition: Any, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda *fields: np.where(condition, *fields), chosen, other)


def _flagged(estimate: VarianceEstimate, flags: Any) -> VarianceEstimate:
    return estimate._replace(flags=estimate.flags | flags)
