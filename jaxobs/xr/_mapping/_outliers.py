"""Mapping again without the rows that disagree most with the others."""

import numpy as np

from jaxobs.geometry import Status
from jaxobs.io._files import by_count, count_of
from jaxobs.xr._common import Report
from jaxobs.xr._mapping._layers import Points
from jaxobs.xr._mapping._pipeline import Result, solve_problem
from jaxobs.xr._mapping._problem import Problem
from jaxobs.xr._mapping._strategy import Strategy

_MOST_ROUNDS = 6


def solve_without_outliers(
    problem: Problem,
    strategy: Strategy,
    targets: Points,
    threshold: float,
    report: Report,
) -> Result:
    """Map again until no score is beyond the `threshold`, and mark the rows dropped."""
    values = problem.data.values
    is_dropped = np.zeros(values.size, bool)
    rounds = 0
    while True:
        kept_values = np.where(is_dropped, np.nan, values)
        result = solve_problem(problem, strategy, targets, kept_values, report)
        rounds += 1
        scores = np.nan_to_num(np.abs(result.column("outlier_score")))
        if scores.max() <= threshold or rounds == _MOST_ROUNDS:
            break
        # A gross error makes its neighbours look wrong, until it is gone.
        is_dropped |= scores > max(threshold, scores.max() / 2)
    if count := np.count_nonzero(scores > threshold):
        report.note(
            "outliers",
            f"{count_of(count, 'score')} {by_count(count, 'is', 'are')} still beyond "
            f"{threshold:g} after {rounds} maps: the errors have long tails. Raise "
            "`drop_outliers`.",
        )
    status = np.where(is_dropped, Status.OUTLIER, result.status)
    return result._replace(values=values, status=status)
