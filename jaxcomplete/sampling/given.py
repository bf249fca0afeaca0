"""Correlations that are held while the others vary, and why they may leave no room."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomplete.compiler import batch_shape
from jaxcomplete.engine import pair, plan_of
from jaxcomplete.graphs import DAG, Graph, closest_match, list_names, nx
from jaxcomplete.inputs import GRAPHS_CACHED, Entries, Refusal, Status, is_traced
from jaxcomplete.patterns import complete_maxdet
from jaxcomplete.sampling.balls import Balls, balls_of

#: From an edge, in either direction, to its correlation.
Given: TypeAlias = Mapping[tuple[Any, Any], ArrayLike]
_REFUTED = (Status.NOT_POSITIVE, Status.SINGULAR)


class NoRoom(Refusal):
    """The given entries admit no completion."""


class NoRoomFound(NoRoom):
    """The given entries may admit a completion, but no proposal left room for them."""


@lru_cache(GRAPHS_CACHED)
def given_first(dag: DAG, given: tuple[int, ...]) -> DAG:
    """A DAG with the same law and the same order of edges, that leaves the given ones room.

    On a complete DAG any order of the nodes will do, and a chordal pattern has a perfect one.
    """
    p = len(dag.nodes)
    if len(dag.edges) < p * (p - 1) // 2 or balls_of(dag, "covariance", given).fixed_radii.all():
        return dag
    pattern = Graph([dag.edges[edge] for edge in given], dag.nodes)
    return dag.skeleton()._oriented(pattern._order) if pattern.is_chordal() else dag


def check_given(dag: DAG, given: Given | None, space: str) -> tuple[tuple[int, ...], list[Any]]:
    """The positions of the given edges in order, and their values."""
    if given is None:
        return (), []
    if not hasattr(given, "items"):
        raise TypeError(
            f"given must map edges to correlations, such as {{('a', 'b'): 0.0}}, "
            f"got {type(given).__name__}"
        )
    found: dict[int, Any] = {}
    for key, value in given.items():
        edge = _position(dag, key)
        if not is_traced(value):
            value = np.asarray(value)
            if value.dtype.kind not in "iuf":
                raise TypeError(f"given[{key!r}] must be a real number, got {value.tolist()!r}")
            if not value.ndim and not abs(value) < 1:
                raise NoRoom(f"given[{key!r}] is {value}, and a correlation lies between -1 and 1")
        if edge in found and (is_traced([value, found[edge]]) or np.any(value != found[edge])):
            raise ValueError(f"given has the edge {key!r} twice, once in each direction")
        found[edge] = value
    if found and space != "covariance":
        raise ValueError("given holds correlations, so it needs space='covariance'")
    return tuple(sorted(found)), [found[edge] for edge in sorted(found)]


def _position(dag: DAG, key: Any) -> int:
    if not (isinstance(key, tuple) and len(key) == 2):
        raise ValueError(f"each key of given must be a pair of nodes, got {key!r}")
    for name in key:
        if name not in dag.index:
            hint = closest_match(name, dag.nodes)
            raise ValueError(f"given has the key {key!r}, but {name!r} is no node of the DAG{hint}")
    edge = plan_of(dag).edge_of.get(pair(dag.index[key[0]], dag.index[key[1]]))
    if edge is None:
        raise ValueError(
            f"given has the key {key!r}, which is no edge of the DAG; add the edge to hold it"
        )
    return edge


def stacked(values: list[Any], dtype: np.dtype, *, scalars: bool = False) -> Any:
    """`(..., G)`. It stays on the host unless a value is traced."""
    if scalars and any(map(np.ndim, values)):
        raise ValueError("for draws, each value of given must be one number; use jax.vmap for more")
    xp: Any = jnp if is_traced(values) else np
    arrays = xp.broadcast_arrays(*(xp.asarray(value, dtype) for value in values))
    return xp.stack(arrays, -1) if values else np.zeros(0, dtype)


def with_given(balls: Balls, free: Array, given: Any) -> Array:
    """`(..., E)`, from the values at the free edges and at the given ones."""
    if not balls.given:
        return free
    batch = batch_shape([free, given])
    parts = [jnp.broadcast_to(part, (*batch, part.shape[-1])) for part in (free, given)]
    return jnp.concatenate(parts, -1)[..., np.argsort(np.append(balls.free, balls.given))]


def refuse_without_room(dag: DAG, balls: Balls, radii: np.ndarray, given: Array) -> None:
    """From the radii of some proposals, name the given entries if none of them has room."""
    blocked = ~np.logical_and.accumulate(radii > 0, 1).any(0)
    if not blocked.any():
        return
    first, dag = int(blocked.argmax()), balls.plan.dag._renamed(dag.nodes)
    node = balls.with_radius[first]
    among = {node, *balls.held[node]}
    if not balls.fixed_radii[first]:
        among |= {dag.index[name] for name in nx.ancestors(dag.to_networkx(), dag.nodes[node])}
    edges = [edge for edge in balls.given if among.issuperset(balls.plan.edges[edge])]
    edges.sort(key=lambda edge: -balls.rank[balls.owner[edge]])
    names = list_names(dag.edges[edge] for edge in edges)
    cause = f"they leave {dag.nodes[node]!r} no variance of its own"
    pattern = Graph([dag.edges[edge] for edge in balls.given], dag.nodes)
    known = Entries(jnp.ones(len(dag.nodes), given.dtype), given)
    if balls.fixed_radii[first] or complete_maxdet(pattern, known).status in _REFUTED:
        raise NoRoom(
            f"the given entries {names} admit no completion: {cause}", "weaken or free one of them"
        )
    raise NoRoomFound(
        f"no completion of the given entries {names} was found, though one may exist: in every "
        f"proposal {cause}",
        f"if the model allows it, put {dag.nodes[node]!r} before its parents, or else weaken one",
    )
