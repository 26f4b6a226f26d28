"""Run the core's benchmarks and tests on the device that JAX finds, in ten minutes.

It runs from a checkout, with nothing installed but the core's own dependencies and
pytest, and it fetches nothing. The table that it prints is for the manual's page on
performance.
"""

import argparse
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
BENCHMARKS = "solver", "spectral", "pairs", "enkf", "lorenz96"
TESTS = "linalg", "analysis", "covariance", "estimate", "geometry", "stats"
TESTS += "ensemble", "matching", "mapping"
NEED_NETCDF = "ensemble/test_forcing.py", "matching/test_experiments.py"
_MOST_WORKERS = 12


def run(arguments, seconds, **environment):
    """Run a Python module for at most so long, and return what came of it in words."""
    command = [sys.executable, "-m", *arguments]
    process = subprocess.Popen(
        command, cwd=ROOT, env=os.environ | environment, start_new_session=True
    )
    try:
        return "FAILED" if process.wait(seconds) else "passed"
    except subprocess.TimeoutExpired:
        return f"CUT OFF after {seconds:.0f} s"
    finally:
        if process.poll() is None:  # Its workers would go on holding the device.
            os.killpg(process.pid, signal.SIGKILL)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=570, help="the time allowed")
    seconds = parser.parse_args().seconds
    start = time.monotonic()

    # One after the other, so that the tests do not slow what is being timed.
    outcomes = {"benchmarks": run(["experiments.benchmarks", *BENCHMARKS], seconds / 2)}
    workers = min(os.cpu_count() or 1, _MOST_WORKERS)
    options = "-q", "--tb=short", "--dist=worksteal", f"--numprocesses={workers}"
    options += "-p", "xdist", "-p", "timeout"
    options += tuple(f"--ignore=tests/{name}" for name in NEED_NETCDF)
    outcomes["tests"] = run(
        ["pytest", *options, *(f"tests/{folder}" for folder in TESTS)],
        seconds - (time.monotonic() - start),
        XLA_PYTHON_CLIENT_PREALLOCATE="false",  # The workers share one device.
        PYTEST_DISABLE_PLUGIN_AUTOLOAD="1",  # Another plugin's warning would be fatal.
    )
    print("\n".join(f"The {name}: {words}." for name, words in outcomes.items()))
    sys.exit(set(outcomes.values()) != {"passed"})


if __name__ == "__main__":
    main()
