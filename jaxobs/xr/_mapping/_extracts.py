"""The groups that are taken from a map: means, draws, a section and the sea floor."""

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry._curved import EARTH_RADIUS_KM, up_east_north
from jaxobs.io._datasets import POSITION_NAMES, describe
from jaxobs.io._standard import AXIS_ATTRIBUTES
from jaxobs.mapping._guess import cell_widths
from jaxobs.xr._mapping._pipeline import Result
from jaxobs.xr._mapping._placement import Placed
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._products import region_areas, thicknesses
from jaxobs.xr._mapping._result import by_level, grid_coordinates, length_units
from jaxobs.xr._mapping._samples import usual_gaps
from jaxobs.xr._mapping._values import Scale

_EXTRACTED = (
    *("analysis", "analysis_masked", "error_std"),
    *("analysis_mean", "analysis_low", "analysis_high"),
)
_MOST_POINTS = 2000


def extracts(
    problem: Problem, result: Result, root: xarray.Dataset, units: str | None
) -> dict[str, xarray.Dataset]:
    """Return those groups that were asked for, by their names."""
    options, groups = problem.options, {}
    fields = root[[name for name in _EXTRACTED if name in root]]
    if result.regions:
        groups["average"] = _averages(problem, result, root, units)
    if options.draws:
        groups["draws"] = _draws(problem, result, root["analysis"], units)
    if options.section is not None:
        groups["section"] = _section(problem, fields)
    if options.sea_floor:
        groups["sea_floor"] = _sea_floor(problem, fields)
    return groups


def _averages(
    problem: Problem, result: Result, root: xarray.Dataset, units: str | None
) -> xarray.Dataset:
    sea, levels = problem.domain.sea, problem.seas.levels
    field = root.get("analysis_mean", root["analysis"])
    leading = field.dims[: -sea.ndim]
    areas = region_areas(problem, result.regions).reshape(-1, levels.size, sea.size)
    sizes = np.where(areas.any(axis=2), areas.sum(axis=2), np.nan)
    values = np.nan_to_num(field.values).reshape(-1, levels.size, sea.size)
    means = np.einsum("mln,rln->rml", values, areas) / sizes[:, None]
    variances = np.stack([x.products.variances for x in result.layers], axis=2)  # pyright: ignore[reportOptionalMemberAccess]
    stds = np.sqrt(variances).reshape(len(values), len(areas), -1).swapaxes(0, 1)
    stds, of_volume = (
        np.where(np.isnan(means), np.nan, stds[..., : levels.size]),
        stds[..., -1],
    )
    dataset = xarray.Dataset(
        coords={
            "region": (
                "region",
                np.array(list(result.regions), object),
                {"long_name": "region"},
            )
        }
    )

    def put(name: str, dims: tuple, value: NDArray, std: NDArray) -> None:
        shape, words = (-1, *(root.sizes[dim] for dim in dims)), name.replace("_", " ")
        for suffix, array, title in (
            ("", value, f"{words} of the analysis"),
            ("_error_std", std, f"error standard deviation of the {words}"),
        ):
            dataset[name + suffix] = (
                ("region", *dims),
                array.reshape(shape),
                describe(name, title, units),
            )

    put("area_mean", leading, means, stds)
    unit = length_units(problem)
    about = describe("area", "area of the region's sea", unit and f"{unit}{sea.ndim}")
    has_depths = "depth" in leading
    dataset["area"] = (
        ("region", "depth")[: 1 + has_depths],
        sizes if has_depths else sizes[:, 0],
        about,
    )
    if levels.size > 1:
        shares = np.nan_to_num(sizes) * thicknesses(levels)
        shares = (shares / shares.sum(axis=1, keepdims=True))[:, None]
        if not problem.options.three_d:  # Levels that were solved apart may err alike.
            of_volume = np.nansum(shares * stds, axis=2)
        put("volume_mean", leading[:-1], np.nansum(shares * means, axis=2), of_volume)
    return dataset


