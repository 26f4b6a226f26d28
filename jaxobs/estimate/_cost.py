"""Tests and tunings from the cost function's minimum (Desroziers, eq. 9-10).

A *subset* is a set of observations whose R is scaled by one factor. A *batch* is one or
more vectors of O-B, along a first axis, with 0 for each observation that is not used.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammainc
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxobs._checks import as_floats, require
from jaxobs._choices import check_choice
from jaxobs._linalg import agree
from jaxobs._stats import Estimate, Flag, chi_square_quantiles, flagged, ratio
from jaxobs.analysis import Analysis, analyse, randomised
from jaxobs.analysis._observer import ObservationOperator, as_linear_observer
from jaxobs.analysis._problem import Noise, Problem, pose
from jaxobs.covariance import Covariance
from jaxobs.covariance._scaled import scaled
from jaxobs.estimate._results import FEWEST_VALUES
from jaxobs.estimate._samples import Blocks, checked_groups

Departures = Float[ArrayLike, "*sample obs"]

_TUNING_TOLERANCE = 1e-3


class CostTest(NamedTuple):
    """The cost at its minimum, against what the assumed B and R lead one to expect.

    It is the result of `cost_test`.

    Attributes:
        total: 2 Jmin / n, for the least cost Jmin and n observations. It should be 1.
        p_value: The chance of a total so far from 1, either way, if B and R are right.
        observation: The factor by which to multiply each subset's R (Desroziers, eq.
            10), with shape (subset,).
        background: The factor by which to multiply B.
        freedom: Each subset's degrees of freedom for signal, which is its part of
            tr(HK) for the gain K.

    Examples:
        >>> from jaxobs import estimate
        >>> test = estimate.cost_test([3.0, 1.0], [0, 1], [4.0, 2.0], 1.0)
        >>> print(f"{test.total.value:.1f} {test.p_value:.1f}")
        3.0 0.1
    """

    total: Estimate
    p_value: Array
    observation: Estimate
    background: Estimate
    freedom: Float[Array, " subset"]


class Tuning(NamedTuple):
    """The factors on the variances that were first assumed, after each step of `tune`.

    Attributes:
        observation: The factor on each subset's R, with shape (step, subset).
        background: The factor on B, with shape (step,). It is 1 unless B was tuned.
        converged: Whether the last step changed none by over one part in a thousand.

    Examples:
        >>> from jaxobs import estimate
        >>> tuning = estimate.tune([1.0, 1.0], [0, 1], [2.0, -2.0], 1.0, steps=3)
        >>> print(f"{tuning.observation[-1, 0]:.1f} {tuning.converged}")
        2.9 False
    """

    observation: Float[Array, "step subset"]
    background: Float[Array, " step"]
    converged: Array


def cost_test(
    B: Covariance | ArrayLike,
    H: ObservationOperator,
    departures: Departures,
    noise: Noise,
    *,
    subset: ArrayLike | None = None,
    num_subsets: int | None = None,
    key: PRNGKeyArray | None = None,
    samples: int = 20,
    ensemble: Float[ArrayLike, "member obs"] | None = None,
) -> CostTest:
    """Test B and R by the least cost of an analysis, and say how to rescale them.

    This is the Jmin test, with one step of the tuning of Desroziers and Ivanov
    (Desroziers, "Observation error specifications", eq. 9-10). If B and R are right,
    each of these ratios is expected to be 1:

        total       = 2 Jmin / n = d' (HBH' + R)⁻¹ d / n
        observation = 2 Joᵢ / (nᵢ - trᵢ(HK))
        background  = 2 Jb / tr(HK)

    Here d is O-B, n is the number of observations, and K is the gain. Jo and Jb are the
    observations' and the background's parts of the least cost Jmin, and i marks a
    subset's share. The factors' intervals hold 1 if B and R are right. They leave out
    the error of a trace that is sampled.

    Args:
        B: The background error covariance, as `analysis.analyse` takes it.
        H: The observation operator, as `analysis.analyse` takes it. It must be linear.
        departures: O-B, with shape (obs,), or (sample, obs) for several vectors with
            the same gaps. NaN means missing.
        noise: The observation error covariance R, as `analysis.analyse` takes it.
        subset: Each observation's subset, counted from 0, with shape (obs,). R must not
            correlate different subsets. By default all are in one.
        num_subsets: The number of subsets. It is needed only if `subset` is traced.
        key: A JAX random key, with which to estimate tr(HK) from perturbations of the
            observations. By default the trace is exact.
        samples: The number of those perturbations.
        ensemble: Analyses at the observations, with shape (member, obs), each made from
            its own perturbed background and observations. Their spread then gives
            tr(HK). Give this or `key`, and not both.

    Returns:
        The three ratios with their intervals, the test's p-value, and each subset's
        part of tr(HK).

    Examples:
        Two independent points have background variances of 3 and 1, and R is 1. Their
        departures, 4 and 2, are larger than those variances lead one to expect.

        >>> from jaxobs import estimate
        >>> test = estimate.cost_test([3.0, 1.0], [0, 1], [4.0, 2.0], 1.0)
        >>> print(f"{test.total.value:.1f}, {test.freedom[0]:.2f}")
        3.0, 1.25
    """
    if key is not None and ensemble is not None:
        raise ValueError("Give a `key` or an `ensemble` for the trace, and not both.")
    problem, batch, subsets = _pose_batch(B, H, departures, noise, subset, num_subsets)
    R = problem.R.factorised()
    analysis, misfits = _analyse_batch(problem, H, batch)
    influence = _influence(analysis, problem, H, key, samples, ensemble)
    weighted_misfits = jax.vmap(R.solve)(misfits)

    def cost_after_reanalysis(number: Array) -> Array:
        """Return a subset's cost with one more factor of I - HK, for its variance."""
        is_inside = (subsets.group == number)[None]
        remainder = _unexplained(analysis, problem, is_inside * misfits)
        return (is_inside * weighted_misfits * remainder).sum()

    # Each of these costs is twice J, summed over the batch.
    total_cost = (batch * weighted_misfits).sum()
    subset_costs = subsets.total((misfits * weighted_misfits).sum(axis=0))
    background_cost = total_cost - subset_costs.sum()
    later_costs = lax.map(cost_after_reanalysis, jnp.arange(subsets.num_groups))

    counts = subsets.total(1.0 * problem.used)
    total_count = len(batch) * counts.sum()
    freedom = subsets.total(influence)
    chance_below = gammainc(total_count / 2, total_cost / 2)
    return CostTest(
        total=_cost_factor(total_cost, expected=total_count, count=total_count),
        p_value=2 * jnp.minimum(chance_below, 1 - chance_below),
        observation=_cost_factor(
            subset_costs,
            expected=len(batch) * (counts - freedom),
            count=len(batch) * counts,
            narrowing=ratio(later_costs, subset_costs),
        ),
        background=_cost_factor(
            background_cost, expected=len(batch) * freedom.sum(), count=total_count
        ),
        freedom=freedom,
    )


