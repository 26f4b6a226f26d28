"""Simulated files under the names that the manual's commands use."""

import netCDF4
import numpy as np
import pandas
import xarray

from tests import obs_seq
from tests.io.diva_case import write_case

MEMBERS, DEPTHS = 3, np.array([0.0, 30, 80, 150, 400, 1200])
_START = np.datetime64("2005-01-01", "s")


def write_all(folder):
    _in_the_red_sea(stations()).to_csv(folder / "stations.csv", index=False)
    _in_the_red_sea(profiles(60)).to_csv(folder / "bottles.csv", index=False)
    axes = {"lat": np.linspace(16, 27, 11), "lon": np.linspace(34, 43, 12)}
    bathymetry().assign_coords(axes).to_netcdf(folder / "bathymetry.nc")
    _bent(bathymetry().assign_coords(axes)).to_netcdf(folder / "roms_grid.nc")
    drifters = _in_the_red_sea(stations()).rename(columns={"salinity": "u"})
    drifters.assign(u=drifters.u - 38, v=0.1).to_csv(
        folder / "drifters.csv", index=False
    )
    profiles(300).to_csv(folder / "profiles.csv", index=False)
    winds().to_csv(folder / "winds.csv", index=False)
    write_odv(_in_the_red_sea(profiles(60)), folder / "cruise_odv.txt")
    casts = stations().assign(
        lon=lambda x: x.lon / 2 - 1.5, lat=lambda x: x.lat / 2 + 21.5
    )
    write_case(folder / "blacksea", casts.to_csv(sep=" ", header=False, index=False))
    (folder / "argo").mkdir()
    write_argo(profiles(300), folder / "argo" / "1_prof.nc")
    for member in range(MEMBERS):
        (run := folder / f"run{member}").mkdir()
        for year, part in model_run(member).groupby("time.year"):
            part.to_netcdf(run / f"ocean_{year}.nc")
    (folder / "run").mkdir()
    for cycle in range(10):
        path = folder / "run" / f"obs_seq.{cycle}.final"
        path.write_bytes(dart_cycle(cycle).encode("ascii"))
    (folder / "obs_seq.out").write_bytes(dart_cycle(10).encode("ascii"))


def _places(rng, count):
    """Return random positions in the open sea west of Sardinia."""
    return {"lon": rng.uniform(4.5, 8, count), "lat": rng.uniform(38, 42, count)}


def _in_the_red_sea(table):
    """Move a table to the Red Sea, where an automatic grid has few nodes at sea."""
    lat = 19 + 1.75 * (table.lat - 38)
    return table.assign(lat=lat, lon=39.2 - 0.56 * (lat - 19) + (table.lon - 6.25) / 10)


def _salinity(table):
    return 38 + 0.3 * np.sin(2 * table.lon) * np.cos(2 * table.lat)


def stations(count=80):
    rng = np.random.default_rng(0)
    table = pandas.DataFrame(_places(rng, count))
    return table.assign(salinity=_salinity(table) + rng.normal(0, 0.05, count))


def winds(count=400):
    """Return a table with three measurements of each wind."""
    rng = np.random.default_rng(0)
    table, wind = pandas.DataFrame(_places(rng, count)), rng.normal(0, 4, count)
    errors = {"buoy": 1.0, "satellite": 0.7, "model": 1.5}
    return table.assign(**{name: rng.normal(wind, std) for name, std in errors.items()})


def bathymetry():
    axes = {"lat": np.linspace(38, 42, 11), "lon": np.linspace(4, 9, 12)}
    depth = xarray.DataArray(np.full((11, 12), 2000.0), axes, name="bathymetry")
    return depth.where(depth.lon < 8.5, -10).assign_attrs(positive="down", units="m")


def _bent(depth):
    """Return a bathymetry as ROMS writes its grid, and turned a little."""
    lon, lat = np.meshgrid(depth.lon, depth.lat)
    fields = {"lon_rho": lon - (lat - 21) / 9, "lat_rho": lat + (lon - 38) / 10}
    fields |= {"h": abs(depth.values), "mask_rho": 1.0 * (depth.values > 0)}
    return xarray.Dataset({k: (("eta_rho", "xi_rho"), x) for k, x in fields.items()})


