"""The least change that makes a partial matrix completable."""

from __future__ import annotations

from functools import partial

import jax
import numpy as np
from jax import Array

from jaxcomplete.compiler import setting
from jaxcomplete.explore.barrier.hessians import MOST_VARIABLES
from jaxcomplete.explore.barrier.newton_steps import footprint
from jaxcomplete.explore.repair.methods import LARGE, repair_member
from jaxcomplete.explore.search_inputs import check_floor, check_mask, check_steps, check_weights
from jaxcomplete.explore.solution import Solution
from jaxcomplete.graphs import DAG, Graph, list_names
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Numbers,
    Refusal,
    Space,
    as_entries,
    batch_of,
    by_structure,
    check_batches,
    check_dag,
    check_gamma,
    check_space,
    graph_jit,
    is_traced,
    needs_graph,
)
from jaxcomplete.numerics import map_members
from jaxcomplete.patterns import as_graph, perfect_dag


@needs_graph
def nearest(
    dag: DAG | Graph,
    gamma: Gamma,
    fixed: Numbers | None = None,
    weights: Numbers | None = None,
    floor: Numbers | None = None,
    space: Space = "covariance",
    *,
    max_steps: int | None = None,
) -> Solution:
    """The completable partial matrix that minimises Σ weight × (change of an edge)².

    The diagonal is kept bit for bit. On a DAG that is not perfect, the optimum is a local one.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges. A chordal `Graph` stands for its perfect orientation.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        fixed: `(..., E)`: true at the edges to keep bit for bit; by default, none.
        weights: `(..., E)`, not negative: what it costs to change each edge; by default, 1.
        floor: `(...)`, from 0 to below 1: the least margin allowed at a unit diagonal. By default,
            just above rounding.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.
        max_steps: the most steps for each member, over all starts. By default each phase has up to
            500 of Newton's.

    Returns:
        A `Solution`, with `entries`, then `feasible`, `status`, `converged`, `steps` and `value`
        `(...)`, `conflict` `(..., p)`, and the method `explain()`. `value` is the Frobenius
        distance, over both triangles and without weights. Where no repair is found, it is NaN and
        `entries` is the input.

    >>> triangle = jc.DAG([("a", "b"), ("a", "c"), ("b", "c")])
    >>> gamma = jc.Entries(jnp.ones(3), jnp.array([0.9, 0.9, -0.9]))
    >>> repair = jc.nearest(triangle, gamma, fixed=[True, True, False])
    >>> print(repair.feasible, repair.entries.edges.round(3))
    True [0.9  0.9  0.62]
    """
    dag = _oriented(dag)
    check_space(space)
    gamma, edge_count = check_gamma(dag, gamma), len(dag.edges)
    dtype = jax.tree.leaves(gamma)[0].dtype
    methods = _methods(dag, space, floor is None, fixed is None and weights is None)
    methods = setting("repair_methods", methods)
    fixed = np.zeros(edge_count, bool) if fixed is None else check_mask(dag, fixed, "fixed")
    weights = np.ones(edge_count, dtype) if weights is None else check_weights(dag, weights, dtype)
    least = check_floor(dag, floor, dtype)
    check_batches(
        gamma=batch_of(gamma), fixed=fixed.shape[:-1], weights=weights.shape[:-1], floor=least.shape
    )
    arguments = (dag, gamma, fixed, weights, least, check_steps(max_steps), space)
    # A method seldom leaves a member unsettled, and where the values show that it has not, the
    # later methods are never compiled. On a small DAG, what the first leaves is mostly in mixed
    # units and needs the barrier, so the methods between are not tried alone.
    for count in range(1, len(methods))[: 0 if is_traced(arguments) else 1 + (edge_count > LARGE)]:
        solution, settled = _nearest(*arguments, methods[:count])
        if is_traced(settled):
            break
        if np.all(settled):
            return solution
    return _nearest(*arguments, methods)[0]


def _oriented(graph: DAG | Graph) -> DAG:
    if not isinstance(graph, Graph):
        check_dag(graph)
        return graph
    if not graph.is_chordal():
        raise Refusal(
            "nearest takes a Graph only if it is chordal, and this one has the chordless cycle "
            + list_names(graph.chordless_cycle() or ()),
            "give a DAG, such as the one that best_orientation finds",
        )
    return perfect_dag(as_graph(graph))


@by_structure()
def _methods(dag: DAG, space: Space, default_floor: bool, plain: bool) -> tuple[str, ...]:
    """In the order in which they are tried."""
    p, edge_count = len(dag.nodes), len(dag.edges)
    is_complete = edge_count == p * (p - 1) // 2 > 0
    # On a complete DAG the spaces differ only in what the floor bounds.
    by_eigenvalues = space == "covariance" or (default_floor and is_complete and edge_count > LARGE)
    if not (by_eigenvalues and (is_complete or dag.is_perfect())):
        return ("barrier",)
    if not is_complete:
        return "splitting", "barrier"
    # Past its limit the barrier has no Hessian, and could add nothing to the dense solver.
    return ("even",) * plain + ("dense",) + ("barrier",) * (edge_count <= MOST_VARIABLES)


@graph_jit("space", "methods")
def _nearest(
    dag: DAG,
    gamma: Entries | Array,
    fixed: Array,
    weights: Array,
    floor: Array,
    max_steps: Array | None,
    space: Space,
    methods: tuple[str, ...],
) -> tuple[Solution, Array]:
    """The solutions, and whether each is final."""
    arrays = (*as_entries(dag, gamma), ~fixed, weights, floor[..., None])
    values_each = footprint(len(dag.edges))
    if methods[0] != "barrier":
        values_each = 16 * sum((len(parents) + 1) ** 2 for parents in dag.parent_index)
        values_each = min(values_each, 16 * len(dag.nodes) ** 2)
    return map_members(partial(repair_member, dag, space, methods, max_steps), values_each, *arrays)
