"""Currents, as the curl of a stream function plus the gradient of a potential.

Both fields have a norm of three derivatives, so the velocity is as smooth as a Diva
field. They are defined on land too. The prior holds the flow of each of them across
the coast to a small share of the usual speed, and leaves the flow along it free. Such
smooth fields cannot bend round land that is smaller than their length, and would stall
all about it. So the hold on an islet fades.
"""

from collections.abc import Sequence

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
_ENDLESS = 1e30
_CORNERS = (0, 0), (0, 1), (1, 0), (1, 1)  # Of a cell, as steps along y and x.
_SIDES = (0, -1), (0, 1), (-1, 0), (1, 0)


class Currents(eqx.Module):
    """The unknowns of a vector model, and the rows that give its velocities.

    Attributes:
        unknowns: The stream function's and the potential's at each node of the mesh,
            and then at the node that is none.
        land_sizes: At each node on or beside an island, how far that reaches.
        directions: On a curvilinear grid, the unit vectors along its x and y.
    """

    mesh: Mesh
    unknowns: Int[Array, "node 2"]
    land_sizes: Float[Array, "y x"]
    directions: Float[Array, "2 y x 3"] | None
    frame: Frame = eqx.field(static=True)

    def __init__(self, frame: Frame, unknowns: Array, sea: NDArray) -> None:
        """`frame` has no land."""
        self.land_sizes = land_sizes(frame, sea)
        self.mesh, self.unknowns = make_mesh(frame, "open", 3), unknowns
        self.directions = frame.curved and as_array(frame.curved.directions())
        self.frame = frame

    def terms(
        self, sea: Array, lengths: Sequence[Array], variance: Array
    ) -> tuple[Rows, ...]:
        """Return the prior's rows, if each field gives a component this `variance`."""
        mesh, everywhere = self.mesh, jnp.ones(self.mesh.plan.size, bool)
        (across, up), variance = map(mesh.spread, lengths), mesh.spread(variance)
        norm = Norm(mesh, everywhere, [across, up], 4 * across * up * variance)
        smoothness = [
            rows.for_each_field(self.unknowns)
            for rows in norm.laplacian(is_smoother=True)
        ]
        corners = jnp.stack([mesh.neighbours(step) for step in _CORNERS], axis=1)
        slopes = self._slopes_in_cells(corners, jnp.full((len(corners), 2), 0.5))
        normal = self._coast_normals(mesh.spread(sea), corners, slopes)
        cells = jnp.minimum(across / mesh.widths[0], up / mesh.widths[1]).clip(2)
        leak = (
            _LEAK / cells + (across * up / mesh.spread(self.land_sizes) ** 2) ** 1.5 / 2
        )
        weight = 1 / (leak * jnp.sqrt(variance))[:, None]
        coast = Rows(
            jnp.concatenate(list(self.unknowns.T[:, corners])),
            jnp.concatenate([weight * x for x in _along(normal, slopes)]),
            tuple((*step, 0) for step in _CORNERS),
        )
        return *smoothness, coast

    def at_points(self, H: Interpolation, bearing: Array, divergent: Array) -> Rows:
        """Return the rows of the speed along each `bearing`, in degrees from north."""
        corners = self.mesh.renumber(H.rows).nodes
        first = jnp.stack(jnp.unravel_index(H.rows.nodes[:, 0], self.mesh.nodes.shape))
        slopes = self._slopes_in_cells(corners, H.in_nodes - first[::-1].T)
        directions = None
        if self.directions is not None:
            near = self.directions.reshape(2, -1, 3)[:, H.rows.nodes]
            directions = (near * H.rows.coefficients[None, :, :, None]).sum(axis=2)
        towards = self._on_axes(bearing, jnp.nan_to_num(H.positions.T), directions)
        return self._velocity(corners, _CORNERS, _along(towards, slopes), divergent)

    def at_nodes(self, bearing: float, divergent: Array) -> Rows:
        """Return those rows for each node of the grid, by centred differences."""
        mesh, nodes = self.mesh, self.mesh.nodes.ravel()
        sides = jnp.stack([mesh.neighbours(step)[nodes] for step in _SIDES], axis=1)
        rates = 1 / (2 * mesh.widths[:, nodes, None])
        slopes = rates * np.array([[-1, 1, 0, 0], [0, 0, -1, 1]])[:, None]
        directions = (
            None if self.directions is None else self.directions.reshape(2, -1, 3)
        )
        positions = jnp.asarray(np.reshape(self.frame.positions(), (2, -1)))
        towards = self._on_axes(jnp.full(nodes.size, bearing), positions, directions)
        return self._velocity(sides, _SIDES, _along(towards, slopes), divergent)

    def _velocity(
        self, nodes: Array, steps: tuple, parts: tuple[Array, Array], divergent: Array
    ) -> Rows:
        shares = root_or_zero(jnp.stack([1 - divergent, divergent]))
        coefficients = jnp.stack(parts, axis=2) * shares[None, None]
        return Rows(
            self.unknowns[nodes].reshape(len(nodes), -1),
            coefficients.reshape(len(nodes), -1),
            tuple((*step, k) for step in steps for k in range(2)),
        )

    def _slopes_in_cells(
        self, corners: Int[Array, "point 4"], fractions: Float[Array, "point 2"]
    ) -> Float[Array, "2 point 4"]:
        """Return the corners' weights in the slope of their bilinear blend."""
        (right, top), (dx, dy) = (
            fractions.T,
            self.mesh.steps.at[:, corners].get(mode="clip"),
        )
        lower, upper = (1 - top) / dx[:, 0], top / dx[:, 2]
        near, far = (1 - right) / dy[:, 0], right / dy[:, 1]
        slopes = [[-lower, lower, -upper, upper], [-near, -far, near, far]]
        return jnp.array(slopes).transpose(0, 2, 1)

    def _coast_normals(
        self, sea: Array, corners: Array, slopes: Array
    ) -> Float[Array, "2 node"]:
        """Return the unit normal in each cell that the coast crosses, and else zero.

        It is a smoothed coast's. That of the mask's own steps would stop the flow.
        """
        mesh = self.mesh
        smooth = rough = 1.0 * sea
        for _ in range(3):
            beside = (mesh.neighbours(step) for step in _SIDES)
            around = [
                jnp.where(k < sea.size, smooth.at[k].get(mode="clip"), smooth)
                for k in beside
            ]
            smooth = (2 * smooth + sum(around)) / 6
        wet, blend = (
            x.at[corners].get(mode="clip") for x in (rough, smooth + 0.02 * rough)
        )
        is_coast = (corners < sea.size).all(axis=1) & (jnp.ptp(wet, axis=1) > 0)
        normal = (slopes * blend[None]).sum(axis=2)
        size = jnp.hypot(*normal)
        return normal * (is_coast / jnp.where(size > 0, size, 1))[None]

    def _on_axes(
        self, bearing: Array, positions: Array, directions: Array | None
    ) -> Float[Array, "2 point"]:
        """Return the unit vector towards a bearing, along the grid's x and y."""
        east, north = (f(jnp.radians(bearing)) for f in (jnp.sin, jnp.cos))
        if directions is None:
            signs = [self.frame.direction(axis) for axis in range(2)]
            return jnp.stack([signs[0] * east, signs[1] * north])
        basis = jnp.asarray(up_east_north(*positions))
        towards = east[:, None] * basis[1] + north[:, None] * basis[2]
        return (directions * towards[None]).sum(axis=2)


