"""The layers import one way, and every public name explains itself."""

import ast
import inspect
import re
import subprocess
import sys
from dataclasses import fields, is_dataclass
from importlib import import_module

import networkx as nx
import pytest

import jaxcomplete as jc
from jaxcomplete.plot import margin_map
from tests.support import ROOT

LAYERS = ["atomic", *jc._PACKAGES]
#: Part of JAX's own `DTypeLike`.
DTYPE = "type[typing.Any]"
PUBLIC = {name: getattr(jc, name) for name in jc.__all__} | {"margin_map": margin_map}
CLASSES = {name: each for name, each in PUBLIC.items() if inspect.isclass(each)}


def imports():
    """(importing module, imported module, name), also of imports inside functions."""
    for path in (ROOT / "jaxcomplete").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        own = ".".join(parts).removesuffix(".__init__")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found = [(alias.name, None) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{own} has a relative import"
                found = [(node.module, alias.name) for alias in node.names]
            else:
                continue
            if parts[1] in LAYERS:
                yield from ((own, *each) for each in found if each[0].startswith("jaxcomplete."))


def layer(module):
    return module.split(".")[1]


def test_every_package_is_a_layer():
    packages = {path.parent.name for path in (ROOT / "jaxcomplete").glob("*/__init__.py")}
    assert packages == set(jc._PACKAGES)


def test_a_layer_imports_only_what_earlier_layers_export():
    across = [each for each in imports() if layer(each[0]) != layer(each[1])]
    assert len(across) > 100
    for own, other, name in across:
        assert LAYERS.index(layer(other)) < LAYERS.index(layer(own)), (own, other)
        if layer(other) != "atomic":
            assert other.count(".") == 1 and name in import_module(other).__all__, (own, name)


@pytest.mark.parametrize(
    ("package", "allowed"), [("compiler", set()), ("io", {"atomic", "graphs", "inputs"})]
)
def test_some_layers_need_less_than_all_before_them(package, allowed):
    assert {layer(other) for own, other, _ in imports() if layer(own) == package} <= {
        package,
        *allowed,
    }


def test_there_is_no_import_circle():
    graph = nx.DiGraph()
    for own, other, name in imports():
        is_module = (ROOT / other.replace(".", "/") / f"{name}.py").exists()
        graph.add_edge(own, f"{other}.{name}" if is_module else other)
    assert list(nx.simple_cycles(graph)) == []


def test_every_library_that_the_core_imports_is_declared():
    code = "import sys, jaxcomplete as jc; jc.DAG; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert not {b"pandas", b"matplotlib", b"openpyxl", b"numba"} & set(loaded.split())
    declared = (ROOT / "pyproject.toml").read_text("utf-8").partition("[project.optional")[0]
    assert all(f'"{name}>=' in declared for name in ("jax", "networkx", "numpy", "optax", "scipy"))


def functions():
    for name, each in PUBLIC.items():
        if inspect.isfunction(each):
            yield pytest.param(each, each.__doc__, id=name)
    for name in ("DAG", "Graph"):
        yield pytest.param(CLASSES[name].__init__, CLASSES[name].__doc__, id=name)
    for name, owner in CLASSES.items():
        for member, each in inspect.getmembers(owner, inspect.isroutine):
            if member[0] != "_" and (getattr(each, "__module__", "") or "").startswith("jaxc"):
                yield pytest.param(each, each.__doc__, id=f"{name}.{member}")


@pytest.mark.parametrize(("function", "text"), list(functions()))
def test_help_names_every_argument_and_its_type(function, text):
    assert text
    for name, parameter in inspect.signature(function).parameters.items():
        if name != "self":
            assert re.search(rf"^ +{name}: \S", text, re.MULTILINE), name
            assert parameter.annotation is not parameter.empty, name
            assert not re.search(r"\bAny\b", str(parameter.annotation).replace(DTYPE, "")), name
    if "." not in function.__qualname__:
        assert "Returns:" in text and ">>>" in text


@pytest.mark.parametrize("name", CLASSES)
def test_help_names_every_member_of_a_result(name):
    owner = CLASSES[name]
    members = [each.name for each in fields(owner)] if is_dataclass(owner) else []
    members += [*getattr(owner, "_fields", ()), *getattr(owner, "__members__", ())]
    assert "Attributes:" in owner.__doc__
    assert [each for each in members if each[0] != "_" and f" {each}: " not in owner.__doc__] == []
