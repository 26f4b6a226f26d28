"""Constructed files of each system: written, read back, and damaged."""

import gzip
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs.geometry import Status
from jaxobs.io._formats._gsi import paired
from jaxobs.io._formats._roms import rewrite_roms
from jaxobs.io._read import read_departures
from tests.io import constructed
from tests.io.constructed import EPOCH, sample, write_netcdf

USED, MISSING, PASSIVE = Status.USED, Status.MISSING, Status.PASSIVE
REJECTED, OUTLIER = Status.REJECTED, Status.OUTLIER


def assert_read_back(departures, data, used=True):
    oma = np.where(used, data.oma.ravel(), np.nan)
    assert_allclose(departures.observed, data.observed.ravel(), rtol=1e-6)
    assert_allclose(
        departures.observed - departures.background, data.omb.ravel(), atol=1e-6
    )
    assert_allclose(departures.observed - departures.analysis, oma, atol=1e-6)
    assert_allclose(departures.assigned_variance, data.std.ravel() ** 2, rtol=1e-6)


def assert_located(departures, data, width=1):
    assert_allclose(departures.longitude, data.lon.repeat(width))
    assert_array_equal(
        departures.time, EPOCH + data.seconds.repeat(width).astype("m8[s]")
    )
    assert departures.time.dtype == "datetime64[s]"


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("run", ["departures", "hofx"])
def test_ioda_variational_radiances(tmp_path, version, run):
    data = sample(version, 6, 3)
    first, last = np.zeros((2, 6, 3), int)
    first[1:5, 0], last[5, 0] = (1, 19, 12, 10), 19
    groups = {"ombg": data.omb, "oman": data.oma}
    if run == "hofx":
        groups = {
            "hofx0": data.observed - data.omb,
            "hofx10": data.observed - data.oma,
            "hofx2": data.observed,
        }
    groups |= {"EffectiveQC0": first, "EffectiveQC10": last, "ObsError": 2 * data.std}
    groups |= {"EffectiveError0": data.std}
    path = constructed.ioda(tmp_path / "a.nc4", data, groups, version, [7, 12, 30])
    departures = read_departures(path).sortby(["report", "channel"])
    assert_read_back(departures, data, (first + last == 0).ravel())
    assert_located(departures, data, 3)
    assert_array_equal(departures.channel, [7, 12, 30] * 6)
    assert_array_equal(departures.pressure, 500)
    expected = [USED, PASSIVE, OUTLIER, REJECTED, MISSING, OUTLIER]
    assert_array_equal(departures.status[::3], expected)
    assert set(departures.type.values) == {"brightness_temperature"}
    assert set(departures.platform.values) == {"amsua_n19"}


def test_ioda_ensemble(tmp_path):
    data = sample(0, 5)
    offsets = np.arange(-5.0, 6)[:, None]
    prior, posterior = (data.observed - d + offsets for d in (data.omb, data.oma))
    groups = {f"hofx0_{m + 1}": prior[m] for m in data.rng.permutation(11)}
    groups |= {f"hofx1_{m + 1}": member for m, member in enumerate(posterior)}
    groups |= {
        "hofxm0_1_1": data.omb,
        "ObsError": data.std,
        "EffectiveError0": data.oma,
    }
    departures = read_departures(constructed.ioda(tmp_path / "a.nc4", data, groups))
    assert_read_back(departures, data)
    assert_allclose(departures.members, prior)
    assert_allclose(departures.analysis_members, posterior)
    assert departures.ensemble_size == 11
    assert "channel" not in departures


def test_ioda_fills_are_missing_or_refused(tmp_path):
    data = sample(0, 9)
    hofx = data.observed - data.omb
    hofx[:3] = -3.3687953e38, 9.96921e36, -999
    path = constructed.ioda(tmp_path / "a.nc4", data, {"hofx": hofx})
    with pytest.raises(ValueError, match=r"a\.nc4, 'background', index 2: -999 looks"):
        read_departures(path)
    departures = read_departures(path, missing=[-999])
    assert_array_equal(departures.status, [MISSING] * 3 + [USED] * 6)


