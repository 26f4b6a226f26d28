"""A gridded ensemble as (member, layer, column), and its values at observations."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._jit import jit
from jaxobs.geometry import Grid, Status
from jaxobs.io._standard import find_positions, is_vertical, listed, metres
from jaxobs.xr._common import by_row, in_one_piece


@dataclass(frozen=True)
class Gridded:
    dataset: xarray.Dataset
    member: str
    axes: dict[str, str]  # The variables that hold `lon` and `lat`, or `x` and `y`.
    horizontal: tuple[str, ...]
    vertical: str | None
    names: list[str]  # Those analysed.

    @classmethod
    def of(cls, dataset: xarray.Dataset, member: str) -> "Gridded":
        if dataset.sizes.get(member, 0) < 2:
            raise ValueError(
                f"The ensemble needs 2 or more members along {member!r}, and has "
                f"{dict(dataset.sizes)}. Name the dimension with `member_dim`."
            )
        axes = find_positions(dataset, "ensemble")
        dims = (str(d) for name in reversed(axes.values()) for d in dataset[name].dims)
        horizontal = tuple(dict.fromkeys(dims))
        vertical = next(
            (
                str(name)
                for name, axis in dataset.coords.items()
                if axis.dims == (name,) and is_vertical(name, axis.attrs)
            ),
            None,
        )
        names = [str(n) for n, v in dataset.data_vars.items() if member in v.dims]
        for name in names:
            own = dataset[name]
            dims = {d for d in own.dims if own.sizes[d] > 1 or d in horizontal}
            if dims - {vertical} != {member, *horizontal} or own.dtype.kind != "f":
                raise ValueError(
                    f"{name!r} must be floats along {listed([member, *horizontal])}, "
                    f"and perhaps a depth; it has {dict(own.sizes)}. Select one time, "
                    "and put staggered variables on one grid."
                )
        if not names:
            raise ValueError(f"The ensemble has no variable along {member!r}.")
        return cls(dataset, member, axes, horizontal, vertical, names)

    def columns(self) -> NDArray:
        sizes = {dim: self.dataset.sizes[dim] for dim in self.horizontal}
        axes = (
            self.dataset[name].variable.set_dims(sizes) for name in self.axes.values()
        )
        return np.stack([axis.values.ravel() for axis in axes], axis=1).astype(float)

    def is_layered(self, name: str) -> bool:
        return self.vertical in self.dataset[name].dims

    def levels(self, name: str) -> NDArray:
        """Metres, downward. A variable with no depth is at the surface."""
        if not self.is_layered(name):
            return np.zeros(1)
        axis = self.dataset[self.vertical]
        upward = axis.attrs.get("positive") == "up" or (axis.values <= 0).all()
        return axis.values * (-1.0 if upward else 1.0) * (metres(axis.attrs) or 1)

    def ordered(self, name: str) -> xarray.DataArray:
        return self.dataset[name].transpose(self.member, ..., *self.horizontal)

    def state(self) -> NDArray:
        size = self.dataset.sizes[self.member]
        parts = [
            self.ordered(name).values.reshape(size, len(self.levels(name)), -1)
            for name in self.names
        ]
        return np.concatenate(parts, axis=1, dtype=np.float64)

    def holding(self, state: NDArray) -> "Gridded":
        """The same variables, dimensions and attributes, with other values."""
        dataset = self.dataset.copy()
        ends = np.cumsum([len(self.levels(name)) for name in self.names])
        for name, part in zip(self.names, np.split(state, ends[:-1], 1), strict=True):
            like = self.ordered(name)
            like = like.copy(data=part.reshape(like.shape).astype(like.dtype))
            dataset[name] = like.transpose(*self.dataset[name].dims)
        return replace(self, dataset=dataset)

    def at(
        self, name: str, positions: NDArray, depth: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Each member's values, and the status. Above the top level it is the top's."""
        dims = [self.dataset[axis].dims for axis in reversed(self.axes.values())]
        if dims != [(dim,) for dim in self.horizontal]:
            raise ValueError(
                "Interpolation needs a rectilinear grid. On any other, give the "
                "observations `members`, along (member, obs), as `collocate` does."
            )
        levels = self.levels(name)
        shape = [self.dataset.sizes[dim] for dim in (self.member, *self.horizontal)]
        field = xarray.DataArray(
            self.ordered(name).values.reshape(shape[0], len(levels), *shape[1:]),
            {axis: self.dataset[own].values for axis, own in self.axes.items()},
            dims=("member", "layer", *reversed(self.axes)),
        )
        if "lon" in self.axes and field.sizes["lon"] > 2:
            field = in_one_piece(field)
        build = Grid.spherical if "lon" in self.axes else Grid.cartesian
        grid = build(*(field[axis].values for axis in self.axes))
        depth = depth if self.is_layered(name) else np.zeros(len(positions))
        order = np.argsort(levels)
        place = np.interp(depth, levels[order], np.arange(len(levels)))
        values = np.zeros((shape[0], len(positions)))
        status = np.where(depth > levels.max(), Status.OUTSIDE, Status.USED)
        status[np.isnan(depth)] = Status.MISSING
        for number, layer in enumerate(order):
            weight = 1 - np.abs(place - number)
            if (own := weight > 0).any():
                level = field.values[:, layer].astype(np.float64)
                on_level = functools.partial(_on_level, grid, level)
                found, reached = by_row(on_level, positions, fill=np.nan)
                values[:, own] += weight[own] * found[own].T
                status = np.where(own & (status == Status.USED), reached, status)
        return np.where(status == Status.USED, values, np.nan), status


@jit
def _on_level(grid: Grid, members: Any, positions: Any) -> tuple[jax.Array, jax.Array]:
    H = grid.restrict(jnp.isfinite(members).all(axis=0)).interpolation(*positions.T)
    return jax.vmap(H.apply, out_axes=1)(members), H.status
