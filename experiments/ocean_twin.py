"""A simulated tropical Pacific, with its winds and its data, for twin experiments.

The truth is the model under the true wind, plus eddies too small for its grid, which
are strong in the west and in a band north of the equator. The filter has only a wind
product with an error, and a second such product from which to judge that error.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import xarray
from scipy import ndimage, signal

from experiments import ocean, report
from jaxobs import ensemble, estimate, xr

DAYS = 10  # In a cycle.
INSTRUMENT_STD = {"temperature": 0.1, "sea level": 0.015, "current": 0.02}
HALF_WIDTH = {  # The paper's ellipses.
    "temperature": (30 * ocean.DEGREE, 15 * ocean.DEGREE),
    "sea level": (15 * ocean.DEGREE, 7.5 * ocean.DEGREE),
    "current": (15 * ocean.DEGREE, 7.5 * ocean.DEGREE),
}
BOX, LAYERS = (16, 6), (0, 50, 100, 150)
SMALL = {"cycles": 30, "members": 16, "seed": 0}
REGIONS = {
    "basin": {},
    "west": {"lon": (140, 180)},
    "centre": {"lon": (180, 220)},
    "east": {"lon": (220, 280)},
}


def network(rng):
    """Return a table of moorings, altimeter tracks and current meters.

    Each row is a station. Its datum is its `offset`, plus its `weights` times each
    variable's two modes there.
    """

    def stations(kind, weights, *, depth=0, offset=0, **columns):
        table = pandas.DataFrame(columns).assign(type=kind, depth=depth, offset=offset)
        return table.assign(weights=[weights] * len(table))

    array = np.meshgrid(np.linspace(150, 266, 12), np.linspace(-9, 9, 5))
    lon, lat = (x.ravel() + rng.uniform(-1, 1, x.size) for x in array)
    moorings = {"lon": lon, "lat": lat, "withheld": rng.permutation(lon.size) % 3 == 0}
    track = np.arange(15).repeat(16)
    along = np.tile(np.linspace(-11, 11, 16), 15)
    across = 152 + 8 * track + (-1) ** track * along / 2
    tracks = {"lon": across, "lat": along, "withheld": track % 5 == 2}
    meters = {"lon": [165.0, 190, 220, 250], "lat": 0, "withheld": True}
    levels = zip(ocean.DEPTHS, ocean.WARMING, ocean.MEAN_TEMPERATURE, strict=True)
    parts = [
        stations(
            "temperature", [0, 0, 0, 0, *warming], depth=z, offset=mean, **moorings
        )
        for z, warming, mean in levels
    ]
    parts.append(stations("sea level", [0, 0, 0, 0, 1, 1], **tracks))
    parts.append(stations("current", [1, 1, 0, 0, 0, 0], **meters))
    return pandas.concat(parts, ignore_index=True)


def random_wind(rng, days, std, memory):
    """Return a stress that is smooth over about 20 by 5 degrees, and `memory` days."""
    white = rng.normal(
        size=(days + 5 * memory, 2, ocean.LAT.size + 12, ocean.LON.size + 20)
    )
    smooth = ndimage.gaussian_filter(white, (2, 3.5), axes=(2, 3))[..., 6:-6, 10:-10]
    red = signal.lfilter([1], [1, -np.exp(-1 / memory)], smooth, axis=0)[-days:]
    return red / red.std() * std * np.reshape([1, 0.6], (2, 1, 1))


def eddy_std(lon, lat):
    """Return the standard deviation of the eddies in each mode's sea level, in m."""
    west = np.exp(-(((lon - 146) / 20) ** 2))
    band = np.exp(-(((lat - 5) / 4) ** 2) - ((lon - 235) / 30) ** 2)
    return 0.005 + 0.04 * west + 0.03 * band


