"""Handing a diagnosed R back to the assimilation system."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._checks import check_choice
from jaxobs.covariance import recondition
from jaxobs.estimate import Flag
from jaxobs.io._dart_rewrite import rewrite_dart
from jaxobs.io._diagnosis import ESTIMATORS, key_at, label
from jaxobs.io._jedi import jedi_error_lines, write_jedi
from jaxobs.io._netcdf import read_result
from jaxobs.io._rcov import Rcov, anavinfo_lines, write_rcov
from jaxobs.io._roms import rewrite_roms
from jaxobs.io._whole import check_outputs
from jaxobs.xr._diagnosis import _groups
from jaxobs.xr._diagnosis._notes import listed, words_for

FilePath = str | os.PathLike[str]


class _Chosen(NamedTuple):
    """The groups to export, along `group`, and one estimator's results for them."""

    groups: xarray.Dataset
    estimator: str
    force: bool

    def keys(self) -> list[dict[str, Any]]:
        return [key_at(self.groups, k) for k in range(self.groups.sizes["group"])]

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
                f"{listed(names, bad)}: the estimated variance is not positive. Leave it out "
                "with `select`, or use another `estimator`."
            )
        if (doubtful := wanted & (flags != 0)).any() and not self.force:
            words = ", ".join(words_for(np.bitwise_or.reduce(flags[doubtful])))
            raise ValueError(
                f"{listed(names, doubtful)}: the estimate is flagged ({words}). Read the "
                "warnings, and then use `force`, or `select` other groups."
            )
        assigned = self.groups["assigned_variance"].values if scale else 1.0
        if (unknown := wanted & ~np.greater(assigned, 0)).any():
            raise ValueError(f"{listed(names, unknown)}: no assigned error to scale.")
        return values / assigned


def export(
    result: xarray.DataTree | FilePath,
    out: FilePath,
    *,
    to: Literal["jedi", "gsi", "dart", "roms"],
    estimator: str | None = None,
    template: FilePath | None = None,
    select: Mapping[str, Any] | None = None,
    scale: bool = False,
    force: bool = False,
    diagonal: bool = False,
    condition_number: float = 100.0,
    method: Literal["ridge", "eigenvalue"] = "ridge",
    on: Literal["correlation", "covariance"] = "correlation",
    total_channels: int | None = None,
) -> str:
    """Write the R of a diagnosis in the form that an assimilation system reads.

    Args:
        result: From `diagnose`, or its file.
        out: The file to write.
        to: "jedi" and "gsi" get a matrix. "dart" and "roms" get a copy of `template`.
        estimator: By default, the first that the result has of "desroziers",
            "desroziers_ivanov", "karspeck" and "hollingsworth_lonnberg".
        template: The observation file whose variances are to be changed.
        select: Only the groups with these keys, each a value or a list of them.
        scale: Multiply each observation's assigned variance, and do not replace it.
        force: Write estimates that are flagged.
        diagonal: Leave out the correlations between channels.
        condition_number, method, on: For `covariance.recondition`.
        total_channels: For GSI, the instrument's rows in `satinfo`.

    Returns:
        The configuration lines that the system needs, and as comments, what was done.
    """
    check_choice("to", to, ("jedi", "gsi", "dart", "roms"))
    if (template is None) == (to in ("dart", "roms")):
        raise ValueError(
            "`template` is the observation file to copy: for dart and roms, and only them."
        )
    inputs = [Path(x) for x in (result, template) if isinstance(x, str | os.PathLike)]
    check_outputs([out := Path(out)], inputs)
    tree = result if isinstance(result, xarray.DataTree) else read_result(Path(result))
    if "by" not in tree.attrs:
        where = (
            f"{result}: " if inputs[:1] == [result] or isinstance(result, str) else ""
        )
        raise ValueError(f"{where}not a result of `diagnose`.")
    chosen = _choose(tree.to_dataset(), select or {}, estimator, force)
    if template is not None:
        return _rewrite(chosen, Path(template), out, to, scale)

    keys = chosen.keys()
    axis, variances = _one_axis(keys, to), chosen.variances()
    known = np.isfinite(variances)
    labels = [key[axis] for key, has in zip(keys, known, strict=True) if has]
    matrix, lines = (
        np.diag(variances[known]),
        [f"{len(labels)} of {len(keys)} {axis}s, by {chosen.estimator}"],
    )
    between = _instrument(tree, keys[0]) if axis == "channel" else None
    if (
        between is not None
        and f"{chosen.estimator}_covariance" in between
        and not diagonal
    ):
        options = {"condition_number": condition_number, "method": method, "on": on}
        matrix, report = _correlated(chosen, between, labels, variances[known], options)
        lines += report
    if to == "jedi":
        rows: dict[str, Any] = {"variables": labels}
        if axis == "channel":
            rows = {
                "channels": labels,
                "variable_name": keys[0].get("type") or "brightnessTemperature",
            }
        factors = (
            chosen.variances(scale=scale)[known] * matrix.diagonal() / variances[known]
        )
        filters = jedi_error_lines(factors, inflate=scale, **rows)
        return (
            _comments("#", lines)
            + write_jedi(out, matrix, **rows).partition("obs filters:")[0]
            + filters
        )
    total = total_channels or (
        None if between is None else between.attrs.get("total_channels")
    )
    if total is None:
        total = len(keys)
        lines.append(
            f"{total} channels in satinfo are assumed: give total_channels if not"
        )
    table = anavinfo_lines(
        str(keys[0].get("platform") or "instrument").replace(" ", "_"), out.name
    )
    write_rcov(out, Rcov(np.array(labels), matrix, int(total)))
    return _comments("!", lines) + table


