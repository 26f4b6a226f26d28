"""A user's words in a figure."""

from typing import Any


def plain(words: Any) -> str:
    """Kept from Matplotlib's mathematics parser, and free of control codes."""
    shown = "".join(c if c.isprintable() else " " for c in str(words))
    return shown.replace("$", r"\$")
