"""Reasons to doubt a diagnosis, each with its remedy."""

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.estimate import Flag
from jaxobs.io._datasets import BASES, ESTIMATORS, key_names, keys_in, label
from jaxobs.xr._common import name_groups
from jaxobs.xr._diagnosis._accumulators import MOST_BOXES
from jaxobs.xr._diagnosis._source import Survey

# For each flag: a word for tables, and what it means.
DOUBTS = {
    Flag.NEGATIVE: (
        "negative",
        "a variance is negative: the assumptions fail, or the data are too few",
    ),
    Flag.TOO_FEW: (
        "few",
        "too few data for a sound estimate or interval. Give more files, or fewer keys",
    ),
    Flag.BIASED: (
        "biased",
        "the background or the analysis is biased: the departures' mean is large "
        "beside their spread, and a bias that varies passes for error",
    ),
    Flag.INCONSISTENT: (
        "inconsistent",
        "no errors of the kind assumed could give these data. An analysis moves away "
        "from the observations or past them, or three series share no one signal, or "
        "two of them are copies",
    ),
    Flag.DRIFT: (
        "drift",
        "the departures drift, as in a spin-up: those at one end of the period differ "
        "in size from the rest. Cut it with `start` or `end`",
    ),
    Flag.TAILS_CUT: (
        "cut",
        "quality control cut the tails, with over 1% rejected as outliers, so the "
        "papers' estimates are low. The recommended one corrects for that, unless it "
        "is flagged too",
    ),
    Flag.SHAPES_ALIKE: (
        "alike",
        "the two errors' correlations are too alike in shape, at the distances "
        "sampled, to be separated well",
    ),
    Flag.GROSS: (
        "gross",
        "a few departures make up most of the variance. Look for gross errors, fill "
        "values or mixed units",
    ),
    Flag.NO_LEVELS: (
        "levels",
        "rows at one place and time have no depth or pressure to tell them apart, so "
        "differences between levels pass for noise. Name the vertical coordinate with "
        "`columns` (--column depth=NAME)",
    ),
    Flag.WEAK_MODEL: (
        "weak",
        "the split leaves the model no error, or less than none. The model likely "
        "follows the observations with too small an amplitude, or has assimilated "
        "them. The observation error then comes out too large",
    ),
    Flag.PERTURBED: (
        "perturbed",
        "the departures are from observations that were perturbed, as in a member of "
        "an ensemble of analyses, so the estimates are too large. Use the control "
        "member",
    ),
    Flag.CONTRADICTED: (
        "contradicted",
        "the estimators contradict each other, so the assumptions of one of them fail. "
        "The recommended interval holds them all, and `export` asks which to believe",
    ),
    Flag.NOT_IDENTIFIABLE: (
        "unrelated",
        "two of the three series hardly vary together, so they share no clear signal",
    ),
    Flag.AT_LIMIT: ("unfitted", "no correlation length fits the covariances"),
    Flag.NOT_CONVERGED: ("unfitted", "the fit did not converge"),
}
_NEEDS = {
    "desroziers": "analysis departures (O-A)",
    "desroziers_ivanov": "O-A, assigned errors and the spread of the analyses",
    "karspeck": "an ensemble's members or spread",
    "hollingsworth_lonnberg": "100 positions in a file, and close pairs on one level",
}


def notes_on(
    table: xarray.Dataset, survey: Survey, has_too_many_boxes: bool
) -> list[str]:
    """Return the notes on the files, and then those on the `table` of groups."""
    notes = [
        f"{source}{f' and {count - 1:,} more' if count > 1 else ''}: {note}"
        for note, (source, count) in survey.notes.items()
    ]
    names = group_names(table)
    notes += _on_flags(table, names) + _on_assumptions(table, names)
    if "fu_variance" in table and "karspeck_variance" not in table:
        notes += _on_fu(table)
    needs = dict(_NEEDS)
    if survey.is_collocated:
        needs = {"karspeck": needs["karspeck"], "fu": "times, in two months or more"}
    elif has_too_many_boxes:
        needs["hollingsworth_lonnberg"] = f"`max_distance`, in over {MOST_BOXES} boxes"
    if survey.options.triple:
        needs = {"triple_collocation": "four rows or more, and three series that vary"}
    needs["recommended"] = "a positive estimate from one of the estimators"
    for name, what in needs.items():
        is_absent = np.isnan(_column(table, f"{name}_variance", np.nan))
        if is_absent.any():
            where = "" if is_absent.all() else f" for {name_groups(names, is_absent)}"
            notes.append(f"No {ESTIMATORS[name]} estimate{where}: it needs {what}.")
    return notes


def group_names(table: xarray.Dataset) -> list[str]:
    names = key_names(table)
    return [label(dict(zip(names, key, strict=True))) for key in keys_in(table)]


def words_for(flags: int) -> list[str]:
    return list(dict.fromkeys(x for flag, (x, _) in DOUBTS.items() if flags & flag))


def _column(table: xarray.Dataset, name: str, absent: float) -> NDArray:
    return (
        table[name].values if name in table else np.full(table.sizes["group"], absent)
    )


def _on_flags(table: xarray.Dataset, names: list[str]) -> list[str]:
    # Those that are only shown for comparison would drown the rest.
    is_aside = {"box_scatter": True, "fu": "karspeck_variance" in table}
    flags = {
        title: table[f"{name}_flags"].values
        for name, title in ESTIMATORS.items()
        if f"{name}_flags" in table and not is_aside.get(name)
    }
    notes = []
    for flag, (_, meaning) in DOUBTS.items():
        raised = {title: x & flag > 0 for title, x in flags.items() if (x & flag).any()}
        if raised:
            which = f" ({', '.join(raised)})" if len(raised) < len(flags) else ""
            where = name_groups(names, np.any(list(raised.values()), axis=0))
            notes.append(f"{where}{which}: {meaning}.")
    return notes


def _on_assumptions(table: xarray.Dataset, names: list[str]) -> list[str]:
    notes = []
    is_iterated = table["recommended_basis"].values == list(BASES).index("iterated")
    if is_iterated.any():
        notes.append(
            f"{name_groups(names, is_iterated)}: 2J/n is not 1, so the assumed errors "
            "are wrong, and Desroziers' one step falls short of the right ones. The "
            "recommended estimate allows for that."
        )
    flags = _column(table, "hollingsworth_lonnberg_length_flags", 0)
    is_small = flags & (Flag.SMALL_DOMAIN | Flag.AT_LIMIT) == Flag.SMALL_DOMAIN
    if is_small.any():
        notes.append(
            f"{name_groups(names, is_small)}: the domain is under ten lengths wide, so "
            "the intervals of the background variance and the length are too narrow."
        )
    return notes


def _on_fu(table: xarray.Dataset) -> list[str]:
    notes, size = [], table.sizes["group"]
    if negative := np.count_nonzero(table["fu_model_variance"].values < 0):
        notes.append(
            f"Fu's model error is negative in {negative:,} of {size:,} groups. Unless "
            "the record is short, the model likely follows the observations with too "
            "small an amplitude, and the observation error comes out too large."
        )
    has_series = table["fu_count"].values > 1
    counts = [table[name].values[has_series].sum() for name in ("count", "fu_count")]
    if counts[0] > 1.5 * counts[1]:
        notes.append(
            "Fu's estimate is of the error of a group's mean over a period, of "
            f"{counts[0] / counts[1]:.3g} observations on average. The recommended one "
            "is that of one observation."
        )
    return notes