def _choose(
    root: xarray.Dataset, select: Mapping[str, Any], estimator: str | None, force: bool
) -> _Chosen:
    keys = _Chosen(root, "", force).keys()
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
    return _Chosen(groups, name, force)


def _rewrite(chosen: _Chosen, template: Path, out: Path, to: str, scale: bool) -> str:
    bins, rows = _groups.expand(chosen.groups.attrs["by"]), []
    places = {tuple(key.values()): k for k, key in enumerate(chosen.keys())}

    def new_variance(observations: xarray.Dataset) -> NDArray:
        numbers, keys = _groups.keys_of(observations, bins)
        group = np.array([places.get(key, -1) for key in keys], int)
        wanted = np.isin(np.arange(len(places)), group)
        values = np.append(chosen.variances(wanted, scale=scale), np.nan)[
            group[numbers]
        ]
        if np.isnan(values).all():
            raise ValueError(
                f"{template}: none of its observations is in a group with an estimate."
            )
        rows.extend([np.isfinite(values).sum(), values.size])
        return values * (observations["assigned_variance"].values if scale else 1)

    (rewrite_dart if to == "dart" else rewrite_roms)(template, out, new_variance)
    verb = "scaled" if scale else "replaced"
    return _comments(
        "#", [f"{rows[0]:,} of {rows[1]:,} variances {verb}, by {chosen.estimator}"]
    )


def _one_axis(keys: list[dict[str, Any]], to: str) -> str:
    """The key whose values are the matrix's rows. The others must not vary."""
    channels = all(key.get("channel") is not None for key in keys)
    axis = "channel" if channels or to == "gsi" else "type"
    if any(key.get(axis) is None for key in keys):
        raise ValueError(f"A {to} matrix needs groups by `{axis}`, and some have none.")
    for name in set(keys[0]) - {axis}:
        if len(values := dict.fromkeys(str(key[name]) for key in keys)) > 1:
            raise ValueError(
                f"One file holds one matrix, and `{name}` varies ({', '.join(list(values)[:5])}). "
                "Choose one with `select`."
            )
    return axis


def _instrument(tree: xarray.DataTree, key: dict[str, Any]) -> xarray.Dataset | None:
    wanted = {name: value for name, value in key.items() if name != "channel"}
    for child in tree.children.values():
        if json.loads(child.attrs.get("key", "null")) == wanted:
            return child.to_dataset(inherit=False)
    return None


def _correlated(
    chosen: _Chosen,
    between: xarray.Dataset,
    channels: list,
    variances: NDArray,
    options: dict,
) -> tuple[NDArray, list[str]]:
    """The matrix's correlations with the groups' own variances, reconditioned."""
    own = between.reindex(row=channels, column=channels)
    matrix = own[f"{chosen.estimator}_covariance"].values
    flags = own[f"{chosen.estimator}_flags"].fillna(Flag.TOO_FEW).values.astype(int)
    if not (matrix.diagonal() > 0).all():
        bad = np.array(channels)[~(matrix.diagonal() > 0)].tolist()
        raise ValueError(
            f"The matrix is not positive definite: channels {bad} have no positive variance "
            "in it. Leave them out with `select`, or use `diagonal`."
        )
    if (few := np.argwhere(flags & Flag.TOO_FEW)).size and not chosen.force:
        pair = " and ".join(str(channels[k]) for k in few[0])
        raise ValueError(
            f"Channels {pair} have too few reports together. Use `diagonal`, or `force`, "
            "which takes a pair with none as uncorrelated."
        )
    scale = np.sqrt(variances / matrix.diagonal())
    matrix = np.nan_to_num(matrix) * np.outer(scale, scale)
    if np.isinf(options["condition_number"]):
        return (matrix + matrix.T) / 2, ["symmetrised, and not reconditioned"]
    with jax.enable_x64(True):
        found = jax.device_get(recondition(matrix, **options))
    change = found.std_after / found.std_before
    return found.matrix, [
        f"condition number of the {options['on']}: {found.condition_before:.4g} before, {found.condition_after:.4g} after",
        f"standard deviations: {change.min():.3g} to {change.max():.3g} times what they were",
    ]


def _comments(mark: str, lines: list[str]) -> str:
    return "".join(f"{mark} {line}\n" for line in lines)
