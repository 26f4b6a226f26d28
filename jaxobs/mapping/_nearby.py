"""The rows that are near each row in space and time, which are found on the host.

`_vecchia` predicts each row from them. A row's *set* is those rows, and then the row
itself as its last *member*.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray
from scipy.spatial import KDTree

from jaxobs._checks import is_traced
from jaxobs.geometry import Interpolation, Status
from jaxobs.geometry._curved import EARTH_RADIUS_KM, up_east_north
from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._data import Data
from jaxobs.mapping._model import Model
from jaxobs.mapping._space import Point, Space

# A set has so many rows that are nearest in space and time, and so many more that are
# nearest in space alone.
_IN_SPACE_AND_TIME, _IN_SPACE_ALONE = 18, 6
# A fit's weights need only these members: the nearer half of each kind, and the row.
_NEAREST_MEMBERS = np.r_[:9, _IN_SPACE_AND_TIME : _IN_SPACE_AND_TIME + 3, -1]


class Sets(NamedTuple):
    """One set for each row.

    Attributes:
        members: The numbers of its rows. An absent one is -1.
        displacements: Their distances from the row, along the grid's axes.
    """

    members: Int[Array, "obs member"]
    displacements: Float[Array, "obs member axis"]

    def halved(self) -> "Sets":
        """Return smaller sets, of the nearest members alone."""
        return Sets(
            self.members[:, _NEAREST_MEMBERS], self.displacements[:, _NEAREST_MEMBERS]
        )


class Nearby(NamedTuple):
    """Each row's two sets.

    Attributes:
        earlier: The nearest of the rows that come before it in a random order. The
            likelihood needs these.
        others: The nearest of all the other rows. Leave-one-out residuals need these.
    """

    earlier: Sets
    others: Sets


def with_nearby(model: Model, space: Space, data: Data, point: Point) -> Space:
    """Return the space with the rows that are nearest at a point's parameters."""
    if is_traced(model, space, data):
        raise TypeError("Fit a timeline outside `jit`: it finds its rows on the host.")
    length, time_length = jax.device_get(_typical_lengths(model, space, point))
    nearby = find_nearby(model, data, length, time_length)
    return dataclasses.replace(space, nearby=nearby)


@jit_lightly(0)
def _typical_lengths(model: Model, space: Space, point: Point) -> tuple[Array, Array]:
    """Return the length's geometric mean over the sea, and the time length."""
    parameters = space.parameters(point)
    log_length = jnp.log(parameters.length[0] * parameters.length[-1]) / 2
    return jnp.exp(log_length.mean(where=model.grid.mask)), parameters.time_length


def find_nearby(model: Model, data: Data, length: float, time_length: float) -> Nearby:
    """Find each row's sets, with distances measured in these two lengths."""
    assert model.timeline is not None
    places, values = jax.device_get((data.places, data.values))
    is_placed = (places.H.status == Status.USED) & (places.season >= 0)
    used = np.flatnonzero(is_placed & np.isfinite(values + places.time))
    used = np.random.default_rng(0).permutation(used)
    points, axes = _in_flat_space(model, places.H)

    time = places.time[used, None]
    if period := model.timeline.period:  # Its times lie round a circle.
        angle = 2 * np.pi * time / period
        time = period / (2 * np.pi) * np.hstack([np.cos(angle), np.sin(angle)])
    in_space = points[used]
    # Time counts for more, as a Diva field stays alike for longer than an
    # autoregression does.
    in_space_and_time = np.hstack([in_space / length, 1.5 * time / time_length])

    def find_sets(search: Callable[[NDArray, int], NDArray]) -> Sets:
        first = search(in_space_and_time, _IN_SPACE_AND_TIME)
        candidates = search(in_space, 3 * _IN_SPACE_ALONE)
        is_new = ~(candidates[:, :, None] == first[:, None]).any(axis=2)
        second = _first_kept(candidates, is_new & (candidates >= 0), _IN_SPACE_ALONE)
        members = np.full((values.size, _IN_SPACE_AND_TIME + _IN_SPACE_ALONE + 1), -1)
        members[used, :-1] = np.append(used, -1)[np.hstack([first, second])]
        members[:, -1] = np.arange(values.size)
        displacements = _displacements(points, axes, members)
        return Sets(*jax.device_put((members.astype(np.int32), displacements)))

    return Nearby(find_sets(_nearest_earlier), find_sets(_nearest_others))


def _in_flat_space(model: Model, H: Interpolation) -> tuple[NDArray, NDArray]:
    """Return the points in a flat space, and the grid's axes at each of them.

    They are on (point, dimension) and (point, axis, dimension). A sphere's flat space
    has three dimensions.
    """
    frame = model.grid.frame
    positions = np.nan_to_num(H.positions)
    if not frame.spherical:
        axes = np.eye(positions.shape[1])
        return positions, np.broadcast_to(axes, (len(positions), *axes.shape))
    up, *axes = up_east_north(*positions.T)
    if frame.curved:
        axes = frame.curved.directions().reshape(2, -1, 3)[:, H.rows.nodes[:, 0]]
    return EARTH_RADIUS_KM * up, np.swapaxes(axes, 0, 1)


def _displacements(points: NDArray, axes: NDArray, members: NDArray) -> NDArray:
    """Return how far each set's members are from its row, along the grid's axes."""
    chords = points[members] - points[:, None]
    shadows = np.einsum("rmd,rad->rma", chords, axes)
    # On a sphere, a chord is longer than its shadow on the tangent plane.
    chord_lengths = np.linalg.norm(chords, axis=-1, keepdims=True)
    shadow_lengths = np.linalg.norm(shadows, axis=-1, keepdims=True)
    return shadows * (chord_lengths / shadow_lengths.clip(1e-300))


def _nearest_earlier(points: NDArray, count: int) -> NDArray:
    """Return up to `count` of the nearest points that come before each, or else -1.

    The later half of the points is searched for among them all, where at least half
    of the candidates are earlier. The same is then done with the earlier half.
    """
    nearest = np.full((len(points), count), -1)
    end = len(points)
    while end > 1:
        start = end // 2
        tree = KDTree(points[:end])
        candidates = np.asarray(tree.query(points[start:end], 3 * count)[1])
        is_earlier = candidates < np.arange(start, end)[:, None]
        nearest[start:end] = _first_kept(candidates, is_earlier, count)
        end = start
    return nearest


def _nearest_others(points: NDArray, count: int) -> NDArray:
    """Return up to `count` of the nearest other points to each, or else -1."""
    candidates = np.asarray(KDTree(points).query(points, count + 1)[1])
    is_other = candidates != np.arange(len(points))[:, None]
    return _first_kept(candidates, is_other & (candidates < len(points)), count)


def _first_kept(candidates: NDArray, is_kept: NDArray, count: int) -> NDArray:
    """Return the first `count` candidates that are kept in each row, padded with -1."""
    order = np.argsort(~is_kept, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.where(is_kept, candidates, -1), order, axis=1)
