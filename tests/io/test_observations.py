"""Observations as `map` and `collocate` take them, before any analysis."""

import netCDF4
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs.io import read_departures, read_observations
from jaxobs.io._standard._options import ReadingOptions
from jaxobs.xr._common._observations import as_rows, load_observations

ODV = """\
//<MissingValueIndicators>-99 -77</MissingValueIndicators>
Cruise|Station|Type|yyyy-mm-ddThh:mm:ss.sss|Longitude [degrees_east]|\
Latitude [degrees_north]|Ship:METAVAR:TEXT:20|Sampling depth [m]|QV:SEADATANET|\
Temperature [degC]|QV:SEADATANET|Salinity [psu]|QV:WOD|QV:ODV:SAMPLE
A|1|B|2001-02-03T04:05|10|40|Le Suroit 2|0|1|15|1|38|0|1
|||||||10|0|14|Q|-77|0|1
|||||||20|4|13|1|38.2|0|1
|||||||30|1|12|2|38.3|1|1
|||||||40|1|11|1|38.4|0|8
A|2|B|2001-02-04T00:00:00.000|11|41||0|1|.5
""".replace("|", "\t")


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="obs.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return saved


def mapped(source, var=None, *, deep=False, **options):
    unneeded = () if deep else ("time", "depth")
    return load_observations(source, var, ReadingOptions(**options), unneeded=unneeded)


def read_rows(source, var, options):
    return as_rows(load_observations(source, var, options))


@pytest.mark.parametrize(
    "header",
    [
        "Longitude [degrees_east],Latitude [degrees_north],Salinity",
        " LON , LAT , SALINITY (PSU) ",
        "decimalLongitude,decimalLatitude,salinity",
        "Lon_deg,Lat_deg,salinity",
        "a,b,salinity\ndegrees_east,degrees_north,PSU",
    ],
)
def test_headers(saved, header):
    path = saved(f"{header}\n1,2,3\n")
    data, rows = mapped(path), read_rows(path, "salinity", ReadingOptions())
    assert [*data.positions.values(), data.values] == [1, 2, 3]
    assert [rows.longitude, rows.latitude, rows.observed] == [1, 2, 3]


def test_degrees_west_and_south_have_their_sign(saved):
    path = saved("Lon (°W),Lat (°S),omb\n30,10,3\n")
    assert mapped(path).positions == {"lon": -30, "lat": -10}
    assert read_departures(path).longitude == -30


@pytest.mark.parametrize(
    "written",
    [
        "1958-01-31T18:00:00Z",
        "1958-01-31 20:00+02:00",
        "1958/1/31 18:00",
        "31/01/1958 18:00",
        "1/31/58 6:00 PM",
        "31.01.1958 18:00:00.000",
        "31-Jan-58 18:00",
        "January 31, 1958 18:00 UTC",
        "1958013118",
    ],
)
def test_every_command_reads_the_usual_dates(saved, written):
    path = saved(f"lon;lat;omb;Date\n1;2;3;{written}\n1;2;3;NA\n")
    times = np.array(["1958-01-31T18", "NaT"], "M8[s]")
    assert_array_equal(mapped(path).metadata.time, times)
    assert_array_equal(read_rows(path, "omb", ReadingOptions()).time, times)
    assert_array_equal(read_departures(path).time, times)


@pytest.mark.parametrize(
    ("order", "date"),
    [
        ("day-first", "2003-02-01"),
        ("month-first", "2003-01-02"),
        ("year-first", "2001-02-03"),
    ],
)
def test_day_against_month(saved, order, date):
    path = saved("lon,lat,omb,date,time,version\n1,2,3,01/02/03,6:30,1.2.10\n")
    message = r"obs.csv, '\w+'.*'01/02/03' may be .*--date-order"
    with pytest.raises(ValueError, match=message):
        read_rows(path, "omb", ReadingOptions())
    with pytest.raises(ValueError, match=message):
        read_departures(path)
    assert "--date-order" in mapped(path).notes[0]  # A plain map needs no dates.

    time = np.datetime64(f"{date}T06:30")
    assert mapped(path, date_order=order).metadata.time == time
    assert read_rows(path, "omb", ReadingOptions(date_order=order)).time == time
    departures = read_departures(path, date_order=order)
    assert (departures.time, departures.version) == (time, "1.2.10")


