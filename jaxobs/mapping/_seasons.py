"""How the maps of several seasons are made from a few independent fields."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import helmert


class Mixing(NamedTuple):
    """A season's map is the sum of the fields, each times its loading.

    Attributes:
        loadings: On (season, field).
        shares: On (field, 2). A field's variance is the first times the variance that
            lasts all year, plus the second times the variance that is seasonal.
    """

    loadings: Any
    shares: Any


def independent_anomalies(seasons: int) -> Mixing:
    """Give each season a lasting field and an anomaly that is independent of the rest.

    The lasting field cannot be told from the anomalies' mean, so one field is both.
    The others are contrasts between the anomalies.
    """
    loadings = np.c_[np.ones(seasons), helmert(seasons).T]
    return Mixing(loadings, np.array([[1, 1 / seasons], *[[0, 1]] * (seasons - 1)]))


def one_anomaly(seasons: int, season: int) -> Mixing:
    """Give all seasons a lasting field, and one of them its anomaly."""
    return Mixing(np.c_[np.ones(seasons), np.arange(seasons) == season], np.eye(2))


def one_map(seasons: int, season: int, correlation: float) -> Mixing:
    """Make one season's map the only field, with which the others are correlated."""
    loadings = np.where(np.arange(seasons) == season, 1.0, correlation)
    return Mixing(loadings[:, None], np.ones((1, 2)))
