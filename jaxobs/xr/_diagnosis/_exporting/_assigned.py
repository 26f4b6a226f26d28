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
    diagnosis_in,
    key_names,
    keys_in,
    repeated,
)
from jaxobs.io._standard import family
from jaxobs.xr._common import Report, Source, as_rows, key_source, keys_of, load_places
from jaxobs.xr._diagnosis._exporting._selection import Chosen, choose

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

    Where the assigned variances varied within a box, and the observations have an
    `assigned_variance` of their own, that is scaled, and so keeps its pattern.

    Args:
        result: From `diagnose` by box, or its file.
        observations: What `collocate` takes or gives. They need no values.
        estimator: By default "recommended", which is refused for a box where the
            estimators contradict each other. Naming one, even that, settles the doubt.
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
    chosen = choose(diagnosis_in(result), {}, estimator)
    table, bins, name = chosen.groups, chosen.bins, chosen.estimator
    if not bins.has_boxes:
        raise ValueError("The result is not a map. Diagnose by `box`.")
    values, addition = chosen.variances, np.zeros(chosen.variances.size)
    sound = (values > 0) & (table[f"{name}_count"].values >= min_count)
    if bias_weight:
        if "fu_squared_bias" not in table:
            raise ValueError(
                "`bias_weight` needs Fu's estimate, which the result lacks."
            )
        addition = bias_weight * table["fu_squared_bias"].values
    values = values + addition
    sound &= np.isfinite(values)

    rows = as_rows(load_places(observations))
    if "type" not in rows and "type" in bins and np.unique(table["type"]).size == 1:
        rows["type"] = "obs", repeated(str(table["type"].values[0]), rows.sizes["obs"])
    _check_alike(table, rows)
    numbers, wanted = keys_of(rows, bins)
    keys = keys_in(table)
    known = {keys[k]: values[k] for k in np.flatnonzero(sound)}
    boxes = {keys[k]: k for k in np.flatnonzero(sound)}
    box = np.array([boxes.get(key, -1) for key in wanted], int)[numbers]
    chosen.check_agreement(np.isin(np.arange(sound.size), box))
    variance = _in_boxes(chosen, box, rows) + addition[box]
    filled, report = np.isnan(variance), Report()
    if fill != "none":
        places = np.c_[rows["longitude"], rows["latitude"]]
        far = _fill(variance, places, (numbers, wanted), known, list(bins), fill)
        if far:
            report.note(
                "fill",
                f"{far:,} observations lie over {_FAR:,} km from any box with an "
                "estimate, and are filled all the same.",
            )
    if lost := int(np.isnan(variance).sum()):
        where = "" if fill == "none" else " in their layer, or no position"
        report.note(
            "fill",
            f"{lost:,} of {variance.size:,} observations get NaN: they have no box "
            f"with an estimate{where}.",
        )
    report.finish()
    attributes = table[f"{name}_variance"].attrs | {"fill": fill}
    marks = {"filled": ("obs", filled & np.isfinite(variance))}
    variance = np.maximum(variance, floor)
    return xarray.DataArray(variance, marks, "obs", "assigned_variance", attributes)


def _in_boxes(chosen: Chosen, box: NDArray, rows: xarray.Dataset) -> NDArray:
    """Return the variance of each row's `box`, or NaN where that is -1."""
    variance = chosen.variances[box]
    if "assigned_variance" in rows:
        assigned = np.asarray(rows["assigned_variance"].values, np.float64)
        scaled = assigned * chosen.row_factors(box, assigned)
        variance = np.where(chosen.is_scaled[box] & (scaled > 0), scaled, variance)
    return np.where(box >= 0, variance, np.nan)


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
    variance: NDArray,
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
    layer = np.array([layers.get(layer_of(key), -1) for key in groups[1]])[groups[0]]
    empty = np.isnan(variance) & np.isfinite(places).all(axis=1)
    far = 0
    for number, sources in enumerate(map(np.array, boxes.values())):
        rows = empty & (layer == number)
        away, nearest = KDTree(on_sphere(sources[:, :2])).query(on_sphere(places[rows]))
        values = sources[:, 2]
        variance[rows] = np.median(values) if fill == "median" else values[nearest]
        far += np.count_nonzero(away > _FAR)
    return int(far)
