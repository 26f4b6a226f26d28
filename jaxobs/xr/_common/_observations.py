"""Observations from files, datasets or data frames, standardised and joined."""

import dataclasses
import glob
import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs._status import Status
from jaxobs.io._datasets import POSITION_NAMES, stack_blocks
from jaxobs.io._files import labels
from jaxobs.io._read import read_raw, require_rows
from jaxobs.io._standard import (
    AXIS_ATTRIBUTES,
    ReadingOptions,
    Standardised,
    describe_counts,
    describe_no_positions,
    describe_reading,
    family,
    find_variable,
    observed_column,
    parsed_units,
    plain,
    source_of,
    standard_places,
    standardise,
)

Source = str | os.PathLike[str] | xarray.Dataset | pandas.DataFrame


@dataclass(frozen=True)
class Observations:
    """One variable's rows, which all workflows take in this form.

    Attributes:
        source: What messages call the files.
        name: The variable's name.
        attributes: Its attributes.
        positions: `lon` and `lat`, or `x` and perhaps `y`.
        values: The values to use. They are NaN where the file's status is not "used".
        noise: Each row's error variance, if a column gives it.
        metadata: `time` and `depth` where there are any, and the other columns.
        given_values: The value that the files give for every row, used or not.
        given_status: The status that they give it.
        notes: What the user should know about the files.
        reading: Two lines on how the first file was understood.
    """

    source: str
    name: str
    attributes: dict[str, Any]
    positions: dict[str, NDArray]
    values: NDArray
    noise: NDArray | None
    metadata: xarray.Dataset
    given_values: NDArray
    given_status: NDArray
    notes: tuple[str, ...] = ()
    reading: str = ""

    @property
    def is_set_aside(self) -> NDArray:
        """Mark the rows with a value that the files say is not to be used."""
        return (self.given_status != Status.USED) & np.isfinite(self.given_values)


def expanded(one_or_many: Any) -> list[Any]:
    """Return one source or many as a list, with each pattern replaced by its files."""
    in_memory = xarray.Dataset | xarray.DataArray | pandas.DataFrame
    is_single = isinstance(one_or_many, str | os.PathLike | in_memory)
    sources = []
    for source in [one_or_many] if is_single else one_or_many:
        if not isinstance(source, str | os.PathLike):
            sources.append(source)
            continue
        files = [] if os.path.exists(source) else sorted(glob.glob(os.fspath(source)))
        sources += map(Path, files or [source])
    paths = [source.resolve() for source in sources if isinstance(source, Path)]
    if (is_repeat := pandas.Index(paths).duplicated()).any():
        raise ValueError(f"{paths[is_repeat.argmax()]}: is given twice.")
    return sources


def _raw_columns_of(
    source: Source | xarray.DataArray, options: ReadingOptions, var: str | None = None
) -> xarray.Dataset:
    """Return a source's raw columns. `var` names an array that comes alone."""
    if isinstance(source, xarray.DataArray):
        return source.to_dataset(name=var or "observed")
    if isinstance(source, pandas.DataFrame):
        frame = source.reset_index(drop=source.index.names == [None])
        return xarray.Dataset({str(k): ("obs", _as_array(x)) for k, x in frame.items()})
    if isinstance(source, xarray.Dataset):
        return source
    return require_rows(read_raw(Path(source), options))


def _as_array(column: pandas.Series) -> NDArray:
    """Return a data frame's column in NumPy, with any zoned times put in UTC."""
    has_zone = isinstance(column.dtype, pandas.DatetimeTZDtype)
    return (column.dt.tz_convert(None) if has_zone else column).to_numpy()


def load_observations(
    sources: Any,
    var: str | None,
    options: ReadingOptions,
    *,
    noise: str | None = None,
    unneeded: Collection[Literal["time", "depth"]] = (),
) -> Observations:
    """Read the variable `var` of one source or several, with all that goes with it.

    `noise` names a column of error variances. `unneeded` is for `standardise`.
    """
    parts = []
    for source in expanded(sources):
        raw = _raw_columns_of(source, options, var)
        columns = {"observed": [observed_column(raw, var, options, noise)]}
        if noise:
            columns["noise"] = [find_variable(raw, noise, source_of(raw))]
        rows = standardise(raw, columns, options, unneeded=unneeded)
        if not rows.positions:
            raise ValueError(describe_no_positions(rows.source, raw.variables))
        parts.append(rows)
    if not parts:
        raise ValueError("No observations were given.")
    observations = _as_observations(_concatenated(parts))
    is_any_rejected = (observations.given_status == Status.REJECTED).any()
    if is_any_rejected and np.isnan(observations.values).all():
        flags = "".join(
            f" {name!r} has {describe_counts(counts)}."
            for name, (counts, _) in parts[0].flags.items()
        )
        raise ValueError(
            f"{observations.source}: every value of {observations.name!r} is flagged "
            f"as bad.{flags} Name the good flags with `accept` (--accept)."
        )
    return observations


