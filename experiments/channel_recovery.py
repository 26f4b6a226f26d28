"""Recover a known R of 100 channels from a simulated assimilation.

Each report is one column of 30 levels, analysed on its own. The first analysis assumes
a diagonal R with twice the true standard deviations, and each later one the R that was
diagnosed from the last. A tenth of the values are missing from the statistics.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from experiments import report
from jaxobs import analysis, covariance, estimate

CHANNELS, LEVELS = 100, 30


def instrument():
    """Return B, H and the true R, which has apodised noise and two correlated bands."""
    channel, level = np.arange(CHANNELS), np.arange(LEVELS)
    H = np.exp(
        -(((level - np.linspace(1, LEVELS - 2, CHANNELS)[:, None]) / 2) ** 2) / 2
    )
    apart = abs(channel[:, None] - channel)
    band = np.digitize(channel, [40, 70])
    shared = 0.4 * (band[:, None] == band) * (band > 0) * np.exp(-apart / 30)
    C = 0.25 * (apart == 1) + shared
    np.fill_diagonal(C, 1)
    std = 0.5 + 0.3 * np.sin(channel / 12)
    B = covariance.Kernel(level, length=1.0, variance=0.1, correlation="soar")
    return B, H / H.sum(axis=1, keepdims=True), C * np.outer(std, std)


@jax.jit
def diagnosed(B, H, R, departures, is_present):
    """Analyse with R, and return its estimate and that estimate as the next R."""
    result = analysis.analyse(B, H, jnp.zeros(CHANNELS), R)
    analysis_departures = departures - jax.vmap(result.gain)(departures) @ H.T
    diagnosis = estimate.desroziers_matrix(
        jnp.where(is_present, departures, jnp.nan), analysis_departures
    )
    return diagnosis.observation, diagnosis.observation.as_covariance(
        condition_number=1000.0
    )


def experiment(reports, steps):
    """Return the true R, and its estimate after each analysis."""
    (B, H, truth) = instrument()
    keys = jax.random.split(jax.random.key(0), 3)
    departures = B.sample(keys[0], (reports,)) @ H.T
    departures += covariance.Matrix(truth).sample(keys[1], (reports,))
    present = jax.random.bernoulli(keys[2], 0.9, departures.shape)
    R = covariance.Matrix(np.diag(4 * np.diag(truth)))
    history = []
    for _ in range(steps):
        estimated, R = diagnosed(B, H, R, departures, present)
        history.append(estimated)
    return truth, history


def correlations(matrix):
    return (matrix + matrix.T) / 2 / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def scores(truth, estimated):
    return {
        "std, rms relative error": np.mean(
            (np.sqrt(np.diag(estimated.covariance) / np.diag(truth)) - 1) ** 2
        )
        ** 0.5,
        "correlations, rms error": np.mean(
            (correlations(estimated.covariance) - correlations(truth)) ** 2
        )
        ** 0.5,
        "intervals that hold the truth": np.mean(
            (estimated.low < truth) & (truth < estimated.high)
        ),
    }


def main():
    parser = report.parser(__doc__)
    parser.add_argument("--reports", type=int, default=20_000)
    parser.add_argument("--steps", type=int, default=8)
    options = report.parse(parser, reports=5000, steps=4)
    truth, history = experiment(options.reports, options.steps)
    rows = [
        {"analysis": step}
        | {name: f"{x:.3f}" for name, x in scores(truth, estimated).items()}
        for step, estimated in enumerate(history, 1)
    ]
    report.print_table(f"{options.reports:,} simulated reports", rows)
    figure = Figure((12, 4), layout="constrained")
    shown = {
        "true": truth,
        "after one analysis": history[0].covariance,
        f"after {options.steps}": history[-1].covariance,
    }
    for axes, (title, matrix) in zip(figure.subplots(1, 3), shown.items(), strict=True):
        image = axes.imshow(correlations(matrix), vmin=-0.7, vmax=0.7, cmap="RdBu_r")
        axes.set(title=title, xlabel="channel")
    figure.colorbar(image, label="simulated error correlation")
    report.save(figure, options.out, "channel_recovery")
    if options.small:
        first, last = (list(scores(truth, history[k]).values()) for k in (0, -1))
        assert max(last[:2]) < 0.025 < min(first[:2])


if __name__ == "__main__":
    main()
