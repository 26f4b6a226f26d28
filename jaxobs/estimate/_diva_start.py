"""Where to start the fit of a Diva analysis.

The first guess comes from a scan of the likelihood of a few of the data. They are taken
as lying in open water, where B is a known function of distance.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxobs.covariance import Diva, correlation
from jaxobs.covariance._diva import MAX_CELLS
from jaxobs.covariance._norms import LINE_SCALE
from jaxobs.covariance._observed import Observed
from jaxobs.geometry import Interpolation
from jaxobs.geometry._distance import distance, on_sphere
from jaxobs.geometry._frame import Frame

_SAMPLE_SIZE = 400


def candidate_lengths(frame: Frame) -> np.ndarray:
    """Return ten lengths to try, from a couple of cells to half the grid's extent."""
    cells = [np.median(frame.widths(axis)) for axis in range(len(frame.axes))]
    extent = max(cell * axis.size for cell, axis in zip(cells, frame.axes, strict=True))
    longest = min(extent / 2, min(cells) * MAX_CELLS / 10)
    return np.geomspace(min(1.5 * max(cells), longest), longest, 10)


@partial(jax.jit, static_argnames=("fixed", "anisotropic"))
def first_guess(
    B: Diva,
    H: Interpolation,
    departures: Float[Array, " obs"],
    R: Observed,
    fixed: tuple[str, ...],
    anisotropic: bool,
) -> dict[str, Array]:
    """Guess the length, variance and noise. B and R hold those that are `fixed`."""
    grid = B.grid

    def sea_mean(values: Array) -> Array:
        return jnp.where(grid.mask, values, 0).sum() / grid.mask.sum()

    lengths = jnp.asarray(candidate_lengths(grid.frame))
    if "length" in fixed:
        lengths = jnp.stack(list(map(sea_mean, B.length))).mean(keepdims=True)
    length, variance, noise = _scan_likelihood(
        H.positions,
        departures,
        R.used,
        lengths,
        sea_mean(B.variance) if "variance" in fixed else None,
        R.whole.diagonal() if "noise" in fixed else None,
        spherical=grid.frame.spherical,
    )
    if anisotropic:
        length = jnp.full(len(grid.axes), length)
    return {"length": length, "variance": variance, "noise": noise}


def _scan_likelihood(
    positions: Float[Array, "obs axis"],
    departures: Float[Array, " obs"],
    used: Bool[Array, " obs"],
    lengths: Float[Array, " length"],
    variance: Float[Array, ""] | None,
    noise: Float[Array, " obs"] | None,
    *,
    spherical: bool,
) -> tuple[Array, Array, Array]:
    """Return the likeliest length, variance and noise on a coarse grid of candidates.

    One eigendecomposition for each length gives the likelihood of every variance and
    noise. A search of them all cannot be caught by a local minimum. A `variance` or a
    `noise` that is given is the only candidate of its kind.
    """
    mean_square = (departures**2).sum() / used.sum()
    variances = mean_square * np.geomspace(1e-2, 1e1, 19)
    noises = mean_square * np.geomspace(1e-3, 1, 19)
    if variance is not None:
        variances = variance[None]
    if noise is not None:  # The data are then divided by its square root.
        noises = jnp.ones(1)

    # A random sample, in which observations that are not used come last as padding.
    shuffle = np.random.default_rng(0).permutation(used.size) / used.size
    chosen = jnp.argsort(shuffle + ~used)[:_SAMPLE_SIZE]
    used = used[chosen]
    scale = used * (1.0 if noise is None else lax.rsqrt(noise[chosen]))
    points = jnp.where(used[:, None], positions[chosen], 0)
    if spherical:
        points = on_sphere(points[:, :2])
    apart = distance(points[:, None], points[None])

    def loss(length: Array) -> Float[Array, "variance noise"]:
        """Return twice the negative log likelihood, less a constant."""
        # This is Diva's kernel on a line, and close to it on a plane.
        kernel = correlation("soar")(LINE_SCALE * apart / length)
        kernel *= jnp.outer(scale, scale)
        spectrum, modes = jnp.linalg.eigh(kernel)
        power = (modes * (scale * departures[chosen])[:, None]).sum(axis=0) ** 2
        signal = jnp.outer(jnp.maximum(spectrum, 0), variances)
        total = signal[:, :, None] + noises[None, None, :]
        padding = (~used).sum() * jnp.log(noises)[None, :]
        return (jnp.log(total) + power[:, None, None] / total).sum(axis=0) - padding

    losses = lax.map(loss, lengths)
    best_length, best_variance, best_noise = jnp.unravel_index(
        jnp.argmin(losses), losses.shape
    )
    return lengths[best_length], variances[best_variance], noises[best_noise]