def tune(
    B: Covariance | ArrayLike,
    H: ObservationOperator,
    departures: Departures,
    noise: Noise,
    *,
    method: Literal["cost", "cross-product"] = "cost",
    steps: int = 10,
    tune_background: bool = False,
    subset: ArrayLike | None = None,
    num_subsets: int | None = None,
    key: PRNGKeyArray | None = None,
    samples: int = 20,
) -> Tuning:
    """Rescale each subset's R by its diagnosed factor, analyse again, and repeat.

    From a wrong R, one diagnosis falls short of the truth, because it rests on an
    analysis with that R. Repeating it closes the gap. For intervals, fit the same
    factors with `likelihood`.

    Args:
        B: The background error covariance, as `analysis.analyse` takes it.
        H: The observation operator, as `analysis.analyse` takes it. It must be linear.
        departures: O-B, with shape (obs,), or (sample, obs) for several vectors with
            the same gaps. NaN means missing.
        noise: The observation error covariance R to start from, as `analysis.analyse`
            takes it.
        method: How each step finds its factors. "cost" takes those of `cost_test`
            (Desroziers, eq. 10), whose fixed point is the likelihood's maximum.
            "cross-product" takes those of `desroziers`. It needs no trace, and is
            slower to converge.
        steps: How many times to analyse.
        tune_background: Whether to rescale B as well. B and R can be told apart only if
            their correlations differ.
        subset: Each observation's subset, counted from 0, with shape (obs,). R must not
            correlate different subsets. By default all are in one.
        num_subsets: The number of subsets. It is needed only if `subset` is traced.
        key: A JAX random key, with which "cost" estimates tr(HK) from perturbations of
            the observations. By default the trace is exact.
        samples: The number of those perturbations.

    Returns:
        The factors on the first R and B after each step, and whether they settled.

    Raises:
        ValueError: A factor came out at or below zero, or an analysis failed.

    Examples:
        O-B has a variance of 4, and B is 1. So R, which starts at 1, tends to 3.

        >>> from jaxobs import estimate
        >>> tuning = estimate.tune([1.0, 1.0], [0, 1], [2.0, -2.0], 1.0, steps=3)
        >>> print(tuning.observation[:, 0].round(1))
        [2.  2.7 2.9]
    """
    check_choice("method", method, ("cost", "cross-product"))
    if steps < 1:
        raise ValueError(f"`steps` must be 1 or more, got {steps}.")
    problem, batch, subsets = _pose_batch(B, H, departures, noise, subset, num_subsets)
    with_gaps = jnp.where(problem.used[None], batch, jnp.nan)

    def diagnose(B: Covariance, R: Covariance) -> tuple[Array, Array | float]:
        """Return the further factors that each subset's R, and B, seem to need."""
        if method == "cross-product":
            rescaled_problem = pose(B, H, with_gaps[0], R)
            return _cross_product_factors(
                rescaled_problem, H, batch, subsets, tune_background
            )
        test = cost_test(
            B,
            H,
            with_gaps,
            R,
            subset=subsets.group,
            num_subsets=subsets.num_groups,
            key=key,
            samples=samples,
        )
        return test.observation.value, test.background.value if tune_background else 1

    def step(factors: tuple[Array, Array], _: None) -> tuple:
        """Analyse with the factors so far, and multiply them by those diagnosed."""
        r_factors, b_factor = factors
        r_changes, b_change = diagnose(
            scaled(problem.B, b_factor),
            scaled(problem.R.whole, subsets.broadcast(r_factors)),
        )
        has_data = subsets.total(problem.used.astype(int)) > 0
        factors = r_factors * jnp.where(has_data, r_changes, 1), b_factor * b_change
        return factors, factors

    start = jnp.ones(subsets.num_groups, batch.dtype), jnp.ones((), batch.dtype)
    _, (observation, background) = lax.scan(step, start, length=steps)
    history = jnp.vstack([jnp.append(*start), jnp.c_[observation, background]])
    logarithms = jnp.log(history)
    message = "The tuning broke down: a factor is not positive, or an analysis failed."
    require({message: jnp.isfinite(logarithms).all()})
    last_change = jnp.abs(logarithms[-1] - logarithms[-2]).max()
    return Tuning(observation, background, last_change < _TUNING_TOLERANCE)


