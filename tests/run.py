"""A simulated assimilation run of three channels on a ring, as departures datasets."""

import numpy as np
import xarray

POINTS, CHANNELS = 60, np.array([4, 7, 9])
R = np.array([[1.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 0.5]])

_APART = 2 * np.sin(
    np.pi * abs(np.arange(POINTS)[:, None] - np.arange(POINTS)) / POINTS
)
_B = np.kron(np.exp(-_APART / 0.3), np.eye(3))
_R = np.kron(np.eye(POINTS), R)
_ROOTS = np.linalg.cholesky(_B), np.linalg.cholesky(_R)
_GAIN = np.linalg.solve(_B + _R, _B)


def cycle(number, members=10):
    """Return one cycle's departures. The gain and the ensemble's spread are right.

    The column `assigned_variance` is twice the true variance, and 5% of the rows are
    rejected.
    """
    rng = np.random.default_rng(number)
    errors, noise = (rng.normal(size=(members + 2, 3 * POINTS)) @ x.T for x in _ROOTS)
    ensemble, truth = 280 + errors[2:], 280 + errors[0]
    background, observed = ensemble.mean(axis=0), truth + noise[0]
    columns = {
        "observed": observed,
        "background": background,
        "analysis": background + (observed - background) @ _GAIN,
        "assigned_variance": np.tile(2 * np.diag(R), POINTS),
        "status": np.where(rng.random(3 * POINTS) < 0.05, 5, 0),
        "type": np.full(3 * POINTS, "radiance", object),
        "platform": np.full(3 * POINTS, "sounder_1", object),
        "channel": np.tile(CHANNELS, POINTS),
        "report": np.repeat(np.arange(POINTS), 3),
        "longitude": np.repeat(np.arange(POINTS) * 360 / POINTS, 3),
        "latitude": np.full(3 * POINTS, 80.0),
        "time": np.full(
            3 * POINTS,
            np.datetime64("2024-01-01", "s") + np.timedelta64(6 * number, "h"),
        ),
    }
    dataset = xarray.Dataset({name: ("obs", x) for name, x in columns.items()})
    return dataset.assign(members=(("member", "obs"), ensemble))
