"""`xr.map_observations` with no options, on simulated data whose truth is known.

It is tried on tables that are spoiled as real ones are, on a stationary field, and on
seasons with cruises and outliers.
"""

import math
import warnings

import numpy as np
import pandas
import xarray

from experiments import report
from jaxobs import covariance, geometry, xr

X, Y = np.arange(60.0), np.arange(50.0)
GRID = geometry.Grid.cartesian(X, Y)
SEA = xarray.DataArray(np.ones(GRID.shape, bool), {"y": Y, "x": X}, name="mask")
MIDDLES = np.array(["2000-01-15", "2000-04-15", "2000-07-15", "2000-10-15"], "M8[D]")


def mapped(table, var="value", **options):
    with warnings.catch_warnings(action="ignore"):
        return xr.map_observations(table, var, **{"grid": SEA} | options)


def random_field(rng, length):
    B = covariance.Diva(GRID, length=length)
    return np.asarray(B.sqrt(rng.normal(size=B.control_shape)))


def sampled(field, x, y):
    return np.asarray(GRID.interpolation(x, y).apply(field))


def stations(rng, field, count, noise):
    x, y = rng.uniform(0, 59, count), rng.uniform(0, 49, count)
    values = sampled(field, x, y) + rng.normal(0, noise, count)
    return pandas.DataFrame({"x": x, "y": y, "value": values})


def squares_and_cover(result, truth):
    """Return each node's squared error, and whether its interval holds the truth."""
    misses = result["analysis"].values - truth
    return misses**2, np.abs(misses) < 1.96 * result["error_std"].values


def spoiled(rng, field):
    """Return a clean table of stations, and copies spoiled in several ways, by name."""
    clean = stations(rng, field, 300, 0.2)
    at_mooring = sampled(field, [30.3], [20.6])

    def moored(errors):
        mooring = pandas.DataFrame({"x": 30.3, "y": 20.6, "value": at_mooring + errors})
        return pandas.concat([clean, mooring])

    return {
        "nothing": clean,
        "one value is 150 off": clean.assign(
            value=clean.value - 150 * (clean.index == 7)
        ),
        "15 values are 4 too high": clean.assign(
            value=clean.value + 4 * (clean.index < 15)
        ),
        "a quiet mooring, 0.3 high": moored(0.3 + 0.04 * np.sin(np.arange(3000) / 200)),
        "a noisy mooring, 1.2 high": moored(rng.normal(1.2, 0.2, 3000)),
        "every row twice": pandas.concat([clean, clean]),
        "every row twice, one rounded": pandas.concat([clean, clean.round(1)]),
    }


def spoiled_tables(trials):
    """Return a row of scores for each way of spoiling a table."""
    scores = {}
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        field = random_field(rng, 15.0)
        for name, table in spoiled(rng, field).items():
            scores.setdefault(name, []).append(squares_and_cover(mapped(table), field))
    means = {name: np.mean(x, axis=(0, 2, 3)) for name, x in scores.items()}
    clean = means["nothing"][0]
    return [
        {
            "what is wrong": name,
            "rms error, over the clean one's": f"{(square / clean) ** 0.5:.2f}",
            "in the 95% interval": f"{cover:.1%}",
        }
        for name, (square, cover) in means.items()
    ]


def stationary_field(counts, trials):
    """Return rows that compare the default map with a stationary fit."""
    rows = []
    for count in counts:
        scores = []
        for seed in range(trials):
            rng = np.random.default_rng([count, seed])
            field = random_field(rng, (5.0, 10.0, 20.0)[seed % 3])
            table = stations(rng, field, count, 0.25)
            results = mapped(table), mapped(table, stationary=True)
            scores.append([squares_and_cover(result, field) for result in results])
        (default, cover), (stationary, _) = np.mean(scores, axis=(0, 3, 4))
        ratio = f"{(default / stationary) ** 0.5:.3f}"
        rows.append(
            {
                "data": count,
                "rms error over the stationary fit's": ratio,
                "in the 95% interval": f"{cover:.1%}",
            }
        )
    return rows


def cruises(rng, maps):
    """Return 40 cruises of 20 stations, 2% wrong. Only summer's go east of x = 40."""
    cruise = np.arange(800) // 20
    season = cruise % 4
    east = np.where(cruise % 4 == 2, 59, 40)
    centres = rng.uniform(size=(2, 40))[:, cruise] + rng.uniform(-0.25, 0.25, (2, 800))
    x = east * (1 - np.abs(1 - np.abs(centres[0])))
    y = 49 * (1 - np.abs(1 - np.abs(centres[1])))
    values = np.choose(season, [sampled(field, x, y) for field in maps])
    values += rng.normal(0, 0.3, 40)[cruise] + rng.normal(0, 0.2, 800)
    values += (rng.uniform(size=800) < 0.02) * rng.normal(0, 5, 800)
    date = MIDDLES[season] + rng.integers(-35, 35, 40)[cruise]
    return pandas.DataFrame(
        {"x": x, "y": y, "date": date, "cruise": cruise, "value": values}
    )


def seasons(trials):
    """Return rows that say how often the seasonal maps' intervals hold the truth."""
    covers = []
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        lasting = random_field(rng, 10.0)
        maps = np.array(
            [
                mean + lasting + 0.7 * random_field(rng, 10.0)
                for mean in (13, 16, 24, 19)
            ]
        )
        covers.append(
            squares_and_cover(mapped(cruises(rng, maps), by="season"), maps)[1]
        )
    covers = np.array(covers)
    parts = {
        "everywhere": covers,
        "where every season has data": covers[..., :40],
        "where only summer has, in summer": covers[:, 2, :, 45:],
        "there, in the other seasons": covers[:, [0, 1, 3], :, 45:],
    }
    return [
        {"nodes": name, "in the 95% interval": f"{x.mean():.1%}"}
        for name, x in parts.items()
    ]


def main():
    parser = report.parser(__doc__)
    parser.add_argument("--trials", type=int, default=24)
    options = report.parse(parser, trials=1)
    rows = spoiled_tables(math.ceil(options.trials / 2))
    report.print_table("300 stations with a noise of 0.2, spoiled", rows)
    if options.small:
        assert all(float(row["rms error, over the clean one's"]) < 1.25 for row in rows)
        return
    report.print_table(
        "A stationary field", stationary_field((20, 100, 1000, 5000), options.trials)
    )
    report.print_table("Seasons, cruises and outliers", seasons(options.trials))


if __name__ == "__main__":
    main()
