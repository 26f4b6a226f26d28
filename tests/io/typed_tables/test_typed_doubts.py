"""Unclear or impossible columns, which are refused with the option that helps."""

import numpy as np
import pytest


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
