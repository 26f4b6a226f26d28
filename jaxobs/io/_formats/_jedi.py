"""R as JEDI takes it: correlations in a file, standard deviations in its YAML."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import yaml
from numpy.typing import ArrayLike

from jaxobs import __version__
from jaxobs.io._datasets import FORMAT_VERSION
from jaxobs.io._files import written_whole
from jaxobs.io._formats._matrix import (
    channel_numbers,
    definite_as,
    symmetric_covariance,
)

_ASSIGN = "assign error", "error parameter"
_INFLATE = "inflate error", "inflation factor"


class _Quoted(str):
    """A user's text, which is quoted so that JEDI's parser never takes it for more."""


class _Dumper(yaml.SafeDumper):
    """Writes YAML in which `_Quoted` text has quotation marks."""


_Dumper.add_representer(
    _Quoted,
    lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", text, '"'),
)

# A YAML 1.1 parser takes 1e-05 for text, so numbers have no exponent.
_Dumper.add_representer(
    float,
    lambda dumper, number: dumper.represent_scalar(
        "tag:yaml.org,2002:float", np.format_float_positional(number, trim="0")
    ),
)


def write_jedi(
    path: str | os.PathLike[str],
    covariance: ArrayLike,
    *,
    channels: ArrayLike | None = None,
    variables: Sequence[str] | None = None,
    variable_name: str = "brightnessTemperature",
) -> str:
    """Write UFO's file of correlations between channels, or between variables.

    UFO takes no standard deviations from the file, so use the lines returned. They are
    kept in it too, as `obserror_standard_deviations`, which UFO does not read.

    Args:
        path: The netCDF-4 file to write.
        covariance: Symmetric, with correlations that are positive definite in float32.
        channels: The channel number of each row. Give this or `variables`.
        variables: The variable name of each row.
        variable_name: The variable that `channels` belong to.

    Returns:
        The `obs error` and `obs filters` entries of the observer's YAML configuration.
    """
    path = Path(path)
    covariance = symmetric_covariance(path, covariance)
    model = {
        "covariance model": "cross variable covariances",
        "input file": _printable(str(path)),
    }
    lines = _as_yaml({"obs error": model}) + jedi_error_lines(
        covariance.diagonal(),
        channels=channels,
        variables=variables,
        variable_name=variable_name,
    )
    std = np.sqrt(covariance.diagonal())
    correlation = definite_as(path, covariance / np.outer(std, std), np.float32)
    if channels is None:
        axis, key, labels = "nvars", "variables", np.array(variables, object)
    else:
        axis, key, labels = "nchannels", "channels", channel_numbers(channels, len(std))
    with (
        written_whole(path) as scratch,
        netCDF4.Dataset(scratch, "w", format="NETCDF4") as file,
    ):
        file.setncatts({"jaxobs_version": __version__, "jaxobs_format": FORMAT_VERSION})
        file.createDimension(axis, len(std))
        file.createVariable(key, str if channels is None else "i4", (axis,))[:] = labels
        file.createVariable("obserror_correlations", "f4", (axis, axis))[:] = (
            correlation
        )
        file.createVariable("obserror_standard_deviations", "f8", (axis,))[:] = std
    return lines


def jedi_error_lines(
    variance: ArrayLike,
    *,
    channels: ArrayLike | None = None,
    variables: Sequence[str] | None = None,
    variable_name: str = "brightnessTemperature",
    inflate: bool = False,
) -> str:
    """The YAML filters that give JEDI a diagonal R, as standard deviations.

    Args:
        variance: One error variance for each channel or variable.
        channels: Their channel numbers. Give this or `variables`.
        variables: Their variable names.
        variable_name: The variable that `channels` belong to.
        inflate: Take `variance` as factors on the variances that JEDI already has.

    >>> print(jedi_error_lines([0.25], channels=[7]), end="")
    obs filters:
    - filter: Perform Action
      filter variables:
      - name: "brightnessTemperature"
        channels: 7
      action:
        name: assign error
        error parameter: 0.5
    """
    variance = np.asarray(variance, np.float64)
    if variance.ndim != 1 or not variance.size:
        raise ValueError(f"`variance` needs shape (1 or more,), got {variance.shape}.")
    with np.errstate(over="ignore", invalid="ignore"):
        stds = np.sqrt(variance).astype(np.float32)
    if not (valid := np.isfinite(stds) & (stds > 0)).all():
        row = np.argmin(valid)
        raise ValueError(
            f"Variance {row + 1} is {variance[row]:g}. Its root must be positive and "
            "finite in float32."
        )
    selections = _selections(len(stds), channels, variables, variable_name)
    action, parameter = _INFLATE if inflate else _ASSIGN
    filters = [
        {
            "filter": "Perform Action",
            "filter variables": [selection],
            "action": {"name": action, parameter: float(str(std))},
        }
        for selection, std in zip(selections, stds, strict=True)
    ]
    return _as_yaml({"obs filters": filters})


def _selections(
    count: int,
    channels: ArrayLike | None,
    variables: Sequence[str] | None,
    variable_name: str,
) -> list[dict[str, Any]]:
    """Return the entry of `filter variables` for each row."""
    if channels is not None and variables is None:
        return [
            {"name": _printable(variable_name), "channels": int(channel)}
            for channel in channel_numbers(channels, count)
        ]
    if channels is not None or variables is None:
        raise ValueError("Give either `channels` or `variables`.")
    if isinstance(variables, str) or not len(variables) == len(set(variables)) == count:
        raise ValueError(
            f"`variables` needs {count} different names, got {variables!r}."
        )
    return [{"name": _printable(variable)} for variable in variables]


def _as_yaml(entries: dict[str, Any]) -> str:
    return yaml.dump(
        entries, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=np.inf
    )


def _printable(text: str) -> str:
    if not (isinstance(text, str) and text and text.isprintable()):
        raise ValueError(
            f"A name in JEDI's configuration must be printable, got {text!r}."
        )
    return _Quoted(text)
