"""The orientation of a graph under which a partial matrix completes with the greatest margin.

Candidates are orders of the nodes, and the kernel takes them as data. It runs on the host, in
float64, because the search that feeds it does: nothing is compiled, whatever the graph.
"""

from __future__ import annotations

from itertools import islice
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.graphs import DAG, Graph, acyclic_orders, nx
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    as_entries,
    broadcast_entries,
    to_matrix,
    units_of,
    warn,
)
from jaxcomplete.margins import covariance_margin, least_on_host
from jaxcomplete.patterns.maxdet.result import invalid_entries
from jaxcomplete.patterns.pattern_inputs import as_graph, perfect_dag

#: The largest graph that is searched. A chordal one needs no search.
_MOST_NODES, _MOST_EDGES = 500, 2_000
_MOST_CANDIDATES, _FEWEST_CANDIDATES, _DEFAULT_WORK = 20_000, 64, 2_000_000
_GENERATION = 32


class Orientation(tuple[DAG, Array]):
    """What `best_orientation` found. It unpacks as the pair `(dag, margin)`.

    Attributes:
        dag: the orientation, with the graph's nodes and edges in their order.
        margin: its covariance margin, one number.
        exhaustive: whether it is certain that no orientation does better.
    """

    exhaustive: bool

    def __new__(cls, dag: DAG, margin: Array, exhaustive: bool) -> Self:
        pair = super().__new__(cls, (dag, margin))
        pair.exhaustive = exhaustive
        return pair

    def __getnewargs__(self) -> tuple[Any, ...]:
        return (*self, self.exhaustive)

    @property
    def dag(self) -> DAG:
        """The orientation."""
        return self[0]

    @property
    def margin(self) -> Array:
        """Its covariance margin."""
        return self[1]


