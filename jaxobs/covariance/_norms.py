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
    """Return the norm's lengths l, and its density 1 / (c s)."""
    dimensions = len(lengths)
    if dimensions != 2:
        lengths = [length / LINE_SCALE for length in lengths]
    constant = {1: 4, 2: 4 * math.pi, 3: 32 * math.pi}[dimensions]
    return list(lengths), 1 / (constant * math.prod(lengths) * variance)


class Norm:
    """The terms of the norm on the `sea` nodes of a mesh.

    The `lengths` and the `variance` have a value at every node. Each term is a `Rows` D
    with a row for each node, and the squared norm of f is the sum of the squares of
    every D f.
    """

    def __init__(
        self, mesh: Mesh, sea: Array, lengths: Sequence[Array], variance: Array
    ) -> None:
        self.mesh = mesh
        self.sea = sea
        self.axes = range(len(lengths))
        self.here = (0,) * len(lengths)
        self.lengths, self.density = scales(lengths, variance)
        self.volume = mesh.widths.prod(axis=0)
        self.weight = self.volume * self.density

    def hessian(self, *, bent_axes: int) -> list[Rows]:
        """Return the terms of the paper's norm.

        A derivative counts only where all its nodes are sea. The grid's lines along the
        first `bent_axes` axes are not straight, as parallels are not.
        """
        terms = [self._as_rows({self.here: self.sea}, self.weight, hold_land=True)]
        for axis in self.axes:
            ahead = self._step(axis, 1)
            length = self.lengths[axis]
            section = self.weight * length**2 / self.mesh.widths[axis]
            weight = 2 * self._mean(section, [ahead]) * self.mesh.steps[axis]
            terms.append(self._as_rows(self._slope(axis, 1), weight))
            curvature = self._curvature(axis, is_bent=axis < bent_axes)
            terms.append(self._as_rows(curvature, self.weight * length**4))
        if len(self.axes) == 2:
            terms.append(self._twist(is_bent=bent_axes == 2))
        return terms

    def laplacian(self, *, is_smoother: bool = False) -> list[Rows]:
        """Return the terms of DIVAnd's norm, which has no flux through the coast.

        In a volume, or if it `is_smoother`, the norm has a third derivative.
        """
        parts: list = [(1, {self.here: self.sea})]
        for axis in self.axes:
            for side in (-1, 1):
                flux = self._conductance(axis, side) / self.volume
                parts.append((flux, {self.here: 1, self._step(axis, side): -1}))
        helmholtz = _combine(parts)
        terms = [self._as_rows(helmholtz, self.weight, hold_land=True)]
        if len(self.axes) < 3 and not is_smoother:
            return terms
        root = _combine([(jnp.sqrt(self.density), helmholtz)])
        for axis in self.axes:
            ahead = self._step(axis, 1)
            slope = _combine([(1, self._moved(root, ahead)), (-1, root)])
            terms.append(self._as_rows(slope, self._conductance(axis, 1)))
        return terms

    def advection(self, velocity: Sequence[Array]) -> Rows:
        """Return the term (velocity · grad f)².

        It is weighted as f² is, so its effect does not depend on the grid's spacing.
        """
        along = _combine(
            (velocity[axis] / 2, self._slope(axis, side))
            for axis in self.axes
            for side in (-1, 1)
        )
        return self._as_rows(along, self.weight)

    def _conductance(self, axis: int, side: int) -> Array:
        """Return l² times a face's area over the step across it, or 0 at a coast."""
        offset = self._step(axis, side)
        metric = [self._mean(1 / w, [offset]) for w in self.mesh.widths]
        diffusivity = self._mean(self.lengths[axis] ** 2, [offset])
        flux = diffusivity * metric[axis] ** 2 / math.prod(metric)
        return flux * self._all_sea([offset])

    def _slope(self, axis: int, side: int) -> Difference:
        """Return the derivative on the face ahead of a node (1) or behind it (-1)."""
        offset = self._step(axis, side)
        rate = side * self._all_sea([offset]) / self._distance(axis, side)
        return {self.here: -rate, offset: rate}

    def _curvature(self, axis: int, *, is_bent: bool) -> Difference:
        """Return the second derivative along an axis."""
        has_both_sides = self._all_sea([self._step(axis, -1), self._step(axis, 1)])
        rate = 2 * has_both_sides / (self._distance(axis, -1) + self._distance(axis, 1))
        parts = [(side * rate, self._slope(axis, side)) for side in (-1, 1)]
        if is_bent:
            # Along a parallel, for example, f_xx gains -tan(lat) f_y / radius.
            width = self.mesh.widths[axis]
            across = 1 - axis
            faces = sum(1.0 * self._all_sea([self._step(across, k)]) for k in (-1, 1))
            for side in (-1, 1):
                slope = self._slope(across, side)
                bend = sum(
                    c * self._at_neighbour(width, offset) for offset, c in slope.items()
                )
                parts.append(
                    (has_both_sides * bend / width / jnp.maximum(faces, 1), slope)
                )
        return _combine(parts)

    def _twist(self, *, is_bent: bool) -> Rows:
        """Return the term 2 f_xy², on the cell ahead of each node."""
        east, north, far = corners = [(0, 1), (1, 0), (1, 1)]
        dx, dy = self.mesh.steps
        lower = self._all_sea(corners) / (dx * dy)
        upper = lower * dx / self._at_neighbour(dx, north)
        stiffness = self.density * (self.lengths[0] * self.lengths[1]) ** 2
        weight = 2 * self._mean(stiffness, corners) * self._mean(dx, [north]) * dy
        difference = {self.here: lower, east: -lower, north: -upper, far: upper}
        if is_bent:  # Where rows spread apart, f_xy gains -f_y times that rate.
            rate = -lower * jnp.log(self._at_neighbour(dy, east) / dy) / 2
            rise = {self.here: -1, east: -1, north: 1, far: 1}
            difference = _combine([(1, difference), (rate, rise)])
        return self._as_rows(difference, weight)

    def _as_rows(
        self, difference: Difference, weight: Array, *, hold_land: bool = False
    ) -> Rows:
        """Return rows whose squares sum to the integral of `weight` `difference`²."""
        columns = {offset: c * root_or_zero(weight) for offset, c in difference.items()}
        if hold_land:  # Land in a shared plan becomes a row of the identity.
            columns[self.here] = jnp.where(self.sea, columns[self.here], 1)
        return Rows(
            jnp.stack([self.mesh.neighbours(offset) for offset in columns], axis=1),
            jnp.stack(list(columns.values()), axis=1),
            tuple(columns),
        )

    def _moved(self, difference: Difference, step: Offset) -> Difference:
        """Return the difference that is taken at each node's neighbour, `step` away."""
        moved = {}
        for offset, coefficient in difference.items():
            new_offset = tuple(a + b for a, b in zip(offset, step, strict=True))
            moved[new_offset] = self._at_neighbour(coefficient, step)
        return moved

    def _step(self, axis: int, side: int) -> Offset:
        """Return the offset of the next node ahead (1) or behind (-1) along an axis."""
        return tuple(side if other == axis else 0 for other in reversed(self.axes))

    def _distance(self, axis: int, side: int) -> Array:
        steps = self.mesh.steps[axis]
        return steps if side == 1 else self._at_neighbour(steps, self._step(axis, -1))

    def _at_neighbour(self, values: Array, offset: Offset) -> Array:
        # An absent neighbour reads as some other node; `_all_sea` then zeroes the term.
        return values.at[self.mesh.neighbours(offset)].get(mode="clip")

    def _mean(self, values: Array, offsets: list[Offset]) -> Array:
        """Return the mean over each node and its neighbours at `offsets`."""
        total = sum((self._at_neighbour(values, offset) for offset in offsets), values)
        return total / (1 + len(offsets))

    def _all_sea(self, offsets: list[Offset]) -> Array:
        """Return whether each node and its neighbours at `offsets` are all sea."""
        all_sea = self.sea
        for offset in offsets:
            neighbours = self.mesh.neighbours(offset)
            all_sea &= self.sea.at[neighbours].get(mode="fill", fill_value=False)
        return all_sea


def _combine(parts: Iterable[tuple[Array | int, dict]]) -> Difference:
    """Return the sum of finite differences, each multiplied by its factor."""
    total = {}
    for factor, difference in parts:
        for offset, coefficient in difference.items():
            total[offset] = total.get(offset, 0) + factor * coefficient
    return total
