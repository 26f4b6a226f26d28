"""What a user asks of a map, checked before any file is read."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._choices import check_choice
from jaxobs.analysis._error_field import Method
from jaxobs.io._datasets import GroupKeys
from jaxobs.mapping._model import Quantity
from jaxobs.xr._common import Field, Source

# A number, a field or its file, or the values at some depths.
Parameter = float | Field | Mapping[float, float]
ErrorMethod = Literal["auto", Method, "none"]
Component = Literal[
    "variation",
    "tails",
    "sites",
    "offsets",
    "trend",
    "basins",
    "uniform",
    "mean-error",
    "doubt",
]


@dataclass(frozen=True)
class MapOptions:
    """The options of `map_observations`, less those of reading."""

    grid: Field | None = None
    resolution: float | None = None
    box: Sequence[float] | None = None
    years: Sequence[int] | None = None
    at: Source | None = None
    length: Parameter | Sequence[Parameter] | None = None
    variance: Parameter | None = None
    noise: Parameter | str | None = None
    background: Field | None = None
    covariates: Sequence[Field] = ()
    levels: NDArray | None = None
    max_gap: float | None = None
    pool_depths: bool = False
    by: GroupKeys | None = None
    seasons: Mapping[str, Sequence[int]] | None = None
    offset_by: str | None = None
    offset_variance: Parameter | None = None
    cross_validate: str | None = None
    three_d: bool = False
    vertical_length: Parameter | None = None
    solver: Literal["auto", "direct", "multigrid"] = "auto"
    log: bool = False
    drop_outliers: float | None = None
    norm: Literal["hessian", "laplacian"] | None = None
    edge: Literal["open", "closed"] | None = None
    velocity: Sequence[float | Field] | None = None
    advection_time: float | None = None
    uniform: bool = False
    without: Collection[str] = ()
    fit: Literal["likelihood", "cross-validation"] = "likelihood"
    anisotropic: bool = False
    error_method: ErrorMethod = "auto"
    alpha: float = 3.0
    quantity: Quantity = "scalar"
    bearing: str | None = None
    times: NDArray | None = None
    time_length: float | None = None
    minimum: float | None = None
    maximum: float | None = None
    averages: Sequence[Any] = ()
    section: Sequence[float] | None = None
    sea_floor: bool = False
    draws: int = 0

    def __post_init__(self) -> None:
        check_choice("fit", self.fit, ("likelihood", "cross-validation"))
        check_choice("error_method", self.error_method, get_args(ErrorMethod))
        check_choice("solver", self.solver, ("auto", "direct", "multigrid"))
        for name in self.without:
            check_choice("without", name, (*get_args(Component), "all"))
        for name in (
            "alpha",
            "max_gap",
            "drop_outliers",
            "time_length",
            "advection_time",
        ):
            _check_positive(name, getattr(self, name))
        for name in (
            "length",
            "vertical_length",
            "variance",
            "noise",
            "offset_variance",
        ):
            self._check_parameter(name, getattr(self, name))
        for is_wrong, message in self._conflicts() + self._conflicts_of_components():
            if is_wrong:
                raise ValueError(message)

    def _check_parameter(self, name: str, value: Any) -> None:
        if isinstance(value, Mapping):
            if self.levels is None or not value:
                raise ValueError(f"`{name}` is given by depth, so it needs `levels`.")
            value = list(value.values())
        elif isinstance(value, tuple | list) and name != "length":
            raise ValueError(f"`{name}` must be one number, or be given by depth.")
        if isinstance(value, tuple | list):
            for part in value:
                self._check_parameter(name, part)
        elif not isinstance(value, xarray.DataArray | str):
            _check_positive(name, value)

    def _conflicts(self) -> list[tuple[Any, str]]:
        box, years = self.box, self.years
        return [
            (self.three_d and self.levels is None, "`three_d` needs `levels`."),
            (
                self.three_d and self.levels is not None and self.levels.size < 3,
                "`three_d` needs three `levels` or more.",
            ),
            (
                self.three_d and (self.norm == "hessian" or self.edge == "open"),
                "A volume has the Laplacian `norm` and closed edges, and no others.",
            ),
            (
                self.three_d and (self.velocity is not None or self.anisotropic),
                "A volume has one horizontal length, so `three_d` takes no `velocity` "
                "and is not `anisotropic`. Two lengths may be given as `length`.",
            ),
            (
                not self.three_d
                and (self.vertical_length or self.solver == "multigrid"),
                "`vertical_length` and the multigrid `solver` need `three_d`.",
            ),
            (
                self.anisotropic and self.length is not None,
                "`anisotropic` fits the lengths, so give it or `length`.",
            ),
            (
                self.pool_depths and self.levels is not None,
                "`pool_depths` makes one map of all depths, so give it or `levels`.",
            ),
            (
                self.grid is not None and self.resolution is not None,
                "`resolution` is for the automatic grid: give it or `grid`.",
            ),
            (
                box is not None and not (len(box) in (2, 4) and np.isfinite(box).all()),
                f"`box` must be west, east, south and north, got {box}.",
            ),
            (
                years is not None and (len(years) != 2 or years[0] > years[1]),
                f"`years` must be the first and the last, got {years}.",
            ),
        ]

    def _conflicts_of_components(self) -> list[tuple[Any, str]]:
        is_pair, is_vector = self.quantity == "pair", self.quantity == "vector"
        two = "two variables" if is_pair else "currents"
        bounds = [x for x in (self.minimum, self.maximum) if x is not None]
        is_timed = self.times is not None or self.time_length is not None
        sizes = self.variance, self.noise, self.offset_variance
        has_fields = any(
            isinstance(x, xarray.DataArray)
            for x in (
                *sizes,
                *(
                    self.length
                    if isinstance(self.length, list | tuple)
                    else [self.length]
                ),
            )
        )
        section = () if self.section is None else self.section
        return [
            (
                is_timed and self.why_not_in_time(),
                f"Maps in time {self.why_not_in_time()}",
            ),
            (
                self.times is not None and self.by,
                "`times` gives the maps their axis, so give it or `by`.",
            ),
            (
                not np.isfinite(bounds).all() or (np.diff(bounds) <= 0).any(),
                f"`minimum` must be finite and below `maximum`, got {bounds}.",
            ),
            (
                self.log
                and self.variance is not None
                and not self.uniform
                and (self.averages or self.times is not None),
                "A given `variance` swells in bays, and with `log` those would make up "
                "a region's whole mean. Give `uniform` (--uniform).",
            ),
            (
                self.section is not None
                and self.levels is not None
                and self.levels.size < 2,
                "A `section` needs two `levels` or more.",
            ),
            (
                bounds and self.log,
                "A logarithm keeps the map positive, so give `log` or the bounds.",
            ),
            (
                (is_pair or is_vector) and (bounds or self.log),
                f"`log`, `minimum` and `maximum` are for one scalar, not for {two}.",
            ),
            (
                (is_pair or is_vector) and (self.three_d or self.is_approximate),
                f"A map of {two} is solved level by level with exact errors, so it "
                "takes no `three_d` and no other `error_method`.",
            ),
            (
                is_pair and any(x is not None for x in sizes),
                "Two variables each have a variance and a noise of their own, which "
                "are fitted. Only `length` can be given.",
            ),
            (
                is_pair and self.background not in (None, "mean", "plane"),
                "Two variables share no `background` but mean or plane.",
            ),
            (
                is_vector
                and (
                    self.background is not None
                    or self.covariates
                    or self.has("offsets")
                ),
                "A background, a covariate or an offset would flow through the coast, "
                "so currents take none.",
            ),
            (
                is_vector
                and (
                    self.norm
                    or self.edge
                    or self.velocity
                    or self.uniform
                    or has_fields
                ),
                "Currents have a norm of their own, with open edges. They take no "
                "`norm`, `edge`, `velocity` or `uniform`, and no parameter as a field.",
            ),
            (
                self.velocity is None and self.advection_time is not None,
                "`advection_time` needs `velocity`.",
            ),
            (
                (self.section is not None or self.sea_floor) and self.levels is None,
                "A `section` and the `sea_floor` need `levels`.",
            ),
            (
                self.section is not None
                and (
                    len(section) < 4
                    or len(section) % 2
                    or not np.isfinite(section).all()
                ),
                f"`section` takes points as LON,LAT,LON,LAT,...; got {section}.",
            ),
            (
                self.draws < 0 or self.draws % 1,
                f"`draws` must be a whole number, got {self.draws}.",
            ),
        ]

    def why_not_in_time(self) -> str | None:
        """Return the end of a sentence on why the maps cannot be a series, if so."""
        if self.quantity != "scalar":
            return "are of one scalar. For a map of each month or other set, give `by`."
        if self.three_d:
            return "are solved level by level, so they take no `three_d`."
        if self.is_approximate:
            return "have exact errors, and take no other `error_method`."
        if self.fit != "likelihood":
            return "are fitted by their likelihood, and take no other `fit`."
        return None

    @property
    def is_approximate(self) -> bool:
        return self.error_method not in ("auto", "exact", "none")

    @property
    def is_linear(self) -> bool:
        """Whether the map is the paper's linear analysis, with the user's numbers."""
        needed = self.length, self.variance, self.noise
        needed += (self.time_length,) * (self.times is not None)
        return all(x is not None for x in needed)

    def has(self, component: Component) -> bool:
        """Say whether the model has a component that can be switched off."""
        is_asked_for = {
            "offsets": self.offset_by is not None or self.offset_variance is not None,
            "uniform": self.uniform,
            # An offset or a slope can be told from the mean only in a joint fit.
            "mean-error": bool(self.covariates)
            or self.quantity == "pair"
            or (self.is_linear and component == "mean-error" and self.has("offsets")),
        }
        is_ruled_out = {
            "variation": self.fit != "likelihood",
            "trend": component == "trend"
            and (
                self.background is not None or self.three_d or not self.has("variation")
            ),
            "basins": self.background is not None or self.three_d,
            "uniform": self.variance is not None,
            "doubt": self.fit != "likelihood",
        }
        if self.quantity == "vector":
            parts = "offsets", "trend", "basins", "uniform", "mean-error"
            is_ruled_out |= dict.fromkeys(parts, True)
        if component == "offsets" and self.offset_by == "none":
            return False
        is_off = self.is_linear or {component, "all"} & set(self.without)
        is_usual = not (is_off or is_ruled_out.get(component))
        return is_usual or is_asked_for.get(component, False)

    @property
    def noise_column(self) -> str | None:
        return self.noise if isinstance(self.noise, str) else None

    @property
    def of_norm(self) -> dict[str, Any]:
        """The norm and the edge in effect."""
        if self.three_d:
            return {"norm": "laplacian", "edge": "closed"}
        return {"norm": self.norm or "hessian", "edge": self.edge or "open"}


def _check_positive(name: str, value: Any) -> None:
    if value is not None and not np.all((np.asarray(value) > 0) & np.isfinite(value)):
        raise ValueError(f"`{name}` must be positive and finite, got {value}.")
