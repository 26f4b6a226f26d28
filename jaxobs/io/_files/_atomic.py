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

# Windows has no SIGHUP.
_ENDING_SIGNALS = [x for x in signal.Signals if x.name in ("SIGTERM", "SIGHUP")]
_TRIAL_BYTES = 2**22  # A write of this size tests whether a disk is full.
_SCRATCH_FOLDERS: set[Path] = set()  # All that exist now, in any thread.


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path] = ()) -> None:
    """Raise now, before any long work, if a file cannot or must not be written."""
    sources = [path for path in inputs if path.exists()]
    seen = set()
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
    """Yield a scratch file, which takes the place of `path` if the block succeeds."""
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
    """Yield a folder that is removed afterwards, even if the process is told to end.

    `named` is the file that the folder is for, which an error names. The folder is made
    in `parent`, or else in the system's temporary folder.
    """

    def clean_up_and_end(signal_number: int, _: object) -> None:
        for scratch in list(_SCRATCH_FOLDERS):
            shutil.rmtree(scratch, ignore_errors=True)
        signal.signal(signal_number, signal.SIG_DFL)
        signal.raise_signal(signal_number)

    # The handler is not left in place, since it must wait for compiled code to return.
    with _signals_handled(_ENDING_SIGNALS, signal.SIG_DFL, clean_up_and_end):
        folder = Path(parent or tempfile.gettempdir(), f".jaxobs-{uuid.uuid4().hex}")
        try:
            _SCRATCH_FOLDERS.add(folder)
            try:
                folder.mkdir(0o700)
            except OSError as error:  # The hidden folder would mean nothing to a user.
                raise OSError(error.errno, error.strerror, str(named)) from None
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
            _SCRATCH_FOLDERS.discard(folder)


@contextmanager
def interrupt_deferred() -> Iterator[None]:
    """Hold Ctrl-C until the block ends. Amid a write, xarray can hang on its locks."""
    pressed = []
    usual = signal.default_int_handler
    with _signals_handled([signal.SIGINT], usual, lambda *_: pressed.append(True)):
        yield
    if pressed:
        raise KeyboardInterrupt


@contextmanager
def _signals_handled(
    signals: Iterable[int], usual_handler: Any, handler: Any
) -> Iterator[None]:
    """Give `handler` those signals that still have their usual one, within the block.

    Python lets only the main thread set a handler, so any other thread changes nothing.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    taken_over = [
        x for x in signals if is_main_thread and signal.getsignal(x) == usual_handler
    ]
    try:
        for number in taken_over:
            signal.signal(number, handler)
        yield
    finally:
        for number in taken_over:
            signal.signal(number, usual_handler)
