"""A model's files, joined along time and across members without being read."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._files import opened_lazily
from jaxobs.io._standard import find_quantity, listed
from jaxobs.xr._collocation._grid_files import grid_variables, with_grid
from jaxobs.xr._collocation._layout import Layout, ModelGrid, layout_of

_TIMELESS = np.zeros(1, "M8[s]")  # The one time of a model that has none.


@dataclass(frozen=True)
class Piece:
    """One file or dataset of a model, and its place in the whole.

    Attributes:
        source: The file or the dataset.
        layout: How its variable is laid out.
        members: The index of each of its members among the archive's.
        steps: The index of each of its times among the archive's.
    """

    source: Path | xarray.Dataset
    layout: Layout
    members: NDArray
    steps: NDArray

    @contextmanager
    def fields(self, *others: str | None) -> Iterator[list[Any]]:
        """Open the variable, and some `others`, which are None if absent."""
        with _opened(self.source) as dataset:
            variable = dataset.variables[self.layout.name]
            spare = {dim: 0 for dim in variable.dims if dim not in self.layout.dims}
            yield [variable.isel(spare), *map(dataset.variables.get, others)]


@dataclass(frozen=True)
class Archive:
    """All of a model's files, as one variable along members and times.

    Attributes:
        label: What messages call the model.
        pieces: Its files or datasets.
        grid: The grid that they share.
        members: The members' labels in order, or None for a single run.
        times: All the times in order, or None if the model has none.
        bounds: The ends of each time's period, if every piece has them.
    """

    label: str
    pieces: list[Piece]
    grid: ModelGrid
    members: list[str] | None
    times: NDArray | None
    bounds: NDArray | None


@contextmanager
def _opened(source: Path | xarray.Dataset) -> Iterator[xarray.Dataset]:
    if isinstance(source, xarray.Dataset):
        yield source
    else:
        with opened_lazily(source, decode_times=False) as dataset:
            yield dataset


def survey_archive(
    sources: list[Any],
    var: str,
    member_dim: str | None,
    patterns: Sequence[str],
    epoch: str | None,
) -> Archive:
    """Return the archive of some sources, without reading their fields.

    They must give every member once at every time, on one grid. `member_dim`,
    `patterns` and `epoch` are `collocate`'s `member_dim`, `member` and `model_epoch`.
    """
    if not sources:
        raise ValueError("No model was given.")
    if isinstance(sources[0], xarray.DataArray):
        var = str(sources[0].name or var)
    sources = [
        x.to_dataset(name=var) if isinstance(x, xarray.DataArray) else x
        for x in sources
    ]
    names = [_source_name(x, k, len(sources)) for k, x in enumerate(sources, start=1)]
    sources, names, static = _without_grid_files(sources, names, var)
    layouts, grid = _read_layouts(sources, names, var, member_dim, static, epoch)
    members_by_source = _members_by_source(layouts, names, patterns)
    members = sorted(set().union(*members_by_source), key=_natural_order)
    label = names[0]
    if len(names) > 1:
        label += f" and {len(names) - 1:,} more"
    if len(members) == 1 and members != [None]:
        raise ValueError(
            f"{label}: has one member, and an ensemble needs two or more. For a single "
            "run, give no `member`, and `member_dim` as none."
        )

    times_by_source = [_TIMELESS if x.times is None else x.times for x in layouts]
    times, first_occurrences = np.unique(
        np.concatenate(times_by_source), return_index=True
    )
    pieces = []
    for k, source in enumerate(sources):
        member_indices = np.array([members.index(x) for x in members_by_source[k]])
        steps = times.searchsorted(times_by_source[k])
        pieces.append(Piece(source, layouts[k], member_indices, steps))
    has_times = layouts[0].times is not None
    _check_complete(
        pieces, names, members, times if has_times else np.array(["any time"])
    )
    bounds = [layout.bounds for layout in layouts if layout.bounds is not None]
    return Archive(
        label=label,
        pieces=pieces,
        grid=grid,
        members=None if members == [None] else list(map(str, members)),
        times=times if has_times else None,
        bounds=np.concatenate(bounds)[first_occurrences]
        if len(bounds) == len(layouts)
        else None,
    )


def _source_name(source: Any, number: int, count: int) -> str:
    """Return what messages call one of `count` files or datasets."""
    if isinstance(source, Path):
        return str(source)
    return f"model {number}" if count > 1 else "the model"


def _members_by_source(
    layouts: list[Layout], names: list[str], patterns: Sequence[str]
) -> list[list[Any]]:
    """Return the labels of the members in each source. A single run's is None."""
    if not patterns:
        return [layout.members or [None] for layout in layouts]
    if any(len(layout.members or ()) > 1 for layout in layouts):
        raise ValueError(f"{names[0]}: holds several members, so needs no `member`.")
    return [[label] for label in _member_labels(names, patterns)]


