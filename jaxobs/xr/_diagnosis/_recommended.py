"""The one estimate to use: each group's best, checked against the others.

A *candidate* is one estimator's error of a single observation. Each group's *lead* is
the first usable candidate in a fixed order, and its *basis* is that estimator's name.
The other sound candidates are its *rivals*. In a map, a *layer* is the set of boxes
that share all their other keys.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas
from numpy.typing import NDArray

from jaxobs.estimate import Flag, VarianceEstimate
from jaxobs.estimate._background_check import LEAST_RETAINED, corrected_for_check
from jaxobs.estimate._iteration import IteratedFactor, iterated_factor
from jaxobs.estimate._reconciling import reconciled, with_doubt_on_spread
from jaxobs.estimate._results import FEWEST_VALUES
from jaxobs.estimate._shrinking import shrunk_to_layer
from jaxobs.estimate._units import rescaled
from jaxobs.io._datasets import BASES, GroupKeys
from jaxobs.xr._common import by_row, by_set
from jaxobs.xr._diagnosis._accumulators import Estimates, flag_where
from jaxobs.xr._diagnosis._patterns import estimate_pattern, with_pattern

_FIT = "hollingsworth_lonnberg"
_RIVALS = ("karspeck", _FIT, "fu")
# If this share of a layer's boxes reject the assumed errors, the rest only lack data.
_MANY_BOXES = 0.2


class _DesroziersCandidate(NamedTuple):
    """The candidate from O-A.

    Attributes:
        estimate: The variance: Desroziers' own, or where iterating it would end.
        one_step: Desroziers' own variance, corrected for any background check.
        is_iterated: Whether the estimate goes beyond that step.
    """

    estimate: VarianceEstimate
    one_step: NDArray
    is_iterated: NDArray


def recommend(estimates: Estimates, keys: list[tuple], bins: GroupKeys) -> Estimates:
    """Return `recommended` and what it rests on, and flag the estimates that differ."""
    size = len(keys)
    layer = _layer_numbers(keys, bins)
    estimates = {"retained": np.ones(size)} | estimates
    candidates = _candidates_without_analysis(estimates)
    one_step = np.full(size, np.nan)
    is_iterated = np.zeros(size, bool)
    if "desroziers" in estimates:
        desroziers = _desroziers_candidate(estimates, layer)
        candidates["desroziers"] = desroziers.estimate
        one_step, is_iterated = desroziers.one_step, desroziers.is_iterated

    basis = _choose_basis(candidates, bins.has_boxes, size)
    lead = _no_estimate(size)
    for name, candidate in candidates.items():
        lead = _where(basis == name, candidate, lead)
    is_by_desroziers = basis == "desroziers"
    is_iterated = is_iterated & is_by_desroziers
    pattern = estimate_pattern(estimates, lead, is_by_desroziers, is_iterated)
    if pattern is not None:
        lead = with_pattern(lead, pattern, is_by_desroziers, estimates)

    fallback = np.where(is_iterated, one_step, lead.variance)
    lead, is_contradicted = _check_against_rivals(
        lead, basis, candidates, fallback, estimates
    )
    if layer is not None:
        lead = _shrink_to_layer(lead, layer)
    is_cut_too_far = estimates["retained"] <= LEAST_RETAINED
    lead = _with_flags(lead, flag_where(is_cut_too_far, Flag.TAILS_CUT))
    is_positive = np.asarray(lead.variance > 0)
    lead = lead._replace(low=np.maximum(lead.low, 0))
    lead = _where(is_positive, lead, _no_estimate(size))

    basis = np.where(is_positive, np.where(is_iterated, "iterated", basis), "none")
    basis_number = pandas.Index(list(BASES)).get_indexer(pandas.Index(basis))
    factor = lead.variance / estimates["assigned_variance"]
    if pattern is not None:
        pattern = pattern.with_mean(lead.variance)
        factor = np.where(pattern.has_pattern(size), pattern.mean_factor(size), factor)
    with_contradictions = {
        name: _with_flags(estimates[name], flag_where(groups, Flag.CONTRADICTED))
        for name, groups in is_contradicted.items()
    }
    return with_contradictions | {
        "recommended": lead,
        "recommended_basis": basis_number.astype(np.int8),
        "recommended_factor": factor,
        "pattern": pattern,
    }


def _layer_numbers(keys: list[tuple], bins: GroupKeys) -> NDArray | None:
    """Return the number of each group's layer, or None if the groups are not boxes."""
    if not bins.has_boxes:
        return None
    other_keys = [k for k, name in enumerate(bins) if name not in ("lon", "lat")]
    layers = [tuple(key[k] for k in other_keys) for key in keys]
    numbers = {layer: number for number, layer in enumerate(dict.fromkeys(layers))}
    return np.array([numbers[layer] for layer in layers])


