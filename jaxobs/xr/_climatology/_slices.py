"""Each level mapped on its own, with parameters that are smooth in depth."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxobs._linalg import keeping_inverses
from jaxobs._stats import fit
from jaxobs.analysis import analyse, error_field
from jaxobs.covariance import Diva, SharedOffset
from jaxobs.covariance._diva import with_parameters
from jaxobs.estimate._diva import length_limits
from jaxobs.xr._climatology import _model
from jaxobs.xr._climatology._model import (
    Fields,
    Model,
    Parameters,
    Profile,
    usual_length,
)
from jaxobs.xr._climatology._seas import Seas
from jaxobs.xr._placed import Placed
from jaxobs.xr._progress import bar

_FIT_NODES, _BATCH, _RESOLVED_CELLS = 6000, 4, 1.5
# How far a parameter's logarithm wanders while log(depth + 50 m) grows by 1.
_LENGTH_DRIFT, _SHARE_DRIFT = 0.3, 0.8


class _Level(eqx.Module):
    """What all levels share."""

    B: Diva
    positions: tuple[Array, ...]
    offsets: SharedOffset | None

    def arguments(self, mask: Array, parameters: dict, departures: Any) -> tuple:
        """Of `analyse`."""
        grid = self.B.grid.restrict(mask)
        B = eqx.tree_at(lambda B: B.grid, self.B, grid)
        B = with_parameters(B, parameters["length"], parameters["variance"])
        offset = parameters.get("offset_variance")
        R = _model.noise_of(self.offsets, parameters["noise"], offset)
        return B, grid.interpolation(*self.positions), departures, R


@dataclass
class Slices(Model):
    def __post_init__(self) -> None:
        profiles = self.samples.level.size // self.seas.levels.size
        self._positions = [x[:profiles] for x in self.samples.data.positions.values()]
        self._placed = [
            Placed(self.seas.grid.restrict(mask), self._positions)
            for mask in self.seas.masks
        ]
        self._level = self._on(self.seas)
        self._stride = math.ceil((self.seas.masks[0].sum() / _FIT_NODES) ** 0.5)
        self.error_method = self.request.error_method.replace("auto", "exact")

    def status(self) -> NDArray:
        return np.concatenate([placed.status for placed in self._placed])

    def see(self, values: NDArray) -> NDArray:
        pairs = zip(self._placed, values, strict=True)
        return np.concatenate([placed.apply(field) for placed, field in pairs])

    def description(self) -> dict[str, Any]:
        B = self._level.B
        return {
            "norm": B.norm,
            "edge": B.edge,
            "uniform": int(B.uniform),
            "solver": "direct",
        }

    def fit(
        self, departures: NDArray, held: Parameters
    ) -> tuple[Parameters, list[str]]:
        """On a coarser grid, unless the lengths come out too short for it."""
        while True:
            seas = self.seas.coarser(self._stride)
            parameters, doubts = self._fit_on(seas, departures, held)
            cell = np.median(seas.grid.frame.cell_sizes()) ** (1 / len(seas.grid.shape))
            if (
                self._stride == 1
                or "length" in held
                or np.median(parameters["length"].value) > _RESOLVED_CELLS * cell
            ):
                return parameters, doubts
            self._stride //= 2

    def analyse(self, parameters: Parameters, departures: NDArray) -> Fields:
        sets, levels = len(departures), self.seas.levels.size
        own = {name: each.value for name, each in parameters.items()}
        own["noise"] = self._by_level(self.at_rows(parameters, "noise"))
        departures = self._by_level(departures)
        by_level = self.seas.masks, own, departures[0]
        tasks = jax.tree.map(lambda x: np.concatenate([x] * sets), by_level[:2])
        tasks = *tasks, departures.reshape(sets * levels, -1)
        increment, variance, left_out = (
            each.reshape(sets, levels, *each.shape[1:])
            for each in self._in_batches(_analyses, tasks)
        )
        prior = self._in_batches(_priors, by_level)[0]
        if self.error_method not in ("exact", "none"):
            variance = self._approximated(tasks, variance, prior)
        left_out = self._placed[0].cut(left_out).swapaxes(1, 2).reshape(sets, 3, -1)
        return Fields(increment, variance, prior, left_out)

    def _by_level(self, rows: NDArray) -> NDArray:
        """The last axis, as (level, padded profile)."""
        shape = *rows.shape[:-1], self.seas.levels.size, -1
        return self._placed[0].padded(rows.reshape(shape))

    def _on(self, seas: Seas) -> _Level:
        length = self.request.given.get("length", usual_length(seas))
        placed = self._placed[0]
        return _Level(
            Diva(seas.grid, length=length, **self.request.options),
            tuple(jnp.asarray(placed.padded(each)) for each in self._positions),
            self.offsets(placed, seas.masks[0].size),
        )

    def _in_batches(self, function: Callable, tasks: tuple) -> list[NDArray]:
        """Batches of one size, so that it compiles once."""
        count, parts = len(tasks[0]), []
        for start in range(0, count, _BATCH):
            self.report(f"Analysing: {bar(start, count)}")
            own = np.minimum(np.arange(start, start + _BATCH), count - 1)
            batch = jax.tree.map(lambda x, own=own: x[own], tasks)
            parts.append(jax.device_get(function(self._level, *batch)))
        return [np.concatenate(each)[:count] for each in zip(*parts, strict=True)]

    def _approximated(self, tasks: tuple, exact: NDArray, prior: NDArray) -> NDArray:
        found = exact.reshape(-1, *prior.shape[1:]).copy()
        options: dict[str, Any] = {
            "method": self.error_method,
            "key": jax.random.key(0),
            "alpha": self.request.alpha,
        }
        for index in np.flatnonzero(np.isfinite(tasks[2]).any(axis=1)).tolist():
            self.report(f"Computing the errors: {bar(index, len(found))}")
            own = jax.tree.map(lambda x, index=index: jnp.asarray(x[index]), tasks)
            found[index] = error_field(*self._level.arguments(*own), **options).variance
        return np.clip(found.reshape(exact.shape), 0, prior)

    def _fit_on(
        self, seas: Seas, departures: NDArray, given: Parameters
    ) -> tuple[Parameters, list[str]]:
        """Each level's posterior is the next one's prior. A pass back smooths them."""
        size, column = seas.levels.size, self.samples.data.noise
        parameters = dict(given)
        start = {"length": usual_length(seas)} | _model.USUAL_SHARES
        absent = ["offset_variance"] * (self.cruise is None) + ["noise"] * (
            column is not None
        )
        free = sorted(set(start) - {*given, *absent})
        if not free:
            return parameters, []

        level, scales = self._on(seas), self.scales(departures)
        data = self._by_level(departures)
        drift = (
            np.diag([_LENGTH_DRIFT if x == "length" else _SHARE_DRIFT for x in free])
            ** 2
        )
        steps = [
            drift * step for step in np.diff(np.log(seas.levels + 50), prepend=np.nan)
        ]
        mean = np.log([start[name] for name in free])
        covariance = _model.PRIOR_STD**2 * np.eye(len(free))
        filtered, doubts = [], []
        for k, scale in enumerate(scales):
            self.report(f"Fitting: {bar(k, size)}")
            covariance = covariance + steps[k] if k else covariance
            held = {
                n: x.value[k] / (1 if n == "length" else scale)
                for n, x in given.items()
            }
            if column is not None:
                held["noise"] = self._by_level(column)[k] / scale
            if np.isfinite(data[:, k]).any():
                own = level, seas.masks[k], data[:, k] / scale**0.5
                mean, covariance, sound = _update(free, mean, covariance, held, own)
                where = f" at {seas.levels[k]:g} m" * (size > 1)
                doubts += [f"The fit{where} did not converge."] * (not sound)
            filtered.append((mean, covariance))
        means, errors = _smoothed(filtered, steps)
        for name, logs, error in zip(free, means.T, errors.T, strict=True):
            parameters[name] = Profile(
                np.exp(logs) * (1 if name == "length" else scales), error
            )
        return parameters, doubts


def _update(
    free: list[str], mean: NDArray, covariance: NDArray, held: dict, data: tuple
) -> tuple[NDArray, NDArray, bool]:
    precision, centre = np.linalg.inv(covariance), dict(zip(free, mean, strict=True))
    found = fit(
        _loss,
        jax.tree.map(np.exp, centre) | jax.tree.map(np.asarray, held),
        *data,
        centre,
        precision,
        count=jnp.array(0),
        fixed=held,
        limits={"length": length_limits(data[0].B, False)},
    )
    if not np.isfinite(found.hessian).all():
        return mean, covariance, False
    curvature, vectors = np.linalg.eigh(found.hessian - precision)
    precision = precision + (vectors * curvature.clip(0)) @ vectors.T
    mean = np.log([found.estimates[name].value for name in free])
    return mean, np.linalg.inv(precision), bool(found.converged)


def _smoothed(filtered: list[tuple], steps: list[NDArray]) -> tuple[NDArray, NDArray]:
    """Rauch, Tung and Striebel's smoother, for a random walk."""
    smoothed = [filtered[-1]]
    for (mean, covariance), step in zip(filtered[-2::-1], steps[:0:-1], strict=True):
        gain, (later, spread) = (
            covariance @ np.linalg.inv(covariance + step),
            smoothed[0],
        )
        change = gain @ (spread - covariance - step) @ gain.T
        smoothed.insert(0, (mean + gain @ (later - mean), covariance + change))
    means, covariances = map(np.array, zip(*smoothed, strict=True))
    return means, np.sqrt(np.einsum("kii->ki", covariances))


def _loss(
    parameters: dict,
    level: _Level,
    mask: Array,
    departures: Array,
    centre: dict,
    precision: Array,
) -> Array:
    def of_set(own: Array) -> Array:
        return -analyse(*level.arguments(mask, parameters, own)).log_likelihood()

    away = jnp.stack([jnp.log(parameters[k]) - centre[k] for k in sorted(centre)])
    return (
        jax.lax.map(of_set, departures).sum()
        + (jnp.outer(away, away) * precision).sum() / 2
    )


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0))
def _analyses(level: _Level, *own: Any) -> tuple[Array, ...]:
    result = keeping_inverses(analyse(*level.arguments(*own)))
    return result.increment, result.error_variance(), _model.left_out(result)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0))
def _priors(level: _Level, *own: Any) -> tuple[Array]:
    return (level.arguments(*own)[0].diagonal(),)
