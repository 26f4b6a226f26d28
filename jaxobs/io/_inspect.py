"""The work behind `jaxobs inspect`, which shows how a file is understood."""

from pathlib import Path
from typing import Any

from jaxobs.io._datasets import standard_departures
from jaxobs.io._read import read_raw, require_rows
from jaxobs.io._standard import (
    ReadingOptions,
    holds_departures,
    likely_variables,
    observed_column,
    standard_places,
    standardise,
    summarise,
)


def inspect_file(
    path: Path, var: str | None, options: ReadingOptions
) -> dict[str, Any]:
    """Return the summary of a file, read as the command that suits it would read it.

    With no `var`, a file of departures is read as `diagnose` reads it. Any other is
    read as `map` and `collocate` read it, and needs no `var` to show its coordinates.
    """
    raw = read_raw(path, options, departures=var is None)
    names = list(map(str, raw.variables))
    variables = likely_variables(raw, options.ignore)
    is_variable_unclear = len(variables) != 1 and "observed" not in (
        options.columns or {}
    )
    if var is None and holds_departures(names, options):
        rows = standard_departures(raw, options)
    elif var is None and is_variable_unclear:
        rows = standard_places(require_rows(raw), options, variables)
    else:
        observed = observed_column(require_rows(raw), var, options, None)
        rows = standardise(raw, {"observed": [observed]}, options)
    return summarise(rows) | {"source": rows.source, "variables": variables}
