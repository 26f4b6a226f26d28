"""From scattered observations to a map with its error field."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import jax
import numpy as np
import xarray

from jaxobs import estimate
from jaxobs._checks import check_choice
from jaxobs.analysis import analyse
from jaxobs.xr._background import make_background
from jaxobs.xr._domain import make_domain
from jaxobs.xr._fields import Field, load_field, on_grid
from jaxobs.xr._map_errors import ErrorMethod, map_errors
from jaxobs.xr._map_notes import notes_on_data, notes_on_fit, notes_on_residuals
from jaxobs.xr._map_result import (
    analysis_fields,
    departures_of,
    parameters_of,
    root_attributes,
)
from jaxobs.xr._observations import Source, load_observations

Parameter = float | xarray.DataArray


def map_observations(
    observations: Source,
    var: str | None = None,
    *,
    grid: Field | None = None,
    resolution: float | None = None,
    length: Parameter | Sequence[Parameter] | None = None,
    variance: Parameter | None = None,
    noise: float | str | None = None,
    background: Field = "mean",
    norm: Literal["hessian", "laplacian"] = "hessian",
    edge: Literal["open", "closed"] = "open",
    velocity: Sequence[Parameter] | None = None,
    uniform: bool = False,
    fit: Literal["likelihood", "cross-validation"] = "likelihood",
    anisotropic: bool = False,
    error_method: ErrorMethod = "auto",
    alpha: float = 3.0,
    missing: Sequence[float] = (),
    progress: Callable[[str], None] | None = None,
) -> xarray.DataTree:
    """Map observations by the Diva analysis, fitting the parameters that are not given.

    Args:
        observations: A file, dataset or data frame with `lon`, `lat` or `x`, `y`.
        var: The variable to map, if there is more than one.
        grid: A sea mask or a bathymetry: an array, a dataset, or "FILE[:VARIABLE]".
            By default, one is built round the data from ETOPO5.
        resolution: That grid's spacing, in degrees of latitude or the units of x and y.
        length: The correlation length, in km or the units of x and y. A number or a
            field, or one for each axis.
        variance: The background error variance in open water.
        noise: The observation error variance, or the variable that holds it.
        background: "zero", "mean", "plane", or a field given as `grid` is.
        norm, edge, velocity, uniform: See `covariance.Diva`.
        fit, anisotropic: The `method` and `anisotropic` of `estimate.diva`.
        error_method: "auto" is "exact", and "none" leaves the error fields out. The
            others are the approximations of `analysis.error_field`.
        alpha: For "almost-exact", pseudo-points to a length.
        missing: Values that mean missing.
        progress: Called with a few words on each stage, as it begins.

    Returns:
        The fields at the root, the departures dataset in `obs`, and the values used,
        with their intervals, in `parameters`. Doubts are raised as warnings, and kept
        in the attribute `warnings`, one a line.
    """
    check_choice("fit", fit, ("likelihood", "cross-validation"))
    check_choice("error_method", error_method, get_args(ErrorMethod))
    if not 0 < alpha < np.inf:
        raise ValueError(f"`alpha` must be positive and finite, got {alpha}.")
    report = progress or (lambda _: None)
    report("Reading")
    column = noise if isinstance(noise, str) else None
    data = load_observations(observations, var, column, missing)

    with jax.enable_x64(True):
        domain = make_domain(data, grid, resolution)
        first_guess, background_name, doubts = make_background(background, data, domain)
        departures = data.values - np.asarray(domain.H.apply(first_guess))
        # What rounding leaves of constant data must not be fitted as a signal.
        departures[np.abs(departures) < 1e-13 * np.abs(data.values)] = 0

        def array(name: str, value: Any) -> Any:
            if isinstance(value, xarray.DataArray):
                field = load_field(value, name, ())
                return on_grid(field, domain.grid, tuple(data.positions))
            if isinstance(value, tuple | list):
                return tuple(array(name, each) for each in value)
            return None if value is None else np.asarray(value, np.float64)

        given = {
            "length": array("length", length),
            "variance": array("variance", variance),
            "noise": data.noise if column else array("noise", noise),
        }
        options = {"norm": norm, "edge": edge, "uniform": uniform}
        report("Compiling")
        found = estimate.diva(
            domain.grid,
            domain.H,
            departures,
            method=fit,
            anisotropic=anisotropic,
            progress=lambda n, loss: report(f"Fitting: step {n}, loss {loss:.2f}"),
            velocity=array("velocity", velocity),
            **given,
            **options,
        )
        report("Analysing")
        result = analyse(found.B, domain.H, departures, found.noise.value)
        report("Computing the errors")
        errors = map_errors(
            result, found, domain.H, departures, method=error_method, alpha=alpha
        )
        root = analysis_fields(result, first_guess, errors, data, domain)
        obs = departures_of(result, first_guess, found.noise.value, data, domain)
        fitted = [name for name, value in given.items() if value is None]
        parameters = parameters_of(found, fitted, data, domain)
        notes = [
            *notes_on_data(data),
            *domain.notes,
            *doubts,
            *notes_on_fit(found),
            *notes_on_residuals(obs),
            *(errors.notes if errors else ()),
        ]

    parameters.attrs = options | {
        "uniform": int(uniform),
        "background": background_name,
        "fit": fit if fitted else "none",
        "fitted": " ".join(fitted),
        "error_method": errors.method if errors else "none",
    }
    if error_method == "almost-exact":
        parameters.attrs["alpha"] = alpha
    root.attrs = root_attributes(data, notes)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return xarray.DataTree.from_dict({"/": root, "obs": obs, "parameters": parameters})