def test_ioda_input_has_no_departures(tmp_path):
    data = sample(0, 4)
    path = constructed.ioda(tmp_path / "in.nc4", data, {"ObsError": data.std})
    with pytest.raises(ValueError, match=r"in\.nc4.*no departures"):
        read_departures(path)


@pytest.fixture
def pair(tmp_path):
    return [tmp_path / f"diag_conv_t_{k}.2020121500.nc4" for k in ("ges", "anl")]


def test_gsi_rows_are_used_if_used_in_both_files(pair):
    data, (ges, anl) = sample(0, 4), pair
    flags = {"Setup_QC_Mark": np.array([0, 1, 1, 1])}
    constructed.gsi(
        ges, data, data.omb, Analysis_Use_Flag=np.r_[1, -1, 1, 1.0], **flags
    )
    constructed.gsi(anl, data, data.oma, Errinv_Final=np.r_[1, 1, 1e-30, 1], **flags)
    departures = read_departures(ges, analysis=anl)
    assert_read_back(departures, data, [True, False, False, True])
    assert_located(departures, data)
    assert_array_equal(departures.type, ["virtual_temperature"] + ["temperature"] * 3)
    assert_array_equal(departures.platform, "120")
    assert_array_equal(departures.cycle, EPOCH)
    assert "height" not in departures
    assert "analysis" not in read_departures(ges)


@pytest.mark.parametrize("seed", range(3))
def test_gsi_winds_are_joined_whatever_their_order(pair, seed):
    data, (ges, anl) = sample(seed, 9), pair
    constructed.gsi(ges, data, data.omb, "uv")
    rows = data.rng.permutation([1, *range(1, 9)])  # One is absent and one repeated.
    constructed.gsi(anl, data, data.oma, "uv", rows)
    departures = read_departures(ges, analysis=anl)
    u, v = (
        departures.isel(obs=departures.type == f"{k}ward_wind")
        for k in ("east", "north")
    )
    assert_read_back(u, data, np.arange(9) > 1)
    assert_allclose(v.analysis, -u.analysis)
    assert_array_equal(u.report, v.report)
    assert "4 of its rows (2 of them duplicates)" in departures.notes


def test_gsi_radiances(pair):
    data, (ges, anl) = sample(0, 3, 3), pair
    flag, inverse = np.zeros((3, 3)), 1 / data.std
    flag[1, 0], flag[0, 1], inverse[2, 0] = 3, -0.0, 0
    constructed.gsi_radiances(ges, data, data.omb, QC_Flag=flag)
    constructed.gsi_radiances(anl, data, data.oma, Inverse_Observation_Error=inverse)
    departures = read_departures(ges, analysis=anl)
    expected = np.ravel([[first, PASSIVE, USED] for first in (USED, OUTLIER, REJECTED)])
    assert_array_equal(departures.status, expected)
    assert_read_back(departures, data, expected == USED)
    assert_located(departures, data, 3)
    assert_array_equal(departures.channel, [16, 38, 49] * 3)
    assert_array_equal(departures.report, departures.Scan_Position)
    assert (departures.total_channels, departures.platform[0]) == (3, "iasi_metop-b")
    assert not [name for name in departures if "scaled" in name]


