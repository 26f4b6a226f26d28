"""Error fields for any analysis tool (Beckers et al. 2014)."""

from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxobs._checks import (
    as_array,
    checked_key,
    nan_unless,
    number_or_shaped,
    require,
    shaped,
)
from jaxobs._choices import check_choice
from jaxobs._linalg import root_or_zero
from jaxobs.analysis import _almost_exact, _reductions
from jaxobs.analysis._analyse import analyse
from jaxobs.analysis._observer import ObservationOperator
from jaxobs.analysis._problem import Noise
from jaxobs.analysis._randomised import estimate_by_sampling
from jaxobs.analysis._result import is_known, relative_to_background
from jaxobs.analysis._tool import FAILED, Setting, Tool
from jaxobs.covariance import Covariance
from jaxobs.covariance._correlation import Correlation
from jaxobs.covariance._gridded import PerAxis
from jaxobs.covariance._operator import is_variance, offers

Method = Literal[
    "exact", "almost-exact", "hybrid", "clever", "poor", "lanczos", "randomised"
]


class ErrorField(NamedTuple):
    """The error variance of an analysis, as `error_field` gives it.

    Its fields are NaN on land. An approximate variance is not clipped, so it may be
    negative.

    Attributes:
        variance: The error variance, in the field's units squared. It includes the
            boundary effect, which is the growth of the background variance near coasts.
        relative_variance: The error variance over the local background variance, which
            takes that effect out.
        negative: The number of nodes at which the variance came out below zero.
        solves: The number of analyses that it took, or for "lanczos" of steps.
        valid: False if a solve failed, so that the fields are NaN.

    Examples:
        >>> from jaxobs import analysis
        >>> error = analysis.error_field([4.0, 4.0], [0], [0.0], 1.0, method="poor")
        >>> print(error.variance.round(3), error.relative_variance.round(3))
        [0.8 4. ] [0.2 1. ]
    """

    variance: Float[Array, "*shape"]
    relative_variance: Float[Array, "*shape"]
    negative: Int[Array, ""]
    solves: Int[Array, ""]
    valid: Bool[Array, ""]


