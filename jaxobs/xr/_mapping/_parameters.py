"""The group `parameters` of a map's result: the values that were used, and how."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.geometry import Status
from jaxobs.io._datasets import describe
from jaxobs.xr._mapping._fitting import Fitted
from jaxobs.xr._mapping._pipeline import Result
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._result import leading_axes, length_units, units_of
from jaxobs.xr._mapping._strategy import Strategy
from jaxobs.xr._mapping._user_parameters import advection, on_map_grid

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
_ENDS = ("low", "high")


def parameters_dataset(
    problem: Problem, strategy: Strategy, result: Result
) -> xarray.Dataset:
    options, layers = problem.options, [layer.fitted for layer in result.layers]
    names = ["length", *["vertical_length"] * options.three_d, "variance", "noise"]
    names += ["offset_variance"] * (problem.cruises > 0)
    names += ["time_length"] * (problem.clock is not None)
    names += {"pair": ["correlation"], "vector": ["divergent_share"]}.get(
        options.quantity, []
    )
    fitted = [name for name in names if getattr(options, name, None) is None]
    if options.is_linear and options.quantity == "vector":
        fitted.remove("divergent_share")
    dataset = xarray.Dataset()
    for name in names:
        dataset.update(dict(_typical(problem, result, name, name in fitted)))
    if options.velocity is not None:
        dataset["velocity"] = _as_given(problem, "velocity", advection(problem))
    is_learnt = {
        "seasonal_share": strategy.seasons != "apart",
        "site_share": options.has("sites"),
        "degrees_of_freedom": options.has("tails"),
    }
    for name in (name for name, is_it in is_learnt.items() if is_it):
        is_tails = name == "degrees_of_freedom"
        values = [
            x.parameters.tails.freedom if is_tails else getattr(x.parameters, name)
            for x in layers
        ]
        values = np.broadcast_to(np.array(values, float), problem.seas.levels.shape)
        dataset[name] = "depth", values.copy(), describe(name, _LONG_NAMES[name], "1")
    if options.has("variation") and not options.three_d:
        dataset.update(dict(_fields(problem, layers, fitted)))
    if options.levels is None:
        dataset = dataset.isel(depth=0, missing_dims="ignore")
    if problem.covariates:
        dataset.update(_coefficients(problem, result))

    has_trend = strategy.model is not None and len(strategy.model.trends) > 0
    dataset.attrs = options.of_norm | {
        "uniform": int(options.has("uniform")),
        "background": "trend" if has_trend else problem.background_name,
        "fit": options.fit if fitted else "none",
        "fitted": " ".join(fitted),
        "error_method": result.error_method,
        "solver": strategy.solver,
        "offset_by": problem.offset_by or "none",
        "cross_validate": options.cross_validate or "none",
        "transform": "log" if options.log else "none",
    }
    bounds = {"minimum": options.minimum, "maximum": options.maximum}
    dataset.attrs |= {name: x for name, x in bounds.items() if x is not None}
    if problem.keys.size > 1 or problem.clock:
        dataset.attrs["seasons_solved"] = strategy.seasons
    if result.error_method == "almost-exact":
        dataset.attrs["alpha"] = options.alpha
    if options.drop_outliers is not None:
        dataset.attrs["drop_outliers"] = options.drop_outliers
    return dataset


def _attributes(problem: Problem, name: str) -> dict[str, str]:
    units = {"vertical_length": "m", "time_length": "days"}
    units |= dict.fromkeys(("aspect", "correlation", "divergent_share"), "1")
    units |= dict.fromkeys(("length", "velocity"), length_units(problem))
    if name in units:
        return describe(name, _LONG_NAMES[name], units[name])
    return describe("variance", _LONG_NAMES[name], units_of(problem.data))


def _as_given(problem: Problem, name: str, value: Any) -> tuple:
    """Return a parameter that the user gave as a field, or for each axis."""
    is_per_axis = isinstance(value, tuple | list)
    parts = [on_map_grid(problem, name, x) for x in (value if is_per_axis else [value])]
    values = np.array(np.broadcast_arrays(*parts))
    dims = ("axis", *problem.domain.sea.dims[: values.ndim - 1])
    attributes = _attributes(problem, name)
    return (
        (dims, values, attributes) if is_per_axis else (dims[1:], values[0], attributes)
    )


def _typical(
    problem: Problem, result: Result, name: str, is_fitted: bool
) -> Iterator[tuple[str, tuple]]:
    """Yield a parameter at each level, and if it was fitted, its interval."""
    options, attributes = problem.options, _attributes(problem, name)
    given = getattr(options, name, None)
    is_per_axis = name == "length" and (
        options.anisotropic or isinstance(given, tuple | list)
    )
    if any(
        isinstance(x, xarray.DataArray)
        for x in (given if is_per_axis and given else [given])
    ):
        yield name, _as_given(problem, name, given)
        return
    if name == "noise" and options.noise_column:
        is_used, count = result.status == Status.USED, problem.seas.levels.size
        total, rows = (
            np.bincount(problem.level[is_used], x, count)
            for x in (problem.points.noise[is_used], None)
        )
        yield name, ("depth", total / np.where(rows, rows, np.nan), attributes)
        return
    layers = [layer.fitted for layer in result.layers]
    layers = layers if is_fitted else [x._replace(estimates={}) for x in layers]
    parts = [_with_interval(x, name, is_per_axis, options.three_d) for x in layers]
    value, *ends = np.concatenate(parts, axis=1)
    value = np.broadcast_to(value, (problem.seas.levels.size, *value.shape[1:])).copy()
    dims = ("depth", "axis")[: value.ndim]
    yield name, (dims, value, attributes)
    for end, values in zip(_ENDS, ends, strict=True) if is_fitted else ():
        title = f"{attributes['long_name']}, {end} end of 95% interval"
        yield (
            f"{name}_{end}",
            (
                dims,
                np.broadcast_to(values, value.shape).copy(),
                attributes | {"long_name": title},
            ),
        )


def _with_interval(
    fitted: Fitted, name: str, is_per_axis: bool, is_volume: bool
) -> NDArray:
    """Return a layer's value and the ends of its interval, on (3, level, ...)."""
    lengths, estimate = fitted.parameters.length, fitted.estimates.get(name)
    if name == "vertical_length":
        arrays, axes = lengths[2:], 2
    elif name == "length":
        arrays, axes = lengths[:2], slice(2) if is_per_axis else None
    else:
        arrays, axes = [getattr(fitted.parameters, name)], None
    factors = np.array([1, np.nan, np.nan])
    if fitted.estimates and axes is not None:
        estimate = fitted.estimates["lengths"]
    if estimate is not None:
        ends = np.array([estimate.value, estimate.low, estimate.high])
        ends = ends if axes is None else ends[:, axes]
        if not is_volume:
            return ends[:, None]
        factors = ends / ends[0]
    # A volume's parameters vary in depth alone, and those of other layers are constant.
    profiles = np.broadcast_arrays(
        *(np.reshape(x, (len(x) if np.ndim(x) == 3 else 1, -1))[:, 0] for x in arrays)
    )
    value = np.array(profiles).T if is_per_axis else profiles[0]
    return factors.reshape(3, 1, *[-1] * is_per_axis) * value[None]