def load_places(
    source: Source,
    like: ReadingOptions | None = None,
    unneeded: Collection[Literal["time", "depth"]] = (),
) -> Observations:
    """Read rows that need have no value, such as planned observations.

    The options in `like` are another file's, and apply to the columns that both have.
    """
    like = like or ReadingOptions()
    options = ReadingOptions(missing=[np.nan], date_order=like.date_order, flag="none")
    raw = _raw_columns_of(source, options)

    plain_names = {plain(str(name)) for name in raw.variables}

    def has(name: Any) -> bool:
        return isinstance(name, str) and plain(name) in plain_names

    options = dataclasses.replace(
        options,
        columns={
            role: column
            for role, column in (like.columns or {}).items()
            if has(column) and role != "observed"
        },
        units={name: x for name, x in (like.units or {}).items() if has(name)},
        ignore=list(filter(has, like.ignore)),
    )
    places = _as_observations(standard_places(raw, options, unneeded=unneeded))
    return dataclasses.replace(places, name=raw.attrs.get("variable"))


def as_rows(observations: Observations) -> xarray.Dataset:
    """Return one dataset of `observed`, `longitude`, `latitude` and the rest."""
    if "lon" not in observations.positions:
        raise ValueError(
            f"{observations.source}: needs positions named `lon` and `lat`."
        )
    standard = {
        POSITION_NAMES[axis]: ("obs", values, AXIS_ATTRIBUTES[axis])
        for axis, values in observations.positions.items()
    }
    standard["observed"] = "obs", observations.given_values, observations.attributes
    renames = {
        name: f"input_{name}" for name in standard if name in observations.metadata
    }
    rows = observations.metadata.rename(renames).assign(standard)
    return rows.assign_attrs(source=observations.source, variable=observations.name)


def _as_observations(rows: Standardised) -> Observations:
    """Return standardised rows in the form that the workflows take."""
    # That a row was on land or outside is the verdict of some earlier grid.
    is_elsewhere = np.isin(rows.status, (Status.ON_LAND, Status.OUTSIDE))
    status = np.where(is_elsewhere, Status.USED, rows.status).astype(np.int8)
    return Observations(
        source=rows.source,
        name=rows.name,
        attributes=rows.attributes,
        positions=rows.positions,
        values=np.where(status == Status.USED, rows.values["observed"], np.nan),
        noise=rows.values.get("noise"),
        metadata=rows.metadata,
        given_values=rows.values["observed"],
        given_status=status,
        notes=rows.notes,
        reading=describe_reading(rows),
    )


def _concatenated(parts: Sequence[Standardised]) -> Standardised:
    """Put the files' rows one after another, with gaps where one lacks a column."""
    first = parts[0]
    if len(parts) == 1:
        return first
    for part in parts:
        _check_alike(part, first)
    kinds: dict[Any, set[str]] = {}
    for part in parts:
        for name, column in part.metadata.variables.items():
            kind = "f" if column.dtype.kind in "fiub" else column.dtype.kind
            kinds.setdefault(name, set()).add(kind)
    blocks = []
    for part in parts:
        # A station may be a number in one file, and a name in the next.
        block = {
            str(name): labels(x.values) if len(kinds[name]) > 1 else x.values
            for name, x in part.metadata.variables.items()
        }
        blocks.append(block | {"/status": part.status})
    columns = stack_blocks(blocks)
    attributes = {
        k: x.attrs for part in parts for k, x in part.metadata.variables.items()
    }
    return dataclasses.replace(
        first,
        source=f"{first.source} and {len(parts) - 1:,} more",
        values=stack_blocks([part.values for part in parts]),
        status=columns.pop("/status"),
        positions=stack_blocks([part.positions for part in parts]),
        metadata=xarray.Dataset(
            {k: ("obs", x, attributes[k]) for k, x in columns.items()}
        ),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def _check_alike(part: Standardised, first: Standardised) -> None:
    """Refuse a file whose kind of positions, variable or units are not the first's."""
    if part.positions.keys() != first.positions.keys():
        raise ValueError(
            f"{part.source}: its positions are not of the kind in {first.source}."
        )
    if family(part.name) != family(first.name):
        raise ValueError(
            f"{part.source}: has {part.name!r}, where {first.source} has "
            f"{first.name!r}. Give them one name."
        )
    units = [str(x.attributes.get("units")) for x in (first, part)]
    known = parsed_units(units[0])
    if units[0] != units[1] and not (known and known == parsed_units(units[1])):
        raise ValueError(
            f"{part.source}: its units differ from those of {first.source}: "
            f"{' and '.join(sorted(units))}."
        )
