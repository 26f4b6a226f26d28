"""Section 4 of Menemenlis and Chechelnitsky (2000), on a twin whose truth is known.

All data are simulated, on the substitute model of `north_pacific`. The true Q and R are
larger in a western boundary current. The GCM also misses 30% of the ocean's signal, as
theirs did, so that its error is correlated with the signal and Fu's assumption fails.
"""

import jax
import numpy as np
from matplotlib.figure import Figure

from experiments import report
from experiments.north_pacific import Basin
from jaxobs import matching

MONTHS, ACOUSTIC_MONTHS = 56, (14, 14, 12, 10, 8)
TRUTH = {"Q": 0.25, "R": 1.0, "acoustic R": 0.3}
REMOVED = {"remove_trend": True, "period": 12}
OPTIONS = {"lags": (0, 1, 2, 3), "diagonal": True, **REMOVED}


def energy(basin):
    """Return the pattern of the true variances, which peaks in the west."""
    y, x = (index.ravel() / index.max() for index in np.indices(basin.shape))
    return 0.6 + 2.5 * np.exp(-((x / 0.3) ** 2) - ((y - 0.55) / 0.25) ** 2)


def twin(basin):
    """Return the true model, the data and the departures.

    Each has the altimetry first, and then the acoustic sections.
    """
    pattern = energy(basin)
    H = np.vstack([basin.altimetry, basin.acoustics])
    kinds = [basin.cells, 20]
    noise = matching.basis(
        np.repeat([0, 1], kinds), variance=np.r_[pattern, np.ones(20)]
    )
    model = matching.ErrorModel(basin.transition, H, np.tile(pattern, (1, 4)), noise)
    (Q, *R) = TRUTH.values()
    keys = jax.random.split(jax.random.key(0), 3)
    missed, invented, r = (
        np.array(model.simulate(parameters, key, MONTHS))
        for parameters, key in zip(
            ([0.8 * Q, 0, 0], [0.2 * Q, 0, 0], [0, *R]), keys, strict=True
        )
    )
    departures = missed - invented + r
    for section, months in enumerate(ACOUSTIC_MONTHS):
        departures[:-months, basin.cells + section :: 5] = np.nan
    return model, missed / 0.3 + r, departures


def variance(record):
    """Return each series' variance, less its mean, trend and annual cycle."""
    time = np.arange(len(record))
    X = np.c_[time**0, time, np.cos(np.pi * time / 6), np.sin(np.pi * time / 6)]
    return np.var(record - X @ np.linalg.lstsq(X, record)[0], axis=0)


def altimetry(basin, departures):
    """Yield the name, the model and the fit of the first three error models."""
    cell = np.arange(basin.cells)
    spread = variance(departures)
    bases = {
        "free variances": (matching.basis(np.tile(cell, 4)), matching.basis(cell)),
        "homogeneous": (np.ones((1, 4 * basin.cells)), np.ones((1, basin.cells))),
        "like the departures": (np.tile(spread, (1, 4)), spread[None]),
    }
    for name, terms in bases.items():
        model = matching.ErrorModel(basin.transition, basin.altimetry, *terms)
        yield name, model, matching.fit(model, departures, **OPTIONS)


def by_eof(basin, departures, guess, samples):
    """Yield fits of a variance for each EOF, to acoustics and then to all the data.

    The fits have priors, and the acoustic sections have differing lengths.
    """
    cells, (Q, R) = basin.cells, guess
    spread = variance(departures[:, :cells])
    terms = matching.basis(basin.eof, variance=np.tile(spread, 4))
    H = np.vstack([basin.altimetry, basin.acoustics])
    noise = matching.basis(
        np.repeat([0, 1], [cells, 20]), variance=np.r_[spread, np.ones(20)]
    )
    prior = np.array([Q, Q, Q, Q, R, R])
    options = {"method": "monte-carlo", "key": jax.random.key(1), "samples": samples}
    alone = matching.ErrorModel(
        basin.transition, basin.acoustics, terms, np.ones((1, 20))
    )
    both = matching.ErrorModel(basin.transition, H, terms, noise)
    for name, model, record in (
        ("acoustics", alone, departures[-max(ACOUSTIC_MONTHS) :, cells:]),
        ("both", both, departures),
    ):
        mean = prior[: len(model.names)]
        priors = {"prior_mean": mean, "prior_variance": mean**2}
        yield name, matching.fit(model, record, **OPTIONS, **priors, **options)


