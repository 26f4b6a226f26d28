"""What is done to a map's values round the analysis: logarithms, and outliers."""

import dataclasses
from collections.abc import Callable

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._stats import Z_95
from jaxobs.geometry import Status
from jaxobs.io._datasets import describe
from jaxobs.xr._common import Field, Observations, load_field, split_reference
from jaxobs.xr._mapping._background import FORMULAS

Result = tuple[dict[str, xarray.Dataset], list[str]]  # Datasets by path, and notes.

_MOST_ROUNDS = 6


def in_logarithms(data: Observations) -> Observations:
    if (bad := data.values <= 0).any():
        raise ValueError(
            f"{data.source}: a logarithm needs positive values, and {bad.sum():,} of "
            f"{data.name!r} are not, such as {data.values[bad][0]:g}. Leave them out, "
            "or raise them to the limit of detection."
        )
    return dataclasses.replace(data, values=np.log(data.values), attributes={})


def background_in_logarithms(choice: Field, name: str) -> Field:
    """A field is given in the data's own units. A formula applies to the logarithms."""
    if isinstance(choice, str) and (
        choice in FORMULAS or not split_reference(choice)[0].exists()
    ):
        return choice
    field = load_field(choice, "background", (name, "analysis"))
    if (field <= 0).any():
        raise ValueError(
            f"{field.encoding['source']}: with `log`, {field.name!r} must be positive, "
            "in the data's own units. Make it NaN on land."
        )
    return field.copy(data=np.log(field.values))


def from_logarithms(root: xarray.Dataset, data: Observations) -> xarray.Dataset:
    """The median, with its errors to first order, and its exact 95% interval."""
    root, units, log = root.copy(), data.attributes.get("units"), root["analysis"]
    fields = {name: np.exp(root[name].values) for name in ("analysis", "background")}
    if "error_std" in root:
        median, std = fields["analysis"], root["error_std"].values
        fields |= {
            "analysis_masked": np.exp(root["analysis_masked"].values),
            "error_std": median * std,
            "error_variance": (median * std) ** 2,
            "background_variance": median**2 * root["background_variance"].values,
        }
        with np.errstate(over="ignore"):  # In a tiny basin, the top may be infinite.
            for end, side in (("low", -1), ("high", 1)):
                about = describe("analysis", f"{end} end of the 95% interval", units)
                root[f"analysis_{end}"] = (
                    log.dims,
                    median * np.exp(side * Z_95 * std),
                    about,
                )
    for name, values in fields.items():
        own = root[name].attrs
        root[name] = log.dims, values, own | describe(name, own["long_name"], units)
    if "standard_name" in data.attributes:
        root["analysis"].attrs["standard_name"] = data.attributes["standard_name"]
    return root


def without_outliers(
    make: Callable[[NDArray], Result], values: NDArray, threshold: float
) -> Result:
    """Map again and again, until no score is beyond the `threshold`."""
    dropped, rounds = np.zeros(values.size, bool), 0
    while True:
        rounds += 1
        datasets, notes = make(np.where(dropped, np.nan, values))
        obs = datasets["obs"]
        score = np.nan_to_num(np.abs(obs["outlier_score"].values))
        if score.max() <= threshold or rounds == _MOST_ROUNDS:
            break
        # A gross error makes its neighbours look wrong, until it is gone.
        dropped |= score > max(threshold, score.max() / 2)
    obs["observed"] = obs["observed"].copy(data=values)
    obs["status"] = obs["status"].where(~dropped, Status.OUTLIER).astype(np.int8)
    if left := np.count_nonzero(score > threshold):
        notes.append(
            f"{left:,} scores are still beyond {threshold:g} after {rounds} maps: the "
            "errors have long tails. Raise `drop_outliers`."
        )
    return datasets, notes
