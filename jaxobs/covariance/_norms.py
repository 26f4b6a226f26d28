"""Diva's norms in finite differences, as sums of squares (Beckers et al. 2014, eq. 2).

With lengths l_i and open-water variance s, the squared norm of f is the integral of

    (sum_ij (l_i l_j f_ij)^2 + 2 sum_i (l_i f_i)^2 + f^2) / (c s)     Hessian
    (f - sum_i (l_i^2 f_i)_i)^2 / (c s)                               Laplacian

where c = 4 pi l_x l_y on a plane and 4 l on a line. Taking c node by node keeps the
variance near s wherever the lengths vary slowly. A volume needs a third derivative
for its variance to be finite. With u for the Laplacian norm's root, it is the integral
of u^2 + sum_i (l_i u_i)^2, and c = 32 pi l_x l_y l_z.
"""

import math
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxobs._linalg import Offset, Rows, root_or_zero
from jaxobs.covariance._mesh import Mesh

# A finite difference at every node: the coefficient of the value at each offset.
Difference = dict[Offset, Array]

# On a line or in a volume the kernel is (1 + r/l) exp(-r/l). With l = length / this, it
# falls to K1(1) = 0.6019 at one length, as r K1(r) does on a plane.
LINE_SCALE = 1.3709373


def scales(lengths: Sequence[Array], variance: Array) -> tuple[list[Array], Array]:
    """The lengths l, and 1 / (c s)."""
    own = [each if len(lengths) == 2 else each / LINE_SCALE for each in lengths]
    constant = (4, 4 * math.pi, 32 * math.pi)[len(own) - 1]
    return own, 1 / (constant * math.prod(own) * variance)


