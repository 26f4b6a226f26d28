"""How the maps of several seasons are made from a few independent fields.

Each season's map is a *lasting* field, which all the seasons share, plus an *anomaly*
of its own.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import helmert


class Mixing(NamedTuple):
    """The recipe for each season's map: the sum of the fields, each times its loading.

    Attributes:
        loadings: An array on (season, field).
        shares: An array on (field, 2). A field's variance is the first entry times the
            lasting variance, plus the second times the variance of an anomaly.
    """

    loadings: Any
    shares: Any


def independent_anomalies(seasons: int) -> Mixing:
    """Give each season the lasting field, and an anomaly independent of the rest.

    The lasting field cannot be told from the anomalies' mean, so one field is both.
    The others are contrasts between the anomalies.
    """
    loadings = np.column_stack([np.ones(seasons), helmert(seasons).T])
    of_mean = [[1, 1 / seasons]]
    of_contrasts = [[0, 1]] * (seasons - 1)
    return Mixing(loadings, np.array(of_mean + of_contrasts))


def one_anomaly(seasons: int, season: int) -> Mixing:
    """Give all seasons the lasting field, and only one of them its anomaly."""
    loadings = np.column_stack([np.ones(seasons), np.arange(seasons) == season])
    return Mixing(loadings, np.eye(2))


def one_map(seasons: int, season: int, correlation: float) -> Mixing:
    """Make one season's map the only field, with which the others are correlated."""
    loadings = np.where(np.arange(seasons) == season, 1.0, correlation)
    return Mixing(loadings[:, None], np.ones((1, 2)))
