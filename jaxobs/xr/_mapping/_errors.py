"""A map's error field by one of the approximate methods, to compare with the exact."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs.analysis import error_field
from jaxobs.covariance import Diva
from jaxobs.mapping import Data
from jaxobs.mapping._prior import Prior
from jaxobs.xr._common import Report
from jaxobs.xr._mapping._direct import Solved
from jaxobs.xr._mapping._options import MapOptions

_TOLERATED = 1.25  # How far the error at the data may be off without a warning.


def approximate_errors(
    prior: Prior, data: Data, solved: Solved, options: MapOptions, report: Report
) -> NDArray:
    """Return the error variance of each season's map, on (season, *grid).

    The methods are for the paper's analysis. So each sees one season's rows, with
    independent errors and a known background.
    """
    report.stage("Computing the errors")
    model, parameters, method = (
        prior.model,
        jax.device_get(prior.parameters),
        options.error_method,
    )
    grid, template = model.grid, model.B

    def on_grid(value: Any) -> Any:
        return np.broadcast_to(value, grid.shape).copy() if np.ndim(value) else value

    B = Diva(
        grid,
        length=tuple(map(on_grid, parameters.length)),
        variance=on_grid(parameters.variance),
        velocity=template.velocity,
        uniform=model.uniform,
        **options.of_norm,
    )
    season, positions = jax.device_get((data.places.season, data.places.H.positions))
    exact, limits = solved.maps.error_variance, solved.maps.background_variance
    variances = np.array(limits)
    for k in np.unique(season[solved.precision > 0]):
        # Some methods take a solve for each row, so they are spared the padding.
        chosen = (season == k) & (solved.precision > 0)
        H = grid.interpolation(*positions[chosen].T)
        arguments: dict[str, Any] = {"method": method, "alpha": options.alpha}
        field = error_field(
            B,
            H,
            solved.learnt.values[chosen],
            1 / solved.precision[chosen],
            key=jax.random.key(0),
            **arguments,
        )
        variances[k] = np.clip(field.variance, 0, limits[k])
        if field.negative:
            report.note(
                "errors",
                f"The {method} error variance is negative at {field.negative:,} nodes, "
                "and is set to zero there. The exact method has no such fault.",
            )
        ratio = np.sqrt(np.nanmedian(H.apply(variances[k]) / H.apply(exact[k])))
        if not 1 / _TOLERATED < ratio < _TOLERATED:
            report.note(
                "errors",
                f"At the median observation the {method} error is {ratio:.2g} times "
                "the exact one. Use it only to mask the map, or use the exact method.",
            )
    return variances
