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
from jaxobs.io._datasets import POSITION_NAMES, stacked
from jaxobs.io._files import labels
from jaxobs.io._read import read_raw, with_rows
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
        name, attributes: The variable's.
        positions: `lon` and `lat`, or `x` and perhaps `y`.
        values: The values to use. They are NaN where the file's status is not "used".
        noise: Each row's error variance, if a column gives it.
        metadata: `time` and `depth` where there are any, and the other columns.
        given_values, given_status: What the files say of every row.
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
        """Which rows have a value that the files themselves say is not to be used."""
        return (self.given_status != Status.USED) & np.isfinite(self.given_values)


def expanded(given: Any) -> list[Any]:
    """Return one source or many as a list, with each pattern replaced by its files."""
    data = xarray.Dataset | xarray.DataArray | pandas.DataFrame
    is_single = isinstance(given, str | os.PathLike | data)
    sources = []
    for source in [given] if is_single else given:
        if not isinstance(source, str | os.PathLike):
            sources.append(source)
            continue
        files = [] if os.path.exists(source) else sorted(glob.glob(os.fspath(source)))
        sources += map(Path, files or [source])
    paths = [source.resolve() for source in sources if isinstance(source, Path)]
    if (twice := pandas.Index(paths).duplicated()).any():
        raise ValueError(f"{paths[twice.argmax()]}: is given twice.")
    return sources


def raw_of(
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
    return with_rows(read_raw(Path(source), options))


def _as_array(column: pandas.Series) -> NDArray:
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
        raw = raw_of(source, options, var)
        columns = {"observed": [observed_column(raw, var, options, noise)]}
        if noise:
            columns["noise"] = [find_variable(raw, noise, source_of(raw))]
        rows = standardise(raw, columns, options, unneeded=unneeded)
        if not rows.positions:
            raise ValueError(describe_no_positions(rows.source, raw.variables))
        parts.append(rows)
    if not parts:
        raise ValueError("No observations were given.")
    observations = _as_observations(_joined(parts))
    if (
        np.isnan(observations.values).all()
        and (observations.given_status == Status.REJECTED).any()
    ):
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
    raw = raw_of(source, options)

    def has(name: Any) -> bool:
        return isinstance(name, str) and plain(name) in map(
            plain, map(str, raw.variables)
        )

    options = dataclasses.replace(
        options,
        columns={
            ours: its
            for ours, its in (like.columns or {}).items()
            if has(its) and ours != "observed"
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
    ours = {
        POSITION_NAMES[axis]: ("obs", values, AXIS_ATTRIBUTES[axis])
        for axis, values in observations.positions.items()
    }
    ours["observed"] = "obs", observations.given_values, observations.attributes
    taken = {name: f"input_{name}" for name in ours if name in observations.metadata}
    rows = observations.metadata.rename(taken).assign(ours)
    return rows.assign_attrs(source=observations.source, variable=observations.name)


def _as_observations(rows: Standardised) -> Observations:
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


def _joined(parts: Sequence[Standardised]) -> Standardised:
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
    blocks = [
        {  # A station may be a number in one file, and a name in the next.
            str(name): labels(x.values) if len(kinds[name]) > 1 else x.values
            for name, x in part.metadata.variables.items()
        }
        | {"/status": part.status}
        for part in parts
    ]
    columns = stacked(blocks)
    attributes = {
        k: x.attrs for part in parts for k, x in part.metadata.variables.items()
    }
    return dataclasses.replace(
        first,
        source=f"{first.source} and {len(parts) - 1:,} more",
        values=stacked([part.values for part in parts]),
        status=columns.pop("/status"),
        positions=stacked([part.positions for part in parts]),
        metadata=xarray.Dataset(
            {k: ("obs", x, attributes[k]) for k, x in columns.items()}
        ),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def _check_alike(part: Standardised, first: Standardised) -> None:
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
