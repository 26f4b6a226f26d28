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
from jaxobs.xr._diagnosis._exporting._selection import select_groups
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

    This is all of `jaxobs export`. It refuses estimates that are flagged, until you
    give `force` or `skip_flagged`. A table is the exception, and shows their flags.

    Args:
        result: What `diagnose` returned, or the file that it was written to.
        out: The file to write.
        to: The system to write for. "jedi" and "gsi" get a matrix. "errtable" (GSI's
            conventional errors), "dart" and "roms" get a copy of `template`. "table" is
            a CSV file with a row for each group.
        estimator: The estimate to write, by default "recommended". Naming one, such as
            "desroziers" or "karspeck", also says which to believe where they contradict
            each other.
        template: The observation file or error table whose errors are to be changed. It
            is needed for "errtable", "dart" and "roms", and refused for the others.
        select: Write only the groups with these keys, each with a value or a list of
            them, as in `{"channel": [4, 7]}`. By default all are written.
        scale: Whether to multiply the assigned variances, or to replace them. By
            default they are multiplied where they vary by over 5%, to keep their
            pattern.
        force: Whether to write estimates that are flagged. A variance that is not
            positive is refused all the same.
        skip_flagged: Whether to leave those out, so that they keep their assigned
            errors.
        diagonal: Whether to leave out the correlations between channels.
        condition_number: The largest condition number to leave a matrix with, for
            `covariance.recondition`. If it is infinite, the matrix is only symmetrised.
        method: How to lower the condition number. "ridge" adds to every eigenvalue, and
            "eigenvalue" raises only the small ones.
        on: What to recondition. "correlation" keeps the variances, and "covariance"
            raises them.
        total_channels: For "gsi", the instrument's number of rows in `satinfo`. It is
            needed unless the departures were GSI's own.

    Returns:
        The configuration lines that the system needs. Comments before them say what was
        done, and name every group that was not written.

    Raises:
        ValueError: An estimate to be written is flagged or not positive, or the format
            cannot tell the groups apart.

    Examples:
        These departures are simulated, from a system whose B and R are both rightly 4.

        >>> import pathlib, tempfile, warnings
        >>> import numpy as np
        >>> import pandas
        >>> import xarray
        >>> from jaxobs import xr
        >>> observed = np.random.default_rng(0).normal(0, 8**0.5, 2000)
        >>> columns = {
        ...     "observed": observed,
        ...     "background": np.zeros(2000),
        ...     "analysis": observed / 2,
        ... }
        >>> departures = xarray.Dataset({k: ("obs", x) for k, x in columns.items()})
        >>> with warnings.catch_warnings(action="ignore"):  # Of the other estimators.
        ...     result = xr.diagnose(departures)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "errors.csv")
        ...     print(xr.export(result, path, to="table"), end="")
        ...     print(pandas.read_csv(path)["std"].round(1).item())
        # 1 of 1 groups, by recommended
        2.0
    """
    check_choice("to", to, get_args(Target))
    needs_template = to in ("errtable", "dart", "roms")
    if needs_template != (template is not None):
        raise ValueError(
            "`template` is the observation file or error table to copy: for dart, roms "
            "and errtable, and only them."
        )
    out = Path(out)
    inputs = [Path(x) for x in (result, template) if isinstance(x, str | os.PathLike)]
    check_outputs([out], inputs)
    selection = select_groups(
        diagnosis_in(result),
        select or {},
        estimator,
        force=force,
        skip_flagged=skip_flagged,
        scale=scale,
    )
    reconditioning = None
    if not diagonal:
        reconditioning = {
            "condition_number": condition_number,
            "method": method,
            "on": on,
        }

    configuration = ""
    if to == "jedi":
        report, configuration = to_jedi(selection, out, reconditioning)
    elif to == "gsi":
        report, configuration = to_rcov(selection, out, reconditioning, total_channels)
    elif template is None:
        report = to_table(selection, out)
    elif to == "errtable":
        report, configuration = to_errtable(selection, out, Path(template))
    else:
        report = to_observation_file(selection, out, Path(template), to)
    mark = "!" if to in ("gsi", "errtable") else "#"
    # A name from a file may hold a line break, which would end its comment.
    comments = [f"{mark} {' '.join(line.split())}\n" for line in report]
    return "".join(comments) + configuration
