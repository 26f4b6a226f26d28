"""The binning of pairs, beside GSTools' `vario_estimate`.

The points are simulated: scattered over the globe, with ten bins out to 1,000 km.
Our time includes building the `Pairs`, and the intervals.
"""

from functools import partial

import numpy as np

from experiments.benchmarks.timing import Row, checked, has, peak_bytes, timed
from jaxobs import estimate, geometry

EDGES = np.linspace(0, 1000, 11)
RADIUS = 6371.009


def simulated(count):
    rng = np.random.default_rng(0)
    lat = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    return rng.uniform(0, 360, count), lat, rng.normal(size=count)


def ours(lon, lat, values):
    pairs = geometry.Pairs(np.c_[lon, lat], EDGES, spherical=True)
    return np.asarray(estimate.pair_covariance(pairs, values).estimate.count[1:])


def theirs(lon, lat, values):
    from gstools import vario_estimate

    options = {"latlon": True, "return_counts": True}
    return vario_estimate((lat, lon), values, EDGES / RADIUS, **options)[2]


def measure(count, compared):
    data = simulated(count)
    first = timed(lambda: ours(*data), 1)[0]
    warm, counts = timed(lambda: ours(*data), 5)
    work = f"binning {counts.sum():,} pairs of {count:,} points"
    # A pair needs a distance and a product.
    row = Row(
        work, first, warm, peak_bytes(), "GSTools" * compared, flops=10 * counts.sum()
    )
    if not (compared and has("gstools")):
        return row
    seconds, expected = timed(lambda: theirs(*data), 1)
    return row._replace(theirs=seconds, difference=checked(counts, expected, 0))


def cases(small):
    if small:
        return [partial(measure, 1000, True)]
    return [partial(measure, 20_000, True), partial(measure, 100_000, False)]