def _without_grid_files(
    sources: list, names: list[str], var: str
) -> tuple[list, list[str], dict[str, xarray.Variable]]:
    """Return the sources that hold the variable, their names, and the others' grid."""
    with_variable, static, complaint = {}, {}, ""
    for source, name in zip(sources, names, strict=True):
        with _opened(source) as dataset:
            try:
                find_quantity(dataset, var, name)
                with_variable[name] = source
            except ValueError as error:
                complaint = f"{error} Name the model's with `model_var`."
                if not (grid := grid_variables(dataset)):
                    raise ValueError(complaint) from None
                static |= grid
    if not with_variable:
        raise ValueError(complaint)
    return list(with_variable.values()), list(with_variable), static


def _read_layouts(
    sources: list,
    names: list[str],
    var: str,
    member_dim: str | None,
    static: Mapping[str, xarray.Variable],
    epoch: str | None,
) -> tuple[list[Layout], ModelGrid]:
    """Return each source's layout and their one grid, and refuse any that differ.

    `static` has the variables of any grid files.
    """
    layouts, first_grid = [], None
    for source, name in zip(sources, names, strict=True):
        with _opened(source) as dataset:
            layout, grid = layout_of(
                with_grid(dataset, static, name),
                find_quantity(dataset, var, name),
                member_dim,
                name,
                epoch=epoch,
                with_mask=first_grid is None,
            )
        layouts.append(layout)
        first_grid = first_grid or grid
        if axis := grid.differs(first_grid):
            raise ValueError(
                f"{name}: is on a different grid from {names[0]}: `{axis}` differs. "
                "Put all members and times on one grid."
            )
        if what := _difference(layout, layouts[0]):
            raise ValueError(f"{name}: differs from {names[0]} in {what}.")
    assert first_grid is not None
    return layouts, first_grid


def _difference(layout: Layout, other: Layout) -> str | None:
    """Return how two files differ, if that keeps them from being joined."""
    if layout.attributes.get("units") != other.attributes.get("units"):
        return "units"
    if (layout.times is None) != (other.times is None):
        return "having times"
    if (layout.members is None) != (other.members is None):
        return "having members"
    return None


def _natural_order(label: Any) -> list:
    """Return a key by which "run2" sorts before "run10"."""
    parts = re.split(r"(\d+)", str(label))
    return [[int(x) if k % 2 else x for k, x in enumerate(parts)], str(label)]


def _member_labels(paths: list[str], patterns: Sequence[str]) -> list[str]:
    """Return each file's member: its pattern, or what that matches if it is alone."""
    # For each path and each pattern, these are the parts of the path that match.
    matches = [[_glob_as_regex(x).findall(path) for x in patterns] for path in paths]
    is_matched = np.array([list(map(bool, parts)) for parts in matches])
    for path, match_count in zip(paths, is_matched.sum(axis=1), strict=True):
        if match_count != 1:
            raise ValueError(
                f"{path}: must match just one `member`: {listed(patterns)}."
            )
    for pattern, file_count in zip(patterns, is_matched.sum(axis=0), strict=True):
        if not file_count:
            raise ValueError(f"No model file matches the `member` {pattern!r}.")
    if len(patterns) > 1:
        return [patterns[int(index)] for index in is_matched.argmax(axis=1)]
    # A pattern may match several parts of a path. The first part that varies counts.
    candidates = list(zip(*(parts[0] for parts in matches), strict=False))
    return list(next((x for x in candidates if len(set(x)) > 1), candidates[0]))


def _glob_as_regex(pattern: str) -> re.Pattern:
    """Return a regular expression that finds a pattern such as "run*" within a path.

    A star stays within one name, and takes all the rest of it only at the pattern's
    end.
    """
    text = re.escape(pattern.removeprefix("./")).replace(r"\?", "[^/]")
    # A set such as [0-9] is restored, without the backslashes that escaping gave it.
    text = re.sub(r"\\\[(.+?)\\\]", lambda x: "[" + x[1].replace("\\", "") + "]", text)
    text = re.sub(r"\\\*$", "[^/]*", text)
    return re.compile(text.replace(r"\*", "[^/]*?"))


def _check_complete(
    pieces: list[Piece], names: list[str], members: list, times: NDArray
) -> None:
    """Refuse pieces that hold a member's time twice, or leave one out."""
    holder = np.full((len(members), times.size), -1)
    for number, piece in enumerate(pieces):
        cells = np.ix_(piece.members, piece.steps)
        if any(np.unique(indices).size < indices.size for indices in cells):
            raise ValueError(f"{names[number]}: repeats a time or a member.")
        if (clashes := np.argwhere(holder[cells] >= 0)).size:
            other = holder[cells][*clashes[0]]
            time = times[piece.steps[clashes[0, 1]]]
            raise ValueError(
                f"{names[other]} and {names[number]} both hold {time}. If they are "
                "different members, tell them apart with `member`."
            )
        holder[cells] = number
    if (gaps := np.argwhere(holder < 0)).size:
        member, step = gaps[0]
        raise ValueError(
            f"Member {members[member]} lacks {times[step]}, which "
            f"{names[holder[:, step].max()]} has. All members need the same times: "
            "check the files, and the `member` pattern."
        )
