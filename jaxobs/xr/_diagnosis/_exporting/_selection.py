"""The estimates of a diagnosis that are to be handed on."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.estimate import Flag
from jaxobs.io._datasets import ESTIMATORS, GroupKeys, groups_of, keys_in, label
from jaxobs.xr._common import name_groups
from jaxobs.xr._diagnosis._notes import words_for

# Assigned variances that vary by less than this share of their mean have no pattern.
_LEAST_VARIATION = 0.05


@dataclass(frozen=True)
class Chosen:
    """Some groups of a diagnosis, and the estimator whose results are to be used.

    Attributes:
        groups: All the groups of the diagnosis, along `group`.
        numbers: The places of the chosen ones, along which the methods' results lie.
        is_named: Whether the user named it, and so settled any contradiction.
        scale: Whether to multiply the assigned variances. None means where they vary.
    """

    tree: xarray.DataTree
    groups: xarray.Dataset
    numbers: NDArray
    estimator: str
    is_named: bool
    force: bool = False
    skip_flagged: bool = False
    scale: bool | None = None

    @cached_property
    def bins(self) -> GroupKeys:
        return GroupKeys.of(self.groups)

    @cached_property
    def keys(self) -> list[dict[str, Any]]:
        keys = keys_in(self.groups.isel(group=self.numbers))
        return [dict(zip(self.bins, key, strict=True)) for key in keys]

    @cached_property
    def names(self) -> list[str]:
        return list(map(label, self.keys))

    @cached_property
    def flags(self) -> NDArray:
        settled = int(Flag.CONTRADICTED) if self.is_named else 0
        return self.column(f"{self.estimator}_flags") & ~settled

    @cached_property
    def variances(self) -> NDArray:
        """The estimates, which are NaN where there is none or it is skipped."""
        is_skipped = self.skip_flagged & (self.flags != 0)
        return np.where(is_skipped, np.nan, self.column(f"{self.estimator}_variance"))

    @cached_property
    def is_scaled(self) -> NDArray:
        """Whether each group's assigned variances are multiplied, and not replaced."""
        if self.scale is None:
            return self.column("assigned_variation") > _LEAST_VARIATION
        return np.full(self.numbers.size, self.scale)

    @cached_property
    def factors(self) -> NDArray:
        """The mean factor on each group's assigned variances."""
        of_pattern = self.column("recommended_factor") / self.column(
            "recommended_variance"
        )
        of_mean = 1 / self.column("assigned_variance")
        return self.variances * np.where(np.isnan(of_pattern), of_mean, of_pattern)

    def column(self, name: str) -> NDArray:
        if name not in self.groups:
            return np.full(self.numbers.size, np.nan)
        return self.groups[name].values[self.numbers]

    def type_of(self, key: Mapping[str, Any]) -> str | None:
        """Return a group's type: its key's, or else the only one that was diagnosed."""
        attributes = self.groups.attrs
        return key.get("type") or attributes.get("type") or attributes.get("variable")

    def row_factors(self, group: NDArray, assigned: NDArray) -> NDArray:
        """Return each row's factor: that of the nearest octave of its `group`."""
        factors = self.factors[group]
        if "by_assigned" not in self.tree.children:
            return factors
        octaves = self.tree.children["by_assigned"].to_dataset(inherit=False)
        owner, lowest, factor = (
            octaves[name].values
            for name in ("group_number", "lowest_assigned", "factor")
        )
        # On this line, the octaves of two groups are further apart than any of one's.
        line, spacing = np.log2(lowest) + 0.5, 10_000.0
        line += spacing * owner
        number = self.numbers[group]
        place = spacing * number + np.log2(np.where(assigned > 0, assigned, 1))
        nearest = np.searchsorted((line[1:] + line[:-1]) / 2, place, "right")
        relative = (self.variances / self.column("recommended_variance"))[group]
        of_octave = factor[nearest] * relative
        return np.where(
            (owner[nearest] == number) & (of_octave > 0), of_octave, factors
        )

    def check(self, is_wanted: NDArray) -> None:
        """Refuse to write the wanted groups' estimates, unless all are sound."""
        is_wanted = is_wanted & np.isfinite(self.variances)
        if (is_bad := is_wanted & (self.variances <= 0)).any():
            raise ValueError(
                f"{name_groups(self.names, is_bad)}: the estimated variance is not "
                "positive. Leave it out with `skip_flagged`, or use another "
                "`estimator`."
            )
        if not self.force:
            self.check_agreement(is_wanted)
        if (is_doubtful := is_wanted & (self.flags != 0)).any() and not self.force:
            words = ", ".join(words_for(np.bitwise_or.reduce(self.flags[is_doubtful])))
            raise ValueError(
                f"{name_groups(self.names, is_doubtful)}: the estimate is flagged "
                f"({words}). Read the warnings, and then use `force` or `skip_flagged`."
            )
        if (is_unknown := is_wanted & self.is_scaled & np.isnan(self.factors)).any():
            where = name_groups(self.names, is_unknown)
            raise ValueError(f"{where}: no assigned error to scale.")

    def check_agreement(self, is_wanted: NDArray) -> None:
        """Ask which estimator to believe, if they differ in a wanted group."""
        is_torn = is_wanted & (self.flags & Flag.CONTRADICTED > 0)
        if not is_torn.any():
            return
        first = is_torn.argmax()
        answers = [
            f"{name} {self.column(f'{name}_variance')[first]:.3g}"
            for name in ESTIMATORS
            if f"{name}_flags" in self.groups
            and name != "recommended"
            and self.column(f"{name}_flags")[first] & Flag.CONTRADICTED
        ]
        raise ValueError(
            f"{name_groups(self.names, is_torn)}: the estimators contradict each "
            f"other. For {self.names[first]}, the variances are {', '.join(answers)}. "
            "Say which to believe with `estimator` (--estimator)."
        )


