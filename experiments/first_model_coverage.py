"""How often the intervals of `matching.first_model` hold the truth.

Each record is simulated, as a sum of damped patterns along a line of cells and of noise
that is white in time. Their mean variances are 1 and 0.3.
"""

from typing import NamedTuple

import numpy as np
import scipy.signal

from experiments import report
from jaxobs import matching

NOISE = 0.3


class Case(NamedTuple):
    """The size of a simulated record, the dampings of its patterns, and its flaws."""

    steps: int
    cells: int
    dampings: np.ndarray  # One for each pattern.
    gaps: float = 0.0
    has_patchy_noise: bool = False
    late_start: int = 0  # The step at which half of the cells begin.


CASES = {
    "3 patterns, one damping": Case(300, 60, np.full(3, 0.8)),
    "100 patterns, one damping": Case(200, 100, np.full(100, 0.8)),
    "dampings from 0.95 to 0.5": Case(400, 60, np.linspace(0.95, 0.5, 8)),
    "30% gaps": Case(300, 60, np.full(10, 0.8), gaps=0.3),
    "half of the cells begin at step 210": Case(
        300, 60, np.full(10, 0.8), late_start=210
    ),
    "noise uneven, and correlated in space": Case(300, 60, np.full(10, 0.8), 0, True),
    "a memory of a fifth of the record": Case(120, 60, np.full(10, 0.96)),
    "one series": Case(500, 1, np.full(1, 0.8)),
}


def simulate(case, rng, noise=NOISE):
    """Return a record, and its true model variance, noise variance and damping."""
    count = len(case.dampings)
    cells = np.arange(case.cells) + 0.5
    variances = 1 / (1 + np.arange(count)) ** 1.5
    variances /= variances.sum()
    patterns = np.cos(np.pi * np.outer(np.arange(count), cells) / case.cells)
    patterns /= np.sqrt((patterns**2).mean(axis=1, keepdims=True))
    amplitudes = [
        scipy.signal.lfilter([(v * (1 - a**2)) ** 0.5], [1, -a], rng.normal(size=1000))
        for a, v in zip(case.dampings, variances, strict=True)
    ]
    errors = rng.normal(size=(case.steps, case.cells))
    if case.has_patchy_noise:
        errors = sum(np.roll(errors, k, axis=1) for k in range(9)) / 3
        errors *= np.sqrt(2 * cells / case.cells)
    record = np.transpose(amplitudes)[-case.steps :] @ patterns + noise**0.5 * errors
    record[rng.random(record.shape) < case.gaps] = np.nan
    record[: case.late_start, : case.cells // 2] = np.nan
    return record, np.array([1, noise, variances @ case.dampings])


def trials(case, count):
    """Fit `count` records of one case.

    Return the estimates, the truth, the share of each parameter's intervals that hold
    it, and the share of the estimates that are flagged.
    """
    rng = np.random.default_rng(0)
    results = []
    for _ in range(count):
        record, truth = simulate(case, rng)
        estimates = matching.first_model(record)[1:4]
        results.append([[x.value, x.low, x.high, x.flags != 0] for x in estimates])
    values, low, high, is_flagged = np.array(results, float).transpose(2, 0, 1)
    return (
        values,
        truth,
        ((low < truth) & (truth < high)).mean(axis=0),
        is_flagged.mean(),
    )


def main():
    parser = report.parser(__doc__)
    parser.add_argument("--trials", type=int, default=100)
    options = report.parse(parser, trials=20)
    rows = []
    for name, case in CASES.items():
        values, truth, covered, flagged = trials(case, options.trials)
        noise = values[:, 1]
        rows.append(
            {
                "case": f"{name} ({case.steps} steps, {case.cells} cells)",
                "R, mean and spread": f"{noise.mean():.3f} ± {noise.std():.3f}",
                "covers R": f"{covered[1]:.0%}",
                "covers HPH'": f"{covered[0]:.0%}",
                "covers the damping": f"{covered[2]:.0%}",
                "flagged": f"{flagged:.0%}",
            }
        )
        if options.small:
            assert covered[1] >= 0.75
            assert abs(noise.mean() / truth[1] - 1) < 0.1
    report.print_table(f"{options.trials} records each. The true R is {NOISE}", rows)


if __name__ == "__main__":
    main()
