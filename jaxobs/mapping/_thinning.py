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
from jaxobs.mapping._lattice import along_axes
from jaxobs.mapping._model import Model
from jaxobs.mapping._seasons import Mixing
from jaxobs.mapping._space import Space


class Thinning(NamedTuple):
    """The nodes that are kept along each axis of a field, in the field's own order."""

    kept: tuple[NDArray, ...]

    @classmethod
    def of(cls, frame: Frame, stride: int) -> "Thinning":
        """Keep about every `stride`th node, and every level."""
        strides = [stride, stride, 1][: len(frame.axes)]
        return cls(tuple(thinned(frame, strides)[::-1]))

    def array(self, value: Any) -> Any:
        """Thin the last axes of an array, but for those along which it is broadcast."""
        value = on_host(value)
        for axis in range(-1, -1 - min(np.ndim(value), len(self.kept)), -1):
            if value.shape[axis] > 1:
                value = value.take(self.kept[axis], axis)
        return value

    def grid(self, grid: Grid) -> Grid:
        footprint = grid.frame.footprint[np.ix_(*self.kept)]
        return Grid._from(coarse_frame(grid.frame, self.kept[::-1], footprint))

    def model(self, model: Model) -> Model:
        grid, B = self.grid(model.grid), model.B
        velocity = B.velocity and tuple(map(self.array, B.velocity))
        coarse = Model(
            grid,
            seasons=Mixing(*model.mixing),
            cruises=model.cruises,
            mean=model.mean,
            season_means=model.season_means,
            rates=model.rates,
            knots=model.knots,
            covariates=self.array(model.covariates),
            uniform=model.uniform,
            quantity=model.quantity,
            **{"norm": B.norm, "edge": B.edge, "velocity": velocity},
        )
        coarse = eqx.tree_at(
            lambda x: x.trends, coarse, as_array(self.array(model.trends))
        )
        return coarse.restrict(self.array(model.grid.mask))

    def data(self, data: Data, grid: Grid) -> Data:
        H = grid.interpolation(*on_host(data.places.H.positions).T)
        return eqx.tree_at(lambda data: data.places.H, data, H)

    def space(self, space: Space) -> Space:
        guess, lattice = space.guess, space.lattice
        fields = ("length", "variance", "noise", "offset_variance")
        guess = guess._replace(
            **{name: jax.tree.map(self.array, getattr(guess, name)) for name in fields}
        )
        pairs = zip(on_host(lattice.splines), self.kept, strict=True)
        splines = tuple(as_array(matrix[kept]) for matrix, kept in pairs)
        return dataclasses.replace(
            space, guess=guess, lattice=dataclasses.replace(lattice, splines=splines)
        )

    def widened(self, field: Array, mask: Array, shape: tuple) -> Float[Array, "*grid"]:
        """Interpolate a ratio from the thinned grid's sea. Far from that it is 1."""
        matrices = [
            jax.vmap(jnp.interp, (None, None, 1), 1)(
                jnp.arange(size, dtype=float), 1.0 * kept, jnp.eye(kept.size)
            )
            for size, kept in zip(shape, self.kept, strict=True)
        ]
        total = along_axes(matrices, jnp.where(mask, field, 0))
        return (total + 1e-6) / (along_axes(matrices, 1.0 * mask) + 1e-6)
