"""The length, background variance and noise variance of a Diva analysis."""

import math
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_array, as_float64, known_false, on_host, without_slope
from jaxobs._choices import check_choice
from jaxobs._stats import Estimate, Fit, Flag, Progress, fit, held_estimate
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
from jaxobs.estimate._scoring import likelihood_scores
from jaxobs.estimate._start import candidate_lengths, first_guess
from jaxobs.geometry import Grid, Interpolation, Status

_RESOLVED_CELLS = 2


class DivaFit(NamedTuple):
    """The result of `estimate.diva`.

    Attributes:
        length, variance, noise: Each an `Estimate`, with flags.
        B: The background covariance at those values, ready for `analyse`.
        loss: The negative log likelihood, or the cross-validation loss.
        hessian: The loss's, in the logarithms of the fitted parameters, in the order
            length, noise, variance. Its inverse is their covariance.
        converged: Whether the fit ended at a minimum.
        evaluations: How many gradients the search took.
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
    """Fit by gradient whichever of `length`, `variance` and `noise` is not given.

    Args:
        grid, H, departures: As for `covariance.Diva` and `analysis.analyse`.
        length, variance, noise: Values to hold fixed, in any form those two take.
        method: "likelihood" maximises the marginal likelihood, and gives 95%
            intervals. "cross-validation" maximises the density of each observation
            given all the others; it leans less on the model, and gives no intervals.
        anisotropic: Fit one length for each axis.
        progress: Called with the number of evaluations and the loss, as they go.
        **options: `norm`, `edge`, `velocity` and `uniform`, for `covariance.Diva`.

    It runs under `jit` and `vmap`, without `progress`. It is differentiable in the
    departures, their positions, the velocity and the parameters that are given.
    """
    check_choice("method", method, tuple(_LOSSES))
    check_interpolation(grid, H)
    if len(grid.shape) == 3 and length is None:
        raise ValueError(
            "In three dimensions give `length`, or fit it with `estimate.likelihood`."
        )
    if anisotropic and length is not None:
        raise ValueError("`anisotropic` fits the lengths, so give it or `length`.")
    B = Diva(
        grid,
        length=candidate_lengths(grid.frame)[0] if length is None else length,
        variance=1.0 if variance is None else variance,
        **options,
    )
    if isinstance(noise, Covariance) and not isinstance(noise, Diagonal):
        raise TypeError("`noise` must be the variance of independent errors.")
    departures = as_float64("departures", departures)
    values, R, _ = screen(H.status, departures, 1.0 if noise is None else noise)
    given = {"length": length, "variance": variance, "noise": noise}
    fixed = {name: value for name, value in given.items() if value is not None}

    start, limits = fixed, {}
    if len(fixed) < len(given):
        if known_false((on_host(values) != 0).any()):
            raise ValueError(
                "Every departure is zero, so there is nothing to fit. Give `length`, "
                "`variance` and `noise`, or use another background."
            )
        # B's factor and P's; and a tangent for each derivative of an inverse.
        B.mesh.plan.require_memory(factors=2 + (method != "likelihood") + 2 * B.uniform)
        problem = without_slope((B, H, values, R))
        start = first_guess(*problem, tuple(fixed), anisotropic) | fixed
        limits = {"length": length_limits(B, anisotropic)} if length is None else {}

    fitted = fit(
        _LOSSES[method],
        start,
        B,
        H,
        departures,
        count=on_host(R.used).sum(),
        fixed=fixed,
        limits=limits,
        is_likelihood=method == "likelihood",
        scores=likelihood_scores if method == "likelihood" else None,
        progress=progress,
    )
    estimates = fitted.estimates
    B = with_parameters(B, estimates["length"].value, estimates["variance"].value)
    return _result(B, fitted)


def as_given(
    grid: Grid, length: Any, variance: Any, noise: Any, **options: Any
) -> DivaFit:
    """What `diva` gives for three given parameters, but spared computing the loss."""
    given = {"length": length, "variance": variance, "noise": noise}
    estimates = {name: held_estimate(value, 0) for name, value in given.items()}
    loss, hessian, converged, evaluations = map(
        as_array, (np.nan, np.zeros((0, 0)), True, 0)
    )
    B = Diva(grid, length=length, variance=variance, **options)
    return _result(B, Fit(estimates, loss, hessian, converged, evaluations))


def _result(B: Diva, fitted: Fit) -> DivaFit:
    length, variance, noise = (
        fitted.estimates[x] for x in ("length", "variance", "noise")
    )
    flags, cells = on_host((length.flags, cells_per_length(B)))
    coarse = cells < _RESOLVED_CELLS
    coarse = coarse if flags.ndim else coarse.any()
    # jaxlib 0.10 crashes compiling `|` between int32 and a weakly typed vector.
    flags = flags | (coarse * int(Flag.BELOW_RESOLUTION)).astype(flags.dtype)
    return DivaFit(
        length._replace(flags=as_array(flags)), variance, noise, B, *fitted[1:]
    )


def length_limits(B: Diva, anisotropic: bool) -> tuple[Array, Array]:
    """Return the shortest and the longest length that B's grid can hold."""
    cell = 1 / on_host(cells_per_length(with_parameters(B, 1.0, B.variance)))
    if anisotropic:
        return MIN_CELLS * cell, MAX_CELLS * cell
    return MIN_CELLS * cell.max(), MAX_CELLS * cell.min()


def _analysis(
    parameters: dict, B: Diva, H: Interpolation, departures: Array
) -> Analysis:
    B = with_parameters(B, parameters["length"], parameters["variance"])
    return analyse(B, H, departures, parameters["noise"])


def _likelihood_loss(parameters: dict, *data: Any) -> Array:
    return -_analysis(parameters, *data).log_likelihood()


def _cross_validation_loss(parameters: dict, *data: Any) -> Array:
    # Squared residuals alone would fix only the ratio of the two variances.
    result = _analysis(parameters, *data)
    used, left_out = result.status == Status.USED, result.cross_validation()
    variance = jnp.where(used, left_out.variance, 1 / (2 * math.pi))
    score = jnp.where(used, left_out.outlier_score, 0)
    return (jnp.log(2 * math.pi * variance) + score**2).sum() / 2


_LOSSES = {"likelihood": _likelihood_loss, "cross-validation": _cross_validation_loss}