def test_dates_that_contradict_their_order_or_are_serial_numbers(saved):
    path = saved("x,v,date\n1,2,31/01/2024\n")
    with pytest.raises(ValueError, match="'date': not all are month-first"):
        read_observations(path, date_order="month-first")
    with pytest.raises(ValueError, match=r"'date': .* read as month-first dates"):
        mapped(path, deep=True, date_order="month-first")
    with pytest.raises(ValueError, match=r"date \[days since 1899-12-30\]"):
        read_rows(saved("lon,lat,v,date\n1,2,3,43891\n"), "v", ReadingOptions())
    path = saved("lon,lat,v,date [days since 1899-12-30]\n1,2,3,43891\n")
    assert read_rows(path, "v", ReadingOptions()).time == np.datetime64("2020-03-01")


def test_a_fill_is_caught_however_wide_the_range(saved):
    path = saved("lon,lat,omb\n1,2,0\n1,2,5000\n1,2,-999\n")
    for read in (mapped, read_departures):
        with pytest.raises(ValueError, match=r"line 4: -999 .*--missing=-999"):
            read(path)
    assert_array_equal(mapped(path, missing=[-999]).values, [0, 5000, np.nan])


def test_swapped_positions_and_the_option_that_settles_them(saved):
    path = saved("Longitude [degE],Latitude [degN],omb\n10,20,1\n30,140,2\n")
    for read in (mapped, read_departures):
        with pytest.raises(ValueError, match=r"line 3: .*--column lon=lat"):
            read(path)
    swap = {"lon": "lat", "lat": "lon"}
    assert_array_equal(mapped(path, columns=swap).positions["lon"], [20, 140])
    assert_array_equal(
        read_rows(path, "omb", ReadingOptions(columns=swap)).latitude, [10, 30]
    )
    assert_array_equal(read_departures(path, columns=swap).longitude, [20, 140])


def test_columns_of_any_name(saved):
    path = saved("Länge,Breite,Tiefe,depth,T\n1,2,3,4000,5\n")
    columns = {"lon": "länge", "lat": "Breite", "depth": "Tiefe"}
    data = mapped(path, "T", deep=True, columns=columns)
    assert (data.positions, data.metadata.depth) == ({"lon": 1, "lat": 2}, 3)
    flat = mapped(
        saved("longitude,latitude,v\n1,2,3"), columns={"x": "lon", "y": "lat"}
    )
    assert flat.positions == {"x": 1, "y": 2}
    with pytest.raises(ValueError, match="'east' is not among"):
        mapped(path, columns={"east": "Länge"})


def test_labels_that_differ_by_a_slip_are_pointed_out(saved):
    assert "'sst' and 'SST.'" in read_departures(saved("type,omb\nsst,1\nSST.,2")).notes


def test_several_files_are_joined(saved, tmp_path):
    saved("lon,lat,v,STATION,qc\n1,2,3,7,4\n", "a.csv")
    saved("lat;lon;V;station;qc\n5;4;6,5;B;1\n", "b.csv")
    data = mapped(tmp_path / "*.csv", "v", flag="qc")
    assert_array_equal(data.positions["lon"], [1, 4])
    assert_array_equal(data.values, [np.nan, 6.5])
    assert_array_equal(data.metadata.station, ["7", "B"])
    assert_array_equal(mapped(tmp_path / "*.csv", "v").values, [np.nan, 6.5])


def test_odv(saved):
    path, nan = saved(ODV), np.nan
    data = mapped(path, "temp", deep=True)
    assert_array_equal(data.values, [15, nan, nan, 12, nan, 0.5])
    assert_array_equal(data.positions["lon"], [10] * 5 + [11])
    assert_array_equal(data.metadata.depth, [0, 10, 20, 30, 40, 0])
    assert_array_equal(data.metadata.Ship, ["Le Suroit 2"] * 5 + [""])
    assert data.metadata.time[4] == np.datetime64("2001-02-03T04:05")
    assert (data.attributes["units"], data.notes) == ("degC", ())
    assert_array_equal(mapped(path, "salinity").values, [38, *[nan] * 5])
    assert mapped(path, "Salinity [psu]", accept=[0, 1]).values[3] == 38.3
    with pytest.raises(ValueError, match=r"every value .* flagged .*--accept"):
        mapped(path, "salinity", accept=[7])


