"""One small result of each kind that jaxobs stores, from simulated data.

`python -m tests.stored` writes the samples of the current format that `tests/data`
lacks. It replaces none: they stand for the files that users already have.
"""

import functools
import warnings
from pathlib import Path

import jax
import numpy as np
import xarray

from jaxobs import io, matching, xr
from jaxobs.io._datasets._results import FORMAT_VERSION
from tests import run, users_files

DATA = Path(__file__).parent / "data"
_SALINITY = {"standard_name": "sea_water_practical_salinity", "units": "1"}


def _salinities(table):
    dataset = table.rename_axis("row").to_xarray().drop_vars("row")
    dataset["salinity"].attrs = _SALINITY
    return dataset


def single_map():
    stations = _salinities(users_files.stations(30))
    options = {"length": 100, "variance": 0.05, "edge": "closed"}
    return xr.map_observations(stations, grid=users_files.bathymetry(), **options)


def climatology():
    return xr.map_observations(
        _salinities(users_files.profiles(24)),
        "salinity",
        grid=users_files.bathymetry(),
        levels=[10, 100],
        by="season",
        cross_validate="cruise",
        **{"length": 100, "variance": 0.05, "noise": 0.003, "offset_variance": 0.001},
        edge="closed",
    )


def diagnosis():
    def two_cycles(first):
        later = run.cycle(first + 1)
        later["report"] = later["report"] + run.POINTS
        return xarray.concat([run.cycle(first), later], "obs")

    return xr.diagnose(map(two_cycles, range(0, 12, 2)), cycle="12h")


@functools.cache
def departures():
    runs = [users_files.model_run(k) for k in range(users_files.MEMBERS)]
    table = users_files.profiles(200).query("depth < 100")
    collocated = xr.collocate(table, xarray.concat(runs, "member"), "temperature")
    return xr.prepare(collocated, drop_duplicates=True)


def error_maps():
    return xr.diagnose(departures(), by="box:2,depth:0/30/100")


def covariance_match():
    model = matching.ErrorModel([[0.8]], [[1.0], [0.5]], [[1.0]], [[1.0, 1.0]])
    record = np.asarray(model.simulate([1, 1], jax.random.key(0), 60))
    series = xarray.DataArray(record, dims=("time", "series"), attrs={"units": "m"})
    return xr.match_covariances(series, model, lags=(0, 1))


def verification():
    return xr.verify([run.cycle(number) for number in range(4)], box=90)


KINDS = {
    kind.__name__: kind
    for kind in (
        single_map,
        climatology,
        diagnosis,
        departures,
        error_maps,
        covariance_match,
        verification,
    )
}


def write(kind, path):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        io.write(KINDS[kind](), path)


def main():
    jax.config.update("jax_enable_x64", True)
    folder = DATA / f"format_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for kind in KINDS:
        if not (path := folder / f"{kind}.nc").exists():
            write(kind, path)
            print(f"Wrote {path}")


if __name__ == "__main__":
    main()
