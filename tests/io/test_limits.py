"""Files that are too large, disks that are full, and memory that a batch job limits."""

import gzip
import resource

import numpy as np
import psutil
import pytest
import xarray

from jaxobs import _memory
from jaxobs.io import read_observations, write
from jaxobs.io._tables import _table


def test_a_gzip_stops_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxobs.io._read.MOST_BYTES", 2**20)
    # Its end is damaged, which only a reader that went on would find.
    (tmp_path / "big.gz").write_bytes(gzip.compress(b"1,2,3\n" * 10**6)[:-20])
    with pytest.raises(ValueError, match=r"big\.gz: unpacks to over"):
        read_observations(tmp_path / "big.gz")


def test_too_many_cells_are_refused_before_the_rows_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(_table, "MOST_CELLS", 1000)
    (tmp_path / "t.csv").write_text("lon,lat,v\n1,2,3\n1,2\n" + "1,2,3\n" * 400)
    with pytest.raises(ValueError, match="has over 1,000 cells"):
        read_observations(tmp_path / "t.csv")


def test_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path):
    (path := tmp_path / "x.nc").write_text("earlier")
    result = xarray.Dataset({"v": ("n", np.random.default_rng(0).random(10**5))})
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, usual[1]))
    try:
        with pytest.raises(OSError, match="no room to write it") as raised:
            write(result, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert raised.value.filename == str(path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")


@pytest.mark.skipif(not psutil.LINUX, reason="Only Linux has cgroups.")
@pytest.mark.parametrize(
    ("line", "top", "names", "unlimited"),
    [
        ("0::/slurm/job/step", "", ("memory.max", "memory.current", "file"), "max"),
        (
            "4:memory:/slurm/job/step",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
            str(2**63),
        ),
    ],
)
def test_a_batch_jobs_limit_counts(tmp_path, monkeypatch, line, top, names, unlimited):
    limit, use, cache = names
    (step := tmp_path / top / "slurm/job/step").mkdir(parents=True)
    (step / limit).write_text(unlimited)
    (step.parent / limit).write_text("2000000\n")
    (step.parent / use).write_text("1900000\n")
    (step.parent / "memory.stat").write_text(f"anon 5\n{cache} 400000\n")
    (tmp_path / "membership").write_text(f"9:name=systemd:/\n{line}\n")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "membership")
    assert _memory.available_bytes(in_host_memory=True) == 500_000
