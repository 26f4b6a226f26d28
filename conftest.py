"""Set-up shared by the tests and the package's doctests."""

import gc
import os
from pathlib import Path

from platformdirs import user_cache_dir

from jaxobs._cli._running import quick_compilation_flags

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiling takes most of the tests' time. The notebooks and experiments optimise.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# Each worker has one core, so a program is best compiled in one piece.
os.environ.setdefault(
    "XLA_FLAGS", f"{quick_compilation_flags()} --xla_cpu_parallel_codegen_split_count=1"
)
# The workers, the commands that they start, and later runs all share compiled programs.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", user_cache_dir("jaxobs-tests"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import jax
import pytest

ROOT = Path(__file__).parent
collect_ignore = ["tests/on_devices.py"]  # A script, which needs several devices.

gc.set_threshold(100_000)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="module", autouse=True)
def _room_to_compile():
    """Compiled programs hold memory maps, and Linux allows a process about 65,000."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@pytest.fixture
def optimised():
    """Let XLA optimise, for a test that spends longer running than compiling."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def pytest_sessionfinish():
    gc.freeze()  # Or each worker would spend seconds on garbage as it exits.


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and peers' results, which is not in the repository."""
    folder = Path(os.environ.get("JAXOBS_DATA", ROOT.parent / "shared"))
    if not (folder / "data" / "diva").is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"no real data in {folder}: set JAXOBS_DATA")
    return folder
