"""One analysis of the size of Leeuwenburgh's, against its own arithmetic.

A simulated ensemble of 64 has four variables on 23 levels, and sea level, in 10,800
columns. It meets 9,000 temperatures, 2,500 salinities and 7,500 sea levels, with the
paper's ellipses and a vertical half-width of 500 m.

The arithmetic counts only the pairs whose taper is not zero, and each type's banded
Cholesky factor and substitutions. The baseline is a matrix product of as much.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from experiments.benchmarks.timing import Row, machine, peak_bytes, timed
from jaxobs import ensemble

MEMBERS, DEGREE = 64, 111.2
LEVELS = np.geomspace(60, 5050, 23).round() - 50  # From 10 m to 5,000 m.
COUNTS = {"temperature": 9000, "salinity": 2500, "sea level": 7500}
WIDE, NARROW = (30 * DEGREE, 15 * DEGREE), (15 * DEGREE, 7.5 * DEGREE)


def simulated(scale):
    """Return the arguments of `enkf`, with `scale` times the columns and the data."""
    rng = np.random.default_rng(0)
    side = scale**0.5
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
    """Count the floating-point operations of the products and the banded systems."""
    positions = np.asarray(localisation.observations)
    depth = np.asarray(localisation.observation_depth)
    levels, repeats = np.unique(localisation.depth, return_counts=True)
    types = [np.asarray(rows) for rows in localisation.rows]
    everywhere = np.vstack([positions, localisation.columns])
    products = banded = 0
    for number, reach in enumerate(localisation.reaches):
        rows_of_type = types[number][np.argsort(positions[types[number], 1])]
        points = np.asarray(reach.points(everywhere))
        support = 2 * float(reach.vertical_half_width)
        across = cdist(points, points[rows_of_type]) < 2
        among = across[: len(depth)] & (
            abs(depth[:, None] - depth[rows_of_type]) < support
        )
        layers = repeats @ (abs(levels[:, None] - depth[rows_of_type]) < support)
        pairs = across[len(depth) :].sum(axis=0) @ layers
        pairs += sum(among[later].sum() for later in types[number + 1 :])
        band = np.arange(len(rows_of_type)) - among[rows_of_type].argmax(axis=1)
        products += MEMBERS * int(4 * pairs + among[rows_of_type].sum())
        banded += int((band**2 + 4 * MEMBERS * band).sum())
    return products, banded


def measure(scale):
    members, predicted, observed, localisation = simulated(scale)

    def analyse():
        arguments = members, predicted, observed, 1.0, jax.random.key(0)
        if not ensemble.enkf(*arguments, localisation=localisation).valid:
            raise RuntimeError("The analysis is not valid.")

    first, warm = (timed(analyse, 1)[0] for _ in range(2))
    peak = peak_bytes()
    flops = sum(arithmetic(localisation))
    work = (
        f"EnKF, {members[0].size:,} values, {MEMBERS} members, {observed.size:,} data"
    )
    baseline = flops / machine()[1]
    return Row(work, first, warm, peak, "its arithmetic", baseline, flops=flops)


def cases(small):
    return [partial(measure, 0.002 if small else 1)]
