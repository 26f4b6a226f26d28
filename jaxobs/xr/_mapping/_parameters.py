"""The group `parameters` of a map's result: the values that were used, and how."""

from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.io._datasets import describe
from jaxobs.mapping import Parameters
from jaxobs.xr._mapping._fitting import LayerFit
from jaxobs.xr._mapping._options import is_field
from jaxobs.xr._mapping._pipeline import Result
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._result import leading_axes, length_units, units_of
from jaxobs.xr._mapping._strategy import Strategy
from jaxobs.xr._mapping._user_parameters import advection_lengths, parameter_on_grid

_LONG_NAMES = {
    "length": "correlation length",
    "aspect": "correlation length along x over that along y",
    "vertical_length": "vertical correlation length",
    "variance": "variance of the field about its background",
    "noise": "variance of an observation's noise",
    "offset_variance": "variance of the offset that a cruise or float shares",
    "velocity": "advection constraint",
    "time_length": "time over which the changing part's correlation falls by e",
    "correlation": "correlation between the two variables' fields",
    "divergent_share": "share of the current's variance that is divergent",
    "seasonal_share": "share of the field's variance that differs from map to map",
    "site_share": "share of the noise variance that a site's samples have in common",
    "degrees_of_freedom": "degrees of freedom of the noise, which is Student's t",
}

Variables = dict[str, tuple]  # The dimensions, values and attributes, by name.


def parameters_dataset(
    problem: Problem, strategy: Strategy, result: Result
) -> xarray.Dataset:
    """Return the parameters at each level, and as attributes, how the map was made."""
    options = problem.options
    fits = [layer.fit for layer in result.layers]
    names = _main_parameter_names(problem)
    fitted_names = [name for name in names if getattr(options, name, None) is None]
    if options.is_linear and options.quantity == "vector":
        fitted_names.remove("divergent_share")

    dataset = xarray.Dataset()
    for name in names:
        dataset.update(_main_parameter(problem, result, name, name in fitted_names))
    if options.velocity is not None:
        dataset["velocity"] = _user_field(
            problem, "velocity", advection_lengths(problem)
        )
    dataset.update(_shares_and_tails(problem, strategy, fits))
    if options.has("variation") and not options.three_d:
        dataset.update(_fitted_fields(problem, fits, fitted_names))
    if options.levels is None:
        dataset = dataset.isel(depth=0, missing_dims="ignore")
    if problem.covariates:
        dataset.update(_coefficients(problem, result))
    dataset.attrs = _method_attributes(problem, strategy, result, fitted_names)
    return dataset


def _main_parameter_names(problem: Problem) -> list[str]:
    """Return the names of the model's parameters that get an interval if fitted."""
    options = problem.options
    names = ["length"]
    if options.three_d:
        names.append("vertical_length")
    names += ["variance", "noise"]
    if problem.cruise_count:
        names.append("offset_variance")
    if problem.clock is not None:
        names.append("time_length")
    if options.quantity == "pair":
        names.append("correlation")
    if options.quantity == "vector":
        names.append("divergent_share")
    return names


def _method_attributes(
    problem: Problem, strategy: Strategy, result: Result, fitted_names: list[str]
) -> dict[str, Any]:
    options = problem.options
    has_trend = strategy.model is not None and len(strategy.model.trends) > 0
    attributes = options.norm_and_edge | {
        "uniform": int(options.has("uniform")),
        "background": "trend" if has_trend else problem.background_name,
        "fit": options.fit if fitted_names else "none",
        "fitted": " ".join(fitted_names),
        "error_method": result.error_method,
        "solver": strategy.solver,
        "offset_by": problem.offset_by or "none",
        "cross_validate": options.cross_validate or "none",
        "transform": "log" if options.log else "none",
    }
    attributes |= options.bounds
    if problem.keys.size > 1 or problem.clock:
        attributes["seasons_solved"] = strategy.seasons
    if result.error_method == "almost-exact":
        attributes["alpha"] = options.alpha
    if options.drop_outliers is not None:
        attributes["drop_outliers"] = options.drop_outliers
    return attributes


