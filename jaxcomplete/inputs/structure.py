"""A graph as the static part of compiled code.

Plans and code are cached by its structure, and not by its names. `jax.export` stores it as JSON.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, wraps
from typing import Any, TypeVar, dataclass_transform

import jax

from jaxcomplete.graphs import DAG, DAGBatch, Graph, LabelledMatrix, Pattern
from jaxcomplete.runtime import bounded_jit, cache_key

#: How many graphs keep their plans and programs.
GRAPHS_CACHED = 256
#: Of the JSON that holds a pytree's static part: its graph, names and space.
_VERSION = 1
Result = TypeVar("Result")
Kind = TypeVar("Kind", bound=type)


def by_structure(
    size: int = GRAPHS_CACHED,
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`lru_cache` for a function of a graph, which it sees with positions for names."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        cached = lru_cache(size)(lambda _, *args: function(*args))
        return wraps(function)(lambda graph, *args: cached(cache_key(), graph._unnamed, *args))

    return decorate


def graph_jit(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`bounded_jit` for a function of a graph, which it sees with positions for names.

    Results that carry a graph lose the names on their way in, and get them on their way out. Their
    class lists, in `_named_fields`, the fields that hold a graph or another such result.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        compiled = bounded_jit(*static)(function)

        @wraps(function)
        def call(graph: Pattern, *args: Any, **kwargs: Any) -> Result:
            unnamed = graph._unnamed
            result = compiled(unnamed, *(_named_as(unnamed, each) for each in args), **kwargs)
            return _named_as(graph, result)

        return call

    return decorate


def batch_jit(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """As `graph_jit`, for a function of a `DAGBatch` that returns arrays."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        compiled = bounded_jit(*static, by_first=False)(function)
        return wraps(function)(lambda dags, *args: compiled(dags._unnamed, *args))

    return decorate


def _named_as(graph: Pattern, item: Any) -> Any:
    if isinstance(item, Pattern):
        return graph if item._unnamed is graph._unnamed else _renamed(item, graph)
    if type(item) is tuple:
        return tuple(_named_as(graph, each) for each in item)
    fields = getattr(type(item), "_named_fields", ())
    if not fields:
        return item
    return replace(item, **{name: _named_as(graph, getattr(item, name)) for name in fields})


@lru_cache(GRAPHS_CACHED)
def _renamed(other: Pattern, graph: Pattern) -> Pattern:
    return other._renamed(graph.nodes)


def exportable(kind: Kind) -> Kind:
    """Lets `jax.export` serialise a named tuple, or a class that is a pytree already."""
    name = f"jaxcomplete.{kind.__name__}"
    if hasattr(kind, "_fields") and kind is not LabelledMatrix:
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            kind, serialized_name=name, serialize_auxdata=_dump, deserialize_auxdata=_load
        )
    return kind


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def record(kind: Kind) -> Kind:
    """A frozen dataclass that is a pytree, and `exportable`. It keeps any `repr` that it has."""
    made: Any = dataclass(frozen=True, eq=False, repr=kind.__repr__ is object.__repr__)(kind)
    return exportable(jax.tree_util.register_dataclass(made))


def _dump(static: Any) -> bytes:
    return json.dumps({"version": _VERSION, "static": _as_json(static)}).encode()


def _load(data: bytes) -> Any:
    stored = json.loads(data)
    if stored["version"] > _VERSION:
        raise ValueError(
            f"this exported function has format version {stored['version']}, and this release "
            f"reads up to {_VERSION}; upgrade jaxcomplete"
        )
    return _from_json(stored["static"])


def _as_json(item: Any) -> Any:
    if isinstance(item, Pattern):
        edges = item.edge_index.tolist()
        return {"directed": item.directed, "nodes": _as_json(item.nodes), "edges": edges}
    if isinstance(item, tuple):
        return list(map(_as_json, item))
    if item is None or isinstance(item, str | int | float):
        return item
    raise TypeError(f"to be serialised, a name must be text, a number or a tuple; got {item!r}")


def _from_json(item: Any) -> Any:
    if isinstance(item, dict):
        nodes = _from_json(item["nodes"])
        edges = [(nodes[a], nodes[b]) for a, b in item["edges"]]
        return (DAG if item["directed"] else Graph)(edges, nodes)
    return tuple(map(_from_json, item)) if isinstance(item, list) else item


for _kind in (DAG, DAGBatch, Graph, LabelledMatrix):
    exportable(_kind)
