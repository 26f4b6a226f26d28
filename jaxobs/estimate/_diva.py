"""The length, background variance and noise variance of a Diva analysis."""

import math
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._checks import as_float64, check_choice, known_false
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
from jaxobs.estimate._start import candidate_lengths, scan_likelihood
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

    It runs under `jit` and `vmap`, without `progress`, and is not differentiable.
    """
    check_choice("method", method, tuple(_LOSSES))
    check_interpolation(grid, H)
    if len(grid.shape) == 3 and length is None:
        raise ValueError(
            "In three dimensions give `length`, or fit it with `estimate.likelihood`."
        )
    if anisotropic and length is not None:
        raise ValueError("`anisotropic` fits the lengths, so give it or `length`.")
    lengths = candidate_lengths(grid.frame)
    B = Diva(
        grid,
        length=lengths[0] if length is None else length,
        variance=1.0 if variance is None else variance,
        **options,
    )
    if isinstance(noise, Covariance) and not isinstance(noise, Diagonal):
        raise TypeError("`noise` must be the variance of independent errors.")
    departures = as_float64("departures", departures)
    values, R, _ = screen(H.status, departures, 1.0 if noise is None else noise)
    used = R.used
    given = {"length": length, "variance": variance, "noise": noise}
    fixed = {name: value for name, value in given.items() if value is not None}

    start = dict(fixed)
    if len(fixed) < len(given):
        if known_false((values != 0).any()):
            raise ValueError(
                "Every departure is zero, so there is nothing to fit. Give `length`, "
                "`variance` and `noise`, or use another background."
            )
        # Measured: the gradient's scratch, in units of one factor.
        B.mesh.plan.require_memory(factors=2 + 2 * B.uniform)
        if length is not None:
            means = jnp.stack([_sea_mean(grid, each) for each in B.length])
            lengths = means.mean(keepdims=True)
        guesses = scan_likelihood(
            H.positions,
            values,
            used,
            lengths,
            None if variance is None else _sea_mean(grid, B.variance),
            None if noise is None else R.whole.diagonal(),
            spherical=grid.frame.spherical,
        )
        start = dict(zip(given, guesses, strict=True)) | fixed
        if anisotropic:
            start["length"] = jnp.full(len(grid.axes), start["length"])

    found = fit(
        _LOSSES[method],
        start,
        B,
        H,
        departures,
        count=used.sum(),
        fixed=fixed,
        limits={"length": length_limits(B, anisotropic)},
        is_likelihood=method == "likelihood",
        progress=progress,
    )
    estimates = found.estimates
    B = with_parameters(B, estimates["length"].value, estimates["variance"].value)
    return DivaFit(
        _flag_resolution(estimates["length"], B),
        estimates["variance"],
        estimates["noise"],
        B,
        found.loss,
        found.hessian,
        found.converged,
        found.evaluations,
    )


def as_given(
    grid: Grid, length: Any, variance: Any, noise: Any, **options: Any
) -> DivaFit:
    """What `diva` gives for three given parameters, but spared computing the loss."""
    B = Diva(grid, length=length, variance=variance, **options)
    none, zero = jnp.array(jnp.nan), jnp.int32(0)
    length, variance, noise = (
        Estimate(value, none, none, none, zero, zero)
        for value in (length, variance, noise)
    )
    length = _flag_resolution(length, B)
    return DivaFit(
        length, variance, noise, B, none, jnp.zeros((0, 0)), jnp.array(True), zero
    )


def _flag_resolution(length: Estimate, B: Diva) -> Estimate:
    coarse = cells_per_length(B) < _RESOLVED_CELLS
    coarse = coarse if length.flags.ndim else coarse.any()
    # jaxlib 0.10 crashes compiling `|` between int32 and a weakly typed vector.
    flag = (coarse * Flag.BELOW_RESOLUTION).astype(length.flags.dtype)
    return length._replace(flags=length.flags | flag)


def length_limits(B: Diva, anisotropic: bool) -> tuple[Array, Array]:
    cell = 1 / cells_per_length(with_parameters(B, 1.0, B.variance))
    if anisotropic:
        return MIN_CELLS * cell, MAX_CELLS * cell
    return MIN_CELLS * cell.max(), MAX_CELLS * cell.min()


def _sea_mean(grid: Grid, values: Array) -> Array:
    return jnp.where(grid.mask, values, 0).sum() / grid.mask.sum()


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
