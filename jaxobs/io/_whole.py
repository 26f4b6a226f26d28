"""Files that appear whole or not at all."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path] = ()) -> None:
    """Raise now, before any long work, if a file cannot or must not be written."""
    sources, seen = [path for path in inputs if path.exists()], set()
    for path in outputs:
        target = path.resolve()
        if not target.parent.is_dir():
            raise ValueError(f"{path}: there is no folder {path.parent}.")
        if target.exists() and not target.is_file():
            raise ValueError(f"{path}: is a folder or a device. Name a file.")
        if not os.access(target.parent, os.W_OK):
            raise ValueError(f"{path}: the folder cannot be written to.")
        if target.exists() and any(map(target.samefile, sources)):
            raise ValueError(f"{path}: is an input, and would be overwritten.")
        if target in seen:
            raise ValueError(f"{path}: is named for two outputs.")
        seen.add(target)


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """A scratch file that takes the place of `path` if the block succeeds."""
    check_outputs([path])
    target = path.resolve()
    with tempfile.TemporaryDirectory(prefix=".jaxobs-", dir=target.parent) as folder:
        scratch = Path(folder, path.name)
        yield scratch
        scratch.replace(target)
