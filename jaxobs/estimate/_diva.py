"""Fitting the length, background variance and noise variance of a Diva analysis."""

import math
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_array, as_float64, known_false, on_host, without_slope
from jaxobs._choices import check_choice
from jaxobs._stats import Estimate, Flag, Progress, fit
from jaxobs.analysis import Analysis, analyse
from jaxobs.analysis._observer import check_interpolation
from jaxobs.analysis._problem import screen
from jaxobs.covariance import Covariance, Diagonal, Diva
from jaxobs.covariance._diva import (
    MAX_CELLS,
    MIN_CELLS,
    cells_per_length,
    with_parameters,
)
from jaxobs.covariance._gridded import PerAxis
from jaxobs.estimate._diva_scores import likelihood_scores
from jaxobs.estimate._diva_start import candidate_lengths, first_guess
from jaxobs.geometry import Grid, Interpolation, Status

_RESOLVED_CELLS = 2  # A length of fewer grid cells is flagged.


class DivaFit(NamedTuple):
    """The result of `diva`. A parameter that was held fixed has no interval.

    Attributes:
        length: The correlation length, in the grid's units (km on a sphere).
        variance: The background error variance in open water.
        noise: The observation error variance.
        B: The background covariance at those values, ready for `analysis.analyse`.
        loss: The negative log likelihood, or the cross-validation loss.
        hessian: The loss's second derivatives in the logarithms of the fitted
            parameters, in the order length, noise, variance. Its inverse is their
            covariance.
        converged: Whether the fit ended at a minimum.
        evaluations: How many gradients the search took.

    Examples:
        These departures are simulated. Only the noise is fitted.

        >>> import numpy as np
        >>> from jaxobs import estimate, geometry
        >>> rng, x = np.random.default_rng(0), np.linspace(0, 19, 200)
        >>> grid = geometry.Grid.cartesian(np.arange(20.0))
        >>> departures = np.sin(x / 3) + rng.normal(0, 0.5, 200)
        >>> H = grid.interpolation(x)
        >>> fitted = estimate.diva(grid, H, departures, length=5.0, variance=1.0)
        >>> print(fitted.converged, fitted.hessian.shape, fitted.length.low)
        True (1, 1) nan
    """

    length: Estimate
    variance: Estimate
    noise: Estimate
    B: Diva
    loss: Array
    hessian: Float[Array, "free free"]
    converged: Array
    evaluations: Array