def _along(towards: Array, slopes: Array) -> tuple[Array, Array]:
    """Return the stream function's and the potential's weights in a speed."""
    x, y = towards[:, :, None]
    return y * slopes[0] - x * slopes[1], x * slopes[0] + y * slopes[1]


def land_sizes(frame: Frame, sea: NDArray) -> Array:
    """Land that reaches the grid's edge, or is added later, counts as endless."""
    labels = np.zeros(sea.shape, int)
    ndimage.label(~sea, np.ones((3, 3)), labels)
    sizes, widths = np.zeros(labels.max() + 1), (frame.widths(0), frame.widths(1))
    for label, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
        across, up = widths[0][rows.start, columns], widths[1][rows, columns.start]
        sizes[label] = np.hypot(across.sum(), up.sum())
    sizes[np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]]] = _ENDLESS
    sizes[0] = 0
    beside = ndimage.maximum_filter(sizes[labels], 3)
    return as_array(np.where(beside > 0, beside, _ENDLESS))


def without_land(frame: Frame) -> Frame:
    everywhere = np.ones(frame.footprint.shape, bool)
    if frame.has_lon_lat_axes and np.abs(frame.axes[1]).max() > 89.5:
        raise ValueError("Currents at a pole need a curvilinear grid.")
    return Frame(
        frame.axes,
        frame.periods,
        everywhere,
        spherical=frame.spherical,
        curved=frame.curved,
    )
