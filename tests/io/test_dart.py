"""The DART reader, on constructed files."""

import os
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs.geometry import Status
from jaxobs.io import read_departures
from jaxobs.io._formats._dart import _ascii, _binary
from jaxobs.io._formats._dart._read import DART, is_dart
from jaxobs.io._formats._dart._sequence import load, open_sequence
from jaxobs.io._standard._options import ReadingOptions
from tests.obs_seq import ENCODINGS, FILL, TYPES, packed, simulated

NAME = Path("cycle.final.gz")


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content):
        NAME.write_bytes(content)
        return read_departures(NAME)

    return read


def refused(pattern):
    return pytest.raises(ValueError, match=rf"^cycle\.final\.gz: {pattern}")


def without(sequence, pattern):
    for name in [name for name in sequence.copies if re.search(pattern, name)]:
        del sequence.copies[name]
    return sequence


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("seed", range(6))
def test_what_is_written_is_read_back(read, monkeypatch, encoding, seed):
    for module in (_ascii, _binary):
        monkeypatch.setattr(module, "_BLOCK_BYTES", 7 * 5**seed)
    size, line = 2 + 2 * seed, seed % 3 == 2
    written = simulated(seed, count=1 + 6 * seed, members=size, one_dimension=line)
    content = written.encode(encoding)
    assert is_dart(content[:4096])
    departures, copies = read(content), written.copies

    assert_array_equal(departures.observed, copies["NCEP BUFR observation"])
    assert_array_equal(departures.truth, copies["truth"])
    for stage, mean, prefix in [
        ("prior", "background", ""),
        ("posterior", "analysis", "analysis_"),
    ]:
        members = [copies[f"{stage} ensemble member {i + 1:6}"] for i in range(size)]
        assert_array_equal(departures[mean], copies[f"{stage} ensemble mean"])
        assert_array_equal(
            departures[f"{prefix}spread"], copies[f"{stage} ensemble spread"]
        )
        assert_array_equal(departures[f"{prefix}members"], members)
    assert_array_equal(departures.assigned_variance, written.variance)
    assert list(departures.type) == [TYPES.get(code, "-7") for code in written.code]
    assert departures.time.dtype == "datetime64[s]"
    assert_array_equal(
        departures.time,
        np.datetime64("2019-12-01", "s") + written.time[:, 0].astype("m8[s]"),
    )
    assert departures.attrs == {
        "source": "cycle.final.gz",
        "system": "DART",
        "notes": "",
        "ensemble_size": size,
    } | ({"x_period": 1.0} if line else {})
    if line:
        assert_array_equal(departures.x_position, written.location[:, 0])
        assert_array_equal(departures.cycle, written.time[:, 0] // 3600)
        return
    lon, lat, vertical, kind = written.location.T
    assert "cycle" not in departures
    assert_allclose(np.radians([departures.longitude, departures.latitude]), [lon, lat])
    for name, rows in {
        "pressure": kind == 2,
        "height": (kind == 3) | (kind == -1),
        "level": kind == 1,
        "scale_height": kind == 4,
    }.items():
        assert (name in departures) == rows.any()
        if rows.any():
            scale = 100 if name == "pressure" else 1
            assert_allclose(departures[name] * scale, np.where(rows, vertical, np.nan))


@pytest.mark.parametrize("encoding", ["ascii", "<f8", ">f4"])
def test_a_file_cut_anywhere_is_refused(tmp_path, encoding):
    written = without(simulated(0, count=3), "member|posterior")
    written.extras[1:] = [("gpsroref", 9), (0.5, "GPSREF")], [(1, -123), (1e5,), (1.5,)]
    path = tmp_path / "cut"
    for length in reversed(range(path.write_bytes(written.encode(encoding)))):
        os.truncate(path, length)
        with refused(r"(not a DART file|header: |observation \d: )"):
            DART.read(path, NAME, ReadingOptions())


@pytest.mark.parametrize("encoding", ["ascii", "<f8", ">f4"])
def test_a_damaged_byte_gives_a_clear_error_or_none(tmp_path, encoding):
    rng, path = np.random.default_rng(0), tmp_path / "damaged"
    content = without(simulated(1, count=4), "member").encode(encoding)
    messages = []
    for at in rng.integers(len(content), size=300):
        path.unlink(missing_ok=True)  # Writing over a file waits for the disk.
        path.write_bytes(content[:at] + rng.bytes(1) + content[at + 1 :])
        try:
            load(open_sequence(path, NAME), {"observed": 0})
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 50
    assert all(m.startswith(f"{NAME}: ") and m.isprintable() for m in messages)


@pytest.mark.parametrize("encoding", ["ascii", "<f8"])
def test_a_wrong_count_is_refused(read, encoding):
    written = simulated(0, count=40)
    with refused("observation 41: absent, of 41"):
        read(written.encode(encoding, declared=41))
    for declared in (39, 0):
        with refused(f"observation {declared + 1}: the header declares only"):
            read(written.encode(encoding, declared=declared))
    content = written.encode(encoding, declared=10**7)
    tracemalloc.start()
    try:
        with refused("header: declares 10,000,000 observations"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_extra_records_that_mimic_an_observation_are_refused(read):
    written = simulated(0, count=3, one_dimension=True)
    values = [(1.0,)] * (len(written.copies) + len(written.qc))
    written.extras[1] = [(0, 0), (1.0,), *values, (1, 2, -1), (0.5,), (4,)]
    with refused("observation 4: the header declares only 3"):
        read(written.encode("<f8"))


@pytest.mark.parametrize("encoding", ["ascii", ">f4"])
def test_quality_control_and_fill_values(read, encoding):
    written = simulated(0, count=11)
    written.qc["DART quality control"] = np.array([*range(9), 0, FILL])
    written.qc["Second provider"] = np.full(11, 3.0)
    for column in written.copies.values():
        column[9] = FILL
    written.variance[9], written.location[9] = FILL, (FILL, FILL, FILL, 2)
    departures = read(written.encode(encoding))
    assert " ".join(Status(code).name.lower() for code in departures.status.values) == (
        "used passive used passive missing rejected rejected outlier rejected "
        "missing rejected"
    )
    assert_array_equal(departures.dart_qc, [*range(9), 0, np.nan])
    assert_array_equal([departures.data_qc[0], departures.qc_3[0]], [1, 3])
    for name in ("analysis", "analysis_spread", "analysis_members"):
        assert set(np.nonzero(np.isnan(departures[name].values))[-1]) == {2, 3, 4, 9}
    for name, column in departures.variables.items():
        if column.dtype.kind == "f" and "qc" not in name:
            assert np.isnan(column[..., 9]).all(), name


def test_without_dart_quality_control_every_row_is_used(read):
    written = simulated(0)
    written.qc = {"Quality Control": np.full(12, 6.0)}
    departures = read(written.encode("ascii"))
    assert (departures.status == Status.USED).all()
    assert "dart_qc" not in departures
    assert "no DART quality control" in departures.notes


def test_members_stand_in_for_their_mean(read):
    departures = read(without(simulated(0), "mean").encode("ascii"))
    assert_allclose(departures.background, departures.members.mean("member"))
    assert_allclose(departures.analysis, departures.analysis_members.mean("member"))


@pytest.mark.parametrize(
    ("absent", "note"),
    [
        ("member +80", r"\(79\) do not reproduce"),
        (r"member +([2-9]|\d\d)", r"\(1\) do not reproduce"),
        ("member", "no members"),
        ("spread", "no spread"),
    ],
)
def test_an_ensemble_size_is_not_guessed(read, absent, note):
    departures = read(without(simulated(0, members=80), absent).encode("<f8"))
    assert "ensemble_size" not in departures.attrs
    assert re.search(note, departures.notes)


@pytest.mark.parametrize("encoding", ["ascii", "<f8"])
@pytest.mark.parametrize("absent", ["nothing", "ensemble", "."])
def test_no_observations_give_no_rows(read, encoding, absent):
    departures = read(without(simulated(0, count=0), absent).encode(encoding))
    assert departures.sizes["obs"] == 0
    assert {"observed", "background", "status", "type", "time"} <= set(departures)


@pytest.mark.parametrize(
    ("absent", "message"),
    [
        ("prior", "holds no departures"),
        ("observation", "holds no departures"),
        ("posterior ensemble member +3", "header: prior and posterior members differ"),
    ],
)
def test_copies_that_are_needed(read, absent, message):
    with refused(message):
        read(without(simulated(0), absent).encode("ascii"))


def test_spellings_of_other_compilers(read):
    written = simulated(0)
    written.variance[:5] = 1.25, 1.5e-100, 1.75, 2.25, np.nan
    written.location[0, 2:] = 500, 2
    content = written.encode("ascii")
    respelled = content
    for old, new in {
        b" 1.25 ": b" 0.125D+01 ",
        b" 1.5e-100 ": b" 1.5-100 ",
        b" 1.75 ": b"\t+1.75E+000",
        b" nan ": b" NaN ",
        b"500.0  2": b"500.0\n 2",
        b"obs_type": b"obs_kind",
        b"\n": b"\r\n",
    }.items():
        assert old in respelled
        respelled = respelled.replace(old, new)
    xarray.testing.assert_identical(read(respelled + b"\n\n"), read(content))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"loc3d", b"loc3Dxyz", "observation 1: has a location of kind 'loc3Dxyz'"),
        (b"loc3d \n 0.25", b"loc2D \n 0.25", "observation 8: .* found 'loc2D'"),
        (b" 123.5 \n", b" ***** \n", r"observation 8: '\*+' is not a number"),
        (b" 123.5 \n", b"", "observation 8: expected obdef"),
        (b" 77  153005 \n", b"", "observation 8: cut short"),
        (b" 77  153005", b" 7.7  153005", "observation 8: '7.7' is not an integer"),
        (b" 77  153005", b" 153005  77", "observation 8: 153005 seconds and 77 days"),
        (b" 0.25  0.5 ", b" 250  45 ", r"observation 8: \(250, 45\) is not .* radians"),
        (b" 9.0  3 ", b" 9.0  5 ", "observation 8: vertical code 5"),
        (b" -99 ", b" 99 ", "observation 8: type code 99"),
        (b" OBS  1 ", b" 1 ", "observation 1: expected OBS"),
        (b" 29  LAND", b" 4  LAND", "header: type code 4 has two names"),
        (b"truth", b"prior ensemble mean", "header: two copies are named"),
        (b"num_qc:  2", b"num_qc:  99999999999", "header: expected a QC name"),
    ],
)
def test_an_inconsistent_record_is_named(read, monkeypatch, old, new, message):
    monkeypatch.setattr(_ascii, "_BLOCK_BYTES", 1500)
    written = simulated(0)
    written.copies["truth"][7], written.code[7], written.extras[7] = 123.5, -99, []
    written.location[7], written.time[7, 0] = (0.25, 0.5, 9, 3), 77
    with refused(message):
        read(written.encode("ascii").replace(old, new))


def test_other_binary_locations_are_refused(read):
    written = simulated(0)
    written.location = written.location[:, :2]
    with refused("observation 1: has a location of 16 bytes"):
        read(written.encode("<f8"))


def test_other_files_are_not_taken_for_dart():
    for head in (b"", b"obs_sequence,lon\n1,2\n", b"\x89HDF", packed((3, 9, 4), "<f4")):
        assert not is_dart(head)