def diva(
    grid: Grid,
    H: Interpolation,
    departures: Float[ArrayLike, " obs"],
    *,
    length: PerAxis | None = None,
    variance: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    method: Literal["likelihood", "cross-validation"] = "likelihood",
    anisotropic: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> DivaFit:
    """Fit whichever of a Diva analysis's `length`, `variance` and `noise` is not given.

    The fit follows the gradient of a loss, which by default is the departures' negative
    log likelihood (Desroziers, "Observation error specifications", eq. 11-12):

        loss = (p log 2π + log det D + d' D⁻¹ d) / 2,    D = HBH' + R

    where d holds the p departures, B is `covariance.Diva` with that length and
    variance, and R is diagonal and holds the noise.

    It needs float64. It runs under `jit` and `vmap`, without `progress`. It is
    differentiable in the departures, their positions, the velocity and the parameters
    that are given.

    Args:
        grid: The grid of the analysis.
        H: The interpolation from that grid to the observations.
        departures: O-B, with shape (obs,). NaN means missing.
        length: A correlation length to hold fixed, in any form that `covariance.Diva`
            takes. By default it is fitted. A grid of three dimensions needs it.
        variance: A background error variance to hold fixed, as a number or a field. By
            default one number is fitted.
        noise: An observation error variance to hold fixed, as a number or with shape
            (obs,). By default one number is fitted.
        method: "likelihood" maximises the marginal likelihood, and gives 95% intervals.
            "cross-validation" maximises the density of each observation given all the
            others. It leans less on the model, and gives no intervals.
        anisotropic: Whether to fit one length for each axis.
        progress: A function that is called with the number of evaluations and the loss,
            as the search goes.
        **options: `norm`, `edge`, `velocity` and `uniform`, for `covariance.Diva`.

    Returns:
        The three parameters with their intervals and flags, and the B that they give.

    Raises:
        ValueError: Every departure is zero, so there is nothing to fit.

    Examples:
        These departures are simulated: a sine wave, with noise of standard deviation
        0.5.

        >>> import numpy as np
        >>> from jaxobs import estimate, geometry
        >>> rng, x = np.random.default_rng(0), np.linspace(0, 19, 200)
        >>> grid = geometry.Grid.cartesian(np.arange(20.0))
        >>> departures = np.sin(x / 3) + rng.normal(0, 0.5, 200)
        >>> H = grid.interpolation(x)
        >>> noise = estimate.diva(grid, H, departures, length=5.0, variance=1.0).noise
        >>> print(f"{noise.value**0.5:.1f}", noise.low < 0.25 < noise.high)
        0.5 True
    """
    check_choice("method", method, tuple(_LOSSES))
    check_interpolation(grid, H)
    if len(grid.shape) == 3 and length is None:
        raise ValueError(
            "In three dimensions give `length`, or fit it with `estimate.likelihood`."
        )
    if anisotropic and length is not None:
        raise ValueError("`anisotropic` fits the lengths, so give it or `length`.")
    # Until they are fitted, any valid values will do for those that are not given.
    B = Diva(
        grid,
        length=candidate_lengths(grid.frame)[0] if length is None else length,
        variance=1.0 if variance is None else variance,
        **options,
    )
    if isinstance(noise, Covariance) and not isinstance(noise, Diagonal):
        raise TypeError("`noise` must be the variance of independent errors.")
    departures = as_float64("departures", departures)
    usable, R, _ = screen(H.status, departures, 1.0 if noise is None else noise)
    parameters = {"length": length, "variance": variance, "noise": noise}
    fixed = {name: value for name, value in parameters.items() if value is not None}
    is_likelihood = method == "likelihood"

    start, limits = fixed, {}
    if len(fixed) < len(parameters):
        if known_false((on_host(usable) != 0).any()):
            raise ValueError(
                "Every departure is zero, so there is nothing to fit. Give `length`, "
                "`variance` and `noise`, or use another background."
            )
        _require_memory(B, is_likelihood)
        problem = without_slope((B, H, usable, R))
        start = first_guess(*problem, tuple(fixed), anisotropic) | fixed
        if length is None:
            limits = {"length": _length_limits(B, anisotropic)}

    fitted = fit(
        _LOSSES[method],
        start,
        B,
        H,
        departures,
        count=on_host(R.used).sum(),
        fixed=fixed,
        limits=limits,
        is_likelihood=is_likelihood,
        scores=likelihood_scores if is_likelihood else None,
        progress=progress,
    )
    estimates = fitted.estimates
    B = with_parameters(B, estimates["length"].value, estimates["variance"].value)
    return DivaFit(
        length=_flag_if_unresolved(estimates["length"], B),
        variance=estimates["variance"],
        noise=estimates["noise"],
        B=B,
        loss=fitted.loss,
        hessian=fitted.hessian,
        converged=fitted.converged,
        evaluations=fitted.evaluations,
    )


def _require_memory(B: Diva, is_likelihood: bool) -> None:
    """Refuse a fit whose sparse factors would not fit in memory."""
    factors = 2  # Those of B and of the analysis's error covariance.
    # Each derivative of an inverse needs a tangent of the same size.
    if not is_likelihood:
        factors += 1
    if B.uniform:
        factors += 2
    B.mesh.plan.require_memory(factors=factors)


def _flag_if_unresolved(length: Estimate, B: Diva) -> Estimate:
    """Flag a length that spans too few cells along any axis that it applies to."""
    flags, cells = on_host((length.flags, cells_per_length(B)))
    is_unresolved = cells < _RESOLVED_CELLS
    if not flags.ndim:
        is_unresolved = is_unresolved.any()
    # A product serves NumPy and JAX alike. The cast is for jaxlib 0.10, which crashes
    # compiling `|` between int32 and a weakly typed vector.
    new_flags = (is_unresolved * int(Flag.BELOW_RESOLUTION)).astype(flags.dtype)
    return length._replace(flags=as_array(flags | new_flags))


def _length_limits(B: Diva, anisotropic: bool) -> tuple[Array, Array]:
    """Return the shortest and the longest length that B's grid can hold."""
    cell = 1 / on_host(cells_per_length(with_parameters(B, 1.0, B.variance)))
    if anisotropic:
        return MIN_CELLS * cell, MAX_CELLS * cell
    return MIN_CELLS * cell.max(), MAX_CELLS * cell.min()


def _analyse_with(
    parameters: dict, B: Diva, H: Interpolation, departures: Array
) -> Analysis:
    B = with_parameters(B, parameters["length"], parameters["variance"])
    return analyse(B, H, departures, parameters["noise"])


def _likelihood_loss(parameters: dict, *data: Any) -> Array:
    return -_analyse_with(parameters, *data).log_likelihood()


def _cross_validation_loss(parameters: dict, *data: Any) -> Array:
    """Sum each observation's negative log density, given all the others.

    Squared residuals alone would fix only the ratio of the two variances.
    """
    analysis = _analyse_with(parameters, *data)
    is_used = analysis.status == Status.USED
    left_out = analysis.cross_validation()
    # With these stand-ins, an observation that is not used adds nothing.
    variance = jnp.where(is_used, left_out.variance, 1 / (2 * math.pi))
    score = jnp.where(is_used, left_out.outlier_score, 0)
    return (jnp.log(2 * math.pi * variance) + score**2).sum() / 2


_LOSSES = {"likelihood": _likelihood_loss, "cross-validation": _cross_validation_loss}