def test_older_odv_has_the_month_first(saved):
    text = "Cruise,Station,Type,mon/day/yr,hh:mm,Lon (°E),Lat (°N),Depth [m],QF,T,QF\n"
    data = mapped(
        saved(f"{text}A,1,B,02/03/1995,9:00,1,2,0,0,5,0\n,,,,,,,9,0,4,8"), "T"
    )
    assert_array_equal(data.values, [5, np.nan])
    assert_array_equal(data.metadata.time, np.datetime64("1995-02-03T09"))


@pytest.mark.parametrize(
    ("name", "rows", "good"),
    [
        ("BlackSea_2profiles", 15, 15),
        ("sample_ODV", 1, 1),
        ("sample_ODV_qv", 2, 1),
        ("sample_ODV_aggregated", 31, 16),
    ],
)
def test_real_odv(shared, name, rows, good):
    data = mapped(shared / f"data/diva/odv/{name}.txt", "salinity", deep=True)
    assert (data.values.size, np.isfinite(data.values).sum()) == (rows, good)
    assert np.isfinite(data.positions["lon"] + data.metadata.depth).all()


def test_argo(tmp_path):
    def flags(*rows):
        return np.array([list(row) for row in rows], "S1")

    levels, one = ("N_PROF", "N_LEVELS"), "N_PROF"
    columns = {
        "DATA_MODE": (one, flags("RD")[0]),
        "PLATFORM_NUMBER": ((one, "STRING2"), flags("69", "69")),
        "CYCLE_NUMBER": (one, np.int32([1, 2])),
        **dict.fromkeys(("JULD", "LONGITUDE", "LATITUDE"), (one, [10.0, 20])),
        **dict.fromkeys(("JULD_QC", "POSITION_QC"), (one, flags("11")[0])),
    }
    for suffix, shift in (("", 0), ("_ADJUSTED", 0.5)):
        columns[f"PRES{suffix}"] = levels, [[10.0, 20], [10, 99999]]
        columns[f"PRES{suffix}_QC"] = levels, flags("11", "1 ")
        columns[f"TEMP{suffix}"] = levels, np.add([[15, 14], [13, 99999]], shift)
        columns[f"TEMP{suffix}_QC"] = levels, flags("14", "2 ")
    with netCDF4.Dataset(tmp_path / "argo.nc", "w") as root:
        for name in (*levels, "STRING2"):
            root.createDimension(name, 2)
        for name, (dims, values) in columns.items():
            root.createVariable(name, np.asarray(values).dtype, dims)[:] = values
    data = mapped(tmp_path / "argo.nc", "TEMP", deep=True)
    assert_array_equal(data.values, [15, np.nan, 13.5])
    assert_allclose(data.metadata.depth, [9.94, 19.89, 9.94], atol=0.01)
    assert read_observations(tmp_path / "argo.nc").sizes == {"obs": 3}


def test_a_netcdf_table_by_its_attributes_alone(tmp_path):
    described = {
        "a": ([1.0], {"standard_name": "longitude"}),
        "b": ([2.0], {"units": "degree_N"}),
        "c": ([-3.0], {"axis": "Z", "positive": "up", "units": "m"}),
        "d": ([4.0], {"units": "days since 2000-01-01"}),
        "omb": ([5.0], {}),
    }
    path = tmp_path / "obs.nc"
    xarray.Dataset({k: ("n", *x) for k, x in described.items()}).to_netcdf(path)
    data, date = mapped(path, "omb", deep=True), np.datetime64("2000-01-05")
    assert data.positions == {"lon": 1, "lat": 2}
    assert (data.metadata.depth, data.metadata.time) == (3, date)
    departures = read_departures(path)
    assert (departures.longitude, departures.latitude, departures.time) == (1, 2, date)


def test_one_bad_date_is_named_by_its_line(saved):
    dates = ["2024-01-31", "-999", "2024-02-30", "2024-03-01"]
    path = saved("lon,lat,omb,date\n" + "".join(f"1,2,3,{x}\n" for x in dates))
    with pytest.raises(ValueError, match="'2024-02-30', line 4"):
        read_rows(path, "omb", ReadingOptions())
    with pytest.raises(ValueError, match="'2024-02-30', line 4"):
        read_departures(path)
