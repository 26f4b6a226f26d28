"""Time the binning of pairs, beside GSTools' `vario_estimate`.

The points are simulated: scattered over the globe, with ten bins out to 1,000 km.
Our time includes building the `Pairs`, and the intervals.
"""

import argparse

import jax
import numpy as np

from experiments.benchmarks.timing import peak_bytes, timed
from jaxobs import estimate, geometry

EDGES, RADIUS = np.linspace(0, 1000, 11), 6371.009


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compared", type=int, default=20_000)
    parser.add_argument("--large", type=int, default=100_000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for count in (options.large, options.compared):
        data = simulated(count)
        first = timed(lambda data=data: ours(*data), 1)[0]
        warm, counts = timed(lambda data=data: ours(*data), 5)
        print(
            f"{count:,} points, {counts.sum():,} pairs: first call {first:.2f} s, warm "
            f"{warm:.3f} s, peak memory so far {peak_bytes() / 1e9:.2f} GB"
        )
    try:
        peer, expected = timed(lambda: theirs(*data), 1)
    except ImportError:
        raise SystemExit('For the comparison: pip install ".[bench]"') from None
    if not (counts == expected).all():
        raise SystemExit("The numbers of pairs differ from GSTools'.")
    print(
        f"GSTools, with the same pairs: {peer:.1f} s, {peer / warm:.0f} times as long"
    )


if __name__ == "__main__":
    main()
