"""A simulated assimilation, written as DART's observation sequences.

The system knows its background errors, but assigns two of its three types of
observation a wrong error.
"""

from typing import NamedTuple

import numpy as np
import pandas

from jaxobs._examples import _ocean

CYCLE_COUNT = 12
_COUNT_PER_TYPE = 250
_LENGTH_KM = 60
_FIRST_DAY = 154_496  # The last day of 2023, in DART's days since 1601.
_HEIGHT = 3  # DART's code for the vertical coordinate, which in the ocean is a depth.


class _Type(NamedTuple):
    """A type of observation, with its errors as standard deviations."""

    name: str
    depth: float
    typical_value: float
    background_std: float
    true_std: float
    assigned_std: float


_TYPES = (
    _Type("DRIFTER_TEMPERATURE", 1, 18, 0.4, true_std=0.3, assigned_std=0.5),
    _Type("FLOAT_TEMPERATURE", 100, 14, 0.4, true_std=0.5, assigned_std=0.3),
    _Type("GLIDER_TEMPERATURE", 200, 13.5, 0.2, true_std=0.2, assigned_std=0.2),
)


def obs_sequence(cycle: int, *, is_assimilated: bool) -> str:
    """Return the text of one cycle's file, before or after the assimilation."""
    rng = np.random.default_rng(cycle)
    rows = pandas.concat(
        _assimilate(rng, kind).assign(code=code) for code, kind in enumerate(_TYPES, 1)
    )
    copies = ["observation"]
    if is_assimilated:
        copies += ["prior ensemble mean", "posterior ensemble mean"]
    quality = "DART quality control" if is_assimilated else "Data QC"

    count = len(rows)
    lines = ["obs_sequence", "obs_type_definitions", str(len(_TYPES))]
    lines += [f"{code} {kind.name}" for code, kind in enumerate(_TYPES, 1)]
    lines.append(f"num_copies: {len(copies)}  num_qc: 1")
    lines.append(f"num_obs: {count}  max_num_obs: {count}")
    lines += [*copies, quality, f"first: 1  last: {count}"]
    for number, row in enumerate(rows.to_dict("records"), 1):
        previous = number - 1 if number > 1 else -1
        following = number + 1 if number < count else -1
        lon, lat = np.radians([row["lon"], row["lat"]])
        lines += [f"OBS {number}", *(f"{row[name]:.6f}" for name in copies), "0.0"]
        lines += [f"{previous} {following} -1", "obdef", "loc3d"]
        lines.append(f"{lon:.8f} {lat:.8f} {row['depth']:.1f} {_HEIGHT}")
        lines += ["kind", str(row["code"]), f"0 {_FIRST_DAY + cycle}"]
        lines.append(f"{row['assigned_variance']:.6f}")
    return "".join(f" {line}\n" for line in lines)


def _assimilate(rng: np.random.Generator, kind: _Type) -> pandas.DataFrame:
    """Return one cycle's observations of a type, with their optimal interpolation."""
    lon, lat = _ocean.random_places(rng, _COUNT_PER_TYPE, least_depth=300)
    position = _ocean.KM_PER_DEGREE_EAST * lon + 1j * _ocean.KM_PER_DEGREE_NORTH * lat
    distance = np.abs(position[:, None] - position) / _LENGTH_KM
    B = kind.background_std**2 * (1 + distance) * np.exp(-distance)
    R = kind.assigned_std**2 * np.eye(lon.size)

    background = np.full(lon.size, kind.typical_value)
    truth = background + np.linalg.cholesky(B) @ rng.normal(size=lon.size)
    observed = rng.normal(truth, kind.true_std)
    increment = B @ np.linalg.solve(B + R, observed - background)
    return pandas.DataFrame(
        {
            "lon": lon,
            "lat": lat,
            "depth": kind.depth,
            "observation": observed,
            "prior ensemble mean": background,
            "posterior ensemble mean": background + increment,
            "assigned_variance": kind.assigned_std**2,
        }
    )