def profiles(count):
    """Return `count` profiles of five depths, from six cruises in 2005 and 2006."""
    rng = np.random.default_rng(1)
    casts = pandas.DataFrame(_places(rng, count)).assign(
        time=_START + rng.integers(0, 690, count).astype("m8[D]"),
        cruise=[f"cruise {k % 6}" for k in range(count)],
    )
    table = casts.merge(
        pandas.DataFrame({"depth": [10.0, 50, 100, 300, 1000]}), "cross"
    )
    noise = rng.normal(size=(2, len(table)))
    return table.assign(
        salinity=_salinity(table) + table.depth / 2000 + 0.05 * noise[0],
        temperature=18 - table.depth / 250 + 0.5 * noise[1],
    )


def write_odv(table, path):
    columns = {
        "Cruise": table.cruise,
        "Station": table.index // 5,
        "Type": "B",
        "yyyy-mm-ddThh:mm:ss.sss": table.time.dt.strftime("%Y-%m-%dT%H:%M"),
        "Longitude [degrees_east]": table.lon,
        "Latitude [degrees_north]": table.lat,
        "Depth [m]": table.depth,
        "Salinity [psu]": table.salinity,
    }
    pandas.DataFrame(columns).to_csv(path, sep="\t", index=False)


def write_argo(table, path):
    """Write the variables of an Argo profile file that hold real-time data."""
    casts = table[table.depth == 10]
    sizes = {"N_PROF": len(casts), "N_LEVELS": len(table) // len(casts), "STRING8": 8}
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:

        def add(name, kind, values, *dims):
            file.createVariable(name, kind, ("N_PROF", *dims))[:] = np.asarray(values)

        for name, size in sizes.items():
            file.createDimension(name, size)
        add("PLATFORM_NUMBER", "S1", b"1", "STRING8")
        add("CYCLE_NUMBER", "i4", range(len(casts)))
        add("LONGITUDE", "f8", casts.lon)
        add("LATITUDE", "f8", casts.lat)
        add("JULD", "f8", (casts.time - pandas.Timestamp("1950")).dt.days)
        add("DATA_MODE", "S1", b"R")
        add("JULD_QC", "S1", b"1")
        add("POSITION_QC", "S1", b"1")
        columns = {"PRES": "depth", "TEMP": "temperature", "PSAL": "salinity"}
        for name, column in columns.items():
            add(name, "f4", table[column].values.reshape(len(casts), -1), "N_LEVELS")
            add(f"{name}_QC", "S1", b"1", "N_LEVELS")


def model_run(member):
    axes = {
        "time": pandas.date_range("2005", periods=24, freq="MS"),
        "depth": ("depth", DEPTHS, {"units": "m", "positive": "down"}),
        "lat": np.arange(37.0, 44),
        "lon": np.arange(4.0, 10),
    }
    values = np.random.default_rng(member).normal(0, 0.2, (24, DEPTHS.size, 7, 6))
    values += 18 - DEPTHS[:, None, None] / 250
    attributes = {"standard_name": "sea_water_temperature", "units": "degC"}
    return xarray.DataArray(values, axes, list(axes), "temperature", attributes)


def dart_cycle(number, count=60):
    """Return one cycle of a filter that rightly takes both error variances as 1."""
    rng = np.random.default_rng(number)
    truth, *members = rng.normal(280, 1, (21, count))
    observed, prior = truth + rng.normal(size=count), np.mean(members, axis=0)
    copies = {
        "observation": observed,
        "prior ensemble mean": prior,
        "posterior ensemble mean": (observed + prior) / 2,
        "prior ensemble spread": np.std(members, axis=0, ddof=1),
    }
    location = [*rng.uniform(0, 1, (2, count)), np.full(count, 5e4), np.full(count, 2)]
    return obs_seq.Sequence(
        copies,
        {"DART quality control": np.zeros(count)},
        np.column_stack(location),
        np.full(count, 68),
        np.tile([0, 153005 + number], (count, 1)),
        np.ones(count),
        [[]] * count,
    )
