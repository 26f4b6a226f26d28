"""What a user asks of a map, checked before any file is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._choices import check_choice
from jaxobs.io._datasets import GroupKeys
from jaxobs.xr._common import Field
from jaxobs.xr._mapping._errors import ErrorMethod

Parameter = float | xarray.DataArray


@dataclass(frozen=True)
class MapOptions:
    """The options of `map_observations`, less those of reading."""

    grid: Field | None = None
    resolution: float | None = None
    length: Parameter | Sequence[Parameter] | None = None
    variance: Parameter | None = None
    noise: float | str | None = None
    background: Field | None = None
    levels: NDArray | None = None
    max_gap: float | None = None
    by: GroupKeys | None = None
    offset_by: str | None = None
    offset_variance: float | None = None
    cross_validate: str | None = None
    three_d: bool = False
    vertical_length: float | None = None
    solver: Literal["auto", "direct", "multigrid"] = "auto"
    log: bool = False
    drop_outliers: float | None = None
    norm: Literal["hessian", "laplacian"] | None = None
    edge: Literal["open", "closed"] | None = None
    velocity: Sequence[Parameter] | None = None
    uniform: bool = False
    fit: Literal["likelihood", "cross-validation"] = "likelihood"
    anisotropic: bool = False
    error_method: ErrorMethod = "auto"
    alpha: float = 3.0

    def __post_init__(self) -> None:
        check_choice("fit", self.fit, ("likelihood", "cross-validation"))
        check_choice("error_method", self.error_method, get_args(ErrorMethod))
        check_choice("solver", self.solver, ("auto", "direct", "multigrid"))
        for name in ("alpha", "max_gap", "drop_outliers"):
            if (size := getattr(self, name)) is not None:
                _positive(name, size)
        is_flat_only = self.norm == "hessian" or self.edge == "open" or self.uniform
        if self.three_d and (self.levels is None or is_flat_only):
            raise ValueError(
                "`three_d` needs `levels`. It has the Laplacian norm, closed edges, "
                "and no `uniform`."
            )
        is_for_volumes = self.vertical_length is not None or self.solver == "multigrid"
        if is_for_volumes and not self.three_d:
            raise ValueError(
                "`vertical_length` and the multigrid `solver` need `three_d`."
            )
        is_for_one_map = self.velocity is not None or self.anisotropic
        if not self.is_single and (is_for_one_map or self.fit != "likelihood"):
            raise ValueError(
                "`velocity`, `anisotropic` and `fit` are for a single map, with no "
                "`levels`, `by` or groups."
            )

    @property
    def is_single(self) -> bool:
        """Whether this is one map of all the data, with no levels or groups."""
        has_offsets = self.offset_by not in (None, "none") or self.offset_variance
        return self.levels is None and not (
            self.by or self.cross_validate or has_offsets
        )

    @property
    def first_guess(self) -> Field:
        return "mean" if self.background is None else self.background

    @property
    def noise_column(self) -> str | None:
        return self.noise if isinstance(self.noise, str) else None

    @property
    def given(self) -> dict[str, float]:
        """The parameters of a climatology that are held at the user's values."""
        held = {
            "length": self.length,
            "vertical_length": self.vertical_length,
            "variance": self.variance,
            "noise": None if self.noise_column else self.noise,
            "offset_variance": self.offset_variance,
        }
        return {name: _positive(name, x) for name, x in held.items() if x is not None}

    @property
    def of_diva(self) -> dict[str, Any]:
        """The options that go to `covariance.Diva`."""
        return {"norm": self.norm, "edge": self.edge or "open", "uniform": self.uniform}


def _positive(name: str, value: Any) -> float:
    if np.ndim(value):
        raise ValueError(f"With `levels`, `by` or groups, `{name}` must be one number.")
    if not 0 < value < np.inf:
        raise ValueError(f"`{name}` must be positive and finite, got {value}.")
    return float(value)
