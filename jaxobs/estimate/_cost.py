"""Tests and tunings from the cost function's minimum (Desroziers, eq. 9-10)."""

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
from jaxobs.estimate._samples import Blocks, numbered_groups

Departures = Float[ArrayLike, "*sample obs"]


class CostTest(NamedTuple):
    """The cost at its minimum, against what the assumed B and R lead one to expect.

    Attributes:
        total: 2 Jmin / p, which should be 1.
        p_value: The chance of a total so far from 1, either way, if B and R are right.
        observation: For each subset, the factor by which to multiply its R (eq. 10).
        background: The same for B.
        freedom: Each subset's degrees of freedom for signal, its part of tr(H K).
    """

    total: Estimate
    p_value: Array
    observation: Estimate
    background: Estimate
    freedom: Float[Array, " subset"]


class Tuning(NamedTuple):
    """Factors on the variances first assumed, after each step.

    Attributes:
        observation, background: For each subset's R, and for B.
        converged: Whether the last step changed none by over one part in a thousand.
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
    """The Jmin test, and one step of the tuning of Desroziers and Ivanov.

    Args:
        B, H, noise: As for `analysis.analyse`. H must be linear.
        departures: One vector, or several with the same gaps, along a first axis.
        subset: Each observation's, from 0. R must not correlate different subsets.
        num_subsets: How many there are. Needed if `subset` is traced.
        key: Find tr(H K) from `samples` perturbations of the observations, and not
            exactly.
        ensemble: Or find it from the spread of these analyses at the observations,
            each made from its own perturbed background and observations.

    The factors' intervals hold 1 if B and R are right. They leave out the error of a
    trace that is sampled.

    >>> found = cost_test([3.0, 1.0], [0, 1], [4.0, 2.0], 1.0)
    >>> print(f"{found.total.value:.1f}, {found.freedom[0]:.2f}")
    3.0, 1.25
    """
    if key is not None and ensemble is not None:
        raise ValueError("Give a `key` or an `ensemble` for the trace, and not both.")
    problem, batch, subsets = _posed(B, H, departures, noise, subset, num_subsets)
    R = problem.R.factorised()
    result, misfits = _misfits(problem, H, batch)
    influence = _influence(result, problem, H, key, samples, ensemble)
    weighted = jax.vmap(R.solve)(misfits)

    def left_of(subset: Array) -> Array:
        """Its cost, once more times I - H K. That gives the cost's variance."""
        own = (subsets.group == subset)[None]
        return (own * weighted * _unexplained(result, problem, own * misfits)).sum()

    narrowing = lax.map(left_of, jnp.arange(subsets.count))
    count = subsets.total(1.0 * problem.used)
    total, parts = (batch * weighted).sum(), subsets.total((misfits * weighted).sum(0))
    freedom, size = subsets.total(influence), len(batch) * count.sum()
    below = gammainc(size / 2, total / 2)
    return CostTest(
        _factor(total, size, size),
        2 * jnp.minimum(below, 1 - below),
        _factor(
            parts,
            len(batch) * (count - freedom),
            len(batch) * count,
            ratio(narrowing, parts),
        ),
        _factor(total - parts.sum(), len(batch) * freedom.sum(), size),
        freedom,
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

    Args:
        B, H, departures, noise, subset, num_subsets, key, samples: As for `cost_test`.
        method: "cost" is eq. 10, whose fixed point is the likelihood's maximum.
            "cross-product" iterates `desroziers`; it needs no trace, and is slower.
        steps: How many times to analyse.
        tune_background: Rescale B as well. The two can be told apart only if their
            correlations differ.

    For intervals, fit the same factors with `likelihood`.
    """
    check_choice("method", method, ("cost", "cross-product"))
    if steps < 1:
        raise ValueError(f"`steps` must be 1 or more, got {steps}.")
    problem, batch, subsets = _posed(B, H, departures, noise, subset, num_subsets)
    first = jnp.where(problem.used, batch[0], jnp.nan)

    def step(factors: tuple[Array, Array], _: None) -> tuple:
        B, R = (
            scaled(problem.B, factors[1]),
            scaled(problem.R.whole, subsets.own(factors[0])),
        )
        if method == "cost":
            options = {"num_subsets": subsets.count, "key": key, "samples": samples}
            data = jnp.where(problem.used[None], batch, jnp.nan)
            found = cost_test(B, H, data, R, subset=subsets.group, **options)
            changes = found.observation.value, found.background.value
        else:
            changes = _cross_products(
                pose(B, H, first, R), H, batch, subsets, tune_background
            )
        own = jnp.where(subsets.total(1 * problem.used) > 0, changes[0], 1)
        factors = factors[0] * own, factors[1] * (changes[1] if tune_background else 1)
        return factors, factors

    start = jnp.ones(subsets.count, batch.dtype), jnp.ones((), batch.dtype)
    observation, background = lax.scan(step, start, length=steps)[1]
    history = jnp.log(jnp.vstack([jnp.append(*start), jnp.c_[observation, background]]))
    message = "The tuning broke down: a factor is not positive, or an analysis failed."
    require({message: jnp.isfinite(history).all()})
    return Tuning(
        observation, background, jnp.abs(history[-1] - history[-2]).max() < 1e-3
    )


def as_batch(departures: Departures) -> Float[Array, "sample obs"]:
    batch = jnp.atleast_2d(as_floats(departures))
    if batch.ndim != 2:
        raise ValueError(
            f"`departures` needs shape (obs,) or (sample, obs), got {batch.shape}."
        )
    return batch


def _posed(
    B: Covariance | ArrayLike,
    H: ObservationOperator,
    departures: Departures,
    noise: Noise,
    subset: ArrayLike | None,
    num_subsets: int | None,
) -> tuple[Problem, Array, Blocks]:
    batch = as_batch(departures)
    known = jnp.isfinite(batch)
    problem = pose(B, H, jnp.where(known.all(axis=0), batch[0], jnp.nan), noise)
    as_linear_observer(H, problem.B)
    subsets = Blocks(*numbered_groups(subset, num_subsets, batch.shape[1], "subset"))
    probe = jax.random.normal(jax.random.key(0), problem.R.shape, batch.dtype)
    tag, R = 1.0 + subsets.group, problem.R
    checks = {
        "Every vector of `departures` must have the same gaps.": (
            known == known[:1]
        ).all(),
        "Every observation needs a `subset`, from 0.": (subsets.group >= 0).all(),
        "R correlates observations of different subsets.": agree(
            R.apply(tag * probe), tag * R.apply(probe)
        ),
    }
    require(checks)
    sound = jnp.where(jnp.array([*checks.values()]).all(), 1, jnp.nan)
    return problem, sound * jnp.where(problem.used[None], batch, 0), subsets


def _misfits(problem: Problem, H: ObservationOperator, batch: Array) -> tuple:
    gaps = jnp.where(problem.used, 0.0, jnp.nan)
    result = analyse(problem.B, H, gaps, problem.R.whole)
    misfits = _unexplained(result, problem, batch)
    require({"An analysis failed, or did not converge.": jnp.isfinite(misfits).all()})
    return result, misfits


def _unexplained(result: Analysis, problem: Problem, batch: Array) -> Array:
    """(I - H K) d, for each d."""
    seen = jax.vmap(lambda d: problem.H.apply(problem.B._taken(result.gain(d))))(batch)
    return jnp.where(problem.used[None], batch - seen, 0)


def _influence(
    result: Analysis,
    problem: Problem,
    H: ObservationOperator,
    key: PRNGKeyArray | None,
    samples: int,
    ensemble: ArrayLike | None,
) -> Array:
    """The diagonal of H K."""
    R = problem.R
    if ensemble is not None:
        members = jnp.asarray(ensemble)
        if members.shape[1:] != R.shape or len(members) < 2:
            raise ValueError(
                f"`ensemble` needs shape (2 or more, {R.shape[0]}), got "
                f"{members.shape}."
            )
        members = jnp.where(problem.used[None], members, 0)
        anomalies = members - members.mean(axis=0, keepdims=True)
        products = anomalies * jax.vmap(R.factorised().solve)(anomalies)
        influence = products.sum(axis=0) / (len(members) - 1)
    elif key is not None:
        gaps = jnp.where(problem.used, 0.0, jnp.nan)
        found = randomised(problem.B, H, gaps, R.whole, key, samples=samples)
        influence = found.diagonal.value
    else:
        influence = result.cross_validation().influence
    return R._kept(influence)


def _cross_products(
    problem: Problem, H: ObservationOperator, batch: Array, subsets: Blocks, both: bool
) -> tuple[Array, Array]:
    misfits, R = _misfits(problem, H, batch)[1], problem.R
    variance = jnp.where(problem.used, R.diagonal(), 1)
    products = subsets.total((misfits * batch).mean(axis=0) / variance)
    signal = R._kept(problem.H.variance(problem.B)) / variance if both else variance
    explained = (((batch - misfits) * batch).mean(axis=0) / variance).sum()
    return ratio(products, subsets.total(1.0 * problem.used)), explained / signal.sum()


def _factor(
    cost: Array, expected: Array, count: Array, narrowing: Array | float = 1.0
) -> Estimate:
    """The cost's variance is twice its `expected` value, times `narrowing`, or less."""
    value = jnp.where(expected > 0, ratio(cost, expected), jnp.nan)
    freedom = jnp.where(expected > 0, expected, 1) / jnp.clip(narrowing, 1e-12, 1)
    (low, high), error = chi_square_quantiles(freedom), value * jnp.sqrt(2 / freedom)
    flags = flagged({Flag.TOO_FEW: freedom < FEWEST_VALUES})
    return Estimate(value, error, value / high, value / low, count.astype(int), flags)
