"""Figures 1-9 and Table 1 of Beckers et al. (2014).

A name that ends in "bnd" has the boundary effect: it is the error variance over the
open-water variance. The others are over the local background variance. Times leave
out compilation. The rows "per node" take minutes on the Mediterranean grid.
"""

import math
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

from experiments import beckers_cases as cases
from experiments import report
from jaxobs import analysis, covariance

KEY = jax.random.key(0)


class Outcome(NamedTuple):
    """One method's error field, its scores, its cost, and any pseudo-data points."""

    field: np.ndarray  # Over a background variance.
    scores: tuple
    solves: int
    seconds: float
    points: np.ndarray


def timed(function, case):
    """Return a function's result for a case, and its seconds without compiling."""
    compiled = jax.jit(function).lower(*case).compile()
    start = time.perf_counter()
    result = jax.block_until_ready(compiled(*case))
    return result, time.perf_counter() - start


def selected_inverse(*case):
    """Return the exact error variance and the background variance."""
    result = analysis.analyse(*case)
    return result.error_variance(), result.background_variance()


def methods(case, alpha, per_node):
    """Return the options of `error_field` for each row of the table."""
    B, nominal = case.B, {"background_variance": case.B.variance}
    points = analysis.pseudo_points(B.grid, KEY, length=B.length, alpha=alpha)
    almost_exact = {"method": "almost-exact", "points": points}
    rows = {}
    for per in ["node", "observation"] if per_node else ["observation"]:
        rows[f"real covariance, per {per}"] = {"method": "exact", "solve_per": per}
        rows[f"hybrid, per {per}"] = {"method": "hybrid", "solve_per": per} | nominal
    return rows | {
        "poor man": {"method": "poor"} | nominal,
        "clever poor man": {"method": "clever"} | nominal,
        "almost exact": almost_exact,
        "almost exact bnd, without diag B": almost_exact | nominal,
        "randomised": {"method": "randomised"},
        "Lanczos": {"method": "lanczos"},
    }


def compare(case, alpha=1.0, *, per_node=False, only=None):
    """Return every method's outcome by name, scored against the selected inverse."""
    (error, prior), seconds = timed(selected_inverse, case)
    exact = {False: error / prior, True: error / case.B.variance}
    outcomes = {}

    def keep(name, field, solves, seconds, points=()):
        scores = analysis.error_scores(field, exact["bnd" in name])
        outcomes[name] = Outcome(
            np.asarray(field), scores, int(solves), seconds, points
        )

    keep("selected inverse", exact[False], 0, seconds)
    keep("selected inverse bnd", exact[True], 0, seconds)
    for name, options in methods(case, alpha, per_node).items():
        if only is None or name in only:
            result, seconds = timed(
                lambda *problem, o=options: analysis.error_field(
                    *problem, key=KEY, **o
                ),
                case,
            )
            cost = result.solves, seconds, options.get("points", ())
            keep(name, result.relative_variance, *cost)
            if "background_variance" not in options:
                keep(f"{name} bnd", result.variance / case.B.variance, *cost)
    return outcomes


def draw(axes, case, name, outcome, top):
    """Draw one method's error standard deviation, on a scale that ends at `top`."""
    x, y = case.B.grid.axes
    std = np.sqrt(np.maximum(outcome.field, 0))
    mesh = axes.pcolormesh(x, y, std, vmin=0, vmax=top, cmap="viridis")
    axes.plot(*np.asarray(case.H.positions).T, "w+", markersize=3, markeredgewidth=0.6)
    j, i = np.unravel_index(np.asarray(outcome.points, int), std.shape)
    axes.plot(x[i], y[j], "k.", markersize=1.5)
    percent, masks = outcome.scores
    name = name.replace(", per observation", "")
    axes.set_title(f"{name}\n{percent:.2f}%, {masks} masked wrongly", fontsize=9)
    axes.set(facecolor="0.85", aspect=1.27 if case.B.grid.frame.spherical else 1)
    return mesh


def maps(case, panels, columns, title):
    """Return a figure with a map for each (name, outcome) in `panels`."""
    is_wide = case.B.grid.frame.spherical
    rows = math.ceil(len(panels) / columns)
    size = (columns * (9 if is_wide else 4.3), rows * (4.2 if is_wide else 3.8))
    figure = Figure(size, layout="constrained")
    figure.suptitle(title)
    for index, (name, outcome) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        mesh = draw(axes, case, name, outcome, 1.6 if "bnd" in name else 1)
        figure.colorbar(mesh, label="error std / background std", shrink=0.8)
    return figure


def kernel_figure():
    r = np.linspace(0, 5, 300)
    c = covariance.correlation("diva")
    factor = covariance.shortening_factor("diva")
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(xlabel="r / L", ylabel="correlation")
    axes.plot(r, c(r), "k", linewidth=0.8, label="c(r / L)")
    axes.plot(r, c(r) ** 2, "k", linewidth=2.5, label="its square")
    axes.plot(r, c(factor * r), "C1--", label=f"c({factor:.5f} r / L)")
    axes.legend()
    return figure


