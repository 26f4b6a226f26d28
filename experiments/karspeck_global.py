"""Karspeck (2016), section 5, on a simulated ocean whose observation error is known.

Biased runs and a truth are drawn alike. Profiles of 2005 give the bias, and
those of 2006 the maps.
"""

import warnings

import numpy as np
import pandas
import xarray
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from experiments import report
from jaxobs import plot, xr
from jaxobs._data import sea_depth

DEPTHS = np.array([20.0, 120, 250, 700, 1200])
LAYERS = "depth:0/50/200/400/1000/1500"
# Gulf Stream, Kuroshio, Agulhas, Brazil-Malvinas and East Australian currents.
CURRENTS = [(-62, 39), (150, 35), (28, -39), (-50, -41), (157, -33)]


def true_variance(lon, lat, depth):
    eddies = sum(
        np.exp(-((((lon - x + 180) % 360 - 180) / 18) ** 2) - ((lat - y) / 7) ** 2)
        for x, y in CURRENTS
    )
    thermocline = np.exp(-((lat / 10) ** 2) - ((depth - 120) / 100) ** 2)
    return ((0.45 + 2 * eddies + 0.6 * thermocline) * np.exp(-depth / 900)) ** 2


def runs(rng, members, step):
    """Return monthly fields. The first run is the truth, and the others are biased."""
    lon, lat = np.arange(0, 360, step), np.arange(-66, 67, step)
    time = pandas.date_range("2005-01", "2007-01", freq="MS")
    z, y, x = np.meshgrid(DEPTHS, np.radians(lat), np.radians(lon), indexing="ij")
    shape = (members + 1, time.size, *z.shape)
    widths = (0, 1, 0.5, 4 / step, 8 / step)
    fields = gaussian_filter(rng.standard_normal(shape, "f"), widths, mode="wrap")
    fields *= (0.25 + 0.3 * np.exp(-((y / 0.2) ** 2))) * np.exp(-z / 700) / fields.std()
    fields += 3 + 25 * np.cos(y) ** 2 * np.exp(-z / 500)
    fields[1:] += 0.8 * np.sin(2 * x) * np.cos(3 * y) * np.exp(-z / 700)
    fields[..., sea_depth(lon, lat) < z] = np.nan
    coords = {"time": time, "depth": DEPTHS, "lat": lat, "lon": lon}
    attributes = {"units": "degC", "standard_name": "sea_water_temperature"}
    return xarray.DataArray(fields, coords, ("member", *coords), attrs=attributes)


def departures(profiles, members, step):
    """Simulate `profiles` a year, drop those on land, and collocate the runs."""
    rng = np.random.default_rng(0)
    model = runs(rng, members, step)
    size = 2 * profiles
    table = pandas.DataFrame(
        {
            "lon": rng.uniform(-180, 180, size),
            "lat": np.degrees(np.arcsin(rng.uniform(-0.9, 0.9, size))),
            "time": np.datetime64("2005", "s")
            + rng.integers(0, 730 * 86400, size).astype("m8[s]"),
        }
    ).merge(pandas.DataFrame({"depth": DEPTHS}), how="cross")
    truth = xr.collocate(table.assign(temperature=15.0), model[0], "temperature")
    variance = true_variance(table.lon, table.lat, table.depth)
    noise = rng.normal(0, variance**0.5)
    table = table.assign(
        temperature=truth.background + noise, assigned_variance=variance
    )
    collocated = xr.collocate(table.dropna(), model[1:], "temperature")
    collocated["observed"].attrs["units"] = "degC"
    return collocated.assign_attrs(variable="simulated temperature")


def scores(maps, fewest=10):
    """Score the boxes. A box's truth is the mean true variance of its observations."""
    boxes = maps.to_dataset().drop_dims("bounds").to_dataframe()
    boxes = boxes[boxes["count"] >= fewest]
    true, estimated = boxes.assigned_variance, boxes.karspeck_variance
    is_held = (boxes.karspeck_low <= true) & (true <= boxes.karspeck_high)
    is_in_a_current = true > 4 * true.groupby("depth").transform("median")
    return {
        "boxes": len(boxes),
        "median count": boxes["count"].median(),
        "mean estimate / truth": round((estimated / true).mean(), 3),
        "correlation of std": round(
            np.corrcoef(true**0.5, estimated.clip(0) ** 0.5)[0, 1], 3
        ),
        "intervals that hold": round(is_held.mean(), 3),
        "in the currents": round(is_held[is_in_a_current].mean(), 3),
    }


def diagnose(dataset, **options):
    with warnings.catch_warnings(action="ignore"):
        return xr.diagnose(dataset, by=["box:5", LAYERS], **options)


def main():
    parser = report.parser(__doc__)
    parser.add_argument("--profiles", type=int, default=120_000, help="a year")
    parser.add_argument("--members", type=int, default=30)
    parser.add_argument("--step", type=float, default=3.0, help="in degrees")
    options = report.parse(parser, profiles=30_000, members=10, step=6.0)
    dataset = departures(options.profiles, options.members, options.step)
    results = {
        "from 2005": diagnose(dataset, bias_period=2005),
        "each box's own mean": diagnose(dataset, start=2006),
        "left in": diagnose(dataset, start=2006, keep_mean=True),
    }
    rows = [{"bias": name} | scores(maps) for name, maps in results.items()]
    report.print_table("Simulated profiles of 2006, by 5-degree box and layer", rows)
    maps = results["from 2005"]
    report.save(
        plot.error_maps(maps, estimator="karspeck"), options.out, "karspeck_global"
    )

    figure = Figure((11, 2.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    layer = maps.to_dataset().isel(depth=1)
    for axes, name, title in zip(
        panels, ("assigned", "karspeck"), ("Simulated truth", "Estimate"), strict=True
    ):
        std = layer[f"{name}_variance"].clip(0) ** 0.5
        mesh = axes.pcolormesh(
            layer.lon, layer.lat, std, vmin=0, vmax=2.2, cmap="plasma"
        )
        axes.set(title=f"{title}, 120 m", xlabel="longitude")
    figure.colorbar(mesh, ax=panels, label="standard deviation (degC)")
    report.save(figure, options.out, "karspeck_global_truth")
    if options.small:
        assert 0.92 < rows[0]["intervals that hold"] < 0.98
        assert abs(rows[0]["mean estimate / truth"] - 1) < 0.04
        assert rows[0]["correlation of std"] > 0.8


if __name__ == "__main__":
    main()
