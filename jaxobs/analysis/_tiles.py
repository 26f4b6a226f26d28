"""The variances of a volume too large to factorise, by Rao-Blackwellised sampling.

Let Q be the inverse of the covariance whose diagonal is wanted, and e a draw from that
covariance. On a tile T of the grid, e is the sum of two independent parts:

- The local part, (Q_TT)^-1 (Q e)_T, is what remains unknown if the field outside the
  tile is known. Its variances come exactly from factorising the tile's block Q_TT.
- The remote part is the rest of e. Its variances are estimated from a few draws.

The sum is unbiased. Tiles overlap, and each gives its core alone, where the remote part
is small. So a dozen draws do what a hundred would do unaided.

This is worked on the host, tile by tile, and cannot run under `jit`.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from jaxobs._jit import jit
from jaxobs._linalg import invert_block, make_plan
from jaxobs.analysis._analyse import analyse
from jaxobs.covariance import MultigridDiva, SharedOffset
from jaxobs.geometry import Interpolation, Status

_TILE_NODES = 100_000  # Its factorisation then takes about a gigabyte.
_MARGIN_LENGTHS = 2.0  # A tile reaches up to so many lengths beyond its core.
# Draws go on until the standard deviation has this relative standard error at 95% of
# the nodes. An error of 15% is then 2.5 standard errors away.
_STANDARD_ERROR = 0.06
_FIRST_DRAWS = 8
_MOST_DRAWS_AT_ONCE = 32
_PRIOR_TOLERANCE = 1e-8

Report = Callable[[str], None]  # It is told of each draw and each tile as they begin.
# A draw turns a key into a random field e and Q e, both at the sea nodes.
Draw = Callable[[PRNGKeyArray], tuple[NDArray, NDArray]]


class Sampled(NamedTuple):
    """A field of variances, NaN on land. With no `draws`, one tile gave it exactly."""

    variance: NDArray
    draws: int


class _Tile(NamedTuple):
    """Masks on the columns: those that the tile answers for, and all that it holds."""

    core: NDArray[np.bool_]
    window: NDArray[np.bool_]


def background_variance(B: MultigridDiva, key: PRNGKeyArray, report: Report) -> Sampled:
    """Estimate the diagonal of B."""
    sea = np.asarray(B.grid.mask)

    def draw(key: PRNGKeyArray) -> tuple[NDArray, NDArray]:
        field, forcing = jax.device_get(_background_draw(B, key))
        return field[sea], forcing[sea]

    return _estimate_variances(
        B, csr_array((0, sea.sum())), draw, key, report, offsets=False
    )


def error_variance(
    B: MultigridDiva,
    H: Interpolation,
    departures: ArrayLike,
    noise: ArrayLike | SharedOffset,
    key: PRNGKeyArray,
    report: Report,
) -> Sampled:
    """Estimate the diagonal of P. Only the gaps in the `departures` matter.

    Offsets that groups share count as remote: the local part takes them as known.
    """
    sea = np.asarray(B.grid.mask)
    used = (np.asarray(H.status) == Status.USED) & np.isfinite(departures)
    shared = noise if isinstance(noise, SharedOffset) else None
    independent = noise.variance if isinstance(noise, SharedOffset) else noise
    std = np.sqrt(np.broadcast_to(independent, used.shape)[used])
    H_matrix = _as_matrix(H, sea)[used]
    whitened = csr_array(diags_array(1 / std) @ H_matrix)
    open_water = np.broadcast_to(B.variance, sea.shape)[sea]
    tolerance = _gain_tolerance((H_matrix @ open_water) / std**2)

    def draw(key: PRNGKeyArray) -> tuple[NDArray, NDArray]:
        """Draw background and observation errors, and analyse their difference."""
        field, forcing = (x[sea] for x in jax.device_get(_background_draw(B, key)))
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        white = rng.normal(size=std.size)
        errors = np.zeros(used.size)
        if shared:
            offsets = rng.normal(size=shared.group_count)[np.asarray(shared.group)]
            errors += np.sqrt(np.asarray(shared.offset_variance)) * offsets
        errors[used] += std * white - H_matrix @ field
        errors[~used] = np.nan
        increment = analyse(B, H, errors, noise, tolerance=tolerance).increment
        return field + np.asarray(increment)[sea], forcing + whitened.T @ white

    return _estimate_variances(
        B, whitened, draw, key, report, offsets=shared is not None
    )


def _gain_tolerance(signal_to_noise: NDArray) -> float:
    """Return how closely the draws must be analysed, given each observation's ratio.

    An inexact analysis adds its own squared error to the variances. Beside them, that
    is at most about the squared residual, times the number of observations, times the
    sum of their ratios. Multigrid's rough products can leave a residual two hundred
    times the tolerance. Powers of ten let one compiled solver serve several sets.
    """
    residual = max(signal_to_noise.size * signal_to_noise.sum(), 1) ** -0.5
    return float(np.clip(10 ** np.floor(np.log10(residual / 200)), 1e-10, 1e-6))


def _estimate_variances(
    B: MultigridDiva,
    whitened: csr_array,
    draw: Draw,
    key: PRNGKeyArray,
    report: Report,
    *,
    offsets: bool,
) -> Sampled:
    """Estimate the variances, where Q is B^-1 + W'W and W is the `whitened` H."""
    sea = np.asarray(B.grid.mask)
    tiles = list(_tiles(B))
    local_solver = _LocalSolver(B, whitened)
    local, remote_squares = np.zeros((2, sea.sum()))
    has_remote_part = offsets or len(tiles) > 1
    wanted = _FIRST_DRAWS if has_remote_part else 0
    draws = 0
    while True:
        count = min(wanted - draws, _MOST_DRAWS_AT_ONCE)
        fields, forcings = np.zeros((2, count, local.size))
        for index in range(count):
            report(f"draw {draws + 1} of {wanted}")
            fields[index], forcings[index] = draw(jax.random.fold_in(key, draws))
            draws += 1
        for number, tile in enumerate(tiles):
            report(f"tile {number + 1} of {len(tiles)}")
            core = local_solver.nodes_of(tile.core)
            local[core], local_parts = local_solver.solve(tile, forcings)
            remote_squares[core] += ((fields[:, core] - local_parts) ** 2).sum(axis=0)
        remote = remote_squares / max(draws, 1)
        # The root of a mean of n squares has a relative standard error of 1 / sqrt(2n).
        share = np.quantile(remote / (local + remote), 0.95)
        needed = (share / _STANDARD_ERROR) ** 2 / 2
        if draws >= needed or np.isnan(needed):
            break
        wanted = max(math.ceil(needed), draws + _FIRST_DRAWS)
    variance = np.full(sea.shape, np.nan)
    variance[sea] = local + remote
    return Sampled(variance, draws)


