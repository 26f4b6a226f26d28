"""Levels that follow the sea floor, as those of ROMS and CROCO do.

A level's depth below the free surface is a fraction of the water column, h + zeta. With
the coordinate s and its stretching C, both from -1 at the floor to 0 at the surface,
and the critical depth hc, that fraction is

    -(hc s + (h - hc) C) / h     in ROMS's first transform, and
    -(hc s + h C) / (hc + h)     in its second.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry._locate import Bracket
from jaxobs.io._files import count_of

STAGGERED = r"xi_(u|psi)|eta_(v|psi)"  # The dimensions of the cells' faces.
NEAR_A_LEVEL = 10.0  # Metres from a model's last level that still count as that level.

# For each of CF's standard names, which of the two transforms it uses.
_TRANSFORMS = {
    "ocean_sigma_coordinate": 1,
    "ocean_s_coordinate_g1": 1,
    "ocean_s_coordinate_g2": 2,
    "ocean_s_coordinate": 1,
}
# The names in files that lack CF's `formula_terms`. Some are the file's attributes.
_USUAL_TERMS = {
    "s_rho": {"s": ("s_rho", "sc_r"), "C": ("Cs_r", "Cs_rho")},
    "s_w": {"s": ("s_w", "sc_w"), "C": ("Cs_w",)},
}
_SHARED_TERMS = {"depth": ("h",), "depth_c": ("hc",), "eta": ("zeta",)}


@dataclass(frozen=True)
class Terrain:
    """The levels of a model whose depths differ from node to node.

    Attributes:
        s: Each level's coordinate.
        stretching: Each level's C.
        critical_depth: hc, in metres.
        transform: Which of ROMS's transforms it uses, 1 or 2.
        floor: The sea's depth h, at each node of the flattened grid.
        surface: The name of the variable that holds zeta, if the files have it.
    """

    s: NDArray
    stretching: NDArray
    critical_depth: float
    transform: int
    floor: NDArray
    surface: str | None

    def differs(self, other: "Terrain") -> bool:
        """Say whether the two put their levels at different depths."""
        pairs = (
            (self.s, other.s),
            (self.stretching, other.stretching),
            (self.critical_depth, other.critical_depth),
            (self.transform, other.transform),
            (self.floor, other.floor),
        )
        return not all(
            np.shape(a) == np.shape(b) and np.allclose(a, b, atol=1e-6, equal_nan=True)
            for a, b in pairs
        )

    def lacks(self, nodes: NDArray, depth: NDArray) -> NDArray:
        """Mark the depths in water whose levels were left out of the model's files."""
        s = np.sort(self.s)
        # A level lies half a step from the surface or the floor, if it is the last.
        lowest_step, top_step = np.diff(s)[[0, -1]] if s.size > 1 else (0.1, 0.1)
        floor = self.floor[nodes]
        levels = self._fractions(nodes) * floor
        is_above = (-s[-1] > top_step) & (depth < levels[0] - NEAR_A_LEVEL)
        is_below = (1 + s[0] > lowest_step) & (depth > levels[-1] + NEAR_A_LEVEL)
        return is_above | (is_below & (depth <= floor))

    def _fractions(self, nodes: NDArray) -> NDArray:
        """Return the share of the water that is above each level, from the top down."""
        order = np.argsort(-self.s)
        shape = (-1,) + (1,) * nodes.ndim  # The levels lie along a new first axis.
        s = self.s[order].reshape(shape)
        C = self.stretching[order].reshape(shape)
        h = self.floor[nodes]
        hc = self.critical_depth
        with np.errstate(divide="ignore", invalid="ignore"):  # On land, h may be 0.
            if self.transform == 1:
                return -(hc * s + (h - hc) * C) / h
            return -(hc * s + h * C) / (hc + h)

    def bracket(self, nodes: NDArray, depth: NDArray, surface: Any = 0.0) -> Bracket:
        """Return the levels above and below some depths at some nodes.

        The top level stands for the water above it, and the lowest for that down to the
        floor. Below the floor the share is NaN.
        """
        order = np.argsort(-self.s)
        last = self.s.size - 1
        levels = self._fractions(nodes)
        h = self.floor[nodes]
        with np.errstate(divide="ignore", invalid="ignore"):
            fraction = depth / (h + surface)
            upper = ((levels <= fraction).sum(axis=0) - 1).clip(0, max(last - 1, 0))
            lower = np.minimum(upper + 1, last)
            top = np.take_along_axis(levels, upper[None], 0)[0]
            bottom = np.take_along_axis(levels, lower[None], 0)[0]
            share = np.where(upper == lower, 0, (fraction - top) / (bottom - top))
        is_wet = (fraction <= 1) & (h + surface > 0)
        return Bracket(
            order[upper], order[lower], np.where(is_wet, share.clip(0, 1), np.nan)
        )


