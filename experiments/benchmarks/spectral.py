"""Spectral 3D-Var, beside the same algorithm in SciPy's FFT and CG.

The grid is periodic and the observations are simulated. Both sides keep the control
variable in spectral space, so that an iteration takes two real transforms, and SciPy
is given whichever number of threads suits it better.
"""

from functools import partial

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg

from experiments.benchmarks.timing import Row, checked, in_turns, peak_bytes, timed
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
    rng = np.random.default_rng(0)
    count = side**2 // 10
    data = *rng.uniform(0, side, (2, count)), rng.normal(size=count)
    grid = geometry.Grid.cartesian(range(side), range(side), periodic=True)
    first, (increment, steps) = timed(lambda: ours(grid, *data), 1)
    peak = peak_bytes()
    (expected, peer_steps) = theirs(side, *data, 1)
    peers = [partial(theirs, side, *data, workers) for workers in (1, -1)]
    warm, *peers = in_turns([lambda: ours(grid, *data), *peers], repeats)
    return Row(
        f"spectral 3D-Var, {side**2:,} unknowns, {count:,} observations",
        first,
        warm,
        peak,
        "SciPy's FFT and CG",
        min(peers),
        checked(increment, expected, 1e-6),
        # An iteration passes over a field 8 times to transform it, and 11 in CG.
        traffic=steps * 19 * increment.nbytes,
        note=f"{steps} iterations; SciPy's {peer_steps}",
    )


def cases(small):
    return [partial(measure, 300, 1) if small else partial(measure, 1000, 3)]
