"""The text of options, read as numbers, fields, ranges and assignments."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any


def parse_assignments(option: str, words: list[str] | None) -> dict[str, list[str]]:
    """Read words of the form NAME=VALUE,... A name that comes again gains values."""
    values_by_name: dict[str, list[str]] = {}
    for word in words or ():
        name, _, values = word.partition("=")
        if not (name and values):
            raise ValueError(f"{option} takes NAME=VALUE, got {word!r}.")
        values_by_name.setdefault(name, []).extend(values.split(","))
    return values_by_name


def parse_numbers(option: str, text: str | None) -> list[float] | None:
    """Read numbers that commas separate. `option` is what an error calls them."""
    if text is None:
        return None
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            f"{option} takes numbers, with no unit; got {text!r}."
        ) from None


def parse_parameter(option: str, text: str | None) -> Any:
    """Read a parameter of a map.

    It is a number or a field's FILE:VARIABLE, a list of those with one for each axis,
    or pairs of DEPTH:VALUE, which become a dictionary.
    """
    if text is None:
        return None
    parts = text.split(",")
    if any(map(_names_a_field, parts)):
        values = [
            part if _names_a_field(part) else parse_parameter(option, part)
            for part in parts
        ]
    elif ":" in text:
        return _parse_by_level(option, text)
    else:
        values = parse_numbers(option, text) or []
    return values[0] if len(values) == 1 else values


def _parse_by_level(option: str, text: str) -> dict[float, float]:
    values_by_depth = {}
    for part in text.split(","):
        pair = parse_numbers(option, part.replace(":", ",")) or []
        if len(pair) != 2:
            raise ValueError(f"{option} by level takes DEPTH:VALUE,...; got {text!r}.")
        depth, value = pair
        values_by_depth[depth] = value
    return values_by_depth


def _names_a_field(text: str) -> bool:
    has_suffix = bool(re.search(r"\.(nc4?|cdf|zarr)/?(:|$)", text))
    return has_suffix or Path(text.rpartition(":")[0] or text).is_file()


def parse_velocity(text: str | None) -> list | None:
    """Read the eastward and the northward part of a flow."""
    velocity = parse_parameter("--velocity", text)
    if text is not None and not isinstance(velocity, list):
        raise ValueError(
            f"--velocity takes two numbers or fields, as U,V; got {text!r}."
        )
    return velocity


def parse_noise(text: str | None) -> Any:
    """Read the noise as any other parameter, or else as the name of a column."""
    try:
        return parse_parameter("--noise", text)
    except ValueError:
        return text


def parse_years(text: str | None) -> tuple[int, int] | None:
    """Read a year, or a range of years, as the first and the last."""
    if text is None:
        return None
    match = re.fullmatch(r"(\d{4})(?:[-,/:](\d{4}))?", text.strip())
    if not match:
        raise ValueError(f"--years takes a range such as 1991-2020, got {text!r}.")
    first, last = match.groups()
    return int(first), int(last or first)


def parse_attributes(words: Iterable[str]) -> dict[str, str]:
    """Read words of the form NAME=TEXT, whose text may hold commas and equals signs."""
    attributes = {}
    for word in words:
        name, equals_sign, text = word.partition("=")
        if not equals_sign:
            raise ValueError("--attribute takes NAME=TEXT, such as license=CC-BY-4.0.")
        attributes[name] = text
    return attributes
