"""Where the state and the observations are, and how far each type reaches."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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
    too_coarse_message,
    unmasked,
)
from jaxobs._choices import check_choice
from jaxobs._jit import jit
from jaxobs.ensemble._reach import SUPPORT, Reach
from jaxobs.ensemble._state import Layout, flatten_to_arrays
from jaxobs.geometry import Grid
from jaxobs.geometry._distance import node_positions


class _DepthTree(NamedTuple):
    """The structure of depths that came as a pytree, and the layers in each array."""

    structure: Any
    layer_counts: tuple[int, ...]


class Localisation(eqx.Module):
    """The taper that keeps an observation from changing the state far away from it.

    It is the C of Leeuwenburgh (2007, eq. 6):

        C = g(horizontal distance / half_width) g(depth apart / vertical_half_width)

    g is Gaspari and Cohn's function, which is 1 at no distance and zero beyond two
    half-widths. Each type of observation has its own half-widths, and so its own
    *ellipse* in which the taper is not zero. Types are assimilated one after another,
    in the order in which they first appear.

    A member is read as (layer, column): its last axes run over the columns, and the
    rest over levels and variables. In a pytree, each array is read in that way.

    Args:
        columns: A `Grid`, or the columns' positions, of shape (column, axis). The axes
            are (x,), (x, y), or (lon, lat) in degrees.
        observations: The data's positions, of shape (obs, axis). For `cycle` they may
            move, as (cycle, obs, axis). NaN makes an observation missing.
        half_width: Half the distance at which the taper reaches zero: a number or
            (x, y), in km on a sphere, or a mapping of those by type. It may be `inf`,
            and may be traced.
        type: Each observation's label, of shape (obs,). It must not be traced. By
            default all are of one type.
        depth: The depths of the state, of shape (layer,) or (layer, column). For a
            state that is a pytree, it is a like pytree of those. By default there is
            no vertical taper.
        observation_depth: The data's depths, of shape (obs,) or (cycle, obs). NaN makes
            an observation missing, but means the surface for a type whose
            `vertical_half_width` is `inf`.
        vertical_half_width: The half-width in the depths' unit, or a mapping of those
            by type. Give `inf` to a type that speaks of the whole column, such as sea
            level.
        spherical: Whether the positions are (lon, lat). A `Grid` says so itself.
        period: For each axis, its length if it is periodic, or else None. A `Grid` or
            a sphere takes no `period`.
        solve: "global" solves one system for each type. "columns" solves one for each
            column, with only the data inside its ellipse, as the paper does.
        nearest: For "columns", the most data of a type that a column uses. By default
            it uses all that are inside its ellipse. Under `jit` those cannot be
            counted, and the default costs as much as if every datum were inside.

    Attributes:
        columns: The columns' positions, of shape (column, axis).
        depth: The depth of every layer, of shape (layer, 1) or (layer, column).
        observations: The data's positions.
        observation_depth: The data's depths.
        types: The labels of the types, in the order in which they are assimilated.
        rows: The indices of each type's observations.

    Examples:
        A datum at 0 has its full effect there, and none two half-widths away.

        >>> from jaxobs import ensemble
        >>> localisation = ensemble.Localisation([0.0, 1.0, 2.0], [0.0], half_width=1.0)
        >>> localisation.taper()[0, :, 0].round(4).tolist()
        [1.0, 0.2083, 0.0]
    """

    columns: Float[Array, "column axis"]
    depth: Float[Array, "#layer #column"]
    observations: Float[Array, "*cycle obs axis"]
    observation_depth: Float[Array, "*cycle obs"]
    rows: tuple[Int[Array, " row"], ...]
    reaches: tuple[Reach, ...]  # One for each type.
    types: tuple[Any, ...] = eqx.field(static=True)
    # The most data of each type that a column uses, or None for a global solve.
    nearest: tuple[int, ...] | None = eqx.field(static=True)
    grid_shape: tuple[int, ...] | None = eqx.field(static=True)
    _depth_tree: _DepthTree | None = eqx.field(static=True)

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

        is_on_grid = isinstance(columns, Grid)
        if period is not None and (is_on_grid or spherical):
            raise ValueError(
                "A `Grid` or `spherical=True` sets the space, and takes no `period`. "
                "For half-widths in degrees, give positions and leave out `spherical`."
            )
        self.grid_shape = columns.shape if is_on_grid else None
        if is_on_grid:
            frame = columns.frame
            if spherical and not frame.spherical:
                raise ValueError("`spherical=True` needs a `Grid.spherical`.")
            columns = node_positions(frame)
            spherical = frame.spherical
            period = None if spherical else frame.periods
        self.columns, self.observations = _checked_positions(
            columns, observations, spherical
        )
        periods = _periods_by_axis(period, self.columns.shape[1])

        vertical_options = depth, observation_depth, vertical_half_width
        if all(option is None for option in vertical_options):
            depth, observation_depth, vertical_half_width = [0.0], 0.0, math.inf
        elif any(option is None for option in vertical_options):
            raise ValueError(
                "Give all of `depth`, `observation_depth` and `vertical_half_width`, "
                "or none."
            )
        self.depth, self._depth_tree = _stack_depths(depth, len(self.columns))
        data_shape = self.observations.shape[:-1]
        if np.shape(observation_depth) not in ((), data_shape[-1:], data_shape):
            raise ValueError(
                f"`observation_depth` needs shape {data_shape}, got "
                f"{np.shape(observation_depth)}."
            )

        self.types, self.rows = _group_by_type(type, data_shape[-1])
        self.reaches = tuple(
            _make_reach(horizontal, vertical, periods, spherical)
            for horizontal, vertical in zip(
                self.values_by_type("half_width", half_width),
                self.values_by_type("vertical_half_width", vertical_half_width),
                strict=True,
            )
        )
        self.observation_depth = _fill_surface_depths(
            jnp.broadcast_to(as_floats(observation_depth), data_shape),
            self.rows,
            self.reaches,
        )
        require(self.checks())
        self.nearest = None
        if solve == "columns":
            self.nearest = tuple(
                min(nearest or self._most_data_in_reach(rows, reach), len(rows))
                for rows, reach in zip(self.rows, self.reaches, strict=True)
            )

    @jit
    def taper(self) -> Float[Array, "#layer column obs"]:
        """Return the whole taper between state and data, to inspect a small case.

        Returns:
            C, of shape (layer, column, obs). Without depths there is one layer.

        Raises:
            ValueError: If the observations move from cycle to cycle.
        """
        if self.observations.ndim != 2:
            raise ValueError("`taper` needs observations that do not move.")
        shape = len(self.depth), len(self.columns), len(self.observations)
        taper = jnp.zeros(shape, self.columns.dtype)
        for rows, reach in zip(self.rows, self.reaches, strict=True):
            horizontal = reach.horizontal(
                reach.points(self.columns), reach.points(self.observations[rows])
            )
            vertical = reach.vertical(self.depth, self.observation_depth[rows])
            taper = taper.at[:, :, rows].set(horizontal[None] * vertical)
        return taper

    @jit
    def checks(self) -> dict[str, Array]:
        """Return whether each requirement holds, by the message for if it does not."""
        if not self.reaches:
            return {}
        axes = self.columns.shape[1]
        positions = jnp.vstack([self.columns, self.observations.reshape(-1, axes)])
        imprecise = too_coarse_message("columns` and `observations", "half_width")
        by_type = []
        for reach in self.reaches:
            widths = jnp.inf if reach.spherical else reach.half_width[None]
            by_type.append(reach.checks() | {imprecise: is_resolved(positions, widths)})
        return jax.tree.map(lambda *holds: jnp.stack(holds).all(), *by_type)

    def values_by_type(self, name: str, option: Any, default: Any = None) -> list[Any]:
        """Return an option's value for each type, from a mapping or one value for all.

        With no `default`, a mapping must name every type. With one, it may leave types
        out, but must name no others. `name` is what an error calls the option.
        """
        if not isinstance(option, Mapping):
            return [option] * len(self.types)
        if default is None:
            is_mismatched = any(label not in option for label in self.types)
        else:
            is_mismatched = any(label not in self.types for label in option)
        if is_mismatched:
            raise ValueError(
                f"`{name}` is for the types {list(option)}, and the observations' "
                f"`type` has {list(self.types)}."
            )
        return [option.get(label, default) for label in self.types]

    def in_cycle(self, index: Array) -> "Localisation":
        """Return the localisation of one cycle, whose observations do not move."""
        if self.observations.ndim == 2:
            return self
        places = self.observations[index], self.observation_depth[index]
        return eqx.tree_at(
            lambda x: (x.observations, x.observation_depth), self, places
        )

    def check_layout(self, layout: Layout) -> None:
        """Check that each array of a member fits the columns and the depths."""
        tree = self._depth_tree
        if tree is None and len(self.depth) <= 1:  # One depth serves every layer.
            layer_counts = [None] * len(layout.shapes)
        elif tree is None and layout.is_one_array:
            layer_counts = [len(self.depth)]
        elif tree is not None and tree.structure == layout.structure:
            layer_counts = tree.layer_counts
        else:
            raise ValueError(
                f"`depth` needs the structure of a member, {layout.structure}."
            )
        for shape, layers in zip(layout.shapes, layer_counts, strict=True):
            self.check_state(shape, layers)

    def check_state(self, shape: tuple[int, ...], layers: int | None = None) -> None:
        """Check the shape of one array, and its number of `layers` if that is set."""
        columns = len(self.columns)
        trailing_sizes = [math.prod(shape[start:]) for start in range(len(shape))]
        is_flattened = len(shape) == 1 and shape[0] % columns == 0
        has_columns = is_flattened or columns in trailing_sizes
        if not has_columns or layers not in (None, math.prod(shape) // columns):
            of_layers = f"{layers} layers of " if layers else ""
            raise ValueError(
                f"The localisation is for {of_layers}{columns} columns, and a member "
                f"has shape {shape}. Its last axes must run over the columns."
            )
        last_axes, grid = shape[-2:], self.grid_shape
        if grid and last_axes != grid and last_axes == grid[::-1]:
            raise ValueError(
                f"The grid has shape {grid}, and a member {shape}. Fields are indexed "
                "[y, x]: transpose the members."
            )

    def _most_data_in_reach(self, rows: Array, reach: Reach) -> int:
        """Return a bound on the data of one type inside any ellipse, in any cycle."""
        if is_traced(self.columns, self.observations, rows, reach) or not len(rows):
            return len(rows)
        columns = reach.tree_points(np.asarray(self.columns))
        observations = np.asarray(self.observations)
        most = 1
        for positions in observations.reshape(-1, *observations.shape[-2:]):
            points = reach.tree_points(positions)
            is_placed = np.isfinite(points.sum(axis=1))
            tree = KDTree(points[rows][is_placed[rows]])
            # Later types are updated too, at their own positions.
            centres = np.vstack([columns, points[is_placed]])
            counts = tree.query_ball_point(centres, SUPPORT, return_length=True)
            most = max(most, int(np.max(counts)))
        return round_up_finely(most)


def round_up_finely(count: int) -> int:
    """Round a count up to one of four sizes an octave, so that few sizes are compiled.

    It grows by less than a quarter.
    """
    step = 2 ** max(count.bit_length() - 3, 0)
    return count + -count % step


def _checked_positions(
    columns: Any, observations: Any, spherical: bool
) -> tuple[Array, Array]:
    """Return both sets of positions as floats, with a last axis of coordinates."""
    columns = _as_unrounded_array(columns)
    observations = _as_unrounded_array(observations)
    if columns.ndim == 1:
        columns = columns[:, None]
    if observations.ndim == 1:
        observations = observations[:, None]
    axes = columns.shape[1:]
    allowed_axes = [(2,)] if spherical else [(1,), (2,)]
    if axes not in allowed_axes:
        raise ValueError(
            "`columns` needs shape (column, 2), or (column,) on a line; got "
            f"{columns.shape}."
        )
    if observations.ndim > 3 or observations.shape[-1:] != axes:
        raise ValueError(
            f"`observations` needs shape (obs, {axes[0]}) or (cycle, obs, {axes[0]}), "
            f"got {observations.shape}."
        )
    if spherical:
        columns = as_floats(columns)
        observations = as_floats(observations)
    else:
        columns, observations = as_coordinates(columns, observations)
    require({"The columns' positions must be finite.": jnp.isfinite(columns).all()})
    if spherical:
        message = "A latitude is beyond 90 degrees. Give positions as (lon, lat)."
        for positions in (columns, observations):
            require({message: ~(jnp.abs(positions[..., 1]) > 90).any()})
    return columns, observations


def _as_unrounded_array(values: Any) -> Any:
    """Return known values in NumPy, which keeps float64 even where JAX would not."""
    return as_floats(values) if is_traced(values) else np.asarray(unmasked(values))


def _periods_by_axis(period: Any, axes: int) -> tuple[float | None, ...]:
    """Return each axis's period, which is None if it has none."""
    if period is None:
        return (None,) * axes
    periods = tuple(period) if isinstance(period, Sequence) else (period,)
    if len(periods) != axes:
        raise ValueError(f"`period` needs a length or None for each of {axes} axes.")
    return periods


