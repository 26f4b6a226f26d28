"""One map of all the observations."""

import dataclasses
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs import estimate
from jaxobs.estimate._diva import as_given
from jaxobs.xr._common import Observations, Report, load_field, on_grid
from jaxobs.xr._mapping._analysis import analyse_map
from jaxobs.xr._mapping._background import make_background
from jaxobs.xr._mapping._domain import make_domain
from jaxobs.xr._mapping._errors import map_errors
from jaxobs.xr._mapping._notes import notes_on_data, notes_on_fit
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._result import analysis_fields, departures_of, parameters_of
from jaxobs.xr._mapping._values import Result


def single_map(
    data: Observations, options: MapOptions, report: Report, values: NDArray
) -> Result:
    """Map those `values` of the data, which may have more gaps than its own."""
    error_method = options.error_method
    data = dataclasses.replace(data, values=values)
    domain = make_domain(data, options.grid, options.resolution)
    first_guess, background_name, doubts = make_background(
        options.first_guess, data, domain
    )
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
        "length": array("length", options.length),
        "variance": array("variance", options.variance),
        "noise": array("noise", options.noise)
        if data.noise is None
        else placed.padded(data.noise),
    }
    report.stage("Compiling")
    fitted = [name for name, value in given.items() if value is None]
    arguments = (
        given | options.of_diva | {"velocity": array("velocity", options.velocity)}
    )
    if fitted or options.anisotropic:
        found = estimate.diva(
            domain.grid,
            placed.H,
            departures,
            method=options.fit,
            anisotropic=options.anisotropic,
            progress=lambda n, loss: report.stage(
                "Fitting", detail=f"step {n}, loss {loss:.2f}"
            ),
            **arguments,
        )
    else:
        found = as_given(domain.grid, **arguments)
    noise = np.asarray(found.noise.value)
    result = analyse_map(
        found.B, placed.H, departures, noise, with_prior=error_method != "none"
    )
    report.stage("Analysing")  # Not before, so that bad parameters give a single line.
    errors = map_errors(
        result,
        found,
        placed,
        departures,
        method=error_method,
        alpha=options.alpha,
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
    parameters.attrs = options.of_diva | {
        "norm": found.B.norm,
        "uniform": int(found.B.uniform),
        "background": background_name,
        "fit": options.fit if fitted else "none",
        "fitted": " ".join(fitted),
        "error_method": errors.method if errors else "none",
    }
    if error_method == "almost-exact":
        parameters.attrs["alpha"] = options.alpha
    return {"/": root, "obs": obs, "parameters": parameters}, notes