def _draws(
    problem: Problem, result: Result, analysis: xarray.DataArray, units: str | None
) -> xarray.Dataset:
    draws = [layer.products.draws for layer in result.layers]  # pyright: ignore[reportOptionalMemberAccess]
    values = [
        by_level(problem, [x[:, k] for x in draws])
        for k in range(problem.options.draws)
    ]
    values = Scale.of(problem.options).values(np.array(values))
    about = describe("draw", "random draw from the posterior", units)
    return xarray.Dataset(
        {"analysis": (("draw", *analysis.dims), values, about)},
        grid_coordinates(problem),
    )


def _section(problem: Problem, fields: xarray.Dataset) -> xarray.Dataset:
    positions, distance = section_points(problem)
    sea, masks = problem.domain.sea, problem.seas.masks
    placed = [Placed(problem.seas.grid.restrict(mask), positions) for mask in masks]
    names = problem.data.positions
    coordinates = {
        POSITION_NAMES[name]: ("distance", x, AXIS_ATTRIBUTES[name])
        for name, x in zip(names, positions, strict=True)
    }
    about = describe("distance", "distance along the section", length_units(problem))
    section = xarray.Dataset(
        coords=coordinates | {"distance": ("distance", distance, about)}
    )
    for name, field in fields.items():
        maps = field.values.reshape(-1, len(masks), sea.size)
        values = [list(map(Placed.apply, placed, by_depth)) for by_depth in maps]
        shape = *field.shape[:-2], distance.size
        section[name] = (
            (*field.dims[:-2], "distance"),
            np.reshape(values, shape),
            _plain(field),
        )
    return section


def section_points(problem: Problem) -> tuple[NDArray, NDArray]:
    """Return points on (axis, point) about a cell apart, and their distances along."""
    frame, corners = (
        problem.domain.grid.frame,
        np.array(problem.options.section).reshape(-1, 2),
    )
    if frame.spherical and np.abs(corners[:, 1]).max() > 90:
        raise ValueError(
            "`section` takes LON,LAT,LON,LAT, and a latitude is beyond 90."
        )
    ends = up_east_north(*corners.T)[0] if frame.spherical else corners
    legs = np.linalg.norm(np.diff(ends, axis=0), axis=1)
    legs = 2 * np.arcsin(legs / 2) if frame.spherical else legs
    if not (legs > 0).all() or (frame.spherical and (legs > 3.1).any()):
        raise ValueError("A `section` needs points that differ, and are not antipodes.")
    unit = EARTH_RADIUS_KM if frame.spherical else 1
    count = int(np.clip(unit * legs.sum() / cell_widths(frame).min(), 20, _MOST_POINTS))
    marks = np.r_[0, legs.cumsum()]
    along = np.linspace(0, marks[-1], count + 1)
    leg = np.searchsorted(marks, along, "right").clip(max=legs.size) - 1
    weights = np.array([marks[leg + 1] - along, along - marks[leg]])
    weights = np.sin(weights) if frame.spherical else weights / legs[leg]
    points = (weights[0] * ends[leg].T) + (weights[1] * ends[leg + 1].T)
    if frame.spherical:
        x, y, z = points
        points = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    if Placed(problem.seas.grid, points).status.all():
        raise ValueError("The `section` crosses none of the map's sea.")
    return points, unit * along


def _sea_floor(problem: Problem, fields: xarray.Dataset) -> xarray.Dataset:
    seas, dims = problem.seas, problem.domain.sea.dims
    deepest = xarray.DataArray(seas.masks.sum(axis=0) - 1, dims=dims)
    depth = seas.levels[deepest.values]
    # A level says little of a floor that lies far below it.
    is_near = (deepest >= 0) & (
        seas.bottom - depth <= usual_gaps(depth, problem.options.max_gap)
    )
    floor = fields.isel(depth=deepest).drop_vars("depth").where(is_near)
    floor = floor.drop_vars(problem.map_axes, errors="ignore")  # They are the root's.
    for name, field in fields.items():
        floor[name].attrs = _plain(field)
    for name, values, title in (
        ("level_depth", depth, "depth of the deepest level, which the values are of"),
        ("floor_depth", seas.bottom, "depth of the sea floor"),
    ):
        floor[name] = (
            dims,
            np.where(is_near, values, np.nan),
            describe(name, title, "m"),
        )
    floor.attrs = {}
    return floor


def _plain(field: xarray.DataArray) -> dict:
    """Keep the attributes that name no other variable."""
    return {k: x for k, x in field.attrs.items() if k in ("long_name", "units")}