def terrain_coordinate(dataset: xarray.Dataset, name: str) -> str | None:
    """Return the coordinate of a variable's levels, if they follow the sea floor."""
    field = dataset[name]
    # A level that was cut out stays as a scalar, which xarray gives to every variable.
    is_flat = re.fullmatch("zeta|[uv]bar", name)
    scalars = [] if is_flat else [k for k, x in field.coords.items() if x.ndim == 0]
    for dim in map(str, [*field.dims, *scalars]):
        if dim in _USUAL_TERMS or _standard_name(dataset, dim) in _TRANSFORMS:
            return dim
    return None


def terrain_of(
    dataset: xarray.Dataset, dim: str, shape: Mapping[str, int], source: str
) -> Terrain:
    """Read the levels along `dim`, at nodes with the horizontal sizes `shape`."""
    attributes = dataset[dim].attrs if dim in dataset.variables else {}
    stated = dict(
        re.findall(r"(\w+): *(\S+)", str(attributes.get("formula_terms", "")))
    )
    usual = _USUAL_TERMS.get(dim, {"s": (dim,)}) | _SHARED_TERMS

    def name_of(term: str) -> str | None:
        """Return the variable or attribute that holds a term of the formula, if any."""
        names = (stated.get(term, ""), *usual.get(term, ()))
        return next(
            (x for x in names if x in dataset.variables or x in dataset.attrs), None
        )

    def values_of(term: str) -> NDArray:
        """Return a term of the formula, and refuse a model that lacks it."""
        if (name := name_of(term)) is None:
            raise ValueError(
                f"{source}: the levels along {dim!r} follow the sea floor, and their "
                f"depths need {stated.get(term) or usual.get(term, [term])[0]!r}. Give "
                "the model's grid file too."
            )
        values = dataset[name] if name in dataset.variables else dataset.attrs[name]
        return np.atleast_1d(np.asarray(values, np.float64))

    kind = _standard_name(dataset, dim)
    s = values_of("s")
    is_sigma = kind == "ocean_sigma_coordinate"
    if kind == "ocean_s_coordinate" and name_of("C") is None:
        stretching = _song_haidvogel(s, values_of("a"), values_of("b"))
    else:
        stretching = s if is_sigma else values_of("C")
    count = dataset.sizes.get(dim, 1)
    if not (s.shape == stretching.shape == (count,) and (s <= 0).all()):
        raise ValueError(
            f"{source}: its coordinate and its stretching do not fit the "
            f"{count_of(count, 'level')} along {dim!r}."
        )
    values_of("depth")  # This refuses a model that lacks its floor.
    floor = at_nodes(dataset.variables[name_of("depth")], shape, source)
    critical_depth = 0.0 if is_sigma else float(values_of("depth_c").flat[0])
    transform = _TRANSFORMS.get(kind) or _transform_by_roms(dataset)
    return Terrain(
        s, stretching, critical_depth, transform, floor.ravel(), name_of("eta")
    )


def at_nodes(field: xarray.Variable, shape: Mapping[str, int], source: str) -> NDArray:
    """Return a field of the cells' centres at the nodes of a staggered variable."""
    values = np.asarray(field.values, np.float64)
    values = values.reshape(-1, *values.shape[-2:])[0] if values.ndim > 2 else values
    if set(field.dims[-2:]) == set(shape) and field.dims[-2:] != tuple(shape):
        values = values.T
    for axis, (dim, size) in enumerate(shape.items()):
        centres = np.moveaxis(values, axis, 0)
        is_staggered = re.fullmatch(STAGGERED, dim)
        if values.ndim == 2 and is_staggered and len(centres) - size in (0, 1):
            # A region cut from a run may have as many faces as centres.
            after = np.concatenate([centres[1:], centres[-1:]])
            values = np.moveaxis(((centres + after) / 2)[:size], 0, axis)
    if values.shape != tuple(shape.values()):
        raise ValueError(
            f"{source}: its sea floor or surface has the shape {values.shape}, which "
            f"does not fit the variable's grid, {tuple(shape.values())}."
        )
    return values


def _standard_name(dataset: xarray.Dataset, dim: str) -> str:
    attributes = dataset[dim].attrs if dim in dataset.variables else {}
    return str(attributes.get("standard_name", "")).removesuffix("_at_w_location")


def _transform_by_roms(dataset: xarray.Dataset) -> int:
    """Return the transform that a file of ROMS or CROCO states in its own way.

    Files from before the second transform say nothing, and use the first.
    """
    if "Vtransform" in dataset.variables:
        return int(dataset["Vtransform"].values.flat[0])
    is_new = dataset.attrs.get("VertCoordType") == "NEW"
    return int(dataset.attrs.get("Vtransform", 2 if is_new else 1))


def _song_haidvogel(s: NDArray, surface: NDArray, bottom: NDArray) -> NDArray:
    """Return the stretching that CF's `ocean_s_coordinate` defines."""
    near_surface = np.sinh(surface * s) / np.sinh(surface)
    near_both = np.tanh(surface * (s + 0.5)) / (2 * np.tanh(surface / 2)) - 0.5
    return (1 - bottom) * near_surface + bottom * near_both
