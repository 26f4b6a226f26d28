"""Any analysis tool, as a gain that can be applied to many data vectors."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxobs._checks import is_traced, shaped
from jaxobs._linalg import Map, stack_over, sum_over
from jaxobs.analysis._observer import ObservationOperator, as_linear_observer
from jaxobs.analysis._problem import Noise, Problem, pose
from jaxobs.analysis._result import Analysis
from jaxobs.covariance import Covariance

# A function of (B, H, departures, noise) that gives an increment, or a result with one.
Tool = Callable[[Any, Any, Any, Any], Any]
Task = Callable[[Array], Any]  # What to do for each index.

FAILED = (
    "An analysis for the error gave values that are not finite. Its solve did not "
    "converge, or R cannot be inverted. To allow more iterations, pass "
    "`tool=functools.partial(analyse, max_iterations=...)`."
)


class Gain(NamedTuple):
    """A tool's gain K, with the loops that suit it.

    Attributes:
        apply: The function from departures d to the increment K d.
        stack: A loop that stacks a task's results for every index below a count.
        sum: A loop that sums those results instead.
        compiled: Whether the loops are JAX's. For a tool not in JAX, they are Python's.
    """

    apply: Map
    stack: Callable[[Task, int], Any]
    sum: Callable[[Task, int], Any]
    compiled: bool = True


class Setting(eqx.Module):
    """A tool and its arguments, both as the user gave them and in our own form.

    Attributes:
        tool: The function that makes an analysis.
        user_H: The observation operator as it was given, which the tool gets.
        noise: The noise as it was given, which the tool gets.
        problem: The checked arguments.
        B: The problem's B.
        H: The problem's H, an `Observer`.
        R: The problem's R, an `Observed`.
        dtype: The problem's precision.
    """

    tool: Tool
    user_H: ObservationOperator
    noise: Noise
    problem: Problem
    B: Covariance
    H: Any
    R: Any
    dtype: Any

    def __init__(
        self,
        tool: Tool,
        B: Covariance | ArrayLike,
        H: ObservationOperator,
        departures: ArrayLike | list,
        noise: Noise,
    ) -> None:
        problem = pose(B, H, departures, noise)
        if callable(H):
            as_linear_observer(H, problem.B)  # This raises unless H is linear.
        self.tool, self.user_H, self.noise, self.problem = tool, H, noise, problem
        self.B, self.H, self.R = problem.B, problem.H, problem.R
        self.dtype = problem.departures.dtype

    def analyse(self, values: Array, B: Covariance | None = None) -> Array:
        """Return the tool's increment for those departures, with this B or another."""
        return self.increment(self._run(values, self.B if B is None else B))

    def increment(self, result: Any) -> Array:
        """Return the checked increment of a tool's result, with zero on land."""
        field = getattr(result, "increment", result)
        return self.B._zero_on_land(shaped("the tool's increment", field, self.B.shape))

    def gain(self) -> Gain:
        """Return the gain, at the cost of one analysis.

        If the tool gives an `Analysis`, its factorisation is kept and used again.
        """
        first = self._run(jnp.zeros(self.H.count, self.dtype), self.B)
        increment = self.increment(first)
        if isinstance(first, Analysis):
            apply = eqx.Partial(_apply_stored_gain, self.B, first)
        elif is_traced(increment):
            apply = self.analyse
        else:
            return Gain(self.analyse, _stack_in_turn, _sum_in_turn, compiled=False)
        return Gain(
            apply=apply,
            stack=functools.partial(stack_over, size=self.problem.size),
            sum=functools.partial(sum_over, size=self.problem.size),
        )

    def _run(self, values: Array, B: Covariance) -> Any:
        departures = jnp.where(self.R.used, values, jnp.nan)
        return self.tool(B, self.user_H, departures, self.noise)


def _apply_stored_gain(B: Covariance, analysis: Analysis, departures: Array) -> Array:
    return B._zero_on_land(analysis.gain(departures))


def _stack_in_turn(task: Task, count: int) -> Any:
    results = [task(jnp.int32(index)) for index in range(count)]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)


def _sum_in_turn(task: Task, count: int) -> Any:
    results = (task(jnp.int32(index)) for index in range(count))
    return functools.reduce(lambda a, b: jax.tree.map(jnp.add, a, b), results)
