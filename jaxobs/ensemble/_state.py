"""A state that is a pytree of arrays, as the one array that the filter works on."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxobs._checks import as_floats, shaped


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The shapes and types of one member's arrays.

    A lone array keeps its shape. Several are flattened and joined, in JAX's order.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @property
    def is_one_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure)

    def packed(self, name: str, state: Any, lead: tuple[int, ...] = ()) -> Array:
        """Return a state as one array, keeping any `lead` axes, such as the members."""
        arrays, structure = ([state], None) if self.is_one_array else arrays_of(state)
        if structure is not None and structure != self.structure:
            raise ValueError(
                f"`{name}` needs the structure of a member, {self.structure}; got "
                f"{structure}."
            )
        dtype = jnp.result_type(*self.dtypes)
        arrays = [
            shaped(name, array, lead + shape).astype(dtype)
            for array, shape in zip(arrays, self.shapes, strict=True)
        ]
        if self.is_one_array:
            return arrays[0]
        return jnp.concatenate([x.reshape(*lead, -1) for x in arrays], axis=-1)

    def unpacked(self, packed: Array | None) -> Any:
        """Undo `packed`."""
        if packed is None or self.is_one_array:
            return packed
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = zip(
            jnp.split(packed, ends[:-1], -1), self.shapes, self.dtypes, strict=True
        )
        return self.structure.unflatten(
            [
                x.reshape(packed.shape[:-1] + shape).astype(dtype)
                for x, shape, dtype in parts
            ]
        )


def arrays_of(tree: Any) -> tuple[list[Any], Any]:
    """Flatten a pytree, in which a list is an array, as is a tuple that holds none."""

    def is_array(node: Any) -> bool:
        if type(node) is tuple:
            return not any(getattr(x, "ndim", 0) for x in jax.tree.leaves(node))
        return isinstance(node, list)

    return jax.tree.flatten(tree, is_array)


def as_members(members: Any) -> tuple[Array, Layout]:
    """Return the ensemble as one array, with the layout that restores it."""
    if isinstance(members, list) and any(isinstance(x, dict) for x in members):
        raise TypeError(
            "`members` is a list of pytrees. Give one pytree whose arrays have the "
            "members first: `jax.tree.map(lambda *x: jnp.stack(x), *members)`."
        )
    arrays, structure = arrays_of(members)
    arrays = list(map(as_floats, arrays))
    shapes, dtypes = tuple(x.shape for x in arrays), tuple(x.dtype for x in arrays)
    layout = Layout(structure, tuple(shape[1:] for shape in shapes), dtypes)
    sizes = {shape[:1] for shape in shapes}
    if (
        len(sizes) != 1
        or min(sizes) < (2,)
        or (layout.is_one_array and not shapes[0][1:])
    ):
        raise ValueError(
            "`members` needs shape (2 or more, ...), with as many in each array; got "
            f"{', '.join(map(str, shapes))}. Put members first; one member has no "
            "covariance."
        )
    return layout.packed("members", structure.unflatten(arrays), sizes.pop()), layout
