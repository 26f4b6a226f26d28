"""Time spectral 3D-Var, beside the same algorithm in SciPy's FFT and CG.

The grid is periodic and the observations are simulated. Both sides keep the control
variable in spectral space, so that an iteration takes two real transforms, and SciPy
is given whichever number of threads suits it better.
"""

import argparse
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg

from experiments.benchmarks.timing import peak_bytes, timed
from jaxobs import analysis, covariance, geometry

LENGTH, NOISE, TOLERANCE = 8.0, 1.0, 1e-9


def ours(grid, x, y, departures):
    B = covariance.Spectral(grid, length=LENGTH, correlation="soar")
    H = grid.interpolation(x, y)
    result = analysis.analyse(B, H, departures, NOISE, tolerance=TOLERANCE)
    return np.asarray(result.increment), int(result.convergence.iterations)


def theirs(side, x, y, departures, workers):
    lag = np.minimum(np.arange(side), side - np.arange(side)) / LENGTH
    r = np.hypot(lag[:, None], lag[None])
    amplitude = np.sqrt(np.maximum(fft.rfft2((1 + r) * np.exp(-r)).real, 0))
    # The half spectrum holds most waves once, and those of its outer columns twice.
    counted = np.where(np.isin(np.arange(side // 2 + 1), [0, side / 2]), 1, 2**0.5)
    forwards, backwards = amplitude / counted, amplitude * counted
    H = bilinear(side, x, y)
    adjoint = H.T

    def root(control):
        modes = forwards * control.view(complex).reshape(amplitude.shape)
        options = {"norm": "ortho", "workers": workers, "overwrite_x": True}
        return fft.irfft2(modes, (side, side), **options).ravel()

    def pull_back(values):
        field = (adjoint @ (values / NOISE)).reshape(side, side)
        modes = fft.rfft2(field, norm="ortho", workers=workers)
        modes *= backwards
        return modes.ravel().view(float)

    steps, shape = [], (2 * amplitude.size,) * 2
    hessian = LinearOperator(shape, lambda v: v + pull_back(H @ root(v)), dtype=float)
    control, _ = cg(
        hessian,
        pull_back(departures),
        rtol=TOLERANCE,
        callback=lambda _: steps.append(1),
    )
    return root(control).reshape(side, side), len(steps)


def bilinear(side, x, y):
    i, j = np.floor([x, y]).astype(int)
    corners = [(a, b) for a in (0, 1) for b in (0, 1)]
    weights = [(1 - abs(x - i - a)) * (1 - abs(y - j - b)) for a, b in corners]
    nodes = [(j + b) % side * side + (i + a) % side for a, b in corners]
    entries = np.ravel(weights), (np.tile(np.arange(x.size), 4), np.ravel(nodes))
    return sparse.csr_array(entries, (x.size, side**2))


def measure(side, repeats):
    rng, count = np.random.default_rng(0), side**2 // 10
    data = *rng.uniform(0, side, (2, count)), rng.normal(size=count)
    grid = geometry.Grid.cartesian(range(side), range(side), periodic=True)
    first = timed(lambda: ours(grid, *data), 1)[0]
    timed(lambda: ours(grid, *data), 1)
    peak = peak_bytes()
    # They take turns, so that a change in the machine's load falls on all alike.
    runs = [
        lambda: ours(grid, *data),
        *(lambda n=n: theirs(side, *data, n) for n in (1, -1)),
    ]
    rounds = [[timed(run, 1) for run in runs] for _ in range(repeats)]
    warm, *peers = np.median(
        [[seconds for seconds, _ in each] for each in rounds], axis=0
    )
    (_, (increment, steps)), (_, (expected, peer_steps)), _ = rounds[-1]
    peer = min(peers)
    return {
        "unknowns": side**2,
        "observations": count,
        "iterations": steps,
        "SciPy's iterations": peer_steps,
        "first call, s": first,
        "warm, s": warm,
        "ms an iteration": 1e3 * warm / steps,
        "SciPy's ms an iteration": 1e3 * peer / peer_steps,
        "peak memory, GB": peak / 1e9,
        "difference": abs(increment - expected).max() / abs(expected).max(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000, help="nodes along each axis")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}")
    for name, value in measure(options.side, options.repeats).items():
        print(f"{name:>24}  {value:{',' if isinstance(value, int) else '.3g'}}")


if __name__ == "__main__":
    main()
