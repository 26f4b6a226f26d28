"""The estimates of a diagnosis that are to be handed on."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from jaxobs.estimate import Flag
from jaxobs.io._datasets import ESTIMATORS, GroupKeys, groups_of, keys_in, label
from jaxobs.xr._common import name_groups
from jaxobs.xr._diagnosis._notes import words_for

# Assigned variances that vary by less than this share of their mean have no pattern.
_LEAST_VARIATION = 0.05
# No two variances are this many octaves apart.
_OCTAVES_BETWEEN_GROUPS = 10_000.0


@dataclass(frozen=True)
class Selection:
    """Some groups of a diagnosis, and the estimator whose results are to be used.

    The properties and methods give one value for each selected group.

    Attributes:
        tree: The whole diagnosis.
        groups: All the groups of the diagnosis, along `group`.
        numbers: The places of the selected ones among those.
        estimator: The estimator's name.
        is_named: Whether the user named it, and so settled any contradiction.
        force: Whether estimates that are flagged may be written.
        skip_flagged: Whether they are left out instead.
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
        """What the diagnosis was grouped by."""
        return GroupKeys.of(self.groups)

    @cached_property
    def keys(self) -> list[dict[str, Any]]:
        """Each group's key, with None for the parts that it lacks."""
        keys = keys_in(self.groups.isel(group=self.numbers))
        return [dict(zip(self.bins, key, strict=True)) for key in keys]

    @cached_property
    def names(self) -> list[str]:
        """What messages call each group."""
        return list(map(label, self.keys))

    @cached_property
    def flags(self) -> NDArray:
        """The estimates' flags, less a contradiction that the user has settled."""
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
        """The mean factor on each group's assigned variances.

        Any estimator's follows the pattern of the recommended one, if there is one.
        """
        recommended = self.column("recommended_variance")
        by_pattern = self.column("recommended_factor") / recommended
        by_mean = 1 / self.column("assigned_variance")
        return self.variances * np.where(np.isnan(by_pattern), by_mean, by_pattern)

    def column(self, name: str) -> NDArray:
        """Return a variable of the diagnosis, or NaN if it has none of that name."""
        if name not in self.groups:
            return np.full(self.numbers.size, np.nan)
        return self.groups[name].values[self.numbers]

    def type_of(self, key: Mapping[str, Any]) -> str | None:
        """Return a group's type: its key's, or else the only one that was diagnosed."""
        attributes = self.groups.attrs
        return key.get("type") or attributes.get("type") or attributes.get("variable")

    def rows_to_scale(self, group: NDArray, assigned: NDArray) -> NDArray:
        """Return whether each row's `assigned` variance is multiplied, or replaced.

        The rows may have a pattern that the diagnosis did not see, as when the run
        rejected those with large errors. It is kept too, if the variance that was
        diagnosed lies among theirs, so that the group's factor applies to them.
        """
        is_scaled = self.is_scaled[group]
        if self.scale is None:
            by_group = pandas.Series(assigned).where(assigned > 0).groupby(group)
            mean, std, least, most = (
                by_group.transform(name).to_numpy()
                for name in ("mean", "std", "min", "max")
            )
            diagnosed = self.column("assigned_variance")[group]
            slack = 1 + _LEAST_VARIATION
            is_among = (least / slack <= diagnosed) & (diagnosed <= most * slack)
            # This is NaN for a free run, which used no assigned errors.
            was_uniform = self.column("assigned_variation")[group] <= _LEAST_VARIATION
            is_scaled |= was_uniform & is_among & (std > _LEAST_VARIATION * mean)
        return is_scaled & (assigned > 0)

    def row_factors(self, group: NDArray, assigned: NDArray) -> NDArray:
        """Return the factor for each row, given its `group` and `assigned` variance.

        It is that of the nearest octave of assigned variance, if the group has a
        pattern, and else the group's own.
        """
        group_factors = self.factors[group]
        if "by_assigned" not in self.tree.children:
            return group_factors
        octaves = self.tree.children["by_assigned"].to_dataset(inherit=False)
        octave_group = octaves["group_number"].values
        row_group = self.numbers[group]
        # All the groups' octaves are laid on one line, so that one search serves all.
        middles = np.log2(octaves["lowest_assigned"].values) + 0.5
        middles += _OCTAVES_BETWEEN_GROUPS * octave_group
        log_assigned = np.log2(np.where(assigned > 0, assigned, 1))
        places = _OCTAVES_BETWEEN_GROUPS * row_group + log_assigned
        nearest = np.searchsorted((middles[1:] + middles[:-1]) / 2, places, "right")

        over_recommended = self.variances / self.column("recommended_variance")
        octave_factors = octaves["factor"].values[nearest] * over_recommended[group]
        has_octave = (octave_group[nearest] == row_group) & (octave_factors > 0)
        return np.where(has_octave, octave_factors, group_factors)

    def require_sound(self, is_wanted: NDArray) -> None:
        """Refuse to write the wanted groups' estimates, unless all are sound."""
        is_wanted = is_wanted & np.isfinite(self.variances)
        if (is_bad := is_wanted & (self.variances <= 0)).any():
            raise ValueError(
                f"{name_groups(self.names, is_bad)}: the estimated variance is not "
                "positive. Leave it out with `skip_flagged` (--skip-flagged), or use "
                "another `estimator`."
            )
        if not self.force:
            self.require_agreement(is_wanted)
            self._require_no_flags(is_wanted)
        if (is_unknown := is_wanted & self.is_scaled & np.isnan(self.factors)).any():
            where = name_groups(self.names, is_unknown)
            raise ValueError(f"{where}: no assigned error to scale.")

    def require_agreement(self, is_wanted: NDArray) -> None:
        """Ask which estimator to believe, if they differ in a wanted group."""
        is_contradicted = is_wanted & ((self.flags & Flag.CONTRADICTED) > 0)
        if not is_contradicted.any():
            return
        first = is_contradicted.argmax()
        answers = []
        for name in ESTIMATORS:
            if name == "recommended" or f"{name}_flags" not in self.groups:
                continue
            if self.column(f"{name}_flags")[first] & Flag.CONTRADICTED:
                variance = self.column(f"{name}_variance")[first]
                answers.append(f"{name} {variance:.3g}")
        raise ValueError(
            f"{name_groups(self.names, is_contradicted)}: the estimators contradict "
            f"each other. For {self.names[first]}, the variances are "
            f"{', '.join(answers)}. Say which to believe with `estimator` "
            "(--estimator)."
        )

    def _require_no_flags(self, is_wanted: NDArray) -> None:
        if (is_doubtful := is_wanted & (self.flags != 0)).any():
            words = ", ".join(words_for(np.bitwise_or.reduce(self.flags[is_doubtful])))
            raise ValueError(
                f"{name_groups(self.names, is_doubtful)}: the estimate is flagged "
                f"({words}). Read the warnings, and then use `force` or `skip_flagged` "
                "(--force, --skip-flagged)."
            )


