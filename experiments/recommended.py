"""How often `diagnose`'s recommended interval holds the truth, when B or R is wrong.

The data are simulated. Points are scattered over a square ten lengths wide. Background
errors have unit variance and a second-order autoregressive correlation, and the true R
is a half. The analysis assumes an R and a B that may each be wrong, and may first
reject departures beyond three of the deviations that it expects.
"""

import itertools
import warnings

import numpy as np
import pandas
import xarray

from experiments import report
from jaxobs import xr

NOISE, WIDTH, LIMIT = 0.5, 10.0, 3.0
NETWORKS = {"sparse": 40, "dense": 400}
R_FACTORS, B_FACTORS = (1, 0.25, 4), (1, 0.5, 2)
LAYOUTS = 4  # Sets of points, which the cycles take in turn.


class Network:
    """A set of random points, with the eigenvalues and eigenvectors of B there."""

    def __init__(self, rng, size):
        self.points = rng.uniform(0, WIDTH, (size, 2))
        apart = np.linalg.norm(self.points[:, None] - self.points[None], axis=-1)
        self.spectrum, self.modes = np.linalg.eigh((1 + apart) * np.exp(-apart))

    def departures(self, rng, count):
        white = rng.normal(size=(count, len(self.points)))
        return white * np.sqrt(self.spectrum + NOISE) @ self.modes.T

    def misfits(self, departures, is_rejected, R, B):
        """Return O-A, from analyses that leave the rejected departures out."""
        inverse = self.modes / (B * self.spectrum + R) @ self.modes.T
        weights = departures @ inverse
        for row in np.flatnonzero(is_rejected.any(axis=1)):
            rejected = np.flatnonzero(is_rejected[row])
            among = inverse[np.ix_(rejected, rejected)]
            weights[row] -= (
                np.linalg.solve(among, weights[row, rejected]) @ inverse[rejected]
            )
        return R * weights


def simulated(rng, networks, cycles, trials, R, B, checks):
    """Return the departures of many runs, which the column `trial` tells apart."""
    runs = np.arange(trials * cycles)
    parts = []
    for number, network in enumerate(networks):
        chosen = runs[runs % len(networks) == number]
        before = network.departures(rng, chosen.size)
        is_rejected = checks & (before**2 > LIMIT**2 * (R + B))
        columns = {
            "observed": before,
            "analysis": before - network.misfits(before, is_rejected, R, B),
            "status": 6 * is_rejected,
            "trial": chosen[:, None] // cycles,
            "cycle": chosen[:, None] % cycles,
            "x_position": network.points[:, 0],
            "y_position": network.points[:, 1],
        }
        parts.append(
            {k: np.broadcast_to(x, before.shape).ravel() for k, x in columns.items()}
        )
    dataset = xarray.Dataset(
        {k: ("obs", np.concatenate([x[k] for x in parts])) for k in parts[0]}
    )
    zero = xarray.zeros_like(dataset["observed"])
    return dataset.assign(background=zero, assigned_variance=zero + R)


def scores(dataset, with_positions):
    """Diagnose every trial, and sum up how well the estimates and intervals do."""
    if not with_positions:
        dataset = dataset.drop_vars(["x_position", "y_position"])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = xr.diagnose(dataset, by="trial").to_dataset().to_dataframe()

    def holds(name):
        return (result[f"{name}_low"] <= NOISE) & (result[f"{name}_high"] >= NOISE)

    def width(name):
        return result[f"{name}_high"] - result[f"{name}_low"]

    return {
        "holds": holds("recommended").mean(),
        "step holds": holds("desroziers").mean(),
        "value": result["recommended_variance"].median() / NOISE,
        "step": result["desroziers_variance"].median() / NOISE,
        "width": width("recommended").median() / width("desroziers").median(),
        "mean width": width("recommended").mean() / width("desroziers").mean(),
        "flagged": (result["recommended_flags"] != 0).mean(),
    }


def experiment(trials, cycle_counts, with_positions):
    rng = np.random.default_rng(0)
    rows = []
    for name, size in NETWORKS.items():
        networks = [Network(rng, size) for _ in range(LAYOUTS)]
        cells = itertools.product(R_FACTORS, B_FACTORS, (False, True), cycle_counts)
        for r, b, checks, cycles in cells:
            dataset = simulated(rng, networks, cycles, trials, r * NOISE, b, checks)
            cell = {"network": name, "R": r, "B": b, "check": checks, "cycles": cycles}
            rows.append(cell | scores(dataset, with_positions))
    return pandas.DataFrame(rows)


def print_scores(cells):
    def span(values, form):
        return f"{values.min():{form}}-{values.max():{form}}"

    rows = [
        {
            "assigned R": r,
            "assumed B": b,
            "one step": span(part["step"], ".2f"),
            "holds": span(part["step holds"], ".0%"),
            "recommended": span(part["value"], ".2f"),
            "its interval holds": span(part["holds"], ".0%"),
        }
        for (r, b), part in cells.groupby(["R", "B"], sort=False)
    ]
    title = "Median estimates over the truth, across networks, checks and cycles"
    report.print_table(title, rows)
    right = cells.query("R == 1 and B == 1")
    columns = ["network", "check", "cycles", "holds", "width", "mean width", "flagged"]
    title = "With everything right. Widths are over those of Desroziers' interval"
    report.print_table(title, right[columns].round(3).to_dict("records"))


def main():
    parser = report.parser(__doc__)
    parser.add_argument("--trials", type=int, default=200, help="in each cell")
    parser.add_argument("--cycles", type=int, nargs="+", default=[1, 4, 30])
    parser.add_argument(
        "--positions",
        action="store_true",
        help="give `diagnose` the positions too, for Hollingsworth-Lönnberg",
    )
    options = report.parse(parser, trials=60, cycles=[4])
    cells = experiment(options.trials, options.cycles, options.positions)
    print_scores(cells)
    options.out.mkdir(parents=True, exist_ok=True)
    cells.to_csv(options.out / "recommended.csv", index=False)
    if options.small:
        assert cells["holds"].min() > 0.85
        assert cells.query("R == 1 and B == 1")["width"].max() < 1.25
        assert cells.query("B == 1")["value"].between(0.75, 1.3).all()


if __name__ == "__main__":
    main()