def best_orientation(
    graph: Graph | DAG, gamma: Gamma, *, max_candidates: int | None = None, seed: int = 0
) -> Orientation:
    """The acyclic orientation with the greatest covariance margin, for one concrete matrix.

    A chordal graph gets its perfect orientation, which none beats. Another has all its orientations
    tried if there are few enough. Otherwise a local search runs, warns, and sets `exhaustive` to
    False.

    Args:
        graph: the `Graph` of the known entries, with p nodes and E edges; a `DAG` stands for its
            skeleton.
        gamma: one partial matrix, as `Entries` or of shape `(p, p)`.
        max_candidates: the most orientations to try: by default 20,000, and fewer on a large graph.
        seed: for the local search.

    Returns:
        An `Orientation`, with `dag`, `margin` and `exhaustive`.

    >>> cycle = jc.Graph(zip("abcd", "bcda"))
    >>> dag, margin = jc.best_orientation(cycle, jc.Entries(jnp.ones(4), jnp.full(4, 0.5)))
    >>> len(dag.immoralities()), round(float(margin), 4)
    (1, 0.4069)
    """
    graph = as_graph(graph)
    entries = broadcast_entries(as_entries(graph, gamma))
    if entries.diagonal.ndim != 1:
        raise ValueError(
            f"best_orientation takes one matrix, got the batch shape {entries.diagonal.shape[:-1]}"
        )
    if max_candidates is not None and max_candidates < 1:
        raise ValueError(f"max_candidates must be at least 1, got {max_candidates}")
    if any(isinstance(field, jax.core.Tracer) for field in entries):
        raise TypeError(
            "best_orientation needs values: call it outside jit, vmap and grad, and then use "
            "covariance_margin on the DAG that it returns"
        )
    diagonal, edges = (np.asarray(field, float) for field in entries)
    if fault := invalid_entries(graph, diagonal, edges):
        raise ValueError(fault)
    if graph.is_chordal():
        dag = perfect_dag(graph)
        return Orientation(dag, covariance_margin(dag, entries), True)
    p = len(graph.nodes)
    if p > _MOST_NODES or len(edges) > _MOST_EDGES:
        raise ValueError(
            f"the limit for a search over orientations is {_MOST_NODES:,} nodes and "
            f"{_MOST_EDGES:,} edges, but the graph has {p:,} and {len(edges):,}; complete_maxdet "
            "needs no orientation"
        )
    on_host: Any = diagonal, edges
    known = to_matrix(graph, Entries(*on_host), np.nan)

    cost = p * p // 30 + sum(4 + len(near) ** 2 // 4 for near in graph.neighbour_index)
    budget = max_candidates or min(max(_DEFAULT_WORK // cost, _FEWEST_CANDIDATES), _MOST_CANDIDATES)
    orders = _all_orders(graph, budget)
    if orders is None:
        order, margins = _search(graph, known, budget, np.random.default_rng(seed))
        warn(
            f"the graph has more acyclic orientations than the limit of {budget:,}, so the search "
            "was not exhaustive; raise max_candidates to try more"
        )
    else:
        order, margins = _best(known, np.array(orders))
    margin = jnp.asarray(margins.min().astype(entries.diagonal.dtype))
    return Orientation(graph._oriented(order.tolist()), margin, orders is not None)


def _all_orders(graph: Graph, budget: int) -> list[list[int]] | None:
    p, edges = len(graph.nodes), graph.edge_index.tolist()
    # The k edges of a spanning forest can be directed freely, so there are at least 2^k
    # orientations.
    if 2 ** nx.maximum_spanning_tree(nx.Graph(edges)).number_of_edges() > budget:
        return None
    orders = list(islice(acyclic_orders(p, edges), budget + 1))
    return orders if len(orders) <= budget else None


def _search(
    graph: Graph, known: np.ndarray, budget: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """From the most nearly perfect order, move nodes near the worst family to other places."""
    p = len(known)
    order, margins = _best(known, np.array([graph._order]))
    for tried in range(1, budget, _GENERATION):
        worst = int(margins.argmin())
        family = [worst, *graph.neighbour_index[worst]]
        near = family + [other for node in family for other in sorted(graph.neighbour_index[node])]
        places = np.tile(np.argsort(order).astype(float), (min(_GENERATION, budget - tried), 1))
        for row in places:
            moved = rng.choice(near if rng.random() < 0.7 else p, rng.geometric(0.3))
            row[moved] = rng.uniform(-1, p, len(moved))
        rival, its_margins = _best(known, np.argsort(places, axis=1))
        if sorted(its_margins) >= sorted(margins):
            order, margins = rival, its_margins
    return order, margins


def _best(known: np.ndarray, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order with the best worst family, ties going to the next worst, and its margins."""
    chunks = np.array_split(orders, min(len(orders), 1 + len(orders) * known.size // 8_000_000))
    margins = np.concatenate([order_margins(known, chunk) for chunk in chunks])
    best = np.lexsort(np.sort(margins, axis=1).T[::-1])[-1]
    return orders[best], margins[best]


def order_margins(known: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """`(n, p)` family margins of `known`, NaN at its unknowns, under each of n orders.

    A family that depends on a singular block has the margin +inf, which leaves it out.
    """
    n, p = orders.shape
    # Rounding breaks ties between equally good orders, so other units could change the order
    # chosen.
    unit = units_of(2 * np.diag(known))
    sigma = (known / np.outer(unit, unit))[orders[:, :, None], orders[:, None, :]]
    adjacent = ~np.isnan(sigma)
    margins = np.empty((n, p))
    with np.errstate(all="ignore"):
        for j in range(p):
            counts = adjacent[:, j, :j].sum(axis=1)
            for count in np.unique(counts):
                (rows,) = np.nonzero(counts == count)
                family = np.nonzero(adjacent[rows, j, : j + 1])[1].reshape(len(rows), -1)
                lane = rows[:, None, None]
                block = sigma[lane, family[:, :, None], family[:, None, :]]
                scale = unit[orders[rows[:, None], family]]
                margins[rows, orders[rows, j]] = least_on_host(block, scale)
                weights = _solve(block[:, :-1, :-1], block[:, :-1, -1:])
                fill = np.sum(weights * sigma[lane, family[:, :-1, None], np.arange(j)], axis=1)
                row = np.where(adjacent[rows, j, :j], sigma[rows, j, :j], fill)
                sigma[rows, j, :j] = sigma[rows, :j, j] = row
    return margins


def _solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    regular = np.isfinite(np.linalg.slogdet(a)[1])[:, None, None]
    return np.where(regular, np.linalg.solve(np.where(regular, a, np.eye(a.shape[-1])), b), np.nan)
