"""The result for a free run: a table of groups, and the doubts about it."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

from jaxobs.estimate import Flag, VarianceEstimate
from jaxobs.io._datasets import GroupKeys, with_long_names
from jaxobs.xr._common import in_order
from jaxobs.xr._diagnosis._free_run._sums import Sums
from jaxobs.xr._diagnosis._result import LONG_NAMES, key_column, variables_of

_LONG_NAMES = LONG_NAMES | {
    "bias_removed": "mean of the other period's O-B, which was taken from these",
    "karspeck_effective_count": "effective number of independent model errors",
    "karspeck_inflation": "variance of Karspeck's estimate, over that of eq. 10",
    "karspeck_observation_share": "share of eq. 10 due to observation error",
    "karspeck_cross_share": "share of eq. 10 due to both errors",
    "karspeck_model_share": "share of eq. 10 due to model error",
    "fu_model": "model error variance, by Fu",
    "fu_squared_bias": "squared mean of the periods' O-B, less its variance",
}
_PLAIN_UNITS = ("background_departure_mean", "background_departure_std", "bias_removed")
_SQUARED_UNITS = ("_variance", "_standard_error", "_low", "_high", "_squared_bias")


def table_of(
    sums: Sums, found: dict[str, Any], keys: Mapping[str, str], units: str | None
) -> xarray.Dataset:
    table = xarray.Dataset()
    for name, long_name in _LONG_NAMES.items():
        if isinstance(values := found.get(name), VarianceEstimate):
            values = values._replace(flags=values.flags * np.isfinite(values.variance))
            table.update(variables_of(name, long_name, values, ("group",)))
        elif values is not None and (
            np.isfinite(values).any() or name == "assigned_variance"
        ):
            table[name] = "group", values, {"long_name": long_name}
    for name, variable in table.variables.items():
        if units and (name in _PLAIN_UNITS or str(name).endswith(_SQUARED_UNITS)):
            power = units if name in _PLAIN_UNITS else f"({units})^2"
            variable.attrs = variable.attrs | {"units": power}

    groups, present = list(sums.keys), {}
    for column, (name, bins) in enumerate(keys.items()):
        if any(key[column] is not None for key in groups):
            if name in table.variables or name == "group":
                raise ValueError(
                    f"Cannot group by `{name}`: the result uses that name."
                )
            table.coords[name] = "group", key_column([key[column] for key in groups])
            present[name] = bins
    table.attrs = {
        "by": str(GroupKeys(present)),
        "dropped": json.dumps(dict(sums.dropped)),
    }
    return with_long_names(table).isel(group=in_order(groups))


def doubts_on(table: xarray.Dataset) -> list[str]:
    size, notes = table.sizes["group"], []
    absent = xarray.DataArray(np.zeros(size, int))

    def share(chosen: Any) -> str:
        if size == 1:
            return ""
        return f" in {int(np.sum(np.asarray(chosen))):,} of {size:,} groups"

    def has(name: str, flag: Flag) -> np.ndarray:
        return table.get(f"{name}_flags", absent).values & flag > 0

    ensemble = "spread_variance" in table
    if (few := has("karspeck" if ensemble else "fu", Flag.TOO_FEW)).any():
        what = "independent observations" if ensemble else "periods"
        notes.append(
            f"Under 30 {what} make the estimate rough{share(few)}. Use larger boxes, "
            "or more data."
        )
    if (negative := has("karspeck", Flag.NEGATIVE)).any():
        notes.append(
            f"Karspeck's estimate is negative{share(negative)}: the data are too few, "
            "or the ensemble's spread is too large."
        )
    if (biased := has("karspeck", Flag.BIASED)).any():
        notes.append(
            f"The model is biased{share(biased)}. A bias that varies within a group, "
            "or a mean that is kept, passes for error. Try `bias_period`."
        )
    if "fu_variance" in table:
        notes += _doubts_on_fu(table, ensemble, share)
    else:
        notes.append("No Fu estimate: it needs times, in two months or more.")
    if not ensemble:
        notes.append("No Karspeck estimate: it needs an ensemble's members or spread.")
    notes.append(
        "No Desroziers or Hollingsworth-Lönnberg estimate: this is a free run."
    )
    return notes


def _doubts_on_fu(table: xarray.Dataset, ensemble: bool, share: Any) -> list[str]:
    notes, model = [], table["fu_model_variance"].values
    # An ensemble's mean has next to no error, so half are negative by chance.
    negative = table["fu_model_high"].values < 0 if ensemble else model < 0
    if negative.sum() > 0.1 * ensemble * np.isfinite(model).sum():
        notes.append(
            f"Fu's model error is negative{share(negative)}. Unless the record is "
            "short, the model likely follows the observations with too small an "
            "amplitude. Its error is then correlated with the signal, which the split "
            "assumes away, and the observation error comes out too large."
        )
    if (negative := table["fu_variance"].values < 0).any() and not ensemble:
        notes.append(
            f"Fu's observation error is negative{share(negative)}: the record is "
            "short, or the model follows the observations with too large an amplitude."
        )
    known = table["fu_count"].values > 1
    each = table["count"].values[known].sum() / table["fu_count"].values[known].sum()
    if each > 1.5:
        notes.append(
            f"Fu's estimate is of the error of a group's mean over a period, of "
            f"{each:.3g} observations on average. That of one is larger: for it, use "
            "smaller boxes."
        )
    return notes