def select_groups(
    tree: xarray.DataTree,
    select: Mapping[str, Any],
    estimator: str | None,
    *,
    force: bool = False,
    skip_flagged: bool = False,
    scale: bool | None = None,
) -> Selection:
    """Select the groups and the estimator to hand on, by the options of `export`."""
    groups = groups_of(tree.to_dataset())
    numbers = np.flatnonzero(_is_selected(groups, select))
    offered = [
        name
        for name in ESTIMATORS
        if f"{name}_variance" in groups and groups[f"{name}_variance"][numbers].count()
    ]
    if estimator:
        name = estimator.replace("-", "_")
    elif "recommended_basis" in groups:
        name = "recommended"
    else:  # A result from before there was a recommended estimate leads with another.
        name = offered[0] if offered else "error"
    if name not in offered:
        raise ValueError(
            f"The groups chosen have no {name} estimate. They have: "
            f"{', '.join(offered) or 'none'}."
        )
    is_named = estimator is not None
    selection = Selection(
        tree, groups, numbers, name, is_named, force, skip_flagged, scale
    )
    if np.isnan(selection.variances).all():
        raise ValueError(
            f"Every {name} estimate chosen is flagged. None is left to write."
        )
    return selection


def _is_selected(groups: xarray.Dataset, select: Mapping[str, Any]) -> NDArray:
    """Say which groups have one of the selected values, for every key in `select`.

    The values are compared as text, so that those from a command line will match.
    """
    is_selected = np.ones(groups.sizes["group"], bool)
    names = list(GroupKeys.of(groups))
    for name, values in select.items():
        wanted = set(map(str, values if isinstance(values, list | tuple) else [values]))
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


def describe_left_out(selection: Selection, is_written: NDArray, why: str) -> list[str]:
    """Return a line for every group that is not written, with the reason.

    `why` is the reason for those whose estimate could have been written.
    """
    is_estimated = np.isfinite(selection.column(f"{selection.estimator}_variance"))
    is_writable = np.isfinite(selection.variances)
    reasons = np.select([is_writable, is_estimated], [why, "flagged"], "no estimate")
    return [
        f"not written, {reasons[group]}: {selection.names[group]}"
        for group in np.flatnonzero(~is_written)
    ]


def require_expressible(
    selection: Selection, expressible: set[str], target: str
) -> None:
    """Refuse a key that a format cannot express, unless it tells no groups apart.

    A system's configuration is for one type and platform, so `select` may settle those.
    Any other key must not vary in the whole diagnosis.
    """
    for place, name in enumerate(selection.bins):
        values = [key[name] for key in selection.keys]
        if name in expressible or all(value is None for value in values):
            continue
        if name in ("type", "platform"):
            remedy = "Choose one with `select`."
        else:
            values = [key[place] for key in keys_in(selection.groups)]
            remedy = "Diagnose without that key, or export to a table."
        distinct = list(dict.fromkeys(map(str, values)))
        if len(distinct) > 1:
            raise ValueError(
                f"{target} cannot tell observations apart by `{name}`, which varies "
                f"({', '.join(distinct[:5])}). {remedy}"
            )
