"""Reading a diagnosis back at new observations."""

from typing import Literal

import numpy as np
import xarray
from numpy.typing import NDArray
from scipy.spatial import KDTree

from jaxobs._choices import check_choice
from jaxobs.geometry._distance import on_sphere
from jaxobs.io._datasets import (
    Diagnosis,
    GroupKeys,
    diagnosis_in,
    groups_of,
    key_names,
    keys_in,
    repeated,
)
from jaxobs.io._standard import family
from jaxobs.xr._common import Report, Source, as_rows, key_source, keys_of, load_places
from jaxobs.xr._diagnosis._selection import choose

_FAR = 2000  # km.


def assigned_variance(
    result: Diagnosis,
    observations: Source,
    *,
    estimator: str | None = None,
    fill: Literal["nearest", "median", "none"] = "nearest",
    min_count: int = 10,
    bias_weight: float = 0.0,
    floor: float = 0.0,
) -> xarray.DataArray:
    """The error variance of each observation: that of its box in a diagnosis.

    Args:
        result: From `diagnose` by box, or its file.
        observations: What `collocate` takes or gives. They need no values.
        estimator: By default Karspeck's, or else Fu's.
        fill: For a box with no positive estimate from `min_count` values or more, take
            the nearest box that has one, or the median of them all, or NaN. Only boxes
            of the same layer, season and other keys count.
        min_count: Of observations, or for Fu's estimate, of periods.
        bias_weight: Add this much of the squared bias (Leeuwenburgh 2007).
        floor: The least variance to give, such as the instrument's.

    Returns:
        Variances along `obs`, with the coordinate `filled`. Those that are NaN, for
        lack of any box to fill from, draw a warning.
    """
    check_choice("fill", fill, ("nearest", "median", "none"))
    if not (bias_weight >= 0 and floor >= 0):
        raise ValueError("`bias_weight` and `floor` must not be negative.")
    table = groups_of(diagnosis_in(result).to_dataset())
    bins = GroupKeys.of(table)
    if not (bins.get("lon") and bins.get("lat")):
        raise ValueError("The result is not a map. Diagnose by `box`.")
    name = choose(table, {}, estimator, True, False).estimator
    values = table[f"{name}_variance"].values
    sound = (values > 0) & (table[f"{name}_count"].values >= min_count)
    if bias_weight:
        if "fu_squared_bias" not in table:
            raise ValueError(
                "`bias_weight` needs Fu's estimate, which the result lacks."
            )
        values = values + bias_weight * table["fu_squared_bias"].values
    sound &= np.isfinite(values)

    rows = as_rows(load_places(observations))
    if "type" not in rows and "type" in bins and np.unique(table["type"]).size == 1:
        rows["type"] = "obs", repeated(str(table["type"].values[0]), rows.sizes["obs"])
    _check_alike(table, rows)
    numbers, wanted = keys_of(rows, bins)
    keys = keys_in(table)
    known = {keys[k]: values[k] for k in np.flatnonzero(sound)}
    found = np.array([known.get(key, np.nan) for key in wanted])[numbers]
    filled, report = np.isnan(found), Report()
    if fill != "none":
        places = np.c_[rows["longitude"], rows["latitude"]]
        far = _fill(found, places, (numbers, wanted), known, list(bins), fill)
        if far:
            report.note(
                "fill",
                f"{far:,} observations lie over {_FAR:,} km from any box with an "
                "estimate, and are filled all the same.",
            )
    if lost := int(np.isnan(found).sum()):
        report.note(
            "fill",
            f"{lost:,} of {found.size:,} observations get NaN: they have no box with "
            f"an estimate{' in their layer, or no position' * (fill != 'none')}.",
        )
    report.finish()
    attributes = table[f"{name}_variance"].attrs | {"fill": fill}
    marks = {"filled": ("obs", filled & np.isfinite(found))}
    found = np.maximum(found, floor)
    return xarray.DataArray(found, marks, "obs", "assigned_variance", attributes)


def _check_alike(table: xarray.Dataset, rows: xarray.Dataset) -> None:
    mapped, given = table.attrs.get("variable"), rows.attrs["variable"]
    if mapped and given and family(mapped) != family(given):
        raise ValueError(
            f"The map is of {mapped!r}, and the observations of {given!r}."
        )
    for name in key_names(table):
        if key_source(rows, name) is None:
            hint = " `collocate` gives that." * (name == "level")
            raise ValueError(
                f"The map is by `{name}`, which the observations lack.{hint}"
            )


def _fill(
    found: NDArray,
    places: NDArray,
    groups: tuple[NDArray, list[tuple]],
    known: dict[tuple, float],
    names: list[str],
    fill: str,
) -> int:
    """Also counts those that are far from any box."""
    lon, lat = names.index("lon"), names.index("lat")

    def layer_of(key: tuple) -> tuple:
        return tuple(x for k, x in enumerate(key) if k not in (lon, lat))

    boxes: dict[tuple, list] = {}
    for key, value in known.items():
        if None not in (key[lon], key[lat]):
            boxes.setdefault(layer_of(key), []).append((key[lon], key[lat], value))
    layers = {layer: number for number, layer in enumerate(boxes)}
    own = np.array([layers.get(layer_of(key), -1) for key in groups[1]])[groups[0]]
    empty = np.isnan(found) & np.isfinite(places).all(axis=1)
    far = 0
    for number, sources in enumerate(map(np.array, boxes.values())):
        rows = empty & (own == number)
        away, nearest = KDTree(on_sphere(sources[:, :2])).query(on_sphere(places[rows]))
        values = sources[:, 2]
        found[rows] = np.median(values) if fill == "median" else values[nearest]
        far += np.count_nonzero(away > _FAR)
    return int(far)
