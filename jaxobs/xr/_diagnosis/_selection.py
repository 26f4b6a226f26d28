"""The estimates of a diagnosis that are to be handed on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._datasets import ESTIMATORS, key_names, keys_in, label
from jaxobs.xr._common import name_groups
from jaxobs.xr._diagnosis._notes import words_for


class Chosen(NamedTuple):
    """The groups to export, along `group`, and one estimator's results for them."""

    groups: xarray.Dataset
    estimator: str
    force: bool

    def keys(self) -> list[dict[str, Any]]:
        names = key_names(self.groups)
        return [dict(zip(names, key, strict=True)) for key in keys_in(self.groups)]

    def variances(
        self, wanted: NDArray | None = None, *, scale: bool = False
    ) -> NDArray:
        """Or factors on the assigned ones. NaN where there is no estimate."""
        values = self.groups[f"{self.estimator}_variance"].values
        flags = self.groups[f"{self.estimator}_flags"].values
        wanted = np.isfinite(values) & (True if wanted is None else wanted)
        names = list(map(label, self.keys()))
        if (bad := wanted & (values <= 0)).any():
            raise ValueError(
                f"{name_groups(names, bad)}: the estimated variance is not positive. "
                "Leave it out with `skip_flagged`, or use another `estimator`."
            )
        if (doubtful := wanted & (flags != 0)).any() and not self.force:
            words = ", ".join(words_for(np.bitwise_or.reduce(flags[doubtful])))
            raise ValueError(
                f"{name_groups(names, doubtful)}: the estimate is flagged ({words}). "
                "Read the warnings, and then use `force` or `skip_flagged`."
            )
        assigned = self.groups["assigned_variance"].values if scale else 1.0
        if (unknown := wanted & ~np.greater(assigned, 0)).any():
            raise ValueError(
                f"{name_groups(names, unknown)}: no assigned error to scale."
            )
        return values / assigned


def choose(
    root: xarray.Dataset,
    select: Mapping[str, Any],
    estimator: str | None,
    force: bool,
    skip_flagged: bool,
) -> Chosen:
    keys = Chosen(root, "", force).keys()
    wanted = np.ones(len(keys), bool)
    for name, values in select.items():
        values = {
            str(v) for v in (values if isinstance(values, list | tuple) else [values])
        }
        present = [str(key.get(name)) for key in keys]
        if absent := values - set(present):
            known = (
                ", ".join(dict.fromkeys(present))
                if name in keys[0]
                else f"no {name}, only {', '.join(keys[0])}"
            )
            raise ValueError(
                f"No group has {name} {min(absent)}. The result has {known}."
            )
        wanted &= np.isin(present, list(values))
    groups = root.isel(group=wanted)
    offered = [
        name
        for name in ESTIMATORS
        if f"{name}_variance" in groups and groups[f"{name}_variance"].count()
    ]
    name = (estimator or "".join(offered[:1])).replace("-", "_")
    if name not in offered:
        raise ValueError(
            f"The groups chosen have no {estimator or 'error'} estimate. They have: "
            f"{', '.join(offered) or 'none'}."
        )
    if skip_flagged:
        sound = groups[f"{name}_variance"].where(groups[f"{name}_flags"] == 0)
        if not sound.count():
            raise ValueError(
                f"Every {name} estimate chosen is flagged. None is left to write."
            )
        groups = groups.assign({f"{name}_variance": sound})
    return Chosen(groups, name, force)
