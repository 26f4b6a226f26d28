"""Figures 14-16 of Desroziers, with thinning and inflation. Everything is simulated.

The paper gives only the observation errors' length. The rest is ours: a circle of
8,000 km, Gaussian correlations, a background length of 200 km, and unit variances.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar

from experiments import report
from jaxobs import analysis, covariance, geometry

NODES, STEP, SPACINGS = 320, 25, (400, 200, 100, 50, 25)
# Close data with Gaussian correlations make H B H' + R singular to rounding.
NUGGET = 1e-9


def operators(spacing):
    """Return B, H, and the covariance of correlated observation errors."""
    grid = geometry.Grid.cartesian(STEP * np.arange(NODES), periodic=True)
    B, field = (
        covariance.Spectral(grid, length=length, correlation="gaussian")
        for length in (200.0, 100.0)
    )
    H = grid.interpolation(np.arange(0, STEP * NODES, spacing))
    return B, H, covariance.Spatial(field, H, variance=1.0, share=1 - NUGGET)


@jax.jit
def expected_error(B, H, assumed, true):
    """Return the rms error of an analysis whose R may not be the true one (eq. 6)."""
    result = analysis.analyse(B, H, jnp.zeros(H.status.shape), assumed, solver="oi")
    return jnp.sqrt(result.true_covariance(B, true).diagonal().mean())


def errors(spacing):
    """Return the expected error with each R, and the best inflation of a diagonal R."""
    B, H, R = operators(spacing)
    best = minimize_scalar(
        lambda factor: expected_error(B, H, float(factor), R),
        bounds=(0.5, 20),
        options={"xatol": 1e-4},
    )
    return {
        "white errors": expected_error(B, H, 1.0, 1.0),
        "correlated, correct R": expected_error(B, H, R, R),
        "correlated, diagonal R": expected_error(B, H, 1.0, R),
        "correlated, inflated diagonal R": best.fun,
        "best inflation": best.x,
    }


def density_figure(spacings, table):
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(xlabel="spacing, km", ylabel="rms analysis error")
    for name, style in zip(table[0], ["o-", "s-", "^-", "x--"], strict=False):
        axes.semilogx(spacings, [row[name] for row in table], style, label=name)
    axes.set(xticks=spacings, xticklabels=spacings, title="Simulated, on a circle")
    axes.minorticks_off()
    axes.legend()
    return figure


def sample_figure(*, correlated):
    """Draw one truth, and its analyses from sparse and from dense data."""
    figure = Figure((12, 4), layout="constrained")
    x = STEP * np.arange(NODES)
    (truth_key, noise_key) = jax.random.split(jax.random.key(1))
    B, _, R = operators(STEP)
    truth = B.sample(truth_key)
    noise = (
        R.sample(noise_key) if correlated else jax.random.normal(noise_key, (NODES,))
    )
    for axes, spacing in zip(
        figure.subplots(1, 2, sharey=True), (200, 50), strict=True
    ):
        (_, H, R) = operators(spacing)
        kept = slice(None, None, spacing // STEP)
        data = (truth + noise)[kept]
        axes.plot(x[kept], data, ".", color="0.6", markersize=4, label="observations")
        axes.plot(x, truth, "k", label="truth")
        for name, assumed in {"diagonal R": 1.0, "correct R": R}.items():
            if correlated or assumed is not R:
                field = analysis.analyse(B, H, data, assumed, solver="oi").increment
                rms = jnp.sqrt(((field - truth) ** 2).mean())
                usual = expected_error(B, H, assumed, R if correlated else 1.0)
                label = f"{name}: rms error {rms:.2f}, {usual:.2f} on average"
                axes.plot(x, field, linewidth=1.2, label=label)
        kind = "correlated" if correlated else "white"
        axes.set(xlabel="km", title=f"Simulated {kind} errors, every {spacing} km")
        axes.legend(fontsize=8, ncols=2)
    return figure


def main():
    options = report.parser(__doc__).parse_args()
    out, spacings = options.out, (200, 50) if options.small else SPACINGS
    table = [errors(spacing) for spacing in spacings]
    rows = [
        {"spacing, km": spacing} | {name: f"{value:.3f}" for name, value in row.items()}
        for spacing, row in zip(spacings, table, strict=True)
    ]
    report.print_table("Expected rms analysis error", rows)
    report.save(density_figure(spacings, table), out, "desroziers_14")
    report.save(sample_figure(correlated=False), out, "desroziers_15")
    report.save(sample_figure(correlated=True), out, "desroziers_16")
    if options.small:
        sparse, dense = table
        assert dense["white errors"] < sparse["white errors"]
        assert dense["correlated, diagonal R"] > sparse["correlated, diagonal R"]


if __name__ == "__main__":
    main()
