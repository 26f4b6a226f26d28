"""Covariance matching on real departures, with A and H learnt from those departures.

The data are annual SST in twelve boxes of the eastern Pacific, 1948-2013: the analysis
of Kaplan et al. (1998), from NOAA PSL, minus NCAR's forced ocean run FOSI. With no
linear model of that run, H is taken to be the departures' leading EOFs, and A their
lag-1 regression. R is then whatever the EOFs leave over, however small its error.
"""

import math
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import xarray
from matplotlib.figure import Figure

from experiments import report
from jaxobs import matching, plot, xr
from jaxobs._linalg import eigenpairs, triangular_factors

BLOCK_YEARS = 6


def learnt(record, eofs):
    """Learn a model from a record, with a variance for each EOF and one for R."""
    anomalies = record - record.mean(axis=0, keepdims=True)
    H = eigenpairs(anomalies.T @ anomalies)[1][:, :eofs]
    before, after = anomalies[:-1] @ H, anomalies[1:] @ H
    whitener = triangular_factors(before.T @ before)[1]
    A = after.T @ before @ whitener.T @ whitener
    return matching.ErrorModel(A, H, jnp.eye(eofs), jnp.ones((1, len(H))))


def resampled(record, count):
    """Return the real record, and then circular bootstraps of its blocks of years."""
    years = len(record)
    rng = np.random.default_rng(0)
    starts = rng.integers(years, size=(count, math.ceil(years / BLOCK_YEARS), 1))
    picks = (starts + np.arange(BLOCK_YEARS)).reshape(count, -1)[:, :years] % years
    return record[np.vstack([np.arange(years), picks])]


def sweep(record, counts, resamples):
    """Yield a row for each count of EOFs, with R and two estimates of its error."""
    records = resampled(np.asarray(record), resamples)
    eigenvalues = np.linalg.eigvalsh(np.cov(records[0].T))[::-1]
    for eofs in counts:
        refit = jax.vmap(lambda one, eofs=eofs: matching.fit(learnt(one, eofs), one))
        matches = jax.jit(refit)(records)
        R = np.asarray(matches.parameters[:, -1])
        yield {
            "EOFs": eofs,
            "R": R[0],
            "stated error": float(matches.standard_error[0, -1]),
            "bootstrap error": np.nanstd(R[1:], ddof=1),
            "failed resamples": int(np.isnan(R[1:]).sum()),
            "mean eigenvalue left out": eigenvalues[eofs:].mean(),
            "cost over freedom": float(matches.cost[0] / matches.freedom[0]),
        }


def draw(rows):
    eofs, R, stated, bootstrap = (
        np.array([row[name] for row in rows], float)
        for name in ("EOFs", "R", "stated error", "bootstrap error")
    )
    figure = Figure((6.5, 4.5), layout="constrained")
    axes = figure.add_subplot(
        xlabel="EOFs kept", ylabel="R (K²)", yscale="log", xticks=eofs
    )
    for shift, errors, label in (
        (-0.06, stated, "stated"),
        (0.06, bootstrap, "bootstrap"),
    ):
        axes.errorbar(eofs + shift, R, 2 * errors, fmt="o", markersize=3, label=label)
    axes.set_title("Kaplan SST minus FOSI: R, with two standard errors", fontsize=10)
    axes.legend()
    return figure


def departures(path):
    data = xarray.load_dataset(path).astype(float)
    return (data["observed"] - data["model"]).assign_attrs(units="K")


def main():
    parser = report.parser(__doc__)
    parser.add_argument("file", type=Path, help="with `observed` and `model`, by year")
    parser.add_argument("--eofs", type=int, nargs="+", default=[1, 2, 3, 5, 8])
    parser.add_argument("--resamples", type=int, default=500)
    options = report.parse(parser, eofs=[1], resamples=30)
    field = departures(options.file)
    record = field.values.reshape(len(field), -1)
    rows = list(sweep(record, options.eofs, options.resamples))
    shown = [{name: f"{value:.3g}" for name, value in row.items()} for row in rows]
    report.print_table("R in K², against the number of EOFs", shown)
    report.save(draw(rows), options.out, "matching_sst_sweep")

    with warnings.catch_warnings(action="ignore"):
        result = xr.match_covariances(field, learnt(record, 3))
    print("\nWith three EOFs:", result.attrs["warnings"] or "no warnings.", sep="\n")
    report.save(plot.covariance_match(result), options.out, "matching_sst")
    if options.small:
        assert abs(rows[0]["R"] - 0.031) < 5e-4
        assert rows[0]["stated error"] < 0.002 < rows[0]["bootstrap error"]


if __name__ == "__main__":
    main()