def _describe_parameter(problem: Problem, name: str) -> dict[str, str]:
    """Return a parameter's long name and units."""
    units = {
        "length": length_units(problem),
        "velocity": length_units(problem),
        "vertical_length": "m",
        "time_length": "days",
        "aspect": "1",
        "correlation": "1",
        "divergent_share": "1",
    }
    if name in units:
        return describe(name, _LONG_NAMES[name], units[name])
    return describe("variance", _LONG_NAMES[name], units_of(problem.data))


def _user_field(problem: Problem, name: str, value: Any) -> tuple:
    """Return a parameter that the user gave as a field, or as one for each axis."""
    attributes = _describe_parameter(problem, name)
    grid_dims = problem.domain.sea.dims
    if not isinstance(value, tuple | list):
        return grid_dims, np.array(parameter_on_grid(problem, name, value)), attributes
    by_axis = [parameter_on_grid(problem, name, entry) for entry in value]
    values = np.array(np.broadcast_arrays(*by_axis))
    return ("axis", *grid_dims[: values.ndim - 1]), values, attributes


def _main_parameter(
    problem: Problem, result: Result, name: str, is_fitted: bool
) -> Variables:
    """Return a parameter at each level, and if it was fitted, its interval."""
    options = problem.options
    attributes = _describe_parameter(problem, name)
    user_value = getattr(options, name, None)
    if is_field(user_value):
        return {name: _user_field(problem, name, user_value)}
    if name == "noise" and options.noise_column:
        return {name: ("depth", _mean_noise_by_level(problem, result), attributes)}

    is_per_axis = name == "length" and (
        options.anisotropic or isinstance(user_value, tuple | list)
    )
    by_layer = []
    for layer in result.layers:
        layer_fit = layer.fit if is_fitted else layer.fit._replace(estimates={})
        by_layer.append(
            _value_and_interval(layer_fit, name, is_per_axis, options.three_d)
        )
    value, low, high = np.concatenate(by_layer, axis=1)
    dims = ("depth", "axis") if is_per_axis else ("depth",)
    shape = problem.seas.levels.size, *value.shape[1:]
    variables = {name: (dims, np.broadcast_to(value, shape).copy(), attributes)}
    if is_fitted:
        for end, values in (("low", low), ("high", high)):
            long_name = f"{attributes['long_name']}, {end} end of 95% interval"
            values = np.broadcast_to(values, shape).copy()
            variables[f"{name}_{end}"] = (
                dims,
                values,
                attributes | {"long_name": long_name},
            )
    return variables


def _mean_noise_by_level(problem: Problem, result: Result) -> NDArray:
    """Return the mean of the user's noise column over each level's used rows."""
    is_used = result.status == Status.USED
    level = problem.level[is_used]
    level_count = problem.seas.levels.size
    totals = np.bincount(level, problem.points.noise[is_used], level_count)
    counts = np.bincount(level, minlength=level_count)
    return totals / np.where(counts, counts, np.nan)


def _value_and_interval(
    layer_fit: LayerFit, name: str, is_per_axis: bool, is_volume: bool
) -> NDArray:
    """Return a parameter and the ends of its interval, on (3, level).

    If it `is_per_axis`, there is a last axis too. The ends are NaN with no estimate.
    """
    interval = _estimated_interval(layer_fit, name, is_per_axis)
    if interval is not None and not is_volume:
        return interval[:, None]

    parameters = layer_fit.parameters
    if name == "vertical_length":
        values = _depth_profile(parameters.length[2])
    elif name == "length":
        profiles = np.broadcast_arrays(*map(_depth_profile, parameters.length[:2]))
        values = np.array(profiles).T if is_per_axis else profiles[0]
    else:
        values = _depth_profile(getattr(parameters, name))
    if interval is None:
        unknown = np.full(values.shape, np.nan)
        return np.array([values, unknown, unknown])
    # In a volume, the interval is as wide at every depth, relative to the value.
    return (interval / interval[0])[:, None] * values