def _candidates_without_analysis(estimates: Estimates) -> dict[str, VarianceEstimate]:
    """Return the candidates that need no O-A, corrected for any background check."""
    retained = estimates["retained"]

    def corrected(name: str, background: NDArray, power: float) -> VarianceEstimate:
        if (retained == 1).all():
            return estimates[name]
        powers = np.full(retained.size, power)
        return by_row(
            corrected_for_check, estimates[name], background, retained, powers
        )

    candidates = {}
    if "triple_collocation" in estimates:
        candidates["triple_collocation"] = estimates["triple_collocation"]
    if _FIT in estimates:
        background = estimates[f"{_FIT}_background"].variance
        candidates[_FIT] = corrected(_FIT, background, power=2.0)
    if "karspeck" in estimates:
        background = estimates["explained"]
        candidates["karspeck"] = corrected("karspeck", background, power=0.0)
    elif "fu" in estimates:  # With an ensemble, Fu counts its mean's error in R.
        candidates["fu"] = rescaled(estimates["fu_of_one"], 1 / retained)
    return candidates


def _desroziers_candidate(
    estimates: Estimates, layer: NDArray | None
) -> _DesroziersCandidate:
    """Carry Desroziers' estimate to its iteration's end, where the data call for it."""
    desroziers, factors = estimates["desroziers"], estimates["factors"]
    has_assigned = 2 * factors.step.count > desroziers.count
    # With no assigned error, the step itself is all that is known of the assumed R.
    noise: Any = np.where(desroziers.variance > 0, desroziers.variance, np.nan)
    step = _where(has_assigned, factors.step, rescaled(desroziers, 1 / noise))
    before = (noise + estimates["desroziers_background"].variance) / noise
    before = np.where(has_assigned, factors.before, before)
    after = (noise - estimates["desroziers_analysis"].variance) / noise
    after = np.where(has_assigned, factors.after, after)

    def iterate(is_known_wrong: NDArray) -> IteratedFactor:
        retained = estimates["retained"]
        return by_row(
            iterated_factor, step, before, after, retained, is_known_wrong, has_assigned
        )

    factor = iterate(np.zeros_like(has_assigned))
    if layer is not None:
        rejections = np.bincount(layer, factor.is_iterated)
        is_layer_wrong = rejections >= np.maximum(_MANY_BOXES * np.bincount(layer), 2)
        factor = iterate(is_layer_wrong[layer])
    # An assigned R that is too large correlates the products, and is allowed for.
    is_too_large = factor.is_iterated & (factor.one_step < 1)
    flags = desroziers.flags & ~flag_where(is_too_large, Flag.SHAPES_ALIKE)
    estimate = factor.estimate._replace(count=desroziers.count, flags=flags)
    assumed = np.where(has_assigned, estimates["assigned_variance"], noise)
    is_positive = (step.variance > 0) & (desroziers.variance > 0)
    unit: Any = np.where(is_positive, assumed, np.nan)
    return _DesroziersCandidate(
        rescaled(estimate, unit), factor.one_step * unit, np.asarray(factor.is_iterated)
    )


