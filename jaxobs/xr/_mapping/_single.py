"""One map of all the observations."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs import estimate
from jaxobs.estimate._diva import as_given
from jaxobs.xr._common._fields import Field, load_field, on_grid
from jaxobs.xr._common._observations import Observations
from jaxobs.xr._mapping._analysis import analyse_map
from jaxobs.xr._mapping._background import make_background
from jaxobs.xr._mapping._domain import make_domain
from jaxobs.xr._mapping._errors import ErrorMethod, map_errors
from jaxobs.xr._mapping._notes import notes_on_data, notes_on_fit
from jaxobs.xr._mapping._result import analysis_fields, departures_of, parameters_of
from jaxobs.xr._mapping._values import Result


def single_map(
    data: Observations,
    values: NDArray,
    *,
    grid: Field | None,
    resolution: float | None,
    length: Any,
    variance: Any,
    noise: Any,
    background: Field,
    velocity: Any,
    fit: Any,
    anisotropic: bool,
    error_method: ErrorMethod,
    alpha: float,
    options: dict[str, Any],
    report: Callable[[str], None],
) -> Result:
    """Of those `values` of the data. The other arguments are `map_observations`'s."""
    data = dataclasses.replace(data, values=values)
    domain = make_domain(data, grid, resolution)
    first_guess, background_name, doubts = make_background(background, data, domain)
    placed = domain.placed
    departures = data.values - placed.apply(first_guess)
    # What rounding leaves of constant data must not be fitted as a signal.
    departures[np.abs(departures) < 1e-13 * np.abs(data.values)] = 0
    departures = placed.padded(departures)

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
        "noise": array("noise", noise)
        if data.noise is None
        else placed.padded(data.noise),
    }
    report("Compiling")
    fitted = [name for name, value in given.items() if value is None]
    arguments = given | options | {"velocity": array("velocity", velocity)}
    if fitted or anisotropic:
        found = estimate.diva(
            domain.grid,
            placed.H,
            departures,
            method=fit,
            anisotropic=anisotropic,
            progress=lambda n, loss: report(f"Fitting: step {n}, loss {loss:.2f}"),
            **arguments,
        )
    else:
        found = as_given(domain.grid, **arguments)
    noise = np.asarray(found.noise.value)
    result = analyse_map(
        found.B, placed.H, departures, noise, with_prior=error_method != "none"
    )
    report("Analysing")  # Not before, so that bad parameters give a single line.
    errors = map_errors(
        result,
        found,
        placed,
        departures,
        method=error_method,
        alpha=alpha,
        report=report,
    )
    root = analysis_fields(result.increment, first_guess, errors, data, domain)
    obs = departures_of(result, first_guess, noise, data, domain)
    parameters = parameters_of(found, fitted, data, domain)
    notes = [
        *notes_on_data(data),
        *domain.notes,
        *doubts,
        *notes_on_fit(found),
        *(errors.notes if errors else ()),
    ]
    parameters.attrs = options | {
        "norm": found.B.norm,
        "uniform": int(found.B.uniform),
        "background": background_name,
        "fit": fit if fitted else "none",
        "fitted": " ".join(fitted),
        "error_method": errors.method if errors else "none",
    }
    if error_method == "almost-exact":
        parameters.attrs["alpha"] = alpha
    return {"/": root, "obs": obs, "parameters": parameters}, notes