def _estimated_interval(
    layer_fit: LayerFit, name: str, is_per_axis: bool
) -> NDArray | None:
    """Return the fit's typical value and its two ends, on (3,) or (3, axis)."""
    is_one_of_lengths = is_per_axis or name == "vertical_length"
    estimate = layer_fit.estimates.get("lengths" if is_one_of_lengths else name)
    if estimate is None:
        return None
    interval = np.array([estimate.value, estimate.low, estimate.high])
    if name == "vertical_length":
        return interval[:, 2]
    return interval[:, :2] if is_per_axis else interval


def _depth_profile(value: Any) -> NDArray:
    """Return a parameter that varies in depth alone, if at all, on (level,)."""
    return np.asarray(value)[:, 0, 0] if np.ndim(value) == 3 else np.ravel(value)[:1]


def _shares_and_tails(
    problem: Problem, strategy: Strategy, fits: list[LayerFit]
) -> Variables:
    """Return the lesser parameters that the model has, which get no interval."""
    all_parameters = [layer_fit.parameters for layer_fit in fits]
    by_layer = {}
    if strategy.seasons != "apart":
        by_layer["seasonal_share"] = [
            parameters.seasonal_share for parameters in all_parameters
        ]
    if problem.options.has("sites"):
        by_layer["site_share"] = [
            parameters.site_share for parameters in all_parameters
        ]
    if problem.options.has("tails"):
        by_layer["degrees_of_freedom"] = [
            parameters.tails.freedom for parameters in all_parameters
        ]
    variables = {}
    for name, values in by_layer.items():
        values = np.broadcast_to(np.array(values, float), problem.seas.levels.shape)
        variables[name] = "depth", values.copy(), describe(name, _LONG_NAMES[name], "1")
    return variables


def _fitted_fields(
    problem: Problem, fits: list[LayerFit], fitted_names: list[str]
) -> Variables:
    """Return the fitted parameters at every node."""

    def field_of(parameters: Parameters, name: str) -> NDArray:
        if name == "length":
            return np.sqrt(parameters.length[0] * parameters.length[-1])
        if name == "aspect":
            return parameters.length[0] / parameters.length[-1]
        return getattr(parameters, name)

    sea = problem.domain.sea
    names = [name for name in ("length", "variance", "noise") if name in fitted_names]
    if "length" in names and sea.ndim == 2:
        names.insert(1, "aspect")
    variables = {}
    for name in names:
        by_level = [
            np.broadcast_to(field_of(layer_fit.parameters, name), sea.shape)
            for layer_fit in fits
        ]
        values = np.where(problem.seas.masks, by_level, np.nan).astype(np.float32)
        attributes = _describe_parameter(problem, name)
        variables[f"{name}_field"] = ("depth", *sea.dims), values, attributes
    return variables


def _coefficients(problem: Problem, result: Result) -> xarray.Dataset:
    """Return the slope on each covariate. Maps solved together share theirs."""
    covariates = problem.covariates
    axes = leading_axes(problem)
    dims = (*axes, "covariate")

    def on_result_axes(attribute: str) -> NDArray:
        by_layer = [getattr(layer.coefficients, attribute) for layer in result.layers]
        # The model's own covariates, such as the basins, follow the user's.
        values = np.stack(by_layer, axis=1)[..., : len(covariates)]
        shape = problem.map_count, problem.seas.levels.size, len(covariates)
        return (
            np.broadcast_to(values, shape).reshape(*map(len, axes.values()), -1).copy()
        )

    names = np.array([covariate.name for covariate in covariates], object)
    dataset = xarray.Dataset(coords={"covariate": names})
    long_name = "change of the map for one unit of the covariate"
    dataset["coefficient"] = dims, on_result_axes("value"), {"long_name": long_name}
    for end in ("low", "high"):
        attributes = {"long_name": f"{long_name}, {end} end of 95% interval"}
        dataset[f"coefficient_{end}"] = dims, on_result_axes(end), attributes
    references = [covariate.reference for covariate in covariates]
    attributes = {"long_name": "value from which the covariate is counted"}
    dataset["covariate_reference"] = "covariate", references, attributes
    dataset["covariate"].attrs["long_name"] = "covariate"
    return dataset