def _stack_depths(depth: Any, columns: int) -> tuple[Array, _DepthTree | None]:
    """Return the depth of every layer and, if they came as a pytree, how it was cut."""
    arrays, structure = flatten_to_arrays(depth)
    if jax.tree_util.treedef_is_leaf(structure):
        return _checked_depths(as_floats(depth), columns), None
    parts = [_checked_depths(jnp.atleast_1d(as_floats(x)), columns) for x in arrays]
    width = max(part.shape[1] for part in parts)
    stacked = jnp.vstack([jnp.broadcast_to(x, (len(x), width)) for x in parts])
    return stacked, _DepthTree(structure, tuple(len(part) for part in parts))


def _checked_depths(depth: Array, columns: int) -> Float[Array, " layer #column"]:
    """Return the depths of one array of the state, with an axis of columns."""
    if depth.ndim != 1 and depth.shape[1:] != (columns,):
        raise ValueError(
            f"`depth` needs shape (layer,) or (layer, {columns}), got {depth.shape}."
        )
    require({"`depth` must be finite, on land too.": jnp.isfinite(depth).all()})
    return depth.reshape(len(depth), -1)


@jit
def _fill_surface_depths(
    depth: Array, rows_by_type: tuple, reaches: tuple[Reach, ...]
) -> Array:
    """Put data of the whole column, such as sea level, at 0 if they have no depth."""
    is_whole_column = jnp.zeros(depth.shape[-1], bool)
    for rows, reach in zip(rows_by_type, reaches, strict=True):
        has_no_taper = jnp.isinf(reach.vertical_half_width)
        is_whole_column = is_whole_column.at[rows].set(has_no_taper)
    is_whole_column = jnp.broadcast_to(is_whole_column, depth.shape)
    return jnp.where(is_whole_column & jnp.isnan(depth), 0, depth)


