"""The parameters of a mapping model, which say how large its components are."""

from typing import Any, NamedTuple

import numpy as np


class Tails(NamedTuple):
    """The shape of the noise's distribution.

    The noise is Student's t, mixed with a small share of gross errors of any size.
    `fit` learns both numbers, and uses them to take the weight from outliers.
    `predictive_quantiles` uses them to widen its outer quantiles.

    Attributes:
        freedom: The degrees of freedom of Student's t. The fewer they are, the heavier
            are the tails. If they are infinite, the noise is Gaussian.
        gross_share: The share of the observations that are wrong by any amount, from
            0 to 1. By default there are none.

    Examples:
        The noise is Gaussian unless you say otherwise.

        >>> from jaxobs import mapping
        >>> parameters = mapping.Parameters(length=3.0, variance=1.0, noise=0.01)
        >>> parameters.tails
        Tails(freedom=inf, gross_share=0.0)
        >>> parameters._replace(tails=mapping.Tails(4.0, gross_share=0.01)).tails
        Tails(freedom=4.0, gross_share=0.01)
    """

    freedom: Any
    gross_share: Any = 0.0


GAUSSIAN = Tails(np.inf)


class Parameters(NamedTuple):
    """The sizes of a model's components.

    Give them yourself, or take them from `fit`. Only the first three are required, and
    a parameter of a component that the `Model` lacks is ignored. Variances are in the
    data's units squared. The first four and `inflation` are each a number, or an array
    that broadcasts to the grid's shape.

    Attributes:
        length: The correlation length, or a tuple of one for each axis. It is in km on
            a sphere, and otherwise in the units of the axes.
        variance: The variance of a season's field about its background.
        noise: The noise variance of one observation. With heavy tails it is the square
            of Student's scale, which leaves the tails out.
        offset_variance: The variance of the offset that a cruise's observations share.
        mean_variance: The variance of the seasons' means about their common mean, and
            of their rates. It is a number, or one for each of the model's `knots`.
            For a timeline with a span, it is the variance of the background's slow
            waves.
        trend_variance: The variance of the background's trend, its broad shape.
        seasonal_share: The share of `variance` that differs from map to map. The rest
            belongs to a lasting field, which all the maps have in common.
        site_share: The share of `noise` that all samples at a site have in common.
        tails: The shape of the noise's distribution. By default it is Gaussian.
        coastal_length: For a `uniform` model whose parameters vary in space, a tuple of
            the usual lengths. Only the coasts' effect on the variance at those lengths
            is then taken out, and `variance` weights the norm as in Beckers et al.
            (2014). By default the variance is made exactly `variance` at every node.
        inflation: The factor by which doubt about these parameters raises the error
            variance.
        doubt: The standard deviation that this doubt gives to the logarithm of a
            predicted variance.
        time_length: For a timeline, the days over which the correlation of the field's
            changing share falls by a factor of e.
        cycle_variance: For a timeline with a span, the variance of the background's
            line in time, and of its annual cycle.
        divergent_share: For a vector, the share of `variance` that the potential gives.
            The rest comes from the stream function, and has no divergence.
        correlation: For a pair, the correlation between the two variables' fields.
        variance_ratio: For a pair, the second variable's `variance` over the first's.
        noise_ratio: For a pair, the second variable's `noise` over the first's.
        offset_ratio: For a pair, the second variable's `offset_variance` over the
            first's.

    Examples:
        Describe a salinity that varies by 0.2 over 150 km, and is measured to 0.05.
        Then let the observations of each cruise share an error of 0.01.

        >>> from jaxobs import mapping
        >>> parameters = mapping.Parameters(150.0, variance=0.2**2, noise=0.05**2)
        >>> parameters = parameters._replace(offset_variance=0.01**2)
        >>> print(f"signal to noise: {parameters.variance / parameters.noise:.0f}")
        signal to noise: 16
    """

    length: Any
    variance: Any
    noise: Any
    offset_variance: Any = 0.0
    mean_variance: Any = 0.0
    trend_variance: Any = 0.0
    seasonal_share: Any = 0.5
    site_share: Any = 0.5
    tails: Tails = GAUSSIAN
    coastal_length: Any = None
    inflation: Any = 1.0
    doubt: Any = 0.0
    time_length: Any = 1.0
    cycle_variance: Any = 0.0
    divergent_share: Any = 0.2
    correlation: Any = 0.0
    variance_ratio: Any = 1.0
    noise_ratio: Any = 1.0
    offset_ratio: Any = 1.0


# The parameters that a user may give as fields on the grid.
GRIDDED_PARAMETERS = "length", "variance", "noise", "offset_variance"
# For each variance of a pair's first variable, the ratio that gives the second's.
RATIO_NAMES = {
    "variance": "variance_ratio",
    "noise": "noise_ratio",
    "offset_variance": "offset_ratio",
}


def length_per_axis(length: Any, axes: int) -> tuple:
    """Return a `Parameters.length` as a tuple, with one entry for each of the axes."""
    return length if isinstance(length, tuple) else (length,) * axes
