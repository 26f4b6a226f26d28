"""Small files in each system's layout, from known numbers."""

from types import SimpleNamespace

import netCDF4
import numpy as np

EPOCH = np.datetime64("2020-12-15T00:00:00")


def sample(seed, *shape):
    rng = np.random.default_rng(seed)
    observed = rng.normal(280, 10, shape)
    omb = rng.normal(0, 1, shape)
    return SimpleNamespace(
        rng=rng,
        observed=observed,
        omb=omb,
        oma=omb * rng.uniform(0.2, 0.8, shape),
        std=rng.uniform(0.5, 2, shape),
        lon=rng.uniform(0, 360, shape[0]),
        lat=rng.uniform(-90, 90, shape[0]),
        seconds=rng.integers(-180, 180, shape[0]) * 60,
    )


def write_netcdf(path, variables, attributes=None, format="NETCDF4", sizes=None):
    """`variables` maps "group/name" to dimensions, values and perhaps attributes."""
    with netCDF4.Dataset(path, "w", format=format) as root:
        root.setncatts(attributes or {})
        for dimension, size in (sizes or {}).items():
            root.createDimension(dimension, size)
        for name, (dimensions, values, *rest) in variables.items():
            values, dimensions = np.asarray(values), dimensions.split()
            if values.dtype.kind == "S":
                dimensions.append(f"chars{values.itemsize}")
                values = values[..., None].view("S1")
            if values.dtype.kind == "i" and format != "NETCDF4":
                values = values.astype(np.int32)
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in root.dimensions:
                    root.createDimension(dimension, size)
            is_text = values.dtype.kind == "U"
            variable = root.createVariable(
                name, str if is_text else values.dtype, dimensions
            )
            variable.setncatts(rest[0] if rest else {})
            variable[...] = values.astype(object) if is_text else values
    return path


def ioda(path, data, groups, version=3, channels=None):
    location, channel = ("Location", "Channel") if version == 3 else ("nlocs", "nchans")
    metadata = {
        "longitude": (location, data.lon),
        "latitude": (location, data.lat),
        "pressure" if version == 3 else "air_pressure": (location, 0 * data.lat + 5e4),
    }
    if version == 3:
        units = {"units": f"seconds since {EPOCH}Z"}
        metadata["dateTime"] = (location, data.seconds, units)
    else:
        text = np.array([f"{time}Z" for time in EPOCH + data.seconds.astype("m8[s]")])
        metadata["datetime"] = (location, text.astype("S") if version == 1 else text)
    groups = {"ObsValue": data.observed} | groups
    quantity = "brightness_temperature" if channels else "t"
    if version == 1:
        variables = {f"{key}@MetaData": column for key, column in metadata.items()}
        for group, values in groups.items():
            for k, suffix in enumerate([f"_{c}" for c in channels or ()] or [""]):
                column = values[:, k] if channels else values
                variables[f"{quantity}{suffix}@{group}"] = (location, column)
    else:
        variables = {channel: (channel, channels)} if channels else {}
        variables |= {f"MetaData/{key}": column for key, column in metadata.items()}
        dimensions = f"{location} {channel}" if channels else location
        variables |= {f"{g}/{quantity}": (dimensions, v) for g, v in groups.items()}
    return write_netcdf(path, variables, {"sensor": "amsua", "platform": "n19"})


def gsi(path, data, departure, kind="t", rows=slice(None), date=2020121500, **changes):
    ones = np.ones(len(departure))
    columns = {
        "Observation_Class": np.full(len(ones), kind.rjust(7), "S7"),
        "Station_ID": np.arange(len(ones)).astype("S8"),
        "Observation_Type": 120 * ones.astype(int),
        "Latitude": data.lat,
        "Longitude": data.lon,
        "Pressure": 500 * ones,
        "Height": -9.99e9 * ones,
        "Time": data.seconds / 3600,
        "Analysis_Use_Flag": ones,
        "Errinv_Final": 1 / data.std,
    }
    for stem, sign in {"u_": 1, "v_": -1}.items() if kind == "uv" else [("", 1)]:
        columns[f"{stem}Observation"] = sign * data.observed
        columns[f"{stem}Obs_Minus_Forecast_adjusted"] = sign * departure
    variables = {k: ("nobs", v[rows]) for k, v in (columns | changes).items()}
    return write_netcdf(path, variables, {"date_time": date}, "NETCDF3_CLASSIC")


