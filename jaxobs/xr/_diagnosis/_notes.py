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
_DOUBTS = {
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
# What each estimator needs, to say where it gave nothing.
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
    names = _group_names(table)
    notes = _notes_on_files(survey)
    notes += _notes_on_flags(table, names)
    notes += _notes_on_assumptions(table, names)
    if "fu_variance" in table and "karspeck_variance" not in table:
        notes += _notes_on_fu(table)
    for estimator, need in _expected_estimators(survey, has_too_many_boxes).items():
        is_absent = np.isnan(_column(table, f"{estimator}_variance", np.nan))
        if is_absent.any():
            where = "" if is_absent.all() else f" for {name_groups(names, is_absent)}"
            notes.append(
                f"No {ESTIMATORS[estimator]} estimate{where}: it needs {need}."
            )
    return notes


def words_for(flags: int) -> list[str]:
    """Return the words by which tables show the bits that are set in `flags`."""
    words = [word for flag, (word, _) in _DOUBTS.items() if flags & flag]
    return list(dict.fromkeys(words))


def _group_names(table: xarray.Dataset) -> list[str]:
    names = key_names(table)
    return [label(dict(zip(names, key, strict=True))) for key in keys_in(table)]


def _column(table: xarray.Dataset, name: str, absent: float) -> NDArray:
    """Return a variable of the table, or the value `absent` for every group."""
    if name in table:
        return table[name].values
    return np.full(table.sizes["group"], absent)


def _expected_estimators(survey: Survey, has_too_many_boxes: bool) -> dict[str, str]:
    """Return the estimators whose absence deserves a note, with what each needs."""
    if survey.options.triple:
        needs = {"triple_collocation": "four rows or more, and three series that vary"}
    elif survey.is_collocated:
        needs = {"karspeck": _NEEDS["karspeck"], "fu": "times, in two months or more"}
    else:
        needs = dict(_NEEDS)
        if has_too_many_boxes:
            needs["hollingsworth_lonnberg"] = (
                f"`max_distance`, in over {MOST_BOXES} boxes"
            )
    return needs | {"recommended": "a positive estimate from one of the estimators"}


def _notes_on_files(survey: Survey) -> list[str]:
    """Return each note on the files once, with the first file that it applies to."""
    notes = []
    for note, (source, count) in survey.notes.items():
        others = f" and {count - 1:,} more" if count > 1 else ""
        notes.append(f"{source}{others}: {note}")
    return notes


def _notes_on_flags(table: xarray.Dataset, names: list[str]) -> list[str]:
    """Return a note for each flag, with the groups and estimators that raised it."""
    # Those that are only shown for comparison would drown the rest.
    for_comparison = ["box_scatter"]
    if "karspeck_variance" in table:
        for_comparison.append("fu")
    flags_by_title = {
        title: table[f"{name}_flags"].values
        for name, title in ESTIMATORS.items()
        if f"{name}_flags" in table and name not in for_comparison
    }
    notes = []
    for flag, (_, meaning) in _DOUBTS.items():
        is_raised = {
            title: (flags & flag) > 0
            for title, flags in flags_by_title.items()
            if (flags & flag).any()
        }
        if is_raised:
            is_by_all = len(is_raised) == len(flags_by_title)
            which = "" if is_by_all else f" ({', '.join(is_raised)})"
            where = name_groups(names, np.any(list(is_raised.values()), axis=0))
            notes.append(f"{where}{which}: {meaning}.")
    return notes


def _notes_on_assumptions(table: xarray.Dataset, names: list[str]) -> list[str]:
    """Return notes on assumed errors that are wrong, and on domains that are small."""
    notes = []
    is_iterated = table["recommended_basis"].values == list(BASES).index("iterated")
    if is_iterated.any():
        notes.append(
            f"{name_groups(names, is_iterated)}: 2J/n is not 1, so the assumed errors "
            "are wrong, and Desroziers' one step falls short of the right ones. The "
            "recommended estimate allows for that."
        )
    flags = _column(table, "hollingsworth_lonnberg_length_flags", 0)
    # A length that ran to its limit says nothing of the domain.
    is_small = ((flags & Flag.SMALL_DOMAIN) > 0) & ((flags & Flag.AT_LIMIT) == 0)
    if is_small.any():
        notes.append(
            f"{name_groups(names, is_small)}: the domain is under ten lengths wide, so "
            "the intervals of the background variance and the length are too narrow."
        )
    return notes


def _notes_on_fu(table: xarray.Dataset) -> list[str]:
    """Return notes on negative model errors, and on what Fu's estimate is of."""
    notes = []
    if negative := np.count_nonzero(table["fu_model_variance"].values < 0):
        size = table.sizes["group"]
        notes.append(
            f"Fu's model error is negative in {negative:,} of {size:,} groups. Unless "
            "the record is short, the model likely follows the observations with too "
            "small an amplitude, and the observation error comes out too large."
        )
    has_series = table["fu_count"].values > 1
    observations = table["count"].values[has_series].sum()
    periods = table["fu_count"].values[has_series].sum()
    if observations > 1.5 * periods:
        notes.append(
            "Fu's estimate is of the error of a group's mean over a period, of "
            f"{observations / periods:.3g} observations on average. The recommended "
            "one is that of one observation."
        )
    return notes
