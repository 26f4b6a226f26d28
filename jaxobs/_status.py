"""What became of each observation, and the tally of those not used."""

import enum

import numpy as np
from numpy.typing import ArrayLike


class Status(enum.IntEnum):
    """What became of an observation: whether it was used, and if not, why not.

    Results hold these codes as small integers, one for each observation. The numbers
    are stored in files, so they never change.

    Attributes:
        USED: It was used.
        MISSING: Its value, its position or its error variance is missing.
        ON_LAND: No sea node of the grid has any weight at its position.
        OUTSIDE: It lies outside the grid.
        PASSIVE: It was compared with the background, but not assimilated.
        REJECTED: It failed quality control.
        OUTLIER: It was rejected for the size of its departure.
        DUPLICATE: It repeats another observation.
        MERGED: It was averaged into a superobservation.
        THINNED: It was dropped to thin dense data.

    Examples:
        >>> from jaxobs import geometry
        >>> grid = geometry.Grid.cartesian([0.0, 1.0, 2.0], mask=[1, 1, 0])
        >>> H = grid.interpolation([0.5, 2.0, 7.0])
        >>> [geometry.Status(code).name for code in H.status.tolist()]
        ['USED', 'ON_LAND', 'OUTSIDE']
    """

    USED = 0
    MISSING = 1
    ON_LAND = 2
    OUTSIDE = 3
    PASSIVE = 4
    REJECTED = 5
    OUTLIER = 6
    DUPLICATE = 7
    MERGED = 8
    THINNED = 9


def count_dropped(status: ArrayLike) -> dict[str, int]:
    """Count the observations that were not used, by the name of their status."""
    counts = np.bincount(np.asarray(status), minlength=len(Status))
    return {
        code.name.lower(): int(counts[code])
        for code in Status
        if code != Status.USED and counts[code]
    }


def describe_dropped(status: ArrayLike) -> str:
    """Return text such as "2 missing, 1 on land", or "" if all were used."""
    counts = count_dropped(status).items()
    return ", ".join(f"{n:,} {reason.replace('_', ' ')}" for reason, n in counts)
