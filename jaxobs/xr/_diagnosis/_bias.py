"""A model's bias from one period, smoothed, to take from another (Karspeck 2016)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain

import numpy as np
import xarray
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from jaxobs.geometry._distance import on_sphere
from jaxobs.io._datasets import CALENDAR_KEYS, VERTICAL_KEYS, GroupKeys
from jaxobs.xr._common import check_present, keys_of
from jaxobs.xr._diagnosis._accumulators import Groups, MemberMeans
from jaxobs.xr._diagnosis._members import Shift
from jaxobs.xr._diagnosis._options import Options
from jaxobs.xr._diagnosis._source import Survey
from jaxobs.xr._diagnosis._stream import Pass, accumulate

_KM_A_DEGREE = 111.195
_NOT_FOR_BIAS = ("lon", "lat", "longitude", "latitude", "time", *CALENDAR_KEYS)
_REACH = 3  # Standard deviations of the filter.
_TARGETS = 4096  # At a time.


@dataclass(frozen=True)
class Bias:
    """Each member's mean of model minus observed, by box. Keys end in `lon`, `lat`.

    Each member loses its own, so that the spread of what is left allows for the part of
    the truth's random error that went into the bias.
    """

    keys: Mapping[str, str]
    smoothing: float
    layers: dict[tuple, tuple[KDTree, NDArray]]  # By the other keys: boxes' rows below.
    counts: NDArray
    means: NDArray  # On (box, member).

    def __call__(self, rows: xarray.Dataset) -> tuple[Shift, NDArray]:
        """The bias at the rows, and its variance over that of one observation's error.

        It is the mean over the boxes that have data, weighted by their counts and by a
        Gaussian of distance. With none in reach, it is NaN.
        """
        box, keys = keys_of(rows, self.keys)
        values = np.full((len(keys), self.means.shape[1]), np.nan)
        shares = np.full(len(keys), np.nan)
        for layer, (points, targets) in _by_layer(keys).items():
            if layer not in self.layers:
                continue
            tree, sources = self.layers[layer]
            counts = self.counts[sources]
            sums = counts[:, None] * self.means[sources]
            for start in range(0, targets.size, _TARGETS):
                part = slice(start, start + _TARGETS)
                weights = self._weights(points[part], tree)
                total = weights @ counts
                total[total == 0] = np.nan
                values[targets[part]] = weights @ sums / total[:, None]
                shares[targets[part]] = weights.power(2) @ counts / total**2
        return Shift(values, box), shares[box]

    def _weights(self, points: NDArray, tree: KDTree) -> sparse.csr_array:
        std = max(self.smoothing, 1e-6)
        pairs = KDTree(points).sparse_distance_matrix(
            tree, _REACH * std * (1 + 1e-6), output_type="ndarray"
        )
        weights = np.exp(-0.5 * (pairs["v"] / std) ** 2)
        return sparse.csr_array(
            (weights, (pairs["i"], pairs["j"])), (len(points), tree.n)
        )


def bias_in(datasets: Iterable[xarray.Dataset], options: Options) -> Bias:
    """Read the datasets once, for the bias in `options.bias_period`."""
    assert options.bias_period is not None
    datasets = filter(lambda dataset: dataset.sizes.get("obs"), datasets)
    if (first := next(datasets, None)) is None:
        raise ValueError("No departures to use: there are no observations.")
    survey = Survey(options)
    survey.admit(first)
    check_present(GroupKeys.parse("box"), first.head(obs=0))
    keys = GroupKeys({k: x for k, x in survey.keys.items() if k not in _NOT_FOR_BIAS})
    if "depth" in first.variables and keys.keys().isdisjoint(VERTICAL_KEYS):
        keys.update(GroupKeys.parse("depth").in_layers())
    if options.bias_by_season:
        keys["season"] = ""
    keys.update(GroupKeys.parse(f"box:{options.bias_box}"))

    plan = Pass(options, (MemberMeans,), options.bias_period, keys)
    statistics = accumulate(chain([first], datasets), survey, plan)
    if not statistics.groups:
        start, end = options.bias_period
        raise ValueError(
            f"No observation to use lies in `bias_period`, {start} to {end}."
        )
    groups = Groups(list(statistics.groups), np.zeros(0), survey)
    boxes = statistics.accumulators[MemberMeans].finish(groups, {})
    layers = {
        layer: (KDTree(points), rows)
        for layer, (points, rows) in _by_layer(groups.keys).items()
    }
    smoothing = options.bias_smoothing
    if smoothing is None:
        smoothing = options.bias_box * _KM_A_DEGREE
    return Bias(keys, smoothing, layers, boxes["count"], boxes["bias"])


def _by_layer(keys: list[tuple]) -> dict[tuple, tuple[NDArray, NDArray]]:
    """For each value of the other keys, its boxes' places in km, and their numbers."""
    numbers: dict[tuple, list[int]] = {}
    for number, key in enumerate(keys):
        if None not in key[-2:]:
            numbers.setdefault(key[:-2], []).append(number)
    return {
        layer: (
            on_sphere(np.array([keys[k][-2:] for k in boxes], float)),
            np.array(boxes),
        )
        for layer, boxes in numbers.items()
    }