def as_batch(departures: Departures) -> Float[Array, "sample obs"]:
    """Return one vector of departures or several as the rows of an array of floats."""
    batch = jnp.atleast_2d(as_floats(departures))
    if batch.ndim != 2:
        raise ValueError(
            f"`departures` needs shape (obs,) or (sample, obs), got {batch.shape}."
        )
    return batch


def _pose_batch(
    B: Covariance | ArrayLike,
    H: ObservationOperator,
    departures: Departures,
    noise: Noise,
    subset: ArrayLike | None,
    num_subsets: int | None,
) -> tuple[Problem, Array, Blocks]:
    """Check the arguments, and return the posed problem, the batch and the subsets.

    Under `jit` a failed check cannot raise, and makes the whole batch NaN instead.
    """
    batch = as_batch(departures)
    is_known = jnp.isfinite(batch)
    problem = pose(B, H, jnp.where(is_known.all(axis=0), batch[0], jnp.nan), noise)
    as_linear_observer(H, problem.B)  # This refuses an H that is not linear.
    subsets = checked_groups(subset, num_subsets, batch.shape[1], "subset")

    # R keeps the subsets apart if it commutes with giving each a different scale.
    R = problem.R
    probe = jax.random.normal(jax.random.key(0), R.shape, batch.dtype)
    scale = 1.0 + subsets.group
    are_separate = agree(R.apply(scale * probe), scale * R.apply(probe))
    have_same_gaps = (is_known == is_known[:1]).all()
    checks = {
        "Every vector of `departures` must have the same gaps.": have_same_gaps,
        "Every observation needs a `subset`, from 0.": (subsets.group >= 0).all(),
        "R correlates observations of different subsets.": are_separate,
    }
    require(checks)
    # A product makes the derivatives NaN too, where a `where` would make them zero.
    nan_if_invalid = jnp.where(jnp.array(list(checks.values())).all(), 1, jnp.nan)
    return problem, nan_if_invalid * jnp.where(problem.used[None], batch, 0), subsets


