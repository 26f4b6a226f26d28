import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxobs.io._formats._dart._rewrite import rewrite_dart
from tests.obs_seq import ENCODINGS, simulated


@pytest.fixture
def paths(tmp_path):
    return tmp_path / "obs_seq.out", tmp_path / "new.out"


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("stage", ["final", "out", "in"])
@pytest.mark.parametrize("one_dimension", [False, True])
def test_the_copy_differs_in_its_variances_alone(paths, encoding, stage, one_dimension):
    written = simulated(3, one_dimension=one_dimension)
    observed = written.copies["NCEP BUFR observation"]
    if stage == "out":
        written.copies = {"observations": observed}
    elif stage == "in":
        written.copies, written.qc, observed = {}, {}, np.full(12, np.nan)
    paths[0].write_bytes(written.encode(encoding))
    new = np.geomspace(1e-9, 1e9, 12)
    new[[1, 5]], new[2] = np.nan, written.variance[2]

    def choose(rows):
        assert_array_equal(rows.observed, observed)
        assert_array_equal(rows.assigned_variance, written.variance)
        place = {"x_position"} if one_dimension else {"longitude", "latitude", "height"}
        assert {"type", "time", *place} <= set(rows.variables)
        rows.assigned_variance.values[:] = new
        return rows.assigned_variance.values

    assert rewrite_dart(paths[0], paths[1], choose) == 9
    written.variance = np.where(np.isnan(new), written.variance, new)
    assert paths[1].read_bytes() == written.encode(encoding)


@pytest.mark.parametrize("count", [0, 5])
def test_keeping_every_variance_copies_the_file(paths, count):
    paths[0].write_bytes(simulated(0, count=count).encode("ascii"))
    assert rewrite_dart(paths[0], paths[1], lambda _: np.full(count, np.nan)) == 0
    assert paths[1].read_bytes() == paths[0].read_bytes()


@pytest.mark.parametrize(
    ("encoding", "variance"),
    [("ascii", 0), ("ascii", -1), ("<f8", np.inf), ("<f4", 1e-60), (">f4", 1e60)],
)
def test_a_variance_that_dart_cannot_use_is_refused(paths, encoding, variance):
    paths[0].write_bytes(simulated(0, count=3).encode(encoding))
    with pytest.raises(ValueError, match=r"obs_seq\.out: observation 2: .* positive"):
        rewrite_dart(paths[0], paths[1], lambda _: np.array([1, variance, 1]))
    assert not paths[1].exists()


def test_nothing_is_written_after_a_mistake(paths):
    template, out = paths
    content = simulated(0).encode("ascii")
    template.write_bytes(content)
    with pytest.raises(ValueError, match="is an input"):
        rewrite_dart(template, template, lambda _: np.ones(12))
    with pytest.raises(ValueError, match="each of its 12 observations"):
        rewrite_dart(template, out, lambda _: np.ones(11))
    assert template.read_bytes() == content
    template.write_bytes(content[:-5])
    with pytest.raises(ValueError, match="observation 12: cut short"):
        rewrite_dart(template, out, lambda _: np.ones(12))
    assert list(out.parent.iterdir()) == [template]
