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
    """K, with the loops that suit it: compiled, or plain for a tool not in JAX."""

    apply: Map
    stack: Callable[[Task, int], Any]
    sum: Callable[[Task, int], Any]
    compiled: bool = True


class Setting(eqx.Module):
    """A tool and its arguments, both as the user gave them and in our own form."""

    tool: Tool
    given_H: ObservationOperator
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
            as_linear_observer(H, problem.B)
        self.tool, self.given_H, self.noise, self.problem = tool, H, noise, problem
        self.B, self.H, self.R = problem.B, problem.H, problem.R
        self.dtype = problem.departures.dtype

    def analyse(self, values: Array, B: Covariance | None = None) -> Array:
        """The tool's analysis of `values`, with this B or another."""
        return self.increment(self._run(values, self.B if B is None else B))

    def increment(self, result: Any) -> Array:
        field = getattr(result, "increment", result)
        return self.B._taken(shaped("the tool's increment", field, self.B.shape))

    def gain(self) -> Gain:
        """Costs one analysis, whose factorisation is kept if the tool offers it."""
        first = self._run(jnp.zeros(self.H.count, self.dtype), self.B)
        increment = self.increment(first)
        if isinstance(first, Analysis):
            apply = eqx.Partial(lambda B, own, x: B._taken(own.gain(x)), self.B, first)
        elif is_traced(increment):
            apply = self.analyse
        else:
            return Gain(self.analyse, _stack_in_turn, _sum_in_turn, compiled=False)
        size = self.problem.size
        stack, total = (
            functools.partial(loop, size=size) for loop in (stack_over, sum_over)
        )
        return Gain(apply, stack, total)

    def _run(self, values: Array, B: Covariance) -> Any:
        departures = jnp.where(self.R.used, values, jnp.nan)
        return self.tool(B, self.given_H, departures, self.noise)


def _stack_in_turn(task: Task, count: int) -> Any:
    results = [task(jnp.int32(index)) for index in range(count)]
    return jax.tree.map(lambda *each: jnp.stack(each), *results)


def _sum_in_turn(task: Task, count: int) -> Any:
    results = (task(jnp.int32(index)) for index in range(count))
    return functools.reduce(lambda a, b: jax.tree.map(jnp.add, a, b), results)
