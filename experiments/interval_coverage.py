"""How often do the fitted 95% intervals hold the truth, on draws from the prior?

Each trial draws a field on a sea with an island and a wall, observes it with noise,
and fits all three parameters. All data are simulated.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np

from experiments import report
from jaxobs import analysis, covariance, estimate, geometry

TRUTH = {"length": 5.0, "variance": 1.0, "noise": 0.1}


def trials(count, observations):
    """Yield a row for each trial, which says whether each interval holds the truth."""
    x, y = np.arange(60.0), np.arange(45.0)
    island = np.hypot(x[None] - 18, y[:, None] - 25) < 6
    wall = (x[None] == 40) & (y[:, None] < 25)
    grid = geometry.Grid.cartesian(x, y, mask=~(island | wall))
    B = covariance.Diva(grid, length=TRUTH["length"], variance=TRUTH["variance"])
    prior = B.factorised()
    rng = np.random.default_rng(0)
    for key in jax.random.split(jax.random.key(0), count):
        field = prior.sample(key)
        H = grid.interpolation(*(rng.uniform(0, a[-1], observations) for a in (x, y)))
        values = H.apply(field) + rng.normal(0, TRUTH["noise"] ** 0.5, observations)
        fit = estimate.diva(grid, H, values)
        estimates = {name: getattr(fit, name) for name in TRUTH}
        row = {
            name: fitted.low <= TRUTH[name] <= fitted.high
            for name, fitted in estimates.items()
        }
        result = analysis.analyse(fit.B, H, values, fit.noise.value)
        inside = (result.increment - field) ** 2 <= 1.96**2 * result.error_variance()
        row["field at a sea node"] = np.mean(inside[grid.mask])
        row["(fits with a flag)"] = any(fitted.flags for fitted in estimates.values())
        yield row


def main():
    parser = report.parser(__doc__)
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--observations", type=int, default=400)
    options = report.parse(parser, trials=8, observations=400)
    rows = list(trials(options.trials, options.observations))
    shares = {name: np.mean([row[name] for row in rows]) for name in rows[0]}
    report.print_table(
        f"{options.trials} trials of {options.observations} simulated observations",
        [{"interval": k, "holds the truth": f"{x:.1%}"} for k, x in shares.items()],
    )
    if options.small:
        assert all(shares[name] >= 0.75 for name in TRUTH)  # Fails 0.6% of true 95%s.
        assert 0.92 < shares["field at a sea node"] < 0.98


if __name__ == "__main__":
    main()
