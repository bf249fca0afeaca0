"""Lets `jax.export` serialise a function that takes or returns our pytrees."""

import json
from typing import Any, TypeVar

import jax

from jaxcomplete.graphs import DAG, DAGBatch, Graph, LabelledMatrix, Pattern

Kind = TypeVar("Kind", bound=type)
#: Of the JSON that holds a pytree's static part: its graph, names and space.
_VERSION = 1


def exportable(kind: Kind) -> Kind:
    """A decorator for a named tuple, or for a class that is a pytree already."""
    name = f"jaxcomplete.{kind.__name__}"
    if hasattr(kind, "_fields") and kind is not LabelledMatrix:
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            kind, serialized_name=name, serialize_auxdata=_dump, deserialize_auxdata=_load
        )
    return kind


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
