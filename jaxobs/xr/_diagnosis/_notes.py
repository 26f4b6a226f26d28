"""Reasons to doubt a diagnosis, each with its remedy."""

import numpy as np
import xarray

from jaxobs.estimate import Flag
from jaxobs.io._datasets import ESTIMATORS, key_at, label
from jaxobs.xr._common import name_groups
from jaxobs.xr._diagnosis._tally import Tally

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
        "the analysis is inconsistent: it moves away from the observations, or past "
        "them",
    ),
    Flag.DRIFT: (
        "drift",
        "the departures drift, as in a spin-up: those at one end of the period differ "
        "in size from the rest. Cut it with `start` or `end`",
    ),
    Flag.TAILS_CUT: (
        "cut",
        "quality control cut the tails, with over 1% rejected as outliers, so the "
        "estimates are low",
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
    Flag.AT_LIMIT: ("unfitted", "no correlation length fits the covariances"),
    Flag.NOT_CONVERGED: ("unfitted", "the fit did not converge"),
}
_NEEDS = {
    "desroziers": "analysis departures (O-A)",
    "desroziers_ivanov": "O-A, assigned errors and the spread of the analyses",
    "karspeck": "an ensemble's members or spread",
    "hollingsworth_lonnberg": "100 positions in a file, and close pairs on one level",
}


def notes_on(tally: Tally, root: xarray.Dataset) -> list[str]:
    notes = [
        f"{source}{f' and {count - 1:,} more' * (count > 1)}: {note}"
        for note, (source, count) in tally.notes.items()
    ]
    names = [label(key_at(root, index)) for index in range(root.sizes["group"])]
    nothing = np.zeros(len(names), int)
    flags = {
        title: root[f"{name}_flags"].values
        for name, title in ESTIMATORS.items()
        if f"{name}_flags" in root
    }
    for flag, (_, meaning) in DOUBTS.items():
        raised = {
            title: own & flag > 0 for title, own in flags.items() if (own & flag).any()
        }
        if raised:
            which = f" ({', '.join(raised)})" * (len(raised) < len(flags))
            where = name_groups(names, np.any(list(raised.values()), axis=0))
            notes.append(f"{where}{which}: {meaning}.")
    if "cost_ratio" in root:
        wrong = (
            (root["cost_ratio_low"] > 1.5) | (root["cost_ratio_high"] < 1 / 1.5)
        ).values
        if wrong.any():
            notes.append(
                f"{name_groups(names, wrong)}: 2J/n is far from 1, so the assumed "
                "errors are wrong, and one step from O-A will not reach the right ones."
            )
    small = np.asarray(root.get("hollingsworth_lonnberg_length_flags", nothing))
    small = small & (Flag.SMALL_DOMAIN | Flag.AT_LIMIT) == Flag.SMALL_DOMAIN
    if small.any():
        notes.append(
            f"{name_groups(names, small)}: the domain is under ten lengths wide, so "
            "the intervals of the background variance and the length are too narrow."
        )
    for name, needs in _NEEDS.items():
        absent = np.isnan(np.asarray(root.get(f"{name}_variance", nothing + np.nan)))
        if absent.any():
            where = "" if absent.all() else f" for {name_groups(names, absent)}"
            notes.append(f"No {ESTIMATORS[name]} estimate{where}: it needs {needs}.")
    return notes


def words_for(flags: int) -> list[str]:
    return list(
        dict.fromkeys(word for flag, (word, _) in DOUBTS.items() if flags & flag)
    )