def error_field(
    B: Covariance | ArrayLike,
    H: ObservationOperator,
    departures: Float[ArrayLike, " obs"] | list,
    noise: Noise,
    *,
    method: Method,
    key: PRNGKeyArray | None = None,
    tool: Tool = analyse,
    background_variance: ArrayLike | None = None,
    shortened: Covariance | None = None,
    solve_per: Literal["fewer", "node", "observation"] = "fewer",
    correlation: str | Correlation | None = None,
    length: PerAxis | None = None,
    alpha: float = 1.0,
    points: ArrayLike | list | None = None,
    data_fraction: float = 1.0,
    gridding_noise: float = 1e-2,
    samples: int = 100,
) -> ErrorField:
    """Compute the error variance of an analysis, from further analyses.

    This serves where `Analysis.error_variance` costs too much, or where other software
    makes the analysis. The error variance is (Beckers et al. 2014, eq. 6-8)

        diag(P) = diag(B) - diag(K H B)

    where K is the gain that the `tool` applies. The methods differ in how they find it:

    | `method` | what it analyses | solves |
    |---|---|---|
    | "exact" | the covariances between nodes and data | nodes or data |
    | "hybrid" | the same, from the open-water correlation | nodes or data |
    | "almost-exact" | the exact error at a few points, to grid it | points and data |
    | "clever" | ones, with a shortened B | 1 |
    | "poor" | ones | 1 |
    | "randomised" | errors drawn from B and R | `samples` |
    | "lanczos" | nothing: it uses B and R, and gives an upper bound | `samples` |

    Args:
        B: The background error covariance, as for `analyse`.
        H: The observation operator, as for `analyse`. It must be linear.
        departures: The departures, of which only the gaps (NaN) matter.
        noise: The observation error covariance R, as for `analyse`.
        method: One of those above.
        key: A JAX random key, for "almost-exact", "randomised" and "lanczos".
        tool: A function of (B, H, departures, noise) that gives the increment, or a
            result with an `increment`. It must take NaN for a missing departure.
            Outside `jit` and `vmap` it need not be written in JAX.
        background_variance: A number or a field to use in place of B's diagonal.
        shortened: For "clever" and "almost-exact", a covariance to use in place of
            `B.shortened()`.
        solve_per: For "exact" and "hybrid", whether to solve once for each "node", for
            each "observation", or for whichever are "fewer". The result is the same.
        correlation: For "hybrid", a correlation function to use in place of B's own, as
            `covariance.Kernel` takes it.
        length: For "hybrid", a length to use in place of B's own: one number, or one
            for each axis.
        alpha: For "almost-exact", the number of pseudo-points to a length.
        points: For "almost-exact", the pseudo-points as flat indices. By default they
            are placed at random, which cannot be done under `jit` and `vmap`.
        data_fraction: For "almost-exact", the share of the data at which the error is
            found as well.
        gridding_noise: For "almost-exact", the noise variance that is given to those
            errors as they are gridded, over the signal's variance.
        samples: The number of draws for "randomised", or of steps for "lanczos".

    Returns:
        The error variance, and what it cost.

    Examples:
        One length away from the only datum, the poor man's error is too small.

        >>> from jaxobs import analysis, covariance
        >>> B = covariance.Kernel([0.0, 1.0], length=1.0)
        >>> for method in ("exact", "poor"):
        ...     error = analysis.error_field(B, [0], [0.0], 1.0, method=method)
        ...     print(method, error.variance.round(2))
        exact [0.5  0.82]
        poor [0.5 0.7]
    """
    check_choice("method", method, get_args(Method))
    check_choice("solve_per", solve_per, ("fewer", "node", "observation"))
    if not (0 <= data_fraction <= 1 and gridding_noise > 0 and samples > 0):
        raise ValueError(
            "`data_fraction` must lie between 0 and 1, and `gridding_noise` and "
            "`samples` must be positive."
        )
    setting = Setting(tool, B, H, departures, noise)
    B, count = setting.B, setting.H.count
    prior = _background_variance(B, background_variance)
    std = _open_water_std(B, prior)
    nodes = _reductions.possible_nodes(B)
    by_node = solve_per == "node" or (solve_per == "fewer" and nodes.size < count)
    solves = 1 + (nodes.size if by_node else count)

    key = None if key is None else checked_key(key)

    def required_key() -> PRNGKeyArray:
        if key is None:
            raise ValueError(f"The {method} error needs a `key`: `jax.random.key(0)`.")
        return key

    def true_diagonal() -> Array:
        """Return B's diagonal if it has one, even if the user gave another."""
        if background_variance is not None and offers(B, "diagonal"):
            return B._zero_on_land(B.diagonal())
        return prior

    if method == "exact" and by_node:
        errors = _reductions.error_at_nodes(setting, setting.gain(), jnp.asarray(nodes))
        variance = _reductions.on_nodes(B, jnp.asarray(nodes), errors)
    elif method == "exact":
        variance = true_diagonal() - _reductions.exact_reduction(
            setting, setting.gain()
        )
    elif method == "hybrid":
        reduction = _reductions.hybrid_reduction(
            setting, std, correlation, length, by_node=by_node
        )
        variance = prior * (1 - reduction)
    elif method in ("poor", "clever"):
        analysed_with = B if method == "poor" else _shortened(B, shortened)
        variance = prior * (1 - _reductions.poor_reduction(setting, std, analysed_with))
        solves = 1
    elif method == "lanczos":
        solves = min(samples, count)
        reduction = _reductions.lanczos_reduction(setting, required_key(), solves)
        variance = true_diagonal() - reduction
    elif method == "randomised":
        sampled = estimate_by_sampling(setting, required_key(), "error", samples)
        variance = sampled.diagonal.value
        solves = 1 + samples
    else:  # The almost exact error.
        if points is None:
            points = _almost_exact.default_points(B, required_key(), alpha)
        pseudo_points = _almost_exact.as_nodes(points, B)
        data_key = None if key is None else jax.random.fold_in(key, 1)
        data = _almost_exact.choose_data(setting, data_fraction, data_key)
        reduction = _almost_exact.almost_exact_reduction(
            setting,
            pseudo_points,
            data,
            background_variance=prior,
            std=std,
            shortened=_shortened(B, shortened),
            gridding_noise=gridding_noise,
        )
        variance = prior - reduction
        solves = 2 + pseudo_points.size + data.size
    return _checked_result(setting, B._zero_on_land(variance), prior, solves)


