"""How often each estimator's 95% interval holds the truth, on simulated data.

The points are scattered over a square ten lengths wide. Background errors have unit
variance, and a Gaussian or second-order autoregressive correlation, or none. The noise
variance is a half, and the analyses assume the true statistics.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import xarray

from experiments import report
from jaxobs import covariance, estimate, geometry, xr

NOISE, WIDTH, MEMBERS, CYCLES = 0.5, 10.0, 20, 20


class Twin:
    """Simulated points, and many trials of errors there.

    `correlation` names that of B, or is None for the identity. `misfit` is the matrix
    that turns O-B into O-A.
    """

    def __init__(self, correlation, count, trials):
        self.rng = np.random.default_rng(0)
        self.trials = trials
        self.points = self.rng.uniform(0, WIDTH, (count, 2))
        apart = np.linalg.norm(self.points[:, None] - self.points[None], axis=-1)
        self.correlation = correlation
        self.B = np.eye(count)
        if correlation:
            self.B = np.asarray(covariance.correlation(correlation)(apart))
        self.root = np.linalg.cholesky(self.B + 1e-9 * np.eye(count))
        self.misfit = NOISE * np.linalg.inv(self.B + NOISE * np.eye(count))

    def errors(self, *shape):
        return self.rng.normal(size=(self.trials, *shape, len(self.B))) @ self.root.T

    def departures(self, *shape):
        errors = self.errors(*shape)
        return errors + self.rng.normal(0, NOISE**0.5, errors.shape)


def over_trials(function, *arrays):
    """Apply a function to each trial, which is the first axis of the arrays."""
    return jax.jit(lambda *x: jax.lax.map(lambda trial: function(*trial), x))(*arrays)


def covered(intervals, truth):
    """Return the share of intervals that hold the truth, or NaN if none is given."""
    if np.isnan(intervals.low).all():
        return np.nan
    return float(np.mean((intervals.low < truth) & (truth < intervals.high)))


def desroziers(twin):
    box = (twin.points // (WIDTH / 4)) @ [1, 4]
    cycle = np.repeat(np.arange(CYCLES), len(box))
    for name, block in {"values": None, "16 boxes": box, "20 cycles": cycle}.items():
        before = twin.departures(CYCLES if block is cycle else 1)
        both = (x.reshape(twin.trials, -1) for x in (before, before @ twin.misfit))
        estimates = over_trials(
            lambda *x, b=block: estimate.desroziers(*x, block=b), *both
        )
        yield f"Desroziers by {name}: R", covered(estimates.observation, NOISE)
        yield f"Desroziers by {name}: HBH'", covered(estimates.background, 1)


def desroziers_matrix(twin):
    """Yield the coverage for three channels that share half their noise.

    The channels' background errors are independent of each other.
    """
    R = NOISE * (1 + np.eye(3)) / 2
    errors = np.moveaxis(twin.errors(3), 1, 2)
    before = errors + twin.rng.normal(size=errors.shape) @ np.linalg.cholesky(R).T
    noise = np.kron(np.eye(len(twin.B)), R)
    misfit = np.linalg.solve(np.kron(twin.B, np.eye(3)) + noise, noise)
    after = (before.reshape(twin.trials, -1) @ misfit).reshape(before.shape)
    box = (twin.points // (WIDTH / 4)) @ [1, 4]
    estimates = over_trials(
        lambda *x: estimate.desroziers_matrix(*x, block=box), before, after
    )
    yield "Desroziers between channels: R", covered(estimates.observation, R[None])


def karspeck(twin):
    estimates = over_trials(estimate.karspeck, twin.departures(), twin.errors(MEMBERS))
    yield "Karspeck: R", covered(estimates, NOISE)


def cost(twin):
    B = covariance.Matrix(twin.B)
    H = np.arange(len(twin.B))

    tests = over_trials(lambda d: estimate.cost_test(B, H, d, NOISE), twin.departures())
    yield "Jmin", covered(tests.total, 1)
    yield "Desroziers-Ivanov: R", covered(tests.observation, 1)


def hollingsworth_lonnberg(twin):
    pairs = geometry.Pairs(twin.points, np.linspace(0, 4, 17))

    def fit(departures):
        options = {"correlation": twin.correlation, "remove_mean": True}
        return estimate.hollingsworth_lonnberg(pairs, departures, **options)[:3]

    fits = over_trials(fit, twin.departures())
    for name, intervals, truth in zip(
        ("R", "HBH'", "length"), fits, (NOISE, 1, 1), strict=True
    ):
        yield f"Hollingsworth-Lönnberg: {name}", covered(intervals, truth)


def whole_workflow(twin):
    """Yield the coverage of `xr.diagnose` on one cycle.

    It chooses the blocks itself, and fits all three correlation models.
    """
    is_held, truths = [], {"desroziers": NOISE, "hollingsworth_lonnberg": NOISE}
    truths |= {f"{name}_background": 1 for name in truths}
    for before in twin.departures():
        columns = {"observed": before, "background": np.zeros_like(before)}
        columns |= {"analysis": before - before @ twin.misfit}
        columns |= dict(zip(("x_position", "y_position"), twin.points.T, strict=True))
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            result = xr.diagnose(
                xarray.Dataset({k: ("obs", x) for k, x in columns.items()})
            )
        is_held.append(
            [
                result[f"{k}_low"].item() < x < result[f"{k}_high"].item()
                for k, x in truths.items()
            ]
        )
    for name, share in zip(truths, np.mean(is_held, axis=0), strict=True):
        yield f"diagnose: {name}", share


def likelihood(twin, count=200):
    def build(p):
        options = {"length": p["length"], "variance": p["HBH'"]}
        return covariance.Kernel(
            twin.points[:count], correlation=twin.correlation, **options
        ), p["R"]

    def fit(departures):
        start = dict.fromkeys(("R", "HBH'", "length"), 0.8)
        return estimate.likelihood(
            build, start, jnp.arange(count), departures
        ).parameters

    estimates = over_trials(fit, twin.departures()[:, :count])
    for name, truth in {"R": NOISE, "HBH'": 1, "length": 1}.items():
        yield f"likelihood: {name}", covered(estimates[name], truth)


ANY, CORRELATED = (
    [desroziers, desroziers_matrix, karspeck, cost],
    [hollingsworth_lonnberg, whole_workflow, likelihood],
)


def main():
    parser = report.parser(__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--points", type=int, default=400)
    parser.add_argument(
        "--only", nargs="+", choices=[f.__name__ for f in ANY + CORRELATED]
    )
    options = report.parse(parser, trials=150, points=400, only=None)
    table, kinds = {}, {"uncorrelated": None, "Gaussian": "gaussian", "SOAR": "soar"}
    if options.small:
        kinds = {"Gaussian": "gaussian"}
    for kind, correlation in kinds.items():
        for method in ANY + CORRELATED if correlation else ANY:
            if not options.only or method.__name__ in options.only:
                is_checked = method in (karspeck, hollingsworth_lonnberg)
                trials = 5 if options.small and not is_checked else options.trials
                twin = Twin(correlation, options.points, trials)
                for name, share in method(twin):
                    row = {"interval": name, "data sets": trials}
                    row = table.setdefault(name, row | dict.fromkeys(kinds, ""))
                    row[kind] = "none given" if np.isnan(share) else f"{share:.1%}"
                    if options.small and is_checked:
                        assert share > 0.86, name
    report.print_table("Intervals that hold the truth", list(table.values()))


if __name__ == "__main__":
    main()