def _fields(
    problem: Problem, layers: list[Fitted], fitted: list[str]
) -> Iterator[tuple[str, tuple]]:
    """Yield the fitted parameters at every node."""

    def field(parameters: Any, name: str) -> NDArray:
        first, last = parameters.length[0], parameters.length[-1]
        if name in ("length", "aspect"):
            return np.sqrt(first * last) if name == "length" else first / last
        return getattr(parameters, name)

    sea, masks = problem.domain.sea, problem.seas.masks
    has_aspect = "length" in fitted and sea.ndim == 2
    for name in ("length", "aspect", "variance", "noise"):
        if name in fitted or (name == "aspect" and has_aspect):
            values = [
                np.broadcast_to(field(x.parameters, name), sea.shape) for x in layers
            ]
            values = np.where(masks, values, np.nan).astype(np.float32)
            yield (
                f"{name}_field",
                (("depth", *sea.dims), values, _attributes(problem, name)),
            )


def _coefficients(problem: Problem, result: Result) -> xarray.Dataset:
    """Return the slope on each covariate. Maps solved together share theirs."""
    covariates, axes = problem.covariates, leading_axes(problem)
    shape = problem.map_count, problem.seas.levels.size, len(covariates)
    dataset = xarray.Dataset(
        coords={"covariate": np.array([x.name for x in covariates], object)}
    )
    title = "change of the map for one unit of the covariate"
    for part in ("value", *_ENDS):
        values = np.stack(
            [getattr(x.coefficients, part) for x in result.layers], axis=1
        )
        values = np.broadcast_to(values[..., : len(covariates)], shape)
        name = "coefficient" if part == "value" else f"coefficient_{part}"
        about = {
            "long_name": title
            if part == "value"
            else f"{title}, {part} end of 95% interval"
        }
        dataset[name] = (
            (*axes, "covariate"),
            values.reshape(*map(len, axes.values()), -1).copy(),
            about,
        )
    about = {"long_name": "value from which the covariate is counted"}
    dataset["covariate_reference"] = (
        "covariate",
        [x.reference for x in covariates],
        about,
    )
    dataset["covariate"].attrs["long_name"] = "covariate"
    return dataset
