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
    """The tree structure of one member, and the shapes and types of its arrays.

    To *pack* a state is to make it one array. A lone array keeps its shape. Several are
    flattened and joined, in JAX's order.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @property
    def is_one_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure)

    def pack(self, name: str, state: Any, leading: tuple[int, ...] = ()) -> Array:
        """Return a state as one array, keeping any `leading` axes, such as members.

        `name` is what an error calls the state, if it does not have this layout.
        """
        if self.is_one_array:
            arrays = [state]
        else:
            arrays, structure = flatten_to_arrays(state)
            if structure != self.structure:
                raise ValueError(
                    f"`{name}` needs the structure of a member, {self.structure}; got "
                    f"{structure}."
                )
        dtype = jnp.result_type(*self.dtypes)
        arrays = [
            shaped(name, array, leading + shape).astype(dtype)
            for array, shape in zip(arrays, self.shapes, strict=True)
        ]
        if self.is_one_array:
            return arrays[0]
        return jnp.concatenate([x.reshape(*leading, -1) for x in arrays], axis=-1)

    def unpack(self, packed: Array | None) -> Any:
        """Return a packed state in its first form, and None as it is."""
        if packed is None or self.is_one_array:
            return packed
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = jnp.split(packed, ends[:-1], axis=-1)
        arrays = [
            part.reshape(packed.shape[:-1] + shape).astype(dtype)
            for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=True)
        ]
        return self.structure.unflatten(arrays)


def flatten_to_arrays(tree: Any) -> tuple[list[Any], Any]:
    """Return a pytree's arrays and its structure.

    A list counts as one array, and so does a tuple that holds only numbers.
    """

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
    arrays, structure = flatten_to_arrays(members)
    arrays = [as_floats(array) for array in arrays]
    shapes = [array.shape for array in arrays]
    layout = Layout(
        structure,
        shapes=tuple(shape[1:] for shape in shapes),
        dtypes=tuple(array.dtype for array in arrays),
    )
    first_axes = {shape[:1] for shape in shapes}
    has_enough_members = len(first_axes) == 1 and min(first_axes) >= (2,)
    if not has_enough_members or (layout.is_one_array and len(shapes[0]) < 2):
        raise ValueError(
            "`members` needs shape (2 or more, ...), with as many in each array; got "
            f"{', '.join(map(str, shapes))}. Put members first; one member has no "
            "covariance."
        )
    packed = layout.pack("members", structure.unflatten(arrays), first_axes.pop())
    return packed, layout
