"""The least change that makes a partial matrix completable."""

from __future__ import annotations

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import bounded_jit
from jaxcomplete.engine import GRAPHS_CACHED, loops, map_members, plan_of
from jaxcomplete.explore.barrier import barrier_of
from jaxcomplete.explore.cliques import cliques_of
from jaxcomplete.explore.douglas_rachford import Target, solve_by_splitting
from jaxcomplete.explore.newton_steps import MOST_VARIABLES
from jaxcomplete.explore.optax_steps import method_for
from jaxcomplete.explore.search_inputs import (
    check_floor,
    check_mask,
    check_weights,
    input_status,
    is_traced,
    scattered_starts,
)
from jaxcomplete.explore.solution import Solution, conclude
from jaxcomplete.explore.two_phase import Outcome, Problem, is_inside, search
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Numbers,
    Space,
    Status,
    as_entries,
    batch_of,
    check_batches,
    check_dag,
    check_gamma,
    check_space,
    near_unit,
    per_edge,
    usable_or_identity,
)

#: How many starts are compared where there can be several local optima.
_STARTS_COMPARED = 3
#: With more edges than this, a step of the barrier costs as much as very many of splitting.
_LARGE = 400
_SMALL_SPLITTING_STEPS, _LARGE_SPLITTING_STEPS = 200, 2000


def nearest(
    dag: DAG,
    gamma: Gamma,
    fixed: Numbers | None = None,
    weights: Numbers | None = None,
    floor: Numbers | None = None,
    space: Space = "covariance",
) -> Solution:
    """The completable partial matrix that minimises Σ weight × (change of an edge)².

    The diagonal is kept bit for bit. On a DAG that is not perfect, the optimum is a local one.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        fixed: `(..., E)`: true at the edges to keep bit for bit; by default, none.
        weights: `(..., E)`, not negative: what it costs to change each edge; by default, 1.
        floor: `(...)`, from 0 to below 1: the least margin allowed at a unit diagonal. By default,
            just above rounding.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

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
    check_dag(dag)
    check_space(space)
    gamma, edge_count = check_gamma(dag, gamma), len(dag.edges)
    dtype = jax.tree.leaves(gamma)[0].dtype
    fixed = check_mask(dag, [False] * edge_count if fixed is None else fixed, "fixed")
    weights = check_weights(dag, [1.0] * edge_count if weights is None else weights, dtype)
    least = check_floor(dag, floor, dtype)
    check_batches(
        gamma=batch_of(gamma),
        fixed=fixed.shape[:-1],
        weights=weights.shape[:-1],
        floor=least.shape,
    )
    arguments = (dag, gamma, fixed, weights, least, space)
    if not _suits_splitting(dag, space, floor is None):
        return _nearest(*arguments, splitting=False, barrier=True)[0]
    # Splitting seldom leaves a member unsettled, so where values show that, nothing else compiles.
    if not is_traced(arguments):
        solution, settled = _nearest(*arguments, splitting=True, barrier=False)
        if not is_traced(settled) and np.all(settled):
            return solution
    return _nearest(*arguments, splitting=True, barrier=True)[0]


@lru_cache(GRAPHS_CACHED)
def _suits_splitting(dag: DAG, space: Space, default_floor: bool) -> bool:
    p, edge_count = len(dag.nodes), len(dag.edges)
    if space == "covariance":
        return dag.is_perfect()
    # On a complete DAG the spaces differ only in what the floor bounds.
    return default_floor and edge_count == p * (p - 1) // 2 > _LARGE


@bounded_jit("space", "splitting", "barrier")
def _nearest(
    dag: DAG,
    gamma: Entries | Array,
    fixed: Array,
    weights: Array,
    floor: Array,
    space: Space,
    splitting: bool,
    barrier: bool,
) -> tuple[Solution, Array]:
    arrays = (*as_entries(dag, gamma), ~fixed, weights, floor[..., None])
    values_each = 4 * len(dag.edges) ** 2 if barrier else 16 * cliques_of(plan_of(dag)).size
    return map_members(partial(_repair, dag, space, splitting, barrier), values_each, *arrays)


def _repair(
    dag: DAG, space: Space, splitting: bool, barrier: bool, *member: Array
) -> tuple[Solution, Array]:
    """One member's solution, and whether it is final even without the barrier."""
    diagonal, edges, free, weights, (floor,) = member
    given = Entries(diagonal, edges)
    valid = (floor >= 0) & (floor < 1) & ((weights >= 0) & (weights < jnp.inf)).all()
    status = input_status(given, valid)
    usable = status == int(Status.OK)
    scaled, units = near_unit(dag, usable_or_identity(given, usable))
    edge_units = per_edge(dag, units)
    weights = _normalised(jnp.where(usable & free, weights, 0))
    weights = _normalised(weights * _normalised(jnp.where(free, edge_units, 0)) ** 2)
    target = Target(*scaled, free, weights, jnp.where(usable, floor, 0))

    if not splitting:
        outcome, settled = _by_barrier(dag, space, target, usable), usable
    else:
        outcome, settled = _by_splitting(dag, target, usable)
        if barrier:
            outcome = _either(outcome, _by_barrier(dag, space, target, ~settled), settled)

    moved = outcome.inside & free
    found = outcome.variables * edge_units
    exact = lax.stop_gradient(jnp.where(outcome.variables == scaled.edges, edges, found))
    found = jnp.where(moved, _with_derivative_of(found, exact), edges)
    distance = 2**0.5 * _norm(jnp.where(moved, found - edges, 0))
    distance = jnp.where(outcome.inside, distance, jnp.nan)
    entries = Entries(diagonal, found)
    return conclude(dag, space, outcome, status, entries, distance, free, floor), settled