def choose(
    tree: xarray.DataTree,
    select: Mapping[str, Any],
    estimator: str | None,
    **options: Any,
) -> Chosen:
    """Return the selected groups. The `options` are the last fields of `Chosen`."""
    groups = groups_of(tree.to_dataset())
    numbers = np.flatnonzero(_is_selected(groups, select))
    offered = [
        name
        for name in ESTIMATORS
        if f"{name}_variance" in groups and groups[f"{name}_variance"][numbers].count()
    ]
    # A result from before there was a recommended estimate leads with another.
    first = ["recommended"] if "recommended_basis" in groups else offered[:1]
    name = (estimator or "".join(first)).replace("-", "_")
    if name not in offered:
        raise ValueError(
            f"The groups chosen have no {name or 'error'} estimate. They have: "
            f"{', '.join(offered) or 'none'}."
        )
    chosen = Chosen(tree, groups, numbers, name, estimator is not None, **options)
    if np.isnan(chosen.variances).all():
        raise ValueError(
            f"Every {name} estimate chosen is flagged. None is left to write."
        )
    return chosen


def _is_selected(groups: xarray.Dataset, select: Mapping[str, Any]) -> NDArray:
    is_selected, names = (
        np.ones(groups.sizes["group"], bool),
        list(GroupKeys.of(groups)),
    )
    for name, given in select.items():
        wanted = set(map(str, given if isinstance(given, list | tuple) else [given]))
        if name not in names:
            raise ValueError(
                f"No group has {name} {min(wanted)}. The result has no {name}, only "
                f"{', '.join(names)}."
            )
        present = [str(key[names.index(name)]) for key in keys_in(groups)]
        if absent := wanted - set(present):
            known = ", ".join(dict.fromkeys(present))
            raise ValueError(
                f"No group has {name} {min(absent)}. The result has {known}."
            )
        is_selected &= np.isin(present, list(wanted))
    if not is_selected.any():
        raise ValueError("No group has all the keys that are selected.")
    return is_selected


def left_out(chosen: Chosen, is_written: NDArray, why: str) -> list[str]:
    """Name every group that is not written. `why` is for those with an estimate."""
    is_estimated = np.isfinite(chosen.column(f"{chosen.estimator}_variance"))
    reasons = np.select(
        [np.isfinite(chosen.variances), is_estimated], [why, "flagged"], "no estimate"
    )
    return [
        f"not written, {reasons[k]}: {chosen.names[k]}"
        for k in np.flatnonzero(~is_written)
    ]


def require_expressible(chosen: Chosen, expressible: set[str], target: str) -> None:
    """Refuse a key that a format cannot express, unless it tells no groups apart.

    A system's configuration is for one platform, so `select` may settle that.
    """
    for place, name in enumerate(chosen.bins):
        values = [key[name] for key in chosen.keys]
        if name in expressible or all(value is None for value in values):
            continue
        if name in ("type", "platform"):
            remedy = "Choose one with `select`."
        else:
            values = [key[place] for key in keys_in(chosen.groups)]
            remedy = "Diagnose without that key, or export to a table."
        if len(distinct := list(dict.fromkeys(map(str, values)))) > 1:
            raise ValueError(
                f"{target} cannot tell observations apart by `{name}`, which varies "
                f"({', '.join(distinct[:5])}). {remedy}"
            )