def summary(match):
    """Return a fit's estimates as text, or if they are many, their median precision."""
    if len(match.names) > 6:
        ratios = np.split(np.abs(match.standard_error / match.parameters), 2)
        return "median error over estimate: Q {:.1f}, R {:.1f}".format(
            *map(np.median, ratios)
        )
    cells = zip(match.names, match.parameters, match.standard_error, strict=True)
    return ", ".join(
        f"{name} {value:.3f} ± {error:.3f}" for name, value, error in cells
    )


def experiment(basin, samples):
    """Fit every error model.

    Return the text of each row, the maps of the share that is model error, and the
    homogeneous fit.
    """
    true_model, observed, departures = twin(basin)
    cells = basin.cells
    data, altimetric_departures = observed[:, :cells], departures[:, :cells]
    green = matching.green_functions(true_model, MONTHS, **OPTIONS)[0, :cells]
    parts = np.asarray(green) * list(TRUTH.values())
    shares = {"truth": parts[:, 0] / parts.sum(axis=1)}
    words = {"truth": f"{TRUTH}, times a pattern"}
    for name, model, match in altimetry(basin, altimetric_departures):
        shares[name] = np.asarray(match.explained_share.value)
        words[name] = summary(match)
        if name == "homogeneous":
            homogeneous = match
            spread = match.monte_carlo(
                model, jax.random.key(2), samples // 10
            ).standard_error
            words[name] += "; by Monte Carlo ± {:.3f}, ± {:.3f}".format(*spread)
        words[name] += f"; cost {match.cost:.0f} for {match.freedom}"

    shares["Fu"] = (
        1
        + (variance(data - altimetric_departures) - variance(data))
        / variance(altimetric_departures)
    ) / 2
    test = match.cross_covariance(data)
    words["Fu"] = f"assumption rejected in {np.mean(test.high < 0):.0%} of the cells"
    for name, joint in by_eof(basin, departures, np.asarray(match.parameters), samples):
        words[name] = summary(joint)
    shares["both"] = np.asarray(joint.explained_share.value[:cells])
    return words, shares, homogeneous


def figure_7(basin, shares):
    figure = Figure((11, 4.6), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for axes, (name, share) in zip(panels.flat, shares.items(), strict=True):
        mesh = axes.pcolormesh(100 * share.reshape(basin.shape), vmin=0, vmax=100)
        axes.set(title=f"{name}: {share.mean():.0%}", aspect=1)
    figure.colorbar(mesh, ax=panels, extend="both", label="%")
    figure.suptitle(
        "Simulated altimetry: the share of the variance that is model error"
    )
    return figure


def main():
    parser = report.parser(__doc__)
    parser.add_argument("--cells", type=int, nargs=2, default=[16, 8])
    parser.add_argument("--samples", type=int, default=500)
    options = report.parse(parser, cells=[4, 3], samples=100)
    basin = Basin(*options.cells)
    words, shares, homogeneous = experiment(basin, options.samples)
    rows = [
        {
            "error model": name,
            "found": text,
            "share": f"{shares[name].mean():.0%}" if name in shares else "",
        }
        for name, text in words.items()
    ]
    report.print_table("Section 4 on a twin", rows)
    report.save(figure_7(basin, shares), options.out, "menemenlis_7")
    if options.small:
        mean = np.array([TRUTH["Q"], TRUTH["R"]]) * energy(basin).mean()
        assert (
            abs(homogeneous.parameters - mean) < 3 * homogeneous.standard_error
        ).all()


if __name__ == "__main__":
    main()
