"""`collocate` against fields that interpolation must return exactly, and real files."""

import warnings

import cftime
import gsw
import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

from jaxobs import io, xr
from jaxobs.geometry import Status

START = np.datetime64("2005-01-01", "s")
DAY = np.timedelta64(86400, "s")


def model(**axes):
    coords = {
        "member": [1, 2, 10],
        "time": START + DAY * np.arange(0, 40, 10),
        "depth": [5.0, 50, 300],
        "lat": np.arange(-20.0, 21, 10),
        "lon": np.arange(160.0, 201, 10),
    } | axes
    values = np.random.default_rng(0).normal(35, 1, [len(x) for x in coords.values()])
    return xarray.DataArray(values, coords, name="salt")


def table(count=60, **columns):
    rng = np.random.default_rng(1)
    usual = {
        "lon": (rng.uniform(160, 200, count) + 180) % 360 - 180,
        "lat": rng.uniform(-20, 20, count),
        "depth": rng.uniform(5, 300, count),
        "time": START + rng.integers(0, 30 * 86400, count).astype("m8[s]"),
        "salt": rng.normal(35, 1, count),
    }
    return pandas.DataFrame(usual | columns)


def noted(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return xr.collocate(*arguments, **options)


@pytest.fixture(scope="module")
def expected():
    field, rows = model(), table()
    axes = (field.time.values - START) / DAY, field.depth, field.lat, field.lon
    points = np.c_[(rows.time - START) / DAY, rows.depth, rows.lat, rows.lon % 360]
    values = np.moveaxis(field.values, 0, -1)
    return RegularGridInterpolator(axes, values)(points).T


def with_two_dimensional_positions(field):
    lat, lon = (x.variable for x in xarray.broadcast(field.lat, field.lon))
    field = field.assign_coords(nav_lon=(lon + 180) % 360 - 180, nav_lat=lat)
    return field.drop_vars(["lon", "lat"]).rename(lon="x", lat="y")


def with_nominal_axes(field):
    field = with_two_dimensional_positions(field)
    x, y = (
        ("x", range(5), {"units": "degrees_E"}),
        ("y", range(5), {"units": "degrees_N"}),
    )
    return field.assign_coords(x=x, y=y)


def in_calendar(field):
    dates = [cftime.DatetimeNoLeap(2005, 1, day) for day in (1, 11, 21, 31)]
    return field.assign_coords(time=dates)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: x.transpose("lon", "depth", "member", "lat", "time"),
        lambda x: x.isel({dim: slice(None, None, -1) for dim in x.dims}),
        lambda x: x.assign_coords(lon=(x.lon + 180) % 360 - 180).sortby("lon"),
        lambda x: x.assign_coords(
            depth=("depth", -100 * x.depth.values, {"units": "cm"})
        ),
        lambda x: [x[:, 2:], x[:, :2]],
        lambda x: [x[[2]], x[:2]],
        lambda x: x.chunk(member=2, time=3, lon=2),
        with_two_dimensional_positions,
        with_nominal_axes,
        in_calendar,
    ],
)
def test_any_layout_gives_scipys_values(change, expected):
    departures = xr.collocate(table(), change(model()), "salt")
    assert_allclose(departures.members, expected)
    assert_allclose(departures.background, expected.mean(axis=0))
    assert (departures.status == Status.USED).all()


@pytest.mark.parametrize(
    "member", ["run*", "run*_", "run?*/", ["run1/*", "run2/*", "run10/*"]]
)
def test_a_file_for_each_member_and_time(member, expected, tmp_path):
    field = in_calendar(model())
    for label, run in field.groupby("member"):
        (tmp_path / f"run{label}").mkdir()
        for step in range(4):
            path = tmp_path / f"run{label}" / f"run{label}_{step}.nc"
            run.isel(member=0, time=step).drop_vars("member").to_netcdf(path)
    files = sorted(tmp_path.glob("*/*.nc"), reverse=True)
    assert_allclose(
        xr.collocate(table(), files, "salt", member=member).members, expected
    )
    with pytest.raises(ValueError, match="tell them apart with `member`"):
        xr.collocate(table(), files, "salt")
    with pytest.raises(ValueError, match="lacks 2005-01-31"):
        xr.collocate(table(), files[1:], "salt", member=member)


