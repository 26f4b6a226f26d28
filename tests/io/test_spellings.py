"""A seeded property: a table written in any supported spelling reads back the same."""

import csv
import gzip

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs.geometry import Status
from jaxobs.io import read_departures
from jaxobs.io._standard._options import ReadingOptions
from jaxobs.xr._common._observations import load_observations

ROWS = 12


def _angle_parts(values, letters):
    minutes = np.round(np.abs(values) * 60, 6)
    return (
        (minutes // 60).astype(int),
        minutes % 60,
        np.where(values < 0, *letters[::-1]),
    )


def _in_degrees(name, values, letters):
    return {name: values}


def _counted_backwards(name, values, letters):
    if (values > 0).any():
        return {f"{name} (deg {letters[0]})": values}
    return {f"{name}_{letters[1]}": -values}


def _with_a_letter(name, values, letters):
    hemispheres = _angle_parts(values, letters)[2]
    return {
        name: [f"{abs(x):.8f}{h}" for x, h in zip(values, hemispheres, strict=True)]
    }


def _in_one_cell(name, values, letters):
    parts = zip(*_angle_parts(values, letters), strict=True)
    return {name: [f"{d}°{m:.4f}'{h}" for d, m, h in parts]}


def _in_three_columns(name, values, letters):
    names = f"{name}_deg", f"{name}_min", letters
    return dict(zip(names, _angle_parts(values, letters), strict=True))


def _as_nmea(name, values, letters):
    degrees, minutes, _ = _angle_parts(values, letters)
    return {f"{name} (ddmm.mm)": np.sign(values) * (100 * degrees + minutes)}


ANGLES = (
    _in_degrees,
    _counted_backwards,
    _with_a_letter,
    _in_one_cell,
    _in_three_columns,
    _as_nmea,
)
TIMES = (
    {"time": "%Y-%m-%dT%H:%M:%SZ"},
    {"Date": "%d-%b-%Y", "Time": "%H:%M"},
    {"DATE": "%Y%m%d", "TIME": "%H%M"},
    {"date (dd/mm/yy)": "%d/%m/%y", "time_utc": "%I:%M %p"},
    {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M"},
    {"Yr": "%y", "Mon": "%b", "Day": "%d", "hh": "%H", "mm": "%M"},
    {"year": "%Y", "jday": "%j", "hhmm": "%H%M"},
    {"timestamp": "%Y%m%d%H%M"},
)
DEPTHS = {"depth": 1, "Depth (ft)": 1 / 0.3048, "depth_cm": 100, "z": -1}
FLAGS = {"qc": (1, 4), "OBSERVED_FLAG_W": (2, 3), "Quality": ("good", "bad")}


@pytest.mark.parametrize("seed", range(48))
def test_any_spelling_reads_back_the_same(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def pick(choices):
        return list(choices)[rng.integers(len(choices))]

    lon = (
        rng.integers(1, 170 * 600, ROWS)
        / 600
        * (rng.choice([-1, 1], ROWS) if seed % 2 else -1)
    )
    lat = rng.integers(1, 80 * 600, ROWS) / 600 * pick([-1, 1])
    time = pandas.Timestamp("1955") + pandas.to_timedelta(
        rng.integers(0, 4e7, ROWS), "min"
    )
    depth, observed = rng.uniform(1, 3000, ROWS), rng.normal(35, 1, ROWS)
    is_bad, is_absent = np.arange(ROWS) == 3, np.arange(ROWS) == 5

    spell, vertical, flag, blank = (
        pick(ANGLES),
        pick(DEPTHS),
        pick(FLAGS),
        pick(["", "NA", "-999", "n.d."]),
    )
    groups = [
        spell(pick(["lon", "Longitude", "LONG"]), lon, "EW"),
        spell(pick(["lat", "Latitude"]), lat, "NS"),
        {name: time.strftime(pattern) for name, pattern in pick(TIMES).items()},
        {vertical: depth * DEPTHS[vertical]},
        {"observed": observed, "background": observed + 0.1},
        {flag: np.where(is_bad, *FLAGS[flag][::-1])},
    ]
    frame = pandas.DataFrame(
        {k: x for i in rng.permutation(6) for k, x in groups[i].items()}
    )
    frame.loc[is_absent, "observed"] = np.nan
    delimiter = pick(",;\t")
    text = frame.to_csv(
        sep=delimiter,
        decimal=pick(".,") if delimiter == ";" else ".",
        index=False,
        na_rep=blank,
        quoting=pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=pick(["\n", "\r\n"]),
    )
    content = (pick(["", "Cruise 7, leg 2\n\n"]) + text).encode(
        pick(["utf-8", "utf-16", "cp1252"])
    )
    path = tmp_path / "table"
    path.write_bytes(pick([bytes, gzip.compress])(content))

    missing = [blank] if blank in ("-999", "n.d.") else []
    data = load_observations(path, "observed", ReadingOptions(missing))
    departures = read_departures(path, missing=missing)
    status = np.select(
        [is_bad, is_absent], [Status.REJECTED, Status.MISSING], Status.USED
    )
    for rows, positions, statuses in (
        (data.metadata, data.positions.values(), data.given_status),
        (departures, (departures.longitude, departures.latitude), departures.status),
    ):
        assert_allclose(list(positions), [lon, lat], atol=1e-5)
        assert_allclose(rows.depth, depth)
        assert_array_equal(rows.time, time.to_numpy())
        assert_array_equal(statuses, status)
    assert_allclose(data.given_values, np.where(is_absent, np.nan, observed))
