"""R as JEDI takes it: correlations in a file, standard deviations in its YAML."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import yaml
from numpy.typing import ArrayLike

from jaxobs import __version__
from jaxobs.io._datasets import FORMAT_VERSION
from jaxobs.io._files import count_of, written_whole
from jaxobs.io._formats._matrix import (
    channel_numbers,
    definite_as,
    symmetric_covariance,
)

# Each of UFO's actions, with the name of the number that it takes.
_ASSIGN = "assign error", "error parameter"
_INFLATE = "inflate error", "inflation factor"


class JediRange(NamedTuple):
    """The values of a variable of MetaData from `low` up to `high`."""

    variable: str
    low: float
    high: float
    includes_high: bool


class JediFilter(NamedTuple):
    """The error of a variable or channel, at the locations within all of `where`.

    Attributes:
        variable: The observed variable, by IODA's name.
        channel: Its channel, or None if it has none.
        variance: The variance to assign, or with `is_factor` what to multiply it by.
        is_factor: Whether the filter inflates the error, and does not assign it.
        where: The ranges that select the locations.
    """

    variable: str
    channel: int | None
    variance: float
    is_factor: bool = False
    where: Sequence[JediRange] = ()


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
) -> str:
    """Write UFO's file of correlations between channels, or between variables.

    UFO takes no standard deviations from the file, so filters must give those. They are
    kept in it too, as `obserror_standard_deviations`, which UFO does not read.

    Args:
        path: The netCDF-4 file to write.
        covariance: Symmetric, with correlations that are positive definite in float32.
        channels: The channel number of each row. Give this or `variables`.
        variables: The variable name of each row.

    Returns:
        The `obs error` entry of the observer's YAML configuration.
    """
    path = Path(path)
    covariance = symmetric_covariance(path, covariance)
    model = {
        "covariance model": "cross variable covariances",
        "input file": _quoted_name(str(path)),
    }
    if (channels is None) == (variables is None):
        raise ValueError("Give either `channels` or `variables`.")
    if variables is not None:
        _check_names(variables, len(covariance))
    std = np.sqrt(covariance.diagonal())
    correlation = definite_as(path, covariance / np.outer(std, std), np.float32)
    if channels is None:
        axis, key = "nvars", "variables"
        labels = np.array(variables, object)
    else:
        axis, key = "nchannels", "channels"
        labels = channel_numbers(channels, len(std))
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
    return _as_yaml({"obs error": model})


def jedi_filter_lines(filters: Sequence[JediFilter]) -> str:
    """Return the YAML filters that give JEDI these errors, as standard deviations.

    They are deferred, because UFO would otherwise run them before every filter that
    needs the model, and those would change the errors again.

    >>> print(jedi_filter_lines([JediFilter("brightnessTemperature", 7, 0.25)]), end="")
    obs filters:
    - filter: Perform Action
      filter variables:
      - name: "brightnessTemperature"
        channels: 7
      action:
        name: assign error
        error parameter: 0.5
      defer to post: true
    """
    return _as_yaml({"obs filters": list(map(_filter_entry, filters))})


def _filter_entry(error: JediFilter) -> dict[str, Any]:
    """Return one filter as the mapping that its YAML holds."""
    with np.errstate(over="ignore", invalid="ignore"):
        std = np.float32(np.sqrt(error.variance))
    if not 0 < std < np.inf:
        raise ValueError(
            f"The variance of {error.variable!r} is {error.variance:g}. Its root must "
            "be positive and finite in float32."
        )
    variable: dict[str, Any] = {"name": _quoted_name(error.variable)}
    if error.channel is not None:
        variable["channels"] = int(channel_numbers([error.channel], 1)[0])
    entry: dict[str, Any] = {"filter": "Perform Action", "filter variables": [variable]}
    if error.where:
        entry["where"] = list(map(_where_entry, error.where))
    action, parameter = _INFLATE if error.is_factor else _ASSIGN
    return entry | {
        "action": {"name": action, parameter: float(str(std))},
        "defer to post": True,
    }


def _where_entry(extent: JediRange) -> dict[str, Any]:
    """Return one range as an entry of a filter's `where`."""
    condition = {
        "variable": {"name": _quoted_name(f"MetaData/{extent.variable}")},
        "value": "is_valid",  # UFO takes a missing value as within any range.
        "minvalue": float(extent.low),
        "maxvalue": float(extent.high),
    }
    return condition if extent.includes_high else condition | {"max_exclusive": True}


def _check_names(variables: Sequence[str], count: int) -> None:
    """Refuse `variables` unless they are `count` different, printable names."""
    if isinstance(variables, str) or not len(variables) == len(set(variables)) == count:
        raise ValueError(
            f"`variables` needs {count_of(count, 'different name')}, got {variables!r}."
        )
    for variable in variables:
        _quoted_name(variable)


def _as_yaml(entries: dict[str, Any]) -> str:
    return yaml.dump(
        entries, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=np.inf
    )


def _quoted_name(text: str) -> str:
    """Mark a name to be quoted in the YAML, and refuse one that is not printable."""
    if not (isinstance(text, str) and text and text.isprintable()):
        raise ValueError(
            f"A name in JEDI's configuration must be printable, got {text!r}."
        )
    return _Quoted(text)
