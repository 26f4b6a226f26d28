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
BACKGROUNDS_WITH_A_MEAN = ("mean", "plane")
# The parts of the model that `without` can switch off.
ModelPart = Literal[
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
    """The options of `map_observations` once parsed, less those of reading.

    `map_observations` describes them, but for these:

    Attributes:
        quantity: Whether the map is of one variable, of a pair, or of a current.
        covariates: The entries of `covariate`.
        averages: The entries of `average`.
    """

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
            check_choice("without", name, (*get_args(ModelPart), "all"))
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
        self._check_volume()
        self._check_domain()
        self._check_times()
        self._check_scale()
        self._check_two_components()
        self._check_products()

    @property
    def is_approximate(self) -> bool:
        """Whether the user chose an approximate method for the errors."""
        return self.error_method not in ("auto", "exact", "none")

    @property
    def is_linear(self) -> bool:
        """Whether the map is the linear analysis, as the user gave its parameters."""
        needed = [self.length, self.variance, self.noise]
        if self.times is not None:
            needed.append(self.time_length)
        return all(parameter is not None for parameter in needed)

    @property
    def bounds(self) -> dict[str, float]:
        """Those of `minimum` and `maximum` that are given, by name."""
        bounds = {"minimum": self.minimum, "maximum": self.maximum}
        return {name: bound for name, bound in bounds.items() if bound is not None}

    @property
    def noise_column(self) -> str | None:
        """The column that holds each row's noise variance, if the user named one."""
        return self.noise if isinstance(self.noise, str) else None

    @property
    def norm_and_edge(self) -> dict[str, Any]:
        """The `norm` and the `edge` in effect, as keyword arguments."""
        if self.three_d:
            return {"norm": "laplacian", "edge": "closed"}
        return {"norm": self.norm or "hessian", "edge": self.edge or "open"}

    def has(self, part: ModelPart) -> bool:
        """Say whether the model has a part that can be switched off.

        A part is present if another option asks for it. Otherwise it is present unless
        the analysis is linear, `without` names it, or another option rules it out.
        """
        if part == "offsets" and self.offset_by == "none":
            return False
        if self._asks_for(part):
            return True
        is_switched_off = part in self.without or "all" in self.without
        return not (self.is_linear or is_switched_off or self._rules_out(part))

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

    def _asks_for(self, part: ModelPart) -> bool:
        if part == "offsets":
            return self.offset_by is not None or self.offset_variance is not None
        if part == "uniform":
            return self.uniform
        if part == "mean-error":
            # An offset or a slope can be told from the mean only in a joint fit.
            has_linear_offsets = self.is_linear and self.has("offsets")
            return (
                bool(self.covariates) or self.quantity == "pair" or has_linear_offsets
            )
        return False

    def _rules_out(self, part: ModelPart) -> bool:
        only_for_scalars = "offsets", "trend", "basins", "uniform", "mean-error"
        if self.quantity == "vector" and part in only_for_scalars:
            return True
        if part in ("variation", "doubt"):
            return self.fit != "likelihood"
        if part == "basins":
            return self.background is not None or self.three_d
        if part == "trend":
            return self._rules_out("basins") or not self.has("variation")
        if part == "uniform":
            return self.variance is not None
        return False

    def _check_parameter(self, name: str, value: Any) -> None:
        """Check the form and the sign of a parameter. Fields are checked once read."""
        if isinstance(value, Mapping):
            if self.levels is None or not value:
                raise ValueError(f"`{name}` is given by depth, so it needs `levels`.")
            for at_depth in value.values():
                self._check_parameter(name, at_depth)
        elif isinstance(value, tuple | list):
            if name != "length":
                raise ValueError(f"`{name}` must be one number, or be given by depth.")
            for along_axis in value:
                self._check_parameter(name, along_axis)
        elif not isinstance(value, xarray.DataArray | str):
            _check_positive(name, value)

    def _check_volume(self) -> None:
        if not self.three_d:
            if self.vertical_length or self.solver == "multigrid":
                raise ValueError(
                    "`vertical_length` and the multigrid `solver` need `three_d`."
                )
            return
        if self.levels is None:
            raise ValueError("`three_d` needs `levels`.")
        if self.levels.size < 3:
            raise ValueError("`three_d` needs three `levels` or more.")
        if self.norm == "hessian" or self.edge == "open":
            raise ValueError(
                "A volume has the Laplacian `norm` and closed edges, and no others."
            )
        if self.velocity is not None or self.anisotropic:
            raise ValueError(
                "A volume has one horizontal length, so `three_d` takes no `velocity` "
                "and is not `anisotropic`. Two lengths may be given as `length`."
            )

    def _check_domain(self) -> None:
        """Check the options on the lengths, the depths, the grid and the box."""
        if self.anisotropic and self.length is not None:
            raise ValueError("`anisotropic` fits the lengths, so give it or `length`.")
        if self.pool_depths and self.levels is not None:
            raise ValueError(
                "`pool_depths` makes one map of all depths, so give it or `levels`."
            )
        if self.grid is not None and self.resolution is not None:
            raise ValueError(
                "`resolution` is for the automatic grid: give it or `grid`."
            )
        box = self.box
        if box is not None and not (len(box) in (2, 4) and np.isfinite(box).all()):
            raise ValueError(f"`box` must be west, east, south and north, got {box}.")

    def _check_times(self) -> None:
        years = self.years
        if years is not None and (len(years) != 2 or years[0] > years[1]):
            raise ValueError(f"`years` must be the first and the last, got {years}.")
        is_in_time = self.times is not None or self.time_length is not None
        if is_in_time and (reason := self.why_not_in_time()):
            raise ValueError(f"Maps in time {reason}")
        if self.times is not None and self.by:
            raise ValueError("`times` gives the maps their axis, so give it or `by`.")

    def _check_scale(self) -> None:
        """Check the logarithm and the bounds."""
        bounds = list(self.bounds.values())
        if not np.isfinite(bounds).all() or (np.diff(bounds) <= 0).any():
            raise ValueError(
                f"`minimum` must be finite and below `maximum`, got {bounds}."
            )
        swells_in_bays = self.variance is not None and not self.uniform
        has_regions = self.averages or self.times is not None
        if self.log and swells_in_bays and has_regions:
            raise ValueError(
                "A given `variance` swells in bays, and with `log` those would make up "
                "a region's whole mean. Give `uniform` (--uniform)."
            )
        if bounds and self.log:
            raise ValueError(
                "A logarithm keeps the map positive, so give `log` or the bounds."
            )

    def _check_two_components(self) -> None:
        """Check what a map of two variables, or of a current, cannot take."""
        if self.quantity == "scalar":
            return
        subject = "two variables" if self.quantity == "pair" else "currents"
        if self.bounds or self.log:
            raise ValueError(
                f"`log`, `minimum` and `maximum` are for one scalar, not for {subject}."
            )
        if self.three_d or self.is_approximate:
            raise ValueError(
                f"A map of {subject} is solved level by level with exact errors, so it "
                "takes no `three_d` and no other `error_method`."
            )
        if self.quantity == "pair":
            self._check_pair()
        else:
            self._check_current()

    def _check_pair(self) -> None:
        variances = self.variance, self.noise, self.offset_variance
        if any(variance is not None for variance in variances):
            raise ValueError(
                "Two variables each have a variance and a noise of their own, which "
                "are fitted. Only `length` can be given."
            )
        is_formula = isinstance(self.background, str)
        has_mean = is_formula and self.background in BACKGROUNDS_WITH_A_MEAN
        if self.background is not None and not has_mean:
            raise ValueError("Two variables share no `background` but mean or plane.")

    def _check_current(self) -> None:
        if self.background is not None or self.covariates or self.has("offsets"):
            raise ValueError(
                "A background, a covariate or an offset would flow through the coast, "
                "so currents take none."
            )
        has_fields = any(
            map(
                is_field, (self.length, self.variance, self.noise, self.offset_variance)
            )
        )
        if self.norm or self.edge or self.velocity or self.uniform or has_fields:
            raise ValueError(
                "Currents have a norm of their own, with open edges. They take no "
                "`norm`, `edge`, `velocity` or `uniform`, and no parameter as a field."
            )

    def _check_products(self) -> None:
        """Check the advection, the section, the sea floor and the draws."""
        if self.velocity is None and self.advection_time is not None:
            raise ValueError("`advection_time` needs `velocity`.")
        section = self.section
        if (section is not None or self.sea_floor) and self.levels is None:
            raise ValueError("A `section` and the `sea_floor` need `levels`.")
        if section is not None:
            if self.levels is not None and self.levels.size < 2:
                raise ValueError("A `section` needs two `levels` or more.")
            if len(section) < 4 or len(section) % 2 or not np.isfinite(section).all():
                raise ValueError(
                    f"`section` takes points as LON,LAT,LON,LAT,...; got {section}."
                )
        if self.draws < 0 or self.draws % 1:
            raise ValueError(f"`draws` must be a whole number, got {self.draws}.")


def is_field(parameter: Any) -> bool:
    """Say whether a parameter is a field, or has one along any axis."""
    entries = parameter if isinstance(parameter, tuple | list) else [parameter]
    return any(isinstance(entry, xarray.DataArray) for entry in entries)


def _check_positive(name: str, value: Any) -> None:
    if value is not None and not np.all((np.asarray(value) > 0) & np.isfinite(value)):
        raise ValueError(f"`{name}` must be positive and finite, got {value}.")
