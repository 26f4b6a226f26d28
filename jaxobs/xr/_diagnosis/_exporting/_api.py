"""Handing a diagnosed R back to the assimilation system."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, get_args

import xarray

from jaxobs._choices import check_choice
from jaxobs.io._datasets import diagnosis_in
from jaxobs.io._files import check_outputs
from jaxobs.xr._diagnosis._exporting._gsi import to_errtable, to_rcov
from jaxobs.xr._diagnosis._exporting._jedi import to_jedi
from jaxobs.xr._diagnosis._exporting._observation_files import to_observation_file
from jaxobs.xr._diagnosis._exporting._selection import choose
from jaxobs.xr._diagnosis._exporting._table import to_table

FilePath = str | os.PathLike[str]
Target = Literal["jedi", "gsi", "errtable", "dart", "roms", "table"]


def export(
    result: xarray.DataTree | FilePath,
    out: FilePath,
    *,
    to: Target,
    estimator: str | None = None,
    template: FilePath | None = None,
    select: Mapping[str, Any] | None = None,
    scale: bool | None = None,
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
        to: "jedi" and "gsi" get a matrix. "errtable" (GSI's conventional errors),
            "dart" and "roms" get a copy of `template`. "table" is a CSV file.
        estimator: By default "recommended". Naming one, such as "desroziers" or
            "karspeck", also says which to believe where they contradict each other.
        template: The observation file or error table whose errors are to be changed.
        select: Only the groups with these keys, each a value or a list of them.
        scale: Whether to multiply the assigned variances, or to replace them. By
            default they are multiplied where they vary, to keep their pattern.
        force: Write estimates that are flagged.
        skip_flagged: Leave those out, so that they keep their assigned errors.
        diagonal: Leave out the correlations between channels.
        condition_number, method, on: For `covariance.recondition`.
        total_channels: For GSI, the instrument's rows in `satinfo`. It is needed unless
            the departures were GSI's own.

    Returns:
        The configuration lines that the system needs. Comments before them say what was
        done, and name every group that was not written.
    """
    check_choice("to", to, get_args(Target))
    if (template is None) == (to in ("errtable", "dart", "roms")):
        raise ValueError(
            "`template` is the observation file or error table to copy: for dart, roms "
            "and errtable, and only them."
        )
    inputs = [Path(x) for x in (result, template) if isinstance(x, str | os.PathLike)]
    check_outputs([out := Path(out)], inputs)
    options = {"force": force, "skip_flagged": skip_flagged, "scale": scale}
    chosen = choose(diagnosis_in(result), select or {}, estimator, **options)
    reconditioning = {"condition_number": condition_number, "method": method, "on": on}
    reconditioning = None if diagonal else reconditioning

    if to == "jedi":
        report, lines = to_jedi(chosen, out, reconditioning)
    elif to == "gsi":
        report, lines = to_rcov(chosen, out, reconditioning, total_channels)
    elif template is None:
        report, lines = to_table(chosen, out), ""
    elif to == "errtable":
        report, lines = to_errtable(chosen, out, Path(template))
    else:
        report, lines = to_observation_file(chosen, out, Path(template), to), ""
    mark = "!" if to in ("gsi", "errtable") else "#"
    return "".join(f"{mark} {' '.join(line.split())}\n" for line in report) + lines