def eddies(rng, lon, lat, days, waves=200):
    """Return the eddies' sea level on (day, mode, station).

    They are a sum of waves of 60-200 km and of 12-40 days.
    """
    wavenumber = 2 * np.pi / rng.uniform(60, 200, (2, waves, 1))
    heading, phase = rng.uniform(0, 2 * np.pi, (2, 2, waves, 1))
    phase = phase + wavenumber * ocean.DEGREE * (
        np.cos(heading) * lon + np.sin(heading) * lat
    )
    turning = np.exp(2j * np.pi * days[:, None] / rng.uniform(12, 40, (2, 1, waves)))
    unit = (turning @ np.exp(1j * phase)).real * (2 / waves) ** 0.5
    return unit.swapaxes(0, 1) * eddy_std(lon, lat)


class Twin:
    """Two periods of `cycles`: one to learn the errors from, and one to assimilate.

    `mean_wind_error` is the fraction of the trade winds that both products lack.
    """

    def __init__(self, seed=0, *, cycles=146, members=64, mean_wind_error=0.0):
        rng = np.random.default_rng(seed)
        self.cycles = cycles
        self.size = members
        self.keys = jax.random.split(jax.random.key(seed))
        self.stations = stations = network(rng)
        lon, lat = stations["lon"].to_numpy(), stations["lat"].to_numpy()
        weights = np.stack(stations["weights"])
        H = ocean.GRID.interpolation(lon, lat)
        offset = stations["offset"].to_numpy()

        def observe(state, _now=None):
            fields = jax.vmap(H.apply)(state.reshape(-1, *ocean.GRID.shape))
            return offset + (weights.T * fields).sum(axis=0)

        days = np.arange(2 * cycles * DAYS)
        trades = np.zeros((2, *ocean.GRID.shape))
        trades[0] = -0.05 * np.exp(-(((ocean.LON - 215) / 50) ** 2))
        season = 1 + 0.25 * np.cos(2 * np.pi * days / 365.2425)
        wind = np.multiply.outer(season, trades) + random_wind(rng, days.size, 0.01, 60)
        products = [
            wind - mean_wind_error * trades + random_wind(rng, days.size, 0.01, 15)
            for _ in range(2)
        ]
        dates = np.datetime64("1991-01-01", "s") + days * np.timedelta64(1, "D")
        self.forcing = forcing = _forcing_error(products, dates, cycles * DAYS)

        def step(state, now):
            return ocean.advance(state, now.inputs + forcing.fields(now.coefficients))

        def truth(state, stress):
            state = ocean.advance(state, stress)
            return state, observe(state)

        self.step, self.observe = step, observe
        by_cycle = -1, DAYS, *trades.shape
        resolved = jax.lax.scan(truth, jnp.zeros(ocean.SHAPE), wind.reshape(by_cycle))[
            1
        ]
        small = (eddies(rng, lon, lat, days[DAYS - 1 :: DAYS]) * weights.T[4:]).sum(1)
        self.instrument = stations["type"].map(INSTRUMENT_STD).to_numpy() ** 2
        unresolved = eddy_std(lon, lat) ** 2 * (weights[:, 4:] ** 2).sum(axis=1)
        self.true_variance = self.instrument + unresolved
        observed = np.asarray(resolved) + small
        observed += rng.normal(size=small.shape) * self.instrument**0.5
        observed[rng.random(small.shape) < 0.1] = np.nan
        self.wind, self.truth, self.observed, self.time = (
            np.reshape(x, (2, cycles, *x.shape[1:]))
            for x in (
                products[0].reshape(by_cycle),
                np.asarray(resolved),
                observed,
                dates[DAYS - 1 :: DAYS],
            )
        )
        self.localisation = ensemble.Localisation(
            ocean.GRID, np.c_[lon, lat], half_width=HALF_WIDTH, type=stations["type"]
        )

    def run(self, noise, *, after=None, observed=None, withheld=None, **options):
        """Run the first period from rest, or the second `after` a run of the first."""
        period = int(after is not None)
        rest = jnp.zeros(ocean.SHAPE)
        return ensemble.cycle(
            self.step,
            self.observe,
            after.members if period else jnp.stack([rest] * self.size),
            self.observed[period] if observed is None else observed,
            noise,
            self.keys[period],
            inputs=self.wind[period],
            localisation=self.localisation,
            withheld=self.stations["withheld"].to_numpy()
            if withheld is None
            else withheld,
            control=after.control_state if period else rest,
            forcing=self.forcing,
            forcing_steps=DAYS,
            coefficients=after.coefficients if period else None,
            **options,
        )

    def verify(self, run, skip):
        """Verify a run of the second period, without its first `skip` cycles."""
        columns = self.stations[["type", "lon", "lat", "depth"]]
        departures = xr.run_departures(run, time=self.time[1], **columns)
        return xr.verify(departures, regions=REGIONS, box=BOX, layers=LAYERS, skip=skip)

    def rows(self, kind, *, withheld=None):
        """Say which stations are of a type, and optionally withheld or not."""
        is_of_kind = (self.stations["type"] == kind).to_numpy()
        return (
            is_of_kind
            if withheld is None
            else is_of_kind & (self.stations["withheld"] == withheld).to_numpy()
        )


