"""A factored B fitted to forecast differences, and its cheap error fields.

This is the NMC method of Beckers et al. (2014), section 4, on a simulated ocean: three
levels of temperature, and a sea level that is mostly their thermal expansion. Each
forecast's error is the shorter forecast's plus a new one with covariance B, so that
their differences are a fair sample of B. In a real system they are only a proxy.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

from experiments import report
from jaxobs import analysis, covariance, geometry

LAYERS = ("temperature, 0 m", "temperature, 100 m", "temperature, 300 m", "sea level")
STEP, LENGTH = 10.0, 40.0  # km.
STD = np.array([0.8, 0.6, 0.3, 0.02])  # K, and m for the unbalanced sea level.
EXPANSION = np.array([0.02, 0.04, 0.06])  # m / K.
VERTICAL = np.array(
    [[1, 0.6, 0.2, 0], [0.6, 1, 0.5, 0], [0.2, 0.5, 1, 0], [0, 0, 0, 1]]
)


def model(grid, length, vertical, std, expansion):
    balance = np.eye(4)
    balance[3, :3] = expansion
    horizontal = covariance.Spectral(grid, length=length, correlation="gaussian")
    return covariance.Layered(horizontal, vertical, std=std, balance=balance)


def forecast_differences(B, key, count):
    short, growth = B.sample(key, (2, count))
    long = short + growth
    return np.asarray(long - short)


def calibrate(differences):
    """Return the parameters of `model`, by taking its factors off in turn (eq. 27)."""
    layers = np.moveaxis(differences, 1, 0).copy()
    columns = layers.reshape(4, -1)
    expansion = np.linalg.lstsq(columns[:3].T, columns[3])[0]
    layers[3] -= np.tensordot(expansion, layers[:3], 1)
    std = layers.std(axis=(1, 2, 3))
    layers /= std[:, None, None, None]
    lags = np.arange(1, 10)
    correlations = [np.mean(layers * np.roll(layers, lag, -1)) for lag in lags]
    (length,), _ = curve_fit(
        lambda r, length: np.exp(-((r / length) ** 2) / 2),
        STEP * lags,
        correlations,
        50,
    )
    return length, np.corrcoef(layers.reshape(4, -1)), std, expansion


def observing_system(grid, profiles):
    """Return the flat indices and the noise variances of the observations.

    They are temperature profiles in the west, and one altimeter track.
    """
    side = grid.shape[0]
    rng = np.random.default_rng(0)
    j, i = rng.integers(0, (side, side // 2), (profiles, 2)).T
    rows = np.arange(0, side, 2)
    track = (3 * side + rows) * side + side // 2 + rows // 3
    nodes = np.r_[((np.arange(3)[:, None] * side + j) * side + i).ravel(), track]
    return nodes, np.r_[np.full(3 * profiles, 0.3**2), np.full(track.size, 0.03**2)]


def experiment(side=64, pairs=60, profiles=25):
    """Return the fitted parameters, the exact relative error, and its cheap fields."""
    axis = STEP * np.arange(side)
    grid = geometry.Grid.cartesian(axis, axis, periodic=True)
    key = jax.random.key(0)
    truth = model(grid, LENGTH, VERTICAL, STD, EXPANSION)
    fitted = calibrate(forecast_differences(truth, key, pairs))
    H, noise = observing_system(grid, profiles)
    problem = model(grid, *fitted), H, jnp.zeros(H.size), noise
    fields = {
        method: analysis.error_field(*problem, method=method, key=key)
        for method in ("clever", "almost-exact")
    }
    return fitted, analysis.analyse(*problem).relative_error_variance(), fields


def figure_of(exact, fields):
    figure = Figure((11, 7), layout="constrained")
    figure.suptitle("Simulated ocean: error std over background std")
    panels = figure.subplots(2, 3)
    km = STEP * np.arange(exact.shape[-1])
    shown = {"exact": exact} | {
        k: field.relative_variance for k, field in fields.items()
    }
    for row, layer in zip(panels, (1, 3), strict=True):
        for axes, (name, field) in zip(row, shown.items(), strict=True):
            mesh = axes.pcolormesh(
                km, km, np.sqrt(field[layer].clip(0)), vmin=0, vmax=1
            )
            axes.set(title=f"{LAYERS[layer]}: {name}", aspect=1, xlabel="km")
    figure.colorbar(mesh, ax=panels, shrink=0.7)
    return figure


def main():
    options = report.parser(__doc__).parse_args()
    size = {"side": 32, "pairs": 300, "profiles": 6} if options.small else {}
    fitted, exact, fields = experiment(**size)
    names = "length, km", "vertical correlations", "std", "expansion, m / K"

    def shown(value):
        return np.round(
            value[[0, 0, 1], [1, 2, 2]] if np.ndim(value) == 2 else value, 3
        )

    truths = LENGTH, VERTICAL, STD, EXPANSION
    rows = [
        {"parameter": name, "true": shown(true), "fitted": shown(value)}
        for name, true, value in zip(names, truths, fitted, strict=True)
    ]
    report.print_table("Calibration", rows)
    rows = []
    for name, field in fields.items():
        percent, masks = analysis.error_scores(field.relative_variance, exact)
        scores = {"error, %": f"{percent:.1f}", "masked wrongly": masks}
        rows.append({"method": name, **scores, "solves": field.solves})
    report.print_table(f"Relative error variance at {exact.size:,} nodes", rows)
    report.save(figure_of(exact, fields), options.out, "nmc")
    if options.small:
        length, vertical, std, expansion = fitted
        assert_allclose([length, *std], [LENGTH, *STD], rtol=0.05)
        assert_allclose(expansion, EXPANSION, atol=0.005)
        assert_allclose(vertical, VERTICAL, atol=0.05)
        clever, almost = (abs(f.relative_variance - exact) for f in fields.values())
        assert almost.mean() < 0.02 < clever.mean() < 0.1


if __name__ == "__main__":
    main()