class _LocalSolver:
    """A solver for the block of Q on any tile. Q itself would be too large to form."""

    def __init__(self, B: MultigridDiva, whitened: csr_array) -> None:
        self.sea = np.asarray(B.grid.mask)
        self.whitened = whitened
        self.periodic = tuple(
            period is not None for period in B.grid.frame.periods[::-1]
        )
        # B^-1 = A S^-1 A S^-1 A, which is root' A root.
        self.operator, scale = B._sparse_operator()
        self.root = csr_array(diags_array(1 / scale) @ self.operator).tocsc()

    def nodes_of(self, columns: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Return whether each sea node lies in one of those columns."""
        return np.broadcast_to(columns, self.sea.shape)[self.sea]

    def solve(self, tile: _Tile, forcings: NDArray) -> tuple[NDArray, NDArray]:
        """Return the local part's variances and its draws, on the tile's core."""
        window = self.nodes_of(tile.window)
        root, whitened = self.root[:, window], self.whitened[:, window]
        block = csr_array(root.T @ (self.operator @ root) + whitened.T @ whitened)
        plan = make_plan(self.sea & tile.window, reach=3, periodic=self.periodic)
        variances, draws = invert_block(plan, block, forcings[:, window])
        core = self.nodes_of(tile.core)[window]
        return variances[core], draws[:, core]


def _tiles(B: MultigridDiva) -> Iterator[_Tile]:
    """Halve the grid again and again, until each part fits with its margin."""
    sea = np.asarray(B.grid.mask)
    frame = B.grid.frame
    levels = sea.sum(axis=0)  # The number of sea nodes in each column.
    axes = (1, 0)  # These are the frame's numbers for y and x.
    cells_per_length = [
        np.median((np.asarray(B.length[k]) / frame.widths(k))[sea]) for k in axes
    ]
    wraps = [frame.periods[k] is not None for k in axes]

    def columns(spans: list[range], margins: list[int]) -> NDArray[np.bool_]:
        """Return the mask of the columns in those spans of y and x, with margins."""
        along = []
        for span, margin, size, wrap in zip(
            spans, margins, levels.shape, wraps, strict=True
        ):
            reached = np.arange(span.start - margin, span.stop + margin)
            along.append(np.isin(np.arange(size), reached % size if wrap else reached))
        return np.outer(*along)

    def split(spans: list[range]) -> Iterator[_Tile]:
        """Yield the tiles whose cores cover the sea in those spans of y and x."""
        core = columns(spans, [0, 0])
        if not levels[core].any():
            return
        extents = [
            len(span) / length
            for span, length in zip(spans, cells_per_length, strict=True)
        ]
        margin = min(_MARGIN_LENGTHS, max(extents) / 2)
        window = columns(
            spans, [math.ceil(margin * length) for length in cells_per_length]
        )
        if levels[window].sum() <= _TILE_NODES or core.sum() == 1:
            yield _Tile(core, window)
            return
        # Halve the side that spans more lengths, of those that can be halved.
        axis = max((0, 1), key=lambda k: (len(spans[k]) > 1, extents[k]))
        middle = len(spans[axis]) // 2
        for half in (spans[axis][:middle], spans[axis][middle:]):
            yield from split([half if k == axis else spans[k] for k in (0, 1)])

    return split(list(map(range, levels.shape)))


@jit
def _background_draw(B: MultigridDiva, key: PRNGKeyArray) -> tuple[Array, Array]:
    """Return a draw e from B, and B⁻¹ e."""
    B = eqx.tree_at(lambda B: B.tolerance, B, jnp.asarray(_PRIOR_TOLERANCE))
    field = B.sqrt(jax.random.normal(key, B.control_shape))
    return field, B.solve(field)


def _as_matrix(H: Interpolation, sea: NDArray[np.bool_]) -> csr_array:
    """Return H with a column for each sea node."""
    nodes = np.asarray(H.rows.nodes)
    weights = np.asarray(H.rows.coefficients)
    cells = np.indices(nodes.shape)[0].ravel(), nodes.ravel()
    return csr_array((weights.ravel(), cells), (len(nodes), sea.size))[:, sea.ravel()]
