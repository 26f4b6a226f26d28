"""A covariance on a grid, held as the Cholesky factor of its sparse inverse."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs._checks import as_float64, shaped
from jaxobs._jit import jit
from jaxobs._linalg import Factor, Rows, cholesky, gram_product
from jaxobs.covariance._mesh import Mesh
from jaxobs.covariance._operator import Covariance


class Factorised(Covariance):
    """Diva's B, or the analysis error covariance P. Land is ignored in, and NaN out."""

    mesh: Mesh
    mask: Bool[Array, "*grid"]
    factor: Factor

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mask.shape

    def apply(self, x: Float[ArrayLike, "*grid"]) -> Float[Array, "*grid"]:
        return self._apply(_shaped("x", x, self.shape))

    @jit
    def _apply(self, x: Array) -> Array:
        return self.field(self.factor.solve(self._vector(x)))

    def solve(self, x: Float[ArrayLike, "*grid"]) -> Float[Array, "*grid"]:
        return self._solve(_shaped("x", x, self.shape))

    @jit
    def _solve(self, x: Array) -> Array:
        # The grid's own precision is what remains once the halo is eliminated.
        terms, x = self.factor.terms, self._vector(x)
        pull = jnp.where(self.mesh.in_halo, gram_product(terms, x), 0)
        return self.field(gram_product(terms, x - self._halo().solve(pull)))

    @property
    def control_shape(self) -> tuple[int, ...]:
        return (self.factor.noise_size,)

    def sqrt(self, control: Float[ArrayLike, " control"]) -> Float[Array, "*grid"]:
        return self.field(
            self.factor.colour(_shaped("control", control, self.control_shape))
        )

    @jit
    def diagonal(self) -> Float[Array, "*grid"]:
        return self.field(self.factor.inverse_diagonal())

    @jit
    def log_det(self) -> Float[Array, ""]:
        return self._halo().log_det() - self.factor.log_det()

    def is_valid(self) -> Bool[Array, ""]:
        return self.factor.is_sound()

    def _sea(self) -> Bool[Array, "*grid"]:
        return self.mask

    def _variance_at(self, rows: Rows) -> Float[Array, " obs"]:
        return _quadratic(self.mesh, rows, self.factor.selected_inverse())

    def field(self, values: Float[Array, " node"]) -> Float[Array, "*grid"]:
        return _field(self.mesh, self.mask, values)

    def _vector(self, field: Array) -> Array:
        field = jnp.where(self.mask, field, 0)
        return jnp.where(self.mesh.in_halo, 0, self.mesh.spread(field))

    def _halo(self) -> Factor:
        """The halo's block of the precision, with the identity on the grid."""
        mesh = self.mesh
        terms = [rows.scaled(rows.gather(mesh.in_halo)) for rows in self.factor.terms]
        here = (0,) * self.mask.ndim
        identity = 1.0 - mesh.in_halo[:, None]
        terms.append(Rows(mesh.neighbours(here)[:, None], identity, (here,)))
        return cholesky(mesh.plan, terms)


@jit
def _field(mesh: Mesh, mask: Array, values: Array) -> Array:
    return jnp.where(mask, mesh.on_grid(values), jnp.nan)


@jit
def _quadratic(mesh: Mesh, rows: Rows, entries: Array) -> Array:
    return mesh.renumber(rows).quadratic(mesh.plan, entries)


def _shaped(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    return shaped(name, as_float64(name, value), shape)
