"""All levels mapped at once, by the three-dimensional analysis.

The departures are divided by the background's standard deviation at their depth, so
that a large variance near the surface does not leak downwards.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxobs._checks import as_array
from jaxobs._jit import jit
from jaxobs._stats import fit
from jaxobs.analysis import _tiles, analyse, error_field
from jaxobs.covariance import Diva, MultigridDiva, SharedOffset
from jaxobs.geometry import Grid, Interpolation
from jaxobs.geometry._frame import Frame
from jaxobs.xr._mapping._climatology import _model
from jaxobs.xr._mapping._climatology._model import (
    Fields,
    Model,
    Parameters,
    Profile,
    TooManyOffsetsError,
    usual_length,
)
from jaxobs.xr._mapping._climatology._seas import Seas
from jaxobs.xr._mapping._placed import Placed

_FIT_NODES, _TOLERANCE = 6000, 1e-6
_SAMPLED = "rao-blackwellised"
_SLOPED = ("vertical_length", "variance", "noise")  # Fitted at the top and the bottom.


class _Water(eqx.Module):
    """What stays the same from one set of parameters to another."""

    B: Diva | MultigridDiva
    H: Interpolation
    offsets: SharedOffset | None
    noise: Array | None

    @jit
    def background(self, profiles: dict) -> Diva | MultigridDiva:
        """Return B, with a variance of one in open water."""
        horizontal, vertical = profiles["length"][0], profiles["vertical_length"]
        vertical = jnp.broadcast_to(vertical[:, None, None], self.B.grid.shape)
        return eqx.tree_at(
            lambda B: B.length, self.B, (horizontal, horizontal, vertical)
        )

    @jit
    def arguments(self, profiles: dict, departures: Any) -> tuple[Any, Array]:
        """Return the arguments of `analyse`, and the variance that scales each row."""
        levels, depth = self.B.grid.axes[2], jnp.nan_to_num(self.H.positions[:, 2])
        at_rows = {k: jnp.interp(depth, levels, x) for k, x in profiles.items()}
        unit = at_rows["variance"]
        noise = at_rows["noise"] if self.noise is None else self.noise
        noise = jnp.nan_to_num(noise, nan=1.0)
        R = _model.noise_of(
            self.offsets, noise / unit, at_rows.get("offset_variance", 0) / unit
        )
        known = jnp.isfinite(departures)  # NaN last, or the gradient would be NaN.
        scaled = jnp.where(known, jnp.where(known, departures, 0) / unit**0.5, jnp.nan)
        return (self.background(profiles), self.H, scaled, R), unit


@dataclass
class Volume(Model):
    def __post_init__(self) -> None:
        if self.seas.levels.size < 3:
            raise ValueError("`three_d` needs three `levels` or more.")
        self.solver = "multigrid" if self.request.solver == "multigrid" else "direct"
        try:
            self._water, self._placed = self._on(self.seas, self.solver)
        except (MemoryError, TooManyOffsetsError):
            if self.request.solver != "auto":
                raise
            self.solver = "multigrid"
            self._water, self._placed = self._on(self.seas, self.solver)
        usual = "exact" if self.solver == "direct" else _SAMPLED
        self.error_method = self.request.error_method.replace("auto", usual)
        if self.error_method not in (usual, "clever", "poor", "randomised", "none"):
            raise ValueError(
                f"In three dimensions the {self.solver} solver has no "
                f"{self.error_method} error. Leave `error_method` as auto."
            )
        self._priors: dict[bytes, NDArray] = {}

    def status(self) -> NDArray:
        return self._placed.status

    def see(self, values: NDArray) -> NDArray:
        return self._placed.apply(values)

    def unseen(self, background: NDArray) -> NDArray:
        """A sample below its column's last level sees that level alone.

        The background's change from there down to it must not pass for a departure.
        """
        masks, depth = self.seas.masks, self.samples.data.metadata["depth"].values
        profile = background[:, masks[-1]].mean(axis=1)
        seen = self.see(np.where(masks, profile[:, None, None], np.nan))
        return np.nan_to_num(np.interp(depth, self.seas.levels, profile) - seen)

    def description(self) -> dict[str, Any]:
        return {
            "norm": "laplacian",
            "edge": "closed",
            "uniform": 0,
            "solver": self.solver,
        }

    def fit(
        self, departures: NDArray, held: Parameters
    ) -> tuple[Parameters, list[str]]:
        """Each parameter is a first guess times a factor that is smooth in depth."""
        levels = self.seas.levels
        names = {"length", *_SLOPED, *["offset_variance"] * (self.cruise is not None)}
        names -= {"noise"} if self.samples.data.noise is not None else set()
        free = sorted(names - set(held))
        guesses = {name: each.value for name, each in held.items()}
        if not free:
            return held, []
        scales = self.scales(departures)
        usual = {name: share * scales for name, share in _model.USUAL_SHARES.items()}
        usual["length"] = np.full(levels.size, usual_length(self.seas))
        usual["vertical_length"] = 50 + levels / 4
        guesses |= {name: usual[name] for name in free}

        seas = self.seas.coarser(math.ceil((self.seas.masks.sum() / _FIT_NODES) ** 0.5))
        logs = np.log(levels + 50)
        down = (logs - logs[0]) / (logs[-1] - logs[0])
        shapes = {
            name: np.c_[1 - down, down]
            if name in _SLOPED
            else np.ones((levels.size, 1))
            for name in free
        }
        found = fit(
            _loss,
            {name: np.ones(shape.shape[1]) for name, shape in shapes.items()},
            self._on(seas, "direct")[0],
            guesses,
            shapes,
            self._placed.padded(departures),
            count=0,
            progress=lambda step, loss: self.report.stage(
                "Fitting", detail=f"step {step}, loss {loss:.2f}"
            ),
        )
        factors = {name: found.estimates[name].value for name in free}
        values = jax.device_get(_profiles(factors, guesses, shapes))
        parameters = dict(held)
        curvature, vectors = np.linalg.eigh(np.nan_to_num(found.hessian))
        root = vectors / np.sqrt(curvature.clip(_model.PRIOR_STD**-2))
        ends = np.cumsum([shapes[name].shape[1] for name in free])
        for name, own in zip(free, np.split(root, ends[:-1]), strict=True):
            parameters[name] = Profile(
                values[name], np.linalg.norm(shapes[name] @ own, axis=1)
            )
        doubts = ["The fit did not converge."] * (not found.converged)
        cell = np.median(seas.grid.frame.cell_sizes()) ** 0.5
        if values["length"][0] < 1.5 * cell and "length" in free:
            doubts.append(
                f"The fit's coarse grid, with cells of {cell:.3g}, hardly resolves its "
                "`length`. Give that, or map a smaller region."
            )
        return parameters, doubts

    def analyse(self, parameters: Parameters, departures: NDArray) -> Fields:
        profiles = {name: profile.value for name, profile in parameters.items()}
        departures = self._placed.padded(departures)
        prior, parts = self._prior(profiles), []
        for done, of_set in enumerate(departures):
            self.report.stage("Analysing", done, len(departures))
            parts.append(self._analysis(profiles, of_set, prior))
        increment, variance, left_out = map(np.array, zip(*parts, strict=True))
        scale = parameters["variance"].value[:, None, None]
        left_out = self._placed.cut(left_out)
        return Fields(increment * scale**0.5, variance * scale, prior * scale, left_out)

    def _prior(self, profiles: dict) -> NDArray:
        """Return B's diagonal, which stages and folds with the same lengths share."""
        key = profiles["length"].tobytes() + profiles["vertical_length"].tobytes()
        if key not in self._priors:
            B = self._water.background(profiles)
            if isinstance(B, Diva):
                prior = np.asarray(B.diagonal())
            elif self.error_method in (_SAMPLED, "randomised"):
                prior = _tiles.background_variance(B, _key(), self._on_errors).variance
            else:  # The cheap methods make do with open water's.
                prior = np.where(self.seas.masks, 1.0, np.nan)
            self._priors[key] = prior
        return self._priors[key]

    def _analysis(self, profiles: dict, departures: NDArray, prior: NDArray) -> tuple:
        """Return the increment, its error variance, and the leave-one-out values."""
        variance, left_out = np.nan * prior, np.full((3, departures.size), np.nan)
        if np.isnan(departures).all():
            return 0 * prior, prior, left_out
        arguments, unit = self._water.arguments(profiles, departures)
        tool = functools.partial(analyse, tolerance=_TOLERANCE)
        if self.solver == "direct":
            increment, exact, left_out = map(
                np.array, _model.analyse_directly(*arguments)
            )
            variance = exact if self.error_method == "exact" else variance
            left_out[1] *= np.sqrt(unit)
        else:
            increment = np.asarray(tool(*arguments).increment)
        if self.error_method == _SAMPLED:
            sampled = _tiles.error_variance(
                *arguments, key=_key(), report=self._on_errors
            )
            # Far from data the two estimates differ by their sampling alone.
            variance = np.minimum(sampled.variance, prior)
        elif self.error_method not in ("exact", "none"):
            options: dict[str, Any] = {"method": self.error_method, "key": _key()}
            field = error_field(
                *arguments, tool=tool, background_variance=prior, **options
            )
            variance = np.clip(field.variance, 0, prior)
        return increment, variance, left_out

    def _on_errors(self, progress: str) -> None:
        self.report.stage("Computing the errors", detail=progress)

    def _on(self, seas: Seas, solver: str) -> tuple[_Water, Placed]:
        flat, data = seas.grid.frame, self.samples.data
        axes, periods = (*flat.axes, seas.levels.copy()), (*flat.periods, None)
        grid = Grid._from(
            Frame(axes, periods, seas.masks.copy(), spherical=flat.spherical)
        )
        given = self.request.given
        length = given.get("length", usual_length(seas))
        lengths = (
            length,
            length,
            given.get("vertical_length", float(np.diff(seas.levels).mean())),
        )
        # Rows just beyond the first or last level count as at it.
        depth, (top, bottom) = data.metadata["depth"].values, seas.levels[[0, -1]]
        near = (depth > top - 10 - top / 20) & (depth < 1.05 * bottom)
        depth = np.where(near, depth.clip(top, bottom), depth)
        placed = Placed(grid, [*data.positions.values(), depth])
        water = _Water(
            Diva(grid, length=lengths, edge="closed")
            if solver == "direct"
            else MultigridDiva(grid, length=lengths),
            placed.H,
            self.offsets(placed, seas.masks.size * (solver == "direct")),
            None if data.noise is None else as_array(placed.padded(data.noise)),
        )
        return water, placed


def _key() -> Array:
    """Return the one key, so that a map is the same from run to run."""
    return jax.random.key(0)


@jit
def _profiles(factors: dict, guesses: dict, shapes: dict) -> dict:
    return guesses | {
        name: guesses[name] * jnp.exp((shapes[name] * jnp.log(x)[None]).sum(axis=1))
        for name, x in factors.items()
    }


def _loss(
    factors: dict, water: _Water, guesses: dict, shapes: dict, departures: Array
) -> Array:
    profiles = _profiles(factors, guesses, shapes)

    def of_set(own: Array) -> Array:
        arguments, unit = water.arguments(profiles, own)
        result = analyse(*arguments)
        stretch = jnp.where(result.status == 0, jnp.log(unit), 0).sum() / 2
        return stretch - result.log_likelihood()

    logs = jnp.log(jnp.concatenate(list(factors.values())))
    return jax.lax.map(of_set, departures).sum() + (logs**2).sum() / (
        2 * _model.PRIOR_STD**2
    )
