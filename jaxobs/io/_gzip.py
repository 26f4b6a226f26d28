"""Files that may be gzipped."""

import gzip
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def head_of(path: Path) -> bytes:
    """Enough of a file's start to tell its format."""
    try:
        with path.open("rb") as file:
            return file.read(4096)
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror}).") from None


@contextmanager
def unzipped(path: Path) -> Iterator[Path]:
    """`path` itself, or a temporary plain copy if it is gzipped."""
    if not head_of(path).startswith(b"\x1f\x8b"):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="jaxobs-") as folder:
        plain = Path(folder, "plain")
        try:
            with gzip.open(path) as source, plain.open("wb") as target:
                shutil.copyfileobj(source, target, 1 << 20)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path}: damaged or cut short ({error}).") from None
        yield plain
