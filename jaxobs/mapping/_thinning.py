"""A mapping problem on a thinned copy of its grid, where a fit costs less."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxobs._checks import as_array, on_host
from jaxobs.geometry import Grid
from jaxobs.geometry._coarse import coarse_frame, thinned
from jaxobs.geometry._frame import Frame
from jaxobs.mapping._data import Data
from jaxobs.mapping._lattice import multiply_along_axes
from jaxobs.mapping._model import Model
from jaxobs.mapping._parameters import GRIDDED_PARAMETERS
from jaxobs.mapping._seasons import Mixing
from jaxobs.mapping._space import Space


class Thinning(NamedTuple):
    """A choice among a grid's nodes, with methods that move a problem to them.

    Attributes:
        kept: The indices of the nodes that are kept, along each axis of a field's
            array. Those axes are the grid's in reverse.
    """

    kept: tuple[NDArray, ...]

    @classmethod
    def with_stride(cls, frame: Frame, stride: int) -> "Thinning":
        """Keep about every `stride`th node, and every level."""
        strides = [stride, stride, 1][: len(frame.axes)]
        return cls(tuple(thinned(frame, strides)[::-1]))

    def thin_array(self, value: Any) -> Any:
        """Thin the last axes of an array, but for those along which it is broadcast."""
        value = on_host(value)
        for axis in range(-min(np.ndim(value), len(self.kept)), 0):
            if value.shape[axis] > 1:
                value = value.take(self.kept[axis], axis)
        return value

    def thin_grid(self, grid: Grid) -> Grid:
        """Return the grid of the nodes that are kept."""
        footprint = grid.frame.footprint[np.ix_(*self.kept)]
        return Grid._from(coarse_frame(grid.frame, self.kept[::-1], footprint))

    def thin_model(self, model: Model) -> Model:
        """Return a model with the same components, on the thinned grid."""
        B = model.B
        velocity = tuple(map(self.thin_array, B.velocity)) if B.velocity else None
        norm_options: dict[str, Any] = {"norm": B.norm, "edge": B.edge}
        coarse = Model(
            self.thin_grid(model.grid),
            seasons=Mixing(*model.mixing),
            cruises=model.cruises,
            mean=model.mean,
            season_means=model.season_means,
            rates=model.rates,
            knots=model.knots,
            covariates=self.thin_array(model.covariates),
            uniform=model.uniform,
            quantity=model.quantity,
            velocity=velocity,
            **norm_options,
        )
        trends = as_array(self.thin_array(model.trends))
        coarse = eqx.tree_at(lambda model: model.trends, coarse, trends)
        return coarse.restrict(self.thin_array(model.grid.mask))

    def thin_space(self, space: Space) -> Space:
        """Return a space whose coordinates mean the same, on the thinned grid."""
        fields = {
            name: jax.tree.map(self.thin_array, getattr(space.guess, name))
            for name in GRIDDED_PARAMETERS
        }
        pairs = zip(on_host(space.lattice.splines), self.kept, strict=True)
        splines = tuple(as_array(matrix[kept]) for matrix, kept in pairs)
        return dataclasses.replace(
            space,
            guess=space.guess._replace(**fields),
            lattice=dataclasses.replace(space.lattice, splines=splines),
        )

    def interpolate_back(
        self, ratio: Array, sea: Array, shape: tuple
    ) -> Float[Array, "*grid"]:
        """Interpolate a `ratio` from the thinned grid's `sea` to the whole grid.

        The whole grid has that `shape`. Far from the thinned sea, the result is 1.
        """
        interpolate_columns = jax.vmap(jnp.interp, (None, None, 1), 1)
        matrices = [
            interpolate_columns(
                jnp.arange(size, dtype=float), 1.0 * kept, jnp.eye(kept.size)
            )
            for size, kept in zip(shape, self.kept, strict=True)
        ]
        total = multiply_along_axes(matrices, jnp.where(sea, ratio, 0))
        weight = multiply_along_axes(matrices, 1.0 * sea)
        return (total + 1e-6) / (weight + 1e-6)


def move_to_grid(data: Data, grid: Grid) -> Data:
    """Return the same data, with an H that interpolates from another grid."""
    H = grid.interpolation(*on_host(data.places.H.positions).T)
    return eqx.tree_at(lambda data: data.places.H, data, H)
