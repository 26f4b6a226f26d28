"""Where the state and the observations are, and how far each type reaches."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from jaxobs._checks import (
    as_coordinates,
    as_floats,
    is_resolved,
    is_traced,
    require,
    too_coarse,
    unmasked,
)
from jaxobs._choices import check_choice
from jaxobs._jit import jit
from jaxobs.ensemble._reach import SUPPORT, Reach
from jaxobs.ensemble._state import Layout, arrays_of
from jaxobs.geometry import Grid
from jaxobs.geometry._distance import node_positions


class Localisation(eqx.Module):
    """The taper C of eq. 6: Gaspari and Cohn's function, zero beyond two half-widths.

    A state is read as (layer, column): its last axes run over the columns, and the
    rest over levels and variables. In a pytree, each array is read so. Each type of
    observation has its own ellipse.
    Types are assimilated one after another, in the order in which they first appear.

    Args:
        columns: A `Grid`, or positions of shape (column, axis): (x,), (x, y), or
            (lon, lat) in degrees.
        observations: Their positions, (obs, axis). For `cycle` they may move, as
            (cycle, obs, axis). NaN makes an observation missing.
        half_width: Half the support: a number or (x, y), in km on a sphere, or a
            mapping of those by type. It may be `inf`, and may be traced.
        type: Each observation's label, (obs,). It must not be traced.
        depth: Of the state, as (layer,) or (layer, column). For a state that is a
            pytree, it is a like pytree of those.
        observation_depth: (obs,) or (cycle, obs). NaN makes an observation missing,
            but is the surface for a type whose `vertical_half_width` is `inf`.
        vertical_half_width: In the depths' unit, or a mapping by type. Give `inf` to
            a type that speaks of the whole column, such as sea level.
        spherical, period: The space, unless `columns` is a `Grid`. `period` has a
            length or None for each axis.
        solve: "global" solves one system for each type. "columns" solves one for
            each column, with only the data inside its ellipse, as the paper does.
        nearest: For "columns", the most data of a type that a column uses. By
            default, all that are inside its ellipse. Under `jit` those cannot be
            counted, and the default costs as if every datum were.

    >>> near = Localisation([0.0, 1.0, 2.0], [0.0], half_width=1.0)
    >>> near.taper()[0, :, 0].round(4).tolist()
    [1.0, 0.2083, 0.0]
    """

    columns: Float[Array, "column axis"]
    depth: Float[Array, "#layer #column"]
    observations: Float[Array, "*cycle obs axis"]
    observation_depth: Float[Array, "*cycle obs"]
    rows: tuple[Int[Array, " own"], ...]  # Each type's observations.
    reaches: tuple[Reach, ...]
    types: tuple[Any, ...] = eqx.field(static=True)
    nearest: tuple[int, ...] | None = eqx.field(static=True)  # None if global.
    grid_shape: tuple[int, ...] | None = eqx.field(static=True)
    # If the depths came as a pytree: its structure, and the layers of each array.
    layers: tuple[Any, tuple[int, ...]] | None = eqx.field(static=True)

    def __init__(
        self,
        columns: Any,
        observations: Any,
        *,
        half_width: Any,
        type: Any = None,
        depth: Any = None,
        observation_depth: Any = None,
        vertical_half_width: Any = None,
        spherical: bool = False,
        period: Sequence[float | None] | float | None = None,
        solve: str = "global",
        nearest: int | None = None,
    ) -> None:
        check_choice("solve", solve, ("global", "columns"))
        if nearest is not None and (solve == "global" or nearest < 1):
            raise ValueError('`nearest` must be 1 or more, and needs solve="columns".')
        on_grid = isinstance(columns, Grid)
        if period is not None and (on_grid or spherical):
            raise ValueError(
                "A `Grid` or `spherical=True` sets the space, and takes no `period`. "
                "For half-widths in degrees, give positions and leave out `spherical`."
            )
        self.grid_shape = columns.shape if on_grid else None
        if on_grid:
            frame = columns.frame
            if spherical and not frame.spherical:
                raise ValueError("`spherical=True` needs a `Grid.spherical`.")
            columns, spherical = node_positions(frame), frame.spherical
            period = frame.periods
        self.columns, self.observations = _positions(columns, observations, spherical)
        axes, shape = self.columns.shape[1], self.observations.shape[:-1]
        periods = tuple(period) if isinstance(period, Sequence) else (period,)
        periods = (None,) * axes if period is None or spherical else periods
        if len(periods) != axes:
            raise ValueError(
                f"`period` needs a length or None for each of {axes} axes."
            )
        if (
            len({x is None for x in (depth, observation_depth, vertical_half_width)})
            > 1
        ):
            raise ValueError(
                "Give all of `depth`, `observation_depth` and `vertical_half_width`, "
                "or none."
            )
        if depth is None:
            depth, observation_depth, vertical_half_width = [0.0], 0.0, math.inf
        self.depth, self.layers = _state_depth(depth, len(self.columns))
        if np.shape(observation_depth) not in ((), shape[-1:], shape):
            raise ValueError(
                f"`observation_depth` needs shape {shape}, got "
                f"{np.shape(observation_depth)}."
            )
        self.types, self.rows = _by_type(type, shape[-1])
        self.reaches = tuple(
            _reach(across, down, periods, spherical)
            for across, down in zip(
                self.for_each_type("half_width", half_width),
                self.for_each_type("vertical_half_width", vertical_half_width),
                strict=True,
            )
        )
        self.observation_depth = _surfaced(
            jnp.broadcast_to(as_floats(observation_depth), shape),
            self.rows,
            self.reaches,
        )
        require(self.checks())
        self.nearest = None
        if solve == "columns":
            self.nearest = tuple(
                min(nearest or self._most_in_reach(rows, reach), len(rows))
                for rows, reach in zip(self.rows, self.reaches, strict=True)
            )

    @jit
    def taper(self) -> Float[Array, "#layer column obs"]:
        """The whole of C between state and observations, to inspect a small case."""
        if self.observations.ndim != 2:
            raise ValueError("`taper` needs observations that do not move.")
        shape = len(self.depth), len(self.columns), len(self.observations)
        whole = jnp.zeros(shape, self.columns.dtype)
        for rows, reach in zip(self.rows, self.reaches, strict=True):
            points = map(reach.points, (self.columns, self.observations[rows]))
            down = reach.vertical(self.depth, self.observation_depth[rows])
            whole = whole.at[:, :, rows].set(reach.horizontal(*points)[None] * down)
        return whole

    @jit
    def checks(self) -> dict[str, Array]:
        """Whether each requirement holds, by the message for when it does not."""
        by_type = [reach.checks() for reach in self.reaches]
        positions = jnp.vstack(
            [self.columns, self.observations.reshape(-1, self.columns.shape[1])]
        )
        for checks, reach in zip(by_type, self.reaches, strict=True):
            widths = jnp.inf if reach.spherical else reach.half_width[None]
            message = too_coarse("columns` and `observations", "half_width")
            checks[message] = is_resolved(positions, widths)
        if not by_type:
            return {}
        return jax.tree.map(lambda *holds: jnp.stack(holds).all(), *by_type)

    def for_each_type(self, name: str, given: Any, default: Any = None) -> list[Any]:
        """One value for each type, from a mapping or from one for all."""
        if not isinstance(given, Mapping):
            return [given] * len(self.types)
        if default is None:
            odd = [label for label in self.types if label not in given]
        else:
            odd = [label for label in given if label not in self.types]
        if odd:
            raise ValueError(
                f"`{name}` is for the types {list(given)}, and the observations' "
                f"`type` has {list(self.types)}."
            )
        return [given.get(label, default) for label in self.types]

    def in_cycle(self, index: Array) -> "Localisation":
        if self.observations.ndim == 2:
            return self
        now = self.observations[index], self.observation_depth[index]
        return eqx.tree_at(lambda x: (x.observations, x.observation_depth), self, now)

    def check_layout(self, layout: Layout) -> None:
        """Check that each array of a member fits the columns and the depths."""
        layers = [None] * len(layout.shapes)
        if self.layers is not None and self.layers[0] == layout.structure:
            layers = self.layers[1]
        elif self.layers is not None or (
            len(self.depth) > 1 and not layout.is_one_array
        ):
            raise ValueError(
                f"`depth` needs the structure of a member, {layout.structure}."
            )
        elif len(self.depth) > 1:
            layers = [len(self.depth)]
        for shape, count in zip(layout.shapes, layers, strict=True):
            self.check_state(shape, count)

    def check_state(self, shape: tuple[int, ...], layers: int | None = None) -> None:
        """Check the shape of one array, and its number of `layers` if that is set."""
        columns = len(self.columns)
        tails = [math.prod(shape[start:]) for start in range(len(shape))]
        flat = len(shape) == 1 and shape[0] % columns == 0
        if not (flat or columns in tails) or layers not in (None, tails[0] // columns):
            of_layers = f"{layers} layers of " if layers else ""
            raise ValueError(
                f"The localisation is for {of_layers}{columns} columns, and a member "
                f"has shape {shape}. Its last axes must run over the columns."
            )
        last, grid = shape[-2:], self.grid_shape
        if grid and last != grid and last == grid[::-1]:
            raise ValueError(
                f"The grid has shape {grid}, and a member {shape}. Fields are indexed "
                "[y, x]: transpose the members."
            )

    def _most_in_reach(self, rows: Array, reach: Reach) -> int:
        """No fewer than the data inside any ellipse, in any cycle."""
        if is_traced(self.columns, self.observations, rows, reach) or not len(rows):
            return len(rows)
        columns, most = reach.flattened(np.asarray(self.columns)), 1
        cycles = np.asarray(self.observations).reshape(
            -1, *self.observations.shape[-2:]
        )
        for positions in cycles:
            points = reach.flattened(positions)
            known = np.isfinite(points.sum(axis=1))
            tree = KDTree(points[rows][known[rows]])
            # Later types are updated too, at their own positions.
            centres = np.vstack([columns, points[known]])
            counts = tree.query_ball_point(centres, SUPPORT, return_length=True)
            most = max(most, int(np.max(counts)))
        return rounded_up(most)


def rounded_up(count: int) -> int:
    """By under a quarter, to one of four sizes an octave, so that few are compiled."""
    return count + -count % 2 ** max(count.bit_length() - 3, 0)


def _positions(columns: Any, observations: Any, spherical: bool) -> tuple[Array, Array]:
    columns, observations = (
        x[:, None] if x.ndim == 1 else x
        for x in map(_in_any_precision, (columns, observations))
    )
    axes = columns.shape[1:]
    if axes not in ((2,), (2 if spherical else 1,)):
        raise ValueError(
            "`columns` needs shape (column, 2), or (column,) on a line; got "
            f"{columns.shape}."
        )
    if observations.ndim > 3 or observations.shape[-1:] != axes:
        raise ValueError(
            f"`observations` needs shape (obs, {axes[0]}) or (cycle, obs, {axes[0]}), "
            f"got {observations.shape}."
        )
    convert = (lambda *both: map(as_floats, both)) if spherical else as_coordinates
    columns, observations = convert(columns, observations)
    require({"The columns' positions must be finite.": jnp.isfinite(columns).all()})
    if spherical:
        beyond = [(jnp.abs(x[..., 1]) > 90).any() for x in (columns, observations)]
        message = "A latitude is beyond 90 degrees. Give positions as (lon, lat)."
        require({message: ~(beyond[0] | beyond[1])})
    return columns, observations


def _in_any_precision(values: Any) -> Any:
    return as_floats(values) if is_traced(values) else np.asarray(unmasked(values))


def _state_depth(given: Any, columns: int) -> tuple[Array, Any]:
    """Return the depth of every layer, and the `layers` of a `Localisation`."""
    arrays, structure = arrays_of(given)
    if jax.tree_util.treedef_is_leaf(structure):
        return _layer_depths(as_floats(given), columns), None
    parts = [_layer_depths(jnp.atleast_1d(as_floats(x)), columns) for x in arrays]
    width = max(part.shape[1] for part in parts)
    depth = jnp.vstack([jnp.broadcast_to(part, (len(part), width)) for part in parts])
    return depth, (structure, tuple(map(len, parts)))


def _layer_depths(depth: Array, columns: int) -> Array:
    if depth.ndim != 1 and depth.shape[1:] != (columns,):
        raise ValueError(
            f"`depth` needs shape (layer,) or (layer, {columns}), got {depth.shape}."
        )
    require({"`depth` must be finite, on land too.": jnp.isfinite(depth).all()})
    return depth.reshape(len(depth), -1)


@jit
def _surfaced(depth: Array, rows: tuple, reaches: tuple[Reach, ...]) -> Array:
    """Data of the whole column, such as sea level, often come without a depth."""
    whole = jnp.zeros(depth.shape[-1], bool)
    for own, reach in zip(rows, reaches, strict=True):
        whole = whole.at[own].set(jnp.isinf(reach.vertical_half_width))
    return jnp.where(jnp.broadcast_to(whole, depth.shape) & jnp.isnan(depth), 0, depth)


def _by_type(labels: Any, count: int) -> tuple[tuple, tuple[Array, ...]]:
    if labels is None:
        return (None,), (jnp.arange(count),)
    if is_traced(labels):
        raise TypeError("`type` is traced. Give it as a NumPy array or a list.")
    labels = np.asarray(unmasked(labels))
    if labels.shape != (count,):
        raise ValueError(f"`type` needs shape ({count},), got {labels.shape}.")
    types = tuple(dict.fromkeys(labels.tolist()))
    rows = [np.flatnonzero(labels == label) for label in types]
    if sum(map(len, rows)) != count:
        raise ValueError("`type` holds NaN. Give every observation a label.")
    return types, tuple(map(jnp.asarray, rows))


def _reach(across: Any, down: Any, periods: tuple, spherical: bool) -> Reach:
    across, down = map(_in_any_precision, (across, down))
    if across.shape not in ((), (len(periods),)) or down.shape:
        raise ValueError(
            f"`half_width` must be a number or {len(periods)} of them, and "
            f"`vertical_half_width` a number; got shapes {across.shape} and "
            f"{down.shape}. For one of each type, give a mapping."
        )
    may_wrap = [bool(period) for period in periods]
    if not is_traced(across):
        quarters = [(period or math.inf) / 4 for period in periods]
        may_wrap = ((across > quarters) & np.isfinite(across)).tolist()
    return Reach(
        jnp.broadcast_to(as_floats(across), len(periods)),
        as_floats(down),
        periods,
        spherical,
        tuple(may_wrap),
        is_traced(down) or bool(np.isfinite(down)),
    )