def test_gsi_files_that_do_not_belong_together(pair):
    data, (ges, anl) = sample(0, 4), pair
    constructed.gsi(ges, data, data.omb)
    constructed.gsi(anl, data, data.oma, date=2020121506)
    for first, final, cause in [
        (ges, anl, "is of the cycle"),
        (anl, None, "would pass for O-B"),
        (ges, ges, "is a ges file"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read_departures(first, analysis=final)
    constructed.gsi(anl, sample(1, 4), data.oma)
    with pytest.raises(ValueError, match="none of its rows matches"):
        read_departures(ges, analysis=anl)
    data = sample(0, 1, 3)
    constructed.gsi_radiances(ges, data, data.omb, Channel_Index=np.array([16, 38, 49]))
    with pytest.raises(ValueError, match="'Channel_Index', index 0: 16 is not"):
        read_departures(ges)


@pytest.mark.parametrize(
    "record", [struct.pack(">i", 2020121500), b"amsua_n19".ljust(40) + bytes(48)]
)
def test_binary_gsi_is_refused(pair, record):
    length = struct.pack(">i", len(record))
    pair[0].write_bytes(length + record + length)
    with pytest.raises(ValueError, match="older binary diag"):
        read_departures(pair[0])


def test_pairing(tmp_path):
    table = tmp_path / "run_anl.csv"
    table.write_text("omb\n1\n")
    ges, anl = Path("a/diag_t_ges.1.nc4"), Path("b/diag_t_anl.1.nc4.gz")
    other = Path("a/diag_t_ges.2.nc4")
    pairs = paired([anl, table, ges, other])
    assert pairs == [(table, None), (ges, anl), (other, None)]
    twin = "b" / Path(ges.name)
    assert paired([ges, twin, anl]) == [(ges, None), (twin, anl)]
    with pytest.raises(ValueError, match=r"anl\.1.*pass for O-B"):
        paired([anl, other])


@pytest.mark.parametrize("older", [False, True])
def test_roms(tmp_path, older):
    data, path = sample(0, 4), tmp_path / "run_mod.nc"
    observations = constructed.roms_observations(data)
    constructed.roms(
        path, constructed.roms_model(data) | ({} if older else observations)
    )
    if older:
        with pytest.raises(ValueError, match=r"run_mod\.nc.*run_obs\.nc"):
            read_departures(path)
        beside = tmp_path / "run_obs.nc"
        constructed.roms(beside, constructed.roms_observations(sample(0, 5)))
        with pytest.raises(ValueError, match=r"4 observations, but .* has 5"):
            read_departures(path)
        with pytest.raises(ValueError, match="no departures"):
            read_departures(constructed.roms(beside, observations))
    departures = read_departures(path)
    assert_read_back(departures, data, [False, True, True, True])
    assert_located(departures, data)
    assert_array_equal(departures.type, ["temperature", "salinity"] * 2)
    assert_array_equal(departures.platform, ["blended SST", "Argo floats"] * 2)
    assert_array_equal(departures.depth, [np.nan, 50] * 2)
    assert_array_equal(departures.level, [30, np.nan] * 2)


def test_rewriting_roms_changes_only_the_variances(tmp_path):
    data, out = sample(0, 4), tmp_path / "new.nc"
    variables = constructed.roms_observations(data)
    template = constructed.roms(tmp_path / "obs.nc", variables)
    for bad in (0, -1, np.inf):
        with pytest.raises(ValueError, match="index 2: a variance must be positive"):
            rewrite_roms(template, out, lambda _, bad=bad: np.array([1, 1, bad, 1]))
    with pytest.raises(ValueError, match="would be overwritten"):
        rewrite_roms(template, template, lambda _: np.ones(4))
    assert not out.exists()

    def salinity_only(rows):
        return np.where(rows.type == "salinity", 4 * rows.assigned_variance, np.nan)

    assert rewrite_roms(template, out, salinity_only) == 2
    variables["obs_error"] = ("datum", data.std**2 * [1, 4, 1, 4])
    assert out.read_bytes() == constructed.roms(template, variables).read_bytes()


def test_nemo(tmp_path):
    data, flags = sample(0, 2, 3), [[1, 0, 0], [2, 4, 129]]
    path = constructed.nemo(tmp_path / "fb.nc", data, flags)
    departures = read_departures(path)
    assert_array_equal(departures.type, ["POTM"] * 4 + ["PSAL"] * 4)
    assert_array_equal(departures.status, [USED, USED, REJECTED, REJECTED] * 2)
    assert "2 with flag 129" in departures.notes
    departures = read_departures(path, accept=[1, 129]).isel(obs=slice(4))
    assert_array_equal(departures.status, [USED, REJECTED, REJECTED, USED])
    assert_allclose(
        departures.observed - departures.background, data.omb.flat[[0, 3, 4, 5]]
    )
    assert_located(departures, data, [1, 3])
    assert_array_equal(departures.depth, [0, 0, 10, 20])
    assert_array_equal(departures.report, [0, 1, 1, 1])
    assert_array_equal(departures.platform, "831")


@pytest.mark.parametrize("compiled", [True, False])
def test_odb(tmp_path, monkeypatch, compiled):
    pytest.importorskip("pyodc")
    if compiled:
        monkeypatch.setattr("jaxobs.io._formats._odb_frames._WORTH_A_PROCESS", 0)
    data = sample(0, 6)
    data.omb[5] = np.nan
    changes = {
        "datum_status@body": [1, 2, 4, 4, 1, 1],
        "report_status@hdr": [1, 1, 1, 1, 4, 1],
        "datum_event1@body": [0, 0, 2, 1, 0, 0],
        "vertco_type@body": [1, 1, 1, 3, 3, 3],
        "vertco_reference_1@body": [5e4, 5e4, 5e4, 7, 7, 7],
    }
    bitfields = {"datum_event1@body": ["fg_missing", "fg2big"]}
    path = constructed.odb(tmp_path / "a.odb", data, bitfields, **changes)
    departures = read_departures(path)
    expected = [USED, PASSIVE, OUTLIER, REJECTED, REJECTED, MISSING]
    assert_array_equal(departures.status, expected)
    assert_read_back(departures, data, np.arange(6) == 0)
    assert_array_equal(departures.time, np.datetime64("2020-12-15T01:02:03"))
    assert_array_equal(departures.pressure, [500] * 3 + [np.nan] * 3)
    assert_array_equal(departures.channel, [np.nan] * 3 + [7] * 3)
    assert_array_equal(departures.report, [0, 0, 1, 1, 2, 2])
    assert_array_equal(departures.type, "temperature")


@pytest.mark.parametrize("threshold", [0, np.inf], ids=["compiled", "python"])
def test_damaged_odb_rows_are_refused_quietly(tmp_path, monkeypatch, capfd, threshold):
    pytest.importorskip("pyodc")
    monkeypatch.setattr("jaxobs.io._formats._odb_frames._WORTH_A_PROCESS", threshold)
    path = constructed.odb(tmp_path / "a.odb", sample(0, 4), statid=list("abcd"))
    path.write_bytes(path.read_bytes()[:-100] + b"\x7f" * 100)
    with pytest.raises(ValueError, match=r"a\.odb: damaged"):
        read_departures(path)
    assert capfd.readouterr() == ("", "")


def test_odb_without_its_extra(tmp_path, monkeypatch):
    pytest.importorskip("pyodc")
    path = constructed.odb(tmp_path / "a.odb", sample(0, 4))
    monkeypatch.setitem(sys.modules, "pyodc", None)
    with pytest.raises(ValueError, match=r"a\.odb.*pip install pyodc"):
        read_departures(path)


@pytest.fixture(params=["ioda", "gsi", "roms", "nemo", "odb"])
def any_file(request, tmp_path):
    data, path = sample(0, 8), tmp_path / "whole"
    match request.param:
        case "ioda":
            return constructed.ioda(path, data, {"ombg": data.omb})
        case "gsi":
            return constructed.gsi(path, data, data.omb)
        case "roms":
            model = constructed.roms_model(data)
            return constructed.roms(path, model | constructed.roms_observations(data))
        case "nemo":
            return constructed.nemo(path, sample(0, 4, 2), np.ones((4, 2), int))
    pytest.importorskip("pyodc")
    return constructed.odb(path, data)


def test_gzipped_and_saved_files_read_the_same(any_file, tmp_path):
    expected = read_departures(any_file)
    (tmp_path / "zipped").write_bytes(gzip.compress(any_file.read_bytes()))
    expected.to_netcdf(tmp_path / "saved")
    for path in (tmp_path / "zipped", tmp_path / "saved"):
        departures = read_departures(path)
        xarray.testing.assert_identical(
            departures, expected.assign_attrs(source=str(path))
        )


@pytest.mark.parametrize("zipped", [False, True])
def test_a_file_cut_anywhere_is_refused(any_file, tmp_path, zipped):
    whole, cut = any_file.read_bytes(), tmp_path / "cut"
    whole = gzip.compress(whole) if zipped else whole
    anywhere = np.random.default_rng(0).integers(len(whole), size=25)
    for length in (*range(9), *anywhere, len(whole) - 1):
        cut.write_bytes(whole[:length])
        try:
            outcome = read_departures(cut)
        except ValueError as error:
            outcome = str(error)
        if isinstance(outcome, str):
            assert outcome.startswith(str(cut))
        else:  # Only the padding of a small classic file was lost.
            assert whole.startswith(b"CDF")
            xarray.testing.assert_equal(outcome, read_departures(any_file))


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_a_header_that_claims_more_records_is_refused(tmp_path, format):
    columns = {"omb": ("n", np.arange(3.0)), "flag": ("n", np.ones(3, np.float32))}
    path = write_netcdf(tmp_path / "a.nc", columns, format=format, sizes={"n": None})
    assert read_departures(path).sizes["obs"] == 3
    whole = path.read_bytes()
    path.write_bytes(whole[:4] + b"\x7f" + whole[5:])
    with pytest.raises(ValueError, match="cut short: 'omb' should end at"):
        read_departures(path)


def test_an_unwritten_variable_of_enormous_size_is_refused(tmp_path):
    with constructed.netCDF4.Dataset(tmp_path / "a.nc4", "w") as root:
        root.createDimension("Location", 10**12)
        root.createVariable("ombg/t", "f4", ("Location",), chunksizes=(100,))
    with pytest.raises(ValueError, match="'t' claims the shape"):
        read_departures(tmp_path / "a.nc4")


def test_gsi_tells_monitored_and_gross_rows_from_the_rejected(pair):
    data = sample(0, 5)
    columns = {
        "Analysis_Use_Flag": np.r_[1, -1, -1, -1, -1.0],
        "Prep_Use_Flag": np.r_[0, 100, 0, 101, 0.0],
        "Errinv_Adjust": np.r_[1, 1, 1, 1, 0.0],
        "Errinv_Final": np.r_[1, 1, 0, 1, 0.0],
    }
    rows = read_departures(constructed.gsi(pair[0], data, data.omb, **columns))
    assert_array_equal(rows.status, [0, 4, 6, 5, 5])


def test_gsi_ozone(tmp_path):
    data = sample(0, 4)
    columns = {
        "Latitude": np.zeros(4),
        "Longitude": np.zeros(4),
        "Reference_Pressure": np.r_[10, 20, 40, 80.0],
        "Analysis_Use_Flag": np.r_[1, 1, 1, -1],
        "Observation": data.observed,
        "Inverse_Observation_Error": np.r_[2, 2, 2, 0.0],
    }
    paths = [tmp_path / f"diag_ompsnp_npp_{x}.nc4" for x in ("ges", "anl")]
    for path, departure, order in zip(
        paths, (data.omb, data.oma), (1, -1), strict=True
    ):
        columns["Obs_Minus_Forecast_adjusted"] = departure
        constructed.write_netcdf(
            path, {k: ("nobs", x[::order]) for k, x in columns.items()}
        )
    rows = read_departures(paths[0], analysis=paths[1])
    assert_array_equal(rows.status, [0, 0, 0, 5])
    assert_allclose((rows.observed - rows.analysis)[:3], data.oma[:3])
    assert (rows.type[0], rows.platform[0], rows.assigned_variance[0]) == (
        "ozone",
        "ompsnp_npp",
        0.25,
    )


def test_roms_background_check_gives_outliers(tmp_path):
    data = sample(0, 3)
    check = {
        "obs_scale": ("datum", [0, 0, 1.0]),
        "BgError_value": ("datum", [0, 1, 1.0]),
        "BgThresh_value": ("datum", [4, 4, 4.0]),
    }
    variables = constructed.roms_model(data) | constructed.roms_observations(data)
    path = constructed.roms(tmp_path / "run_mod.nc", variables | check)
    assert_array_equal(read_departures(path).status, [5, 6, 0])