def error_scores(
    approximate: Float[ArrayLike, "*shape"],
    exact: Float[ArrayLike, "*shape"],
    *,
    background_variance: ArrayLike = 1.0,
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """Score an approximate error variance against the exact one.

    The scores are those of Beckers et al. (2014), over the nodes where the exact
    variance is not NaN. The first is

        100 rms(approximate - exact) / rms(exact)

    The second counts the nodes that the two would mask differently, if a map were
    masked wherever its error variance is over half the background's.

    Args:
        approximate: The field of approximate error variances.
        exact: The field of exact error variances, which is NaN on land.
        background_variance: A number or a field. The default suits relative variances.

    Returns:
        The percentage error, and the number of nodes that are masked wrongly.

    Examples:
        >>> from jaxobs import analysis
        >>> percent, masked_wrongly = analysis.error_scores([0.75, 0.0], [0.5, 0.0])
        >>> print(percent, masked_wrongly)
        50.0 1
    """
    exact = as_array(exact)
    approximate = shaped("approximate", approximate, exact.shape)
    prior = number_or_shaped("background_variance", background_variance, exact.shape)
    sea = ~jnp.isnan(exact)
    difference = jnp.where(sea, approximate - exact, 0)
    reference = jnp.where(sea, exact, 0)
    unit = jax.lax.stop_gradient(reference.max())  # Squares may not fit in float32.
    percent = (
        100 * jnp.linalg.norm(difference / unit) / jnp.linalg.norm(reference / unit)
    )
    masks_differ = is_known(approximate / prior) != is_known(exact / prior)
    return percent, (sea & masks_differ).sum()


def _background_variance(B: Covariance, override: ArrayLike | None) -> Array:
    """Return the user's `override`, or else B's diagonal, with zero on land."""
    if override is not None:
        variance = number_or_shaped("background_variance", override, B.shape)
        variance = B._filled_on_land(variance, 0)
        require({"`background_variance` must be finite at sea.": is_variance(variance)})
        return variance
    if not offers(B, "diagonal"):
        raise TypeError(
            f"A {type(B).__name__} covariance does not offer a diagonal. Give "
            "`background_variance`."
        )
    return B._zero_on_land(B.diagonal())


def _open_water_std(B: Covariance, background_variance: Array) -> Array:
    """Return the standard deviation without any growth near coasts, or 0 on land."""
    open_water = B._open_water_variance()
    if open_water is None:
        return root_or_zero(background_variance)
    return root_or_zero(B._filled_on_land(open_water, 0))


def _shortened(B: Covariance, override: Covariance | None) -> Covariance:
    """Return the user's `override`, or else B's own shortened form."""
    if override is None and not offers(B, "shortened"):
        raise TypeError(
            f"A {type(B).__name__} covariance cannot shorten itself. Give `shortened`: "
            "the same variances, with the correlation squared."
        )
    return B.shortened() if override is None else override


def _checked_result(
    setting: Setting, variance: Array, prior: Array, solves: int
) -> ErrorField:
    """Assemble the result. If it is invalid, raise, or under `jit` make it NaN."""
    B = setting.B
    is_finite = (
        jnp.isfinite(variance).all() & jnp.isfinite(setting.problem.departures).all()
    )
    valid = is_finite & B.is_valid() & setting.R.is_valid()
    require({FAILED: valid})
    variance = B._nan_on_land(nan_unless(valid, variance, setting.problem))
    return ErrorField(
        variance=variance,
        relative_variance=relative_to_background(variance, prior),
        negative=(variance < 0).sum(),
        solves=jnp.asarray(solves),
        valid=valid,
    )
