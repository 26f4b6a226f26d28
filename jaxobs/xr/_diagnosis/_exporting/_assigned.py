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
    key_names,
    keys_in,
    repeated,
)
from jaxobs.io._standard import family
from jaxobs.xr._common import Report, Source, as_rows, key_source, keys_of, load_places
from jaxobs.xr._diagnosis._exporting._selection import Selection, select_groups

_FAR_KM = 2000  # Filling from a box that is further away draws a warning.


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
    """Return the error variance of each observation, from its box in a diagnosis.

    Use it to read a map of errors at the observations that are to be assimilated. Where
    the assigned variances varied within a box, and the observations have an
    `assigned_variance` of their own, that is scaled instead, and so keeps its pattern.

    Args:
        result: What `diagnose` returned when grouping by box, or its file.
        observations: The observations, in any form that `collocate` takes or gives.
            They need positions and the map's other keys, but no values.
        estimator: The estimate to read. By default it is "recommended", which is
            refused for a box where the estimators contradict each other. Naming one,
            even that one, settles the doubt.
        fill: What an observation gets if its box has no positive estimate from
            `min_count` values or more. "nearest" takes the nearest box that has one,
            "median" takes the median of them all, and "none" leaves NaN. Only boxes of
            the same layer, season and other keys count.
        min_count: The fewest observations, or for Fu's estimate periods, that a box
            must have.
        bias_weight: How much of the squared bias to add (Leeuwenburgh 2007). It needs
            Fu's estimate.
        floor: The least variance to give, such as the instrument's.

    Returns:
        The variances along `obs`, in the square of the data's units. Their coordinate
        `filled` says which came from other boxes. Those that are NaN, for lack of any
        box to fill from, draw a warning.

    Raises:
        ValueError: The result is not a map, or is of another variable, or its
            estimators contradict each other in a box that is needed.

    Examples:
        These departures are simulated. Their error variance is 1 west of 10°E and 4
        east of it. The last new observation lies beyond them, and is filled.

        >>> import warnings
        >>> import numpy as np
        >>> import pandas
        >>> from jaxobs import xr
        >>> rng = np.random.default_rng(0)
        >>> table = pandas.DataFrame({"longitude": rng.uniform(0, 20, 4000)})
        >>> table["observed"] = rng.normal(0, np.where(table.longitude < 10, 1, 2))
        >>> table = table.assign(latitude=5.0, background=0.0, spread=0.1)
        >>> departures = table.rename_axis("obs").to_xarray()
        >>> departures.attrs["system"] = "collocate"  # A free run, so form no pairs.
        >>> with warnings.catch_warnings(action="ignore"):  # Of the other estimators.
        ...     maps = xr.diagnose(departures, by="box:10")
        >>> places = pandas.DataFrame({"lon": [3, 17, 25], "lat": 5})
        >>> variance = xr.assigned_variance(maps, places)
        >>> print(variance.values.round(), variance.filled.values)
        [1. 4. 4.] [False False  True]
    """
    check_choice("fill", fill, ("nearest", "median", "none"))
    if not (bias_weight >= 0 and floor >= 0):
        raise ValueError("`bias_weight` and `floor` must not be negative.")
    selection = select_groups(diagnosis_in(result), {}, estimator)
    table, bins, name = selection.groups, selection.bins, selection.estimator
    if not bins.has_boxes:
        raise ValueError("The result is not a map. Diagnose by `box`.")
    bias_term = _bias_term(table, bias_weight)
    box_variances = selection.variances + bias_term
    is_usable = (selection.variances > 0) & np.isfinite(box_variances)
    is_usable &= table[f"{name}_count"].values >= min_count
    box_keys = keys_in(table)
    usable_boxes = {box_keys[box]: box for box in np.flatnonzero(is_usable)}

    rows = _rows_for_map(observations, selection)
    key_of_row, row_keys = keys_of(rows, bins)
    box = np.array([usable_boxes.get(key, -1) for key in row_keys], int)[key_of_row]
    selection.require_agreement(np.isin(np.arange(is_usable.size), box))
    variance = _variance_in_boxes(selection, box, rows) + bias_term[box]
    is_empty = np.isnan(variance)

    report = Report()
    if fill != "none":
        sources = {key: box_variances[box] for key, box in usable_boxes.items()}
        row_groups = key_of_row, row_keys
        if far := _fill_from_layer(variance, rows, row_groups, sources, bins, fill):
            report.note(
                "fill",
                f"{far:,} observations lie over {_FAR_KM:,} km from any box with an "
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
    return xarray.DataArray(
        np.maximum(variance, floor),
        coords={"filled": ("obs", is_empty & np.isfinite(variance))},
        dims="obs",
        name="assigned_variance",
        attrs=table[f"{name}_variance"].attrs | {"fill": fill},
    )


def _bias_term(table: xarray.Dataset, bias_weight: float) -> NDArray:
    """Return what the squared bias adds to each box's variance."""
    if not bias_weight:
        return np.zeros(table.sizes["group"])
    if "fu_squared_bias" not in table:
        raise ValueError("`bias_weight` needs Fu's estimate, which the result lacks.")
    return bias_weight * table["fu_squared_bias"].values


def _rows_for_map(observations: Source, selection: Selection) -> xarray.Dataset:
    """Read the observations, and check that they have the map's variable and keys."""
    table = selection.groups
    rows = as_rows(load_places(observations))
    needs_type = "type" in selection.bins and "type" not in rows
    if needs_type and np.unique(table["type"]).size == 1:
        rows["type"] = "obs", repeated(str(table["type"].values[0]), rows.sizes["obs"])
    mapped = table.attrs.get("variable")
    observed = rows.attrs["variable"]
    if mapped and observed and family(mapped) != family(observed):
        raise ValueError(
            f"The map is of {mapped!r}, and the observations of {observed!r}."
        )
    for name in key_names(table):
        if key_source(rows, name) is None:
            hint = " `collocate` gives that." if name == "level" else ""
            raise ValueError(
                f"The map is by `{name}`, which the observations lack.{hint}"
            )
    return rows


def _variance_in_boxes(
    selection: Selection, box: NDArray, rows: xarray.Dataset
) -> NDArray:
    """Return the variance of each row's `box`, or NaN where that is -1."""
    variance = selection.variances[box]
    if "assigned_variance" in rows:
        assigned = np.asarray(rows["assigned_variance"].values, np.float64)
        scaled = assigned * selection.row_factors(box, assigned)
        is_scaled = selection.rows_to_scale(box, assigned)
        variance = np.where(is_scaled & (scaled > 0), scaled, variance)
    return np.where(box >= 0, variance, np.nan)


def _fill_from_layer(
    variance: NDArray,
    rows: xarray.Dataset,
    row_groups: tuple[NDArray, list[tuple]],
    sources: dict[tuple, float],
    bins: GroupKeys,
    fill: str,
) -> int:
    """Fill each NaN of `variance` in place, from boxes that share its other keys.

    Args:
        variance: Each row's variance.
        rows: The observations.
        row_groups: Each row's place in a list of keys, and that list.
        sources: The variance of each box that has a usable one, by its key.
        bins: The names of a key's parts.
        fill: "nearest" or "median".

    Returns:
        How many of the rows that were filled are far from any such box.
    """
    lon = list(bins).index("lon")
    lat = list(bins).index("lat")

    def layer_of(key: tuple) -> tuple:
        return tuple(part for k, part in enumerate(key) if k not in (lon, lat))

    keys_by_layer: dict[tuple, list[tuple]] = {}
    for key in sources:
        if key[lon] is not None and key[lat] is not None:
            keys_by_layer.setdefault(layer_of(key), []).append(key)
    numbers = {layer: number for number, layer in enumerate(keys_by_layer)}
    key_of_row, row_keys = row_groups
    layer = np.array([numbers.get(layer_of(key), -1) for key in row_keys])[key_of_row]
    positions = np.c_[rows["longitude"], rows["latitude"]]
    is_fillable = np.isnan(variance) & np.isfinite(positions).all(axis=1)

    far = 0
    for number, keys in enumerate(keys_by_layer.values()):
        centres = np.array([(key[lon], key[lat]) for key in keys], float)
        values = np.array([sources[key] for key in keys])
        targets = is_fillable & (layer == number)
        tree = KDTree(on_sphere(centres))
        distance, nearest = tree.query(on_sphere(positions[targets]))
        variance[targets] = np.median(values) if fill == "median" else values[nearest]
        far += np.count_nonzero(distance > _FAR_KM)
    return int(far)
