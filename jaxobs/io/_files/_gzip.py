"""Files that may be gzipped."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxobs.io._files._atomic import scratch_folder

MOST_UNZIPPED_BYTES = 10**9


def head_of(path: Path) -> bytes:
    """Enough of a file's start to tell its format."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        # What one look takes from a pipe would be lost to the next.
        raise ValueError(f"{path}: is a pipe or a device. Save it as a file first.")
    try:
        with path.open("rb") as file:
            return file.read(4096)
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror}).") from None


@contextmanager
def unzipped(path: Path) -> Iterator[Path]:
    """Give `path` itself, or a temporary plain copy of it if it is gzipped."""
    if path.is_dir() or not head_of(path).startswith(b"\x1f\x8b"):
        yield path
        return
    with scratch_folder(path) as folder:
        plain = folder / "plain"
        try:
            with gzip.open(path) as source, plain.open("wb") as target:
                while piece := source.read(1 << 20):
                    if target.tell() + len(piece) > MOST_UNZIPPED_BYTES:
                        raise ValueError(
                            f"{path}: unpacks to over {MOST_UNZIPPED_BYTES / 1e9:g} "
                            "GB, the limit. Split a table, and unpack any other file "
                            "yourself."
                        )
                    target.write(piece)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path}: damaged or cut short ({error}).") from None
        except OSError as error:
            cause = f"cannot be unpacked in {folder.parent} ({error.strerror})"
            raise OSError(error.errno, cause, str(path)) from None
        yield plain
