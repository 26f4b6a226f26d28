"""Tables as people type them: each is read right, or refused by name."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs.geometry import Status
from jaxobs.io import read_departures
from jaxobs.io._standard._options import ReadingOptions
from jaxobs.xr._common._observations import load_observations

TABLES = Path(__file__).parents[1] / "data" / "typed_tables"
WEST, NORTH = [-25.5, -26.5, -27.5], [34, 33.5, 34.2]
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    """Read some columns, with "|" between the rows, and with any others they lack."""

    def read(text, *, placed=True, var="v", **options):
        header, *rows = text.split("|")
        extra = ("lon,lat,", "5.5,40.5,") if placed else ("", "")
        lines = [extra[0] + header, *(extra[1] + row for row in rows)]
        if var not in header.split(","):
            lines = [f"{x},{38 + k / 7 if k else var}" for k, x in enumerate(lines)]
        (tmp_path / "t.csv").write_text("\n".join(lines), encoding="utf-8")
        return load_observations(tmp_path / "t.csv", var, ReadingOptions(**options))

    return read


def sample(name, **options):
    return load_observations(
        TABLES / f"{name}.csv", "salinity", ReadingOptions(**options)
    )


def times(*texts):
    return np.array(texts, "M8[s]")


@pytest.mark.parametrize(
    ("name", "lon", "lat"),
    [
        ("west_in_name", WEST, NORTH),
        ("west_in_units", WEST, NORTH),
        ("hemisphere_column", WEST, NORTH),
        ("degrees_minutes_cell", WEST, [34.25, 33.75, 34.2]),
        ("minutes_column", [5.5, 6.9, 7.2], [40.75, 41.25, 39.95]),
        ("minutes_two_row_header", [5.5, 6.9], [40.75, 41.25]),
    ],
)
def test_sample_positions(name, lon, lat):
    data = sample(name)
    assert_allclose([data.positions["lon"], data.positions["lat"]], [lon, lat])
    assert not data.notes


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("year_jday", ["2024-01-13", "2024-12-15"]),
        ("minute_mm", ["2024-01-13T14:10", "2024-02-14T09:05", "2024-03-15T23:45"]),
        ("hour_hhmm", ["2024-01-13T14:30", "2024-01-14T09:15"]),
        ("hour_fill", ["2024-01-13T14:00", "2024-01-14"]),
        ("date_hour", ["2024-01-13T14:00", "2024-01-14T23:00"]),
        ("date_time_utc", ["2024-01-13T14:30", "2024-01-14T23:15"]),
        ("time_zone_in_header", ["2024-01-13T04:30", "2024-01-13T23:15"]),
        ("ymd_clock", ["2024-01-13T14:30", "2024-01-14T09:15"]),
        ("date_hhmm", ["2024-01-13T14:30", "2024-01-14T00:05"]),
        ("decimal_year", ["2024-01-13T12:24:46", "2024-07-02"]),
        ("month_name", ["2024-01-13", "2024-02-14"]),
        ("year_two_digits", ["1998-01-13", "2004-01-15"]),
    ],
)
def test_sample_times(name, expected):
    assert_array_equal(sample(name).metadata.time, times(*expected))


@pytest.mark.parametrize("name", ["bottom_depth", "bottom_depth_pressure"])
def test_a_bottom_depth_does_not_pass_for_the_samples(name):
    data = sample(name)
    assert_allclose(data.metadata.depth, [9.92, 99.2], rtol=1e-3)
    assert "'DEPTH' lies below the samples" in data.notes[0]


def test_words_and_detection_limits_among_the_values():
    with pytest.raises(ValueError, match=r"line 3: 'n.d.' .*--missing 'n.d.'"):
        sample("not_detected")
    data = sample("not_detected", missing=["n.d."])
    assert_array_equal(data.values, [0.31, NAN, 0.025])
    assert_array_equal(data.metadata.detection_limit, [NAN, NAN, 0.05])
    assert "'<0.05' is 0.025" in data.notes[0]
    assert np.isnan(sample("not_detected", missing=["N.D.", "<0.05"]).values[1:]).all()


def test_departures_take_their_times_from_parts():
    departures = read_departures(TABLES / "departures_ymd.csv")
    assert_array_equal(departures.time[:2], times("2024-01-13T06", "2024-02-13T06"))


@pytest.mark.parametrize(
    ("text", "lon", "lat"),
    [
        ("lon,lat|64.5W,32.25S", -64.5, -32.25),
        ("lon,lat|W 64 30,S 32 15 36", -64.5, -32.26),
        ("lon,lat|64°30\u203200\u2033W,32:15N", -64.5, 32.25),
        ("lon,lat|-0 30.0,-0 15.0", -0.5, -0.25),
        ("LongitudeWest,LatitudeSouth|64.5,32.25", -64.5, -32.25),
        ("Lon (°W),Lat (°S)|-64.5,-32.25", -64.5, -32.25),
        ("Long (degW),Lat (degS)|64.5,32.25", -64.5, -32.25),
        ("lonW,latN|64.5,32.25", -64.5, 32.25),
        ("Lon (E/W),Lat (N/S)|-64.5,32.25", -64.5, 32.25),
        (
            "lon_deg,lon_min,lon_hem,lat_deg,lat_min,lat_hem|64,30,W,32,15,S",
            -64.5,
            -32.25,
        ),
        ("Lat,min,sec,N/S,Lon,min,sec,E/W|32,15,36,S,64,30,0,W", -64.5, -32.26),
        ("Lon (deg),Lon (min),Lat (deg),Lat (min)|-0,30,32,15", -0.5, 32.25),
        ("LonDeg,LonMin,LatDeg,LatMin|-64,30,32,15", -64.5, 32.25),
        ("lon,lat,hemisphere|64.5,32.25,SW", -64.5, -32.25),
        ("lon (dd.mm),lat (dd.mm)|-64.30,32.15", -64.5, 32.25),
        ("lon [dddmm.mm],EW,lat [ddmm.mm],NS|06430.0,W,3215.6,N", -64.5, 32.26),
        ("lon (ddmmss),lat (ddmmss)|-643000,321536", -64.5, 32.26),
        ("lon [rad],lat [radians]|-1,0.5", np.degrees(-1), np.degrees(0.5)),
        ("lon,lat,lon_end,lat_end|5.5,40.5,6,41", 5.5, 40.5),
        ("lon,lat,lon_min,lon_max|5.5,40.5,5,6", 5.5, 40.5),
        ("lon,lat,lon_deg,lon_min,lat_deg,lat_min|5.5,40.5,5,30,40,30", 5.5, 40.5),
        ("Lon [ºW],Lat [ºS]|64.5,32.25", -64.5, -32.25),
        ("Longitude Ouest,Latitude Sud|64.5,32.25", -64.5, -32.25),
        ("lon (positive west),lat (S+)|64.5,-32.25", -64.5, 32.25),
        ("lon (east negative),lat (north negative)|64.5,32.25", -64.5, -32.25),
        ("lon (-W),lat (- = S)|64.5,32.25", 64.5, 32.25),
        ("lon (west is negative),lat (S<0)|64.5,32.25", 64.5, 32.25),
        ("LATD,LATM,LOND,LONM|32,15,-64,30", -64.5, 32.25),
        ("Lat grados,Lat minutos,Lon grados,Lon minutos|32,15,-64,30", -64.5, 32.25),
        ("lat_d,lat_m,lat_s,lon_d,lon_m,lon_s|32,15,36,-64,30,0", -64.5, 32.26),
        ("lon (ddd.mmss),lat (dd.mmss)|-64.3000,32.1536", -64.5, 32.26),
        ("Start Longitude,Start Latitude|5.5,40.5", 5.5, 40.5),
    ],
)
def test_positions(read, text, lon, lat):
    assert_allclose(list(read(text, placed=False).positions.values()), [[lon], [lat]])


def test_a_header_of_three_rows(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text(
        "lon,lat,depth,v\nlongitude west,latitude,of the bottle,salinity\n"
        "deg,deg,ft,PSU\n25.5,34,100,37.1\n"
    )
    data = load_observations(path, "v", ReadingOptions())
    assert (data.positions["lon"], data.attributes["units"]) == (-25.5, "PSU")
    assert_allclose(data.metadata.depth, 30.48)


def test_units_in_a_comment_under_the_header(tmp_path):
    path = tmp_path / "buoy.csv"
    path.write_text("#lon,lat,depth,v\n#degW,degN,ft,degC\n64.75,31.75,100,20\n")
    data = load_observations(path, "v", ReadingOptions())
    assert_allclose([data.positions["lon"], data.metadata.depth], [[-64.75], [30.48]])


def test_minutes_that_pass_for_decimals_are_noticed(read):
    rng = np.random.default_rng(0)
    degrees, minutes = rng.integers(30, 40, (40, 2)), rng.integers(0, 60, (40, 2))
    text = "lon,lat|" + "|".join(f"{a:.2f},{b:.2f}" for a, b in degrees + minutes / 100)
    with pytest.raises(ValueError, match=r"look like minutes.*--units 'lon=dd.mm'"):
        read(text, placed=False)
    data = read(text, placed=False, units={"lon": "dd.mm", "lat": "dd.mm"})
    assert_allclose(data.positions["lat"], (degrees + minutes / 60)[:, 1])
    data = read(text, placed=False, units={"lon": "degrees"})
    assert_allclose(data.positions["lat"], (degrees + minutes / 100)[:, 1])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("date,time|2024-01-13,24:00", "2024-01-14"),
        ("time|2024-01-13 24:00", "2024-01-14"),
        ("date,time|13.01.2024,2:30 pm", "2024-01-13T14:30"),
        ("date,time|20240113,143015", "2024-01-13T14:30:15"),
        ("date,time|20240113,0005", "2024-01-13T00:05"),
        ("date,time [h]|2024-01-13,14.5", "2024-01-13T14:30"),
        ("date,time [days]|2024-01-13,0.75", "2024-01-13T18:00"),
        ("date,Time (hh.mm)|2024-01-13,14.30", "2024-01-13T14:30"),
        ("date,hour,minute,second|2024-01-13,14,30,15", "2024-01-13T14:30:15"),
        ("date,hr,min|2024-01-13,14,30", "2024-01-13T14:30"),
        ("date,UTC|2024-01-13,14:30", "2024-01-13T14:30"),
        ("date_utc,time_local,time_utc|2024-01-13,09:30,14:30", "2024-01-13T14:30"),
        ("date,time,timezone|2024-01-13,14:30,UTC-3", "2024-01-13T17:30"),
        ("date,time,utc_offset|2024-01-13,14:30,5.5", "2024-01-13T09:00"),
        ("time (Australia/Sydney)|2024-01-13 14:30", "2024-01-13T03:30"),
        ("time (UTC+10)|2024-01-13T14:30Z", "2024-01-13T14:30"),
        ("date (UTC+10)|2024-01-13", "2024-01-13"),
        ("YY,MM,DD,hh,mm|2024,1,13,14,30", "2024-01-13T14:30"),
        ("dd,mm,yyyy|13,1,2024", "2024-01-13"),
        ("Year,Month,Date|2024,January,13", "2024-01-13"),
        ("year,month|2024,2", "2024-02-15"),
        ("year|2023", "2023-07-02T12:00"),
        ("year,doy|2024,366.5", "2024-12-31T12:00"),
        ("Year,Julian Day,Time|2024,13,1430", "2024-01-13T14:30"),
        ("decimal_year|2023.5", "2023-07-02T12:00"),
        ("Date (dd/mm/yyyy)|01/02/2024", "2024-02-01"),
        ("Date (mm/dd/yy)|01/02/24", "2024-01-02"),
        ("date_ddmmyy|010224", "2024-02-01"),
        ("date [yyyyddd]|2024013", "2024-01-13"),
        ("eventDate|2024-01-13T14:30+01:00", "2024-01-13T13:30"),
        ("date,time,AM/PM|2024-01-13,2:30,PM", "2024-01-13T14:30"),
        ("date,time (hh.mm)|2024-01-13,14.30", "2024-01-13T14:30"),
        ("time [Etc/GMT+5]|2024-01-13 09:30", "2024-01-13T14:30"),
        ("Jahr,Monat,Tag,Stunde|2024,1,13,14", "2024-01-13T14"),
        ("time [months since 2000-01-15]|1", "2000-02-15"),
        ("time [days since 2020-01-01 UTC+10]|1", "2020-01-01T14"),
        ("sampled|13Jan2024", "2024-01-13"),
        ("date,date_analysed|2024-01-13,2024-06-01", "2024-01-13"),
        ("date,year,month,Mn,Mo|2024-01-13,2024,1,0.3,5", "2024-01-13"),
        ("time [months since 2000-01-01]|12", "2001-01-01"),
    ],
)
def test_times(read, text, expected):
    assert read(text).metadata.time == np.datetime64(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("depth [cm]|5000", 50),
        ("depth|-50", 50),
        ("Depth (feet)|100", 30.48),
        ("depth_ft|100", 30.48),
        ("Depth in feet|100", 30.48),
        ("depth,depth_units|100,ft", 30.48),
        ("absolute pressure [dbar]|60.1325", 49.6),
        ("depth [fathoms]|10", 18.288),
        ("Sample Depth (m),Bottom Depth (m)|50,2500", 50),
        ("water_depth,depth|2500,50", 50),
        ("depth_m,depth_ft|30.48,100", 30.48),
        ("altitude|-50", 50),
        ("pressure|50", 49.6),
        ("PRES|50", 49.6),
        ("depth [dbar]|50", 49.6),
        ("P [db]|50", 49.6),
        ("pressure [kPa]|500", 49.6),
        ("pressure [bar]|5", 49.6),
        ("depth,pressure|50,51.2", 50),
        ("depth,pressure|,50", 49.6),
        ("depth,pressure|5,1013", 5),
        ("depth,air_pressure|5,1013", 5),
    ],
)
def test_depths(read, text, expected):
    assert_allclose(read(text).metadata.depth, expected, rtol=1e-3)


@pytest.mark.parametrize(
    "text", ["pressure [hPa]|1013", "bottom_depth|2500", "z_score|1"]
)
def test_what_is_not_a_depth(read, text):
    assert "depth" not in read(text).metadata


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("year,doy|2024,13|2024,999", "time"),
        ("year,month,day|2024,1,13|2024,-9,13", "time"),
        ("year,month,day|2024,1,13|-9999,1,13", "time"),
        ("depth|10|-999", "depth"),
        ("depth|10|-9", "depth"),
        ("depth|10|99999", "depth"),
        ("pressure|10|-999", "depth"),
    ],
)
def test_a_fill_that_cannot_be_real_is_missing(read, text, name):
    data = read(text)
    assert_array_equal(data.metadata[name].isnull(), [False, True])
    assert "is taken as missing" in data.notes[0]


@pytest.mark.parametrize(
    "fill",
    [999.999, -999.999, 99.999, -99.999, -9.999, -9.9, -9, -888, -1, -9.99e-29, 9999],
)
def test_fills_among_salinities(read, fill):
    text = f"v|37.51|38.02|{fill}|37.93|38.11"
    with pytest.raises(ValueError, match=rf"line 4: {fill:g} looks like a fill"):
        read(text)
    assert read(text, missing=[fill]).given_status[2] == Status.MISSING
    assert read(text, missing=[NAN]).values[2] == fill


@pytest.mark.parametrize(
    "values",
    [
        [-1, 0.5, 4.2, 12.5],
        [-9, -12.5, 3.1, 0.2],
        [9.99, 9.9, 9, 10.1],
        [99.9, 80.5, 102.3, 95.1],
        [-1, 1, 0, 2],
    ],
)
def test_real_values_that_look_like_fills_stay(read, values):
    assert_array_equal(read("v|" + "|".join(map(str, values))).values, values)


def test_minus_nine_among_nutrients(read):
    with pytest.raises(ValueError, match="-9 looks like a fill"):
        read("v|0.02|12.5|-9|44.1")


@pytest.mark.parametrize(
    ("text", "message", "options", "name", "expected"),
    [
        (
            "date,time|2024-01-13,14",
            "'time'.*--units",
            {"units": {"time": "hours"}},
            "time",
            "2024-01-13T14",
        ),
        (
            "date,Local time|2024-01-13,14:30",
            "'Local time'.*--units",
            {"units": {"local time": "UTC+2"}},
            "time",
            "2024-01-13T12:30",
        ),
        (
            "date,Time (AEST)|2024-01-13,14:30",
            "'Time'.*--units",
            {"units": {"Time": "UTC+10"}},
            "time",
            "2024-01-13T04:30",
        ),
        (
            "date,time,tz|2024-01-13,14:30,3",
            "'tz'.*--units",
            {"units": {"time": "UTC-3"}},
            "time",
            "2024-01-13T17:30",
        ),
        (
            "date,start_time,end_time|2024-01-13,14:30,15:10",
            "'start_time', 'end_time'.*--column",
            {"columns": {"time": "end_time"}},
            "time",
            "2024-01-13T15:10",
        ),
        (
            "start_date,end_date|2024-01-13,2024-02-13",
            "'start_date', 'end_date'.*--column",
            {"columns": {"time": "end_date"}},
            "time",
            "2024-02-13",
        ),
        (
            "year,day|2024,45",
            "'day'.*--column",
            {"columns": {"day_of_year": "day"}},
            "time",
            "2024-02-14",
        ),
        (
            "year,week|2023,45",
            "'week'.*--ignore",
            {"ignore": ["week"]},
            "time",
            "2023-07-02T12",
        ),
        (
            "date,year|2024-01-13,1999",
            "'year'.*--ignore",
            {"ignore": ["year"]},
            "time",
            "2024-01-13",
        ),
        (
            "date|45304",
            "'date'.*1899",
            {"units": {"date": "days since 1899-12-30"}},
            "time",
            "2024-01-13",
        ),
        ("date|202401", "'date'", {"units": {"date": "%Y%m"}}, "time", "2024-01-01"),
        (
            "depth,pressure|10,500",
            "'depth' and 'pressure'.*--column",
            {"columns": {"depth": "depth"}},
            "depth",
            10,
        ),
        (
            "depth|50000",
            "'depth', line 2.*--units",
            {"units": {"depth": "cm"}},
            "depth",
            500,
        ),
        ("depth [sigma]|5", "'depth'.*--units", {"units": {"depth": "m"}}, "depth", 5),
        (
            "water depth|50",
            "'water depth'.*--column",
            {"columns": {"depth": "water depth"}},
            "depth",
            50,
        ),
        (
            "pressure|1013",
            "'pressure'.*--units",
            {"units": {"pressure": "dbar"}},
            "sea_pressure",
            1013,
        ),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(
    read, text, message, options, name, expected
):
    with pytest.raises(ValueError, match=message):
        read(text)
    expected = np.datetime64(expected) if name == "time" else expected
    assert read(text, **options).metadata[name] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Lon_start,Lon_end,lat|5,6,40", "'Lon_start', 'Lon_end' could each be `lon`"),
        ("lon,lat|6430.5,3215.6", "'lon', line 2: 6430.5 cannot be .*ddmm.mm"),
        ("lon,lat|120,95.5", "'lat', line 2: 95.5 cannot be a latitude"),
        ("lon,lat|34N,25W", "'34N' is not a longitude"),
        ("lon,lat|25 75.0 W,34", "minutes and seconds up to 60"),
        ("lon,lat|25W,34|26,34", "line 3: it has no hemisphere"),
        ("lon_w,lat|25,34|-2,34", "'lon_w': it is west, with signs"),
        ("lon,EW,lat|-25,E,34", "negative, and marked E"),
        ("lon,EW,lat|25,W,34|26,X,34", "'EW', line 3: 'X' is not E or W"),
        ("lon,side,lat|25,W,34", "'side': it may be the hemisphere"),
        ("lon,lon_min,lat|25.25,30,34", "'lon_min': .* not whole degrees"),
        ("lon,lon_min,lat|25,75,34", "'lon_min', line 2: 75 cannot be minutes"),
        ("lon,lat,year,month,day|5,40,2024,13,1", "'month', line 2: 13 cannot be"),
        ("lon,lat,year,month,day|5,40,2023,2,29", "'day', line 2: 29 cannot be"),
        ("lon,lat,year,doy|5,40,2023,366", "'doy', line 2: 366 cannot be"),
        ("lon,lat,year,month,day|5,40,2024,Mai,1", "'month', line 2: 'Mai' is not"),
        ("lon,lat,date,hour|5,40,2024-01-13,25", "'hour', line 2: 25 cannot be"),
        ("lon,lat,date,time|5,40,2024-01-13,1475", "'time', line 2: 1475 cannot be"),
        ("lon,lat,date,time|5,40,2024-01-13,25:10", "'time', line 2: '25:10' is not"),
        ("lon,lat,date,minute|5,40,2024-01-13,5", "'minute': .* no hour"),
        ("Longitud (O),lat|64.5,40", "O may be east or west"),
        ("Lat,,Lon,|31,30,-64,30", "it may be the minutes of"),
        ("lon,lat,date,TimeEST|5,40,2024-01-13,09:30", "may be local"),
        ("lon,lat,Date.Time..GMT.04.00|5,40,2024-01-13 09:30", "may be local"),
        ("lon,lat,date_local,time_utc|5,40,2024-01-13,09:30", "is local"),
        ("lon,lat,date,time_local,time_utc|5,40,2024-01-13,0:30,14:30", "or of UTC"),
        ("lon,lat,Niskin depth|5,40,10", "may be the depth of the samples"),
        ("lon,lat,time|5,40,14:30", "'time': it could not be read"),
        ("lon,lat,depth|5,40,10|5,40,20|5,40,-30", "'depth', line 4: -30 cannot be"),
    ],
)
def test_each_part_is_checked(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, placed=False)


@pytest.mark.parametrize(
    ("text", "used"),
    [
        ("qc|1|2|4", "110"),
        ("v_QC|1|3|1|9", "1010"),
        ("QF_v|1|4", "10"),
        ("Quality Flag|1||4", "110"),
        ("V_FLAG_W|2|6|3|1", "1100"),
        ("flag|2|6|2|4", "1110"),
        ("flag|good|Bad|probably good|suspect", "1010"),
        ("status|ok|rejected", "10"),
        ("status|drogued|undrogued", "11"),
        ("v_WODflag|0|1", "10"),
        ("qc|0|0", "11"),
        ("vf|2|2|4", "110"),
        ("t,t_qc|5,1|6,4", "11"),
        ("temp_qc|1|4", "11"),
        ("v_qc,position_qc|1,1|1,4|4,1|1,0", "1001"),
        ("depth,depth_qc|5,1|6,4|7,1", "101"),
        ("v,flag,t,flag|38.1,1,5,4|38.2,4,6,1", "10"),
        ("water_quality|55.3|4", "11"),
    ],
)
def test_flags_are_used_by_default(read, text, used):
    assert_array_equal(read(text).given_status == Status.USED, [x == "1" for x in used])


@pytest.mark.parametrize(
    ("text", "message", "options", "used"),
    [
        ("qc|0|0|1", r"0 \(2 rows\), 1 \(1 row\).*--accept", {"accept": [0]}, "110"),
        ("qc|3|3|1", r"1 \(1 row\), 3 \(2 rows\)", {"accept": ["3"]}, "110"),
        ("quality_level|5|5|2", "'quality_level'", {"accept": [4, 5]}, "110"),
        ("flag|A|B|A", r"A \(2 rows\), B", {"accept": ["A"]}, "101"),
        ("flag|||1", r"blank \(2 rows\)", {"flag": "none"}, "111"),
        ("ice_flag|1|4", "'ice_flag'.*--flag", {"ignore": ["ice_flag"]}, "11"),
        ("ice_flag|1|4", "'ice_flag'.*--ignore", {"flag": "ice_flag"}, "10"),
        ("qc|4|4", r"every value .* 4 \(2 rows\)", {"accept": [4]}, "11"),
    ],
)
def test_an_unknown_scheme_is_refused_with_its_values(
    read, text, message, options, used
):
    with pytest.raises(ValueError, match=message):
        read(text)
    status = read(text, **options).given_status
    assert_array_equal(status == Status.USED, [x == "1" for x in used])


def test_a_flagged_row_may_hold_anything(read):
    data = read("depth,v,qc|10,38.1,1|20,38.2,1|-4e7,-999,4")
    assert_array_equal(data.given_status, [Status.USED, Status.USED, Status.MISSING])
