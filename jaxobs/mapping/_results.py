"""The results that a mapping model's posterior gives."""

from typing import NamedTuple

from jaxtyping import Array


class Map(NamedTuple):
    """Maps on the grid with their errors, as `Posterior.on_grid` gives them.

    Every attribute has the shape `(map, *grid)`, and is NaN on land. Each season has
    one map, or for a pair or a vector, two in turn.

    Attributes:
        analysis: The posterior mean of the background plus the field.
        error_variance: The variance of its error, which allows for not knowing the
            background or the offsets.
        background: The estimated mean, with the trend and the covariates' part.
        background_variance: The error variance that the background alone would have.

    Examples:
        The error is small at a station, such as node 9, and large far from them all.

        >>> from jaxobs import geometry, mapping
        >>> grid = geometry.Grid.cartesian(range(19))
        >>> H = grid.interpolation([4.0, 9.0, 14.0])
        >>> data = mapping.Data(H, [38.0, 38.5, 39.0])
        >>> parameters = mapping.Parameters(length=3.0, variance=1.0, noise=0.01)
        >>> posterior = mapping.condition(mapping.Model(grid), parameters, data)
        >>> maps = posterior.on_grid()
        >>> maps.analysis.shape
        (1, 19)
        >>> error_std = maps.error_variance[0] ** 0.5
        >>> print(f"{error_std[9]:.1f}, {error_std[0]:.1f}")
        0.1, 1.0
    """

    analysis: Array
    error_variance: Array
    background: Array
    background_variance: Array


class Prediction(NamedTuple):
    """The model's values at some places, as `Posterior.at` gives them.

    Every attribute has the shape `(point,)`, and is NaN where the model does not reach.
    With Gaussian noise, a new observation differs from `analysis` with the variance

        error_variance + offset_variance + noise

    and `predictive_quantiles` allows for heavy tails too.

    Attributes:
        analysis: The posterior mean. At a place that is in one of the model's cruises,
            it includes that cruise's offset.
        error_variance: The variance of its error.
        background: The part of the analysis that is not the field's.
        offset_variance: The variance of a new cruise's offset, at a place that is in no
            cruise, plus that of the season's change over the place's `duration`.
        noise: The noise variance of a new sample there.

    Examples:
        Predict at a station, and at a place that is beyond the grid.

        >>> from jaxobs import geometry, mapping
        >>> grid = geometry.Grid.cartesian(range(19))
        >>> H = grid.interpolation([4.0, 9.0, 14.0])
        >>> data = mapping.Data(H, [38.0, 38.5, 39.0])
        >>> parameters = mapping.Parameters(length=3.0, variance=1.0, noise=0.01)
        >>> posterior = mapping.condition(mapping.Model(grid), parameters, data)
        >>> prediction = posterior.at(grid.interpolation([9.0, 99.0]))
        >>> [round(value, 1) for value in prediction.analysis.tolist()]
        [38.5, nan]
    """

    analysis: Array
    error_variance: Array
    background: Array
    offset_variance: Array
    noise: Array


class LeftOut(NamedTuple):
    """How each row compares with all the others, as `Posterior.left_out` gives it.

    Every attribute has the shape `(obs,)`, and is NaN for a row that is not used. If
    the model suits the data, then for rows with a weight of 1 the scores

        residual / √(variance + noise)

    have a standard deviation of 1.

    Attributes:
        residual: The row's value, less what the other rows predict of it.
        variance: The error variance of that prediction.
        noise: The variance of the row's own noise, whatever its weight.
        sample_noise: The noise variance of one of the samples that the row is the mean
            of.
        influence: The row's weight in the estimate at its own place, from 0 to 1.
        offset: How far the row's cruise reads above the others, with no prior to hold
            that back. It is 0 for a row that is in no cruise.
        offset_error_variance: The error variance of that offset. It is infinite for a
            row that is in no cruise.
        offset_variance: The prior variance of that offset.

    Examples:
        The others predict the middle station, but not the slope beyond themselves.

        >>> from jaxobs import geometry, mapping
        >>> grid = geometry.Grid.cartesian(range(19))
        >>> H = grid.interpolation([4.0, 9.0, 14.0])
        >>> data = mapping.Data(H, [38.0, 38.5, 39.0])
        >>> parameters = mapping.Parameters(length=3.0, variance=1.0, noise=0.01)
        >>> posterior = mapping.condition(mapping.Model(grid), parameters, data)
        >>> residuals = posterior.left_out().residual.tolist()
        >>> [round(abs(residual), 1) for residual in residuals]
        [0.7, 0.0, 0.7]
    """

    residual: Array
    variance: Array
    noise: Array
    sample_noise: Array
    influence: Array
    offset: Array
    offset_error_variance: Array
    offset_variance: Array
