"""Compile the native solver as the package is built, if there is a C++ compiler.

`CXX` names the compiler, and `CXXFLAGS` adds to its options. Where it is missing or
fails, the package is built all the same, and runs the solver in plain JAX.
"""

import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import zlib
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

KERNEL = Path("jaxobs", "_linalg", "kernel")
LIBRARY = "libjaxobs.so"
OPTIONS = "-std=c++17", "-O3", "-shared", "-fPIC", "-fvisibility=hidden", "-pthread"


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        sources, self.scratch = Path(self.root, KERNEL), tempfile.mkdtemp()
        # An editable install imports from the checkout, so its library must lie there.
        library = Path(sources if version == "editable" else self.scratch, LIBRARY)
        try:
            compile_kernel(sources, library)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The native solver is not built: {error}")
            return
        if version != "editable":
            build_data["force_include"][str(library)] = (KERNEL / LIBRARY).as_posix()
            # ctypes loads the library, so it serves every version of Python. It is not
            # audited for other systems, so its tag makes no promise of them.
            platform = next(
                tag for tag in platform_tags() if not re.match("(many|musl)linux", tag)
            )
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def finalize(
        self, version: str, build_data: dict[str, Any], artifact_path: str
    ) -> None:
        shutil.rmtree(self.scratch)


def compile_kernel(sources: Path, library: Path) -> None:
    installed = filter(shutil.which, ("c++", "g++", "clang++"))
    compiler = shlex.split(os.environ.get("CXX", "")) or [next(installed, "c++")]
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise OSError("jaxlib, which holds XLA's headers, is not installed.")
    headers = "-isystem", Path(jaxlib.origin).with_name("include")
    options = *OPTIONS, *shlex.split(os.environ.get("CXXFLAGS", "")), *headers
    # `_native.py` takes the same sum, in order to refuse a library that is out of date.
    text = "".join(path.read_text("utf-8") for path in sorted(sources.glob("*.[ch]*")))
    checksum = f"-DJAXOBS_CHECKSUM={zlib.crc32(text.encode()) >> 1}"
    command = [*compiler, *options, checksum, sources / "handlers.cc", "-o", library]
    subprocess.run(command, check=True)


if __name__ == "__main__":  # To try a change to the kernel without installing again.
    kernel = Path(__file__).parent / KERNEL
    compile_kernel(kernel, kernel / LIBRARY)
