"""All that a workflow tells its user: how far it has come, and what to doubt."""

import warnings
from collections.abc import Callable, Sequence

from numpy.typing import NDArray

from jaxobs import JaxobsWarning

_MOST_NAMED = 4  # The most groups that one note names.


class Stage(str):
    """A few words on the work in hand, which also keeps their parts for a display."""

    name: str
    done: int | None
    total: int | None

    def __new__(
        cls,
        name: str,
        done: int | None = None,
        total: int | None = None,
        detail: str = "",
    ) -> "Stage":
        detail = detail if total is None else f"{done} of {total}"
        stage = super().__new__(cls, f"{name}: {detail}" if detail else name)
        stage.name = name
        stage.done = done
        stage.total = total
        return stage


class Report:
    """A workflow's voice: it passes on progress, and keeps notes until the end."""

    def __init__(self, progress: Callable[[Stage], None] | None = None) -> None:
        self._progress = progress
        self._codes: dict[str, str] = {}  # For each note, in the order they came.

    def stage(
        self,
        name: str,
        done: int | None = None,
        total: int | None = None,
        detail: str = "",
    ) -> None:
        """Say that a stage has begun, or how many of its steps are `done`."""
        if self._progress is not None:
            self._progress(Stage(name, done, total, detail))

    def note(self, code: str, *notes: str) -> None:
        """Keep some sentences for the user. `code` is a word for their subject."""
        for note in notes:
            self._codes.setdefault(note, code)

    def finish(self) -> str:
        """Raise each note as a warning, and return them all, one a line."""
        for note, code in self._codes.items():
            warnings.warn(JaxobsWarning(note, code), stacklevel=3)
        return "\n".join(self._codes)


def name_groups(names: Sequence[str], chosen: NDArray) -> str:
    """Name the `chosen` groups in a note, or the first few of them."""
    named = [name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen]
    if len(named) == len(names) > _MOST_NAMED:
        return "every group"
    rest = f" and {len(named) - _MOST_NAMED:,} more" if len(named) > _MOST_NAMED else ""
    return "; ".join(named[:_MOST_NAMED]) + rest