def _zero_departures(problem: Problem) -> Array:
    """Return departures of zero, with the gaps of the problem's own."""
    return jnp.where(problem.used, 0.0, jnp.nan)


def _analyse_batch(
    problem: Problem, H: ObservationOperator, batch: Array
) -> tuple[Analysis, Array]:
    """Return an analysis that holds the problem's gain, and the batch's O-A."""
    analysis = analyse(problem.B, H, _zero_departures(problem), problem.R.whole)
    misfits = _unexplained(analysis, problem, batch)
    require({"An analysis failed, or did not converge.": jnp.isfinite(misfits).all()})
    return analysis, misfits


def _unexplained(analysis: Analysis, problem: Problem, batch: Array) -> Array:
    """Return (I - HK) d for each vector d of the batch, which is its O-A."""

    def increment_at_observations(departures: Array) -> Array:
        return problem.H.apply(problem.B._zero_on_land(analysis.gain(departures)))

    increments = jax.vmap(increment_at_observations)(batch)
    return jnp.where(problem.used[None], batch - increments, 0)


def _influence(
    analysis: Analysis,
    problem: Problem,
    H: ObservationOperator,
    key: PRNGKeyArray | None,
    samples: int,
    ensemble: ArrayLike | None,
) -> Array:
    """Return the diagonal of HK: from an `ensemble`, by sampling, or else exactly."""
    R = problem.R
    if ensemble is not None:
        members = jnp.asarray(ensemble)
        if members.shape[1:] != R.shape or len(members) < 2:
            raise ValueError(
                f"`ensemble` needs shape (2 or more, {R.shape[0]}), got "
                f"{members.shape}."
            )
        # HK = HAH' R^-1, and the members' covariance estimates HAH'.
        members = jnp.where(problem.used[None], members, 0)
        anomalies = members - members.mean(axis=0, keepdims=True)
        products = anomalies * jax.vmap(R.factorised().solve)(anomalies)
        influence = products.sum(axis=0) / (len(members) - 1)
    elif key is not None:
        departures = _zero_departures(problem)
        sampled = randomised(problem.B, H, departures, R.whole, key, samples=samples)
        influence = sampled.diagonal.value
    else:
        influence = analysis.cross_validation().influence
    return R._zero_if_unused(influence)


def _cross_product_factors(
    problem: Problem,
    H: ObservationOperator,
    batch: Array,
    subsets: Blocks,
    tune_background: bool,
) -> tuple[Array, Array | float]:
    """Return Desroziers' factors on each subset's R, and on B if that is tuned."""
    _, misfits = _analyse_batch(problem, H, batch)
    R = problem.R
    variance = jnp.where(problem.used, R.diagonal(), 1)
    products = subsets.total((misfits * batch).mean(axis=0) / variance)
    r_factors = ratio(products, subsets.total(1.0 * problem.used))
    if not tune_background:
        return r_factors, 1
    diagnosed = (((batch - misfits) * batch).mean(axis=0) / variance).sum()
    assumed = (R._zero_if_unused(problem.H.variance(problem.B)) / variance).sum()
    return r_factors, diagnosed / assumed


def _cost_factor(
    cost: Array, *, expected: Array, count: Array, narrowing: Array | float = 1.0
) -> Estimate:
    """Return a cost over its `expected` value, with a chi-square interval.

    The cost's variance is at most twice its expected value, times `narrowing`.
    """
    value = jnp.where(expected > 0, ratio(cost, expected), jnp.nan)
    freedom = jnp.where(expected > 0, expected, 1) / jnp.clip(narrowing, 1e-12, 1)
    low_quantile, high_quantile = chi_square_quantiles(freedom)
    return Estimate(
        value=value,
        standard_error=value * jnp.sqrt(2 / freedom),
        low=value / high_quantile,
        high=value / low_quantile,
        count=count.astype(int),
        flags=flagged({Flag.TOO_FEW: freedom < FEWEST_VALUES}),
    )
