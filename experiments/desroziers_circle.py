"""Figures 2-3 of Desroziers: the diagnosed variance against the one specified.

The paper gives the lengths and the true variance, 4. The rest is ours: 401 observed
points on a circle of 40,000 km, Gaussian correlations, and a background variance of 9.
Nothing is sampled: the departures are made to have exactly their true covariance.
"""

import jax
import numpy as np
from matplotlib.figure import Figure

from experiments import report
from jaxobs import covariance, estimate

POINTS, TRUTH = 401, 4.0


def gaussian(length):
    """Return the correlation on the circle. A length of zero gives the identity."""
    steps = abs(np.arange(POINTS)[:, None] - np.arange(POINTS))
    km = np.minimum(steps, POINTS - steps) * 40_000 / POINTS
    return np.exp(-((km / length) ** 2) / 2) if length else np.eye(POINTS)


def twin(length, background=9.0):
    """Return B, H, departures whose mean product is B + R, and R's correlation."""
    B = background * gaussian(300)
    C = gaussian(length)
    departures = POINTS**0.5 * np.linalg.cholesky(B + TRUTH * C).T
    return covariance.Matrix(B), np.arange(POINTS), departures, C


@jax.jit(static_argnames=("method", "steps"))
def iterates(B, H, departures, C, start, *, method, steps):
    """Return the variance after each step of tuning, from a variance of `start`."""
    R = covariance.Matrix(start * C)
    tuning = estimate.tune(B, H, departures, R, method=method, steps=steps)
    return start * tuning.observation[:, 0]


def main():
    options = report.parser(__doc__).parse_args()
    rows = []
    for number, length in ((2, 0), (3, 200)):
        case = twin(length)
        specified = np.linspace(0.2, 8, 4 if options.small else 20)
        figure = Figure((5.5, 5), layout="constrained")
        axes = figure.add_subplot(
            xlabel="variance specified", ylabel="variance diagnosed"
        )
        axes.plot(specified, specified, color="0.7", linewidth=0.8)
        for method, colour in (("cross-product", "C0"), ("cost", "C1")):
            curve = [iterates(*case, v, method=method, steps=1)[0] for v in specified]
            axes.plot(specified, curve, colour, label=method)
            path = np.append(1, iterates(*case, 1.0, method=method, steps=14))
            stairs = np.repeat(path, 2)
            axes.plot(stairs[:-1], stairs[1:], colour, linewidth=0.6)
            rows.append(
                {
                    "R's length, km": length,
                    "method": method,
                    "steps 1, 2, 3": ", ".join(f"{v:.3f}" for v in path[1:4]),
                    "steps to 3.96": np.argmax(path >= 3.96),
                }
            )
        axes.set_title(f"Simulated: lengths 300 km in B, {length} km in R")
        axes.legend()
        report.save(figure, options.out, f"desroziers_{number}")
    report.print_table("From a variance of 1, towards 4", rows)
    if options.small:
        assert [row["steps to 3.96"] for row in rows] == [4, 2, 13, 2]


if __name__ == "__main__":
    main()
