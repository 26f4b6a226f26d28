"""What became of each observation, and the tally of those not used."""

import enum

import numpy as np
from numpy.typing import ArrayLike


class Status(enum.IntEnum):
    """What became of an observation. The numbers are stored in files."""

    USED = 0
    MISSING = 1
    ON_LAND = 2
    OUTSIDE = 3
    PASSIVE = 4  # Compared with the background, and not assimilated.
    REJECTED = 5
    OUTLIER = 6  # Rejected for the size of its departure.
    DUPLICATE = 7
    MERGED = 8  # Into a superobservation.
    THINNED = 9


def count_dropped(status: ArrayLike) -> dict[str, int]:
    """How many observations were not used, by reason."""
    counts = np.bincount(np.asarray(status), minlength=len(Status))
    return {
        code.name.lower(): int(counts[code])
        for code in Status
        if code != Status.USED and counts[code]
    }


def describe_dropped(status: ArrayLike) -> str:
    """The same in words, as "2 missing, 1 on land"; empty if all were used."""
    counts = count_dropped(status).items()
    return ", ".join(f"{n:,} {reason.replace('_', ' ')}" for reason, n in counts)
