"""The paper's sets and constructions, and the orientation under which a matrix completes.

An orientation is an order of the nodes. Orders are searched and judged on the host, in float64, so
nothing is compiled, whatever the graph.
"""

from __future__ import annotations

import math
from itertools import islice
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import map_lanes
from jaxcomplete.completion import Completion, complete_covariance, complete_in_space, invalid_entry
from jaxcomplete.engine import entries_program, plan_of
from jaxcomplete.graphs import DAG, Graph, acyclic_orders, nx
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Space,
    as_entries,
    broadcast_entries,
    by_structure,
    check_dag,
    check_gamma,
    graph_jit,
    outer,
    to_matrix,
    units_of,
    warn,
)
from jaxcomplete.margins import covariance_margin, least_on_host
from jaxcomplete.numerics import finite_or, linalg
from jaxcomplete.patterns.known_blocks import cliques_are_positive
from jaxcomplete.patterns.maxdet import as_graph, complete_maxdet, perfect_dag
from jaxcomplete.runtime import is_traced


def is_partial_pd(graph_or_dag: Graph | DAG, gamma: Gamma) -> Array:
    """Whether every fully known block is positive definite; False for invalid input.

    Every completion needs this. It is enough exactly when the graph is chordal, or the DAG perfect.
    The answer does not depend on the units.

    Args:
        graph_or_dag: the `Graph` of the known entries, with p nodes and E edges; a `DAG` stands for
            its skeleton.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.

    Returns:
        `(...)`, Boolean.

    >>> triangle = jc.Graph([("a", "b"), ("a", "c"), ("b", "c")])
    >>> edges = jnp.array([[0.9, 0.9, 0.9], [0.9, 0.9, -0.9]])
    >>> jc.is_partial_pd(triangle, jc.Entries(jnp.ones(3), edges)).tolist()
    [True, False]
    """
    graph = as_graph(graph_or_dag)
    if graph.is_chordal():
        return complete_maxdet(graph, gamma).feasible
    return cliques_are_positive(graph, as_entries(graph, gamma))


def in_model(
    dag: DAG, matrix: Gamma, space: Space = "covariance", *, tolerance: float | None = None
) -> Array:
    """Whether a full matrix is a covariance, or precision, matrix of the DAG's Gaussian model.

    That is, whether it is positive definite and the completion of its own entries on the DAG.

    Args:
        dag: the `DAG`, with p nodes.
        matrix: `(..., p, p)`: an array, DataFrame or `LabelledMatrix` with no unknown entry.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        tolerance: how far entries may differ, on the scale of correlations; by default √ε, which is
            1.5e-8 in float64 and 3.5e-4 in float32. Raise it for a matrix printed with few digits.

    Returns:
        `(...)`, Boolean.

    >>> chain = jc.DAG([("a", "b"), ("b", "c")])
    >>> sigma = jnp.array([[1, 0.8, 0.64], [0.8, 1, 0.8], [0.64, 0.8, 1]])
    >>> bool(jc.in_model(chain, sigma)), bool(jc.in_model(chain, sigma, "precision"))
    (True, False)
    """
    check_dag(dag, space)
    full = check_gamma(dag, matrix, "matrix")
    if isinstance(full, Entries):
        raise TypeError(
            "in_model takes a full matrix (..., p, p), not the Entries of a partial one"
        )
    if tolerance is None:
        tolerance = math.sqrt(jnp.finfo(full.dtype).eps)
    elif isinstance(tolerance, int | float) and not tolerance >= 0:
        raise ValueError(f"tolerance must not be negative, got {tolerance}")
    return _in_model(dag, full, space, jnp.asarray(tolerance, full.dtype))


@graph_jit("space")
def _in_model(dag: DAG, matrix: Array, space: Space, tolerance: Array) -> Array:
    matrix = lax.stop_gradient(matrix)
    matrix /= outer(units_of(jnp.diagonal(matrix, axis1=-2, axis2=-1)))
    diagonal, (tails, heads) = jnp.diagonal(matrix, axis1=-2, axis2=-1), dag.edge_index.T
    result = complete_in_space(dag, Entries(diagonal, matrix[..., tails, heads]), space)
    near = jnp.abs(result.matrix() - matrix) <= tolerance * outer(jnp.sqrt(diagonal))
    positive = jnp.diagonal(linalg.cholesky((matrix + matrix.mT) / 2), axis1=-2, axis2=-1) > 0
    return result.feasible & jnp.all(near, axis=(-2, -1)) & jnp.all(positive, axis=-1)


