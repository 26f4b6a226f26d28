"""Words that agree with a count, for messages."""

from typing import SupportsInt


def count_of(count: SupportsInt, noun: str) -> str:
    """Return a count with its noun, which must form its plural with an s.

    >>> count_of(1, "row"), count_of(12000, "row"), count_of(0, "sea node")
    ('1 row', '12,000 rows', '0 sea nodes')
    """
    return f"{int(count):,} {by_count(count, noun, noun + 's')}"


def by_count(count: SupportsInt, singular: str, plural: str) -> str:
    """Return the words that go with a count, such as "is" or "are"."""
    return singular if int(count) == 1 else plural