SHOWN = [
    "real covariance, per observation",
    "poor man",
    "clever poor man",
    "hybrid, per observation",
    "almost exact",
    "real covariance, per observation bnd",
    "almost exact bnd",
    "almost exact bnd, without diag B",
]


def schematic_figure(case, outcomes, title):
    figure = maps(case, [(name, outcomes[name]) for name in SHOWN], 3, title)
    axes = figure.add_subplot(3, 3, 9, xlabel="x", title="along y = 0")
    for name, style in zip(
        SHOWN[:5], ["k-", "C0-", "C1--", "C2-.", "C3:"], strict=True
    ):
        section = outcomes[name].field[len(outcomes[name].field) // 2]
        axes.plot(case.B.grid.axes[0], np.sqrt(section.clip(0)), style, label=name)
    axes.legend(fontsize=7, loc="lower left")
    return figure


def analysis_figure(case, mean):
    figure = Figure((11, 5), layout="constrained")
    axes = figure.add_subplot(title="Salinity at 30 m", facecolor="0.85", aspect=1.27)
    field = mean + analysis.analyse(*case).increment
    figure.colorbar(axes.pcolormesh(*case.B.grid.axes, field, cmap="turbo"), shrink=0.8)
    axes.plot(*np.asarray(case.H.positions).T, "k+", markersize=3, markeredgewidth=0.5)
    return figure


def print_scores(title, outcomes):
    rows = [
        {
            "method": name,
            "error, %": f"{outcome.scores[0]:.2f}",
            "masked wrongly": int(outcome.scores[1]),
            "solves": outcome.solves,
            "seconds": f"{outcome.seconds:.3g}",
        }
        for name, outcome in outcomes.items()
    ]
    report.print_table(title, rows)


def single_datum(out):
    """Draw Fig. 3: the almost exact method for one datum, with two values of alpha."""
    case = cases.schematic("single")
    panels = []
    for alpha in (0.3, 3):
        outcomes = compare(case, alpha, only=["almost exact", SHOWN[-1]])
        panels += [
            (f"{name}, alpha = {alpha}", outcomes[name])
            for name in SHOWN[4:5] + SHOWN[6:]
        ]
    report.save(maps(case, panels, 3, "single"), out, "beckers_3")


def open_plane():
    rows = [
        {"case": name}
        | {k: f"{p:.4f} / {m}" for k, (p, m) in cases.open_plane_scores(name).items()}
        for name in cases.POSITIONS
    ]
    report.print_table("The open plane: error, % / masked wrongly", rows)


def mediterranean(options):
    """Score the methods on the real salinities, and draw Figs 6-9."""
    out, only = options.out, ["almost exact"] if options.small else None
    case, mean = cases.mediterranean(options.salinity)
    report.save(analysis_figure(case, mean), out, "beckers_6")
    outcomes = compare(case, 3.0, per_node=options.per_node, only=only)
    print_scores("Mediterranean, alpha = 3", outcomes)
    miss = outcomes["almost exact"].field - outcomes["selected inverse"].field
    print(f"\nAlmost exact relative variance: {report.rms(miss):.4f} rms off.")
    if options.small:
        assert report.rms(miss) < 0.025
        assert outcomes["almost exact bnd"].scores[0] < 3
        return
    for number, names in ((7, SHOWN[:3]), (8, SHOWN[3:5]), (9, SHOWN[5:])):
        panels = [(name, outcomes[name]) for name in names]
        report.save(maps(case, panels, 1, "Mediterranean"), out, f"beckers_{number}")


def main():
    parser = report.parser(__doc__)
    parser.add_argument(
        "--salinity", type=Path, help="med_salinity_30m.csv, beside med_grid_500x250.nc"
    )
    parser.add_argument("--per-node", action="store_true", help="time those rows too")
    options = parser.parse_args()
    out, per_node = options.out, options.per_node
    side = 41 if options.small else 101

    report.save(kernel_figure(), out, "beckers_1")
    for number, name in zip((2, 4, 5), cases.POSITIONS, strict=True):
        if options.small and name != "quadrant":
            continue
        case = cases.schematic(name, side)
        outcomes = compare(case, per_node=per_node and name == "quadrant")
        print_scores(f"{name}, alpha = 1", outcomes)
        report.save(schematic_figure(case, outcomes, name), out, f"beckers_{number}")
        if options.small:
            ranked = "almost exact", "clever poor man", "poor man"
            assert (
                np.diff([outcomes[method].scores[0] for method in ranked]) > 0
            ).all()

    if not options.small:  # The tests have the open plane.
        single_datum(out)
        open_plane()
    if options.salinity is None:
        print("\nGive --salinity for the Mediterranean case.")
    else:
        mediterranean(options)


if __name__ == "__main__":
    main()