def _by_splitting(dag: DAG, target: Target, wanted: Array) -> tuple[Outcome, Array]:
    plan, large = plan_of(dag), len(dag.edges) > _LARGE
    steps = _LARGE_SPLITTING_STEPS if large else _SMALL_SPLITTING_STEPS
    outcome = solve_by_splitting(cliques_of(plan), target, steps, wanted)
    # Newton's method is surer of the optimum, and where it is cheap, of the nodes to blame.
    solved = outcome.inside & (outcome.converged | (len(dag.edges) > MOST_VARIABLES))
    refuted = ~outcome.inside & outcome.converged
    return outcome, ~wanted | solved | (refuted & large)


def _either(first: Outcome, second: Outcome, settled: Array) -> Outcome:
    keep = settled | (first.inside & ~second.inside)
    chosen = jax.tree.map(lambda a, b: jnp.where(keep, a, b), first, second)
    return chosen._replace(steps=first.steps + second.steps)


def _by_barrier(dag: DAG, space: Space, target: Target, wanted: Array) -> Outcome:
    diagonal, given, free, weights, floor = target
    problem = Problem(
        barrier=barrier_of(plan_of(dag), space),
        entries=lambda edges: Entries(diagonal, jnp.where(free, edges, given)),
        cost=lambda edges: (weights * (edges - given) ** 2).sum(),
        floor=floor,
        is_distance=True,
    )
    starts = scattered_starts(dag, Entries(diagonal, given), free)
    outcome = search(problem, method_for(None, len(given)), starts, wanted, _STARTS_COMPARED)
    restored = _restore(problem, *lax.stop_gradient((outcome.variables, given)), outcome.inside)
    return outcome._replace(variables=_with_derivative_of(outcome.variables, restored))


def _restore(problem: Problem, edges: Array, given: Array, wanted: Array) -> Array:
    """Give each edge its own value back if the region allows: the barrier nudges them all."""
    positions = jnp.arange(len(edges), dtype=jnp.int32)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        edge, edges = state
        trial = jnp.where(positions == edge, given, edges)
        return edge + 1, jnp.where(wanted & is_inside(problem, trial), trial, edges)

    restored = loops.at_most(len(edges), lambda _: wanted, attempt, (jnp.int32(0), edges))[1]
    return lax.stop_gradient(restored)


def _with_derivative_of(smooth: Array, value: Array) -> Array:
    return value + (smooth - lax.stop_gradient(smooth))


def _largest(values: Array) -> Array:
    largest = lax.stop_gradient(jnp.abs(values).max(initial=0))
    return jnp.where(largest > 0, largest, 1)


def _normalised(values: Array) -> Array:
    return values / _largest(values)


def _norm(values: Array) -> Array:
    """Without overflow, and with a derivative of 0 at 0."""
    squares = (_normalised(values) ** 2).sum()
    root = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
    return root * _largest(values)
