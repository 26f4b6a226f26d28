import json
import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs.io._formats._rcov import Rcov, anavinfo_lines, read_rcov, write_rcov

GOOD = Rcov(np.array([16, 38]), np.array([[2.0, 0.5], [0.5, 1.0]]), 616, 4)


@pytest.mark.parametrize("name", ["gsi/Rcov_iasibsea", "gsi/Rcov_crisn20"])
def test_the_samples(shared, tmp_path, name):
    files = json.loads((shared / "reference/departures_expected.json").read_text())
    expected, path = files["files"][name], shared / "data/departures" / name
    channels, R, total, precision = rcov = read_rcov(path)
    assert [len(channels), total, precision] == expected["header"]
    assert channels.tolist() == expected["stored_indices"]
    eigenvalues, std = np.linalg.eigvalsh(R), R.diagonal() ** 0.5
    for key, value in {
        "trace": R.trace(),
        "R_00": R[0, 0],
        "R_01": R[0, 1],
        "min_eigenvalue": eigenvalues[0],
        "max_eigenvalue": eigenvalues[-1],
        "condition_number": eigenvalues[-1] / eigenvalues[0],
        "max_offdiagonal_correlation": np.triu(R / np.outer(std, std), 1).max(),
    }.items():
        assert_allclose(value, expected[key], 1e-6, err_msg=key)
    write_rcov(tmp_path / "copy", rcov)
    assert (tmp_path / "copy").read_bytes() == path.read_bytes()


@pytest.mark.parametrize("total", [None, 616])
@pytest.mark.parametrize("precision", [4, 8])
@pytest.mark.parametrize("count", [1, 3, 40])
def test_what_is_written_is_read_back_in_order(tmp_path, count, precision, total):
    rng = np.random.default_rng(count)
    root, channels = (
        rng.normal(size=(count, 3 * count)),
        rng.permutation(999)[:count] + 1,
    )
    write_rcov(tmp_path / "R", Rcov(channels, root @ root.T, total, precision))
    rcov, order = read_rcov(tmp_path / "R"), np.argsort(channels)
    assert rcov[2:] == (total, precision)
    assert_array_equal(rcov.channels, channels[order])
    expected = (root @ root.T)[order][:, order].astype(f"f{precision}")
    assert_array_equal(rcov.covariance, expected)


def test_a_file_cut_anywhere_is_refused(tmp_path):
    path = tmp_path / "Rcov"
    write_rcov(path, GOOD)
    content = path.read_bytes()
    for length in range(len(content)):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"Rcov: record \d: "):
            read_rcov(path)


@pytest.mark.parametrize(
    ("at", "new", "message"),
    [
        (0, struct.pack(">i", 12), "1: big-endian"),
        (4, struct.pack("<2i", 10**9, 10**9), "2: has 8 bytes"),
        (8, struct.pack("<i", 1), "1: declares 2 of 1 channel\\."),
        (12, struct.pack("<i", 2), "1: a real must have 4 or 8"),
        (12, struct.pack("<i", 8), "3: has 16 bytes"),
        (16, struct.pack("<i", 8), "1: the two lengths"),
        (24, struct.pack("<i", 38), "2: .* ascending"),
        (40, struct.pack("<f", np.nan), "3: .* missing"),
        (60, b"more", "3: is followed by 4"),
    ],
)
def test_an_inconsistent_file_is_refused(tmp_path, at, new, message):
    path = tmp_path / "Rcov"
    write_rcov(path, GOOD)
    content = path.read_bytes()
    path.write_bytes(content[:at] + new + content[at + len(new) :])
    with pytest.raises(ValueError, match=f"Rcov: record {message}"):
        read_rcov(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariance": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"covariance": [[1, 0], [0, -1]]}, "row 2 has a variance of -1"),
        ({"covariance": np.outer([0.1, 0.7], [0.1, 0.7])}, "not positive definite"),
        ({"covariance": 1e60 * np.eye(2)}, "not positive definite in float32"),
        ({"covariance": [[1, 0.5], [0.4, 1]]}, "not symmetric"),
        ({"covariance": [[1, np.nan], [np.nan, 1]]}, "missing"),
        ({"covariance": [1, 1]}, "square"),
        ({"channels": [1, 2, 3]}, "shape"),
        ({"channels": [5, 5]}, "repeats 5"),
        ({"channels": [0, 1]}, "from 1"),
        ({"channels": [1.5, 2]}, "whole"),
        ({"total_channels": 1}, "total_channels"),
        ({"precision": 2}, "precision"),
    ],
)
def test_what_gsi_cannot_use_is_not_written(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        write_rcov(tmp_path / "R", GOOD._replace(**change))
    assert not list(tmp_path.iterdir())


def test_definiteness_is_judged_in_the_precision_written(tmp_path):
    rcov = GOOD._replace(covariance=np.ones((2, 2)) + 1e-9 * np.eye(2))
    write_rcov(tmp_path / "R", rcov._replace(precision=8))
    with pytest.raises(ValueError, match="not positive definite in float32"):
        write_rcov(tmp_path / "R", rcov)


def test_anavinfo_takes_plain_short_names():
    row = anavinfo_lines("cris-fsr_n20", "R" * 30, "ice").splitlines()[2]
    assert row.split() == ["cris-fsr_n20", "2", "0.0", "1.0", "ice", "R" * 30]
    with pytest.raises(ValueError, match="30 characters"):
        anavinfo_lines("iasi", "R" * 31)
    with pytest.raises(ValueError, match="surface"):
        anavinfo_lines("iasi", "R", "ocean")
    for word in ("", "a b", "a\n", "a/b", "a,b", "!a", "::", "2*a"):
        for names in (("iasi", word), (word, "R")):
            with pytest.raises(ValueError, match="cannot stand in anavinfo"):
                anavinfo_lines(*names)
