"""What a model keeps apart from its fields: true positions, its floor and masks."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._files import count_of
from jaxobs.io._standard import holds_times, named_role
from jaxobs.xr._collocation._terrain import STAGGERED, at_nodes

# The masks of ROMS and CROCO, MOM6, and NEMO. Each is 1 at sea.
_MASKS = r"mask_(rho|u|v|psi)|wet(_[uvc])?|[tuv]mask(util)?"
_GRID_VARIABLES = (
    rf"{_MASKS}|h|hc|Cs_\w+|Vtransform|geol(on|at)(_\w)?|(lon|lat)_(rho|u|v|psi)"
    r"|(glam|gphi)[tuv]|gdept_1d"
)
_NEMO_POINTS = "tuv"


def grid_variables(dataset: xarray.Dataset) -> dict[str, xarray.Variable]:
    """Return the variables of a static grid file, and none of any other file."""
    names = [
        str(name)
        for name in dataset.variables
        if re.fullmatch(_GRID_VARIABLES, str(name))
    ]
    time_dims = {
        dim for x in dataset.variables.values() if holds_times(x) for dim in x.dims
    }
    # NEMO's mesh_mask may have a dated record, and many more variables on it.
    has_fields_in_time = any(
        variable.ndim > 2 and time_dims & set(variable.dims)
        for name, variable in dataset.variables.items()
        if name not in names
    )
    if has_fields_in_time and "tmask" not in names:
        return {}
    grid = {}
    for name in names:
        variable = dataset.variables[name]
        leading = variable.dims[: -1 if name == "gdept_1d" else -2]
        records = [dim for dim in leading if variable.sizes[dim] == 1]
        grid[name] = variable.isel(dict.fromkeys(records, 0)).compute()
    return grid


def with_grid(
    dataset: xarray.Dataset, grid: Mapping[str, xarray.Variable], source: str
) -> xarray.Dataset:
    """Add a grid file's variables to a dataset that lacks them."""
    added = {name: x for name, x in grid.items() if name not in dataset.variables}
    has_positions = any(
        named_role(str(name))[0] == "lon" and x.ndim == 2
        for name, x in dataset.variables.items()
    )
    if has_positions:  # NEMO's output has its own, which mesh_mask's must not rival.
        added = {k: x for k, x in added.items() if not k.startswith(("glam", "gphi"))}
    for name, variable in added.items():
        for dim, size in variable.sizes.items():
            if dataset.sizes.get(dim, size) != size:
                raise ValueError(
                    f"{source}: has {count_of(dataset.sizes[dim], 'node')} along "
                    f"{dim!r}, and the grid file's {name!r} has {size}. They are not "
                    "of one grid."
                )
    return dataset.assign(added)


def sea_mask(
    dataset: xarray.Dataset, name: str, horizontal: Sequence[str], depth: NDArray | None
) -> NDArray | None:
    """Return where a variable is at sea, on (level, node), if the model has a mask.

    Models with masks write 0 on land, or whatever was in memory. A mask that is the
    same at every level has one row.
    """
    field = dataset[name]
    # NEMO's masks all lie on the same dimensions, and its levels tell them apart.
    description = " ".join(
        [*map(str, field.dims), str(dataset.attrs.get("description", ""))]
    )
    stated = re.search(r"depth([uv])|ocean ([UV]) grid", description)
    point = (stated[1] or stated[2]).lower() if stated else "t"
    shape = {dim: field.sizes[dim] for dim in horizontal}

    def fits_variable(label: str, mask: xarray.Variable) -> bool:
        is_named_alike = set(mask.dims[-2:]) == set(horizontal)
        if label[0] not in _NEMO_POINTS:
            return is_named_alike
        # NEMO's output may call x x_grid_T, though its mesh_mask does not.
        is_shaped_alike = mask.shape[-2:] == tuple(shape.values())
        return label[0] == point and (is_named_alike or is_shaped_alike)

    masks = [
        variable
        for label, variable in dataset.variables.items()
        if re.fullmatch(_MASKS, str(label))
        and label != name
        and fits_variable(str(label), variable)
    ]
    is_on_faces = any(re.fullmatch(STAGGERED, dim) for dim in horizontal)
    if not masks and is_on_faces and "mask_rho" in dataset.variables:
        # CROCO writes only the centres' mask. A face is open between two wet centres.
        return at_nodes(dataset.variables["mask_rho"], shape, name).reshape(1, -1) > 0.9
    if not masks:
        return None
    mask = max(masks, key=lambda variable: variable.ndim)
    mask = mask.transpose(..., *horizontal, missing_dims="ignore")
    sea = mask.values.reshape(-1, math.prod(shape.values())) > 0.5
    if depth is None or len(sea) < depth.size:
        return sea[:1]
    if len(sea) > depth.size and "gdept_1d" in dataset.variables:
        return sea[np.abs(dataset["gdept_1d"].values - depth[:, None]).argmin(axis=1)]
    return sea[: depth.size]  # A file with fewer levels usually has the top ones.
