"""Maps in time, currents, two variables and bounds, with no options, on simulated data.

Each is held against its known truth, and against the simpler map that a user would
otherwise make.
"""

import jax
import numpy as np
import pandas
from scipy.ndimage import gaussian_filter

from experiments import report
from experiments.mapping_defaults import GRID, SEA, X, Y, mapped, random_field, sampled

START = np.datetime64("2010-01-01")
MEMORY = 30


def places(rng, count):
    return pandas.DataFrame(
        {"x": rng.uniform(0, 59, count), "y": rng.uniform(0, 49, count)}
    )


def scored(result, truth, simpler):
    """Return our mean square error, the simpler map's, and our interval's cover."""
    misses = result["analysis"].values - truth
    is_held = np.abs(misses) < 1.96 * result["error_std"].values
    return (
        np.nanmean(misses**2),
        np.nanmean((simpler - truth) ** 2),
        is_held[np.isfinite(misses)].mean(),
    )


def in_time(rng):
    """Score maps of six dates, from 1,500 stations over two years."""
    persistence = np.exp(-5 / MEMORY)
    fields = [random_field(rng, 10.0)]
    for _ in range(145):
        fields.append(
            persistence * fields[-1]
            + (1 - persistence**2) ** 0.5 * random_field(rng, 10.0)
        )
    cycle = 3 * np.sin(2 * np.pi * 5 * np.arange(146) / 365.25)
    fields = (
        0.8 * np.array(fields) + 0.6 * random_field(rng, 10.0) + cycle[:, None, None]
    )
    table = places(rng, 1500)
    step = rng.integers(0, 146, 1500)
    values = np.array([sampled(field, table.x, table.y) for field in fields])[
        step, range(1500)
    ]
    table = table.assign(time=START + 5 * step, value=values + rng.normal(0, 0.2, 1500))
    steps = np.arange(10, 146, 25)
    result = mapped(table, times=START + 5 * steps)
    by_date = table.assign(
        near=np.where(np.abs((step + 2) % 25 - 12) <= 3, (step + 2) // 25, np.nan)
    )
    apart = mapped(by_date.dropna(), by="near")["analysis"].values
    return scored(result, fields[steps], apart)


def currents(rng):
    """Score a map of 150 drifters among smooth eddies, which go round an island."""
    offshore = np.hypot(X[None] - 35, Y[:, None] - 22) - 7
    stream = gaussian_filter(rng.normal(size=(110, 120)), 4.5)[30:80, 30:90]
    stream *= np.tanh(offshore / 5)
    flow = np.array([-np.gradient(stream, axis=0), np.gradient(stream, axis=1)])
    flow /= flow.std()
    table = places(rng, 170).query("((x - 35)**2 + (y - 22)**2)**0.5 > 8")
    for name, component in zip("uv", flow, strict=True):
        table[name] = sampled(component, table.x, table.y) + rng.normal(
            0, 0.15, len(table)
        )
    grid = SEA.copy(data=offshore > 0)
    apart = np.array([mapped(table, name, grid=grid)["analysis"] for name in "uv"])
    return scored(mapped(table, None, vector="u,v", grid=grid), flow, apart)


def two_variables(rng):
    """Score a map of 60 salinities, helped by 600 temperatures.

    The two fields have a correlation of 0.8.
    """
    temperature, other = random_field(rng, 10.0), random_field(rng, 10.0)
    salinity = 0.8 * temperature + 0.6 * other
    table = places(rng, 600)
    for name, field in {"T": temperature, "S": salinity}.items():
        table[name] = sampled(field, table.x, table.y) + rng.normal(0, 0.2, 600)
    table["S"] = table["S"][:60]
    return scored(
        mapped(table, ["S", "T"]), salinity, mapped(table, "S")["analysis"].values
    )


def bounds(rng):
    """Score a map of a fraction, which is 0 or 1 at about half of its 400 stations."""
    field = 0.5 + 0.8 * random_field(rng, 10.0)
    table = places(rng, 400)
    values = sampled(field, table.x, table.y) + rng.normal(0, 0.1, 400)
    table["value"], truth = values.clip(0, 1), field.clip(0, 1)
    result = mapped(table, minimum=0, maximum=1)
    cut_off = mapped(table)["analysis"].clip(0, 1)
    # The interval is often the one point of a bound, and holds a truth that is there.
    low, high = result["analysis_low"].values, result["analysis_high"].values
    is_open = (low > 0) & (high < 1)
    cover = ((low <= truth) & (truth <= high))[is_open].mean()
    return *scored(result, truth, cut_off.values)[:2], cover


# Each case has the simpler map's name, and a number of trials.
CASES = {
    "`--times`": (in_time, "a map of each date's month alone", 6),
    "`--vector`": (currents, "a map of each component", 6),
    "two variables": (two_variables, "salinity alone", 16),
    "`--min` and `--max`": (bounds, "a plain map, cut off", 16),
}


def main():
    options = report.parse(report.parser(__doc__))
    rows = []
    for name, (case, simpler, count) in CASES.items():
        if options.small and case is not bounds:
            continue
        jax.clear_caches()  # A process can hold only so many compiled programs.
        seeds = range(1 if options.small else count)
        trials = [case(np.random.default_rng(seed)) for seed in seeds]
        ours, theirs, cover = np.mean(trials, axis=0)
        assert ours < theirs or not options.small
        rows.append(
            {
                "map": name,
                "beside": simpler,
                "rms error, over that map's": f"{(ours / theirs) ** 0.5:.2f}",
                "in the 95% interval": f"{cover:.1%}",
            }
        )
    report.print_table(f"On a grid of {GRID.shape[1]} by {GRID.shape[0]}", rows)


if __name__ == "__main__":
    main()
