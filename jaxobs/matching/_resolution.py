"""Which combinations of the parameters the matched covariances determine."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, Int

from jaxobs.matching._model import ErrorModel
from jaxobs.matching._null_space import NullSpace, is_unresolved, null_dimension
from jaxobs.matching._reweighted import Problem, Rank
from jaxobs.matching._statistics import Statistics


class ResolutionLimits(NamedTuple):
    """The most parameters that the matched covariances could resolve.

    These are the counts of Menemenlis and Chechelnitsky (2000, appendix B). Neither is
    more than the number of covariances that are matched.

    Attributes:
        total: The most parameters of Q and R together.
        model: The most parameters of Q alone.

    Examples:
        One series of two states resolves no more than two of the three entries of Q.

        >>> from jaxobs import matching
        >>> A, H = [[0.8, 0.2], [-0.1, 0.9]], [[1.0, 1.0]]
        >>> Q_terms = matching.basis(patterns=[[1, 0], [0, 1], [1, 1]])
        >>> model = matching.ErrorModel(A, H, Q_terms, [[1.0]])
        >>> matching.resolution(model, lags=(0, 1, 2, 3)).limits
        ResolutionLimits(total=3, model=2)
    """

    total: int
    model: int


class Resolution(eqx.Module):
    """What the data alone can tell of the parameters that are not fixed.

    It is the result of `resolution`, and the field `resolution` of a `Match`.

    Attributes:
        singular_values: Those of the Green's functions G, with no weights, largest
            first.
        rank: The number of combinations of the parameters that are resolved. It is
            judged with G's rows and columns scaled, so that units do not matter.
        null_space: Orthonormal rows that span what is not resolved, and then rows of
            zeros, of shape (parameter, parameter).
        unresolved: Which parameters take part in the null space.
        standard_error: Each parameter's standard error. It is infinite for an
            unresolved parameter with no prior, and zero for a fixed one.
        limits: The most parameters that could be resolved, in all and of Q alone.
        names: The names of the parameters.

    Examples:
        This is the example of Menemenlis and Chechelnitsky (2000, section 2d). The
        data resolve R, but only two combinations of the three terms of Q.

        >>> from jaxobs import matching
        >>> A, H = [[0.8, 0.2], [-0.1, 0.9]], [[1.0, 1.0]]
        >>> Q_terms = matching.basis(patterns=[[1, 0], [0, 1], [1, 1]])
        >>> model = matching.ErrorModel(A, H, Q_terms, [[1.0]])
        >>> plan = matching.resolution(model, lags=(0, 1, 2, 3))
        >>> print(plan.rank, plan.unresolved)
        3 [ True  True  True False]
    """

    singular_values: Float[Array, " parameter"]
    rank: Int[Array, ""]
    null_space: NullSpace
    unresolved: Bool[Array, " parameter"]
    standard_error: Float[Array, " parameter"]
    limits: ResolutionLimits = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def describe(self) -> list[str]:
        """Put into words each change to the parameters that the data would not notice.

        Call it on one result, outside `jit`.

        Returns:
            One text for each unresolved combination, such as "+1 Q1 -0.5 Q2".
        """
        null = np.asarray(self.null_space, float)
        if null.ndim != 2:
            raise ValueError("`describe` takes one result, not a batch of them.")
        null = null[np.abs(np.nan_to_num(null)).max(axis=1) > 0]
        if not len(null):
            return []
        # In echelon form each combination involves few parameters.
        order = scipy.linalg.qr(null, mode="r", pivoting=True)[-1]
        pivots = np.sort(order[: len(null)])
        descriptions = []
        for combination in np.linalg.solve(null[:, pivots], null):
            terms = [
                f"{weight:+.3g} {name}"
                for weight, name in zip(combination, self.names, strict=True)
                if abs(weight) > 1e-9
            ]
            descriptions.append(" ".join(terms))
        return descriptions


def make_resolution(
    model: ErrorModel, problem: Problem, rank: Rank, standard_error: Array
) -> Resolution:
    """Gather what a problem's data resolve, in the form that users get."""
    return Resolution(
        singular_values=rank.singular_values,
        rank=problem.known.free.sum() - null_dimension(rank.data_null_space),
        null_space=rank.data_null_space,
        unresolved=is_unresolved(rank.data_null_space),
        standard_error=standard_error,
        limits=_limits(model, problem.settings.statistics),
        names=model.names,
    )


def _limits(model: ErrorModel, statistics: Statistics) -> ResolutionLimits:
    """Count the most parameters that could be resolved (appendix B)."""
    matched = int(statistics.is_informative.sum())
    if not model.is_stationary:
        return ResolutionLimits(matched, matched)
    M, N = model._system().H.shape
    seen = min(M, N)
    most_of_Q = seen * (N + 1) - seen * (seen + 1) // 2
    most_of_R = M * (M + 1) // 2
    return ResolutionLimits(
        total=min(matched, most_of_Q + most_of_R), model=min(matched, most_of_Q)
    )
