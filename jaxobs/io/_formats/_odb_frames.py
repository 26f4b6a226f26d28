"""Decoding ODB-2 with pyodc, or with its compiled twin in a process of its own.

The twin is far faster, but damaged rows can crash it. That process runs this file as a
script, so it imports nothing from jaxobs.
"""

import importlib
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import pandas

# A frame's rows, and the offset of each of its bit fields by column and name.
Frame = tuple[pandas.DataFrame, dict[tuple[str, str], int]]

_WORTH_A_PROCESS = 1 << 20  # Bytes that pyodc decodes while a process starts.
_NO_LIBRARY = 3  # The child's exit status if it cannot load the compiled decoder.


def decode_frames(file: Path, name: Path) -> list[Frame]:
    """Decode every frame of a file, in a child process if the file is large."""
    try:
        pyodc = importlib.import_module("pyodc")
    except ImportError:
        raise ValueError(
            f"{name}: reading ODB-2 needs pyodc. Install it with `pip install pyodc`."
        ) from None
    damaged = f"{name}: damaged: its rows cannot be decoded"
    if file.stat().st_size > _WORTH_A_PROCESS:
        with tempfile.TemporaryDirectory(prefix="jaxobs-") as folder:
            result = Path(folder, "frames")
            command = [sys.executable, "-P", __file__, file, result]
            code = subprocess.run(command, capture_output=True).returncode
            if code == 0:
                with result.open("rb") as stream:
                    return pickle.load(stream)
        if code != _NO_LIBRARY:
            raise ValueError(f"{damaged} (the decoder ended with status {code}).")
    try:
        return _frames(pyodc, file)
    except Exception as error:  # It raises anything, assertions included.
        raise ValueError(f"{damaged} ({error!r}).") from None


def _frames(decoder: Any, file: Path) -> list[Frame]:
    with warnings.catch_warnings(), file.open("rb") as stream:
        warnings.simplefilter("ignore")  # About the decoder's own use of pandas.
        reader = decoder.Reader(stream)
        return [(frame.dataframe(), _offsets(frame)) for frame in reader.frames]


def _offsets(frame: Any) -> dict[tuple[str, str], int]:
    return {
        (column.name, field.name): field.offset
        for column in frame.columns
        for field in column.bitfields or ()
    }


if __name__ == "__main__":
    try:
        codc = importlib.import_module("codc")
    except (ImportError, OSError, RuntimeError):
        sys.exit(_NO_LIBRARY)
    with open(sys.argv[2], "wb") as target:
        pickle.dump(_frames(codc, Path(sys.argv[1])), target)
