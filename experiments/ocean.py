"""A wind-forced equatorial ocean: two linear reduced-gravity modes on a C grid.

A state is (variable, mode, lat, lon), of u and v in m/s and sea level in m. Temperature
follows from each mode's displacement of the thermocline.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxobs import geometry

LON, LAT = np.arange(146, 272, 4.0), np.arange(-11.25, 12, 1.5)
GRID = geometry.Grid.spherical(LON, LAT)
SHAPE = (3, 2, LAT.size, LON.size)
DEGREE = 111.2  # km

DEPTHS, MEAN_TEMPERATURE = np.array([60, 120, 200]), np.array([25.0, 19.0, 13.0])
WARMING = np.array([[8.0, 25.0], [18.0, 10.0], [10.0, -8.0]])  # K/m: (depth, mode).

_GRAVITY, _DENSITY, _BETA, _DAY, _STEPS_A_DAY = 9.81, 1025, 2.29e-11, 86400, 3
_SPEED, _FORCED_DEPTH, _DAMPING_DAYS = (
    np.reshape(pair, (2, 1, 1)) for pair in ((2.6, 1.5), (250, 350), (200, 120))
)
_DX, _DY = (1e3 * DEGREE * (axis[1] - axis[0]) for axis in (LON, LAT))
_CORIOLIS = _BETA * (1e3 * DEGREE * LAT + _DY / 2).reshape(1, -1, 1)  # Where v is.
_OPEN_EAST = (LON[-1] > LON).reshape(1, 1, -1)
_OPEN_NORTH = (LAT[-1] > LAT).reshape(1, -1, 1)


def _moved(field, north=0, east=0):
    """Return the value that many cells away, which is zero beyond the walls."""
    edges = [(0, 0, 0), (-north, north, 0), (-east, east, 0)]
    return jax.lax.pad(field, jnp.zeros((), field.dtype), edges)


def advance(state, stress):
    """Advance a state by one day for each row of `stress`.

    The stress is on (day, component, lat, lon), in N/m².
    """
    dt = _DAY / _STEPS_A_DAY
    kept = np.exp(-1 / _STEPS_A_DAY / _DAMPING_DAYS)

    def day(fields, wind):
        push = [part[None] / (_DENSITY * _FORCED_DEPTH) for part in wind]

        def step(_, fields):
            u, v, level = fields
            turn = _CORIOLIS * v + _moved(_CORIOLIS * v, north=-1)
            slope = (_moved(level, east=1) - level) / _DX
            change = (turn + _moved(turn, east=1)) / 4 - _GRAVITY * slope + push[0]
            u = _OPEN_EAST * kept * (u + dt * change)
            turn = u + _moved(u, east=-1)
            turn = _CORIOLIS * (turn + _moved(turn, north=1)) / 4
            slope = (_moved(level, north=1) - level) / _DY
            v = _OPEN_NORTH * kept * (v + dt * (push[1] - turn - _GRAVITY * slope))
            outflow = (u - _moved(u, east=-1)) / _DX + (v - _moved(v, north=-1)) / _DY
            return u, v, kept * (level - dt * _SPEED**2 / _GRAVITY * outflow)

        return jax.lax.fori_loop(0, _STEPS_A_DAY, step, fields), None

    return jnp.stack(jax.lax.scan(day, tuple(state), stress)[0])