class Norm:
    """The terms of the norm on the `sea` nodes of a mesh. Parameters are per node."""

    def __init__(
        self, mesh: Mesh, sea: Array, lengths: Sequence[Array], variance: Array
    ) -> None:
        self.mesh, self.sea, self.axes = mesh, sea, range(len(lengths))
        self.here = (0,) * len(lengths)
        self.lengths, self.density = scales(lengths, variance)
        self.volume = mesh.widths.prod(axis=0)
        self.weight = self.volume * self.density

    def hessian(self, *, bent_axes: int) -> list[Rows]:
        """The paper's norm. A derivative counts only where all its nodes are sea.

        The lines along the first `bent_axes` axes are not straight, as parallels.
        """
        terms = [self._rows({self.here: self.sea}, self.weight, hold_land=True)]
        for axis in self.axes:
            ahead, length = self._step(axis, 1), self.lengths[axis]
            section = self.weight * length**2 / self.mesh.widths[axis]
            weight = 2 * self._mean(section, [ahead]) * self.mesh.steps[axis]
            terms.append(self._rows(self._slope(axis, 1), weight))
            curvature = self._curvature(axis, is_bent=axis < bent_axes)
            terms.append(self._rows(curvature, self.weight * length**4))
        if len(self.axes) == 2:
            terms.append(self._twist(is_bent=bent_axes == 2))
        return terms

    def laplacian(self, *, is_smoother: bool = False) -> list[Rows]:
        """DIVAnd's norm: no flux through the coast.

        In a volume, or if it `is_smoother`, it has a third derivative.
        """
        parts: list = [(1, {self.here: self.sea})]
        for axis in self.axes:
            for side in (-1, 1):
                flux = self._conductance(axis, side) / self.volume
                parts.append((flux, {self.here: 1, self._step(axis, side): -1}))
        helmholtz = _combine(parts)
        terms = [self._rows(helmholtz, self.weight, hold_land=True)]
        if len(self.axes) < 3 and not is_smoother:
            return terms
        root = _combine([(jnp.sqrt(self.density), helmholtz)])
        for axis in self.axes:
            ahead = self._step(axis, 1)
            next_root = {
                tuple(a + b for a, b in zip(offset, ahead, strict=True)): self._at(
                    c, ahead
                )
                for offset, c in root.items()
            }
            slope = _combine([(1, next_root), (-1, root)])
            terms.append(self._rows(slope, self._conductance(axis, 1)))
        return terms

    def advection(self, velocity: Sequence[Array]) -> Rows:
        """(velocity . grad f)^2, weighted as f^2 is, so on any grid spacing alike."""
        along = _combine(
            (velocity[axis] / 2, self._slope(axis, side))
            for axis in self.axes
            for side in (-1, 1)
        )
        return self._rows(along, self.weight)

    def _conductance(self, axis: int, side: int) -> Array:
        """l^2 times a face's area, over the distance across it. Zero at a coast."""
        offset = self._step(axis, side)
        metric = [self._mean(1 / w, [offset]) for w in self.mesh.widths]
        diffusivity = self._mean(self.lengths[axis] ** 2, [offset])
        flux = diffusivity * metric[axis] ** 2 / math.prod(metric)
        return flux * self._joined([offset])

    def _slope(self, axis: int, side: int) -> Difference:
        """The derivative on the face ahead of a node (1) or behind it (-1)."""
        offset = self._step(axis, side)
        rate = side * self._joined([offset]) / self._distance(axis, side)
        return {self.here: -rate, offset: rate}

    def _curvature(self, axis: int, *, is_bent: bool) -> Difference:
        both = self._joined([self._step(axis, -1), self._step(axis, 1)])
        rate = 2 * both / (self._distance(axis, -1) + self._distance(axis, 1))
        parts = [(side * rate, self._slope(axis, side)) for side in (-1, 1)]
        if is_bent:
            # Along a parallel, for example, f_xx gains -tan(lat) f_y / radius.
            width, across = self.mesh.widths[axis], 1 - axis
            faces = sum(1.0 * self._joined([self._step(across, k)]) for k in (-1, 1))
            for side in (-1, 1):
                slope = self._slope(across, side)
                bend = sum(c * self._at(width, offset) for offset, c in slope.items())
                parts.append((both * bend / width / jnp.maximum(faces, 1), slope))
        return _combine(parts)

    def _twist(self, *, is_bent: bool) -> Rows:
        """The term 2 f_xy^2, on the cell ahead of each node."""
        east, north, far = corners = [(0, 1), (1, 0), (1, 1)]
        dx, dy = self.mesh.steps
        lower = self._joined(corners) / (dx * dy)
        upper = lower * dx / self._at(dx, north)
        stiffness = self.density * (self.lengths[0] * self.lengths[1]) ** 2
        weight = 2 * self._mean(stiffness, corners) * self._mean(dx, [north]) * dy
        difference = {self.here: lower, east: -lower, north: -upper, far: upper}
        if is_bent:  # Where rows spread apart, f_xy gains -f_y times that rate.
            rate = -lower * jnp.log(self._at(dy, east) / dy) / 2
            rise = {self.here: -1, east: -1, north: 1, far: 1}
            difference = _combine([(1, difference), (rate, rise)])
        return self._rows(difference, weight)

    def _rows(
        self, difference: Difference, weight: Array, *, hold_land: bool = False
    ) -> Rows:
        """Rows whose squares sum to the integral of `weight` times `difference`^2."""
        columns = {o: c * root_or_zero(weight) for o, c in difference.items()}
        if hold_land:  # Land in a shared plan becomes a row of the identity.
            columns[self.here] = jnp.where(self.sea, columns[self.here], 1)
        return Rows(
            jnp.stack([self.mesh.neighbours(offset) for offset in columns], axis=1),
            jnp.stack(list(columns.values()), axis=1),
            tuple(columns),
        )

    def _step(self, axis: int, side: int) -> Offset:
        return tuple(side * (axis == other) for other in reversed(self.axes))

    def _distance(self, axis: int, side: int) -> Array:
        steps = self.mesh.steps[axis]
        return steps if side == 1 else self._at(steps, self._step(axis, -1))

    def _at(self, values: Array, offset: Offset) -> Array:
        # An absent neighbour reads as some other node; `_joined` then zeroes the term.
        return values.at[self.mesh.neighbours(offset)].get(mode="clip")

    def _mean(self, values: Array, offsets: list[Offset]) -> Array:
        total = sum((self._at(values, offset) for offset in offsets), values)
        return total / (1 + len(offsets))

    def _joined(self, offsets: list[Offset]) -> Array:
        """Whether a node and its neighbours at `offsets` are all sea."""
        joined = self.sea
        for offset in offsets:
            neighbours = self.mesh.neighbours(offset)
            joined &= self.sea.at[neighbours].get(mode="fill", fill_value=False)
        return joined


def _combine(parts: Iterable[tuple[Array | int, dict]]) -> Difference:
    """A weighted sum of finite differences."""
    total = {}
    for factor, difference in parts:
        for offset, coefficient in difference.items():
            total[offset] = total.get(offset, 0) + factor * coefficient
    return total