def _group_by_type(labels: Any, count: int) -> tuple[tuple, tuple[Array, ...]]:
    """Return the types, in the order in which they first appear, and their rows."""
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


def _make_reach(
    horizontal: Any, vertical: Any, periods: tuple, spherical: bool
) -> Reach:
    """Return the reach of a type that has these half-widths."""
    horizontal = _as_unrounded_array(horizontal)
    vertical = _as_unrounded_array(vertical)
    if horizontal.shape not in ((), (len(periods),)) or vertical.shape:
        raise ValueError(
            f"`half_width` must be a number or {len(periods)} of them, and "
            f"`vertical_half_width` a number; got shapes {horizontal.shape} and "
            f"{vertical.shape}. For one of each type, give a mapping."
        )
    if is_traced(horizontal):
        may_wrap = [bool(period) for period in periods]
    else:
        quarters = [(period or math.inf) / 4 for period in periods]
        may_wrap = ((horizontal > quarters) & np.isfinite(horizontal)).tolist()
    return Reach(
        half_width=jnp.broadcast_to(as_floats(horizontal), len(periods)),
        vertical_half_width=as_floats(vertical),
        periods=periods,
        spherical=spherical,
        may_wrap=tuple(may_wrap),
        tapers_in_depth=is_traced(vertical) or bool(np.isfinite(vertical)),
    )