def _choose_basis(
    candidates: dict[str, VarianceEstimate], has_boxes: bool, size: int
) -> NDArray:
    """Name each group's leading estimator: the first usable one in a fixed order."""

    def is_usable(name: str) -> NDArray:
        if name not in candidates:
            return np.zeros(size, bool)
        variance = np.asarray(candidates[name].variance)
        # A box that is negative by chance still says something of its layer.
        return np.isfinite(variance) if has_boxes else variance > 0

    is_fit_sound = _FIT in candidates and _is_sound(candidates[_FIT])
    choices = [
        ("triple_collocation", is_usable("triple_collocation")),
        ("desroziers", is_usable("desroziers")),
        ("karspeck", is_usable("karspeck")),
        (_FIT, is_usable(_FIT) & is_fit_sound),
        ("fu", is_usable("fu")),
        (_FIT, is_usable(_FIT)),  # A doubtful fit comes last.
    ]
    names, conditions = zip(*choices, strict=True)
    return np.select(conditions, names, "none")


def _check_against_rivals(
    lead: VarianceEstimate,
    basis: NDArray,
    candidates: dict[str, VarianceEstimate],
    fallback: NDArray,
    estimates: Estimates,
) -> tuple[VarianceEstimate, dict[str, NDArray]]:
    """Hold the lead against each rival, and widen its interval where they differ.

    A lead that was iterated may go back as far as its `fallback`, which is one step.

    Returns:
        The lead, and for each estimator, the groups in which it is part of a
        contradiction.
    """
    nothing = _no_estimate(basis.size)
    rivals = {}
    is_contradicted = {name: np.zeros(basis.size, bool) for name in candidates}
    for name in _RIVALS:
        if name not in candidates:
            continue
        is_rival = (basis != name) & _is_sound(candidates[name])
        if is_rival.any():
            rivals[name] = _where(is_rival, candidates[name], nothing)
            unflagged = lead._replace(flags=np.zeros_like(lead.flags))
            checked = by_row(reconciled, unflagged, rivals[name], fallback)
            is_contradicted[name] = checked.flags != 0
            lead = _with_flags(checked, lead.flags)
    is_lead_contradicted = np.asarray((lead.flags & int(Flag.CONTRADICTED)) > 0)
    for name in candidates:
        is_contradicted[name] |= (basis == name) & is_lead_contradicted

    if (is_by_karspeck := basis == "karspeck").any():
        spread, assigned = estimates["explained"], estimates["assigned_variance"]
        fit = rivals.get(_FIT, nothing)
        wider = by_row(with_doubt_on_spread, lead, spread, assigned, fit)
        lead = _where(is_by_karspeck, wider, lead)
    return lead, is_contradicted


def _is_sound(estimate: VarianceEstimate) -> NDArray:
    """Say where an estimate has an interval, and no flag."""
    return np.asarray(estimate.flags == 0) & np.isfinite(estimate.low + estimate.high)


def _shrink_to_layer(lead: VarianceEstimate, layer: NDArray) -> VarianceEstimate:
    """Shrink each box towards its layer, whose data make up for its own few."""
    count = np.where(np.isfinite(lead.variance), lead.count, 0.0)
    variance = by_set(shrunk_to_layer, layer, lead.variance, lead.standard_error, count)
    in_other_boxes = np.bincount(layer, count)[layer] - count
    has_moved = ~np.isclose(variance, lead.variance, rtol=1e-6, atol=0)
    is_mended = has_moved & (in_other_boxes >= FEWEST_VALUES)
    return lead._replace(
        variance=variance,
        low=np.minimum(lead.low, variance),
        high=np.maximum(lead.high, variance),
        flags=lead.flags & ~flag_where(is_mended, Flag.TOO_FEW | Flag.NEGATIVE),
    )


def _no_estimate(size: int) -> VarianceEstimate:
    """Return so many estimates that are NaN, with no data and no flags."""
    nan = np.full(size, np.nan)
    zero = np.zeros(size, int)
    return VarianceEstimate._make([nan, nan, nan, nan, zero, zero])


def _where(
    condition: NDArray, chosen: VarianceEstimate, other: VarianceEstimate
) -> VarianceEstimate:
    """Apply `np.where` to every field of two estimates."""
    return jax.tree.map(lambda *fields: np.where(condition, *fields), chosen, other)


def _with_flags(estimate: VarianceEstimate, flags: Any) -> VarianceEstimate:
    return estimate._replace(flags=estimate.flags | flags)
