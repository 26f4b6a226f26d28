"""Currents, as the curl of a stream function plus the gradient of a potential.

Both fields have a norm of three derivatives, so the velocity is as smooth as a Diva
field. They are defined on land too. The prior holds the flow of each of them across
the coast to a small share of the usual speed, the *leak*, and leaves the flow along it
free. Such smooth fields cannot bend round land that is smaller than their length, and
would stall all about it. So the leak grows on an islet.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray
from scipy import ndimage

from jaxobs._checks import as_array
from jaxobs._linalg import Rows, root_or_zero
from jaxobs.covariance._mesh import Mesh, make_mesh
from jaxobs.covariance._norms import Norm
from jaxobs.geometry import Interpolation
from jaxobs.geometry._curved import up_east_north
from jaxobs.geometry._frame import Frame

# The flow across the coast, as a share of the usual speed times a cell over a length.
# A mask puts the coast only within a cell, and a tighter hold would stop the flow.
_LEAK = 0.8
_ENDLESS = 1e30  # The size of a mainland.
# A cell's corners and a node's neighbours, as steps along y and x.
_CORNERS = (0, 0), (0, 1), (1, 0), (1, 1)
_SIDES = (0, -1), (0, 1), (-1, 0), (1, 0)
_COAST_SMOOTHINGS = 3


class _SpeedWeights(NamedTuple):
    """The weights that four nodes' values have in the speed along some direction."""

    stream_function: Float[Array, "point 4"]
    potential: Float[Array, "point 4"]


class Currents(eqx.Module):
    """The unknowns of a vector model, and the rows that give its velocities.

    Attributes:
        mesh: The nodes of the two fields, which cover the land too.
        unknowns: The numbers of the stream function's and the potential's unknown at
            each node of the mesh. A last row stands for an absent node.
        land_sizes: At each node on or beside an island, how far that island reaches.
        directions: On a curvilinear grid, the unit vectors along its x and y.
        frame: The grid's frame, with no land.
    """

    mesh: Mesh
    unknowns: Int[Array, "node 2"]
    land_sizes: Float[Array, "y x"]
    directions: Float[Array, "2 y x 3"] | None
    frame: Frame = eqx.field(static=True)

    def __init__(self, frame: Frame, unknowns: Array, sea: NDArray) -> None:
        self.mesh = make_mesh(frame, "open", 3)
        self.unknowns = unknowns
        self.land_sizes = land_sizes(frame, sea)
        self.directions = as_array(frame.curved.directions()) if frame.curved else None
        self.frame = frame

    def terms(
        self, sea: Array, lengths: Sequence[Array], variance: Array
    ) -> tuple[Rows, ...]:
        """Return the prior's rows, if each field gives a component this `variance`."""
        mesh = self.mesh
        length_x, length_y = map(mesh.spread, lengths)
        variance = mesh.spread(variance)
        everywhere = jnp.ones(mesh.plan.size, bool)
        norm = Norm(
            mesh, everywhere, [length_x, length_y], 4 * length_x * length_y * variance
        )
        smoothness = [
            rows.for_each_field(self.unknowns)
            for rows in norm.laplacian(is_smoother=True)
        ]
        return *smoothness, self._coast_rows(sea, length_x, length_y, variance)

    def at_points(
        self, H: Interpolation, bearing: Array, divergent_share: Array
    ) -> Rows:
        """Return the rows of the speed along each `bearing`, in degrees from north."""
        corners = self.mesh.renumber(H.rows).nodes
        first_corner = jnp.unravel_index(H.rows.nodes[:, 0], self.mesh.nodes.shape)
        fractions = H.in_nodes - jnp.stack(first_corner)[::-1].T
        slopes = self._slopes_in_cells(corners, fractions)
        directions = None
        if self.directions is not None:
            at_corners = self.directions.reshape(2, -1, 3)[:, H.rows.nodes]
            weights = H.rows.coefficients[None, :, :, None]
            directions = (at_corners * weights).sum(axis=2)
        positions = jnp.nan_to_num(H.positions.T)
        towards = self._unit_vectors(bearing, positions, directions)
        speed = _speed_weights(towards, slopes)
        return self._speed_rows(corners, _CORNERS, speed, divergent_share)

    def at_nodes(self, bearing: float, divergent_share: Array) -> Rows:
        """Return the rows of the speed at each node, by centred differences."""
        mesh = self.mesh
        nodes = mesh.nodes.ravel()
        sides = jnp.stack([mesh.neighbours(step)[nodes] for step in _SIDES], axis=1)
        differences = np.array([[-1, 1, 0, 0], [0, 0, -1, 1]])  # Along x, and along y.
        slopes = 1 / (2 * mesh.widths[:, nodes, None]) * differences[:, None]
        directions = None
        if self.directions is not None:
            directions = self.directions.reshape(2, -1, 3)
        positions = jnp.asarray(np.reshape(self.frame.positions(), (2, -1)))
        bearings = jnp.full(nodes.size, bearing)
        towards = self._unit_vectors(bearings, positions, directions)
        speed = _speed_weights(towards, slopes)
        return self._speed_rows(sides, _SIDES, speed, divergent_share)

    def _speed_rows(
        self, nodes: Array, steps: tuple, speed: _SpeedWeights, divergent_share: Array
    ) -> Rows:
        """Add the two fields' speeds, each with its share of the variance."""
        stds = root_or_zero(jnp.stack([1 - divergent_share, divergent_share]))
        coefficients = jnp.stack(speed, axis=2) * stds[None, None]
        return Rows(
            self.unknowns[nodes].reshape(len(nodes), -1),
            coefficients.reshape(len(nodes), -1),
            tuple((*step, field) for step in steps for field in range(2)),
        )

    def _coast_rows(
        self, sea: Array, length_x: Array, length_y: Array, variance: Array
    ) -> Rows:
        """Return the rows of each field's flow across the coast, over its leak."""
        mesh = self.mesh
        corners = jnp.stack([mesh.neighbours(step) for step in _CORNERS], axis=1)
        slopes = self._slopes_in_cells(corners, jnp.full((len(corners), 2), 0.5))
        normals = self._coast_normals(mesh.spread(sea), corners, slopes)
        cells = jnp.minimum(length_x / mesh.widths[0], length_y / mesh.widths[1])
        smallness = length_x * length_y / mesh.spread(self.land_sizes) ** 2
        leak = _LEAK / cells.clip(2) + smallness**1.5 / 2
        weight = 1 / (leak * jnp.sqrt(variance))[:, None]
        across = _speed_weights(normals, slopes)
        return Rows(
            jnp.concatenate(list(self.unknowns.T[:, corners])),
            jnp.concatenate([weight * of_field for of_field in across]),
            tuple((*step, 0) for step in _CORNERS),
        )

    def _slopes_in_cells(
        self, corners: Int[Array, "point 4"], fractions: Float[Array, "point 2"]
    ) -> Float[Array, "2 point 4"]:
        """Return the corners' weights in the x and y slopes of their bilinear blend.

        `fractions` says how far across its cell each point is, along x and y.
        """
        x, y = fractions.T
        dx, dy = self.mesh.steps.at[:, corners].get(mode="clip")
        bottom = (1 - y) / dx[:, 0]
        top = y / dx[:, 2]
        left = (1 - x) / dy[:, 0]
        right = x / dy[:, 1]
        slopes = [[-bottom, bottom, -top, top], [-left, -right, left, right]]
        return jnp.array(slopes).transpose(0, 2, 1)

    def _coast_normals(
        self, sea: Array, corners: Array, slopes: Array
    ) -> Float[Array, "2 node"]:
        """Return the unit normal in each cell that the coast crosses, and else zero.

        The coast is smoothed first. The mask's own steps would stop the flow.
        """
        rough = 1.0 * sea
        smooth = rough
        for _ in range(_COAST_SMOOTHINGS):
            smooth = self._blend_with_neighbours(smooth)
        is_wet = rough.at[corners].get(mode="clip")
        wetness = (smooth + 0.02 * rough).at[corners].get(mode="clip")
        is_coast = (corners < sea.size).all(axis=1) & (jnp.ptp(is_wet, axis=1) > 0)
        gradient = (slopes * wetness[None]).sum(axis=2)
        size = jnp.hypot(*gradient)
        return gradient * (is_coast / jnp.where(size > 0, size, 1))[None]

    def _blend_with_neighbours(self, values: Array) -> Float[Array, " node"]:
        """Smooth a field once. A node stands in for a neighbour that it lacks."""
        around = []
        for step in _SIDES:
            neighbour = self.mesh.neighbours(step)
            beside = values.at[neighbour].get(mode="clip")
            around.append(jnp.where(neighbour < values.size, beside, values))
        return (2 * values + sum(around)) / 6

    def _unit_vectors(
        self, bearing: Array, positions: Array, directions: Array | None
    ) -> Float[Array, "2 point"]:
        """Return the unit vector towards each bearing, along the grid's x and y.

        On a curvilinear grid, `directions` has those two axes at each point.
        """
        eastward = jnp.sin(jnp.radians(bearing))
        northward = jnp.cos(jnp.radians(bearing))
        if directions is None:
            sign_x, sign_y = map(self.frame.direction, range(2))
            return jnp.stack([sign_x * eastward, sign_y * northward])
        _, east, north = jnp.asarray(up_east_north(*positions))
        towards = eastward[:, None] * east + northward[:, None] * north
        return (directions * towards[None]).sum(axis=2)