@pytest.mark.parametrize("curved", [False, True])
def test_a_global_grid_has_no_seam(curved):
    field = model(lon=np.arange(-175.0, 180, 10))[0, 0, 0].reset_coords(drop=True)
    rows = pandas.DataFrame({"lon": [180, -178, 542], "lat": 0, "salt": 35})
    given = with_two_dimensional_positions(field) if curved else field
    share = np.array([0.5, 0.7, 0.7])
    wanted = (1 - share) * field[2, -1].item() + share * field[2, 0].item()
    assert_allclose(xr.collocate(rows, given, "salt").background, wanted)


def test_a_rotated_grid_over_the_pole():
    def on_globe(a, b):
        x, y, z = np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)
        return np.degrees(np.arctan2(y, -z)), np.degrees(np.arcsin(x))

    a, b = np.meshgrid(np.linspace(-0.6, 0.6, 41), np.linspace(-0.5, 0.5, 121))
    coords = dict(
        zip(("lon", "lat"), ((("j", "i"), x) for x in on_globe(a, b)), strict=True)
    )
    field = xarray.DataArray(a + 2 * b, coords, ("j", "i"))
    a, b = np.random.default_rng(0).uniform(-0.7, 0.7, (2, 2000))
    a[abs(abs(a) - 0.6) < 0.002] = b[abs(abs(b) - 0.5) < 0.002] = a[0] = b[0] = 0
    lon, lat = on_globe(a, b)
    departures = xr.collocate(
        pandas.DataFrame({"lon": lon, "lat": lat, "v": 0}), field, "v"
    )
    inside = (abs(a) < 0.6) & (abs(b) < 0.5)
    assert_array_equal(departures.status, np.where(inside, Status.USED, Status.OUTSIDE))
    assert_allclose(departures.background[inside], (a + 2 * b)[inside], atol=1e-3)


@pytest.mark.parametrize("land", [np.nan, 0, 1e20])
def test_every_row_keeps_its_place_and_a_status(land):
    field = model()
    field[..., 2, 2] = field[..., 2, 0, 0] = land
    cases = [
        (179, 1, 5, 0, 35, Status.ON_LAND),
        (174, 0, 1, 0, 35, Status.USED),  # Beside the coast, and above the top level.
        (160, -20, 60, 0, 35, Status.ON_LAND),  # Below the last level of sea.
        (160, -20, 50, 30, 35, Status.USED),
        (150, 0, 5, 0, 35, Status.OUTSIDE),
        (170, 0, 301, 0, 35, Status.OUTSIDE),
        (170, 0, 5, 31, 35, Status.OUTSIDE),
        (170, 0, 5, 0, np.nan, Status.MISSING),
        (np.nan, 0, 5, 0, 35, Status.MISSING),
    ]
    rows = pandas.DataFrame(
        cases, columns=["lon", "lat", "depth", "time", "salt", "want"]
    )
    rows["time"] = START + DAY * rows.time.to_numpy()
    departures = xr.collocate(rows, field, "salt", land=0 if land == 0 else None)
    assert_array_equal(departures.status, departures.want)
    assert_allclose(departures.members[:, 1], field[:, 0, 0, 2, 1])
    assert departures.bottom_depth[:4].values.tolist() == [0, 300, 50, 50]
    assert departures.level[:4].values.tolist() == [1, 1, 2, 2]
    assert departures.background[departures.status != Status.USED].isnull().all()
    if land == 0:
        assert "exactly 0" in noted(rows, field, "salt").notes


