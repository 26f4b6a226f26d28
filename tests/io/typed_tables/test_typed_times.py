"""Dates and clock times as people type them: read right, or refused by name."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxobs.io import read_departures
from tests.io.typed_tables.samples import TABLES, sample


def times(*texts):
    return np.array(texts, "M8[s]")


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


def test_departures_take_their_times_from_parts():
    departures = read_departures(TABLES / "departures_ymd.csv")
    assert_array_equal(departures.time[:2], times("2024-01-13T06", "2024-02-13T06"))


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
