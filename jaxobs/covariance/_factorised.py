"""A covariance on a grid, held as the Cholesky factor of its sparse inverse."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs._checks import as_float64, shaped
from jaxobs._jit import jit
from jaxobs._linalg import Factor, Rows, cholesky, gram_product
from jaxobs.covariance._mesh import Mesh
from jaxobs.covariance._operator import Covariance


class Factorised(Covariance):
    """Diva's B or the analysis error covariance P, held as a factor of its inverse.

    That inverse is the *precision*. It is a matrix over all the nodes of the mesh, and
    this operator is the part of its inverse that lies on the grid.
    """

    mesh: Mesh
    mask: Bool[Array, "*grid"]
    factor: Factor

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mask.shape

    def apply(self, x: Float[ArrayLike, "*grid"]) -> Float[Array, "*grid"]:
        return self._apply(_shaped_float64("x", x, self.shape))

    @jit
    def _apply(self, x: Array) -> Array:
        return self.field(self.factor.solve(self._on_mesh(x)))

    def solve(self, x: Float[ArrayLike, "*grid"]) -> Float[Array, "*grid"]:
        return self._solve(_shaped_float64("x", x, self.shape))

    @jit
    def _solve(self, x: Array) -> Array:
        # The grid's own precision is what remains once the halo is eliminated.
        terms = self.factor.terms
        x = self._on_mesh(x)
        on_halo = jnp.where(self.mesh.in_halo, gram_product(terms, x), 0)
        return self.field(
            gram_product(terms, x - self._factorise_halo().solve(on_halo))
        )

    @property
    def control_shape(self) -> tuple[int, ...]:
        return (self.factor.noise_size,)

    def sqrt(self, control: Float[ArrayLike, " control"]) -> Float[Array, "*grid"]:
        return self.field(
            self.factor.colour(_shaped_float64("control", control, self.control_shape))
        )

    @jit
    def diagonal(self) -> Float[Array, "*grid"]:
        return self.field(self.factor.inverse_diagonal())

    @jit
    def log_det(self) -> Float[Array, ""]:
        return self._factorise_halo().log_det() - self.factor.log_det()

    def is_valid(self) -> Bool[Array, ""]:
        return self.factor.is_sound()

    def _sea_mask(self) -> Bool[Array, "*grid"]:
        return self.mask

    def _variance_at(self, rows: Rows) -> Float[Array, " obs"]:
        return _variance_of_rows(self.mesh, rows, self.factor.selected_inverse())

    def field(self, values: Float[Array, " node"]) -> Float[Array, "*grid"]:
        """Return values at the mesh's nodes as a field, with NaN on land."""
        return _as_field(self.mesh, self.mask, values)

    def _on_mesh(self, field: Array) -> Array:
        """Return a field at the mesh's nodes, with zero on land and in the halo."""
        field = jnp.where(self.mask, field, 0)
        return jnp.where(self.mesh.in_halo, 0, self.mesh.spread(field))

    def _factorise_halo(self) -> Factor:
        """Factorise the halo's block of the precision, with the identity elsewhere."""
        mesh = self.mesh
        terms = [rows.scaled(rows.gather(mesh.in_halo)) for rows in self.factor.terms]
        here = (0,) * self.mask.ndim
        identity = jnp.where(mesh.in_halo[:, None], 0.0, 1.0)
        terms.append(Rows(mesh.neighbours(here)[:, None], identity, (here,)))
        return cholesky(mesh.plan, terms)


@jit
def _as_field(mesh: Mesh, mask: Array, values: Array) -> Array:
    return jnp.where(mask, mesh.on_grid(values), jnp.nan)


@jit
def _variance_of_rows(mesh: Mesh, rows: Rows, entries: Array) -> Array:
    return mesh.renumber(rows).quadratic(mesh.plan, entries)


def _shaped_float64(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    return shaped(name, as_float64(name, value), shape)
