"""The parts of a DAG that do not interact, and a search of each by itself.

A joint search would need one start that is good for every part. Covariance completion splits at
each cut node of the moral graph, and precision completion between its components.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.explore.solution import Solution
from jaxcomplete.graphs import DAG, nx
from jaxcomplete.inputs import Entries, Space, Status, as_entries, by_structure

#: From the mildest to the gravest.
_STATUSES = Status.OK, Status.UNDECIDED, Status.SINGULAR, Status.NOT_POSITIVE, Status.INVALID_INPUT


@by_structure()
def blocks_of(dag: DAG, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """`(E,)`: the number of each edge's part, and whether that part's feasible region is convex."""
    moral, labels = dag.moral_graph().to_networkx(), np.zeros(len(dag.edges), int)
    place, convex = {frozenset(edge): n for n, edge in enumerate(dag.edges)}, labels == 0
    split = nx.biconnected_components if space == "covariance" else nx.connected_components
    for label, nodes in enumerate(split(moral)):
        pairs = map(frozenset, moral.subgraph(nodes).edges)
        edges = [place[pair] for pair in pairs if pair in place]
        labels[edges] = label
        convex[edges] = len(edges) < len(nodes) or DAG(dag.edge_index[edges]).is_perfect()
    return labels, convex


@by_structure()
def parts_of(dag: DAG, space: Space) -> dict[DAG, tuple[np.ndarray, ...]]:
    """Each structure, with the nodes and the edges of its copies. The convex parts count as one.

    It is empty unless several parts can have local optima.
    """
    labels, convex = (np.zeros(0), np.ones(0, bool)) if dag.is_perfect() else blocks_of(dag, space)
    if len(np.unique(labels[~convex])) < 2:
        return {}
    labels, copies = np.where(convex, -1, labels), dict[DAG, list[Any]]()
    lone = np.setdiff1d(range(len(dag.nodes)), dag.edge_index)
    for label in np.unique(np.append(labels, [-1] * len(lone))):
        ends = dag.edge_index[edges := np.flatnonzero(labels == label)]
        nodes = np.union1d(ends, lone if label < 0 else ends)
        part = DAG(np.searchsorted(nodes, ends).tolist(), range(len(nodes)))
        copies.setdefault(part, []).append((nodes, edges))
    return {part: tuple(map(np.array, zip(*each, strict=True))) for part, each in copies.items()}


def search_parts(
    search: Callable[..., Solution],
    join: Callable[[Array], Array],
    dag: DAG,
    space: Space,
    gamma: Entries | Array,
    *per_edge: Any,
) -> Solution:
    """`search(part, entries, *per_edge)` gets a part's copies on a last batch axis."""
    (diagonal, edges), parts = as_entries(dag, gamma), parts_of(dag, space)
    found = [
        search(part, Entries(diagonal[..., i], edges[..., e]), *(x[..., e] for x in per_edge))
        for part, (i, e) in parts.items()
    ]
    batch = found[0].status.shape[:-1]

    def gathered(field: Callable[[Solution], Any]) -> Array:
        arrays = [field(each) for each in found]
        flat = (x.reshape(*batch, np.prod(x.shape[len(batch) :])) for x in arrays)
        return jnp.concatenate(list(flat), -1)

    nodes, order = (np.concatenate(each, None) for each in zip(*parts.values(), strict=True))
    ranks = jnp.asarray(np.argsort(_STATUSES))[gathered(lambda each: each.status)]
    status, order = jnp.asarray(_STATUSES, jnp.int32)[ranks.max(-1)], np.argsort(order)
    diagonal = jnp.broadcast_to(diagonal, (*batch, len(dag.nodes)))
    blamed = jnp.zeros(diagonal.shape, bool).at[..., nodes].max(gathered(lambda x: x.conflict))
    value, has_limits = join(gathered(lambda each: each.value)), found[0]._misplaced is not None
    moved = gathered(lambda each: each.entries.edges)[..., order]
    edges = jnp.where(jnp.isnan(value)[..., None], jnp.broadcast_to(edges, moved.shape), moved)
    return replace(
        found[0],
        dag=dag,
        entries=Entries(diagonal, edges),
        feasible=status == int(Status.OK),
        status=status,
        converged=gathered(lambda each: each.converged).all(-1),
        steps=gathered(lambda each: each.steps).max(-1),
        value=value,
        conflict=jnp.where((diagonal <= 0).any(-1, keepdims=True), diagonal <= 0, blamed),
        _free=gathered(lambda each: each._free)[..., order],
        _floor=found[0]._floor[..., 0],
        _misplaced=gathered(lambda each: each._misplaced)[..., order] if has_limits else None,
    )
