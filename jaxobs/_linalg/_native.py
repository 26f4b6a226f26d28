"""The sweeps of the C++ kernel in `kernel/`, which a CPU runs where it was built.

The five sweeps here have the names and the meanings of those in `_sweeps`.
"""

import ctypes
import functools
import importlib
import os
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
from jaxtyping import Array

from jaxobs._choices import check_choice

if TYPE_CHECKING:
    from jaxobs._linalg._plan import Plan
    from jaxobs._linalg._rows import Rows

LIBRARY = Path(__file__).with_name("kernel") / "libjaxobs.so"

_HANDLERS = "gram", "eliminate", "substitute", "invert", "invert_tangent"
# In the order of `Routines` in `kernel/dense.h`.
_BLAS = "dgemm", "dgemv", "dsymm", "dsyrk", "dtrmm"
_LAPACK = "dpotrf", "dtrtri"
_REMEDY = (
    "Maps take several times longer without it. To get it, install a C++ compiler (g++ "
    "or clang++), and repeat `pip install` with `--force-reinstall --no-cache-dir`."
)


def is_usable() -> bool:
    """Return whether a CPU's work goes to the kernel, as `JAXOBS_SOLVER` allows."""
    return _is_wanted() and _load() is None


def is_native() -> bool:
    """Return whether work on JAX's default device goes to the kernel."""
    return jax.default_backend() == "cpu" and is_usable()


def kernel_fault() -> str | None:
    """Return what keeps the kernel from work that it should do, and the remedy."""
    return _load() if jax.default_backend() == "cpu" and _is_wanted() else None


def describe_solver() -> str:
    """Return which sparse solver is in use, and on which device."""
    device = jax.local_devices()[0]
    kind = "" if device.device_kind == device.platform else f" ({device.device_kind})"
    solver = "native" if is_native() else "plain JAX"
    return f"{solver} solver on {device.platform}{kind}"


def _is_wanted() -> bool:
    choice = os.environ.get("JAXOBS_SOLVER") or "auto"
    check_choice("JAXOBS_SOLVER", choice, ("auto", "jax"))
    return choice == "auto"


@functools.cache
def _load() -> str | None:
    """Register the kernel with XLA. If that fails, return why, with the remedy."""
    if not LIBRARY.is_file():
        return f"The native solver was not built. {_REMEDY}"
    try:
        library = ctypes.CDLL(str(LIBRARY))
        if library.jaxobs_checksum() != _checksum_of_sources():
            raise OSError("its sources have changed since it was built")
        library.jaxobs_set_routines(_scipy_routines())
        # Once the backend runs, a refusal by XLA is raised here, and not as it starts.
        jax.devices("cpu")
        for name in _HANDLERS:
            handler = jax.ffi.pycapsule(getattr(library, f"jaxobs_{name}"))
            jax.ffi.register_ffi_target(f"jaxobs_{name}", handler, platform="cpu")
    except (OSError, RuntimeError, AttributeError) as error:
        return f"The native solver cannot be loaded ({error}). {_REMEDY}"
    return None


def gram(plan: "Plan", terms: tuple["Rows", ...]) -> Array:
    entries = jax.ShapeDtypeStruct(plan.places.shape, terms[0].coefficients.dtype)
    arguments = []
    for rows in terms:
        arguments += [rows.nodes.astype("int32"), rows.coefficients, rows.slots(plan)]
    return jax.ffi.ffi_call("jaxobs_gram", entries)(*arguments)


def eliminate(plan: "Plan", entries: Array) -> Any:
    shapes = (plan.tree.factor_length,), ()
    results = tuple(jax.ShapeDtypeStruct(shape, entries.dtype) for shape in shapes)
    return _call("eliminate", results, plan, plan.places, entries)


def substitute(plan: "Plan", panels: Array, right_sides: Array) -> Array:
    return _call("substitute", right_sides, plan, panels, right_sides)


def invert(plan: "Plan", panels: Array) -> Array:
    entries = jax.ShapeDtypeStruct(plan.places.shape, panels.dtype)
    return _call("invert", entries, plan, plan.places, panels)


def invert_tangent(plan: "Plan", panels: Array, change: Array) -> Array:
    return _call("invert_tangent", change, plan, plan.places, panels, change)


def _call(name: str, like: Any, plan: "Plan", *arguments: Array) -> Any:
    """Call a sweep of the kernel, whose results have the shapes and types of `like`."""
    call = jax.ffi.ffi_call(f"jaxobs_{name}", like)
    return call(plan.fronts, plan.in_parent, *arguments)


def _checksum_of_sources() -> int:
    """Return the checksum that a library built from the present sources would hold."""
    sources = sorted(LIBRARY.parent.glob("*.[ch]*"))
    return (
        zlib.crc32("".join(path.read_text("utf-8") for path in sources).encode()) >> 1
    )


def _scipy_routines() -> ctypes.Array:
    """Return the addresses of the BLAS and LAPACK routines that SciPy ships."""
    cython_blas = importlib.import_module("scipy.linalg.cython_blas")
    cython_lapack = importlib.import_module("scipy.linalg.cython_lapack")
    # Cython wraps each address in a capsule, which is named by the routine's signature.
    api = ctypes.pythonapi
    text, address = ctypes.c_char_p, ctypes.c_void_p
    signature_of = ctypes.PYFUNCTYPE(text, ctypes.py_object)(("PyCapsule_GetName", api))
    address_of = ctypes.PYFUNCTYPE(address, ctypes.py_object, text)(
        ("PyCapsule_GetPointer", api)
    )
    addresses = []
    for module, names in ((cython_blas, _BLAS), (cython_lapack, _LAPACK)):
        for name in names:
            capsule = vars(module)["__pyx_capi__"][name]
            if b"64" in (signature := signature_of(capsule)):
                raise OSError("this SciPy's BLAS takes 64-bit integers")
            addresses.append(address_of(capsule, signature))
    loaded_blas = ctypes.CDLL(cython_blas.__file__)
    # With this routine, the kernel keeps OpenBLAS from starting threads of its own.
    set_threads = getattr(loaded_blas, "openblas_set_num_threads_local", None)
    addresses.append(ctypes.cast(set_threads, address) if set_threads else None)
    return (address * len(addresses))(*addresses)
