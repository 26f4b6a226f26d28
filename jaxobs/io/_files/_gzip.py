"""Files that may be gzipped."""

import gzip
import math
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxobs.io._files._atomic import scratch_folder

_HEAD_BYTES = 4096
_PIECE_BYTES = 2**20
_GZIP_SIGNATURE = b"\x1f\x8b"


def head_of(path: Path) -> bytes:
    """Return a file's *head*: enough of its first bytes to tell its format."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        # What one look takes from a pipe would be lost to the next.
        raise ValueError(f"{path}: is a pipe or a device. Save it as a file first.")
    try:
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror}).") from None


@contextmanager
def unzipped(
    path: Path, limit_of: Callable[[bytes], float] = lambda _: math.inf
) -> Iterator[Path]:
    """Give `path` itself, or a temporary plain copy of it if it is gzipped.

    Given the copy's first bytes, `limit_of` returns the most that its format may have.
    No copy may take over half the room that is left on its disk.
    """
    if path.is_dir() or not head_of(path).startswith(_GZIP_SIGNATURE):
        yield path
        return
    with scratch_folder(path) as folder:
        copy = folder / "plain"
        try:
            with gzip.open(path) as source, copy.open("wb") as target:
                piece = source.read(_PIECE_BYTES)
                room = shutil.disk_usage(folder).free / 2
                limit = min(limit_of(piece[:_HEAD_BYTES]), room)
                while piece:
                    if target.tell() + len(piece) > limit:
                        raise ValueError(
                            f"{path}: unpacks to over {limit / 1e9:.3g} GB, which is "
                            f"the limit for its format or in {folder.parent}. Split it."
                        )
                    target.write(piece)
                    piece = source.read(_PIECE_BYTES)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path}: damaged or cut short ({error}).") from None
        except OSError as error:
            cause = f"cannot be unpacked in {folder.parent} ({error.strerror})"
            raise OSError(error.errno, cause, str(path)) from None
        yield copy
