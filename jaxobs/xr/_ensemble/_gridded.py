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
class GriddedEnsemble:
    """A dataset of members, and the names of its axes.

    The filter sees it as one array, in which a *layer* is one level of one variable,
    and a *column* is one horizontal grid point.

    Attributes:
        dataset: The ensemble, as it came.
        member_dim: The dimension of the members.
        position_names: The variables that hold `lon` and `lat`, or `x` and `y`.
        horizontal_dims: The horizontal dimensions, with that of y or latitude first.
        vertical_dim: The dimension of the levels, if there is one.
        variables: The names of the variables that have members, and so are analysed.
    """

    dataset: xarray.Dataset
    member_dim: str
    position_names: dict[str, str]
    horizontal_dims: tuple[str, ...]
    vertical_dim: str | None
    variables: list[str]

    @classmethod
    def of(cls, dataset: xarray.Dataset, member_dim: str) -> "GriddedEnsemble":
        """Find a dataset's axes, and check that its variables share them."""
        if dataset.sizes.get(member_dim, 0) < 2:
            raise ValueError(
                f"The ensemble needs 2 or more members along {member_dim!r}, and has "
                f"{dict(dataset.sizes)}. Name the dimension with `member_dim`."
            )
        position_names = find_positions(dataset, "ensemble")
        position_dims = [
            str(dim)
            for name in reversed(position_names.values())
            for dim in dataset[name].dims
        ]
        horizontal_dims = tuple(dict.fromkeys(position_dims))
        vertical_dim = _find_vertical_dim(dataset)
        variables = [
            str(name)
            for name, variable in dataset.data_vars.items()
            if member_dim in variable.dims
        ]
        needed = [member_dim, *horizontal_dims]
        for name in variables:
            variable = dataset[name]
            # Any other dimension of length one, such as a time, does no harm.
            dims = {
                dim
                for dim, size in variable.sizes.items()
                if size > 1 or dim in horizontal_dims
            }
            if dims - {vertical_dim} != set(needed) or variable.dtype.kind != "f":
                raise ValueError(
                    f"{name!r} must be floats along {listed(needed)}, and perhaps a "
                    f"depth; it has {dict(variable.sizes)}. Select one time, and put "
                    "staggered variables on one grid."
                )
        if not variables:
            raise ValueError(f"The ensemble has no variable along {member_dim!r}.")
        return cls(
            dataset,
            member_dim,
            position_names,
            horizontal_dims,
            vertical_dim,
            variables,
        )

    @property
    def num_members(self) -> int:
        return self.dataset.sizes[self.member_dim]

    @property
    def is_spherical(self) -> bool:
        return "lon" in self.position_names

    def column_positions(self) -> NDArray:
        """Return the position of each column, of shape (column, axis)."""
        sizes = {dim: self.dataset.sizes[dim] for dim in self.horizontal_dims}
        coordinates = [
            self.dataset[name].variable.set_dims(sizes).values.ravel()
            for name in self.position_names.values()
        ]
        return np.stack(coordinates, axis=1).astype(float)

    def has_levels(self, name: str) -> bool:
        return self.vertical_dim in self.dataset[name].dims

    def levels(self, name: str) -> NDArray:
        """Return a variable's depths, downward, and in metres if their unit is known.

        A variable with no levels lies at the surface.
        """
        if not self.has_levels(name):
            return np.zeros(1)
        axis = self.dataset[self.vertical_dim]
        is_upward = axis.attrs.get("positive") == "up" or (axis.values <= 0).all()
        return axis.values * (-1.0 if is_upward else 1.0) * (metres(axis.attrs) or 1)

    def layer_depths(self) -> NDArray:
        return np.concatenate([self.levels(name) for name in self.variables])

    def state(self) -> NDArray:
        """Return all the variables as one array, of shape (member, layer, column)."""
        parts = []
        for name in self.variables:
            values = self._in_state_order(name).values
            parts.append(values.reshape(self.num_members, len(self.levels(name)), -1))
        return np.concatenate(parts, axis=1, dtype=np.float64)

    def with_state(self, state: NDArray) -> "GriddedEnsemble":
        """Return the same variables, dimensions and attributes, with other values."""
        dataset = self.dataset.copy()
        ends = np.cumsum([len(self.levels(name)) for name in self.variables])
        parts = np.split(state, ends[:-1], axis=1)
        for name, part in zip(self.variables, parts, strict=True):
            old = self._in_state_order(name)
            new = old.copy(data=part.reshape(old.shape).astype(old.dtype))
            dataset[name] = new.transpose(*self.dataset[name].dims)
        return replace(self, dataset=dataset)

    def interpolate(
        self, name: str, positions: NDArray, depth: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Return one variable at some points, as (member, point), and their status.

        Interpolation is linear, and the top level stands for the water above it.
        """
        grid, field = self._on_rectilinear_grid(name)
        levels = self.levels(name)
        if not self.has_levels(name):
            depth = np.zeros(len(positions))
        downward = np.argsort(levels)
        fractional_level = np.interp(depth, levels[downward], np.arange(len(levels)))
        values = np.zeros((self.num_members, len(positions)))
        status = np.where(depth > levels.max(), Status.OUTSIDE, Status.USED)
        status[np.isnan(depth)] = Status.MISSING
        for number, layer in enumerate(downward):
            weight = 1 - np.abs(fractional_level - number)
            needs_level = weight > 0
            if not needs_level.any():
                continue
            members = field[:, layer].astype(np.float64)
            on_level, level_status = by_row(
                functools.partial(_interpolate_level, grid, members),
                positions,
                fill=np.nan,
            )
            values[:, needs_level] += weight[needs_level] * on_level[needs_level].T
            status = np.where(
                needs_level & (status == Status.USED), level_status, status
            )
        return np.where(status == Status.USED, values, np.nan), status

    def _in_state_order(self, name: str) -> xarray.DataArray:
        return self.dataset[name].transpose(self.member_dim, ..., *self.horizontal_dims)

    def _on_rectilinear_grid(self, name: str) -> tuple[Grid, NDArray]:
        """Return the grid, and one variable on it, of shape (member, level, y, x)."""
        names = self.position_names
        position_dims = [self.dataset[axis].dims for axis in reversed(names.values())]
        if position_dims != [(dim,) for dim in self.horizontal_dims]:
            raise ValueError(
                "Interpolation needs a rectilinear grid. On any other, give the "
                "observations `members`, along (member, obs), as `collocate` does."
            )
        grid_shape = [self.dataset.sizes[dim] for dim in self.horizontal_dims]
        shape = self.num_members, len(self.levels(name)), *grid_shape
        field = xarray.DataArray(
            self._in_state_order(name).values.reshape(shape),
            {axis: self.dataset[variable].values for axis, variable in names.items()},
            dims=("member", "layer", *reversed(names)),
        )
        if self.is_spherical and field.sizes["lon"] > 2:
            field = in_one_piece(field)
        make_grid = Grid.spherical if self.is_spherical else Grid.cartesian
        return make_grid(*(field[axis].values for axis in names)), field.values


def _find_vertical_dim(dataset: xarray.Dataset) -> str | None:
    for name, coordinate in dataset.coords.items():
        if coordinate.dims == (name,) and is_vertical(name, coordinate.attrs):
            return str(name)
    return None


@jit
def _interpolate_level(
    grid: Grid, members: Any, positions: Any
) -> tuple[jax.Array, jax.Array]:
    """Return one level's members at some points, as (point, member), and the status."""
    H = grid.restrict(jnp.isfinite(members).all(axis=0)).interpolation(*positions.T)
    return jax.vmap(H.apply, out_axes=1)(members), H.status
