"""Karspeck (2016), Fig. 1 and Table 1: the estimator's mean and variance, simulated."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from experiments import report
from jaxobs import estimate

CONTROL = {"noise": 5.0, "spread": 4.0, "rho": 0.5, "count": 100, "members": 30}
SWEEPS = {
    "noise": ("observation error variance", [0.1, 1.0, 5.0, 10.0]),
    "spread": ("simulation variance", [0.1, 1.0, 4.0, 10.0]),
    "rho": ("lag-one autocorrelation", [0.1, 0.5, 0.6, 0.9]),
    "count": ("observations", [10, 50, 100, 500]),
    "members": ("members", [2, 10, 30, 50]),
}
BATCH = 250


def theory(noise, spread, rho, count, members):
    """Return the estimate's precision by the paper's eq. 10."""
    lags = rho ** np.arange(1, count)
    return estimate.karspeck_precision(
        noise, spread, count=count, members=members, autocorrelation=lags
    )


@functools.partial(jax.jit, static_argnames=("count", "members"))
def _estimates(draws, noise, spread, rho, count, members):
    """Return Karspeck's estimate for each sample in a batch of random draws.

    The draws are on (time, sample, run). The first run is the noise, the second the
    truth, and the rest the ensemble.
    """

    def advance(state, forcing):
        return rho * state + jnp.sqrt(1 - rho**2) * forcing, state

    draws = draws[: count + 1, :, : members + 2]
    runs = spread**0.5 * jax.lax.scan(advance, draws[0, :, 1:], draws[1:, :, 1:])[1]
    observed = runs[..., 0] + noise**0.5 * draws[1:, :, 0]
    for_all_samples = jax.vmap(estimate.karspeck, in_axes=(1, 0))
    return for_all_samples(observed, runs[..., 1:].transpose(1, 2, 0)).variance


def simulate(cases, samples):
    """Return the estimate F on (case, sample). Cases of like size share their draws."""
    rng = np.random.default_rng(0)
    estimates = np.empty((len(cases), samples))
    for is_long in {case["count"] > 100 for case in cases}:
        like_cases = {
            k: x for k, x in enumerate(cases) if (x["count"] > 100) == is_long
        }
        count, members = (
            max(x[n] for x in like_cases.values()) for n in ("count", "members")
        )
        for start in range(0, samples, BATCH):
            draws = jnp.asarray(
                rng.standard_normal((count + 1, BATCH, members + 2), "f")
            )
            for k, case in like_cases.items():
                part = estimates[k, start : start + BATCH]
                part[:] = np.asarray(_estimates(draws, **case))[: part.size]
    return estimates


def main():
    parser = report.parser(__doc__)
    parser.add_argument("--samples", type=int, default=200_000)
    options = report.parse(parser, samples=5000)
    changes = [
        {name: value}
        for name, (_, values) in SWEEPS.items()
        for value in values
        if value != CONTROL[name]
    ]
    cases = [CONTROL | change for change in [{}, *changes]]
    estimates = simulate(cases, options.samples)
    rows = [
        {
            "case": "".join(f"{k} = {v}" for k, v in change.items()) or "control",
            "true": case["noise"],
            "mean of F": f"{F.mean():.4f}",
            "eq. 10": f"{theory(**case).terms.sum():.4f}",
            "variance of F": f"{F.var():.4f}",
        }
        for change, case, F in zip([{}, *changes], cases, estimates, strict=True)
    ]
    report.print_table(f"Table 1, with {options.samples:,} simulated samples", rows)

    figure = Figure((11, 6), layout="constrained")
    first, *panels = figure.subplots(2, 3).flat
    first.hist(estimates[0], 100, density=True)
    first.set(xlabel="F", ylabel="density", title="Control (simulated)")
    for axes, (name, (label, values)) in zip(panels, SWEEPS.items(), strict=True):
        fine = np.geomspace(values[0], values[-1], 40)
        fine = (
            np.unique(fine.round().astype(int))
            if name in ("count", "members")
            else fine
        )
        lines = [CONTROL | {name: value} for value in fine]
        dots = estimates[[cases.index(CONTROL | {name: value}) for value in values]]
        axes.plot(fine, [case["noise"] for case in lines], "C0", label="mean, eq. 9")
        variances = [theory(**case).terms.sum() for case in lines]
        axes.plot(fine, variances, "C1", label="variance, eq. 10")
        axes.plot(values, dots.mean(axis=1), "C0o", values, dots.var(axis=1), "C1o")
        axes.set(xlabel=label, ylim=0)
    panels[0].legend()
    report.save(figure, options.out, "karspeck_monte_carlo")
    if options.small:
        variances = np.array([theory(**case).terms.sum() for case in cases])
        misses = estimates.mean(axis=1) - [case["noise"] for case in cases]
        assert (abs(misses) < 4 * np.sqrt(variances / options.samples)).all()
        assert_allclose(estimates.var(axis=1), variances, rtol=0.1)


if __name__ == "__main__":
    main()
