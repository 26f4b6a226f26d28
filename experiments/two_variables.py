"""Real Mediterranean salinities, mapped alone and with the temperatures.

The salinities of four fifths of the cruises are withheld, and each fifth is kept in its
turn. The bottles are those of Fourrier et al. (2020).
"""

import warnings
from pathlib import Path

import jax
import numpy as np
import pandas

from experiments import report
from jaxobs import xr


def mapped(table, var, **options):
    with warnings.catch_warnings(action="ignore"):
        return xr.map_observations(table, var, **options)


def at_level(bottles, level, resolution):
    """Return each profile's temperature and salinity at a level, and its sea."""
    parameters = {"length": 300, "variance": 1, "noise": 1, "resolution": resolution}
    results = [
        mapped(bottles, name, levels=[level], **parameters)
        for name in ("salinity", "temperature")
    ]
    salinity, temperature = (
        x["obs"].to_dataset(inherit=False).to_pandas() for x in results
    )
    table = salinity[["longitude", "latitude", "cruise"]].assign(
        salinity=salinity.observed, temperature=temperature.observed
    )
    return table[salinity.status == 0], results[0]["mask"][0]


def withheld_misses(table, sea, folds):
    """Return the misses of the two maps, and whether the joint one's interval held."""
    fold = pandas.factorize(table.cruise, sort=True)[0] % 5
    results = []
    for kept in range(folds):
        known = table.assign(salinity=table.salinity.where(fold == kept))
        withheld = table[fold != kept]
        alone, together = (
            mapped(known, var, at=withheld, grid=sea)["at"]
            for var in ("salinity", ["salinity", "temperature"])
        )
        truth, ends = withheld.salinity.values, together["predictive_quantile"].values
        misses = [x["analysis"].values - truth for x in (alone, together)]
        results.append([*misses, (ends[:, 0] < truth) & (truth < ends[:, -1])])
    results = np.hstack(results)
    return results[:, np.isfinite(results).all(axis=0)]


def main():
    parser = report.parser(__doc__)
    parser.add_argument("bottles", type=Path)
    options = report.parse(parser)
    rows = []
    for level in [100] if options.small else [100, 300, 1000]:
        jax.clear_caches()  # A process can hold only so many compiled programs.
        table, sea = at_level(options.bottles, level, 0.6 if options.small else 0.3)
        *misses, is_held = withheld_misses(table, sea, 1 if options.small else 5)
        alone, together = np.sqrt(np.mean(np.square(misses), axis=1))
        rows.append(
            {
                "depth": level,
                "rms error, alone": f"{alone:.3f}",
                "with temperature": f"{together:.3f}",
                "in its 95% interval": f"{is_held.mean():.1%}",
            }
        )
        # One coarse fold is too little to show the gain, but shows that errors hold.
        assert is_held.mean() > 0.8
        assert together < 1.25 * alone
    report.print_table("Withheld salinities", rows)


if __name__ == "__main__":
    main()
