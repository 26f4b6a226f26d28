"""Tables 2-4 and Figs 3-5 of Menemenlis and Chechelnitsky (2000), on simulated data.

The model is a substitute that was tuned to those tables (see `north_pacific`). Each row
has one record's estimates, and the exact standard errors at the truth. A thousand
records then test those errors.
"""

import warnings

import jax
import numpy as np
import xarray
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from experiments import report
from experiments.north_pacific import TRUTH, Basin
from jaxobs import matching, xr
from jaxobs.plot._match import draw_estimates_by_length

# The lags, whether only diagonals are matched, and the paper's mean relative error.
TABLE_2 = [((0,), False, 38), ((1,), False, 18), ((1,), True, 23), ((2,), False, 23)]
TABLE_3 = [((0,), False, 50), ((1,), False, 52), ((2,), False, 47), ((1, 2), False, 38)]
TABLE_4 = [
    *(
        ((lag,), True, paper)
        for lag, paper in enumerate([284, 409, 372, 359, 364, 361])
    ),
    (tuple(range(6)), True, 125),
]


def cases(basin):
    """Return the model, the truth, the months and the rows of each table."""
    noisy = basin.model(basin.acoustics, noisy=True)
    return {
        2: (basin.model(basin.acoustics), TRUTH, 14, TABLE_2),
        3: (noisy, np.append(TRUTH, 1), 14, TABLE_3),
        4: (basin.model(basin.altimetry), TRUTH, 48, TABLE_4),
    }


def table(model, truth, months, rows):
    """Yield a table's rows, each from a fit to the same record."""
    record = model.simulate(truth, jax.random.key(months), months)
    for lags, diagonal, paper in rows:
        options = {"lags": lags, "diagonal": diagonal}
        match = matching.fit(model, record, **options)
        errors = matching.resolution(model, months, truth, **options).standard_error
        cells = zip(model.names, match.parameters, errors, strict=True)
        yield {
            "matched": ("diag " if diagonal else "") + ", ".join(match.labels),
            **{name: f"{value:.1f} ± {error:.3f}" for name, value, error in cells},
            "mean error": f"{np.mean(errors[:4] / TRUTH):.0%}",
            "the paper's": f"{paper}%",
        }


def trials(model, truth, months, count, **options):
    """Fit `count` records in one `vmap`, and return their bias, spread and coverage."""
    records = model.simulate(truth, jax.random.key(1), months, (count,))
    matches = jax.vmap(lambda record: matching.fit(model, record, **options))(records)
    values, stated = np.asarray(matches.parameters), np.asarray(matches.standard_error)
    spread = values.std(axis=0, ddof=1)
    planned = matching.resolution(model, months, truth, **options)
    return {
        "bias over the spread": (values.mean(axis=0) - truth) / spread,
        "spread over the mean stated error": spread / stated.mean(axis=0),
        "spread over the planned error": spread / np.asarray(planned.standard_error),
        "coverage": ((matches.low < truth[None]) & (matches.high > truth[None])).mean(
            axis=0
        ),
    }


def sample_covariances(model, years):
    """Draw Fig. 3. The bars are the scatter of 200 other records."""
    records = np.asarray(
        model.simulate(TRUTH, jax.random.key(3), 12 * years[-1], (201,))
    )
    steady = np.asarray(matching.green_functions(model, diagonal=True)) @ TRUTH
    figure = Figure((6.5, 4.5), layout="constrained")
    axes = figure.add_subplot(xlabel="years", ylabel="mean of the diagonal")
    for lag, label in enumerate(("Y", "D1", "D2")):
        parts = (records[:, : 12 * count] for count in years)
        parts = (part[:, lag:] - part[:, :-lag] if lag else part for part in parts)
        means = np.array([part.var(axis=1).mean(axis=1) for part in parts])
        axes.errorbar(
            years, means[:, 0], means[:, 1:].std(axis=1), marker="o", label=label
        )
        axes.axhline(steady[lag].mean(), color=f"C{lag}", linestyle=":")
    axes.set_title("Simulated acoustic data. Dotted: the steady state", fontsize=10)
    axes.legend()
    return figure


def estimates(model, years, data, **options):
    """Draw Fig. 4 or 5: the estimates against the length of the record."""
    record = np.asarray(model.simulate(TRUTH, jax.random.key(4), 12 * years[-1]))
    departures = xarray.DataArray(record, dims=("time", "series"))
    with warnings.catch_warnings(action="ignore"):  # The figure marks what is flagged.
        result = xr.match_covariances(
            departures, model, lags=(1,), lengths=[12 * n for n in years], **options
        )
    figure = Figure((6.5, 4.5), layout="constrained")
    draw_estimates_by_length(axes := figure.add_subplot(), result.to_dataset())
    for k, value in enumerate(TRUTH):
        axes.axhline(value, color=f"C{k}", linestyle=":")
    axes.set_xlabel("months")
    figure.suptitle(f"From D1 of simulated {data}. Dotted: the truth", fontsize=10)
    return figure


def small(out):
    """Check one row, one trial and two figures, on a basin of six cells."""
    basin = Basin(3, 2)
    model = basin.model(basin.acoustics[np.arange(20) % 5 < 2])
    report.print_table("Table 2", list(table(model, TRUTH, 14, TABLE_2[1:2])))
    bias, *ratios, coverage = trials(model, TRUTH, 14, 1000, lags=(1,)).values()
    assert (abs(bias) < 0.1).all()
    assert_allclose(ratios, 1, atol=0.1)
    assert (coverage > 0.88).all()
    report.save(sample_covariances(model, [1, 2]), out, "menemenlis_3")
    report.save(estimates(model, [1, 2], "acoustic data"), out, "menemenlis_4")


def main():
    parser = report.parser(__doc__)
    parser.add_argument("--records", type=int, default=1000)
    parser.add_argument("--years", type=int, nargs="+", default=[1, 2, 4, 7, 10])
    parser.add_argument("--cells", type=int, nargs=2, default=[16, 8])
    parser.add_argument("--only", choices=["tables", "trials", "figures"])
    options = parser.parse_args()
    if options.small:
        small(options.out)
        return
    case_by_table = cases(Basin(*options.cells))
    if options.only in (None, "tables"):
        for number, case in case_by_table.items():
            report.print_table(
                f"Table {number}, of the truth {case[1]}", list(table(*case))
            )
    if options.only in (None, "trials"):
        for number, lags in ((2, (0,)), (2, (1,)), (3, (1, 2)), (4, (1,))):
            model, truth, months, _ = case_by_table[number]
            scores = trials(
                model, truth, months, options.records, lags=lags, diagonal=number == 4
            )
            rows = [
                {"": name}
                | {n: f"{x:.3f}" for n, x in zip(model.names, row, strict=True)}
                for name, row in scores.items()
            ]
            report.print_table(
                f"{options.records} records, Table {number}, lags {lags}", rows
            )
    if options.only in (None, "figures"):
        acoustic = case_by_table[2][0]
        altimetric = case_by_table[4][0]
        years = sorted(options.years)
        figures = (
            sample_covariances(acoustic, years),
            estimates(acoustic, years, "acoustic data"),
            estimates(altimetric, years, "altimetry, diagonal only", diagonal=True),
        )
        for number, figure in enumerate(figures, 3):
            report.save(figure, options.out, f"menemenlis_{number}")


if __name__ == "__main__":
    main()
