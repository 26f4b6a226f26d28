"""The datasets that make up a map's result."""

from typing import Any

import jax
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.analysis._result import is_known
from jaxobs.estimate._diva import DivaFit
from jaxobs.io._datasets import departures_dataset, describe, result_attributes
from jaxobs.io._standard import AXIS_ATTRIBUTES
from jaxobs.xr._common import Observations
from jaxobs.xr._mapping._analysis import Analysed
from jaxobs.xr._mapping._domain import Domain
from jaxobs.xr._mapping._errors import MapErrors

_LONG_NAMES = {
    "analysis": "analysis",
    "background": "background",
    "error_variance": "analysis error variance",
    "error_std": "analysis error standard deviation",
    "background_variance": "background error variance",
    "relative_error_variance": "analysis error variance over background error variance",
    "analysis_masked": "analysis where its relative error variance is at most one half",
}


def root_attributes(data: Observations) -> dict[str, Any]:
    return result_attributes(f"Diva analysis of {data.name}") | {
        "observations": data.source,
        "variable": data.name,
    }


def analysis_fields(
    increment: NDArray,
    background: NDArray,
    errors: MapErrors | None,
    data: Observations,
    domain: Domain,
    leading: tuple[str, ...] = (),
) -> xarray.Dataset:
    analysis = background + increment
    fields = {"analysis": analysis, "background": background}
    if errors:
        error, prior = errors.variance, errors.background_variance
        fields |= {
            "error_variance": error,
            "error_std": np.sqrt(error),
            "background_variance": prior,
            "relative_error_variance": error / prior,
            "analysis_masked": np.where(is_known(error / prior), analysis, np.nan),
        }
    sea, units = domain.sea, units_of(data)
    dataset = xarray.Dataset(
        {
            name: (
                (*leading, *sea.dims),
                field,
                describe(name, _LONG_NAMES[name], units),
            )
            for name, field in fields.items()
        },
        {
            name: (name, axis, _axis_attributes(name, domain))
            for name, axis in zip(data.positions, domain.grid.axes, strict=True)
        },
    )
    if errors:
        for name in ("error_variance", "error_std", "relative_error_variance"):
            dataset[name].attrs["error_method"] = errors.method
    if "standard_name" in data.attributes:
        dataset["analysis"].attrs["standard_name"] = data.attributes["standard_name"]
    dataset["mask"] = (sea.dims, sea.values.astype(np.int8))
    dataset["mask"].attrs = {"standard_name": "sea_binary_mask", "units": "1"}
    return dataset


def departures_of(
    result: Analysed,
    background: NDArray,
    noise: Any,
    data: Observations,
    domain: Domain,
) -> xarray.Dataset:
    placed = domain.placed
    first_guess = placed.apply(background)
    padded = result.at_observations, result.left_out, result.status
    points, left_out, status = jax.tree.map(placed.cut, padded)
    values = {
        "observed": data.values,
        "background": first_guess,
        "analysis": first_guess + points.increment,
        "error_variance": points.error_variance,
        "assigned_variance": placed.cut(np.full(placed.size, noise)),
        "influence": left_out.influence,
        "loo_residual": left_out.residual,
        "outlier_score": left_out.outlier_score,
    }
    positions = positions_of(data, domain)
    return departures_dataset(values, status, positions, data.metadata, units_of(data))


def positions_of(data: Observations, domain: Domain) -> dict[str, xarray.Variable]:
    return {
        name: xarray.Variable("obs", column, _axis_attributes(name, domain))
        for name, column in data.positions.items()
    }


def parameters_of(
    found: DivaFit, fitted: list[str], data: Observations, domain: Domain
) -> xarray.Dataset:
    """Each parameter, as it was used, and the 95% interval of each that was fitted."""
    first_axis = _axis_attributes(next(iter(data.positions)), domain)
    length_units = "km" if domain.grid.frame.spherical else first_axis.get("units")
    attributes = {
        "length": describe("length", "correlation length", length_units),
        "variance": describe(
            "variance", "open-water background variance", units_of(data)
        ),
        "noise": describe("variance", "observation error variance", units_of(data)),
        "velocity": describe("velocity", "advection constraint", length_units),
    }

    def variable(name: str, value: Any) -> tuple:
        if isinstance(value, tuple):
            value = np.stack(np.broadcast_arrays(*value))
        value = np.asarray(value)
        on_grid = value.shape[-domain.sea.ndim :] == domain.sea.shape and name in fields
        dims = domain.sea.dims if on_grid else ()
        return (
            ("axis",) * (value.ndim - len(dims)) + dims,
            value,
            dict(attributes[name]),
        )

    fields = {"length", "variance", "velocity"} - set(fitted)
    noise = domain.placed.cut(np.full(domain.placed.size, found.noise.value))
    noise = noise[domain.used]
    dataset = xarray.Dataset(
        {
            "length": variable("length", found.length.value),
            "variance": variable("variance", found.variance.value),
            "noise": variable("noise", noise.mean() if np.ptp(noise) else noise[0]),
        }
    )
    if found.B.velocity is not None:
        dataset["velocity"] = variable("velocity", found.B.velocity)
    for name in fitted:
        for end in ("low", "high"):
            dataset[f"{name}_{end}"] = variable(
                name, getattr(getattr(found, name), end)
            )
            dataset[f"{name}_{end}"].attrs["long_name"] += (
                f", {end} end of 95% interval"
            )
    return dataset


def units_of(data: Observations) -> str | None:
    return str(data.attributes.get("units", "")) or None


def _axis_attributes(name: str, domain: Domain) -> dict[str, str]:
    own = domain.sea[name].attrs
    return ({"units": own["units"]} if "units" in own else {}) | AXIS_ATTRIBUTES[name]