def test_means_over_periods_and_other_calendars():
    # Stamped at their ends, in a year of 360 days.
    attributes = {
        "units": "days since 2005-01-01",
        "calendar": "360_day",
        "bounds": "b",
    }
    field = model(time=[30, 60, 90, 150, 180]).to_dataset()
    field["salt"] = 0 * field.salt + xarray.DataArray([1, 2, 3, 5, 6], dims="time")
    field["b"] = ("time", "two"), field.time.values[:, None] - [30, 0]
    field.time.attrs = attributes
    dates = ["2005-01-02", "2005-02-15", "2005-03-31", "2005-04-15", "2005-07-02"]
    rows = table(5, time=dates, salt=3.0)
    departures = noted(rows, field, "salt")
    assert_allclose(departures.background, [1, 2, 3, np.nan, np.nan])
    assert "gap after 2005-03-16" in departures.notes
    assert "time bounds, 'b', are absent" in noted(rows, field.salt, "salt").notes
    with_member_bounds = field.assign(b=field.b.expand_dims(member=field.member))
    apart = noted(rows, with_member_bounds.isel(time=[0, 4]), "salt")
    assert_allclose(apart.background, [1] + [np.nan] * 4)
    rows = table(2, time=["2005-01-31T23:00", "2005-02-01T01:00"], salt=1.0)
    assert_allclose(noted(rows, field, "salt").background, 1.525, atol=0.003)
    assert_allclose(noted(rows, field, "salt", in_time="nearest").background, [1, 2])


def test_kelvin_is_converted_or_warned_of(expected):
    warm = (model() + 273.15).rename("sst")
    rows = xarray.Dataset(table().rename(columns={"salt": "sst"}))
    assert "kelvin in the model" in noted(rows, warm, "sst").notes
    rows.sst.attrs["units"], warm.attrs["units"] = "degrees_Celsius", "K"
    assert_allclose(noted(rows, warm, "sst").members, expected)
    fahrenheit = (1.8 * model() + 32).rename("sst").assign_attrs(units="degF")
    assert_allclose(noted(rows, fahrenheit, "sst").members, expected)
    warm.attrs["units"] = "W m-2"
    assert "Neither was converted" in noted(rows, warm, "sst").notes


def test_pressure_and_potential_temperature():
    field = model(depth=[0.0, 2000, 6000]).rename("thetao") - 30
    rows = table(pressure=4000.0, temperature=5.0).drop(columns="depth")
    departures = noted(rows, field, "temperature")
    SA = gsw.SA_from_SP(rows.salt, 4000, rows.lon, rows.lat)
    assert_allclose(departures.observed, gsw.pt0_from_t(SA, 5, 4000))
    assert_allclose(departures.depth, -gsw.z_from_p(4000, rows.lat))
    assert (departures.unconverted == 5).all()
    assert "salinity of 35" in noted(rows.drop(columns="salt"), field, "temp").notes
    unsaid = noted(rows, field.rename("temp"), "temp")
    assert "whether its temperature is potential" in unsaid.notes
    assert (unsaid.observed == 5).all()
    named = rows.rename(columns={"temperature": "potential_temperature"})
    assert (noted(named, field, "potential_temperature").observed == 5).all()
    as_conservative = noted(rows, field, "temp", temperature="conservative")
    assert_allclose(as_conservative.observed, gsw.CT_from_t(SA, 5, 4000))


def test_dates_in_parts_and_spreads_that_differ():
    rows, expected = table(time="2005-01-09"), np.datetime64("2005-01-09")
    for parts in ({"Mon": 1, "Day": 9}, {"doy": 9}):
        split = rows.drop(columns="time").assign(Year=2005, **parts)
        assert (xr.collocate(split, model(), "salt").time == expected).all()
    assert "Check their units" in noted(rows, 100 * model() - 3465, "salt").notes


def test_flags_in_a_table():
    rows = table(3, salt_qc=[1, 4, 0])
    with pytest.raises(ValueError, match=r"'salt_qc'.* scheme is unknown"):
        xr.collocate(rows, model(), "salt")
    named = xr.collocate(rows, model(), "salt", flag="salt_qc")
    assert named.status.values.tolist() == [0, Status.REJECTED, Status.REJECTED]
    departures = xr.collocate(rows, model(), "salt", flag="salt_qc", accept=[0, 1])
    assert departures.status.values.tolist() == [0, Status.REJECTED, 0]