def _speed_weights(
    towards: Float[Array, "2 point"], slopes: Float[Array, "2 point 4"]
) -> _SpeedWeights:
    """Return the weights of the curl and of the gradient along some unit vectors."""
    x, y = towards[:, :, None]
    d_dx, d_dy = slopes
    return _SpeedWeights(y * d_dx - x * d_dy, x * d_dx + y * d_dy)


def land_sizes(frame: Frame, sea: NDArray) -> Array:
    """Return the diagonal of the island that each node is on or beside.

    Land that reaches the grid's edge counts as endless. So does every other node, in
    case land is added there later.
    """
    labels = np.zeros(sea.shape, int)
    ndimage.label(~sea, np.ones((3, 3)), labels)
    dx, dy = map(frame.widths, range(2))
    sizes = np.zeros(labels.max() + 1)
    for label, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
        width = dx[rows.start, columns].sum()
        height = dy[rows, columns.start].sum()
        sizes[label] = np.hypot(width, height)
    on_the_edge = np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]]
    sizes[on_the_edge] = _ENDLESS
    sizes[0] = 0  # This is the sea's label.
    beside = ndimage.maximum_filter(sizes[labels], 3)
    return as_array(np.where(beside > 0, beside, _ENDLESS))


def without_land(frame: Frame) -> Frame:
    """Return a frame with the same axes, in which every node is sea."""
    if frame.has_lon_lat_axes and np.abs(frame.axes[1]).max() > 89.5:
        raise ValueError("Currents at a pole need a curvilinear grid.")
    everywhere = np.ones(frame.footprint.shape, bool)
    return Frame(
        frame.axes,
        frame.periods,
        everywhere,
        spherical=frame.spherical,
        curved=frame.curved,
    )
