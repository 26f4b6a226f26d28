"""A map's error field by one of the approximate methods, to compare with the exact."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxobs.analysis import error_field
from jaxobs.covariance import Diva
from jaxobs.io._files import count_of
from jaxobs.mapping import Data
from jaxobs.mapping._prior import Prior
from jaxobs.xr._common import Report
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._solution import Solution

# The error at the data may be off by this factor without a warning.
_TOLERATED_RATIO = 1.25


def approximate_errors(
    prior: Prior, data: Data, solution: Solution, options: MapOptions, report: Report
) -> NDArray:
    """Return the error variance of each season's map, on (season, *grid).

    The methods are made for the linear analysis. So each sees one season's visits, with
    independent errors and a known background.
    """
    report.stage("Computing the errors")
    method: Any = options.error_method
    B = _field_covariance(prior, options)
    maps = solution.by_map.maps
    precision = solution.by_visit.precision
    season_of_visit, positions = jax.device_get(
        (data.places.season, data.places.H.positions)
    )
    variances = np.array(maps.background_variance)
    for season in np.unique(season_of_visit[precision > 0]):
        # Some methods take a solve for each visit, so they are spared the padding.
        is_chosen = (season_of_visit == season) & (precision > 0)
        H = prior.model.grid.interpolation(*positions[is_chosen].T)
        field = error_field(
            B,
            H,
            solution.by_visit.learnt.values[is_chosen],
            1 / precision[is_chosen],
            method=method,
            alpha=options.alpha,
            key=jax.random.key(0),
        )
        variances[season] = np.clip(field.variance, 0, maps.background_variance[season])
        if field.negative:
            report.note(
                "errors",
                f"The {method} error variance is negative at "
                f"{count_of(field.negative, 'node')}, and is set to zero there. The "
                "exact method has no such fault.",
            )
        exact = H.apply(maps.error_variance[season])
        ratio = np.sqrt(np.nanmedian(H.apply(variances[season]) / exact))
        if not 1 / _TOLERATED_RATIO < ratio < _TOLERATED_RATIO:
            report.note(
                "errors",
                f"At the median observation the {method} error is {ratio:.2g} times "
                "the exact one. Use it only to mask the map, or use the exact method.",
            )
    return variances


def _field_covariance(prior: Prior, options: MapOptions) -> Diva:
    """Return the covariance of the model's field alone, without its background's."""
    model = prior.model
    parameters = jax.device_get(prior.parameters)

    def on_grid(value: Any) -> Any:
        return (
            np.broadcast_to(value, model.grid.shape).copy() if np.ndim(value) else value
        )

    return Diva(
        model.grid,
        length=tuple(map(on_grid, parameters.length)),
        variance=on_grid(parameters.variance),
        velocity=model.B.velocity,
        uniform=model.uniform,
        **options.norm_and_edge,
    )
