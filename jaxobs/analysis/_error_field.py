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
from jaxobs.analysis._result import is_known, relative
from jaxobs.analysis._tool import FAILED, Setting, Tool
from jaxobs.covariance import Covariance
from jaxobs.covariance._correlation import Correlation
from jaxobs.covariance._gridded import PerAxis
from jaxobs.covariance._operator import is_variance, offers

Method = Literal[
    "exact", "almost-exact", "hybrid", "clever", "poor", "lanczos", "randomised"
]


class ErrorField(NamedTuple):
    """An analysis error variance, NaN on land. An approximate one is not clipped.

    Attributes:
        variance: With the boundary effect, in the field's units squared.
        relative_variance: Without it: over the local background variance.
        negative: At how many nodes it came out below zero.
        solves: How many analyses it took; for "lanczos", how many steps.
        valid: False if a solve failed, so that the fields are NaN.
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
    """The error variance of an analysis, from further analyses by the same tool.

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
        B, H, noise: As for `analyse`. H must be linear.
        departures: Only their gaps matter.
        method: One of those above.
        key: For the methods that draw: "almost-exact", "randomised" and "lanczos".
        tool: A function of (B, H, departures, noise) that gives the increment, or a
            result with an `increment`. It must take NaN for a missing departure.
            Outside `jit` and `vmap` it need not be written in JAX.
        background_variance: A number or a field, in place of B's diagonal.
        shortened: For "clever" and "almost-exact", in place of `B.shortened()`.
        solve_per: For "exact" and "hybrid". The result is the same.
        correlation, length: For "hybrid", in place of B's own, as `Kernel` takes them.
        alpha: For "almost-exact", pseudo-points to a length.
        points: The pseudo-points, as flat indices. Needed under `jit` and `vmap`.
        data_fraction: The share of the data at which the error is found as well.
        gridding_noise: The noise given to those errors, over the signal.
        samples: Draws for "randomised", or steps for "lanczos".

    >>> from jaxobs.covariance import Kernel
    >>> B = Kernel([0.0, 1.0], length=1.0)
    >>> print(error_field(B, [0], [0.0], 1.0, method="poor").variance.round(3))
    [0.5   0.699]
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
    nominal = B._open_water_variance()
    std = root_or_zero(prior if nominal is None else B._taken_or(nominal, 0))
    nodes = _reductions.possible_nodes(B)
    by_node = solve_per == "node" or (solve_per == "fewer" and nodes.size < count)
    solves = 1 + (nodes.size if by_node else count)

    key = None if key is None else checked_key(key)

    def needed_key() -> PRNGKeyArray:
        if key is None:
            raise ValueError(f"The {method} error needs a `key`: `jax.random.key(0)`.")
        return key

    def own_diagonal() -> Array:
        stand_in = background_variance is None or not offers(B, "diagonal")
        return prior if stand_in else B._taken(B.diagonal())

    if method == "exact" and by_node:
        errors = _reductions.error_at_nodes(setting, setting.gain(), jnp.asarray(nodes))
        variance = _reductions.on_nodes(B, jnp.asarray(nodes), errors)
    elif method == "exact":
        variance = own_diagonal() - _reductions.exact_reduction(setting, setting.gain())
    elif method == "hybrid":
        reduction = _reductions.hybrid_reduction(
            setting, std, correlation, length, by_node=by_node
        )
        variance = prior * (1 - reduction)
    elif method in ("poor", "clever"):
        other = B if method == "poor" else _shortened(B, shortened)
        variance = prior * (1 - _reductions.poor_reduction(setting, std, other))
        solves = 1
    elif method == "lanczos":
        solves = min(samples, count)
        reduction = _reductions.lanczos_reduction(setting, needed_key(), solves)
        variance = own_diagonal() - reduction
    elif method == "randomised":
        found = estimate_by_sampling(setting, needed_key(), "error", samples)
        variance, solves = found.diagonal.value, 1 + samples
    else:
        if points is None:
            points = _almost_exact.usual_points(B, needed_key(), alpha)
        places = _almost_exact.as_nodes(points, B)
        data_key = None if key is None else jax.random.fold_in(key, 1)
        data = _almost_exact.choose_data(setting, data_fraction, data_key)
        reduction = _almost_exact.almost_exact_reduction(
            setting,
            places,
            data,
            background_variance=prior,
            std=std,
            shortened=_shortened(B, shortened),
            gridding_noise=gridding_noise,
        )
        variance, solves = prior - reduction, 2 + places.size + data.size
    return _vouched(setting, B._taken(variance), prior, solves)


def error_scores(
    approximate: Float[ArrayLike, "*shape"],
    exact: Float[ArrayLike, "*shape"],
    *,
    background_variance: ArrayLike = 1.0,
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The paper's two scores for an error variance, where the exact one is not NaN.

    They are 100 rms(approximate - exact) / rms(exact), and the number of nodes masked
    differently, when those with over half the `background_variance` are masked.

    >>> print(*error_scores([0.75, 0.0], [0.5, 0.0]))
    50.0 1
    """
    exact = as_array(exact)
    approximate = shaped("approximate", approximate, exact.shape)
    prior = number_or_shaped("background_variance", background_variance, exact.shape)
    sea = ~jnp.isnan(exact)
    miss, size = (jnp.where(sea, x, 0) for x in (approximate - exact, exact))
    largest = jax.lax.stop_gradient(size.max())  # Squares may not fit in float32.
    miss, size = miss / largest, size / largest
    differ = is_known(approximate / prior) != is_known(exact / prior)
    return 100 * jnp.linalg.norm(miss) / jnp.linalg.norm(size), (sea & differ).sum()


def _background_variance(B: Covariance, given: ArrayLike | None) -> Array:
    if given is not None:
        given = B._taken_or(number_or_shaped("background_variance", given, B.shape), 0)
        require({"`background_variance` must be finite at sea.": is_variance(given)})
        return given
    if not offers(B, "diagonal"):
        raise TypeError(
            f"A {type(B).__name__} covariance does not offer a diagonal. Give "
            "`background_variance`."
        )
    return B._taken(B.diagonal())


def _shortened(B: Covariance, given: Covariance | None) -> Covariance:
    if given is None and not offers(B, "shortened"):
        raise TypeError(
            f"A {type(B).__name__} covariance cannot shorten itself. Give `shortened`: "
            "the same variances, with the correlation squared."
        )
    return B.shortened() if given is None else given


def _vouched(
    setting: Setting, variance: Array, prior: Array, solves: int
) -> ErrorField:
    B, finite = setting.B, jnp.isfinite(setting.problem.departures).all()
    valid = jnp.isfinite(variance).all() & finite & B.is_valid() & setting.R.is_valid()
    require({FAILED: valid})
    variance = B._given(nan_unless(valid, variance, setting.problem))
    counts = (variance < 0).sum(), jnp.asarray(solves)
    return ErrorField(variance, relative(variance, prior), *counts, valid)
