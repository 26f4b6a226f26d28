"""Errors estimated from data make the analysis better: a twin of Leeuwenburgh (2007).

R is estimated from a free run of the simulated ocean, by Karspeck's and Fu's methods,
and from one round of assimilation with the instruments' errors, by `diagnose`.
The following years are assimilated with each R, scored on withheld data, and checked by
Desroziers' method. The figures are the analogues of the paper's Figs 1 and 3-9.
"""

import numpy as np
import pandas

from experiments import ocean_twin, report
from experiments.ocean_twin import Twin, estimated_fu, estimated_karspeck
from experiments.report import rms
from jaxobs import estimate, plot

TYPES = "temperature", "sea level"
UNITS = {"temperature": (1, "K"), "sea level": (100, "cm"), "current": (100, "cm/s")}


def errors(twin, run, verified, source):
    """Return a source's rms miss of the withheld data, and of the truth there.

    The truth is the part that the model resolves. The keys are (type, what was missed).
    """
    miss = (np.asarray(getattr(run, source)) - twin.truth[1])[verified.attrs["skip"] :]
    withheld = verified["rms"].sel(region="basin", source=source, use="withheld")
    against_withheld = {
        (kind, "withheld"): withheld.sel(type=kind).item() for kind in UNITS
    }
    return against_withheld | {
        (kind, "truth"): rms(miss[:, twin.rows(kind, withheld=True)]) for kind in UNITS
    }


def scores(twin, run, verified):
    """Return a run's errors, the unevenness of its ranks, and Desroziers' check."""
    skip = verified.attrs["skip"]
    measures = errors(twin, run, verified, "analysis")
    for kind in TYPES:
        unevenness = verified["ranks"]["unevenness"].sel(type=kind, region="basin")
        measures[kind, "ranks"] = unevenness.item()
        rows = twin.rows(kind, withheld=False)
        observed, std = run.observed[skip:, rows], twin.true_variance[rows][None] ** 0.5
        before, after = (
            ((observed - x[skip:, rows]) / std).ravel()
            for x in (run.background, run.analysis)
        )
        desroziers_variance = estimate.desroziers(before, after).observation.variance
        assigned = (run.assigned_variance[:, rows] / std**2).mean()
        measures[kind, "assigned"] = float(assigned) ** 0.5
        measures[kind, "Desroziers"] = float(desroziers_variance) ** 0.5
    return measures


def experiment(seed=0, **size):
    """Return a table of scores, and the verifications, for each choice of R."""
    twin = Twin(seed, **size)
    free = twin.run(twin.instrument, withheld=True)
    karspeck = estimated_karspeck(twin, free)
    choices = {
        "instrument only": twin.instrument,
        "Karspeck, std doubled": 4 * karspeck,
        "Karspeck": karspeck,
        "Fu": estimated_fu(twin, free)[0],
        "recommended": ocean_twin.recommended(twin, twin.run(twin.instrument)),
        "true": twin.true_variance,
    }
    score_by_choice, verified = {}, {}
    for name, noise in choices.items():
        run = twin.run(noise, after=free)
        verified[name] = twin.verify(run, skip=twin.cycles // 10)
        score_by_choice[name] = scores(twin, run, verified[name])
    score_by_choice["control"] = errors(twin, run, verified["true"], "control")
    return pandas.DataFrame(score_by_choice).T, verified


def print_scores(table, verified):
    for against, title in (("withheld", "withheld data"), ("truth", "truth there")):
        errors = table.xs(against, axis=1, level=1)
        more = errors / errors.loc["true"] - 1
        rows = [
            {"R": name}
            | {
                f"{kind}, {unit}": f"{scale * row[kind]:.3f} ({more[kind][name]:+.1%})"
                for kind, (scale, unit) in UNITS.items()
            }
            for name, row in errors.iterrows()
        ]
        report.print_table(f"RMS of the analysis less the {title}", rows)
    rows = [
        {"R": name}
        | {
            f"{kind}: {measure}": f"{table.loc[name, (kind, measure)]:.2f}"
            for measure in ("ranks", "assigned", "Desroziers")
            for kind in TYPES
        }
        for name in verified
    ]
    chance = verified["true"]["ranks"]["unevenness_by_chance"].sel(region="basin")
    report.print_table(
        f"Unevenness of the ranks (by chance, {chance.sel(type=TYPES[0]):.2f}), and "
        "standard deviations over the true ones",
        rows,
    )


def draw(verified, folder):
    best = verified["Karspeck"]
    used = {name: result.sel(type=list(TYPES)) for name, result in verified.items()}
    figures = {
        "fig1_data_error": (used["Karspeck"], "data_error"),
        "fig3-5_series": (best, "series"),
        "fig6_ranks": (used["Karspeck"], "ranks"),
        "fig6_ranks_instrument": (used["instrument only"], "ranks"),
        "fig6_ranks_doubled": (used["Karspeck, std doubled"], "ranks"),
        "fig7_bias": (used["Karspeck"], "bias"),
        "fig8_model_error": (used["Karspeck"], "model_error"),
        "fig9_withheld": (best, "scores"),
    }
    for name, arguments in figures.items():
        report.save(plot.verification(*arguments), folder, f"closed_loop_{name}")


def check(table):
    """Assert that each estimated R does nearly as well as the true one."""
    error, ranks = table["sea level", "truth"], table["sea level", "ranks"]
    wrong = ranks[["instrument only", "Karspeck, std doubled"]]
    for estimated in ("Karspeck", "Fu", "recommended"):
        assert error[estimated] < 1.1 * error["true"] < error["instrument only"]
        assert ranks[estimated] < 0.5 * wrong.min()
    assert error["true"] < 0.8 * error["control"]


def main():
    options = report.parse(ocean_twin.parser(__doc__), **ocean_twin.SMALL)
    table, verified = experiment(
        options.seed, cycles=options.cycles, members=options.members
    )
    print_scores(table, verified)
    draw(verified, options.out)
    if options.small:
        check(table)


if __name__ == "__main__":
    main()
