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

_TIMELESS = np.zeros(1, "M8[s]")


@dataclass(frozen=True)
class Piece:
    """One file or dataset, and where its members and times are in the whole."""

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
    label: str
    pieces: list[Piece]
    grid: ModelGrid
    members: list[str] | None  # None for a single run.
    times: NDArray | None
    bounds: NDArray | None


@contextmanager
def _opened(source: Path | xarray.Dataset) -> Iterator[xarray.Dataset]:
    if isinstance(source, xarray.Dataset):
        yield source
    else:
        with opened_lazily(source, decode_times=False) as dataset:
            yield dataset


def survey(
    sources: list[Any],
    var: str,
    member_dim: str | None,
    patterns: Sequence[str],
    epoch: str | None,
) -> Archive:
    """Check that the sources give every member once at every time, on one grid."""
    if not sources:
        raise ValueError("No model was given.")
    if isinstance(sources[0], xarray.DataArray):
        var = str(sources[0].name or var)
    sources = [
        x.to_dataset(name=var) if isinstance(x, xarray.DataArray) else x
        for x in sources
    ]
    names = [
        str(x) if isinstance(x, Path) else f"model {k}" if sources[1:] else "the model"
        for k, x in enumerate(sources, 1)
    ]
    sources, names, static = _without_grid_files(sources, names, var)
    layouts, grid = _layouts(sources, names, var, member_dim, static, epoch)
    if patterns:
        if any(len(each.members or ()) > 1 for each in layouts):
            raise ValueError(
                f"{names[0]}: holds several members, so needs no `member`."
            )
        owners = [[label] for label in _labels(names, patterns)]
    else:
        owners = [each.members or [None] for each in layouts]
    members = sorted({label for own in owners for label in own}, key=_natural)
    label = names[0] + f" and {len(names) - 1:,} more" * (len(names) > 1)
    if len(members) == 1 and members != [None]:
        raise ValueError(
            f"{label}: has one member, and an ensemble needs two or more. For a single "
            "run, give no `member`, and `member_dim` as none."
        )

    own_times = [_TIMELESS if each.times is None else each.times for each in layouts]
    times, first = np.unique(np.concatenate(own_times), return_index=True)
    pieces = [
        Piece(x, layout, np.array([*map(members.index, own)]), times.searchsorted(at))
        for x, layout, own, at in zip(sources, layouts, owners, own_times, strict=True)
    ]
    timed = layouts[0].times is not None
    _check_complete(pieces, names, members, times if timed else np.array(["any time"]))
    edges = [each.bounds for each in layouts if each.bounds is not None]
    return Archive(
        label,
        pieces,
        grid,
        None if members == [None] else list(map(str, members)),
        times if timed else None,
        np.concatenate(edges)[first] if len(edges) == len(layouts) else None,
    )


def _without_grid_files(
    sources: list, names: list[str], var: str
) -> tuple[list, list[str], dict[str, xarray.Variable]]:
    """Return the sources that hold the variable, their names, and the others' grid."""
    kept, static, lack = {}, {}, ""
    for source, name in zip(sources, names, strict=True):
        with _opened(source) as dataset:
            try:
                find_quantity(dataset, var, name)
                kept[name] = source
            except ValueError as error:
                lack = f"{error} Name the model's with `model_var`."
                if not (grid := grid_variables(dataset)):
                    raise ValueError(lack) from None
                static |= grid
    if not kept:
        raise ValueError(lack)
    return list(kept.values()), list(kept), static


def _layouts(
    sources: list,
    names: list[str],
    var: str,
    member_dim: str | None,
    static: Mapping[str, xarray.Variable],
    epoch: str | None,
) -> tuple[list[Layout], ModelGrid]:
    layouts, first = [], None
    for source, name in zip(sources, names, strict=True):
        with _opened(source) as dataset:
            layout, grid = layout_of(
                with_grid(dataset, static, name),
                find_quantity(dataset, var, name),
                member_dim,
                name,
                epoch=epoch,
                with_mask=first is None,
            )
        layouts.append(layout)
        first = first or grid
        if axis := grid.differs(first):
            raise ValueError(
                f"{name}: is on a different grid from {names[0]}: `{axis}` differs. "
                "Put all members and times on one grid."
            )
        for what, differs in {
            "units": layout.attributes.get("units")
            != layouts[0].attributes.get("units"),
            "having times": (layout.times is None) != (layouts[0].times is None),
            "having members": (layout.members is None) != (layouts[0].members is None),
        }.items():
            if differs:
                raise ValueError(f"{name}: differs from {names[0]} in {what}.")
    assert first is not None
    return layouts, first


def _natural(label: Any) -> list:
    parts = re.split(r"(\d+)", str(label))
    return [[int(x) if k % 2 else x for k, x in enumerate(parts)], str(label)]


def _labels(paths: list[str], patterns: Sequence[str]) -> list[str]:
    """Each file's member: its pattern, or if there is only one, what that matches."""
    matches = [[_regex(each).findall(path) for each in patterns] for path in paths]
    for path, found in zip(paths, matches, strict=True):
        if sum(map(bool, found)) != 1:
            raise ValueError(
                f"{path}: must match just one `member`: {listed(patterns)}."
            )
    for pattern, found in zip(patterns, zip(*matches, strict=True), strict=True):
        if not any(found):
            raise ValueError(f"No model file matches the `member` {pattern!r}.")
    if len(patterns) > 1:
        return [patterns[list(map(bool, found)).index(True)] for found in matches]
    places = list(zip(*(found[0] for found in matches), strict=False))
    return list(next((texts for texts in places if len(set(texts)) > 1), places[0]))


def _regex(pattern: str) -> re.Pattern:
    """A star stays within a name, and takes all the rest of it only at the end."""
    text = re.escape(pattern.removeprefix("./")).replace(r"\?", "[^/]")
    text = re.sub(r"\\\[(.+?)\\\]", lambda x: f"[{x[1].replace(chr(92), '')}]", text)
    return re.compile(re.sub(r"\\\*$", "[^/]*", text).replace(r"\*", "[^/]*?"))


def _check_complete(
    pieces: list[Piece], names: list[str], members: list, times: NDArray
) -> None:
    holder = np.full((len(members), times.size), -1)
    for number, piece in enumerate(pieces):
        cells = np.ix_(piece.members, piece.steps)
        if any(np.unique(each).size < each.size for each in cells):
            raise ValueError(f"{names[number]}: repeats a time or a member.")
        if (taken := np.argwhere(holder[cells] >= 0)).size:
            other, time = holder[cells][*taken[0]], times[piece.steps[taken[0, 1]]]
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