def test_the_saved_file_reads_as_departures(tmp_path, expected):
    table().to_csv(tmp_path / "a.csv", index=False)
    io.write(xr.collocate(tmp_path / "*.csv", model(), "salt"), tmp_path / "out.nc")
    assert_allclose(io.read_departures(tmp_path / "out.nc").members, expected)


@pytest.mark.parametrize(
    ("rows", "field", "message"),
    [
        (table(lon=10.0), model(), "No overlap in space.*160 to 200"),
        (table(time="1999-01-01"), model(), "No overlap in time.*2005-01-31"),
        (table(depth=900), model(), "No overlap in depth"),
        (table(), model()[:1], "has one member"),
        (table(), [model()[:1], model(lat=[0, 1])[1:]], "different grid.*`lat`"),
        (table(), [model(), model()], "both hold 2005-01-01"),
        (table(), model().rename(member="run"), "give it as `member_dim`"),
        (table(), model(depth=[1, 2, 3]), "are not depths"),
        (table(), model().to_dataset(name="S"), "`model_var`"),
        (table(), model() * np.nan, "60 on land"),
        (table().drop(columns="time"), model(), "has no `time`"),
        (table(time="01/02/2005"), model(), "--date-order"),
        (table(lat=170.0), model(), "swapped"),
        (table(), model().where(model() < 36, -999), "-999 looks like a fill"),
        (table(time=15, date="2005-01-02"), model(), "'time': .* Write it as 15:30"),
    ],
)
def test_bad_input(rows, field, message):
    with pytest.raises(ValueError, match=message):
        xr.collocate(rows, field, "salt")


def test_a_real_ensemble_at_a_gridded_product(shared):
    folder = shared / "data" / "gridded"
    files = folder / "glosea4_hadisst.nc", folder / "glosea4_pacific.nc"
    departures = xr.collocate(*files, "observed", model_var="surface_temperature")
    published = xarray.load_dataset(files[0]).forecast.values.reshape(13, -1)
    used = departures.status.values == Status.USED
    assert used.sum() > 2000
    assert_allclose(departures.members[:, used], published[:, used], atol=1e-4)


def test_a_real_model_with_two_dimensional_positions(shared):
    folder = shared / "data" / "gridded"
    files = folder / "fosi_kaplan_annual.nc", folder / "FOSI.SST.eastern_pacific.nc"
    departures = noted(*files, "observed", model_var="SST")
    assert "whether one is an anomaly" in departures.notes
    raw = xarray.load_dataset(files[1])
    axes = raw.time.values, raw.TLAT.values[:, 0], raw.TLONG.values[0]
    points = np.c_[departures.time.dt.year, departures.latitude, departures.longitude]
    assert_allclose(
        departures.background, RegularGridInterpolator(axes, raw.SST.values)(points)
    )


@pytest.mark.parametrize("name", ["2901746_prof.nc", "2901780_prof.nc"])
def test_real_argo_profiles(shared, name):
    path = shared / "data" / "departures" / "argo" / name
    raw = xarray.load_dataset(path)
    adjusted = raw.DATA_MODE != b"R"

    def column(name, suffix=""):
        return raw[f"{name}_ADJUSTED{suffix}"].where(adjusted, raw[name + suffix])

    flags = column("PSAL", "_QC"), column("PRES", "_QC"), raw.JULD_QC, raw.POSITION_QC
    good = column("PSAL").notnull()
    for flag in flags:
        good &= (flag == b"1") | (flag == b"2")
    field = model(lon=[100, 180], lat=[0, 60], depth=[0, 3000])[:, 0].drop_vars("time")
    departures = noted(path, field, "PSAL")
    used = departures.isel(obs=departures.status == Status.USED)
    assert_allclose(used.observed, column("PSAL").values[good])
    assert_allclose(used.sea_pressure, column("PRES").values[good])
    assert set(used.station.values) == {name[:7]}
    assert (departures.status == Status.REJECTED).any()