def gsi_radiances(path, data, departure, **changes):
    count, width = departure.shape
    columns = {
        "Channel_Index": np.tile(np.arange(1, width + 1), count),
        "Latitude": data.lat.repeat(width),
        "Longitude": data.lon.repeat(width),
        "Obs_Time": data.seconds.repeat(width) / 3600,
        "Scan_Position": np.arange(count).repeat(width),
        "Observation": data.observed,
        "Obs_Minus_Forecast_adjusted": departure,
        "Obs_Minus_Forecast_adjusted_scaled": departure,
        "QC_Flag": 0 * departure,
        "Inverse_Observation_Error": 1 / data.std,
    }
    variables = {k: ("nobs", v.ravel()) for k, v in (columns | changes).items()}
    variables["sensor_chan"] = ("nchans", [16, 38, 49])
    variables["use_flag"] = ("nchans", [1, -1, 1])
    attributes = {"date_time": 2020121500, "Satellite_Sensor": "iasi_metop-b"}
    return write_netcdf(path, variables, attributes)


def roms_observations(data):
    rows = np.arange(len(data.omb))
    days = {"units": f"days since {EPOCH} GMT".replace("T00", " 00")}
    return {
        "obs_value": ("datum", data.observed),
        "obs_error": ("datum", data.std**2),
        "obs_type": ("datum", 6 + rows % 2),
        "obs_provenance": ("datum", 1 + rows % 2),
        "obs_lon": ("datum", data.lon),
        "obs_lat": ("datum", data.lat),
        "obs_depth": ("datum", np.where(rows % 2, -50.0, 30)),
        "obs_time": ("datum", data.seconds / 86400, days),
    }


def roms_model(data):
    loops = [data.observed, data.observed - data.oma]
    return {
        "NLmodel_initial": ("datum", data.observed - data.omb),
        "NLmodel_value": ("Nouter datum", loops),
        "obs_scale": ("datum", np.arange(len(data.omb)).clip(0, 1.0)),
    }


def roms(path, variables):
    attributes = {"obs_provenance": "\n 1: blended SST \n 2: Argo floats"}
    return write_netcdf(path, variables, attributes, "NETCDF3_64BIT_OFFSET")


def nemo(path, data, flags):
    """The first profile has one level, and then padding."""

    def padded(values):
        values = np.array(values, float)
        values[0, 1:] = 99999
        return ("N_OBS N_LEVELS", values, {"_Fillvalue": 99999.0})

    variables = {
        "LONGITUDE": ("N_OBS", data.lon),
        "LATITUDE": ("N_OBS", data.lat),
        "DEPTH": padded(0 * data.omb + 10 * np.arange(data.omb.shape[1])),
        "JULD": ("N_OBS", data.seconds / 86400),
        "JULD_REFERENCE": ("", np.array(b"20201215000000")),
        "STATION_TYPE": ("N_OBS", np.full(len(data.lon), b" 831")),
    }
    for quantity in ("POTM", "PSAL"):
        variables[f"{quantity}_OBS"] = padded(data.observed)
        variables[f"{quantity}_Hx"] = padded(data.observed - data.omb)
        variables[f"{quantity}_LEVEL_QC"] = ("N_OBS N_LEVELS", flags)
    return write_netcdf(path, variables, format="NETCDF3_CLASSIC")


def odb(path, data, bitfields=None, **changes):
    import pandas
    import pyodc

    columns = {
        "seqno@hdr": np.arange(len(data.omb)) // 2,
        "date@hdr": 20201215,
        "time@hdr": 10203,
        "lat@hdr": data.lat,
        "lon@hdr": data.lon,
        "varno@body": 2,
        "obsvalue@body": data.observed,
        "fg_depar@body": data.omb,
        "an_depar@body": data.oma,
        "obs_error@errstat": 2 * data.std,
        "final_obs_error@errstat": data.std,
    }
    types = dict.fromkeys(bitfields or (), pyodc.BITFIELD)
    with path.open("wb") as file:
        frame = pandas.DataFrame(columns | changes)
        pyodc.encode_odb(frame, file, types=types, bitfields=bitfields)
    return path
