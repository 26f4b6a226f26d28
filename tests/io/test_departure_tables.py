import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs.geometry import Status
from jaxobs.io import write
from jaxobs.io._datasets._departures import departures_dataset
from jaxobs.io._read import read_departures


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "t.csv").write_text(text)
        return read_departures(tmp_path / "t.csv", **options)

    return read


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_mapped_columns_read_back(tmp_path, delimiter):
    table = np.random.default_rng(ord(delimiter)).uniform(1, 9, (20, 6))
    header = delimiter.join(["sst", "an", "sd", "hx_1", "hx_2", "hx_3"])
    np.savetxt(tmp_path / "t", table, delimiter=delimiter, header=header)
    columns = {"observed": "SST", "analysis": "an", "assigned_std": "sd"}
    departures = read_departures(tmp_path / "t", columns=columns | {"members": "hx_*"})
    assert_allclose(departures.members, table[:, 3:].T)
    assert_allclose(departures.background, table[:, 3:].mean(1))
    assert_allclose(departures.assigned_variance, table[:, 2] ** 2)
    assert (departures.ensemble_size, departures.type[0]) == (3, "sst")


def test_customary_names_need_no_map(read):
    departures = read(
        "Latitude,Longitude,O-B,oma,date,time,channel,pressure [Pa],scan,used\n"
        "10,20,1.5,0.5,2024-01-31,06:30,7,50000,3,1\n"
        "10,20,2.5,1.0,2024-01-31,06:30,8,50000,3,0\n"
        "-999,30,,,2024-02-01,00:00,7,50000,4,1\n"
    )
    assert departures.departures_only == 1
    assert_array_equal(departures.observed - departures.background, [1.5, 2.5, np.nan])
    assert_array_equal(departures.analysis, [1, np.nan, np.nan])
    assert_array_equal(
        departures.status, [Status.USED, Status.REJECTED, Status.MISSING]
    )
    assert_array_equal(departures.report, [0, 0, 1])
    assert_array_equal(departures.latitude, [10, 10, np.nan])
    assert_array_equal(departures.pressure, 500)
    assert_array_equal(departures.scan, [3, 3, 4])
    assert departures.time[0] == np.datetime64("2024-01-31T06:30")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("omb\n1\n2\n", [1, 2]),
        ("Run 3\ntype,omb\nt,1\nq,2\n", [1, 2]),
        ("type,omb\nt,\nq,2\n", [np.nan, 2]),
        ("type;omb\n;K\nq;2,5\n", [2.5]),
        ("obs,background\n3,1\n", [2]),
        ("omb,oma\n", []),
        ("type,omb\n,-\nq,2\n", [2]),
    ],
)
def test_narrow_tables_keep_every_row(read, text, expected):
    departures = read(text)
    assert_array_equal(departures.observed - departures.background, expected)


@pytest.mark.parametrize("fill", [-999, -888888, 9.96921e36, 99999, 1e20])
@pytest.mark.parametrize("others", ["t,1,1\nt,2,1\np,-2e5,1\np,2e5,1\n", ""])
def test_an_undeclared_fill_is_refused(read, fill, others):
    text = f"type,omb,oma\nt,{fill},1\n{others}"
    with pytest.raises(ValueError, match=r"t\.csv, 'omb', line 2: .* a fill value"):
        read(text)
    assert read(text, missing=[fill]).status[0] == Status.MISSING
    assert read(text, missing=[np.nan]).observed[0] == fill


def test_what_only_looks_like_a_fill_is_kept(read):
    assert (
        read("observed,background\n999.9,1001\n1013,1012\n1014,1012").observed[0] > 999
    )
    assert read("omb\n1e15\n-2e15\n3e15\n").observed.notnull().all()
    assert read("omb,status\n1,0\n2,0\n-999,7\n").observed[2].isnull()


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("lon,lat,sst\n1,2,3\n", {}, "no departures.*'sst'"),
        ("omb,oma\n1,2\n1,x\n", {}, "'oma', line 3: 'x' is not a number"),
        ("omb,oma\n1,2\n", {"observed": "y"}, "no column 'y'"),
        ("omb,oma\n1,2\n", {"omb": "oma"}, "'omb' is not among"),
        ("id,omb\na,1\nb,2\nTotal,3\n", {}, "line 4 looks like a row of totals"),
        ("obs,value,hofx\n1,2,3\n", {}, "could each be `observed`"),
        ("omb,sigma_o\n1,2\n1,-1\n", {}, "line 3: .* cannot be -1"),
        ("omb,oma,t\n1,2,01/02/2024\n", {"time": "t"}, "--date-order"),
        ("omb,oma,t\n1,2,soon\n", {"time": "t"}, "could not be read as times"),
        ("lon,lat,omb\n10,20,1\n30,140,2\n", {}, "line 3: .* swapped.* lon=lat"),
    ],
)
def test_bad_tables(read, text, columns, message):
    with pytest.raises(ValueError, match=message):
        read(text, columns=columns)


@pytest.mark.parametrize(
    "time",
    [
        "2024013106",
        "2024/01/31 06:00",
        "31.01.2024 6:00",
        "1/31/2024 06:00:00",
        "31 Jan 2024 06:00",
    ],
)
def test_unambiguous_times(read, time):
    departures = read(f"omb,oma,time\n1,2,{time}\n1,2,\n")
    assert_array_equal(
        departures.time, np.array(["2024-01-31T06", "NaT"], "datetime64[s]")
    )


def test_columns_left_unused_are_pointed_out(read):
    assert "'obs_error'" in read("omb,obs_error\n1,2\n").notes
    with pytest.raises(ValueError, match=r"'time': .*--column cycle='time'"):
        read("omb,time\n1,0.5\n")
    assert read("omb,time\n1,0.5\n", columns={"cycle": "time"}).cycle == 0.5
    assert "time" not in read("omb,time\n1,0.5\n", ignore=["time"])


def test_a_netcdf_table_is_flattened(tmp_path):
    members = np.random.default_rng(0).normal(size=(4, 2, 3))
    xarray.Dataset(
        {
            "value": (("obs", "channel"), members.sum(2)),
            "hx": (("obs", "channel", "draw"), members),
        },
        {"obs": range(4), "channel": [5, 9], "x": ("obs", np.arange(4.0))},
    ).to_netcdf(tmp_path / "t.nc")
    departures = read_departures(tmp_path / "t.nc", columns={"members": "hx"})
    assert_allclose(departures.observed, departures.members.sum("member"))
    assert_array_equal(departures.channel, [5, 9] * 4)
    assert_array_equal(departures.report, departures.x_position)


def test_the_observations_of_a_map(tmp_path):
    values = {"observed": [1.0, 2], "background": [0.0, 0], "influence": [0.5, 0]}
    positions = {"x": xarray.Variable("obs", [3.0, 4])}
    others = xarray.Dataset({"omb": ("obs", [7, 7]), "level": ("obs", ["top", "low"])})
    obs = departures_dataset(values, [0, Status.ON_LAND], positions, others, "K")
    root = xarray.Dataset(attrs={"variable": "sst"})
    write(xarray.DataTree.from_dict({"/": root, "obs": obs}), tmp_path / "map.nc")
    departures = read_departures(tmp_path / "map.nc")
    kept = [*values, "status", "omb"]
    xarray.testing.assert_equal(departures[kept], obs[kept])
    assert_array_equal(departures.type, "sst")
