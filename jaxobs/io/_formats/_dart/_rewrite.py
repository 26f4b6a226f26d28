"""A DART observation file with new error variances."""

import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._files import by_count, check_outputs, written_whole
from jaxobs.io._formats._dart._read import as_raw_columns
from jaxobs.io._formats._dart._records import record_error
from jaxobs.io._formats._dart._sequence import load, observation_copy, open_sequence
from jaxobs.io._formats._rows import template_rows
from jaxobs.io._standard import ReadingOptions

_COPY_BYTES = 2**20


def rewrite_dart(
    template: Path,
    out: Path,
    new_variance: Callable[[xarray.Dataset], NDArray],
) -> int:
    """Copy an obs_seq file, changing its error variances and no other byte.

    Args:
        template: An uncompressed obs_seq, ASCII or binary. It needs no prior copies.
        out: The file to write.
        new_variance: Gives one variance a row, or NaN to keep the row's own. Its
            argument has `observed`, `assigned_variance`, and the type, time, position,
            vertical and QC columns of the departures dataset.

    Returns:
        How many variances differ from the template's.
    """
    check_outputs([out], [template])
    options = ReadingOptions()
    sequence = open_sequence(template, template)
    observed = observation_copy(sequence.header)
    loaded = load(sequence, {} if observed is None else {"observed": observed})
    old = loaded.values["assigned_variance"].copy()  # The caller may work in place.
    raw = as_raw_columns(template, loaded, options)
    requested = np.asarray(new_variance(template_rows(raw, options)), np.float64)
    if requested.shape != old.shape:
        rows = by_count(
            old.size, "its one observation", f"each of its {old.size:,} observations"
        )
        raise ValueError(
            f"{template}: needs one new variance for {rows}, got shape "
            f"{requested.shape}."
        )
    new = sequence.as_stored(requested)
    if (bad := ~np.isnan(new) & ~(np.isfinite(new) & (new > 0))).any():
        row = np.argmax(bad)
        cause = (
            f"the new variance, {requested[row]:g}, must be positive and finite in the "
            "file's precision"
        )
        raise record_error(template, row, cause)

    changed = ~np.isnan(new) & (new != old)
    edits = zip(
        loaded.variance_span[changed].tolist(), new[changed].tolist(), strict=True
    )
    with (
        written_whole(out) as scratch,
        template.open("rb") as source,
        scratch.open("wb") as target,
    ):
        at = 0
        for (start, stop), variance in edits:
            for position in range(at, start, _COPY_BYTES):
                target.write(source.read(min(_COPY_BYTES, start - position)))
            target.write(sequence.encode(variance))
            at = source.seek(stop)
        shutil.copyfileobj(source, target)
    return int(changed.sum())
