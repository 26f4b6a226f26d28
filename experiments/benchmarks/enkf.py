"""Time one analysis of the size of Leeuwenburgh's, against its own arithmetic.

A simulated ensemble of 64 has four variables on 23 levels, and sea level, in 10,800
columns. It meets 9,000 temperatures, 2,500 salinities and 7,500 sea levels, with the
paper's ellipses and a vertical half-width of 500 m.

The arithmetic counts only the pairs whose taper is not zero, and each type's Cholesky
factor and substitutions, as dense and as banded. It is set against this
machine's rate for a large matrix product, measured in turn with the analysis.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from experiments.benchmarks.timing import peak_bytes, timed
from jaxobs import ensemble

MEMBERS, DEGREE = 64, 111.2
LEVELS = np.geomspace(60, 5050, 23).round() - 50  # From 10 m to 5,000 m.
COUNTS = {"temperature": 9000, "salinity": 2500, "sea level": 7500}
WIDE, NARROW = (30 * DEGREE, 15 * DEGREE), (15 * DEGREE, 7.5 * DEGREE)


def simulated(scale):
    """The arguments of `enkf`, with `scale` times the columns and the data."""
    rng, side = np.random.default_rng(0), scale**0.5
    lon = np.linspace(0, 360, round(144 * side), endpoint=False)
    lat = np.linspace(-74, 74, round(75 * side))
    counts = [round(count * scale) for count in COUNTS.values()]
    where = np.c_[rng.uniform(0, 360, sum(counts)), rng.uniform(-40, 50, sum(counts))]
    types = np.repeat(list(COUNTS), counts)
    depth = np.where(
        types == "sea level", 0, rng.choice(LEVELS[LEVELS < 800], len(types))
    )
    localisation = ensemble.Localisation(
        np.stack(np.meshgrid(lon, lat), axis=-1).reshape(-1, 2),
        where,
        spherical=True,
        type=types,
        half_width={"temperature": WIDE, "salinity": WIDE, "sea level": NARROW},
        depth=[0, *np.tile(LEVELS, 4)],
        observation_depth=depth,
        vertical_half_width={"temperature": 500, "salinity": 500, "sea level": np.inf},
    )
    shape = MEMBERS, len(localisation.depth), lon.size * lat.size
    members = jnp.asarray(rng.standard_normal(shape))
    predicted = rng.standard_normal((MEMBERS, len(types)))
    return members, predicted, rng.standard_normal(len(types)), localisation


def arithmetic(localisation):
    """Floating-point operations: for the products, and for banded or dense systems."""
    positions = np.asarray(localisation.observations)
    depth = np.asarray(localisation.observation_depth)
    levels, repeats = np.unique(localisation.depth, return_counts=True)
    types = [np.asarray(rows) for rows in localisation.rows]
    everywhere = np.vstack([positions, localisation.columns])
    products = banded = dense = 0
    for number, reach in enumerate(localisation.reaches):
        own = types[number][np.argsort(positions[types[number], 1])]
        points = np.asarray(reach.points(everywhere))
        support = 2 * float(reach.vertical_half_width)
        across = cdist(points, points[own]) < 2
        among = across[: len(depth)] & (abs(depth[:, None] - depth[own]) < support)
        layers = repeats @ (abs(levels[:, None] - depth[own]) < support)
        pairs = across[len(depth) :].sum(axis=0) @ layers
        pairs += sum(among[later].sum() for later in types[number + 1 :])
        band = np.arange(len(own)) - among[own].argmax(axis=1)
        products += MEMBERS * int(4 * pairs + among[own].sum())
        banded += int((band**2 + 4 * MEMBERS * band).sum())
        dense += len(own) ** 3 / 3 + 2 * MEMBERS * len(own) ** 2
    return products, banded, dense


def product_rate(side=2000):
    matrix = jnp.ones((side, side))
    best = min(
        timed(lambda: (matrix @ matrix).block_until_ready(), 1)[0] for _ in range(6)
    )
    return 2 * side**3 / best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    members, predicted, observed, localisation = simulated(options.scale)

    def analyse():
        found = ensemble.enkf(
            members,
            predicted,
            observed,
            1.0,
            jax.random.key(0),
            localisation=localisation,
        )
        if not found.valid:
            raise SystemExit("The analysis failed.")

    times, rates = [], [product_rate()]
    for _ in range(options.repeats):
        times.append(timed(analyse, 1)[0])
        rates.append(product_rate())
    print(
        f"{members[0].size:,} values, {MEMBERS} members, {observed.size:,} data: first "
        f"call {times[0]:.1f} s, best {min(times):.1f} s, peak memory "
        f"{peak_bytes() / 1e9:.2f} GB. Matrix products: {max(rates) / 1e9:.1f} GFLOP/s."
    )
    products, banded, dense = arithmetic(localisation)
    for name, count in (("dense", products + dense), ("banded", products + banded)):
        print(
            f"With {name} systems, {count / 1e9:.0f} GFLOP or {count / max(rates):.1f} "
            f"s: the analysis takes {min(times) * max(rates) / count:.2f} times as long"
        )


if __name__ == "__main__":
    main()
