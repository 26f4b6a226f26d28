"""A stale mean sea level biases the temperature (Leeuwenburgh 2007, section 6b).

The simulated ocean's trade winds are too weak in the model. Profiles mend its mean
state, with their squared bias in R at first whole and later at a tenth. Then sea level
anomalies arrive, added to the control run's mean, and pull the old bias back. Dee and
da Silva's correction lets a bias field take up that mean instead.
"""

import numpy as np
from matplotlib.figure import Figure

from experiments import ocean_twin, report
from experiments.ocean_twin import Twin, estimated_fu
from experiments.report import rms
from jaxobs import plot


def experiment(seed=0, *, rate=0.3, **size):
    """Return the twin, and its runs by name."""
    twin = Twin(seed, mean_wind_error=0.4, **size)
    is_sea_level = twin.rows("sea level")
    cycle = np.arange(twin.cycles)
    free = twin.run(twin.instrument, withheld=True, bias_rate=0.0)
    noise, split = estimated_fu(twin, free)
    stale = twin.observed[1] - is_sea_level * np.asarray(split.bias.value)
    is_withheld = twin.stations["withheld"].to_numpy()
    with_late_sea_level = (
        is_withheld | is_sea_level & (cycle < twin.cycles // 3)[:, None]
    )

    def run(observed, withheld, rate):
        return twin.run(
            noise,
            after=free,
            observed=observed,
            withheld=withheld,
            squared_bias=np.where(is_sea_level, 0, split.squared_bias),
            bias_weight=np.where(cycle < twin.cycles // 8, 1, 0.1),
            bias_rate={"sea level": rate},
        )

    return twin, {
        "profiles only": run(stale, is_withheld | is_sea_level, 0.0),
        "stale mean": run(stale, with_late_sea_level, 0.0),
        "stale mean, corrected": run(stale, with_late_sea_level, rate),
        "true mean": run(twin.observed[1], with_late_sea_level, 0.0),
    }


def temperature_errors(twin, runs):
    """Return the truth less each run at all the moorings, on (cycle, datum)."""
    values = {"control": runs["stale mean"].control}
    values |= {name: run.analysis for name, run in runs.items()}
    rows = twin.rows("temperature")
    return {
        name: (twin.truth[1] - np.asarray(x))[:, rows] for name, x in values.items()
    }


def bias_and_error(errors):
    """Return the RMS of the moorings' means, and the whole RMS, in the last third."""
    late = errors[-len(errors) // 3 :]
    return rms(late.mean(axis=0)), rms(late)


def main():
    parser = ocean_twin.parser(__doc__)
    parser.add_argument("--rate", type=float, default=0.3)
    options = report.parse(parser, rate=0.3, **ocean_twin.SMALL)
    twin, runs = experiment(
        options.seed, rate=options.rate, cycles=options.cycles, members=options.members
    )
    errors = temperature_errors(twin, runs)
    rows = []
    for name, run_errors in errors.items():
        bias, error = bias_and_error(run_errors)
        rows.append(
            {"run": name, "bias, K": f"{bias:.3f}", "RMS error, K": f"{error:.3f}"}
        )
    report.print_table("Temperature at the moorings, in the last third", rows)

    figure = Figure((9, 3.8), layout="constrained")
    axes = figure.add_subplot(
        title="Simulated temperature west of 180°", ylabel="truth minus analysis, K"
    )
    is_west = twin.stations["lon"][twin.rows("temperature")].to_numpy() < 180
    for name, run_errors in errors.items():
        if name != "control":
            axes.plot(
                twin.time[1],
                run_errors[:, is_west].mean(axis=1),
                linewidth=1,
                label=name,
            )
    axes.axvline(
        twin.time[1, twin.cycles // 3],
        color="k",
        linestyle=":",
        label="sea level begins",
    )
    axes.axhline(0, color="k", linewidth=0.5)
    axes.legend(fontsize=8)
    report.save(figure, options.out, "stale_mean")
    verified = twin.verify(runs["stale mean"], skip=2 * twin.cycles // 3)
    verified = verified.sel(type=["temperature", "sea level"])
    report.save(
        plot.verification(verified, region="west"), options.out, "stale_mean_series"
    )
    report.save(plot.verification(verified, "bias"), options.out, "stale_mean_bias")
    if options.small:
        bias = {
            name: bias_and_error(run_errors)[0] for name, run_errors in errors.items()
        }
        assert 1.2 * bias["profiles only"] < bias["stale mean"] < bias["control"]
        assert bias["stale mean, corrected"] < 0.9 * bias["stale mean"]


if __name__ == "__main__":
    main()
