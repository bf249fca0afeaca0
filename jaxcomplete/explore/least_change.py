"""The least change that makes a partial matrix completable."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.compiler import on_host, setting
from jaxcomplete.explore.barrier.hessians import MOST_VARIABLES
from jaxcomplete.explore.barrier.steps import footprint
from jaxcomplete.explore.parts import parts_of, search_parts
from jaxcomplete.explore.repair.methods import LARGE, Attempt, length_of, repair_member
from jaxcomplete.explore.search_inputs import (
    check_edge_limits,
    check_floor,
    check_mask,
    check_sizes,
    check_steps,
)
from jaxcomplete.explore.solution import Solution, completes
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
    lower: Numbers | None = None,
    upper: Numbers | None = None,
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
        max_steps: the most steps for each separate part of a member, over all starts. By default
            each phase has up to 500 of Newton's.
        lower: one number or `(..., E)`: the least that each edge may be, on the scale of
            correlations. NaN is no limit.
        upper: likewise, the most.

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
    limits = check_edge_limits(dag, lower, upper, dtype)
    is_plain = fixed is None and weights is None and not limits
    free = np.ones(edge_count, bool) if fixed is None else ~check_mask(dag, fixed, "fixed")
    weights = np.ones(edge_count) if weights is None else weights
    costs, least = check_sizes(dag, weights, "weights", dtype), check_floor(dag, floor, dtype)
    check_batches(
        gamma=batch_of(gamma),
        fixed=free.shape[:-1],
        weights=costs.shape[:-1],
        floor=least.shape,
        **({"limits": limits[0].shape[:-1]} if limits else {}),
    )
    steps, parts = check_steps(max_steps), parts_of(dag, space)
    floors = least[..., None, None] if parts else least[..., None]

    def search(dag: DAG, gamma: Any, free: Any, costs: Any, *limits: Any) -> Solution:
        methods = setting("repair_methods", _methods(dag, space, floor is None, is_plain))
        return _in_turn(dag, space, methods, steps, (gamma, free, costs, floors, *limits))

    if parts:
        return search_parts(search, length_of, dag, space, gamma, free, costs, *limits)
    return search(dag, gamma, free, costs, *limits)


def _in_turn(
    dag: DAG, space: Space, methods: tuple[str, ...], steps: Any, arrays: tuple[Any, ...]
) -> Solution:
    is_concrete, gamma = _is_at_hand((arrays, steps)), arrays[0]
    if is_concrete and dag.edges and _first_completes(dag, space, gamma):
        methods = ("check", *methods)
    solution, attempt = _by_method(dag, space, methods[0], steps, arrays, None)
    for method in methods[1:]:
        run = partial(_by_method, dag, space, method, steps)
        if not (is_concrete and _is_at_hand(attempt)):
            solution, attempt = run(arrays, attempt)
        elif not np.asarray(jax.block_until_ready(attempt.settled)).all():  # which Ctrl-C ends
            solution, attempt = _on_those_left(run, arrays, solution, attempt)
    return solution


def _is_at_hand(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree)
    return not is_traced(tree) and all(getattr(x, "is_fully_addressable", True) for x in leaves)


def _first_completes(dag: DAG, space: Space, gamma: Entries | Array) -> bool:
    """If the first member does, perhaps none needs a search. Asking this compiles nothing."""
    if 0 in batch_of(gamma):
        return True
    rank = 1 if isinstance(gamma, Entries) else 2
    first = jax.tree.map(lambda x: np.asarray(x)[(0,) * (x.ndim - rank)], gamma)
    with on_host():
        return bool(completes(dag, space, as_entries(dag, first)))


def _on_those_left(
    run: Any, arrays: tuple[Any, ...], solution: Solution, attempt: Attempt
) -> tuple[Solution, Attempt]:
    """The next method, on the members that are not settled."""
    batch, left = solution.status.shape, np.flatnonzero(~np.asarray(attempt.settled))
    # Settled members fill them up to a power of 8, so that few sizes are ever compiled.
    size = 8 ** math.ceil(math.log2(max(len(left), 2)) / 3)
    if size >= math.prod(batch):
        return run(arrays, attempt)
    others = np.flatnonzero(np.asarray(attempt.settled))[: size - len(left)]
    chosen = np.unravel_index(np.append(left, others), batch)

    def taken(array: Any, rank: int = 1) -> np.ndarray:
        return np.broadcast_to(array, (*batch, *array.shape[-rank:]))[chosen]

    def merged(whole: Array, part: Array) -> Array:
        values = np.array(whole)
        values[chosen] = part
        return jax.device_put(values, whole.sharding) if whole.committed else jnp.asarray(values)

    gamma = jax.tree.map(partial(taken, rank=1 if isinstance(arrays[0], Entries) else 2), arrays[0])
    found = run((gamma, *map(taken, arrays[1:])), jax.tree.map(taken, attempt))
    return jax.tree.map(merged, (solution, attempt), jax.block_until_ready(found))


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
    if not edge_count:
        return ("check",)
    is_complete = edge_count == p * (p - 1) // 2
    # On a complete DAG the spaces differ only in what the floor bounds.
    by_eigenvalues = space == "covariance" or (default_floor and is_complete and edge_count > LARGE)
    if not (by_eigenvalues and (is_complete or dag.is_perfect())):
        return ("barrier",)
    if not is_complete:
        return "splitting", "barrier"
    # Past its limit the barrier has no Hessian, and could add nothing to the dense solver.
    return ("even",) * plain + ("dense",) + ("barrier",) * (edge_count <= MOST_VARIABLES)


@graph_jit("space", "method")
def _by_method(
    dag: DAG,
    space: Space,
    method: str,
    max_steps: Array | None,
    arrays: tuple[Any, ...],
    before: Attempt | None,
) -> tuple[Solution, Attempt]:
    member, values_each = (*as_entries(dag, arrays[0]), *arrays[1:]), footprint(len(dag.edges))
    if method != "barrier":
        values_each = 16 * sum((len(parents) + 1) ** 2 for parents in dag.parent_index)
        values_each = min(values_each, 16 * len(dag.nodes) ** 2)

    def one(*vectors: Array) -> tuple[Solution, Attempt]:
        earlier = before and Attempt(*vectors[len(member) :])
        return repair_member(dag, space, method, max_steps, earlier, *vectors[: len(member)])

    return map_members(one, values_each, *member, *(before or ()))
