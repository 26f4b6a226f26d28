"""Each level mapped on its own, with parameters that are smooth in depth."""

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
from jaxobs.analysis import analyse, error_field
from jaxobs.covariance import Diva, SharedOffset
from jaxobs.covariance._diva import with_parameters
from jaxobs.estimate._diva import length_limits
from jaxobs.xr._mapping._climatology import _model
from jaxobs.xr._mapping._climatology._model import (
    Fields,
    Model,
    Parameters,
    Profile,
    usual_length,
)
from jaxobs.xr._mapping._climatology._seas import Seas
from jaxobs.xr._mapping._placed import Placed

_FIT_NODES, _RESOLVED_CELLS = 6000, 1.5
# How far a parameter's logarithm wanders while log(depth + 50 m) grows by 1.
_LENGTH_DRIFT, _SHARE_DRIFT = 0.3, 0.8


class _Level(eqx.Module):
    """What all levels share."""

    B: Diva
    positions: tuple[Array, ...]
    offsets: SharedOffset | None

    def background(self, mask: Any, length: Any, variance: Any) -> Diva:
        """Return B on the sea of one level."""
        B = eqx.tree_at(lambda B: B.grid, self.B, self.B.grid.restrict(mask))
        return with_parameters(B, length, variance)

    def arguments(self, mask: Any, parameters: dict, departures: Any) -> tuple:
        """Return the arguments (B, H, departures, R) of `analyse` for one level."""
        B = self.background(mask, parameters["length"], parameters["variance"])
        offset = parameters.get("offset_variance")
        R = _model.noise_of(self.offsets, parameters["noise"], offset)
        return B, B.grid.interpolation(*self.positions), departures, R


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
        self._unit_priors: dict[tuple[int, float], NDArray] = {}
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
        self._level.B.mesh.plan.require_memory(factors=1)
        sets, levels = len(departures), self.seas.levels.size
        profiles = {name: profile.value for name, profile in parameters.items()}
        profiles["noise"] = self._by_level(self.at_rows(parameters, "noise"))
        departures = self._by_level(departures)
        increment, variance = np.empty((2, sets, *self.seas.masks.shape))
        prior = np.empty(self.seas.masks.shape)
        left_out = np.empty((sets, 3, levels, self._placed[0].count))
        for k, mask in enumerate(self.seas.masks):
            at_level = {name: np.asarray(x[k]) for name, x in profiles.items()}
            prior[k] = self._prior(k, at_level["length"], at_level["variance"])
            # All are begun before any is awaited, which keeps the device busy.
            analyses = [
                _analysis(self._level, mask, at_level, d) for d in departures[:, k]
            ]
            for j, analysis in enumerate(analyses):
                self.report.stage("Analysing", k * sets + j, levels * sets)
                increment[j, k], variance[j, k], scores = analysis
                left_out[j, :, k] = self._placed[0].cut(scores)
                if self.error_method not in ("exact", "none"):
                    task = mask, at_level, departures[j, k]
                    variance[j, k] = self._approximated(*task, prior[k])
        return Fields(increment, variance, prior, left_out.reshape(sets, 3, -1))

    def _prior(self, level: int, length: NDArray, variance: NDArray) -> NDArray:
        """Return B's diagonal, which every stage and fold of one length can share."""
        key = level, float(length)
        if key not in self._unit_priors:
            unit = _unit_prior(self._level, self.seas.masks[level], length)
            self._unit_priors[key] = np.asarray(unit)
        return variance * self._unit_priors[key]

    def _by_level(self, rows: NDArray) -> NDArray:
        """The last axis, as (level, padded profile)."""
        shape = *rows.shape[:-1], self.seas.levels.size, -1
        return self._placed[0].padded(rows.reshape(shape))

    def _on(self, seas: Seas) -> _Level:
        length = self.request.given.get("length", usual_length(seas))
        placed = self._placed[0]
        return _Level(
            Diva(seas.grid, length=length, **self.request.of_diva),
            tuple(as_array(placed.padded(axis)) for axis in self._positions),
            self.offsets(placed, seas.masks[0].size),
        )

    def _approximated(
        self, mask: NDArray, parameters: dict, departures: NDArray, prior: NDArray
    ) -> NDArray:
        if np.isnan(departures).all():
            return prior
        # Some methods take a solve for each row, so they are spared the padding.
        cut, offsets = self._placed[0].cut, self._level.offsets
        if offsets is not None:
            offsets = SharedOffset(
                cut(offsets.group), variance=1.0, offset_variance=1.0
            )
        level = _Level(self._level.B, tuple(map(as_array, self._positions)), offsets)
        parameters = parameters | {"noise": cut(parameters["noise"])}
        method: Any = self.error_method
        field = error_field(
            *level.arguments(mask, parameters, cut(departures)),
            method=method,
            key=jax.random.key(0),
            alpha=self.request.alpha,
        )
        return np.clip(field.variance, 0, prior)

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
            self.report.stage("Fitting", k, size)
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
        count=0,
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


@jit
def _analysis(
    level: _Level, mask: Any, parameters: dict, departures: Any
) -> tuple[Array, ...]:
    return _model.analyse_directly(*level.arguments(mask, parameters, departures))


@jit
def _unit_prior(level: _Level, mask: Any, length: Any) -> Array:
    return level.background(mask, length, 1.0).diagonal()
