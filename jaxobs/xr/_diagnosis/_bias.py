"""A model's bias from one period, smoothed, to take from another (Karspeck 2016).

The bias is found in boxes of longitude and latitude. A *layer* is the set of boxes that
share all their other keys, such as depth and season.
"""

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
from jaxobs.xr._diagnosis._stream import PassPlan, accumulate

_KM_A_DEGREE = 111.195
_NOT_FOR_BIAS = ("lon", "lat", "longitude", "latitude", "time", *CALENDAR_KEYS)
_REACH = 3  # Standard deviations of the filter.
_BATCH_BOXES = 4096  # The bias is smoothed onto so many boxes at a time.


@dataclass(frozen=True)
class Bias:
    """Each member's mean of model minus observed values, by box.

    Each member loses its own bias, so that the spread of what is left allows for the
    part of the truth's random error that went into the bias.

    Attributes:
        keys: What the boxes are told apart by. The last two are `lon` and `lat`.
        smoothing: The standard deviation of the Gaussian filter, in km.
        layers: For each layer, a tree of its boxes' positions, and their numbers.
        counts: The number of observations in each box.
        means: The bias before smoothing, with shape (box, member).
    """

    keys: Mapping[str, str]
    smoothing: float
    layers: dict[tuple, tuple[KDTree, NDArray]]
    counts: NDArray
    means: NDArray

    def __call__(self, rows: xarray.Dataset) -> tuple[Shift, NDArray]:
        """Return the bias at some rows, and its variance over that of one observation.

        It is the mean over the boxes that have data, weighted by their counts and by a
        Gaussian of distance. With none in reach, it is NaN.
        """
        box, keys = keys_of(rows, self.keys)
        values = np.full((len(keys), self.means.shape[1]), np.nan)
        noise_shares = np.full(len(keys), np.nan)
        for layer, (points, targets) in _boxes_by_layer(keys).items():
            if layer not in self.layers:
                continue
            tree, sources = self.layers[layer]
            counts = self.counts[sources]
            sums = counts[:, None] * self.means[sources]
            for start in range(0, targets.size, _BATCH_BOXES):
                batch = slice(start, start + _BATCH_BOXES)
                weights = self._weights(points[batch], tree)
                total = weights @ counts
                total[total == 0] = np.nan
                values[targets[batch]] = weights @ sums / total[:, None]
                noise_shares[targets[batch]] = weights.power(2) @ counts / total**2
        return Shift(values, box), noise_shares[box]

    def _weights(self, points: NDArray, tree: KDTree) -> sparse.csr_array:
        """Return the Gaussian of the distance from each point to each box in reach."""
        std = max(self.smoothing, 1e-6)
        pairs = KDTree(points).sparse_distance_matrix(
            tree, _REACH * std * (1 + 1e-6), output_type="ndarray"
        )
        weights = np.exp(-0.5 * (pairs["v"] / std) ** 2)
        return sparse.csr_array(
            (weights, (pairs["i"], pairs["j"])), (len(points), tree.n)
        )


def estimate_bias(datasets: Iterable[xarray.Dataset], options: Options) -> Bias:
    """Read the datasets once, and return their bias in `options.bias_period`."""
    assert options.bias_period is not None
    datasets = (dataset for dataset in datasets if dataset.sizes.get("obs"))
    if (first := next(datasets, None)) is None:
        raise ValueError("No departures to use: there are no observations.")
    survey = Survey(options)
    survey.admit(first)
    keys = _bias_keys(first, survey.keys, options)
    plan = PassPlan(options, (MemberMeans,), options.bias_period, keys)
    statistics = accumulate(chain([first], datasets), survey, plan)
    if not statistics.groups:
        start, end = options.bias_period
        raise ValueError(
            f"No observation to use lies in `bias_period`, {start} to {end}."
        )
    groups = Groups(list(statistics.groups), outliers=np.zeros(0), survey=survey)
    boxes = statistics.accumulators[MemberMeans].finish(groups, {})
    layers = {
        layer: (KDTree(points), numbers)
        for layer, (points, numbers) in _boxes_by_layer(groups.keys).items()
    }
    smoothing = options.bias_smoothing
    if smoothing is None:
        smoothing = options.bias_box * _KM_A_DEGREE
    return Bias(keys, smoothing, layers, boxes["count"], boxes["bias"])


def _bias_keys(first: xarray.Dataset, by: GroupKeys, options: Options) -> GroupKeys:
    """Return the keys of the bias: the groups', but with its own boxes and times."""
    check_present(GroupKeys.parse("box"), first.head(obs=0))
    keys = GroupKeys({name: x for name, x in by.items() if name not in _NOT_FOR_BIAS})
    if "depth" in first.variables and keys.keys().isdisjoint(VERTICAL_KEYS):
        keys.update(GroupKeys.parse("depth").in_layers())
    if options.bias_by_season:
        keys["season"] = ""
    keys.update(GroupKeys.parse(f"box:{options.bias_box}"))
    return keys


def _boxes_by_layer(keys: list[tuple]) -> dict[tuple, tuple[NDArray, NDArray]]:
    """Return the Cartesian positions in km, and the numbers, of each layer's boxes."""
    by_layer: dict[tuple, list[tuple]] = {}
    for number, (*layer, lon, lat) in enumerate(keys):
        if lon is not None and lat is not None:
            by_layer.setdefault(tuple(layer), []).append((number, (lon, lat)))
    layers = {}
    for layer, boxes in by_layer.items():
        numbers, positions = zip(*boxes, strict=True)
        layers[layer] = on_sphere(np.array(positions, float)), np.array(numbers)
    return layers
