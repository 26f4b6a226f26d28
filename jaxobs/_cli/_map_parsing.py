"""The text of the options of `jaxobs map`, read as numbers, fields and ranges."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any


def parse_numbers(option: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            f"{option} takes numbers, with no unit; got {text!r}."
        ) from None


def parse_parameter(option: str, text: str | None) -> Any:
    """Read a number or a field, one for each axis, or pairs of a depth and a value."""
    if text is not None and any(map(_is_a_field, text.split(","))):
        parts = [
            x if _is_a_field(x) else parse_parameter(option, x) for x in text.split(",")
        ]
        return parts if parts[1:] else parts[0]
    if text is None or ":" not in text:
        numbers = parse_numbers(option, text)
        return numbers[0] if numbers and len(numbers) == 1 else numbers
    pairs = [
        parse_numbers(option, pair.replace(":", ",")) or [] for pair in text.split(",")
    ]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"{option} by level takes DEPTH:VALUE,...; got {text!r}.")
    return {pair[0]: pair[1] for pair in pairs}


def _is_a_field(text: str) -> bool:
    return (
        bool(re.search(r"\.(nc4?|cdf|zarr)/?(:|$)", text))
        or Path(text.rpartition(":")[0] or text).is_file()
    )


def parse_velocity(text: str | None) -> list | None:
    velocity = parse_parameter("--velocity", text)
    if text is not None and not isinstance(velocity, list):
        raise ValueError(
            f"--velocity takes two numbers or fields, as U,V; got {text!r}."
        )
    return velocity


def parse_number_or_name(text: str | None) -> Any:
    try:
        return parse_parameter("--noise", text)
    except ValueError:
        return text


def parse_years(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (years := re.fullmatch(r"(\d{4})(?:[-,/:](\d{4}))?", text.strip())):
        raise ValueError(f"--years takes a range such as 1991-2020, got {text!r}.")
    return int(years[1]), int(years[2] or years[1])


def parse_attributes(words: Iterable[str]) -> dict[str, str]:
    parts = [word.partition("=") for word in words]
    if not all(sign for _, sign, _ in parts):
        raise ValueError("--attribute takes NAME=TEXT, such as license=CC-BY-4.0.")
    return {name: text for name, _, text in parts}
