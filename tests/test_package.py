"""The public names are documented, and the packages load only what they need."""

import inspect
import re
import subprocess
import sys
import typing
from operator import attrgetter
from pathlib import Path

import pytest

import jaxobs
from tools.manual import public_names

ROOT = Path(__file__).parents[1]
PUBLIC = {
    f"{package}.{name}": methods
    for package in jaxobs.__all__
    for name, methods in public_names(package).items()
}


def resolve(name):
    return attrgetter(name)(jaxobs)


@pytest.mark.parametrize("package", jaxobs.__all__)
def test_public_names_are_those_of_the_reference(package):
    assert sorted(resolve(package).__all__) == sorted(public_names(package))


def undescribed(function, docstring):
    """Return the parameters that have no entry of their own in a docstring."""
    names = inspect.signature(function).parameters.keys() - {"self", "cls"}
    return {x for x in names if not re.search(rf"^\s+\**{x}:", docstring, re.MULTILINE)}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_and_describes_its_parts(name):
    value = resolve(name)
    docstring = inspect.getdoc(value)
    assert ">>> " in docstring
    # Users build only the classes that have arguments. Others have private fields too.
    if inspect.isroutine(value) or issubclass(value, tuple) or "Args:" in docstring:
        assert undescribed(value, docstring) == set()
    for method in (getattr(value, member) for member in PUBLIC[name]):
        assert inspect.getdoc(method)
        if inspect.isroutine(method):
            assert undescribed(method, inspect.getdoc(method)) == set()


def classes_in(annotation):
    """Yield the classes of jaxobs that a type annotation mentions."""
    origin = typing.get_origin(annotation) or annotation
    if inspect.isclass(origin) and origin.__module__.startswith("jaxobs"):
        yield origin
    for argument in typing.get_args(annotation):
        yield from classes_in(argument)


def test_whatever_is_returned_has_a_public_name():
    values = list(map(resolve, PUBLIC))
    methods = [resolve(f"{name}.{x}") for name in PUBLIC for x in PUBLIC[name]]
    returned = {
        result
        for function in filter(inspect.isroutine, values + methods)
        for result in classes_in(function.__annotations__.get("return"))
    }
    assert len(returned) > 30
    assert returned - set(values) == set()


@pytest.mark.parametrize(
    ("modules", "absent"),
    [
        ("jaxobs", "jax xarray matplotlib"),
        ("jaxobs._cli", "jax numpy xarray matplotlib"),
        ("jaxobs.io", "jax matplotlib"),
        ("jaxobs.estimate", "xarray pandas matplotlib"),
    ],
)
def test_imports_load_only_what_they_need(modules, absent):
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not set(loaded) & set(absent.split())


def test_a_folder_of_io_or_xr_is_imported_only_through_its_init():
    folders = [
        path
        for name in ("io", "xr")
        for path in (ROOT / "jaxobs" / name).glob("_[a-z]*/")
    ]
    assert len(folders) > 10
    for folder in filter(Path.is_dir, folders):
        inner = (
            rf"(from|import) jaxobs\.{folder.parent.name}\.{folder.name}(\.| import _)"
        )
        outside = (
            x for x in (ROOT / "jaxobs").rglob("*.py") if folder not in x.parents
        )
        assert not [
            x for x in outside if re.search(inner, x.read_text(encoding="utf-8"))
        ]
