"""Handing a diagnosed R back to the assimilation system."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._choices import check_choice
from jaxobs.io._datasets import GroupKeys, diagnosis_in, groups_of, key_at
from jaxobs.io._files import check_outputs
from jaxobs.io._formats import (
    Rcov,
    anavinfo_lines,
    jedi_error_lines,
    rewrite_dart,
    rewrite_roms,
    write_jedi,
    write_rcov,
)
from jaxobs.xr._common import keys_of
from jaxobs.xr._diagnosis._matrix import Exported, exported_matrix
from jaxobs.xr._diagnosis._selection import Chosen, choose

FilePath = str | os.PathLike[str]


def export(
    result: xarray.DataTree | FilePath,
    out: FilePath,
    *,
    to: Literal["jedi", "gsi", "dart", "roms"],
    estimator: str | None = None,
    template: FilePath | None = None,
    select: Mapping[str, Any] | None = None,
    scale: bool = False,
    force: bool = False,
    skip_flagged: bool = False,
    diagonal: bool = False,
    condition_number: float = 100.0,
    method: Literal["ridge", "eigenvalue"] = "ridge",
    on: Literal["correlation", "covariance"] = "correlation",
    total_channels: int | None = None,
) -> str:
    """Write the R of a diagnosis in the form that an assimilation system reads.

    Args:
        result: From `diagnose`, or its file.
        out: The file to write.
        to: "jedi" and "gsi" get a matrix. "dart" and "roms" get a copy of `template`.
        estimator: By default, the first that the result has of "desroziers",
            "desroziers_ivanov", "karspeck", "hollingsworth_lonnberg" and "fu".
        template: The observation file whose variances are to be changed.
        select: Only the groups with these keys, each a value or a list of them.
        scale: Multiply each observation's assigned variance, and do not replace it.
        force: Write estimates that are flagged.
        skip_flagged: Leave those out, so that they keep their assigned errors.
        diagonal: Leave out the correlations between channels.
        condition_number, method, on: For `covariance.recondition`.
        total_channels: For GSI, the instrument's rows in `satinfo`.

    Returns:
        The configuration lines that the system needs, and as comments, what was done.
    """
    check_choice("to", to, ("jedi", "gsi", "dart", "roms"))
    if (template is None) == (to in ("dart", "roms")):
        raise ValueError(
            "`template` is the observation file to copy: for dart and roms, and only "
            "them."
        )
    inputs = [Path(x) for x in (result, template) if isinstance(x, str | os.PathLike)]
    check_outputs([out := Path(out)], inputs)
    tree = diagnosis_in(result)
    groups = groups_of(tree.to_dataset())
    chosen = choose(groups, select or {}, estimator, force, skip_flagged)
    if template is not None:
        return _rewrite(chosen, Path(template), out, to, scale)

    options = {"condition_number": condition_number, "method": method, "on": on}
    found = exported_matrix(tree, chosen, to, None if diagonal else options)
    if to == "jedi":
        return _to_jedi(found, chosen, out, scale)
    seen = sum(
        key_at(groups, k) | {"channel": None} == found.key | {"channel": None}
        for k in range(groups.sizes["group"])
    )
    return _to_gsi(found, out, total_channels or found.total_channels, seen)


def _to_jedi(found: Exported, chosen: Chosen, out: Path, scale: bool) -> str:
    rows: dict[str, Any] = {"variables": found.labels}
    if found.axis == "channel":
        name = found.key.get("type") or "brightnessTemperature"
        rows = {"channels": found.labels, "variable_name": name}
    variances = found.matrix.diagonal()
    if scale:
        over_assigned = chosen.variances(scale=True) / chosen.variances()
        variances = variances * over_assigned[np.isfinite(over_assigned)]
    filters = jedi_error_lines(variances, inflate=scale, **rows)
    model = write_jedi(out, found.matrix, **rows).partition("obs filters:")[0]
    return _comments("#", found.report) + model + filters


def _to_gsi(found: Exported, out: Path, total: int | None, seen: int) -> str:
    guess = f"satinfo is taken to have {seen} channels: if not, give total_channels"
    instrument = str(found.key.get("platform") or "instrument").replace(" ", "_")
    table = anavinfo_lines(instrument, out.name)
    write_rcov(out, Rcov(np.array(found.labels), found.matrix, int(total or seen)))
    unnamed = ["put satinfo's name for the word instrument"] * (
        not found.key.get("platform")
    )
    return _comments("!", found.report + [guess] * (not total) + unnamed) + table


def _rewrite(chosen: Chosen, template: Path, out: Path, to: str, scale: bool) -> str:
    bins, report = GroupKeys.of(chosen.groups), []
    places = {tuple(key.values()): k for k, key in enumerate(chosen.keys())}

    def new_variance(observations: xarray.Dataset) -> NDArray:
        numbers, keys = keys_of(observations, bins)
        if to == "dart" and places.keys().isdisjoint(keys):
            # DART has one column for both, which the diagnosis may have read otherwise.
            swap = {"depth": "height", "height": "depth"}
            swapped = observations.rename(
                {k: x for k, x in swap.items() if k in observations}
            )
            numbers, keys = keys_of(swapped, bins)
        group = np.array([places.get(key, -1) for key in keys], int)
        wanted = np.isin(np.arange(len(places)), group)
        values = np.append(chosen.variances(wanted, scale=scale), np.nan)[
            group[numbers]
        ]
        if np.isnan(values).all():
            raise ValueError(
                f"{template}: none of its observations is in a group with an estimate."
            )
        changed, old = np.isfinite(values), observations["assigned_variance"].values
        verb = "scaled" if scale else "replaced"
        report.append(
            f"{changed.sum():,} of {values.size:,} variances {verb}, by "
            f"{chosen.estimator}"
        )
        own = pandas.Series(old[changed]).groupby(numbers[changed])
        if not scale and np.any(np.asarray(own.max()) > 4 * np.asarray(own.min())):
            report.append(
                "warning: assigned errors that varied over twofold within a group are "
                "now equal. To keep their pattern, use scale, or diagnose by layer"
            )
        return values * old if scale else values

    (rewrite_dart if to == "dart" else rewrite_roms)(template, out, new_variance)
    return _comments("#", report)


def _comments(mark: str, lines: list[str]) -> str:
    return "".join(f"{mark} {' '.join(line.split())}\n" for line in lines)
