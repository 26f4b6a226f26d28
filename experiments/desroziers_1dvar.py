"""Figure 13 of Desroziers: 1D-Var with and without correlations between channels.

The paper shows operational data. Here the sounder and the atmosphere are simulated:
temperature channels have independent errors, water vapour channels share most of
theirs, humidity moves their weighting functions, and a tenth of all values are missing.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from experiments import report
from experiments.report import rms
from jaxobs import analysis, covariance

HEIGHT = np.linspace(0, 14, 20)  # km.
PEAKS = np.r_[np.linspace(1, 13, 8), np.linspace(2, 9, 16)]
VAPOUR = np.arange(PEAKS.size) >= 8
# Temperature in K, and the logarithm of humidity over its usual value.
BACKGROUND = np.stack([288 - 5.5 * HEIGHT, np.zeros_like(HEIGHT)])


def radiances(state):
    """Return brightness temperatures. Moisture lifts what a vapour channel sees."""
    temperature, humidity = state

    def weights(peaks):
        return jax.nn.softmax(-(((HEIGHT[None] - peaks[:, None]) / 1.2) ** 2) / 2)

    moisture = weights(PEAKS) @ jnp.exp(humidity)
    return weights(PEAKS + 1.2 * VAPOUR * jnp.log(moisture)) @ temperature


def covariances():
    """Return B and the true R."""
    levels = covariance.Kernel(HEIGHT, length=1.0, correlation="soar")
    B = covariance.Layered(levels, np.eye(2), std=[1.0, 0.3])
    apart = abs(PEAKS[VAPOUR, None] - PEAKS[VAPOUR])
    vapour = 1.5**2 * (0.9 * np.exp(-apart / 8) + 0.1 * np.eye(VAPOUR.sum()))
    return B, covariance.Matrix(block_diag(0.4**2 * np.eye(8), vapour))


@jax.jit
def retrieve(B, R, departures):
    """Run a 1D-Var for each column.

    Return its increment, that increment in the channels, its error variance and how it
    converged.
    """

    def column(column_departures):
        result = analysis.analyse(
            B, radiances, column_departures, R, background=BACKGROUND
        )
        in_channels = radiances(BACKGROUND + result.increment) - radiances(BACKGROUND)
        return (
            result.increment,
            in_channels,
            result.error_variance(),
            result.convergence,
        )

    return jax.vmap(column)(departures)


def experiment(columns):
    """Return root mean squares over the columns, for a diagonal R and the true one."""
    B, R = covariances()
    keys = jax.random.split(jax.random.key(0), 3)
    truth = B.sample(keys[0], (columns,))
    observed = jax.vmap(lambda x: radiances(BACKGROUND + x) - radiances(BACKGROUND))(
        truth
    )
    departures = observed + R.sample(keys[1], (columns,))
    present = jax.random.bernoulli(keys[2], 0.9, departures.shape)
    results = {}
    for name, assumed in {"diagonal R": R.diagonal(), "correct R": R}.items():
        increment, seen, variance, convergence = retrieve(
            B, assumed, jnp.where(present, departures, jnp.nan)
        )
        if not convergence.converged.all():
            raise SystemExit(
                f"{(~convergence.converged).sum()} columns did not converge."
            )
        results[name] = {
            "increment": rms(increment, 0),
            "seen": rms(seen, 0),
            "error": rms(increment - truth, 0),
            "claimed": np.sqrt(variance.mean(axis=0)),
            "outer loops": convergence.outer_loops.mean(),
        }
    return results


def figure_of(results):
    figure = Figure((13, 4.5), layout="constrained")
    figure.suptitle("Simulated 1D-Var: root mean squares over the columns")
    panels = figure.subplots(1, 4)
    for colour, (name, result) in zip(("C1", "C0"), results.items(), strict=True):
        for axes, increment in zip(panels, result["increment"], strict=False):
            axes.plot(increment, HEIGHT, colour, label=name)
        panels[2].plot(result["seen"], np.arange(PEAKS.size), f"{colour}.")
        panels[3].plot(result["error"][1], HEIGHT, colour, label=f"{name}, actual")
        panels[3].plot(result["claimed"][1], HEIGHT, f"{colour}:", label="claimed")
    panels[0].set(xlabel="temperature increment, K", ylabel="height, km")
    panels[1].set(xlabel="log humidity increment")
    panels[2].set(
        xlabel="increment in the channel, K", ylabel="channel (vapour from 8)"
    )
    panels[3].set(xlabel="log humidity error", ylabel="height, km")
    for axes in (panels[0], panels[3]):
        axes.legend(fontsize=8)
    return figure


def main():
    parser = report.parser(__doc__)
    parser.add_argument("--columns", type=int, default=2000)
    options = report.parse(parser, columns=200)
    results = experiment(options.columns)
    is_low = HEIGHT < 9
    rows = [
        {
            "assumed": name,
            "increment in vapour channels, K": f"{rms(result['seen'][VAPOUR]):.2f}",
            "log humidity error below 9 km": f"{rms(result['error'][1, is_low]):.3f}",
            "error claimed": f"{rms(result['claimed'][1, is_low]):.3f}",
            "outer loops": f"{result['outer loops']:.1f}",
        }
        for name, result in results.items()
    ]
    report.print_table(f"{options.columns:,} simulated columns", rows)
    report.save(figure_of(results), options.out, "desroziers_13")
    if options.small:
        diagonal, correct = results.values()
        assert rms(correct["seen"][VAPOUR]) < 0.8 * rms(diagonal["seen"][VAPOUR])
        assert_allclose(rms(correct["error"][1]), rms(correct["claimed"][1]), rtol=0.04)
        assert rms(diagonal["error"][1]) > 1.1 * rms(diagonal["claimed"][1])


if __name__ == "__main__":
    main()
