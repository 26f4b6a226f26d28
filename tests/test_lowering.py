"""Every public name of the core lowers for CUDA, and never calls back to the host."""

import gc
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxobs
from jaxobs import ensemble, estimate, geometry
from tests import core_calls
from tests.core_calls import NOT_SMOOTH, SMOOTH
from tools.manual import public_names

CORE = "geometry", "covariance", "analysis", "ensemble", "matching", "estimate"
# Their results set shapes or are plain numbers, so the manual calls them outside `jit`.
ON_THE_HOST = {
    "geometry.Grid.curvilinear",
    "analysis.pseudo_points",
    "covariance.shortening_factor",
    "matching.Match.likelihood",
    "matching.Resolution.describe",
    "matching.first_model",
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
    """Return what a case's CUDA program calls, other than kernels on the device."""

    def arrays(s):
        return [x for x in jax.tree.leaves(case(s)) if isinstance(x, jax.Array)]

    def total(s):
        outputs = arrays(s)
        floats = [x for x in outputs if jnp.issubdtype(x.dtype, jnp.inexact)]
        return sum(x.real.sum() for x in floats), outputs

    function = jax.jit(jax.grad(total, has_aux=True) if smooth else arrays)
    module = jax.export.export(function, platforms=["cuda"])(1.0).mlir_module()
    calls = set(re.findall(r"custom_call @([\w.]+)", module))
    return {
        call for call in calls if not call.startswith(("cusolver", "cublas", "cu_"))
    }


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_lowers_for_cuda_with_no_host_callback(name):
    assert not foreign_calls(CASES[name], smooth=name in SMOOTH)


def test_a_host_callback_would_not_pass():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|platform"):
        foreign_calls(lambda s: jax.pure_callback(np.sin, s, s), smooth=False)


def names_in(code):
    """Return the names that some code uses, itself or through `core_calls`."""
    names = set(code.co_names)
    inner = [x for x in code.co_consts if inspect.iscode(x)]
    called = (getattr(core_calls, name, None) for name in names)
    inner += [f.__code__ for f in called if inspect.isfunction(f)]
    return names.union(*(names_in(x) for x in inner if x is not code))


def test_every_public_function_and_method_has_a_case():
    wanted = set()
    for package in CORE:
        for name, methods in public_names(package).items():
            value = getattr(getattr(jaxobs, package), name)
            if not inspect.isclass(value):
                wanted.add(f"{package}.{name}")
            elif not issubclass(value, tuple):
                wanted |= {
                    f"{package}.{name}.{method}"
                    for method in methods
                    if inspect.isroutine(getattr(value, method))
                }
    covered = {
        name if used == name.split(".")[1] and name in wanted else f"{name}.{used}"
        for label, case in CASES.items()
        for name in label.split()
        for used in names_in(case.__code__)
    }
    assert wanted - covered == ON_THE_HOST


def batched_work():
    """Run each kind of work whose batches an accelerator widens."""
    rng = np.random.default_rng(0)
    members, every_fourth = rng.normal(size=(4, 5000)), np.arange(0, 5000, 4)
    places, results = np.arange(5000.0), []
    for solve, size in (("global", 5000), ("columns", 100)):
        observed_nodes = every_fourth[every_fourth < size]
        localisation = ensemble.Localisation(
            places[:size], observed_nodes, half_width=3.0, solve=solve
        )
        data = (
            members[:, observed_nodes],
            np.ones(observed_nodes.size),
            1.0,
            jax.random.key(0),
        )
        update = ensemble.enkf(members[:, :size], *data, localisation=localisation)
        results.append(update.members)
    pairs = geometry.Pairs(places, np.array([0.0, 100, 200]))
    by_group = {"group": np.arange(5000) % 2, "num_groups": 2}
    return [
        *results,
        estimate.pair_covariance(pairs, members[0]).estimate.covariance,
        estimate.karspeck(members[0], members[1:], **by_group).standard_error,
    ]


@pytest.mark.slow
def test_an_accelerators_batches_give_the_same_results(request):
    expected = batched_work()
    request.getfixturevalue("accelerator")
    for on_accelerator, on_cpu in zip(batched_work(), expected, strict=True):
        np.testing.assert_allclose(on_accelerator, on_cpu, rtol=1e-9, atol=1e-12)
