"""Files that appear whole or not at all."""

import os
import shutil
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_ENDINGS = [each for each in signal.Signals if each.name in ("SIGTERM", "SIGHUP")]
_TRIAL_BYTES = 2**22
_SCRATCH: set[Path] = set()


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
    with scratch_folder(path, target.parent) as folder:
        scratch = folder / path.name
        try:
            yield scratch
        except (OSError, RuntimeError):
            _refuse_if_full(scratch, path)
            raise
        scratch.replace(target)


def _refuse_if_full(scratch: Path, path: Path) -> None:
    """Raise an error that names `path`, if its scratch file has no room to grow.

    HDF5 does not say why a write failed, so the system is asked again.
    """
    try:
        with scratch.open("ab") as file:
            file.write(bytes(_TRIAL_BYTES))
    except OSError as error:
        cause = f"there is no room to write it ({error.strerror})"
        raise OSError(error.errno, cause, str(path)) from None


@contextmanager
def scratch_folder(named: Path, parent: Path | None = None) -> Iterator[Path]:
    """Give a folder that is removed afterwards, even if the process is told to end.

    `named` is the file that the folder is for, which an error names.
    """

    def end(number: int, _: object) -> None:
        for each in list(_SCRATCH):
            shutil.rmtree(each, ignore_errors=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    # Only for this while: Python's handlers must wait for compiled code to return.
    with _handling(_ENDINGS, signal.SIG_DFL, end):
        folder = Path(parent or tempfile.gettempdir(), f".jaxobs-{uuid.uuid4().hex}")
        try:
            _SCRATCH.add(folder)
            try:
                folder.mkdir(0o700)
            except OSError as error:  # The hidden folder would mean nothing to a user.
                raise OSError(error.errno, error.strerror, str(named)) from None
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
            _SCRATCH.discard(folder)


@contextmanager
def interrupt_deferred() -> Iterator[None]:
    """Hold Ctrl-C until the block ends. Amid a write, xarray can hang on its locks."""
    pressed = []
    usual = signal.default_int_handler
    with _handling([signal.SIGINT], usual, lambda *_: pressed.append(True)):
        yield
    if pressed:
        raise KeyboardInterrupt


@contextmanager
def _handling(numbers: Iterable[int], usual: Any, handler: Any) -> Iterator[None]:
    """Take over those signals that still have their `usual` handler."""
    allowed = threading.current_thread() is threading.main_thread()
    taken = [each for each in numbers if allowed and signal.getsignal(each) == usual]
    try:
        for number in taken:
            signal.signal(number, handler)
        yield
    finally:
        for number in taken:
            signal.signal(number, usual)
