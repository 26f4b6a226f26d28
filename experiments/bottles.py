"""A seasonal climatology of real Mediterranean bottles, with whole cruises withheld.

The peer is GSTools' ordinary kriging of each level, on the same folds. Both methods fit
their parameters once, to all the data. The bottles are those of Fourrier et al. (2020).
"""

import time
import warnings
from pathlib import Path

import numpy as np

from experiments import report
from jaxobs import plot, xr


def kriged(rows):
    """Return the withheld residuals of the best of three variograms with a nugget."""
    import gstools

    places = rows[["latitude", "longitude"]].to_numpy().T
    values = rows.observed.to_numpy()
    options = {"latlon": True, "geo_scale": gstools.KM_SCALE}
    bins = gstools.vario_estimate(places, values, np.linspace(0, 1200, 25), **options)
    best = np.full(len(rows), np.inf)
    for kind in (gstools.Exponential, gstools.Spherical, gstools.Matern):
        model = kind(**options)
        residual = np.empty(len(rows))
        model.set_arg_bounds(nugget=[0.01 * values.var(), values.var()])
        model.fit_variogram(*bins, max_eval=20_000)
        for fold in np.unique(rows.fold):
            is_withheld = rows.fold.to_numpy() == fold
            krige = gstools.krige.Ordinary(
                model,
                places[:, ~is_withheld],
                values[~is_withheld],
                exact=False,
                pseudo_inv=False,
            )
            residual[is_withheld] = values[is_withheld] - krige(
                places[:, is_withheld], return_var=False
            )
        best = min(best, residual, key=rms)
    return best


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def scores(result):
    """Return a row for each level, and one for all, with our misses and kriging's."""
    rows = result["obs"].to_dataset(inherit=False).to_dataframe()
    rows = rows.dropna(subset="withheld_score")
    rows["kriged"] = np.nan
    for _, level in rows.groupby("observation_depth"):
        rows.loc[level.index, "kriged"] = kriged(level)
    return [
        {
            "depth": depth,
            "count": len(level),
            "spread of the scores": f"{rms(level.withheld_score):.2f}",
            "rms": f"{rms(level.withheld_residual):.3f}",
            "kriging's": f"{rms(level.kriged):.3f}",
        }
        for depth, level in [*rows.groupby("observation_depth"), ("all", rows)]
    ]


def by_season(result):
    """Return a row for each season, with the rms of its withheld scores."""
    rows = result["obs"].to_dataset(inherit=False).to_dataframe()
    scores = (
        rows.dropna(subset="withheld_score")
        .groupby("observation_season")
        .withheld_score
    )
    return [
        {"season": season, "count": len(x), "spread": f"{rms(x):.2f}"}
        for season, x in scores
    ]


def main():
    parser = report.parser(__doc__)
    parser.add_argument("bottles", type=Path, help="med_bottles.csv")
    parser.add_argument("--var", default="salinity")
    parser.add_argument("--offset-by", default="cruise")
    options = parser.parse_args()
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = xr.map_observations(
            options.bottles,
            options.var,
            levels=[1000] if options.small else [10, 50, 100, 300, 1000],
            resolution=0.5 if options.small else None,
            by="season",
            offset_by=options.offset_by,
            cross_validate="cruise",
        )
    print(f"The climatology and its folds took {time.perf_counter() - start:.0f} s.")
    report.print_table(f"{options.var}, with whole cruises withheld", scores(result))
    report.print_table("The spread of the scores in each season", by_season(result))
    report.save(plot.analysis_map(result), options.out, "bottles")


if __name__ == "__main__":
    main()
