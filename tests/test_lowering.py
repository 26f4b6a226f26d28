"""Every public name of the core lowers for CUDA, and never calls back to the host."""

import enum
import gc
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxobs
from tests import core_calls
from tests.core_calls import NOT_SMOOTH, SMOOTH

CORE = "geometry", "covariance", "analysis", "ensemble", "matching", "estimate"
# Their results set shapes or are plain numbers, so the manual calls them outside `jit`.
ON_THE_HOST = {
    "analysis.pseudo_points",
    "covariance.shortening_factor",
    "matching.Match.likelihood",
}

CASES = SMOOTH | NOT_SMOOTH
_TRACING_FOR = jax.make_user_context()


@pytest.fixture
def accelerator(monkeypatch):
    """Take the branches that a GPU would, and keep those traces from other tests."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    gc.disable()  # Tracing makes many objects and little garbage.
    with _TRACING_FOR("cuda"):
        yield
    gc.enable()


def foreign_calls(case, smooth):
    """What its CUDA program calls, other than kernels on the device."""

    def arrays(s):
        return [x for x in jax.tree.leaves(case(s)) if isinstance(x, jax.Array)]

    def total(s):
        found = arrays(s)
        return sum(
            x.real.sum() for x in found if jnp.issubdtype(x.dtype, jnp.inexact)
        ), found

    function = jax.jit(jax.grad(total, has_aux=True) if smooth else arrays)
    module = jax.export.export(function, platforms=["cuda"])(1.0).mlir_module()
    calls = set(re.findall(r"custom_call @([\w.]+)", module))
    return {
        call for call in calls if not call.startswith(("cusolver", "cublas", "cu_"))
    }


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("name", CASES)
def test_lowers_for_cuda_with_no_host_callback(name):
    assert not foreign_calls(CASES[name], smooth=name in SMOOTH)


def test_a_host_callback_would_not_pass():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|platform"):
        foreign_calls(lambda s: jax.pure_callback(np.sin, s, s), smooth=False)


def names_in(code):
    """The names that it uses, directly or through the cases' shared functions."""
    names = set(code.co_names)
    inner = [x for x in code.co_consts if inspect.iscode(x)]
    called = (getattr(core_calls, name, None) for name in names)
    inner += [f.__code__ for f in called if inspect.isfunction(f)]
    return names.union(*(names_in(x) for x in inner if x is not code))


def test_every_public_function_and_method_has_a_case():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    documented, wanted = set(re.findall(r"(\w+)\(", page)), set()
    for package in CORE:
        for name in getattr(jaxobs, package).__all__:
            value = getattr(getattr(jaxobs, package), name)
            if not inspect.isclass(value):
                wanted.add(f"{package}.{name}")
            elif not issubclass(value, enum.Enum):  # A plain result has no methods.
                inherited = dir(tuple) if issubclass(value, tuple) else ()
                wanted |= {
                    f"{package}.{name}.{method}"
                    for method, _ in inspect.getmembers(value, inspect.isroutine)
                    if method in documented and method not in inherited
                }
    covered = {
        name if used == name.split(".")[1] and name in wanted else f"{name}.{used}"
        for label, case in CASES.items()
        for name in label.split()
        for used in names_in(case.__code__)
    }
    assert wanted - covered == ON_THE_HOST