def parser(description):
    parser = report.parser(description)
    parser.add_argument("--cycles", type=int, default=146, help="of ten days")
    parser.add_argument("--members", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    return parser


def boxes(twin):
    """Return the number of each station's group, by its type, depth and box."""
    stations = twin.stations
    keys = ["type", "depth", stations["lon"] // BOX[0], stations["lat"] // BOX[1]]
    return stations.groupby(keys).ngroup().to_numpy()


def estimated_karspeck(twin, free):
    """Return each station's variance by Karspeck's method, from a free run.

    It is that of its box after the spin-up, and never below the instrument's own.
    """
    skip = twin.cycles // 5
    group = boxes(twin)
    by_box = estimate.karspeck(
        free.observed[skip:].ravel(),
        free.predicted[skip:].swapaxes(0, 1).reshape(twin.size, -1),
        group=np.tile(group, twin.cycles - skip),
    )
    return np.maximum(np.asarray(by_box.variance)[group], twin.instrument)


def estimated_fu(twin, free):
    """Return each station's variance by Fu's method, and the station's own split.

    The variance is the mean over its box after the spin-up, from the control run, and
    is never below the instrument's own.
    """
    skip = twin.cycles // 5
    split = jax.vmap(estimate.fu, 1)(free.observed[skip:], free.control[skip:])
    pooled = pandas.Series(split.observation.variance).groupby(boxes(twin))
    return np.maximum(pooled.transform("mean").to_numpy(), twin.instrument), split


def recommended(twin, run):
    """Return the variance that `diagnose` recommends from a first period's run."""
    columns = twin.stations[["type", "lon", "lat", "depth"]]
    departures = xr.run_departures(run, time=twin.time[0], **columns)
    by = f"type,depth,lon:{BOX[0]},lat:{BOX[1]}"
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = xr.diagnose(departures, by=by, start=twin.time[0][twin.cycles // 5])
        variance = xr.assigned_variance(result, columns)
    return np.where(
        variance.isnull(), twin.instrument, variance
    )  # Currents are withheld.


def _forcing_error(products, dates, days):
    """Return the modes of the wind's error, from two products' first `days`."""
    coordinates = {"time": dates[:days], "lat": ocean.LAT, "lon": ocean.LON}
    dims = "time", "component", "lat", "lon"
    first, second = (
        xarray.DataArray(
            x[:days], coordinates | {"component": ["east", "north"]}, dims
        ).to_dataset("component")
        for x in products
    )
    modes = xr.forcing_modes(first, second, seasonal="auto" if days > 730 else "mean")
    patterns = modes.to_dataarray().transpose("mode", ...).values
    # The difference of two like products holds the error of each.
    return ensemble.Forcing(patterns / 2**0.5, modes["timescale"].values)
