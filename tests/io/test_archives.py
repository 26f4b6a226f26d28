"""Files in the layouts of public archives, compared with a model of known values."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import xr
from jaxobs.geometry import Status
from jaxobs.io import read_departures, read_observations
from jaxobs.io._standard._options import ReadingOptions
from jaxobs.xr._common._observations import load_observations

FILES = Path(__file__).parents[1] / "data" / "archives"
LETTERS = {"u": Status.USED, "m": Status.MISSING, "r": Status.REJECTED}

pytestmark = pytest.mark.filterwarnings("ignore::jaxobs.JaxobsWarning")


def collocated(name, var, **options):
    return xr.collocate(FILES / name, FILES / "model.nc", var, model_var="f", **options)


def loaded(source, var, **options):
    return load_observations(source, var, ReadingOptions(**options))


# The model's value is the day of March 2021, plus the depth in km.
@pytest.mark.parametrize(
    ("name", "var", "flag", "statuses", "background"),
    [
        (
            "seadatanet.nc",
            "TEMPPR01",
            "TEMPPR01_SEADATANET_QC",
            "uuur",
            [20, 20.1, 20.5, 20.6],
        ),
        (
            "argo_Sprof.nc",
            "PSAL",
            "PSAL_QC",
            "uuuuur",
            [20.01, 20.05, 20.099, 25.01, 25.05, 25.099],
        ),
        (
            "en4_profiles.nc",
            "POTM_CORRECTED",
            "POTM_CORRECTED_QC",
            "uuuuur",
            [20.01, 20.5, 21, 25.01, 25.5, 26],
        ),
        ("bottom_depth.csv", "CTDTMP", None, "uuu", [20.01, 20.496, 20.991]),
        ("depth_and_pressure.csv", "temp", None, "uuu", [20.01, 20.496, 20.991]),
        ("bottle_hy1.csv", "CTDTMP", None, "uuu", [20.26, 20.746, 21.241]),
        ("bottle_hy1.csv", "SALNTY", "SALNTY_FLAG_W", "umr", [20.26, np.nan, 21.241]),
        (
            "mooring_flags.nc",
            "TEMP",
            "TEMP_quality_control",
            "uur",
            [20.02, 21.02, 22.02],
        ),
        (
            "insitu_tac.nc",
            "TEMP",
            "TEMP_QC",
            "uuuuur",
            [20.01, 20.1, 21.01, 21.1, 22.01, 22.1],
        ),
        ("mooring_one_place.nc", "TEMP", None, "uuuu", [20.01, 20.1, 21.01, 21.1]),
        ("ragged.nc", "Temperature", None, "uuuuu", [20, 20.1, 25, 25.1, 25.2]),
        ("name_clash.nc", "temperature", None, "uu", [20, 20.1]),
        ("cast.cnv", "t090C", "flag", "umu", [20.26, np.nan, 20.349]),
        ("erddap_nccsv.csv", "sst", None, "uu", [20, 21]),
    ],
)
def test_samples_of_the_archives(name, var, flag, statuses, background):
    for named in {None, flag}:
        departures = collocated(name, var, flag=named)
        assert_array_equal(departures.status, [LETTERS[x] for x in statuses])
        assert_allclose(departures.background, background, atol=1e-3)


def test_each_parameter_of_a_synthetic_profile_has_its_own_mode():
    observed = collocated("argo_Sprof.nc", "salinity").observed
    assert_allclose(observed, [36.1, 36.2, 36.3, 36.3, 36.4, 30], rtol=1e-6)


def test_positions_go_with_their_times_and_their_casts():
    assert_array_equal(
        collocated("insitu_tac.nc", "TEMP").latitude, np.repeat([30, 31, 32], 2)
    )
    cast = collocated("cast.cnv", "t090C")
    assert (cast.longitude[0], cast.latitude[0]) == (-41.25, 30.5)


@pytest.mark.filterwarnings("ignore::cftime.CFWarning")
def test_a_dataset_that_xarray_decoded_reads_as_its_file_does():
    with xarray.open_dataset(FILES / "seadatanet.nc") as dataset:
        assert loaded(dataset, "TEMPPR01").metadata.time[0] == np.datetime64(
            "2021-03-20"
        )


def test_a_biogeochemical_profile(tmp_path):
    def text(*words):
        return np.array([list(word) for word in words], "S1")

    levels = "N_PROF", "N_LEVELS"
    columns = {
        "DATA_MODE": (levels[:1], text("AR")[0]),
        "PLATFORM_NUMBER": ((levels[0], "STRING4"), text("6901", "6901")),
        "STATION_PARAMETERS": (
            (levels[0], "N_PARAM", "STRING4"),
            [text("PRES", "DOXY"), text("DOXY", "PRES")],
        ),
        "PARAMETER_DATA_MODE": ((levels[0], "N_PARAM"), text("RA", "RR")),
        "CYCLE_NUMBER": (levels[:1], np.int32([1, 2])),
        **dict.fromkeys(("JULD", "LONGITUDE", "LATITUDE"), (levels[:1], [10.0, 20])),
        **dict.fromkeys(("JULD_QC", "POSITION_QC"), (levels[:1], text("11")[0])),
        "PRES": (levels, [[10.0, 20], [10, 99999]]),
        "DOXY": (levels, [[41.0, 42], [43, 99999]]),
        "DOXY_QC": (levels, text("33", "3 ")),
        "DOXY_ADJUSTED": (levels, [[48.0, 49], [99999, 99999]]),
        "DOXY_ADJUSTED_QC": (levels, text("12", "  ")),
    }
    with netCDF4.Dataset(tmp_path / "BD.nc", "w") as root:
        for name, size in {
            "N_PROF": 2,
            "N_LEVELS": 2,
            "N_PARAM": 2,
            "STRING4": 4,
        }.items():
            root.createDimension(name, size)
        for name, (dims, values) in columns.items():
            root.createVariable(name, np.asarray(values).dtype, dims)[:] = np.asarray(
                values
            )
    data = loaded(tmp_path / "BD.nc", "oxygen")
    assert_array_equal(data.given_values, [48, 49, 43])
    assert_array_equal(data.values, [48, 49, np.nan])


def profiles(**variables):
    casts = {
        "lon": ("cast", [1.0, 2, 3]),
        "lat": ("cast", [4.0, 5, 6]),
        "time": ("cast", [0.0, 1, 2], {"units": "days since 1770-01-01 00:00:00 UTC"}),
    }
    return xarray.Dataset(casts | variables)


def test_a_variable_that_some_casts_of_the_world_ocean_database_lack():
    flags = {"flag_values": [0, 1, 2], "flag_meanings": "accepted range_out inversion"}
    dataset = profiles(
        z=("z_obs", [0.0, 10, 0, 20, 0, 30, 40], {"ancillary_variables": "z_WODflag"}),
        z_WODflag=("z_obs", [0, 0, 0, 0, 0, 0, 1], flags),
        z_row_size=("cast", [2, 2, 3], {"sample_dimension": "z_obs"}),
        Salinity=(
            "S_obs",
            [35.1, 35.2, 35.3, 35.4, 35.5],
            {"ancillary_variables": "Salinity_WODflag Salinity_origflag"},
        ),
        Salinity_WODflag=("S_obs", [0, 2, 0, 0, 0], flags),
        Salinity_origflag=("S_obs", [7, 0, 1, 0, 1]),
        Salinity_row_size=("cast", [2, np.nan, 3], {"sample_dimension": "S_obs"}),
        Bottom_Depth=("cast", [900.0, 800, 700]),
    )
    data = loaded(dataset, "salinity")
    assert_array_equal(data.positions["lon"], [1, 1, 3, 3, 3])
    assert_array_equal(data.metadata.depth, [0, 10, 0, 30, 40])
    assert_array_equal(data.values, [35.1, np.nan, 35.3, 35.4, np.nan])
    assert data.metadata.time[-1] == np.datetime64("1770-01-03")


def test_profiles_at_stations_in_an_indexed_ragged_array():
    dataset = xarray.Dataset(
        {
            "lon": ("station", [1.0, 2]),
            "lat": ("station", [4.0, 5]),
            "owner": ("profile", [1, 0, 1], {"instance_dimension": "station"}),
            "length": ("profile", [1, 2, 1], {"sample_dimension": "obs"}),
            "when": ("profile", [1.0, 2, 3], {"units": "days since 2000-01-01"}),
            "down": ("obs", [5.0, 6, 7, 8], {"axis": "Z", "units": "m"}),
            "v": ("obs", [1.0, 2, 3, 4]),
        }
    )
    data = loaded(dataset, None)
    assert_array_equal(data.positions["lon"], [2, 1, 1, 2])
    assert_array_equal(data.metadata.time.dt.day, [2, 3, 3, 4])
    assert_array_equal(data.metadata.depth, [5, 6, 7, 8])
    with pytest.raises(ValueError, match="add up to 40"):
        loaded(dataset.assign(length=dataset["length"].copy(data=[10, 20, 10])), "v")


def test_padding_gives_no_rows_and_a_nominal_depth_will_do():
    meanings = "no_qc_performed good_data bad_data_that_are_correctable nominal_value"
    flags = {"flag_values": [0, 1, 3, 7], "flag_meanings": meanings}
    levels = "cast", "level"
    dataset = profiles(
        DEPH=(
            levels,
            [[5, 10], [5, np.nan], [5, 10]],
            {"ancillary_variables": "DEPH_QC"},
        ),
        DEPH_QC=(levels, [[7, 7], [7, np.nan], [0, 3]], flags),
        TEMP=(
            levels,
            [[1, 2], [3, np.nan], [4, 5]],
            {"ancillary_variables": "TEMP_QC TEMP_DM"},
        ),
        TEMP_QC=(levels, [[1, 3], [1, np.nan], [1, 1]], flags),
        TEMP_DM=(
            levels,
            np.full((3, 2), "R"),
            {"flag_values": "R, D", "flag_meanings": "real-time delayed-mode"},
        ),
    )
    assert_array_equal(loaded(dataset, "TEMP").values, [1, np.nan, 3, 4, np.nan])


def test_a_cchdo_cast(tmp_path):
    (path := tmp_path / "ct1.csv").write_text(
        "CTD,20210401ABC\n# A comment, with commas\nNUMBER_HEADERS = 7\nEXPOCODE = "
        "99XX\nDATE = 20210320\nTIME = 0005\nLATITUDE = 30.5\nLONGITUDE = -41.25\n"
        "DEPTH = 3500\nCTDPRS,CTDPRS_FLAG_W,CTDTMP,CTDTMP_FLAG_W\nDBAR,,ITS-90,\n"
        "2.0,2,19.1,2\n4.0,2,-999.0000,9\n6.0,4,19.0,2\n8.0,2,18.9,6\nEND_DATA\nA "
        "note\n"
    )
    data = loaded(path, "temperature")
    assert_array_equal(data.values, [19.1, np.nan, np.nan, 18.9])
    assert_allclose(data.metadata.depth, [2, 4, 6, 8], rtol=0.01)
    assert_array_equal(data.metadata.time, np.datetime64("2021-03-20T00:05"))
    assert (data.positions["lon"][0], data.notes) == (-41.25, ())


def test_a_sea_bird_thermosalinograph(tmp_path):
    names = (
        "timeJ: Julian Days",
        "latitude: Latitude [deg]",
        "longitude: Longitude [deg]",
        "t068C: Temperature [IPTS-68, deg C]",
        "flag: 0",
    )
    (path := tmp_path / "tsg.cnv").write_text(
        "* Sea-Bird SBE 21 Data File:\n"
        + "".join(f"# name {k} = {name}\n" for k, name in enumerate(names))
        + "# start_time = Dec 31 2020 12:00:00 [System UTC]\n# bad_flag = -9.990e-29\n"
        "*END*\n 366.500000   30.00000-141.000000    25.0060  0.000e+00\n"
        " 367.250000   31.00000-142.000000    25.0060 -9.990e-29\n"
    )
    data = loaded(path, "temperature")
    assert_allclose(data.values, [25, np.nan], atol=1e-6)
    assert_array_equal(data.positions["lon"], [-141, -142])
    assert_array_equal(
        data.metadata.time, np.array(["2020-12-31T12", "2021-01-01T06"], "M8[s]")
    )


def test_nccsv_has_attributes_and_scalars(tmp_path):
    (path := tmp_path / "buoy.csv").write_text(
        '*GLOBAL*,Conventions,"NCCSV-1.2"\nlongitude,*SCALAR*,-41.5d\nlatitude,*SCALAR*,30d\n'
        "time,units,seconds since 1970-01-01T00:00:00Z\nsst,*DATA_TYPE*,float\n"
        "sst,_FillValue,-99f\nsst,ancillary_variables,check\ncheck,flag_values,0b,1b\n"
        'check,flag_meanings,"pass fail"\n*END_METADATA*\n'
        "time,sst,check\n86400,19.5,0\n86400,-99,0\n86400,19.7,1\n*END_DATA*\n"
    )
    data = loaded(path, "sst")
    assert_array_equal(data.given_status, [LETTERS[x] for x in "umr"])
    assert (data.positions["lon"][0], data.metadata.time[0]) == (
        -41.5,
        np.datetime64("1970-01-02"),
    )


def test_observations_in_a_zarr_store(tmp_path):
    dataset = profiles(v=("cast", [7.0, 8, 9]))
    dataset.to_zarr(tmp_path / "casts.zarr", consolidated=False)
    assert_array_equal(read_observations(tmp_path / "casts.zarr")["v"], [7, 8, 9])


def test_an_old_dart_file_is_named():
    with pytest.raises(ValueError, match="is an old DART file"):
        read_departures(FILES / "old_header.final")


def test_en4_checks_a_temperature_by_its_potential_temperature(tmp_path):
    levels = "N_PROF", "N_LEVELS"
    xarray.Dataset(
        {
            "LONGITUDE": ("N_PROF", [-30.25]),
            "LATITUDE": ("N_PROF", [40.75]),
            "DATA_MODE": ("N_PROF", [b"D"]),
            "DEPH_CORRECTED": (levels, [[5.0, 50]], {"units": "metre"}),
            "TEMP": (levels, [[15.0, 35]]),
            "POTM_CORRECTED": (levels, [[15.0, 35]]),
            "POTM_CORRECTED_QC": (levels, [[b"1", b"4"]]),
            "QC_FLAGS_LEVELS": (levels, [[0, 2048]]),
        }
    ).to_netcdf(tmp_path / "en4.nc")
    data = load_observations(tmp_path / "en4.nc", "TEMP", ReadingOptions())
    assert_array_equal(data.given_status, [Status.USED, Status.REJECTED])
    assert_array_equal(data.metadata.depth, [5, 50])


def test_a_value_outside_its_valid_range_is_not_used():
    mooring = xarray.Dataset(
        {"TEMP": ("TIME", [20.0, 19, 55], {"valid_min": -2.5, "valid_max": 40.0})},
        {"lon": 150.0, "lat": -34.0},
    )
    data = load_observations(mooring, "TEMP", ReadingOptions())
    assert_array_equal(data.given_status == Status.USED, [True, True, False])