def counterexample(dag: DAG, epsilon: float = 0.8) -> Array:
    """A partial positive definite matrix that has no covariance completion over the DAG.

    Args:
        dag: a `DAG` with p nodes. A perfect one has no counterexample, and raises `ValueError`.
        epsilon: one number strictly between √2/2 and 1.

    Returns:
        `(p, p)`, with NaN at the unknowns: a unit diagonal, `epsilon` on the two edges of the first
        immorality, and 0 on the others.

    >>> jc.counterexample(jc.DAG([("a", "c"), ("b", "c")], nodes="abc")).round(1).tolist()[2]
    [0.8, 0.8, 1.0]
    """
    check_dag(dag)
    if not math.sqrt(0.5) < epsilon < 1:
        raise ValueError(f"epsilon must lie strictly between √2/2 and 1, got {epsilon}")
    immorality = next(dag._immoralities(), None)
    if immorality is None:
        raise ValueError(
            "this DAG is perfect, so it has no counterexample: every partial positive definite "
            "matrix completes over it"
        )
    i, child, j = (dag.index[node] for node in immorality)
    tails, heads = dag.edge_index.T
    edges = np.where((heads == child) & np.isin(tails, (i, j)), epsilon, 0)
    diagonal = jnp.ones(len(dag.nodes))
    return to_matrix(dag, Entries(diagonal, jnp.asarray(edges, diagonal.dtype)), jnp.nan)


def complete_via_closure(dag: DAG, gamma: Gamma) -> Completion:
    """The paper's second covariance procedure: fill the edges of the perfect closure, and complete.

    Its matrix is that of `complete_covariance`, which is the faster way to it.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.

    Returns:
        A `Completion` over `dag.perfect_closure()`, whose added edges get the coefficient 0.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")], nodes="abc")
    >>> result = jc.complete_via_closure(collider, jc.Entries(jnp.ones(3), jnp.full(2, 0.7)))
    >>> round(float(result.matrix()[0, 1]), 4), round(float(result.pivots[2]), 4)
    (0.0, 0.02)
    """
    check_dag(dag)
    return complete_covariance(_closure(dag), _fill_closure(dag, as_entries(dag, gamma)))


@by_structure(16)
def _closure(dag: DAG) -> DAG:
    return dag.perfect_closure()


@graph_jit()
def _fill_closure(dag: DAG, entries: Entries) -> Entries:
    """Parents first, Σ[added, j] = Σ[added, pa] β."""
    added, model = _closure(dag).edge_index[len(dag.edges) :], complete_covariance(dag, entries)
    if not len(added):
        return entries
    program = entries_program(plan_of(dag), "covariance", tuple(map(tuple, added.tolist())))
    arrays = model.coefficients, model.pivots, *entries
    fill = map_lanes(program, *arrays)[0] if program else model.matrix()[..., *added.T]
    # A singular block already makes the matrix infeasible, so past it any finite fill will do.
    return Entries(entries.diagonal, jnp.concatenate([model.entries.edges, finite_or(fill, 0)], -1))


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
    if is_traced(entries):
        raise TypeError(
            "best_orientation needs values: call it outside jit, vmap and grad, and then use "
            "covariance_margin on the DAG that it returns"
        )
    given = jax.tree.map(lambda field: np.asarray(field, float), entries)
    if fault := invalid_entry(graph, given):
        raise ValueError(fault)
    if graph.is_chordal():
        dag = perfect_dag(graph)
        return Orientation(dag, covariance_margin(dag, entries), True)
    p = len(graph.nodes)
    if p > _MOST_NODES or len(graph.edges) > _MOST_EDGES:
        raise ValueError(
            f"the limit for a search over orientations is {_MOST_NODES:,} nodes and "
            f"{_MOST_EDGES:,} edges, but the graph has {p:,} and {len(graph.edges):,}; "
            "complete_maxdet needs no orientation"
        )
    known = to_matrix(graph, given, np.nan)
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
    # The k edges of a spanning forest can be directed freely, in 2^k ways.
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
    margins = np.concatenate([_order_margins(known, chunk) for chunk in chunks])
    best = np.lexsort(np.sort(margins, axis=1).T[::-1])[-1]
    return orders[best], margins[best]


def _order_margins(known: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """`(n, p)` family margins of `known`, NaN at its unknowns, under each of n orders.

    A family that depends on a singular block has the margin +inf, which leaves it out.
    """
    n, p = orders.shape
    # Rounding decides between equally good orders, so other units could change the choice.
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
