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
from jaxobs.xr._common import Field, Source

# A number, a field, or the values at some depths.
Parameter = float | xarray.DataArray | Mapping[float, float]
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
    velocity: Sequence[float | xarray.DataArray] | None = None
    uniform: bool = False
    without: Collection[str] = ()
    fit: Literal["likelihood", "cross-validation"] = "likelihood"
    anisotropic: bool = False
    error_method: ErrorMethod = "auto"
    alpha: float = 3.0

    def __post_init__(self) -> None:
        check_choice("fit", self.fit, ("likelihood", "cross-validation"))
        check_choice("error_method", self.error_method, get_args(ErrorMethod))
        check_choice("solver", self.solver, ("auto", "direct", "multigrid"))
        for name in self.without:
            check_choice("without", name, (*get_args(Component), "all"))
        for name in ("alpha", "max_gap", "drop_outliers"):
            _check_positive(name, getattr(self, name))
        for name in (
            "length",
            "vertical_length",
            "variance",
            "noise",
            "offset_variance",
        ):
            self._check_parameter(name, getattr(self, name))
        for is_wrong, message in self._conflicts():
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
                self.grid is not None and (self.resolution, box) != (None, None),
                f"`{'resolution' if box is None else 'box'}` is for the automatic "
                "grid: give it or `grid`.",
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

    @property
    def is_linear(self) -> bool:
        """Whether the map is the paper's linear analysis, with the user's numbers."""
        return all(x is not None for x in (self.length, self.variance, self.noise))

    def has(self, component: Component) -> bool:
        """Say whether the model has a component that can be switched off."""
        is_asked_for = {
            "offsets": self.offset_by is not None or self.offset_variance is not None,
            "uniform": self.uniform,
            # An offset or a slope can be told from the mean only in a joint fit.
            "mean-error": bool(self.covariates)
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
